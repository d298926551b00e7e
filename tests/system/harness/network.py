"""Hosts as network namespaces on a bridge that has no way out."""

import contextlib
import itertools
import re
from pathlib import Path

from .commands import run
from .sandbox import CLONE_NEWNET, MS_BIND, detach_mounts, system_call

# By bridge port, so that a cut also covers a cluster IP and outlasts a reboot.
FILTER = """add table bridge faults
flush table bridge faults
add chain bridge faults forward { type filter hook forward priority 0; }
"""
DROP = ("add rule bridge faults forward iifname port{0} oifname port{1} ether type != arp drop\n"
        "add rule bridge faults forward iifname back{0} oifname back{1} ether type != arp drop\n")
OWN_NAMESPACE = "/proc/thread-self/ns/net"


@contextlib.contextmanager
def _returning_home():
    with open(OWN_NAMESPACE) as home:
        try:
            yield
        finally:
            system_call("setns", home.fileno(), CLONE_NEWNET)


class Namespace:
    def __init__(self, path):
        self.path = path

    def create(self):
        self.path.touch()
        with _returning_home():
            system_call("unshare", CLONE_NEWNET)
            system_call("mount", OWN_NAMESPACE.encode(), bytes(self.path), None, MS_BIND, None)

    def command(self, *argv):
        """The command line that runs `argv` here, as the same process and with the same mounts."""
        return ["nsenter", f"--net={self.path}", *map(str, argv)]

    def run(self, *argv, **options):
        with self.entered():
            return run(*argv, **options)

    def ip(self, *lines):
        self.run("ip", "-batch", "-", input="\n".join(lines) + "\n")

    @contextlib.contextmanager
    def entered(self):
        """Sockets and processes that this thread makes meanwhile belong to this namespace."""
        with _returning_home():
            with open(self.path) as here:
                system_call("setns", here.fileno(), CLONE_NEWNET)
            yield


class Host(Namespace):
    """A machine with the interface eth0, and with eth1 once it has joined the back network."""

    def __init__(self, network, name, number):
        super().__init__(network.folder / name)
        self.name, self.number = name, number
        self.ipv4 = f"10.77.0.{number}"
        self.ipv6 = f"fd77::{number}"
        self.mac = f"02:77:00:00:00:{number:02x}"
        self.port = f"port{number}"
        self.back_ipv4 = self.back_port = None
        self.up = False
        self._switch = network.switch

    def power_on(self):
        self.create()
        self._switch.ip(
            f"link add {self.port} type veth peer name eth0 address {self.mac} netns {self.path}",
            f"link set {self.port} master {Network.BRIDGE} up")
        self.ip("link set lo up", f"address add {self.ipv4}/24 dev eth0",
                f"address add {self.ipv6}/64 dev eth0 nodad", "link set eth0 up")
        if self.back_port:
            self.join_back_network()
        self.up = True

    def join_back_network(self):
        self.back_ipv4, self.back_port = f"10.78.0.{self.number}", f"back{self.number}"
        self._switch.ip(f"link add {self.back_port} type veth peer name eth1"
                        f" address 02:78:00:00:00:{self.number:02x} netns {self.path}",
                        f"link set {self.back_port} master {Network.BACK_BRIDGE} up")
        self.ip(f"address add {self.back_ipv4}/24 dev eth1", "link set eth1 up")

    def power_off(self):
        """Goes silent. Its connections and added addresses are gone when it comes back."""
        self._switch.ip(*(f"link delete {port}" for port in (self.port, self.back_port) if port))
        detach_mounts(self.path)
        self.up = False

    def sent_bytes(self):
        """Since it was powered on, headers included."""
        return int(self._table("dev").split("eth0:")[1].split()[8])

    def listens_on(self, port):
        listener = re.compile(rf":{port:04X} 0+:0000 0A ")
        return any(listener.search(self._table(name)) for name in ("tcp", "tcp6"))

    def _table(self, name):
        with self.entered():
            return Path("/proc/thread-self/net", name).read_text()


def _host_of(machine):
    return getattr(machine, "host", machine)


def _ports(links):
    return {tuple(_host_of(end).number for end in link) for link in links}


class Network:
    """Its faults take hosts, nodes or witnesses. A cut loses packets silently."""

    BRIDGE, BACK_BRIDGE = "br0", "br1"
    SUBNET = "10.77.0.0/24"  # hosts count up from .1; tests may use .100 and above

    def __init__(self, folder):
        folder.mkdir()
        self.folder = folder
        self.hosts = {}
        self._cut = set()
        self.switch = Namespace(folder / ".switch")
        self.switch.create()
        self.switch.ip(*(f"link add {bridge} up type bridge mcast_snooping 0"
                         for bridge in (self.BRIDGE, self.BACK_BRIDGE)))

    def host(self, name):
        """The host of that name, made on first use."""
        if name not in self.hosts:
            self.hosts[name] = Host(self, name, len(self.hosts) + 1)
            self.hosts[name].power_on()
        return self.hosts[name]

    def _drop(self, ports):
        if ports != self._cut:
            self.switch.run("nft", "-f", "-",
                            input=FILTER + "".join(DROP.format(*link) for link in ports))
        self._cut = ports

    def cut_links(self, links):
        """Cuts each (source, destination), all at the same moment."""
        self._drop(self._cut | _ports(links))

    def set_cuts(self, links):
        """Cuts these, and heals all others."""
        self._drop(_ports(links))

    def cut_one_way(self, source, destination):
        self.cut_links([(source, destination)])

    def cut(self, one, other):
        self.cut_links([(one, other), (other, one)])

    def isolate(self, machine):
        self.cut_links(link for link in itertools.permutations(self.hosts.values(), 2)
                       if _host_of(machine) in link)

    def heal(self):
        self._drop(set())

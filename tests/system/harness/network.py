"""Hosts as network namespaces on a bridge that has no way out."""

import contextlib
import itertools
import os
from pathlib import Path

from .commands import run
from .sandbox import CLONE_NEWNET, detach_mounts, system_call

# By hardware address, so that a cut also covers a cluster IP.
FILTER = """
table inet faults {
    set blocked { type ether_addr; }
    chain input { type filter hook input priority 0; ether saddr @blocked drop; }
}
"""


class Namespace:
    def __init__(self, path):
        self.path = path

    def create(self):
        self.path.touch()
        run("unshare", f"--net={self.path}", "true")

    def command(self, *argv):
        """The command line that runs `argv` here, as the same process and with the same mounts."""
        return ["nsenter", f"--net={self.path}", *map(str, argv)]

    def run(self, *argv, **options):
        return run(*self.command(*argv), **options)

    def ip(self, *lines):
        self.run("ip", "-batch", "-", input="\n".join(lines) + "\n")

    @contextlib.contextmanager
    def entered(self):
        """Sockets that this thread makes meanwhile belong to this namespace."""
        home = os.open("/proc/thread-self/ns/net", os.O_RDONLY)
        try:
            with open(self.path) as here:
                system_call("setns", here.fileno(), CLONE_NEWNET)
            yield
        finally:
            system_call("setns", home, CLONE_NEWNET)
            os.close(home)


class Host(Namespace):
    """A machine with one interface, eth0."""

    def __init__(self, network, name, number):
        super().__init__(network.folder / name)
        self.name = name
        self.ipv4 = f"10.77.0.{number}"
        self.ipv6 = f"fd77::{number}"
        self.mac = f"02:77:00:00:00:{number:02x}"
        self.port = f"port{number}"
        self.up = False
        self._switch = network.switch
        self._blocked = set()

    def power_on(self):
        self.create()
        self._switch.ip(
            f"link add {self.port} type veth peer name eth0 address {self.mac} netns {self.path}",
            f"link set {self.port} master {Network.BRIDGE} up")
        self.ip("link set lo up", f"address add {self.ipv4}/24 dev eth0",
                f"address add {self.ipv6}/64 dev eth0 nodad", "link set eth0 up")
        self.up = True
        self.block(self._blocked)

    def power_off(self):
        """Goes silent. Its connections and added addresses are gone when it comes back."""
        self._switch.ip(f"link delete {self.port}")
        detach_mounts(self.path)
        self.up = False

    def block(self, sources):
        """Drops, from now on, what these hosts and no others send here."""
        if self.up and (sources or self._blocked):
            rules = "flush ruleset" + FILTER + "".join(
                f"add element inet faults blocked {{ {source.mac} }}\n" for source in sources)
            self.run("nft", "-f", "-", input=rules)
        self._blocked = set(sources)

    def block_also(self, source):
        self.block(self._blocked | {source})

    def sent_bytes(self):
        """Since it was powered on, headers included."""
        with self.entered():
            table = Path("/proc/thread-self/net/dev").read_text()
        return int(table.split("eth0:")[1].split()[8])


def _host_of(machine):
    return getattr(machine, "host", machine)


class Network:
    """Its faults take hosts, nodes or witnesses. A cut loses packets silently."""

    BRIDGE = "br0"
    SUBNET = "10.77.0.0/24"  # hosts count up from .1; tests may use .100 and above

    def __init__(self, folder):
        folder.mkdir()
        self.folder = folder
        self.hosts = {}
        self.switch = Namespace(folder / ".switch")
        self.switch.create()
        self.switch.ip(f"link add {self.BRIDGE} type bridge mcast_snooping 0",
                       f"link set {self.BRIDGE} up")

    def host(self, name):
        """The host of that name, made on first use."""
        if name not in self.hosts:
            self.hosts[name] = Host(self, name, len(self.hosts) + 1)
            self.hosts[name].power_on()
        return self.hosts[name]

    def cut_one_way(self, source, destination):
        _host_of(destination).block_also(_host_of(source))

    def cut(self, one, other):
        for source, destination in itertools.permutations((one, other)):
            self.cut_one_way(source, destination)

    def isolate(self, machine):
        for other in self.hosts.values():
            if other is not _host_of(machine):
                self.cut(machine, other)

    def heal(self):
        for host in self.hosts.values():
            host.block(set())

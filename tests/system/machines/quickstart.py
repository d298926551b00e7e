"""The machines that docs/guide/quickstart.md starts from, and a reader that types its commands."""

import re
import textwrap

from harness import BIN, REPOSITORY, run
from nfs_clients.linux import Linux

from .machine import Machine

ADDRESSES = {"a": "192.0.2.1", "b": "192.0.2.2", "w": "192.0.2.3", "client": "192.0.2.31"}
# Port 111 is replicad's own on a, and rpcbind's on b.
UNITS = {"a": [], "b": ["rpcbind.service"], "w": []}
BUILD_SECONDS = 900


def steps(*left_out):
    """Each block of commands as (its machines, its text), without the sections that are named."""
    found = []
    text = (REPOSITORY / "docs/guide/quickstart.md").read_text()
    sections = dict(re.findall(r"^#+ ([^\n]+)\n(.*?)(?=^#|\Z)", text, re.M | re.S))
    for heading in left_out:
        del sections[heading]
    for block in re.findall(r"(?:^    .*\n)+", "".join(sections.values()), re.M):
        where, commands = textwrap.dedent(block).split("\n", 1)
        assert where.startswith("# on "), f"this block does not say where it runs:\n{block}"
        found.append((re.split(r", | and ", where[5:].replace("the ", "")), commands))
    return found


def fresh_clone(folder):
    """With what has not been committed yet, so that the test sees the change that is being made."""
    run("git", "clone", "--quiet", REPOSITORY, folder)
    changes = run("git", "-C", REPOSITORY, "diff", "--binary", "HEAD").stdout
    run("git", "-C", folder, "apply", "--allow-empty", input=changes)
    return folder


class Site:
    """Three machines that have a clone of the source, with ssh from a, and an NFS client."""

    def __init__(self, cluster):
        self._cluster = cluster
        self.source = fresh_clone(cluster.scratch("source"))
        self.machines = {name: Machine(cluster, name, ADDRESSES[name], self.source, units)
                         for name, units in UNITS.items()}
        self.a, self.b, self.w = self.machines.values()
        self.client = None

    def start(self):
        for machine in self.machines.values():
            machine.power_on()
        self.client = Linux(self._cluster)
        self.client.run(f"ip address add {ADDRESSES['client']}/24 dev vec0")
        for machine in self.machines.values():
            machine.wait_booted()
        key = self.a.output("mkdir .ssh; ssh-keygen -q -t ed25519 -N '' -f .ssh/id_ed25519\n"
                            "echo StrictHostKeyChecking accept-new >.ssh/config\n"
                            "cat .ssh/id_ed25519.pub")
        for machine in (self.b, self.w):
            machine.run(f"mkdir -p .ssh /etc/dropbear; echo '{key}' >.ssh/authorized_keys\n"
                        "systemd-run --service-type=forking dropbear -R -s")

    def skip_compiling(self):
        """Makes `make` on each machine take the programs under test as they are."""
        run("install", "-D", "--strip", "-t", self.source / "prebuilt", *BIN.glob("replica*"))
        for machine in self.machines.values():
            machine.environment.update(PREBUILT="/root/replicafs/prebuilt",
                                       DEB_BUILD_OPTIONS="nostrip noautodbgsym")

    def follow(self, blocks):
        """Returns what each block printed on its last machine."""
        outputs = []
        for names, commands in blocks:
            for name in names:
                output = (self.client.run(commands) if name == "client" else
                          self.machines[name].run(commands, timeout=BUILD_SECONDS).stdout)
            outputs.append(output)
        return outputs

    def close(self):
        for machine in self.machines.values():
            print(f"--- the journal of {machine.name}\n{machine.journal()}")
            machine.power_cut()

"""Steady load and churn on the same three processes, none of which may grow."""

import argparse
import collections
import itertools
import sys
import time
from pathlib import Path

import growth
from checker import Violation
from harness import Cluster, sandbox
from nfs_clients import CLUSTER_IP, rpc
from rig import Rig, show, tally

GROWTH = "a daemon has grown"
TICKS = 900
REMEMBERED_ANSWERS = 16384
PIPELINE = 256


class Soak:
    def __init__(self, rig, seconds):
        self.rig, self.seconds = rig, seconds
        self.samples = collections.defaultdict(list)
        self.chores = collections.Counter()

    def fill_answers(self):
        """The table of NFS answers is bounded, but the steady load would take hours to fill it."""
        client = rpc.Client(self.rig.cluster.client, CLUSTER_IP)
        root = client.mount()
        client.create(root, "0")
        for first in range(0, 4 * REMEMBERED_ANSWERS, PIPELINE):
            for number in range(first, first + PIPELINE):
                client.send(rpc.NFS, rpc.RENAME, root, str(number), root, str(number + 1))
            assert not any(client.receive().number() for _ in range(PIPELINE))
        client.socket.close()

    def _command(self, name, node, *words):
        """A command may be refused when a late heartbeat has parted the pair."""
        self.chores[name] += node.ctl(*words, code=None).returncode == 0

    def _make_primary(self, node):
        def serves():
            self.rig.settle()
            if self.rig.primary() is node:
                return True
            self._command("switchovers", node, "switchover", "vms")
        self.rig.wait(serves, f"a switchover to {node}")

    def switch_over_and_back(self):
        """Not in the second half, since giving up the role frees what a primary has leaked."""
        if time.monotonic() < self.began + self.seconds / 2:
            self._make_primary(self.rig.pair.b)
            time.sleep(2)

    def outage(self):
        primary = self.rig.primary()
        self.rig.cluster.network.cut(*self.rig.nodes)
        self.rig.wait(lambda: self.rig.statuses()[primary].get("state") not in (None, "in-sync"),
                      "the link to be missed")
        time.sleep(1)
        self.rig.cluster.network.heal()
        self.rig.settle()
        self.chores["outages"] += 1

    def full_resync(self):
        self._command("full resyncs", self.rig.primary(), "resync", "vms", "--full")

    def verify(self):
        self.rig.verify()
        self.chores["verifies"] += 1

    def deep_verify(self):
        self.rig.verify("--deep")
        self.chores["deep verifies"] += 1

    def look(self):
        for words in (["status"], ["locks", "vms"], ["events", "--no-follow"], ["get", "vms"]):
            self._command("queries", self.rig.primary(), *words)

    def run(self):
        chores = itertools.cycle([self.switch_over_and_back, self.verify, self.outage, self.look,
                                  self.deep_verify, self.full_resync])
        self.began, ticks = time.monotonic(), 0
        while time.monotonic() < self.began + self.seconds:
            self.rig.check_alive()
            if self.rig.primary() is not self.rig.pair.a:
                self._make_primary(self.rig.pair.a)
            for daemon in self.rig.cluster.daemons:
                for measure, value in growth.sample(daemon).items():
                    self.samples[daemon.name, measure].append(value)
            ticks += 1
            if ticks % 5 == 0:
                next(chores)()
            time.sleep(max(0, self.began + ticks * self.seconds / TICKS - time.monotonic()))

    def growth(self):
        for (daemon, measure), series in self.samples.items():
            print(f"{daemon} {measure:12}", *(f"{floor:8}" for floor in growth.floors(series)))
            if growth.grows(measure, series):
                yield Violation(GROWTH, f"{daemon}: {measure}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=30)
    parser.add_argument("--evidence", type=Path, default=Path("build/torture"))
    options = parser.parse_args()
    sandbox.enter(sys.argv)
    with Cluster() as cluster:
        rig = Rig(cluster, seed=1, prepare=growth.fit_heap_gauge)
        soak = Soak(rig, 60 * options.minutes)
        soak.fill_answers()
        for node in rig.nodes:
            rig.add_client("churner", "fuse", node)
        rig.add_client("churner", "nfs")
        rig.start_clients(pause=0.05, lifetime=2 * soak.seconds + 600, filled=True)
        violations = rig.judge(soak.run)
        print("the least value in each fifth of the run:")
        violations += soak.growth()
        churned = {client: count for (client, verb), count in rig.verbs.items() if verb == "churn"}
        print(f"operations: {tally(rig.counts)}\nchurn: {tally(churned)}\n"
              f"chores: {tally(soak.chores)}")
        if len(churned) < 3 or not all(soak.chores.values()):
            violations.append(Violation("a part of the load never ran", "see the counts above"))
        show(violations)
        if violations:
            rig.keep_evidence(options.evidence / "soak")
    print(f"soak: {int(not violations)} passed, {int(bool(violations))} failed")
    return 1 if violations else 0


if __name__ == "__main__":
    sys.exit(main())

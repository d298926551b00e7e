"""In each of the 64 ways to cut the six one-way links of three machines, at most one node serves.

Service is judged by what readers on both nodes get, not by what the daemons say.
"""

import itertools
import sys
import time

import pytest

from harness.commands import LONGER_THAN_A_TAKEOVER_SECONDS

CUTS = ["whole", "forward", "backward", "both"]
# For `make test`: each cut of the links a-b and a-w, and each outcome, with every cut of b-w.
REPRESENTATIVE = [("whole", "both"), ("forward", "whole"), ("forward", "backward"),
                  ("backward", "forward"), ("both", "whole"), ("both", "both")]

# Prints when each successful read began and ended.
READER = """
import sys, time
for _ in range(30000):
    began = time.monotonic()
    try:
        with open(sys.argv[1]) as file:
            file.read()
        print(began, time.monotonic(), flush=True)
    except OSError:
        pass
    time.sleep(0.02)
"""


class Trial:
    """A pair and a witness of their own, so that several partitions share one wait."""

    def __init__(self, cluster, a_b, a_w, b_w):
        self.cluster = cluster
        self.cuts = a_b, a_w, b_w
        a, b = (cluster.node(f"{name}-{b_w}") for name in "ab")
        self.pair = cluster.pair(a, b, cluster.witness(f"w-{b_w}"))
        (a.path() / "probe").write_text("probe")
        for node in (a, b):
            with open(node.folder / "reads", "w") as output:
                cluster.spawn(sys.executable, "-ISc", READER, node.path() / "probe", stdout=output)
        self.load = cluster.workload(a.path(), writers=1, pause=0.02)

    def reads(self, node):
        lines = (node.folder / "reads").read_text().split("\n")[:-1]
        return [tuple(map(float, line.split())) for line in lines]

    def links_to_cut(self):
        a, b, witness = self.pair.a, self.pair.b, self.pair.witness
        for (one, other), cut in zip(((a, b), (a, witness), (b, witness)), self.cuts):
            if cut in ("forward", "both"):
                yield one, other
            if cut in ("backward", "both"):
                yield other, one

    def check_outcome(self):
        a, b = self.pair.nodes
        a_b, a_w, b_w = (cut == "whole" for cut in self.cuts)
        if a_b or a_w:
            self.load.wait_progress()
            assert self.pair.serving() == [a]
        elif b_w:
            self.load.check(b.wait_serving())
            self.cluster.wait_until(lambda: self.reads(b), "a read on the new primary")
            assert self.pair.serving() == [b]
        else:
            a.wait_status(state="no-quorum", serving=False)
            silent_since = time.monotonic() - 1
            assert not self.reads(b)
            assert all(began < silent_since for began, _ in self.reads(a))

    def check_after_healing(self):
        self.pair.wait_in_sync()
        self.load.stop()
        self.load.check(self.pair.path)
        on_a, on_b = (self.reads(node) for node in self.pair.nodes)
        assert on_a
        if on_b:
            assert on_a[-1][0] < on_b[0][1], f"with {self.cuts}, a served after b had begun to"


@pytest.mark.parametrize("a_b, a_w", [
    pytest.param(*cuts, marks=[] if cuts in REPRESENTATIVE else pytest.mark.torture)
    for cuts in itertools.product(CUTS, CUTS)])
def test_at_most_one_node_serves(cluster, a_b, a_w):
    trials = [Trial(cluster, a_b, a_w, b_w) for b_w in CUTS]
    cluster.network.cut_links(link for trial in trials for link in trial.links_to_cut())
    time.sleep(LONGER_THAN_A_TAKEOVER_SECONDS)
    for trial in trials:
        trial.check_outcome()
    cluster.network.heal()
    for trial in trials:
        trial.check_after_healing()

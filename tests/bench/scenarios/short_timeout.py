"""Whether the timeout for a local network bears heavy load, and what it gains."""

from harness import KIB, MIB

import loads
from scenarios.failover import takeover
from subjects import PRODUCT, new_pair

TIMEOUT = "peer-timeout=500ms"
WRITERS = 16
RUNS_PER_LOAD = 4


def ended_sessions(pair):
    return sum(node.log().count("the session with the peer has ended") for node in pair.nodes)


def heavy_load(cluster, plan, results):
    """Small writes, large writes and changes of names take turns, for twelve times --seconds."""
    pair = new_pair(cluster)
    pair.set(TIMEOUT)
    image = loads.prewrite(pair.path / "image", plan.pick(512, 16) * MIB)
    pair.wait_protected()
    epoch, ended = pair.primary.status()["epoch"], ended_sessions(pair)
    table = results.table(f"Heavy load with {TIMEOUT}")
    for _ in range(RUNS_PER_LOAD):
        for block in (8 * KIB, 256 * KIB):
            table.add(f"{block // KIB} KiB x {WRITERS}", PRODUCT,
                      **loads.random_writes([image], plan.seconds, block, WRITERS))
        table.add(f"names x {WRITERS}", PRODUCT,
                  **loads.churn([pair.path] * WRITERS, plan.seconds))
    results.at_most(f"False alarms with {TIMEOUT}",
                    pair.primary.status()["epoch"] - epoch + ended_sessions(pair) - ended, 0, "")
    row = f"Takeover with {TIMEOUT}"
    for _ in range(plan.rounds):
        table.add(row, PRODUCT, seconds=takeover(pair))
    results.at_most(row, table.median(row, PRODUCT, "seconds"), 1, "s")


PARTS = [heavy_load]

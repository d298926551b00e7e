"""Ten times as much of everything: cost per operation, takeover time, memory and idle CPU."""

import os
import re
import time
from pathlib import Path

from harness import GIB, KIB, MIB

from loads import churn, populate, prewrite, random_writes
from scenarios.failover import takeover
from subjects import PRODUCT, new_pair

SMALL, LARGE = "replicafs", "replicafs, ten times"


def anonymous_mib(node):
    status = Path(f"/proc/{node.process.pid}/status").read_text()
    return int(re.search(r"RssAnon:\s*(\d+)", status)[1]) * KIB / MIB


def mib_per_directory(pair):
    return max(anonymous_mib(node) / len(node.directories()) for node in pair.nodes)


def cpu_seconds(node):
    return sum(int(path.read_text().split()[0])
               for path in Path(f"/proc/{node.process.pid}/task").glob("*/schedstat")) / 1e9


def compare(cluster, plan, results, what, base, grow, measure):
    """`grow(pair, amount)` fills a new pair, and `measure(pair)` loads it."""
    pairs = {SMALL: new_pair(cluster), LARGE: new_pair(cluster)}
    grow(pairs[SMALL], base)
    grow(pairs[LARGE], 10 * base)
    table, row = results.table(f"Ten times the {what}"), f"{base:,} and {10 * base:,}"
    # Before any takeover, which restarts a daemon and so frees its memory.
    for subject in plan.interleave(pairs):
        table.add(row, subject, **measure(pairs[subject]),
                  anonymous_mib=mib_per_directory(pairs[subject]))
    for subject in plan.interleave(pairs):
        table.add("takeover", subject, seconds=takeover(pairs[subject]))
    results.at_most(f"Ten times the {what}, time per operation",
                    table.ratio(row, SMALL, LARGE), 1.5)
    results.at_most(f"Ten times the {what}, takeover time",
                    table.ratio("takeover", LARGE, SMALL, "seconds"), 1.2)
    results.at_most(f"Memory a directory, {what}: {10 * base:,}",
                    table.median(row, LARGE, "anonymous_mib"), 150, "MiB")


def files(cluster, plan, results):
    compare(cluster, plan, results, "files", plan.pick(100_000, 100),
            lambda pair, count: populate(pair.path, count),
            lambda pair: churn([pair.path / "0"], plan.seconds))


def entries(cluster, plan, results):
    compare(cluster, plan, results, "entries in one folder", plan.pick(10_000, 100),
            lambda pair, count: populate(pair.path, count, per_folder=count),
            lambda pair: churn([pair.path / "0"], plan.seconds))


def image_size(cluster, plan, results):
    compare(cluster, plan, results, "MiB of an image", plan.pick(512, 4),
            lambda pair, size: prewrite(pair.path / "image", size * MIB),
            lambda pair: random_writes([pair.path / "image"], plan.seconds))


def directories(cluster, plan, results):
    def grow(pair, count):
        prewrite(pair.path / "image", plan.pick(512, 4) * MIB)
        for number in range(1, count):
            cluster.pair(pair.a, pair.b, pair.witness, name=f"other{number}")
    compare(cluster, plan, results, "directories", 1, grow,
            lambda pair: random_writes([pair.path / "image"], plan.seconds))


def footprint(cluster, plan, results):
    pair, table = new_pair(cluster), results.table("Footprint of the busier node")
    seconds = 2 * plan.seconds
    for _ in range(plan.rounds):
        before = [cpu_seconds(node) for node in pair.nodes]
        time.sleep(seconds)
        used = max(cpu_seconds(node) - start for node, start in zip(pair.nodes, before))
        table.add("idle", PRODUCT, anonymous_mib=mib_per_directory(pair),
                  core_percent=100 * used / seconds)
    results.at_most("An idle node's use of one core",
                    table.median("idle", PRODUCT, "core_percent"), 1, "%")

    image, row = pair.path / "image", "random writes all over a sparse TiB"
    image.touch()
    os.truncate(image, 1024 * GIB)
    for _ in range(plan.rounds):
        table.add(row, PRODUCT, **random_writes([image], plan.seconds),
                  anonymous_mib=mib_per_directory(pair))
    results.at_most(f"Memory a directory, {row}", table.median(row, PRODUCT, "anonymous_mib"), 150,
                    "MiB")


PARTS = [footprint, files, entries, image_size, directories]

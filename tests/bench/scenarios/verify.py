"""What it costs to compare the copies."""

import os
import time

from harness import GIB, MIB
from harness.files import scattered_offsets, write_at

from loads import LONG_SECONDS, fio, populate, prewrite, timed
from subjects import PRODUCT, new_pair

DISK = "the bare disk"


def client_pause(cluster, plan, results):
    pair, files = new_pair(cluster), plan.pick(100_000, 1000)
    populate(pair.path, files)
    table = results.table(f"A client during a verify of {files:,} files")
    row, idle = "one writer", "replicafs, as long with no verify"
    for _ in range(plan.rounds):
        load = cluster.workload(pair.path, writers=1, pause=0.0005)
        seconds = timed(pair.verify)
        load.finish()
        table.add(row, PRODUCT, longest_ms=load.longest_pause() * 1e3, seconds=seconds)
        load = cluster.workload(pair.path, writers=1, pause=0.0005)
        time.sleep(seconds)
        load.finish()
        table.add(row, idle, longest_ms=load.longest_pause() * 1e3)
    results.at_most(f"Longest client pause during a verify of {files:,} files",
                    table.median(row, PRODUCT, "longest_ms"), 20, "ms")


def size_independence(cluster, plan, results):
    pairs = {"1 GiB": new_pair(cluster), "100 GiB": new_pair(cluster)}
    for pair, size in zip(pairs.values(), (GIB // 4, 25 * GIB)):
        for number in range(4):
            image = pair.path / f"image{number}"
            image.touch()
            os.truncate(image, size)
            # Data in proportion to the size, spread over all of it.
            count = size // plan.pick(4 * MIB, 256 * MIB)
            write_at(image, scattered_offsets(size, count), 8192)
    table = results.table("Verify of four sparse files")
    for subject in plan.interleave(pairs):
        primary = pairs[subject].a
        for _ in range(5):
            table.add("verify", subject, seconds=timed(lambda: primary.ctl("verify", "vms")))
    results.at_most("Verify of 100 GiB against 1 GiB, time",
                    table.ratio("verify", "100 GiB", "1 GiB", "seconds"), 1.5)


def deep_rate(cluster, plan, results):
    pair, size = new_pair(cluster), plan.pick(2048, 32) * MIB
    pair.set("deep-verify-rate=0")
    prewrite(pair.path / "image", size)
    plain = [prewrite(cluster.scratch("plain") / "image", size) for _ in pair.nodes]
    table = results.table("Deep verify, two readers on one disk")
    row = f"2 x {size // MIB} MiB"
    for subject in plan.interleave([PRODUCT, DISK]):
        os.sync()
        if subject == PRODUCT:
            rate = size / MIB / timed(lambda: pair.a.ctl("verify", "vms", "--deep",
                                                         timeout=LONG_SECONDS))
        else:
            rate = fio(plain, "read", "--rw=read", "--bs=1m", "--direct=1")["per_second"]
        table.add(row, subject, mib_per_second=2 * rate)
    results.at_least("Unthrottled deep verify, against the disk's read rate",
                     table.ratio(row, PRODUCT, DISK, "mib_per_second"), 0.7)


PARTS = [client_pause, size_independence, deep_rate]

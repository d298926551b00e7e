"""What the store costs: bytes on the disk, memory, a takeover, a discard, and age."""

import os
import threading
import time

from harness import GIB, KIB, MIB, run
from harness.disk import DiskImage

from loads import disk_written_mib, evict, fio, prewrite, random_writes, timed
from results import ratio
from scenarios.failover import takeover
from scenarios.scaling import anonymous_mib
from subjects import PRODUCT, RELEASED, new_node, new_pair

DESTAGED_AFTER_SECONDS = 6
FRESH, AGED = "fresh", "aged"


def settle():
    time.sleep(DESTAGED_AFTER_SECONDS)
    os.sync()


def bytes_on_disk(cluster, plan, results):
    """One unpaired node, so that the disk's counter shows its writes alone."""
    images = {subject: prewrite(new_node(cluster, released=subject == RELEASED).create() / "image",
                                plan.pick(2048, 16) * MIB) for subject in (PRODUCT, RELEASED)}
    table = results.table("Bytes on the disk for each byte of random writes, 16 writers")
    settle()
    for kibibytes in (8, 64, 256) if disk_written_mib() is not None else ():
        row = f"{kibibytes} KiB"
        for subject in plan.interleave(images):
            before = disk_written_mib()
            rate = random_writes([images[subject]], plan.seconds, kibibytes * KIB)["per_second"]
            settle()
            written_mib = rate * plan.seconds * kibibytes * KIB / MIB
            table.add(row, subject, bytes=(disk_written_mib() - before) / written_mib)
        if kibibytes >= 64:
            results.at_most(f"Bytes on the disk for each byte written, {row}",
                            table.median(row, PRODUCT, "bytes"), 1.15)


def memory_and_takeover(cluster, plan, results):
    pairs = {subject: new_pair(cluster, released=subject == RELEASED)
             for subject in (PRODUCT, RELEASED)}
    table = results.table("Memory just after writes, and a takeover")
    for pair in pairs.values():
        prewrite(pair.path / "image", plan.pick(512, 16) * MIB)
    for kibibytes in (8, 256):
        row = f"{kibibytes} KiB x 16"
        for subject in plan.interleave(pairs):
            random_writes([pairs[subject].path / "image"], plan.seconds, kibibytes * KIB)
            table.add(row, subject, anonymous_mib=max(map(anonymous_mib, pairs[subject].nodes)))
        results.at_least(f"Memory of {RELEASED} against ours, {row}",
                         table.ratio(row, RELEASED, PRODUCT, "anonymous_mib"), 0.9)
    for subject in plan.interleave(pairs):
        table.add("takeover", subject, seconds=takeover(pairs[subject]))
    results.at_least(f"Takeover time of {RELEASED} against ours",
                     table.ratio("takeover", RELEASED, PRODUCT, "seconds"), 0.9)


def longest_write_during(path, action):
    waits, done = [], threading.Event()

    def write():
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_DSYNC)
        while not done.is_set():
            waits.append(timed(lambda: os.pwrite(descriptor, b"x" * 4096, 0)))
        os.close(descriptor)
    writer = threading.Thread(target=write)
    writer.start()
    try:
        action()
    finally:
        done.set()
        writer.join()
    return max(waits)


def discard(cluster, plan, results):
    pair, table = new_pair(cluster), results.table("Discard of a scattered image of 64 GiB")
    image, count = pair.path / "thin", plan.pick(150_000, 1000)
    for _ in range(plan.rounds):
        run("truncate", "-s", 64 * GIB, image)
        fio([image], "write", "--rw=randwrite", "--bs=4k", "--direct=1", "--numjobs=16",
            "--norandommap", f"--number_ios={count // 16}")
        settle()
        longest = longest_write_during(pair.path / "neighbour", lambda: (
            run("fallocate", "-p", "-o", 0, "-l", 64 * GIB, image), settle()))
        table.add(f"{count:,} blocks", PRODUCT, longest_seconds=longest)
    results.at_most("A neighbour's longest write during a discard",
                    table.median(f"{count:,} blocks", PRODUCT, "longest_seconds"), 0.3, "s")


def age(image, size):
    for block in ("8k", "64k", "256k"):
        fio([image], "write", "--rw=randwrite", f"--bs={block}", "--direct=1", "--numjobs=16",
            "--norandommap", f"--io_size={size // 16}")


def aging(cluster, plan, results):
    """Unpaired nodes on loop devices, whose images are in memory. The fresh one has room for twice
    as much. The aged one is 90% full, and overwritten at random three times over."""
    disk_bytes = plan.pick(2048, 400) * MIB
    nodes = {subject: new_node(cluster, disk=DiskImage(size=disk_bytes * factor))
             for subject, factor in ((AGED, 1), (FRESH, 2))}
    folders = {subject: node.create() for subject, node in nodes.items()}
    space = os.statvfs(folders[AGED])
    size = space.f_bavail * space.f_frsize * 9 // 10 // MIB * MIB
    images = {subject: prewrite(folder / "image", size) for subject, folder in folders.items()}
    age(images[AGED], size)
    table = results.table("An aged store")
    rows = ["cold sequential reads of 1 MiB", "writes of 8 KiB x 16", "writes of 256 KiB x 16"]
    settle()
    for subject in plan.interleave(nodes):
        evict(nodes[subject].state)
        table.add(rows[0], subject, **fio([images[subject]], "read", "--rw=read", "--bs=1m",
                                          "--direct=1"))
    for row, kibibytes in zip(rows[1:], (8, 256)):
        for subject in plan.interleave(nodes):
            sample = random_writes([images[subject]], plan.seconds, kibibytes * KIB)
            table.add(row, subject, per_second=sample["per_second"], p99_us=sample["p99_us"])
    for row in rows:
        results.at_least(f"Aged against fresh, {row}",
                         ratio(table.median(row, AGED), table.median(row, FRESH)), 0.7)


PARTS = [bytes_on_disk, memory_and_takeover, discard, aging]

"""Snapshots and clones: taking, using and deleting them, and how many there can be."""

import itertools
import os
import random
import re

from harness import GIB, KIB, MIB, run
from harness.files import write_at
from harness.snapshots import clone, snapshot

from loads import LONG_SECONDS, fio, for_seconds, populate, prewrite, random_writes, timed
from scenarios.store import longest_write_during, settle
from subjects import PRODUCT, new_pair

SMALL, LARGE = "small", "large"
NONE, AFTER = "no snapshot", "just after one"
PLAIN, SNAPSHOTTED, CHAINED = "plain", "under 100 snapshots", "the 100th clone"


def spread(image, size):
    """A block in each MiB gives the map of a full image, without needing its space."""
    run("truncate", "-s", size, image)
    fio([image], "write", f"--rw=write:{MIB - 4 * KIB}", "--bs=4k", "--direct=1", "--numjobs=16",
        f"--size={size // 16}", f"--offset_increment={size // 16}",
        f"--number_ios={size // 16 // MIB}")
    assert image.stat().st_blocks * 512 == size // MIB * 4 * KIB


def compare_commands(plan, results, pairs, what, commands):
    """A client writes to the image all the while, so its pause includes its first write after."""
    table, names = results.table(f"Commands on {what}"), itertools.count()
    settle()
    for row, command in commands.items():
        for subject in plan.interleave(pairs):
            pair, seconds = pairs[subject], []
            pause = longest_write_during(pair.path / "image", lambda: (
                seconds.append(timed(lambda: command(pair.a, f"made-{next(names)}"))),
                run("sleep", 0.3)))
            table.add(row, subject, seconds=seconds[0], pause_seconds=pause)
        large, small = (table.median(row, subject, "seconds") for subject in (LARGE, SMALL))
        results.at_most(f"Extra time for a {row} of {what}", large - small, 0.1, "s")
        results.at_most(f"A client's pause in a {row} of {what}",
                        table.median(row, LARGE, "pause_seconds"), 0.05, "s")


def take(node, name):
    snapshot(node, "create", name)


def large_images(cluster, plan, results):
    pairs = {SMALL: new_pair(cluster), LARGE: new_pair(cluster)}
    spread(pairs[SMALL].path / "image", GIB)
    spread(pairs[LARGE].path / "image", plan.pick(100, 2) * GIB)
    compare_commands(plan, results, pairs, "100 GiB against 1 GiB",
                     {"snapshot": take, "clone": lambda node, name: clone(node, "image", name)})


def many_files(cluster, plan, results):
    pairs = {SMALL: new_pair(cluster), LARGE: new_pair(cluster)}
    populate(pairs[SMALL].path, 1000)
    populate(pairs[LARGE].path, plan.pick(1_000_000, 2000))
    compare_commands(plan, results, pairs, "1,000,000 files against 1,000", {"snapshot": take})


def qemu_writes(image, size):
    """Each goes to another cluster of the image."""
    count = size // (64 * KIB)
    output = run("qemu-img", "bench", "-w", "-f", "qcow2", "-t", "none", "-d", 16, "-s", 8 * KIB,
                 "-S", 37 * 64 * KIB, "-c", count, "--pattern", 7, image,
                 timeout=LONG_SECONDS).stdout
    return count / float(re.search(r"completed in ([\d.]+)", output)[1])


def writes(cluster, plan, results):
    size, table = plan.pick(1024, 16) * MIB, results.table("Writes just after a snapshot")
    pairs = {NONE: new_pair(cluster), AFTER: new_pair(cluster)}
    for pair in pairs.values():
        prewrite(pair.path / "image", size)

    def measure(row, subject, load):
        if subject == AFTER:
            take(pairs[subject].a, "one")
        table.add(row, subject, per_second=load(pairs[subject].path))
        if subject == AFTER:
            snapshot(pairs[subject].a, "delete", "one")
        settle()
    settle()
    for kibibytes in (8, 256):
        row = f"{kibibytes} KiB x 16"
        for subject in plan.interleave(pairs):
            measure(row, subject, lambda root: random_writes([root / "image"], plan.seconds,
                                                             kibibytes * KIB)["per_second"])
        results.at_least(f"Writes just after a snapshot against none, {row}",
                         table.ratio(row, AFTER, NONE), 0.9)

    row, overlay = "QEMU on qcow2, 8 KiB x 16", "a new qcow2 overlay"
    for pair in pairs.values():
        run("qemu-img", "convert", "-t", "none", "-O", "qcow2", "image", "base", cwd=pair.path,
            timeout=LONG_SECONDS)
    for subject in plan.interleave([*pairs, overlay]):
        if subject == overlay:
            root = pairs[NONE].path
            run("qemu-img", "create", "-f", "qcow2", "-F", "qcow2", "-b", "base", "top", cwd=root)
            table.add(row, subject, per_second=qemu_writes(root / "top", size))
            (root / "top").unlink()
            settle()
        else:
            measure(row, subject, lambda root: qemu_writes(root / "base", size))
    results.at_least(f"Writes just after a snapshot against {overlay}",
                     table.ratio(row, AFTER, overlay), 1)


def reads(cluster, plan, results):
    """All three files get the same writes."""
    size, depth = plan.pick(512, 16) * MIB, plan.pick(100, 5)
    pair, table = new_pair(cluster), results.table("Reads of shared blocks, from memory")
    images = {subject: prewrite(pair.path / subject, size)
              for subject in (PLAIN, SNAPSHOTTED, CHAINED)}
    for number in range(depth):
        snapshot(pair.a, "create", number, "--path", SNAPSHOTTED)
        clone(pair.a, images[CHAINED].name, number)
        images[CHAINED] = pair.path / str(number)
        offsets = random.sample(range(0, size, 8 * KIB), size // (4 * MIB))
        for image in images.values():
            write_at(image, offsets, 8 * KIB)
    settle()
    for row, flags in {"random, 8 KiB x 16": ("--rw=randread", "--bs=8k", "--numjobs=16"),
                       "sequential, 1 MiB": ("--rw=read", "--bs=1m")}.items():
        for subject in plan.interleave(images):
            fio([images[subject]], "read", "--rw=read", "--bs=1m", "--direct=1")
            table.add(row, subject, **fio([images[subject]], "read", "--direct=1", *flags,
                                          *for_seconds(plan.seconds)))
        for subject in (SNAPSHOTTED, CHAINED):
            results.at_least(f"Reads of a file, {subject}, {row}",
                             table.ratio(row, subject, PLAIN), 0.8)


def deletion(cluster, plan, results):
    size, row = plan.pick(128, 2) * GIB, "scattered, and 1 GiB in one piece"
    pair, table = new_pair(cluster), results.table("Deleting a large snapshot")

    def delete():
        snapshot(pair.a, "delete", "large")
        settle()
        cluster.wait_until(lambda: not pair.a.status()["snapshots"]["freeing"], "the space",
                           LONG_SECONDS, interval=0.5)
    for _ in range(plan.rounds):
        spread(pair.path / "thin", size)
        prewrite(pair.path / "full", size // 128)
        take(pair.a, "large")
        os.unlink(pair.path / "thin")
        prewrite(pair.path / "full", size // 128)
        settle()
        table.add(row, PRODUCT,
                  longest_seconds=longest_write_during(pair.path / "neighbour", delete))
    results.at_most("A neighbour's longest write while a large snapshot is deleted",
                    table.median(row, PRODUCT, "longest_seconds"), 0.3, "s")


def limits(cluster, plan, results):
    pair, table = new_pair(cluster), results.table("Many snapshots and clones")
    image = prewrite(pair.path / "image", 16 * MIB)
    for row, wanted, command in (
            ("Snapshots of a directory", plan.pick(1024, 10), ("snapshot", "vms", "create")),
            ("Clones of a file", plan.pick(10_000, 10), ("clone", "vms", "image"))):
        made = []
        for number in range(wanted):
            if "snapshot" in command:
                write_at(image, [number * 4 * KIB], 4 * KIB)
            seconds = timed(lambda: made.append(pair.a.ctl(*command, number, code=None)))
        table.add(row, PRODUCT, seconds_for_the_last=seconds)
        results.at_least(row, sum(each.returncode == 0 for each in made), wanted, "")


PARTS = [large_images, many_files, writes, reads, deletion, limits]

"""What a VM that writes flat out costs a quiet one, and how closely a limit is kept."""

import time

from harness import KIB, MIB
from nfs_clients import fail_over

from loads import LONG_SECONDS, fio, for_seconds, prewrite, random_writes
from subjects import new_pair

NOISES = {"8 KiB x 64": (8 * KIB, 64), "64 KiB x 16": (64 * KIB, 16),
          "256 KiB x 16": (256 * KIB, 16), "1 MiB x 16": (MIB, 16)}
ALONE, BESIDE = "alone", "beside the other"
LIMITS = {"iops=500": (8 * KIB, 500), "rate=20MiB": (256 * KIB, 80)}


def two_vms(cluster, plan):
    pair = new_pair(cluster)
    for name, mebibytes in (("quiet", 64), ("noisy", 512)):
        (pair.path / name).mkdir()
        prewrite(pair.path / name / "disk", plan.pick(mebibytes, 16) * MIB)
    return pair


def quiet_writes(pair, seconds):
    return fio([pair.path / "quiet/disk"], "write", "--rw=randwrite", "--bs=8k", "--direct=1",
               "--sync=dsync", "--rate_iops=200", "--rate_process=poisson", *for_seconds(seconds))


def noisy_neighbour(cluster, plan, results):
    quiet = results.table("A quiet VM's random 8 KiB writes, 200 a second")
    noisy = results.table("A noisy VM's random writes")
    pair = two_vms(cluster, plan)
    disk = [pair.path / "noisy/disk"]
    for row in plan.interleave([ALONE, *NOISES]):
        if row == ALONE:
            quiet.add(ALONE, "quiet", **quiet_writes(pair, 2 * plan.seconds))
            continue

        def meanwhile(row=row):
            time.sleep(0.5)
            quiet.add(row, "quiet", **quiet_writes(pair, 2 * plan.seconds))
        noisy.add(row, BESIDE, **random_writes(disk, LONG_SECONDS, *NOISES[row], until=meanwhile))
        time.sleep(plan.pick(2, 0))  # for the last destage
    time.sleep(plan.pick(10, 0))  # until the quiet VM is forgotten
    for row in plan.interleave(NOISES):
        noisy.add(row, ALONE, **random_writes(disk, plan.seconds, *NOISES[row]))
    for row in NOISES:
        slowdown = quiet.median(row, "quiet", "p99_us") / quiet.median(ALONE, "quiet", "p99_us")
        results.at_most(f"A quiet VM's p99 beside {row}, against alone", slowdown, 3)
        kept = noisy.ratio(row, BESIDE, ALONE)
        results.at_least(f"What {row} keeps beside a quiet VM", kept, 0.5)


def limits(cluster, plan, results):
    table = results.table("16 writers of a VM that has a limit")
    pair = two_vms(cluster, plan)
    for limit, (block, per_second) in LIMITS.items():
        pair.primary.ctl("limit", "vms", "noisy", "none", limit)
        for when in ("before a failover", "after it"):
            if when == "after it":
                fail_over(pair).start()
            table.add(limit, when, **random_writes([pair.path / "noisy/disk"], plan.seconds, block))
            results.at_most(f"The distance from {limit}, {when}",
                            100 * abs(table.median(limit, when) / per_second - 1), 10, "%")


PARTS = [noisy_neighbour, limits]

"""What it costs to remember NFS writes: the daemon beside a build of it that does not."""

import os
from pathlib import Path

from harness import BIN, KIB, MIB

from loads import nfs_load, prewrite
from subjects import PRODUCT, new_witness

FORGETFUL = "replicafs, remembering no writes"
PROGRAMS = {PRODUCT: BIN / "replicad", FORGETFUL: BIN.parent / "tests/bench/replicad-forgetful"}
PORT = 2049


def _pair(cluster, program, size):
    nodes = []
    for _ in range(2):
        nodes.append(cluster.node(f"n{len(cluster.daemons)}", start=False, log_size=None,
                                  flags=["--nfs-listen", f"0.0.0.0:{PORT}"]))
        nodes[-1].PROGRAM = program
        nodes[-1].start()
    pair = cluster.pair(*nodes, new_witness(cluster))
    pair.set(f"nfs-allow={cluster.network.SUBNET}", "nfs-root-squash=false")
    prewrite(pair.path / "image", size)
    return pair


def _cpu_seconds(pair):
    """Of the two daemons alone, which other work on the machine disturbs less than a rate."""
    fields = [Path(f"/proc/{node.process.pid}/stat").read_text().rpartition(")")[2].split()
              for node in pair.nodes]
    return sum(int(each[11]) + int(each[12]) for each in fields) / os.sysconf("SC_CLK_TCK")


def writes(cluster, plan, results):
    pairs = {subject: _pair(cluster, program, plan.pick(256, 16) * MIB)
             for subject, program in PROGRAMS.items()}
    table = results.table("NFSv3, random stable writes at depth 16, remembered or not")
    for kibibytes in (8, 64, 256):
        row = f"writes of {kibibytes} KiB"
        for subject in plan.interleave(pairs):
            pair = pairs[subject]
            url = f"nfs://{pair.a.host.ipv4}/vms/image?nfsport={PORT}&mountport={PORT}"
            before = _cpu_seconds(pair)
            sample = nfs_load(cluster.client, url, "write", plan.seconds, kibibytes * KIB)
            cpu_us = (_cpu_seconds(pair) - before) * 1e6
            table.add(row, subject, **sample,
                      daemons_cpu_us_per_op=cpu_us / (sample["per_second"] * plan.seconds))
        results.at_least(f"NFS {row}, against remembering none",
                         table.ratio(row, PRODUCT, FORGETFUL), 0.97)


PARTS = [writes]

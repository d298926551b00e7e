"""Power cuts under concurrent writes and renames lose nothing that was acknowledged."""

import random
import shutil
import time
from pathlib import Path

import pytest

from harness import DiskImage, assert_same_tree, run
from harness.damage import FaultyFiles
from harness.workload import LostOperation

VICTIMS = ["primary", "secondary", "both"]


def cut_under_load(pair, victims, large):
    """Returns the workload, having checked that each victim's disk alone holds all of it."""
    load = pair.cluster.workload(pair.path, pause=0.002, large=large)
    time.sleep(random.uniform(0, 1.2))
    for node in victims:
        node.freeze()
    counts = load.halt()
    pair.cluster.power_cut(*victims)
    for node in victims:
        node.disk.revive()
        copy = node.export()
        load.check(copy, counts)
        shutil.rmtree(copy)
    return load


def survive_cuts(pair, who, cuts):
    earlier = None
    for number in range(cuts):
        primary = pair.primary
        victims = {"primary": [primary], "secondary": [pair.other(primary)],
                   "both": random.sample(pair.nodes, 2)}[who]
        load = cut_under_load(pair, victims, large=number % 3 != 2)
        if who == "both":
            victims.pop().start()
        # Every other time the survivor goes on alone first; otherwise the victim races it.
        if number % 2:
            alone = pair.cluster.workload(pair.other(victims[0]).wait_serving(), writers=1)
            alone.finish()
        victims[0].start()
        pair.wait_protected()
        load.stop()
        load.check(pair.path)
        if number % 2:
            alone.check(pair.path)
        if earlier:
            earlier.check(pair.path)
            shutil.rmtree(pair.path / earlier.name)
        earlier = load
        pair.verify()
    pair.verify("--deep")
    pair.cluster.power_cut(*pair.nodes)
    for node in pair.nodes:
        node.disk.revive()
    assert_same_tree(pair.a.export(), pair.b.export())


@pytest.mark.time_limit(600)
@pytest.mark.parametrize("kind", ["ext4", "xfs", pytest.param("btrfs", marks=pytest.mark.torture)])
@pytest.mark.parametrize("who", VICTIMS)
def test_ten_power_cuts(cluster, who, kind):
    survive_cuts(cluster.standard_pair(disk=DiskImage(kind, volatile_cache=True)), who, 10)


@pytest.mark.torture
@pytest.mark.time_limit(3600)
@pytest.mark.parametrize("who", VICTIMS)
def test_a_hundred_power_cuts(cluster, who):
    survive_cuts(cluster.standard_pair(disk=DiskImage(volatile_cache=True)), who, 100)


def test_without_the_log_flush_a_power_cut_loses_operations(cluster):
    shim = cluster.folder / "no_flush.so"
    run("cc", "-shared", "-fPIC", "-D_GNU_SOURCE", "-D_FILE_OFFSET_BITS=64", "-o", shim,
        Path(__file__).with_name("no_flush.c"))
    pair = cluster.standard_pair(disk=DiskImage(volatile_cache=True),
                                 environment={"LD_PRELOAD": str(shim)})
    pair.forget()
    with pytest.raises(LostOperation):
        survive_cuts(pair, "both", 10)


def test_without_the_pool_flush_a_power_cut_loses_large_writes(cluster):
    faults = FaultyFiles(cluster)
    faults.strike("sync", faults.DATA, action="skip")
    node = cluster.node("a", disk=DiskImage(volatile_cache=True), environment=faults.environment,
                        flags=["--large-writes", "once"])
    load = cluster.workload(node.create(), large=True)
    load.wait_progress(50)
    node.power_cut()
    load.stop()
    with pytest.raises((LostOperation, OSError)):
        load.check(node.start().wait_serving())


def test_an_unpaired_directory_survives_power_cuts(cluster):
    node = cluster.node("a", disk=DiskImage(volatile_cache=True))
    node.create()
    for _ in range(3):
        load = cluster.workload(node.path(), pause=0, large=True)
        time.sleep(random.uniform(0, 1))
        node.power_cut()
        load.stop()
        load.check(node.start().wait_serving())

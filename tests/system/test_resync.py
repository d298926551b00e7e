"""Catching a copy up costs what changed, under any load and across any interruption."""

import os
import shutil
import time

import pytest

from harness import GIB, KIB, MIB, DiskImage, assert_same_tree, describe_tree, run
from harness.files import (disk_usage, make_varied_tree, scattered_offsets, write_at,
                           write_random)
from harness.resync import resync_fully

CRAWL = "resync-rate=64KiB"  # holds a resync where it is, however slow the test


def lose_secondary(pair):
    pair.b.stop()
    pair.a.wait_status(state="out-of-sync", serving=True)


def cost_of(pair, action):
    """The bytes that crossed the link, both ways, from the action until the pair was in sync."""
    before = sum(node.host.sent_bytes() for node in pair.nodes)
    action()
    pair.wait_in_sync()
    return sum(node.host.sent_bytes() for node in pair.nodes) - before


def assert_copies_equal(pair, expected):
    pair.cluster.power_cut(*pair.nodes)
    for node in pair.nodes:
        if node.disk:
            node.disk.revive()
        assert_same_tree(expected, node.export(), ignore=["holes"])


def wait_resync(pair, bytes_done):
    def reached():
        progress = pair.a.status()["resync"]
        return progress and progress["bytes_done"] >= bytes_done and progress
    return pair.cluster.wait_until(reached, f"the resync to pass {bytes_done} bytes")


@pytest.mark.parametrize("gibibytes", [4, 40])
def test_scattered_writes_cost_their_own_size(pair, gibibytes):
    image = pair.path / "image"
    image.touch()
    os.truncate(image, gibibytes * GIB)
    offsets = scattered_offsets(gibibytes * GIB, 1000, grain=64 * KIB)
    write_at(image, offsets, 64 * KIB)
    lose_secondary(pair)
    for _ in range(3):  # more than the log holds
        write_at(image, offsets, 8 * KIB)
    changed = len(offsets) * 8 * KIB

    before = pair.a.status()["resync_sent_bytes"]
    on_the_link = cost_of(pair, pair.b.start)
    assert changed <= pair.a.status()["resync_sent_bytes"] - before <= on_the_link <= 1.25 * changed


def test_a_rename_moves_no_data(pair):
    (pair.path / "before").mkdir()
    write_random(pair.path / "before/large", 16 * MIB)
    lose_secondary(pair)
    (pair.path / "before/large").rename(pair.path / "before/renamed")
    (pair.path / "before").rename(pair.path / "after")
    assert cost_of(pair, pair.b.start) < MIB
    assert pair.a.status()["outcome"] == "snapshot resync"
    assert_copies_equal(pair, describe_tree(pair.path))


def test_every_kind_of_change_is_caught_up(pair):
    root = pair.path
    for name in ("kept", "deleted"):
        make_varied_tree(root / name)
    lose_secondary(pair)
    shutil.rmtree(root / "deleted")
    make_varied_tree(root / "added")
    os.truncate(root / "kept/data", 5000)
    os.truncate(root / "kept/data", 200 * KIB)
    os.removexattr(root / "kept/data", "user.colour")
    os.unlink(root / "kept/deep/link")
    os.rename(root / "kept/sparse", root / "kept/empty")
    os.rename(root / "kept/deep/er", root / "er")
    os.rename(root / "kept/deep", root / "er/deep")
    pair.b.start()
    pair.wait_in_sync()
    assert pair.a.status()["outcome"] == "snapshot resync"
    assert_copies_equal(pair, describe_tree(root))


def test_a_sparse_tebibyte_pairs_and_stays_sparse(cluster, single):
    image = single.path() / "image"
    image.touch()
    os.truncate(image, 1024 * GIB)
    write_at(image, scattered_offsets(1024 * GIB, 100, grain=MIB), MIB)
    pair = cluster.pair(single, cluster.node("b"))
    assert single.host.sent_bytes() < 125 * MIB
    assert disk_usage(pair.b.state) < 160 * MIB
    expected = describe_tree(single.path())
    pair.a.ctl("switchover", "vms")
    assert_same_tree(expected, pair.b.path())


def test_resync_finishes_while_clients_write_flat_out(cluster, pair):
    large = pair.path / "large"
    write_random(large, 32 * MIB)
    lose_secondary(pair)
    write_random(large, 32 * MIB)
    load = cluster.workload(pair.path, pause=0)
    untouched = large.stat().st_mtime_ns
    fio = cluster.spawn("fio", "--name=flat-out", f"--filename={large}", "--rw=randwrite",
                        "--bs=8k", "--direct=1", "--numjobs=4", "--thread", "--time_based",
                        "--runtime=150", f"--output={cluster.folder}/fio")
    cluster.wait_until(lambda: large.stat().st_mtime_ns != untouched, "fio to write")
    load.wait_progress(100)
    pair.b.start()
    pair.wait_protected()
    assert fio.poll() is None
    load.wait_progress()
    pair.a.power_cut()
    load.check(pair.b.wait_serving())


@pytest.mark.time_limit(300)
@pytest.mark.parametrize("cause, victim", [
    ("first sync", "a"), ("outage", "b"),
    pytest.param("first sync", "b", marks=pytest.mark.torture),
    pytest.param("outage", "a", marks=pytest.mark.torture)])
def test_resync_goes_on_after_power_cuts(cluster, cause, victim):
    size = 64 * MIB
    a, b = (cluster.node(name, disk=DiskImage(volatile_cache=True)) for name in "ab")
    write_random(a.create() / "large", size)
    if cause == "outage":
        pair = cluster.pair(a, b, cluster.witness())
        lose_secondary(pair)
        write_random(a.path() / "large", size)
    a.ctl("set", "vms", CRAWL)
    if cause == "outage":
        b.start()
    else:
        pair = cluster.pair(a, b, cluster.witness(), wait=False)
    node = getattr(pair, victim)
    a.wait_status(state="resyncing")

    # At the start, past the middle and at the end. The link tells how far it has got.
    sent, before = 0, a.host.sent_bytes()
    for share in (0, 0.6, 1):
        load = cluster.workload(a.wait_serving(), writers=1, pause=0.2)
        if share:
            a.ctl("set", "vms", "resync-rate=8MiB")
        cluster.wait_until(lambda: sent + a.host.sent_bytes() - before >= share * size,
                           "the resync to advance", interval=0.01)
        node.freeze()
        sent += a.host.sent_bytes() - before
        node.power_cut()
        before = a.host.sent_bytes() if a.host.up else 0
        node.start()
        load.stop()
        load.check(pair.path)
    pair.wait_in_sync()
    assert sent + a.host.sent_bytes() - before < 1.5 * size
    assert_copies_equal(pair, describe_tree(pair.path))


def test_resync_obeys_its_rate_and_shows_progress(pair):
    size, rate = 32 * MIB, 2 * MIB
    pair.set("resync-rate=2MiB")
    lose_secondary(pair)
    write_random(pair.path / "large", size)
    began, before = time.monotonic(), pair.a.host.sent_bytes()
    pair.b.start()
    progress = wait_resync(pair, 3 * rate)
    # A slow machine only makes this easier to meet.
    assert pair.a.host.sent_bytes() - before <= 1.1 * rate * (time.monotonic() - began + 1)
    assert size <= progress["bytes_total"] < 1.1 * size
    assert progress["eta_seconds"] > 0
    assert "%" in pair.a.ctl("status").stdout
    pair.a.ctl("wait", "vms", "--for", "in-sync", "--timeout", "1", code=3)
    pair.set("resync-rate=0")
    pair.a.ctl("wait", "vms", "--for", "in-sync", "--timeout", "60")
    assert pair.a.status()["resync"] is None


def test_the_secondary_keeps_a_whole_older_copy_during_a_resync(cluster):
    pair = cluster.standard_pair(disk=DiskImage(volatile_cache=True))
    make_varied_tree(pair.path / "tree")
    write_random(pair.path / "large", 32 * MIB)
    older = describe_tree(pair.path)
    pair.set("resync-rate=4MiB")
    lose_secondary(pair)
    shutil.rmtree(pair.path / "tree")
    write_random(pair.path / "large", 32 * MIB)
    pair.b.start()
    wait_resync(pair, 10 * MIB)
    cluster.power_cut(pair.a, pair.b)
    pair.forget()

    pair.b.disk.revive()
    assert_same_tree(older, pair.b.export(), ignore=["holes"])
    pair.b.start().ctl("promote", "vms", code=3)
    pair.b.ctl("promote", "vms", "--accept-data-loss")
    assert_same_tree(older, pair.b.wait_serving(), ignore=["holes"])


def test_a_full_resync_of_equal_copies_sends_no_data(cluster, pair):
    write_random(pair.path / "large", 32 * MIB)
    load = cluster.workload(pair.path, writers=1, pause=0.1)
    assert cost_of(pair, lambda: resync_fully(pair)) < 4 * MIB
    load.finish()


@pytest.mark.parametrize("restored", ["a", "b"])
def test_a_node_restored_from_a_backup_is_caught_up(cluster, pair, restored):
    node, backup = getattr(pair, restored), cluster.folder / "backup"
    cluster.workload(pair.path).finish()
    cluster.power_cut(*pair.nodes)
    run("cp", "-a", node.state, backup)
    for each in pair.nodes:
        each.start()
    pair.wait_protected()
    load = cluster.workload(pair.path)
    write_random(pair.path / "more than the log holds", 20 * MIB)
    load.finish()

    cluster.power_cut(*pair.nodes)
    node.wipe()
    backup.rename(node.state)
    cluster.network.isolate(pair.witness)
    for each in pair.nodes:
        each.start()
    cluster.wait_until(lambda: node.status()["peer"]["connected"], "the nodes to meet")
    cluster.network.heal()
    pair.wait_in_sync()
    load.check(pair.path)

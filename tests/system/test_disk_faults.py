"""Disks that die, hang or fill up."""

import errno
import os
import re
import shutil

import pytest

from harness import MIB, DiskImage
from harness.damage import pool_file
from harness.files import write_random


def says(node, pattern):
    node.cluster.wait_until(lambda: re.search(pattern, node.status()["problem"] or ""),
                            f"{node} to report {pattern}")


@pytest.mark.parametrize("kind", ["ext4", "xfs"])
def test_a_primary_whose_disk_dies_hands_over(cluster, kind):
    pair = cluster.standard_pair(disk=DiskImage(kind))
    load = cluster.workload(pair.path)
    pair.a.disk.die()
    load.check(pair.b.wait_serving())
    cluster.workload(pair.b.path()).finish()
    # The control socket went with the disk.
    cluster.wait_until(lambda: not pair.a.mounted(), "a to give up the mount")
    pair.a.power_cut()


def test_writers_see_no_error_when_the_disk_of_the_secondary_dies(cluster):
    pair = cluster.standard_pair(disk=DiskImage())
    load = cluster.workload(pair.path)
    pair.b.disk.die()
    pair.a.wait_status(state="out-of-sync", serving=True)
    load.finish()
    load.check(pair.a.path())
    pair.b.power_cut()


@pytest.mark.time_limit(240)
def test_a_primary_whose_disk_hangs_hands_over(cluster):
    pair = cluster.standard_pair(disk=DiskImage())
    load = cluster.workload(pair.path)
    pair.a.disk.hang()
    load.check(pair.b.wait_serving())
    later = cluster.workload(pair.b.path())
    pair.a.disk.unhang()
    pair.wait_in_sync()
    later.finish()
    load.stop()
    load.check(pair.b.path())


@pytest.mark.time_limit(240)
def test_writers_see_no_error_when_the_disk_of_the_secondary_hangs(cluster):
    pair = cluster.standard_pair(disk=DiskImage())
    load = cluster.workload(pair.path)
    pair.b.disk.hang()
    pair.a.wait_status(state="out-of-sync", serving=True)
    load.wait_progress()
    pair.b.disk.unhang()
    pair.wait_in_sync()
    load.finish()


@pytest.mark.parametrize("kind", ["ext4", "xfs"])
def test_a_secondary_that_was_outgrown_stays_out_and_rejoins_when_there_is_room(cluster, kind):
    pair = cluster.pair(cluster.node("a"), cluster.node("b", disk=DiskImage(kind)),
                        cluster.witness())
    load = cluster.workload(pair.path)
    pair.stop_secondary().disk.fill(leave=20 * MIB)
    write_random(pair.a.path() / "large", 48 * MIB)
    pair.b.start()
    for node in pair.nodes:
        says(node, "full|space")
        assert node.status()["state"] != "in-sync"
    load.wait_progress()
    pair.b.disk.make_room()
    pair.wait_in_sync()
    load.finish()


@pytest.mark.parametrize("kind", ["ext4", "xfs"])
def test_a_full_primary_refuses_writes_and_is_emptied_by_deleting(cluster, kind):
    pair = cluster.pair(cluster.node("a", disk=DiskImage(kind)), cluster.node("b"),
                        cluster.witness())
    load = cluster.workload(pair.path)
    load.finish()
    reserved = shutil.disk_usage(pair.a.state).free - shutil.disk_usage(pair.a.path()).free
    pair.a.disk.fill(leave=reserved + 24 * MIB)
    large = pair.a.path() / "large"
    with pytest.raises(OSError) as refusal:
        write_random(large, 64 * MIB)
    assert refusal.value.errno == errno.ENOSPC
    fitted = large.stat().st_size
    assert fitted > 8 * MIB
    assert pair.a.status()["state"] == "in-sync"

    large.unlink()
    write_random(large, fitted // 2)
    load.check(pair.a.path())
    assert pair.serving() == [pair.a]


@pytest.mark.parametrize("kind", ["ext4", "xfs"])
def test_a_node_starts_and_serves_on_a_disk_with_no_room_at_all(cluster, kind):
    node = cluster.node("a", disk=DiskImage(kind))
    large = node.create() / "large"
    write_random(large, 4 * MIB)
    content = large.read_bytes()
    node.stop()
    node.disk.fill()
    node.start(wait=False)
    cluster.wait_until(node.mounted, "a to mount")
    assert large.read_bytes() == content
    large.unlink()
    node.wait_ready()
    assert node.status()["serving"]


def test_the_ballast_of_an_earlier_run_makes_room_for_the_log_on_a_full_disk(cluster):
    node = cluster.node("a", disk=DiskImage(), flags=["--large-writes", "log"])
    content = os.urandom(2 * MIB)
    node.create()
    node.ctl("verify", "vms", "--deep")  # it destages, so the next destage is seconds away
    (node.path() / "file").write_bytes(content)
    node.power_cut()
    node.disk.revive()
    os.truncate(pool_file(node), 0)  # the log has all, and no destage has recorded these places
    node.disk.fill()
    cluster.wait_until(node.start(wait=False).mounted, "a to mount")
    assert (node.path() / "file").read_bytes() == content
    node.ctl("verify", "vms", "--deep")


@pytest.mark.parametrize("kind", ["ext4", "xfs"])
def test_a_disk_that_is_full_after_a_power_cut_does_not_count_as_damaged(cluster, kind):
    node = cluster.node("a", disk=DiskImage(kind))
    (node.create() / "file").write_text("kept")
    node.power_cut()
    node.disk.revive()
    node.disk.fill()
    node.start(wait=False)
    cluster.wait_until(node.has_started, "a to start")
    assert not node.logged("has failed")
    node.disk.make_room()
    node.wait_ready()
    assert (node.wait_serving() / "file").read_text() == "kept"

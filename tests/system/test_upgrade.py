"""Release 0.1.0 itself makes copies for this version, and works beside it."""

import os

import pytest

from harness import KIB, MIB, DiskImage, assert_same_tree, describe_tree, run
from harness.damage import BLOCK, StoredFile, copy_folder
from harness.files import disk_usage, make_varied_tree, write_at, write_random
from harness.release import RELEASE, mixed_daemons, mixed_pair, run_release, upgrade
from harness.resync import resync_fully
from harness.stored import (assert_goes_on, assert_intact, assert_opens_on_full_disks,
                            leave_unfinished)

pytestmark = pytest.mark.torture
on_each_kind = pytest.mark.parametrize("kind", ["ext4", "xfs", "btrfs"])


@on_each_kind
@pytest.mark.parametrize("disk", ["roomy", "full"])
def test_unfinished_work_of_the_release_goes_on_in_place(cluster, kind, disk):
    size = 32 * MIB
    daemons = mixed_daemons(cluster, "abw", disk=DiskImage(kind))
    pair, expected = leave_unfinished(cluster, daemons, size)
    for daemon in daemons:
        upgrade(daemon)
    assert_intact(pair, expected)
    before = pair.a.disk.written_bytes()
    (assert_opens_on_full_disks if disk == "full" else assert_goes_on)(pair, expected)
    assert pair.a.disk.written_bytes() - before < size, "the data was copied"

    pair.b.ctl("discard", "vms", "--diverged")
    (pair.path / "shared/image").unlink()
    cluster.wait_until(lambda: all(disk_usage(copy_folder(node) / "data") < size * 0.75
                                   for node in pair.nodes), "the old data files to go")


@on_each_kind
def test_an_image_of_the_release_is_overwritten_on_a_full_disk(cluster, kind):
    pair = mixed_pair(cluster, "ab", disk=DiskImage(kind, 400 * MIB))
    write_random(pair.path / "image", 32 * MIB)
    pair.stop_secondary()  # its log may hold the last write, which then needs the ballast's room
    pair.a.stop()
    for node in pair.nodes:
        node.disk.fill(leave=0)
        upgrade(node)
    syncs = pair.a.logged("in sync")
    for node in pair.nodes:
        node.start(wait=False)
    cluster.wait_until(lambda: pair.a.logged("in sync") > syncs and pair.a.mounted(), "the pair")
    ends, content = pair.a.logged("the session with the peer has ended"), os.urandom(32 * MIB)
    with open(pair.a.path() / "image", "r+b") as file:
        file.write(content)
    assert pair.a.logged("the session with the peer has ended") == ends
    for node in pair.nodes:
        node.disk.make_room()
        node.wait_ready()
    pair.verify("--deep")
    for node in pair.nodes:
        assert (node.export() / "image").read_bytes() == content


def test_a_pair_is_upgraded_one_machine_at_a_time_in_use(cluster):
    pair = mixed_pair(cluster, "abw")
    make_varied_tree(pair.path / "tree")
    tree, loads = describe_tree(pair.path / "tree"), []
    for daemon in (pair.witness, pair.b, pair.a):
        loads.append(cluster.workload(pair.path, large=True))
        daemon.stop()
        upgrade(daemon)
        daemon.start()
        pair.wait_protected()
        loads[-1].stop()
    pair.verify("--deep")
    for node in pair.nodes:
        copy = node.export()
        assert_same_tree(tree, copy / "tree", ignore=["holes"])
        for load in loads:
            load.check(copy)


@pytest.mark.parametrize("origin", ["new", "upgraded"])
@pytest.mark.parametrize("end", ["stop", "kill"])
def test_the_release_refuses_the_new_format_and_leaves_it_alone(cluster, origin, end):
    node = cluster.node("a", start=False)
    if origin == "upgraded":
        run_release(node)
    write_random(node.start().create() / "old", MIB)
    if origin == "upgraded":
        node.stop()
        upgrade(node)
        node.start()
    write_random(node.wait_serving() / "new", MIB)
    tree = describe_tree(node.path())
    getattr(node, end)()

    refusal = run(RELEASE / "replicactl", "--state", node.state, "check", "vms", code=None)
    assert refusal.returncode != 0 and "newer" in refusal.stdout + refusal.stderr
    run_release(node)
    status = node.start().wait_status(state="failed", serving=False)
    assert "newer" in status["problem"]
    assert "newer" in node.ctl("destroy", "vms", "--delete-all-data", code=3).stderr
    node.stop()
    upgrade(node)
    assert_same_tree(tree, node.start().wait_serving())


@pytest.mark.parametrize("released", "ab")
def test_an_old_and_a_new_node_replicate_resync_verify_and_heal(cluster, released):
    pair = mixed_pair(cluster, released)
    image = pair.path / "image"
    make_varied_tree(pair.path / "tree")
    write_random(image, 4 * MIB)
    (pair.path / "zeros").write_bytes(bytes(MIB))
    run("fallocate", "--length", 8 * MIB, pair.path / "promised")
    load = cluster.workload(pair.path, large=True)
    pair.verify("--deep")

    pair.stop_secondary()
    write_at(image, [1000, 2 * MIB], 100 * KIB)
    run("fallocate", "--punch-hole", "--offset", 3 * MIB, "--length", 64 * KIB, image)
    write_random(pair.path / "more than the log holds", 20 * MIB)
    pair.b.start()
    pair.wait_protected()
    assert pair.a.status()["outcome"] == "snapshot resync"
    resync_fully(pair)
    load.finish()
    pair.verify("--deep")

    content = image.read_bytes()
    stored = [StoredFile(node, image.stat().st_ino, len(content)).wait_for(content)
              for node in pair.nodes]
    stored[0].rot(5, 6)
    stored[1].rot(7)
    with open(os.open(image, os.O_RDONLY), "rb", buffering=0) as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        assert os.pread(file.fileno(), BLOCK, 5 * BLOCK) == content[5 * BLOCK:6 * BLOCK]
    pair.verify("--deep")
    assert [node.status()["integrity"]["blocks_repaired"] for node in pair.nodes] == [2, 1]
    for each in stored:
        each.wait_for(content)

    tree = describe_tree(pair.path, ignore=["holes"])
    pair.a.power_cut()
    assert_same_tree(tree, pair.b.wait_serving(), ignore=["holes"])
    load.check(pair.b.path())

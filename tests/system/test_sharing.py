"""What snapshots and clones cost: on the link, on the disks, and when the disks are full."""

import os
import shutil

import pytest

from harness import GIB, KIB, MIB, DiskImage, Pair, assert_same_tree, describe_tree, run
from harness.cases import cases
from harness.damage import BLOCK, StoredFile, flip
from harness.files import write_at, write_random
from harness.snapshots import (POOL_SLACK, clone, data_bytes, listing, sent_bytes, snapshot,
                               snapshots, wait_data_bytes, wait_free_bytes)

SIZE = 16 * MIB
CHANGE = 256 * KIB


def share_much(node, clones=4):
    """Of the file "template". Returns the number of bytes that were written."""
    for number in range(clones):
        clone(node, "template" if number % 2 == 0 else f"vm{number - 1}", f"vm{number}")
        snapshot(node, "create", number)
        for name in ("template", f"vm{number}"):
            write_at(node.path() / name, [number * MIB], CHANGE)
    return 2 * clones * CHANGE


def everything(root):
    return [describe_tree(root), describe_tree(root / ".snapshot")]


def assert_takes_over_with(pair, trees):
    pair.verify("--deep")
    pair.a.ctl("switchover", "vms")
    for expected, found in zip(trees, everything(pair.b.wait_serving())):
        assert_same_tree(expected, found)


@pytest.mark.parametrize("outcome", ["log catch-up", "snapshot resync"])
def test_an_outage_costs_only_the_unshared_bytes(pair, outcome):
    write_random(pair.path / "template", SIZE)
    snapshot(pair.a, "create", "deleted meanwhile")
    pair.verify()
    stored = data_bytes(pair.stop_secondary())
    written = share_much(pair.a)
    snapshot(pair.a, "delete", "deleted meanwhile")
    snapshot(pair.a, "restore", "2", "vm1")
    if outcome == "snapshot resync":
        (pair.path / "busy").touch()
        write_at(pair.path / "busy", [0] * 600, 32 * KIB)  # more than the log holds
    trees, sent = everything(pair.path), sent_bytes(*pair.nodes)
    pair.b.start()
    pair.wait_protected()
    assert outcome == "log catch-up" or pair.a.status()["outcome"] == outcome
    assert sent_bytes(*pair.nodes) - sent < written + MIB
    assert data_bytes(pair.b) - stored < written + POOL_SLACK
    assert_takes_over_with(pair, trees)


@pytest.mark.parametrize("how", cases([("first sync",), ("rebuild",)], quick=[("first sync",)]))
def test_a_new_copy_costs_only_the_unshared_bytes(cluster, single, how):
    write_random(single.path() / "template", SIZE)
    unshared = SIZE + share_much(single)
    trees, other = everything(single.path()), cluster.node("b")
    pair = cluster.pair(single, other)
    sent = 0
    if how == "rebuild":
        pair.stop_secondary()
        (other.state / "dirs/vms/rows.mdb").write_bytes(os.urandom(MIB))
        other.start().wait_status(state="failed")
        sent = sent_bytes(single, other)
        other.ctl("resync", "vms", "--full")
        pair.wait_in_sync()
    assert unshared <= sent_bytes(single, other) - sent < unshared + 2 * MIB
    assert data_bytes(other) < unshared + POOL_SLACK
    assert_takes_over_with(pair, trees)


@pytest.mark.torture
def test_a_move_costs_only_the_unshared_bytes(cluster, pair):
    write_random(pair.path / "template", SIZE)
    unshared = SIZE + share_much(pair.a)
    trees, new = everything(pair.path), cluster.node("c")
    pair.verify()
    sent = sent_bytes(*pair.nodes)
    pair.b.ctl("move", "vms", "--to", new.address)
    assert unshared <= sent_bytes(*pair.nodes) - sent < unshared + 2 * MIB
    assert data_bytes(new) < unshared + POOL_SLACK
    pair.forget()
    cluster.pairs.append(Pair(pair.name, pair.a, new, pair.witness))
    assert_takes_over_with(cluster.pairs[-1], trees)


@pytest.mark.torture
def test_a_forced_promotion_leaves_each_side_the_snapshots_that_it_knew(cluster):
    pair = cluster.pair(cluster.node("a"), cluster.node("b"))
    write_random(pair.path / "template", 8 * MIB)
    share_much(pair.a, clones=2)
    common = everything(pair.path)
    pair.stop_secondary()
    snapshot(pair.a, "delete", "0")
    snapshot(pair.a, "restore", "1", "vm0")
    clone(pair.a, "vm1", "only on a")
    diverged = describe_tree(pair.path)
    pair.a.kill()

    pair.b.start().ctl("promote", "vms", "--accept-data-loss")
    assert everything(pair.b.wait_serving()) == common
    snapshot(pair.b, "create", "only on b")
    write_at(pair.b.path() / "vm1", [0], CHANGE)
    trees = everything(pair.b.path())
    pair.a.start()
    pair.wait_in_sync()
    snapshot(pair.b, "create", "merged under the diverged state")
    write_at(pair.b.path() / "vm0", [0], CHANGE)
    snapshot(pair.b, "delete", "merged under the diverged state")
    trees[0] = describe_tree(pair.b.path())
    pair.verify("--deep")
    assert_same_tree(diverged, pair.a.export("vms", "--diverged"), ignore=["holes"])
    pair.a.ctl("discard", "vms", "--diverged")
    pair.b.ctl("switchover", "vms")
    assert_same_tree(trees[0], pair.a.wait_serving())
    assert list(snapshots(pair.a)) == ["0", "1", "only on b"]


def test_a_standby_view_keeps_its_snapshots_and_clones_and_can_be_promoted(cluster):
    pair = cluster.pair(cluster.node("a"), cluster.node("b"))
    write_random(pair.path / "template", 2 * MIB)
    share_much(pair.a, clones=2)
    pair.b.ctl("standby", "vms", "start")
    view, trees = pair.b.path("vms.standby"), everything(pair.path)
    for name in "01":
        snapshot(pair.a, "delete", name)
    for name in ("template", "vm0"):
        (pair.path / name).unlink()
    wait_sizes(pair, pair.a, 0)
    pair.verify()
    assert everything(view) == trees

    run("cp", view / "vm0", view / "drill")
    for name in ("drill", "vm1"):
        write_at(view / name, [100], CHANGE)
    assert_same_tree(trees[1], view / ".snapshot")
    trees[0] = describe_tree(view)
    pair.a.kill()
    pair.b.ctl("promote", "vms", "--from-standby", "--accept-data-loss")
    assert everything(pair.b.wait_serving()) == trees
    pair.a.start()
    pair.wait_in_sync()
    pair.verify("--deep")
    snapshot(pair.a, "restore", "0", "vm0")


def test_a_shared_block_is_healed_for_all_and_verify_covers_snapshots(pair):
    root = pair.path
    write_random(root / "template", MIB)
    content = (root / "template").read_bytes()
    pair.verify("--deep")
    homes = [StoredFile(node, (root / "template").stat().st_ino, MIB).wait_for(content).homes()
             for node in pair.nodes]
    snapshot(pair.a, "create", "one")
    for name in "xy":
        clone(pair.a, "template", name)
    pair.verify("--deep")

    def rot(node, block):
        path, offset = homes[pair.nodes.index(node)][block]
        flip(path, offset + 7)

    def repaired():
        return [node.status()["integrity"]["blocks_repaired"] for node in pair.nodes]
    rot(pair.a, 5)
    for name in ("x", "y", "template", ".snapshot/one/template"):
        with open(root / name, "rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            assert file.read() == content
    assert repaired() == [1, 0]

    for name in ("x", "y", "template"):
        (root / name).unlink()
    rot(pair.a, 6)
    rot(pair.b, 7)
    assert "template" in pair.verify("--deep").stdout
    assert repaired() == [2, 1]
    for node in pair.nodes:
        assert (node.export("vms", "--snapshot", "one") / "template").read_bytes() == content


def wait_sizes(pair, node, shared, **held):
    def counted():
        found = listing(node)
        return (found["shared_bytes"] == shared and
                {entry["name"]: entry["bytes"] for entry in found["snapshots"]} == held)
    pair.cluster.wait_until(counted, f"sizes of {held}, and {shared} bytes saved", interval=0.2)


def test_space_is_told_honestly_and_all_of_it_comes_back(cluster):
    pair = cluster.standard_pair(disk=DiskImage())
    empty, free = data_bytes(pair.a), shutil.disk_usage(pair.path).free
    image = pair.path / "image"
    write_random(image, SIZE)
    snapshot(pair.a, "create", "one")
    write_at(image, [0], 4 * MIB)
    snapshot(pair.a, "create", "two")
    write_at(image, [0, 8 * MIB], MIB)
    wait_sizes(pair, pair.b, 2 * SIZE - 6 * MIB, one=4 * MIB, two=MIB)
    for node in pair.nodes:
        cluster.wait_until(lambda: node.status()["snapshots"]["held_bytes"] == 5 * MIB, "the sizes")
        found = node.status()["snapshots"]
        assert (found["count"], [each["name"] for each in found["largest"]]) == (2, ["one", "two"])
    snapshot(pair.a, "delete", "one")
    wait_sizes(pair, pair.a, SIZE - 2 * MIB, two=2 * MIB)
    wait_free_bytes(pair, free - SIZE - 2 * MIB, slack=2 * MIB)

    image.rename(pair.path / "template")
    share_much(pair.a)
    snapshot(pair.a, "restore", "two", "image")
    for name in snapshots(pair.a):
        snapshot(pair.b, "delete", name)
    for path in pair.path.iterdir():
        path.unlink()
    wait_data_bytes(pair, empty + MIB)
    wait_free_bytes(pair, free)
    nothing = {"count": 0, "held_bytes": 0, "shared_bytes": 0, "freeing": False, "largest": []}
    for node in pair.nodes:
        node.wait_status(snapshots=nothing)
    for node in (pair.b, pair.a):
        node.stop()
        node.ctl("check", "vms")


@pytest.mark.parametrize("kind", cases([("ext4",), ("xfs",), ("btrfs",)], quick=[("ext4",)]))
def test_on_a_full_datastore_the_status_names_a_snapshot_and_it_can_be_deleted(cluster, kind):
    pair = cluster.standard_pair(disk=DiskImage(kind, 400 * MIB))
    for node in pair.nodes:
        node.disk.fill(leave=80 * MIB)
    cluster.wait_until(lambda: shutil.disk_usage(pair.path).free < 80 * MIB, "df to show it")
    image = pair.path / "image"
    for name in ("large", "small"):
        write_random(image, SIZE)
        snapshot(pair.a, "create", name)
    content = image.read_bytes()
    with open(pair.path / "filler", "wb", buffering=0) as file:
        for size in (MIB, BLOCK):
            with pytest.raises(OSError, match="No space"):
                for _ in range(8192):
                    file.write(os.urandom(size))
    with pytest.raises(OSError, match="No space"):
        write_random(image, SIZE)
    cluster.wait_until(lambda: "largest: large, 16.0 MiB" in pair.a.ctl("status").stdout, "a name")
    assert "snapshot vms delete" in pair.a.ctl("status").stdout

    snapshot(pair.b, "delete", "large")
    wait_free_bytes(pair, SIZE)
    write_random(image, SIZE // 2)
    assert (pair.path / ".snapshot/small/image").read_bytes() == content
    assert pair.a.status()["state"] == "in-sync"


@pytest.mark.time_limit(600)
@pytest.mark.torture
def test_a_standby_view_and_an_export_survive_a_large_trim(cluster):
    size = 500 * MIB
    pair = cluster.standard_pair(disk=DiskImage(size=GIB))
    image = pair.path / "image"
    write_random(image, size)
    digest = run("md5sum", image).stdout.split()[0]
    pair.b.ctl("standby", "vms", "start")
    pair.b.ctl("checkpoint", "vms")
    target = cluster.folder / "export"
    export = cluster.spawn(*pair.a.ctl_command("export", "vms", target))
    cluster.wait_until((target / "image").exists, "the export to begin", interval=0.001)
    written = pair.b.disk.written_bytes()
    run("fallocate", "--punch-hole", "--length", size, image)
    assert export.wait() == 0
    pair.verify()
    assert pair.b.disk.written_bytes() - written < size / 10
    for path in (target, pair.b.path("vms.standby")):
        assert run("md5sum", path / "image").stdout.split()[0] == digest

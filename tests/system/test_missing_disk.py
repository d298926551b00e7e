"""A daemon that starts while a disk of its is not mounted."""

import shutil

import pytest

from harness import MIB, DiskImage, holds_for, run, wait_until
from harness.disk import Disk

FSTAB = "/etc/fstab"
IMAGE = DiskImage(size=256 * MIB)


@pytest.fixture(autouse=True)
def fstab(tmp_path):
    own = tmp_path / "fstab"
    own.touch()
    run("mount", "--bind", own, FSTAB)
    yield own
    run("umount", FSTAB)


def unmount(disk):
    wait_until(lambda: run("umount", disk.path, code=None).returncode == 0, "the disk to be unused")


def mount(disk):
    run("mount", "-o", "loop", disk.image, disk.path)


def wait_problem(node, *parts):
    node.cluster.wait_until(
        lambda: all(part in (node.status().get("problem") or "") for part in parts),
        f"the problem of {node} to name {parts}")


def wait_refusal(pair, node, mount_point):
    for each in pair.nodes:
        wait_problem(each, f"not mounted at {mount_point},", "Mount it", "resync vms --full")
        assert f"not mounted at {mount_point}," in each.log()
    assert node.status()["health"] == "critical"
    holds_for(0.5, lambda: not list(node.state.glob("**/rows.mdb")), "there is no copy")


def stop_once_known(pair, node):
    record = pair.other(node).state / "dirs/vms/peer-mounts"
    pair.cluster.wait_until(record.exists, f"the peer of {node} to store its mount points")
    node.stop()


@pytest.mark.parametrize("victim", ["a", "b"])
def test_no_copy_is_made_beneath_the_mount_point(cluster, victim):
    a, b = (cluster.node(name, disk=IMAGE if name == victim else None) for name in "ab")
    pair = cluster.pair(a, b, cluster.witness())
    node = getattr(pair, victim)
    (pair.path / "file").write_text("kept")
    stop_once_known(pair, node)
    unmount(node.disk)
    other = pair.other(node)
    other.wait_status(serving=True, state="out-of-sync")
    other.restart()
    copies_made = node.logged("made an empty copy")
    for _ in range(2):
        node.start()
        wait_refusal(pair, node, node.disk.path)
        node.stop()

    mount(node.disk)
    node.start()
    pair.wait_protected()
    assert node.logged("made an empty copy") == copies_made
    assert (node.export() / "file").read_text() == "kept"


def test_the_operator_can_ask_for_the_rebuild(cluster):
    pair = cluster.pair(cluster.node("a"), cluster.node("b", disk=IMAGE), cluster.witness())
    stop_once_known(pair, pair.b)
    unmount(pair.b.disk)
    pair.b.start()
    wait_refusal(pair, pair.b, pair.b.disk.path)
    pair.b.ctl("destroy", "vms", "--delete-all-data")
    wait_refusal(pair, pair.b, pair.b.disk.path)
    pair.a.wait_status(serving=True)
    pair.b.ctl("resync", "vms", "--full")
    pair.wait_protected()


@pytest.mark.parametrize("change", ["wiped", "moved"])
def test_a_node_that_lacks_no_disk_is_rebuilt_by_itself(cluster, fstab, change):
    pair = cluster.pair(cluster.node("a"), cluster.node("b", disk=IMAGE), cluster.witness())
    fstab.write_text(f"LABEL=data {pair.b.disk.path}/ ext4 defaults 0 2\n")
    stop_once_known(pair, pair.b)
    pair.b.wipe()
    if change == "moved":
        unmount(pair.b.disk)
        pair.b.state = pair.b.folder / "disk2"
    pair.b.start()
    pair.wait_protected()


def test_a_missing_log_disk_is_named(cluster):
    disk = Disk(IMAGE, cluster.memory / "fast", cluster.folder / "fast")
    b = cluster.node("b", flags=["--nvlog", disk.path / "logs"])
    pair = cluster.pair(cluster.node("a"), b, cluster.witness())
    stop_once_known(pair, b)
    unmount(disk)
    b.start()
    for node in pair.nodes:
        wait_problem(node, "vms.nvlog is missing", "not mounted, mount it")
    b.stop()

    # Nor does a node that has lost its state as well put a new log there.
    shutil.move(b.state, b.folder / "aside")
    b.start()
    wait_refusal(pair, b, disk.path)
    b.stop()
    assert not list((disk.path / "logs").iterdir())
    b.wipe()
    shutil.move(b.folder / "aside", b.state)
    mount(disk)


def test_fstab_protects_a_node_that_no_peer_knows(cluster, fstab, single):
    node, witness = cluster.node("b", start=False), cluster.witness(start=False)
    (node.folder / "my disk").mkdir()
    (node.folder / "link").symlink_to("my disk")
    node.state = node.folder / "link/state"
    fstab.write_text(f"# disks\nLABEL=data {node.folder}/my\\040disk/ xfs nofail 0 2\n"
                     f"LABEL=votes {witness.state} ext4 nofail 0 2\n")
    cause = f"not mounted at {node.folder}/my disk, where /etc/fstab puts it"
    assert cause in node.start().log()
    assert cause in node.ctl("create", "other", code=1).stderr
    refusal = single.ctl("pair", "vms", "--peer", node.address, code=1)
    assert cause in " ".join((refusal.stdout + refusal.stderr).split())
    assert f"not mounted at {witness.state}," in witness.start().log()

    fstab.write_text("")
    node.restart()
    cluster.pair(single, node, witness)

"""A full datastore refuses new data, does all else, and keeps both its copies."""

import errno
import fcntl
import itertools
import os
import shutil

import pytest

from harness import GIB, KIB, MIB, DiskImage
from harness.cases import cases
from harness.files import write_random
from nfs_clients import CLUSTER_IP, datastore, rpc

KINDS = ["ext4", "xfs", "btrfs"]
SMALL = 400 * MIB
RESERVE_SHARE = 32
SESSION_ENDED = "the session with the peer has ended"


def free_bytes(path):
    return shutil.disk_usage(path).free


def wait_room_known(pair):
    """Until the secondary has reported what another program took, the primary may overfill it."""
    pair.cluster.wait_until(
        lambda: free_bytes(pair.path) == min(node.status()["space"]["free_bytes"]
                                             for node in pair.nodes), "df to show the pair's room")


def shrink(pair, nodes, room):
    """Leaves clients about so much, to spare them writing the whole disk."""
    for node in nodes:
        node.disk.fill(leave=shutil.disk_usage(node.state).total // RESERVE_SHARE + room)
    wait_room_known(pair)


def assert_no_space(action, *arguments):
    with pytest.raises(OSError) as refusal:
        action(*arguments)
    assert refusal.value.errno == errno.ENOSPC


def fill_up(path):
    """With large writes, and then to the last block."""
    assert_no_space(write_random, path, SMALL)
    with open(path, "ab", buffering=0) as file:
        assert_no_space(lambda: [file.write(os.urandom(4 * KIB)) for _ in range(8192)])


def overwrite(path, content):
    """All of it in large writes, and then parts in small and unaligned ones."""
    pieces = [(offset, MIB) for offset in range(0, len(content), MIB)]
    pieces += [(offset, 4 * KIB) for offset in range(0, len(content), 256 * KIB)]
    pieces += [(MIB - 7, 100), (2 * MIB + 512, 200 * KIB + 1)]
    with open(path, "r+b", buffering=0) as file:
        for offset, size in pieces:
            content[offset:offset + size] = data = os.urandom(size)
            assert os.pwrite(file.fileno(), data, offset) == size


def lock(pair, start):
    """Through the mount, as QEMU does to open an image, and over NFS."""
    with open(pair.path / "image", "r+b") as file:
        fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, start)
    client = rpc.Client(pair.cluster.client, CLUSTER_IP)
    file = client.lookup(client.mount(), "image")
    assert rpc.nlm(client, rpc.LOCK, file, "host", start=start, length=1) == rpc.GRANTED


def assert_both_hold(pair, name, content):
    pair.wait_in_sync()
    pair.verify("--deep")
    for node in (pair.secondary, pair.primary):
        node.stop()
        assert not node.logged("has failed")
        node.ctl("check", "vms")
        assert (node.export() / name).read_bytes() == content


@pytest.mark.parametrize("kind, filler, full", cases(
    itertools.product(KINDS, ["clients", "another program"], ["a", "b", "ab"]),
    quick=[("ext4", "clients", "b"), ("xfs", "another program", "ab"),
           ("btrfs", "another program", "ab")]))
def test_all_but_new_data_goes_on(cluster, kind, filler, full):
    pair = datastore(cluster, disk=DiskImage(kind, SMALL))
    root, nodes = pair.path, [getattr(pair, name) for name in full]
    content = bytearray(os.urandom(24 * MIB))  # more than the reserve, and than the log
    (root / "image").write_bytes(content)
    for name in ("trimmed", "deleted", "growing"):
        write_random(root / name, MIB)
    pair.verify("--deep")
    if filler == "clients":
        shrink(pair, nodes, 8 * MIB)
    else:
        for node in nodes:
            node.disk.fill()
        wait_room_known(pair)
    fill_up(root / "growing")

    overwrite(root / "image", content)
    lock(pair, 100)
    assert [node.status()["state"] for node in pair.nodes] == ["in-sync"] * 2
    assert not pair.a.logged(SESSION_ENDED)

    pair.wait_protected()
    pair.a.power_cut()
    root = pair.b.wait_serving()
    assert (root / "image").read_bytes() == content
    overwrite(root / "image", content)
    lock(pair, 200)
    pair.a.start(wait=False)  # XFS may have no room for its control socket
    pair.b.wait_status(state="in-sync", automatic_failover=True)

    cluster.client.run("fallocate", "--punch-hole", "--length", MIB, root / "trimmed")
    assert (root / "trimmed").read_bytes() == bytes(MIB)
    for name in ("deleted", "growing"):
        (root / name).unlink()
    if filler != "clients":
        for node in nodes:
            node.disk.make_room()
    pair.a.wait_ready()
    cluster.wait_until(lambda: free_bytes(root) > 4 * MIB, "the room to come back")
    write_random(root / "new", 2 * MIB)
    assert_both_hold(pair, "image", content)


@pytest.mark.parametrize("sizes", [(8 * GIB, GIB), (GIB, 8 * GIB)], ids=["secondary", "primary"])
def test_df_shows_the_smaller_node_while_it_is_in_sync(cluster, sizes):
    a, b = (cluster.node(name, disk=DiskImage("xfs", size)) for name, size in zip("ab", sizes))
    pair = cluster.pair(a, b, cluster.witness())
    cluster.wait_until(lambda: GIB / 2 < free_bytes(pair.path) < GIB, "the smaller node's room")
    pair.stop_secondary()
    cluster.wait_until(lambda: sizes[0] / 2 < free_bytes(pair.path) < sizes[0], "a's own room")


def uneven_pair(cluster, kind, room, flags=()):
    """Only the secondary is short of space."""
    pair = cluster.pair(cluster.node("a"), cluster.node("b", disk=DiskImage(kind, SMALL)),
                        cluster.witness(), flags=flags)
    shrink(pair, [pair.b], room)
    return pair


@pytest.mark.parametrize("kind", cases(zip(KINDS), quick=[("btrfs",)]))
def test_a_strict_directory_with_a_full_secondary_refuses_writes_and_deletes(cluster, kind):
    pair = uneven_pair(cluster, kind, 24 * MIB, flags=["--strict"])
    large = pair.path / "large"
    fill_up(large)
    fitted = large.stat().st_size
    assert fitted > 16 * MIB
    large.unlink()
    cluster.wait_until(lambda: free_bytes(pair.path) > fitted // 2 + MIB, "the room to come back")
    write_random(large, fitted // 2)
    assert pair.a.status()["state"] == "in-sync" and not pair.a.logged(SESSION_ENDED)


@pytest.mark.parametrize("kind, secondary", cases(
    itertools.product(KINDS, ["present", "away"]), quick=[("ext4", "present")]))
def test_a_pair_that_outgrew_its_secondary_is_emptied_and_gets_in_sync(cluster, kind, secondary):
    pair = uneven_pair(cluster, kind, 16 * MIB)
    folder = pair.path / "small"
    folder.mkdir()
    assert_no_space(lambda: [write_random(folder / str(number), 30000) for number in range(2000)])
    if secondary == "away":
        pair.stop_secondary()
        write_random(folder / "too much", 48 * MIB)
        pair.b.start()
        cluster.wait_until(lambda: "full" in (pair.a.status()["problem"] or ""),
                           "the secondary to be reported as full")
    shutil.rmtree(folder)
    cluster.wait_until(lambda: free_bytes(pair.path) > 9 * MIB, "the room to come back")
    content = os.urandom(8 * MIB)
    (pair.path / "large").write_bytes(content)
    assert_both_hold(pair, "large", content)


@pytest.mark.parametrize("kind", cases(zip(KINDS), quick=[("ext4",)]))
def test_a_resync_with_no_room_for_the_older_copy_says_so_and_goes_on(cluster, kind):
    pair = uneven_pair(cluster, kind, 40 * MIB)
    content = bytearray(os.urandom(32 * MIB))
    (pair.path / "image").write_bytes(content)
    pair.stop_secondary()
    overwrite(pair.path / "image", content)
    pair.b.start()
    assert_both_hold(pair, "image", content)
    assert pair.b.logged("no room to keep the older copy")

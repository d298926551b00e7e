"""What data costs: the space that it takes, and the bytes that reach the disk."""

import os
import shutil

import pytest

from harness import GIB, KIB, MIB, DiskImage, run
from harness.cases import cases
from harness.files import disk_usage, scattered_offsets, write_at, write_random
from harness.snapshots import data_bytes, wait_data_bytes
from nfs_clients import rpc
from nfs_clients.datastore import exported_node

KINDS = ["ext4", "xfs", "btrfs"]


@pytest.mark.parametrize("kind", cases(zip(KINDS), quick=[("xfs",)]))
def test_a_thin_image_takes_about_what_was_written(cluster, kind):
    pair = cluster.standard_pair(disk=DiskImage(kind, 2 * GIB))
    before = [disk_usage(node.state) for node in pair.nodes]
    image = pair.path / "thin"
    image.touch()
    os.truncate(image, 4 * GIB)
    for start in range(0, 2 * GIB, 64 * MIB):
        write_at(image, range(start, start + 4 * MIB, MIB), MIB)
        write_at(image, range(start + 4 * MIB, start + 64 * MIB, MIB), 4 * KIB)
    written = 32 * (4 * MIB + 60 * 4 * KIB)
    assert image.stat().st_blocks * 512 == written
    pair.verify("--deep")  # it destages
    for node, empty in zip(pair.nodes, before):
        assert written <= disk_usage(node.state) - empty <= 1.25 * written + 64 * MIB


@pytest.mark.time_limit(600)
@pytest.mark.parametrize("count", cases([(5000,), (150_000,)], quick=[(5000,)]))
def test_a_discard_of_a_scattered_image_disturbs_nobody_and_frees_its_space(cluster, pair, count):
    empty, image = data_bytes(pair.a), pair.path / "thin"
    image.touch()
    os.truncate(image, 64 * GIB)
    run("fio", "--name=scatter", f"--filename={image}", "--size=64G", "--rw=randwrite", "--bs=4k",
        "--direct=1", "--ioengine=libaio", "--iodepth=32", f"--number_ios={count}",
        "--norandommap", "--fallocate=none", timeout=500)
    pair.verify()
    assert image.stat().st_blocks * 512 > 0.9 * count * 4 * KIB
    neighbour = cluster.workload(pair.path, writers=1)
    run("fallocate", "--punch-hole", "--length", 64 * GIB, image)
    assert image.stat().st_blocks == 0
    neighbour.finish()
    neighbour.check(pair.path)
    shutil.rmtree(pair.path / neighbour.name)
    wait_data_bytes(pair, empty + MIB)
    assert pair.serving() == [pair.a] and not pair.a.logged("the session with the peer has ended")


def test_zeros_take_no_space(pair):
    empty, image = data_bytes(pair.a), pair.path / "image"
    write_random(image, 8 * MIB)
    with open(image, "r+b", buffering=0) as file:
        for size in [4 * KIB] * 256 + [MIB] * 31:  # over the data, and far beyond
            file.write(bytes(size))
        file.write(bytes(MIB - 1) + b"!")
    assert image.read_bytes() == bytes(33 * MIB - 1) + b"!"
    assert image.stat().st_blocks * 512 == 4 * KIB
    wait_data_bytes(pair, empty + MIB)


@pytest.mark.parametrize("kind", cases(zip(KINDS), quick=[("xfs",)]))
def test_fallocate_of_100_gib_writes_nothing_and_holds_the_room(cluster, kind):
    pair = cluster.standard_pair(disk=DiskImage(kind, 128 * GIB))
    image, room = pair.path / "image", shutil.disk_usage(pair.path).free
    before = [node.disk.written_bytes() for node in pair.nodes]
    run("fallocate", "--length", 100 * GIB, image)
    write_at(image, [99 * GIB], MIB)
    pair.verify()
    for node, earlier in zip(pair.nodes, before):
        assert node.disk.written_bytes() - earlier < 64 * MIB

    pair.a.power_cut()
    image = pair.b.wait_serving() / "image"
    assert image.stat().st_size == image.stat().st_blocks * 512 == 100 * GIB
    assert 99 * GIB < room - shutil.disk_usage(pair.path).free < 101 * GIB
    assert "No space" in run("fallocate", "--length", 100 * GIB, pair.path / "second", code=1,
                             env={**os.environ, "LC_ALL": "C"}).stderr
    image.unlink()
    cluster.wait_until(lambda: shutil.disk_usage(pair.path).free > room - GIB,
                       "the room to come back")


def test_the_reply_to_a_write_counts_the_holes_that_it_filled(cluster):
    node = exported_node(cluster)
    client = rpc.Client(cluster.client, node.host.ipv4)
    file = client.create(client.mount(), "thin")
    client.ok(rpc.SETATTR, file, rpc.new_attr(size=GIB), 0)
    for offset, data, blocks in [(MIB, b"x" * 4 * KIB, 1), (MIB, b"y" * 8 * KIB, 2),
                                 (4 * MIB - 1, b"ab", 4), (MIB, b"z" * 256 * KIB, 66),
                                 (8 * MIB, bytes(64 * KIB), 66), (MIB, bytes(8 * KIB), 64)]:
        _, after = client.write(file, data, offset).wcc()
        assert after.used == client.getattr(file).used == blocks * 4 * KIB


@pytest.mark.parametrize("kind, mode", cases(
    [(kind, mode) for kind in KINDS for mode in ("once", "log")],
    quick=[("ext4", "once"), ("ext4", "log"), ("btrfs", "once")]))
def test_large_writes_reach_each_disk_once_unless_they_are_to_be_logged(cluster, kind, mode):
    """Btrfs writes about 70 KiB of its own for each flush, so it gets larger writes."""
    size, block = 32 * MIB, MIB if kind == "btrfs" else 64 * KIB
    pair = cluster.standard_pair(disk=DiskImage(kind), flags=["--large-writes", mode])
    image = pair.path / "image"
    write_random(image, size)
    pair.verify("--deep")
    before = [node.disk.written_bytes() for node in pair.nodes]
    write_at(image, scattered_offsets(size, size // block, block), block)
    pair.verify("--deep")
    for node, earlier in zip(pair.nodes, before):
        ratio = (node.disk.written_bytes() - earlier) / size
        assert 1 <= ratio < 1.6 if mode == "once" else ratio >= 2, ratio

"""What an earlier version stored opens whole, and what a later one stored is left alone."""

import ctypes
import itertools
import json
import shutil
import struct

import pytest

from harness import KIB, MIB, DiskImage, Pair, assert_same_tree, describe_tree, run, wait_until
from harness.cases import cases
from harness.control import fetch_status
from harness.damage import FaultyFiles
from harness.stored import FIXTURES, assert_goes_on, assert_intact, assert_opens_on_full_disks

ARCHIVES = sorted(FIXTURES.glob("*.tar.xz"))
RESYNCING = FIXTURES / "0.1.0-resyncing.tar.xz"
SLOT_SIZE = 16 * KIB


def unpack(cluster, archive, **node_options):
    """Returns the pair, stopped, and what it must hold. Its hosts get their old addresses."""
    folder = cluster.scratch("fixture")
    run("tar", "--extract", "--file", archive, "-C", folder)
    shutil.copy(folder / "cluster.key", cluster.folder)
    pair = Pair("vms", *(cluster.node(name, start=False, **node_options) for name in "ab"),
                cluster.witness(start=False))
    for daemon in cluster.daemons:
        run("mv", folder / daemon.name, daemon.state)
    for node in pair.nodes:
        # An archive has holes where a log has zeros.
        log = node.state / "dirs/vms/nvlog"
        log.write_bytes(log.read_bytes())
        run("sync", "-f", log)
    return pair, json.loads((folder / "expected.json").read_text())


@pytest.mark.parametrize("archive", ARCHIVES, ids=lambda path: path.name)
def test_a_fixture_opens_whole(cluster, archive):
    pair, expected = unpack(cluster, archive)
    assert_intact(pair, expected)
    assert_goes_on(pair, expected)


@pytest.mark.parametrize("kind", cases(zip(["ext4", "xfs", "btrfs"]), quick=[("ext4",)]))
def test_the_first_format_opens_on_a_full_disk(cluster, kind):
    pair, expected = unpack(cluster, RESYNCING, disk=DiskImage(kind, 400 * MIB))
    assert_opens_on_full_disks(pair, expected)


@pytest.mark.time_limit(600)
@pytest.mark.parametrize("victim, step", cases([("a", 1), ("b", 1), ("a", 3)], quick=[("a", 3)]))
def test_a_power_cut_at_any_sync_of_an_upgrade_loses_nothing(cluster, victim, step):
    faults = FaultyFiles(cluster)
    pair, expected = unpack(cluster, RESYNCING, disk=DiskImage(volatile_cache=True))
    node, original = getattr(pair, victim), cluster.folder / "original"
    run("cp", "-a", node.state, original)
    node.environment.update(faults.environment)
    for syncs in itertools.count(0, step):
        node.wipe()
        run("cp", "-a", original, node.state)
        run("sync", "-f", node.state)
        faults.strike("sync", "*", syncs, "stop")
        node.start(wait=False)
        wait_until(lambda: node.is_stopped() or fetch_status(node.state, 1), "a sync or the start")
        if not node.is_stopped():
            node.process.terminate()  # it destages as it ends
        wait_until(lambda: node.process.poll() is not None or node.is_stopped(), "its end")
        faults.mend()
        if node.process.poll() is not None:
            assert node.wait_exit() == 0 and syncs > step
            break
        node.power_cut()
        node.disk.revive()
        assert_intact(pair, expected)
        node.start().stop()
        assert_intact(pair, expected)
    assert_goes_on(pair, expected)


@pytest.mark.parametrize("archive", ARCHIVES, ids=lambda path: path.name)
def test_a_fixture_needs_its_log(cluster, archive):
    pair, _ = unpack(cluster, archive)
    with open(pair.a.state / "dirs/vms/nvlog", "r+b") as log:
        size = log.seek(0, 2)
        log.truncate(2 * SLOT_SIZE)
        log.truncate(size)
    target = pair.a.folder / "out"
    # The data files of the first format are ahead of its rows.
    pair.a.ctl("export", "vms", target, code=1 if archive.name.startswith("0.1.0") else 0)
    assert sorted(path.name for path in target.iterdir()) == ["mapped", "shared"]


def raise_version(path):
    """Rewrites both slots of a superblock as a far later version would have."""
    checksum = ctypes.CDLL("libxxhash.so.0").XXH3_64bits_withSeed
    checksum.argtypes = ctypes.c_char_p, ctypes.c_size_t, ctypes.c_uint64
    checksum.restype = ctypes.c_uint64
    with open(path, "r+b") as file:
        magic, _, _, length = struct.unpack(">QQII", file.read(24))
        covered = struct.pack(">II", 999, length) + file.read(8 + length)
        for offset in (0, SLOT_SIZE):
            file.seek(offset + 8)
            file.write(struct.pack(">Q", checksum(covered, len(covered), magic)) + covered)


@pytest.mark.parametrize("name", ["meta", "nvlog"])
def test_a_newer_copy_is_refused_and_left_alone(cluster, name):
    node = unpack(cluster, ARCHIVES[0])[0].a
    copy = node.state / "dirs/vms"
    raise_version(copy / name)
    before = describe_tree(copy)
    assert "version 999, newer" in node.ctl("export", "vms", node.folder / "out", code=1).stderr
    assert "upgrade" in node.start().wait_status(state="failed", serving=False)["problem"]
    for command in (["resync", "vms", "--full"], ["destroy", "vms", "--delete-all-data"]):
        assert "newer" in node.ctl(*command, code=3).stderr
    node.stop()
    after = describe_tree(copy)
    for tree in (before, after):
        del tree["rows.mdb-lock"], tree["rows.mdb"]["mtime"]  # opening reserves space for it
    assert_same_tree(before, after)


def test_a_newer_witness_state_or_key_is_refused_and_left_alone(cluster):
    witness = unpack(cluster, ARCHIVES[0])[0].witness
    (register,) = witness.state.glob("[0-9a-f]" * 32)
    for path in (register, witness.state / "identity"):
        raise_version(path)
        before = describe_tree(witness.state)
        message = witness.host.run(*witness.command(), code=1).stderr
        assert f"{path.name} has format version 999, newer" in message
        assert describe_tree(witness.state) == before
    cluster.key.write_text(cluster.key.read_text().replace("cluster-1-", "cluster-9-"))
    assert "key has a newer format" in witness.host.run(*witness.command(), code=1).stderr

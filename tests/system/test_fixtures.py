"""What an earlier version stored opens whole, and what a later one stored is left alone."""

import ctypes
import json
import shutil
import struct

import pytest

from harness import KIB, Pair, assert_same_tree, describe_tree, run
from harness.stored import FIXTURES, describe_directory, describe_files

ARCHIVES = sorted(FIXTURES.glob("*.tar.xz"))
SLOT_SIZE = 16 * KIB


def unpack(cluster, archive):
    """Returns the pair, stopped, and what it must hold. Its hosts get their old addresses."""
    folder = cluster.scratch("fixture")
    run("tar", "--extract", "--file", archive, "-C", folder)
    shutil.copy(folder / "cluster.key", cluster.folder)
    pair = Pair("vms", *(cluster.node(name, start=False) for name in "ab"),
                cluster.witness(start=False))
    for daemon in cluster.daemons:
        (folder / daemon.name).rename(daemon.state)
    return pair, json.loads((folder / "expected.json").read_text())


def assert_serves(node, expected):
    """A later version may have more settings, and say more about a lock."""
    found = describe_directory(node)
    assert_same_tree(expected["files"], found["files"])
    assert expected["settings"].items() <= found["settings"].items()
    assert len(found["locks"]) == len(expected["locks"]) > 0
    for lock in expected["locks"]:
        assert any(lock.items() <= other.items() for other in found["locks"])


@pytest.mark.parametrize("archive", ARCHIVES, ids=lambda path: path.name)
def test_a_fixture_opens_whole(cluster, archive):
    pair, expected = unpack(cluster, archive)
    for node in pair.nodes:
        node.ctl("check", "vms")
    assert_same_tree(expected["files"], describe_files(pair.a.export()))

    pair.witness.start()
    cluster.wait_until(lambda: "directories known: 1" in pair.witness.log(), "the witness's state")
    assert_serves(pair.a.start(), expected)
    pair.b.start()
    cluster.pairs.append(pair)
    pair.wait_protected()
    assert "snapshot resync" in pair.b.log() and "digest resync" not in pair.b.log()
    pair.verify("--deep")
    pair.a.ctl("switchover", "vms")
    assert_serves(pair.b, expected)


@pytest.mark.parametrize("archive", ARCHIVES, ids=lambda path: path.name)
def test_a_fixture_needs_its_log(cluster, archive):
    pair, _ = unpack(cluster, archive)
    with open(pair.a.state / "dirs/vms/nvlog", "r+b") as log:
        size = log.seek(0, 2)
        log.truncate(2 * SLOT_SIZE)
        log.truncate(size)
    target = pair.a.folder / "out"
    pair.a.ctl("export", "vms", target, code=1)  # its data files are ahead of its rows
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

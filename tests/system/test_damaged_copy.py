"""Damage outside file data fails one copy, spreads no further, and one command rebuilds it."""

import contextlib
import json
import os
import re
import shutil
import struct
import time

import pytest

from harness import KIB, MIB, assert_same_tree, describe_tree
from harness.commands import PATIENCE_SECONDS
from harness.damage import BLOCK, StoredFile, copy_folder, flip, flip_matches, log_records, plant
from harness.files import make_varied_tree

on_each_node = pytest.mark.parametrize("role", ["primary", "secondary"])


def check(node, code):
    return json.loads(node.ctl("check", "vms", "--json", code=code).stdout)


def fill(root):
    """Returns the FileId of a large file."""
    (root / "image").write_bytes(os.urandom(MIB))
    for number in range(50):
        (root / f"small-{number}").write_text(str(number))
    return (root / "image").stat().st_ino


def garble_database(folder, _):
    size = (folder / "rows.mdb").stat().st_size
    with open(folder / "rows.mdb", "r+b") as file:
        file.seek(2 * BLOCK)
        file.write(os.urandom(size - 2 * BLOCK))


def rot_checksum_row(folder, file_id):
    key = struct.pack(">BQQ", 0x12, file_id, 1)
    content = (folder / "rows.mdb").read_bytes()
    # A leaf holds the value right after the key, and 8 bytes before the key its length.
    rows = [match.end() for match in re.finditer(re.escape(key), content)
            if struct.unpack_from("<I", content, match.start() - 8)[0] // KIB == 1]
    assert rows
    flip(folder / "rows.mdb", *(row + 100 for row in rows))


HARMS = {
    "checksum-row": rot_checksum_row,
    "name-row": lambda folder, _: flip_matches(folder / "rows.mdb", b"small-33"),
    "database-garbage": garble_database,
    "database-truncated": lambda folder, _: os.truncate(folder / "rows.mdb", 3 * BLOCK),
    "database-missing": lambda folder, _: (folder / "rows.mdb").unlink(),
    "log-truncated": lambda folder, _: os.truncate(folder / "nvlog", MIB),
    "log-missing": lambda folder, _: (folder / "nvlog").unlink(),
    "data-folder-missing": lambda folder, _: shutil.rmtree(folder / "data"),
    "meta-garbage": lambda folder, _: flip(folder / "meta", 40, 16 * KIB + 40),
    "meta-missing": lambda folder, _: (folder / "meta").unlink(),
}


def provoke_failure(node, peer):
    """Damage that opening does not meet comes out in a deep verify."""
    def failed():
        if node.status()["state"] == "in-sync":
            peer.ctl("verify", "vms", "--deep", code=None)
        return (status := node.status())["state"] == "failed" and status
    return node.cluster.wait_until(failed, f"the copy on {node} to fail")


@on_each_node
@pytest.mark.parametrize("harm", HARMS)
def test_a_damaged_copy_fails_and_is_rebuilt(pair, role, harm):
    node = getattr(pair, role)
    peer = pair.other(node)
    file_id = fill(pair.path)
    expected = describe_tree(pair.path)
    pair.verify("--deep")  # it ends with a destage
    node.stop()
    HARMS[harm](copy_folder(node), file_id)
    assert "resync vms --full" in check(node, code=4)["action"]

    node.start()
    status = provoke_failure(node, peer)
    assert not status["serving"] and "resync vms --full" in status["action"]
    assert_same_tree(expected, peer.wait_serving())

    node.ctl("resync", "vms", "--full")
    pair.wait_in_sync()
    node.stop()
    assert check(node, code=0)["files"] == 51
    assert_same_tree(expected, node.export())


@on_each_node
def test_a_database_that_is_cut_short_in_use_fails_only_that_copy(pair, role):
    node = getattr(pair, role)
    peer = pair.other(node)
    fill(pair.path)
    expected = describe_tree(pair.path)
    pair.verify("--deep")
    pair.cluster.wait_until(lambda: b"small-49" in (copy_folder(node) / "rows.mdb").read_bytes(),
                            "a destage")
    os.truncate(copy_folder(node) / "rows.mdb", 2 * BLOCK)
    provoke_failure(node, peer)
    assert_same_tree(expected, peer.wait_serving())
    node.ctl("resync", "vms", "--full")
    pair.wait_in_sync()
    assert_same_tree(expected, node.export())


def test_a_rebuild_waits_for_the_call_that_names_the_peer(pair):
    fill(pair.path)
    expected = describe_tree(pair.path)
    node = pair.stop_secondary()
    (copy_folder(node) / "meta").unlink()
    pair.a.freeze()
    node.start().wait_status(state="failed")
    rebuild = pair.cluster.spawn(*node.ctl_command("resync", "vms", "--full"))

    def has_begun():
        assert rebuild.poll() is None, "the rebuild did not wait"
        return "being made or removed" in node.ctl("create", "vms", code=None).stderr
    pair.cluster.wait_until(has_begun, "the rebuild to begin")
    time.sleep(0.2)
    pair.a.thaw()
    assert rebuild.wait(PATIENCE_SECONDS) == 0
    pair.wait_in_sync()
    assert_same_tree(expected, node.export())


def test_one_bad_half_of_the_metadata_does_no_harm(pair):
    for offset in (40, 16 * KIB + 40):
        pair.b.stop()
        flip(copy_folder(pair.b) / "meta", offset)
        pair.b.start()
        pair.wait_in_sync()


@on_each_node
@pytest.mark.parametrize("place", ["middle", "tail"])
def test_a_rotten_log_loses_nothing(pair, role, place):
    """A rotten tail looks like a torn one, so there the nodes must meet before one goes alone."""
    blocks, roles = log_records(pair, 20)
    node = roles[role]
    flip_matches(copy_folder(node) / "nvlog", blocks[10 if place == "middle" else -1][:32])
    if place == "tail":
        pair.witness.stop()
    node.start()
    if place == "middle":
        pair.cluster.wait_until(lambda: "log is damaged" in (node.status()["problem"] or ""),
                                "the damage to be named")
        assert not node.status()["serving"]
    pair.other(node).start()
    pair.wait_in_sync()
    assert (pair.path / "journal").read_bytes() == b"".join(blocks)
    pair.verify("--deep")
    assert (node.export() / "journal").read_bytes() == b"".join(blocks)


def test_check_passes_a_sound_copy_and_changes_nothing(single):
    make_varied_tree(single.path() / "tree")
    held = os.open(single.path() / "unlinked", os.O_WRONLY | os.O_CREAT)
    os.write(held, b"held")
    (single.path() / "unlinked").unlink()
    assert "stop the daemon" in single.ctl("check", "vms", code=3).stderr
    single.kill()
    with contextlib.suppress(OSError):  # its mount is dead
        os.close(held)
    before = describe_tree(copy_folder(single))
    assert check(single, code=0)["problems"] == []
    assert_same_tree(before, copy_folder(single))
    assert "no directory" in single.ctl("check", "other", code=1).stderr


def test_check_names_paths_and_ranges(single):
    root = single.path()
    names = [b"nameless", b"rotten", b"short", b"odd \"\n\xff"]
    for name in names:
        (root / os.fsdecode(name)).write_bytes(os.urandom(MIB))
    nameless, rotten, short, _ = ((root / os.fsdecode(name)).stat().st_ino for name in names)
    single.stop()
    StoredFile(single, rotten, MIB).rot(0, 1, 200)
    StoredFile(single, short, MIB).cut_off(10 * BLOCK + 1)  # and all of the next file
    report = check(single, code=4)
    assert [(entry["path"], entry["offset"], entry["length"]) for entry in report["problems"]] == [
        ("/rotten", 0, 2 * BLOCK), ("/rotten", 200 * BLOCK, BLOCK),
        ("/short", 10 * BLOCK, MIB - 10 * BLOCK), ("/odd \"\n\\xff", 0, MIB)]
    assert "verify vms --deep" in report["action"]

    plant(single, "drop-inode", nameless, 0)
    plant(single, "block", short, 1000)
    output = single.ctl("check", "vms", code=4).stdout
    assert "/: its entry 'nameless' names a file that does not exist" in output
    assert "/short: it has data past its end" in output

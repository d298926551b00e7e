"""`snapshot diff` names all that has changed, and little else."""

import json
import os
import random
import shutil
import subprocess
import time

import pytest

from harness import GIB, KIB, MIB, run
from harness.files import make_varied_tree, write_at, write_random
from harness.snapshots import clone, diff, ranges_of, snapshot

BLOCK = 4 * KIB


def summary(changes):
    return {(change["change"], change.get("old_path"), change["path"]): ranges_of(change)
            for change in changes}


def test_it_names_each_kind_of_change(pair):
    root = pair.path
    make_varied_tree(root / "still")
    (root / "folder").mkdir()
    for name in ("written", "cut", "trimmed", "removed", "renamed", "chmod", "folder/inner"):
        write_random(root / name, MIB)
    snapshot(pair.a, "create", "old")
    write_at(root / "written", [BLOCK + 1, 2 * BLOCK, 100 * BLOCK, MIB], 10)
    os.truncate(root / "cut", 8 * BLOCK)
    run("fallocate", "--punch-hole", "--offset", 64 * KIB, "--length", 128 * KIB, root / "trimmed")
    os.unlink(root / "removed")
    os.rename(root / "renamed", root / "folder/renamed")
    write_at(root / "folder/renamed", [0], BLOCK)
    os.rename(root / "folder", root / "moved")
    os.chmod(root / "chmod", 0o600)
    write_random(root / "added", BLOCK, offset=GIB)
    snapshot(pair.a, "create", "new")

    changes = diff(pair.b, "old", "new")
    assert summary(changes) == {
        ("changed", None, "written"): [(BLOCK, 2 * BLOCK), (100 * BLOCK, BLOCK), (MIB, 10)],
        ("changed", None, "cut"): [], ("changed", None, "chmod"): [],
        ("changed", None, "trimmed"): [(64 * KIB, 128 * KIB)],
        ("removed", None, "removed"): [], ("added", None, "added"): [(GIB, BLOCK)],
        ("renamed", "folder", "moved"): [], ("renamed", "folder/inner", "moved/inner"): [],
        ("renamed", "renamed", "moved/renamed"): [(0, BLOCK)]}
    assert [(each["type"], each["old_size"], each["size"]) for each in changes
            if each["path"] == "cut"] == [("file", MIB, 8 * BLOCK)]
    assert summary(diff(pair.a, "new", "old", "./trimmed")) == {
        ("changed", None, "trimmed"): [(64 * KIB, 128 * KIB)]}
    assert diff(pair.a, "old", "new", "still") == []
    text = snapshot(pair.a, "diff", "old", "new").stdout
    assert "renamed  folder -> moved/\n" in text
    assert "changed  trimmed\n         65536 +131072\n" in text

    snapshot(pair.a, "restore", "old", "written")
    snapshot(pair.a, "create", "restored", "--path", "written")
    assert summary(diff(pair.a, "old", "restored")) == {("changed", None, "written"): []}


def contents(root):
    return {str(path.relative_to(root)): path.read_bytes() if path.is_file() else None
            for path in root.rglob("*")}


def replay(old, changes, new_root):
    """What a backup does: it reads nothing but the ranges from the new snapshot."""
    tree = dict(old)
    for change in changes:
        if change["change"] in ("removed", "renamed"):
            del tree[change.get("old_path", change["path"])]
    for change in changes:
        path = change["path"]
        if change["change"] == "removed" or path == "/":
            continue
        tree[path] = None
        if change["type"] == "file":
            base = b"" if change["change"] == "added" else old[change.get("old_path", path)]
            tree[path] = bytearray(base[:change["size"]].ljust(change["size"], b"\0"))
            with open(new_root / path, "rb") as file:
                for offset, length in ranges_of(change):
                    tree[path][offset:offset + length] = os.pread(file.fileno(), length, offset)
    return tree


def change_something(node, dice, taken):
    root = node.path()
    name, other = ("/".join(dice.choices("abc", k=dice.choice((1, 2, 2, 3)))) for _ in range(2))
    offset = dice.randrange(64) * BLOCK + dice.choice((0, 0, 777))

    def copy_range():
        with open(root / other, "rb") as source, open(root / name, "r+b") as target:
            os.copy_file_range(source.fileno(), target.fileno(), 5 * BLOCK, BLOCK, offset)
    action = dice.choice([
        *[lambda: write_random(root / name, dice.choice((1, BLOCK, 70 * KIB)), offset)] * 5,
        *[lambda: os.mkdir(root / name), lambda: os.rename(root / name, root / other)] * 3,
        lambda: os.truncate(root / name, offset), lambda: os.link(root / name, root / other),
        lambda: os.unlink(root / name), lambda: shutil.rmtree(root / name), copy_range, copy_range,
        lambda: run("fallocate", "-p", "-o", offset, "-l", 40 * KIB, root / name, code=None),
        lambda: clone(node, name, other, code=None),
        lambda: dice.random() < 0.2 and snapshot(node, "restore", dice.choice(taken), name,
                                                 code=None)])
    try:
        action()
    except OSError:
        pass


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.torture)
                                       for seed in range(1, 20))])
def test_the_changes_turn_any_snapshot_into_any_other(single, seed):
    dice, trees = random.Random(seed), {}
    for name in map(str, range(7)):
        for _ in range(60 if trees else 0):
            change_something(single, dice, list(trees))
        trees[name] = contents(single.path())
        snapshot(single, "create", name)
    snapshot(single, "delete", "3")
    del trees["3"]
    assert any(any(tree.values()) for tree in trees.values())
    for old in trees:
        for new in trees:
            assert replay(trees[old], diff(single, old, new),
                          single.path() / ".snapshot" / new) == trees[new], (old, new)


def test_many_ranges_and_entries_come_whole(single):
    root, offsets = single.path(), range(0, 1500 * 64 * MIB, 64 * MIB)
    for number in range(150):
        (root / f"file{number}").touch()
    snapshot(single, "create", "old")
    write_at(root / "file100", offsets, BLOCK)
    for number in range(0, 150, 7):
        (root / f"file{number}").unlink()
    snapshot(single, "create", "new")
    result = json.loads(snapshot(single, "diff", "old", "new", "--json").stdout)
    assert result["bytes"] == len(offsets) * BLOCK
    assert summary(result["changes"]) == {
        ("changed", None, "file100"): [(offset, BLOCK) for offset in offsets],
        **{("removed", None, f"file{number}"): [] for number in range(0, 150, 7)}}


@pytest.mark.torture
@pytest.mark.parametrize("meanwhile", ["nothing", "deleted"])
def test_a_slow_reader_gets_all_changes_or_an_error(cluster, single, meanwhile):
    snapshot(single, "create", "old")
    for number in range(5000):
        (single.path() / f"{number:0200}").touch()
    snapshot(single, "create", "new")
    process = cluster.spawn(*single.ctl_command("snapshot", "vms", "diff", "old", "new", "--json"),
                            stdout=subprocess.PIPE, stderr=subprocess.PIPE, bufsize=0)
    first = process.stdout.read(1)
    if meanwhile == "deleted":
        snapshot(single, "delete", "new")
    else:
        time.sleep(12)  # longer than the daemon waits for other clients
    rest, error = process.communicate()
    if meanwhile == "deleted":
        assert process.returncode == 1 and b"deleted meanwhile" in error
        pytest.raises(ValueError, json.loads, first + rest)
    else:
        assert len(json.loads(first + rest)["changes"]) == 5000

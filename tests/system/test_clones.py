"""Clones share blocks, and are otherwise files of their own."""

import os
import random
import shutil

import pytest

from harness import GIB, KIB, MIB, assert_same_tree, describe_tree, run
from harness.files import make_varied_tree, write_at, write_random
from harness.release import mixed_pair, run_release, upgrade
from harness.snapshots import POOL_SLACK, clone, data_bytes, sent_bytes, snapshot

BLOCK = 4 * KIB


def test_clones_of_clones_outlive_their_sources(pair):
    root = pair.path
    make_varied_tree(root / "0")
    trees = [describe_tree(root / "0", ignore=["mtime"])]
    snapshot(pair.a, "create", "first")
    for number in range(1, 6):
        clone(pair.nodes[number % 2], number - 1, number)
        assert_same_tree(trees[-1], root / str(number), ignore=["mtime"])
        write_at(root / f"{number}/data", [number * 5000], 9 * KIB)
        trees.append(describe_tree(root / str(number), ignore=["mtime"]))
    clone(pair.b, ".snapshot/first/0", "from a snapshot")
    snapshot(pair.a, "delete", "first")
    assert_same_tree(trees[0], root / "0", ignore=["mtime"])
    for number in (0, 2, 3):
        shutil.rmtree(root / str(number))
    pair.verify("--deep")
    pair.a.power_cut()
    for name, number in (("1", 1), ("4", 4), ("5", 5), ("from a snapshot", 0)):
        assert_same_tree(trees[number], pair.b.wait_serving() / name, ignore=["mtime"])


def test_cp_shares_blocks(pair):
    root, size = pair.path, 16 * MIB + 123
    write_random(root / "template", size)
    content = (root / "template").read_bytes()
    snapshot(pair.a, "create", "one")
    pair.verify()
    sent, stored = sent_bytes(*pair.nodes), [data_bytes(node) for node in pair.nodes]
    run("cp", root / "template", root / "copy")
    run("cp", root / "copy", root / "copy of the copy")
    write_random(root / "overwritten", 5000)
    run("cp", root / ".snapshot/one/template", root / "overwritten")
    write_at(root / "template", [0], 10)
    pair.verify()
    assert sent_bytes(*pair.nodes) - sent < size / 8
    for node, before in zip(pair.nodes, stored):
        assert data_bytes(node) - before < POOL_SLACK
    for name in ("copy", "copy of the copy", "overwritten"):
        assert (root / name).read_bytes() == content


def test_copy_file_range_takes_any_range(pair):
    dice, models = random.Random(1), [bytearray(os.urandom(MIB + 5)), bytearray(), bytearray()]
    paths = [pair.path / str(number) for number in range(3)]
    for path, model in zip(paths, models):
        path.write_bytes(model)

    def place():
        return dice.randrange(200) * BLOCK + dice.choice((0, 0, 0, 512))
    with open(paths[0], "r+b") as a, open(paths[1], "r+b") as b, open(paths[2], "r+b") as c:
        files = [a.fileno(), b.fileno(), c.fileno()]
        for _ in range(100):
            source, target, start, offset, length = (dice.randrange(3), dice.randrange(3),
                                                     place(), place(), place())
            if source == target and abs(start - offset) < length + BLOCK:
                continue
            data, done = models[source][start:start + length], 0
            while done < len(data):
                count = os.copy_file_range(files[source], files[target], length - done,
                                           start + done, offset + done)
                assert count > 0
                done += count
            if data:
                models[target] = models[target].ljust(offset, b"\0")
                models[target][offset:offset + done] = data
            assert os.pread(files[target], 4 * MIB, 0) == models[target]
    pair.a.power_cut()
    assert [(pair.b.wait_serving() / path.name).read_bytes() for path in paths] == models


def test_cat_shares_a_thin_image_of_any_size(pair):
    for name in "ab":
        (pair.path / name).mkdir()
    (pair.path / "a/thin").touch()
    write_at(pair.path / "a/thin", range(0, 9 * GIB, 512 * MIB), 256 * KIB)
    sent = sent_bytes(*pair.nodes)
    run("sh", "-c", "cat a/thin >b/thin", cwd=pair.path)
    assert sent_bytes(*pair.nodes) - sent < MIB
    assert_same_tree(pair.path / "a", pair.path / "b", ignore=["mtime"])


@pytest.mark.torture
@pytest.mark.time_limit(1800)
def test_a_file_has_ten_thousand_clones(pair):
    root = pair.path
    write_random(root / "template", MIB)
    content, stored = (root / "template").read_bytes(), data_bytes(pair.a)
    for number in range(10_000):
        clone(pair.a, "template", number)
    (root / "template").unlink()
    assert data_bytes(pair.a) - stored < 16 * MIB
    pair.verify("--deep")
    assert all((root / str(number)).read_bytes() == content for number in range(0, 10_000, 99))


@pytest.mark.torture
@pytest.mark.parametrize("released", "ab")
def test_with_a_peer_of_the_first_release_cp_copies_and_the_commands_wait_for_it(cluster, released):
    pair = mixed_pair(cluster, released)
    old = getattr(pair, released)
    new = pair.other(old)
    write_random(pair.path / "image", MIB)

    def assert_refused():
        for refusal in (snapshot(new, "create", "one", code=3), clone(new, "image", "x", code=3)):
            assert "upgrade" in refusal.stderr.lower()
    assert_refused()
    assert "upgrade" in new.ctl("set", "vms", "snapshot-schedule=1h:2", code=3).stderr
    run("cp", pair.path / "image", pair.path / "copy")
    pair.verify("--deep")
    old.stop()
    new.wait_serving()
    assert_refused()
    new.ctl("set", "vms", "snapshot-schedule=1h:2")
    cluster.wait_until(lambda: new.logged("the schedule cannot"), "the schedule to fail")
    new.ctl("set", "vms", "snapshot-schedule=none")
    run("cp", new.path() / "image", new.path() / "copy while it is away")
    old.start()
    pair.wait_protected()
    new.stop()
    for name in ("copy", "copy while it is away"):
        assert (old.wait_serving() / name).read_bytes() == (old.path() / "image").read_bytes()

    new.start()
    pair.wait_protected()
    old.stop()
    upgrade(old)
    old.start()
    pair.wait_protected()
    snapshot(new, "create", "one")


@pytest.mark.torture
@pytest.mark.parametrize("made", ["snapshot", "clone"])
def test_a_directory_that_shares_blocks_refuses_a_peer_of_the_first_release(cluster, single, made):
    write_random(single.path() / "image", MIB)
    snapshot(single, "create", "one") if made == "snapshot" else clone(single, "image", "copy")
    old = cluster.node("b", start=False)
    run_release(old)
    refusal = single.ctl("pair", "vms", "--peer", old.start().address, code=None)
    assert refusal.returncode != 0 and "upgrade" in (refusal.stdout + refusal.stderr).lower()
    assert single.status()["state"] == "unpaired" and not old.status()

    old.stop()
    upgrade(old)
    pair = cluster.pair(single, old.start())
    pair.stop_secondary().wipe()
    run_release(old)
    old.start()
    pair.a.ctl("pair", "vms", "--peer", old.address, code=None)
    cluster.wait_until(lambda: pair.a.status()["problem"], "a problem")
    assert pair.a.status()["state"] != "in-sync" and not old.status().get("serving")
    pair.forget()

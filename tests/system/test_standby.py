"""The standby view: what it shows, and how it is promoted."""

import errno
import os
import random
import shutil

import pytest

from harness import KIB, MIB, assert_same_tree, describe_tree
from harness.files import make_varied_tree, write_random
from nfs_clients import CLUSTER_IP, Guest, datastore

NAMES = [f"{folder}{name}" for folder in ("", "d/", "e/") for name in "xyz"]


def start_view(node):
    node.ctl("standby", "vms", "start")
    return node.path("vms.standby")


def write(path, offset, data):
    with open(os.open(path, os.O_WRONLY | os.O_CREAT), "wb", buffering=0) as file:
        os.pwrite(file.fileno(), data, offset)


def random_operation(chance):
    """A function of a root folder."""
    name, other = chance.choice(NAMES), chance.choice(NAMES)
    folder, other_folder = chance.sample("de", 2)
    offset = chance.choice([0, 4 * KIB, MIB]) + chance.choice([0, chance.randrange(20 * KIB)])
    data = chance.randbytes(chance.choice([1, 4 * KIB, chance.randrange(1, 40 * KIB)]))
    return chance.choice([
        *[lambda root: write(root / name, offset, data)] * 6,
        lambda root: os.truncate(root / name, offset),
        lambda root: os.rename(root / name, root / other),
        lambda root: os.link(root / name, root / other),
        lambda root: os.unlink(root / name),
        lambda root: os.setxattr(root / name, "user.note", data[:50]),
        lambda root: os.chmod(root / name, 0o600 | offset % 0o100),
        lambda root: os.mkdir(root / folder),
        lambda root: os.rmdir(root / folder),
        lambda root: os.rename(root / folder, root / other_folder),
    ])


def outcome(operation, root):
    try:
        operation(root)
    except OSError as error:
        return error.errno
    return 0


def copy_tree(source, target):
    """Keeps hard links."""
    copies = {}

    def copy(old, new):
        first = copies.setdefault(os.stat(old).st_ino, new)
        (shutil.copy2 if first == new else os.link)(old if first == new else first, new)
    shutil.rmtree(target)
    shutil.copytree(source, target, copy_function=copy)


@pytest.mark.parametrize("seed", [1, *(pytest.param(seed, marks=pytest.mark.torture)
                                       for seed in range(2, 12))])
def test_the_primary_and_the_view_both_match_a_plain_model(cluster, pair, seed):
    chance = random.Random(seed)
    sides = [(pair.path, cluster.scratch("model")), (start_view(pair.b), cluster.scratch("model"))]
    for _, model in sides:
        model.chmod(pair.path.stat().st_mode)
    for step in range(1500):
        if chance.random() < 0.02:
            pair.a.ctl("checkpoint", "vms")
            copy_tree(sides[0][1], sides[1][1])
        else:
            root, model = chance.choice(sides)
            operation = random_operation(chance)
            assert outcome(operation, root) == outcome(operation, model), f"step {step}"
            if step % 25 != 0:
                continue
        for root, model in sides:
            assert_same_tree(root, model, ignore=("mtime", "holes"))
    assert_same_tree(pair.b.export(), sides[0][1], ignore=("mtime", "holes"))


def test_a_checkpoint_shows_through_open_files_and_cached_pages(pair):
    (pair.path / "file").write_bytes(b"one")
    view = start_view(pair.b)
    with open(view / "file", "r+b", buffering=0) as file, open(view / "own", "w+b", 0) as own:
        (pair.path / "file").write_bytes(b"two")
        assert os.pread(file.fileno(), 9, 0) == b"one"
        os.pwrite(file.fileno(), b"ONE", 0)
        assert not (view / "new").exists()
        (pair.path / "new").touch()

        pair.a.ctl("checkpoint", "vms")
        assert os.pread(file.fileno(), 9, 0) == b"two"
        assert sorted(os.listdir(view)) == ["file", "new"]
        (view / "another").write_text("must not get the old FileId")
        with pytest.raises(OSError) as caught:
            own.write(b"gone")
        assert caught.value.errno == errno.ESTALE
    assert pair.b.status()["standby"]["osn"] == pair.a.status()["osn"]


def test_checkpoints_under_load_hold_all_that_was_acknowledged(cluster, pair):
    view = start_view(pair.b)
    load = cluster.workload(pair.path, pause=0)
    for _ in range(10):
        load.wait_progress()
        osn = pair.a.status()["osn"]
        pair.a.ctl("checkpoint", "vms")
        assert pair.b.status()["standby"]["osn"] >= osn
    load.finish()
    pair.b.ctl("checkpoint", "vms")
    load.check(view)


def test_the_commands_say_why_they_refuse(pair):
    assert "on the secondary" in pair.a.ctl("standby", "vms", "start", code=3).stderr
    assert "no standby view" in pair.a.ctl("checkpoint", "vms", code=3).stderr
    assert "no standby view" in pair.b.ctl("promote", "vms", "--from-standby", code=3).stderr
    pair.b.ctl("standby", "vms", "sideways", code=2)
    view = start_view(pair.b)
    assert "--accept-data-loss" in pair.b.ctl("promote", "vms", "--from-standby", code=3).stderr
    pair.b.ctl("standby", "vms", "stop")
    assert not view.exists() and pair.b.status()["standby"] is None


def test_failover_ignores_the_view_which_can_still_be_promoted(cluster, pair):
    make_varied_tree(pair.path)
    view = start_view(pair.b)
    (view / "data").write_text("the view's own")
    drill = describe_tree(view)
    load = cluster.workload(pair.path)
    pair.a.power_cut()
    load.check(pair.b.wait_serving())
    assert (pair.b.path() / "data").stat().st_size > 300 * KIB
    assert_same_tree(view, drill)

    pair.b.ctl("promote", "vms", "--from-standby", "--accept-data-loss")
    assert_same_tree(pair.b.path(), drill)


def test_a_promoted_view_is_the_directory_and_the_old_primary_resyncs_incrementally(cluster):
    pair = cluster.pair(cluster.node("a"), cluster.node("b"))
    write_random(pair.path / "image", 32 * MIB)
    view = start_view(pair.b)
    write_random(pair.path / "image", 64 * KIB, offset=MIB)
    (pair.path / "lost").touch()
    write_random(view / "image", 64 * KIB, offset=2 * MIB)
    (view / "kept").touch()
    drill = describe_tree(view)
    pair.a.kill()

    pair.b.ctl("promote", "vms", "--from-standby", "--accept-data-loss")
    assert_same_tree(pair.b.path(), drill)
    assert not view.exists()
    pair.a.start()
    pair.wait_in_sync()
    assert pair.primary is pair.b
    assert pair.b.status()["resync_sent_bytes"] < 256 * KIB
    assert_same_tree(pair.a.export(), drill)


@pytest.mark.time_limit(400)
def test_a_guest_runs_from_the_view_while_another_runs_on_the_primary(cluster):
    pair = datastore(cluster, flags=["--nfs-listen", "[::]:2049"])
    production = Guest(cluster, f"nfs://{CLUSTER_IP}/vms/disk.qcow2")
    production.wait_for_writes()
    start_view(pair.b)
    drill = Guest(cluster, f"nfs://{pair.b.host.ipv4}/vms.standby/disk.qcow2", new_disk=False)
    drill.wait_for_writes(30)
    production.wait_for_writes()

    drill.shut_down()
    production.shut_down()
    production.check_image()
    # An image that was copied while in use may leak clusters, which is exit code 3.
    assert cluster.client.run("qemu-img", "check", drill.url, code=None).returncode in (0, 3)
    assert pair.b.status()["standby"]["used_bytes"] > MIB
    pair.verify("--deep")

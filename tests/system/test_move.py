"""Moving a pair to new hardware, as docs/guide/moving.md says."""

import subprocess

import pytest

from harness import MIB, DiskImage, Pair, assert_same_tree, holds_for
from harness.files import make_varied_tree, write_random
from harness.release import run_release
from harness.snapshots import clone, snapshot
from nfs_clients import CLUSTER_IP, datastore, switch_over
from nfs_clients.linux import Linux
from nfs_clients.rpc import Client


def followed_by(pair, stays, new):
    pair.forget()
    moved = Pair(pair.name, stays, new, pair.witness)
    pair.cluster.pairs.append(moved)
    return moved


def start_slow_move(pair, new):
    """Returns the command once some of the data has arrived."""
    write_random(pair.path / "image", 8 * MIB)
    pair.set("resync-rate=256KiB")
    command = pair.cluster.spawn(*pair.b.ctl_command("move", "vms", "--to", new.address),
                                 stderr=subprocess.PIPE, text=True)
    pair.cluster.wait_until(lambda: "filled by a move" in (new.status().get("problem") or ""),
                            "the copying to begin")
    holds_for(1, lambda: pair.a.status()["health"] == "ok", "the pair stays protected")
    return command


def test_both_nodes_are_replaced_under_a_client(cluster):
    pair = datastore(cluster)
    make_varied_tree(pair.path / "tree")
    write_random(pair.path / "image", 32 * MIB)
    snapshot(pair.a, "create", "before")
    clone(pair.a, "image", "twin")
    tree, settings = pair.a.export() / "tree", pair.a.ctl("get", "vms").stdout
    client = Client(cluster.client, CLUSTER_IP)
    file = client.create(client.mount(), "file")
    for name in "cd":
        stays, leaves, new = pair.primary, pair.secondary, cluster.node(name)
        load = cluster.workload(pair.path)
        assert f"to node {name}," in leaves.ctl("move", "vms", "--to", new.address).stdout
        load.finish()
        assert stays.logged("no write went to one copy only") == 1
        sent = stays.status()["counters"]["resync_sent_bytes"]
        assert sent < 24 * MIB, "the image was sent again"
        load.check(new.export())
        leaves.restart()
        assert not leaves.directories() and not leaves.mounted()
        pair = followed_by(pair, stays, new)
        switch_over(pair)
        Client(cluster.client, CLUSTER_IP).write(file, name.encode())
    assert_same_tree(pair.path / "tree", tree)
    assert_same_tree(pair.path / ".snapshot/before/tree", tree)
    assert (pair.path / "twin").read_bytes() == (pair.path / "image").read_bytes()
    assert pair.primary.ctl("get", "vms").stdout == settings


@pytest.mark.torture
@pytest.mark.time_limit(600)
@pytest.mark.parametrize("version", ["3", "4.2"])
def test_a_kernel_keeps_its_mount_and_its_lock_while_both_nodes_are_replaced(cluster, version):
    pair = datastore(cluster)
    writer = Linux(cluster).mount(CLUSTER_IP, version=version).start("""
        exec 3>>log; flock 3; echo locked; count=0
        until ls | grep -x stop; do echo $((count += 1)) >&3; sync log; done
        seq $count | cmp - log""")
    assert writer.read_line() == "locked"
    for name in "cd":
        stays, leaves, new = pair.primary, pair.secondary, cluster.node(name)
        leaves.ctl("move", "vms", "--to", new.address)
        leaves.stop()
        pair = followed_by(pair, stays, new)
        switch_over(pair)
        size = (pair.path / "log").stat().st_size
        cluster.wait_until(lambda: (pair.path / "log").stat().st_size > size, "the client to write")
        assert "log" in new.ctl("locks", "vms").stdout
    (pair.path / "stop").touch()
    writer.wait(timeout=120)


@pytest.mark.parametrize("trouble", ["interrupted", "new node", "primary"])
def test_a_move_that_is_cut_short_leaves_the_pair_and_can_be_repeated(cluster, pair, trouble):
    new = cluster.node("c", disk=DiskImage())
    load = cluster.workload(pair.path)
    command = start_slow_move(pair, new)
    if trouble == "interrupted":
        command.terminate()
    elif trouble == "new node":
        new.power_cut()
        new.start()
    else:
        pair.a.power_cut()
        load.check(pair.b.wait_serving())
        pair.a.start()
    assert command.wait(60) != 0
    pair.wait_protected()
    pair.set("resync-rate=none")
    cluster.wait_until(lambda: "filled" not in new.status()["problem"], "the copying to end")
    stays = pair.primary
    pair.secondary.ctl("move", "vms", "--to", new.address)
    followed_by(pair, stays, new).verify("--deep")


def test_the_old_copy_stays_current_until_the_new_one_is(cluster, pair):
    """The new node cannot reach the primary, which is then lost."""
    new = cluster.node("c")
    cluster.network.cut(pair.a, new)
    pair.set("strict=yes")
    load = cluster.workload(pair.path)
    cluster.spawn(*pair.b.ctl_command("move", "vms", "--to", new.address))
    cluster.wait_until(lambda: pair.a.logged("which replaces"), "the primary to turn to the new")
    pair.forget()
    pair.a.power_cut()
    pair.b.ctl("promote", "vms", "--accept-data-loss")
    load.check(pair.b.wait_serving())


@pytest.mark.torture
def test_a_move_to_an_older_release_is_refused(cluster, pair):
    old = cluster.node("c", start=False)
    run_release(old)
    old.start()
    assert "older version" in pair.b.ctl("move", "vms", "--to", old.address, code=3).stderr


def test_a_move_is_refused_with_the_reason(cluster, pair):
    new = cluster.node("c")
    for node, address, code, reason in [(pair.a, new.address, 3, "switchover"),
                                        (pair.b, pair.a.address, 3, "is the primary"),
                                        (pair.b, pair.b.address, 1, "this node itself"),
                                        (pair.b, f"{new.host.ipv4}:9", 1, "cannot connect")]:
        assert reason in node.ctl("move", "vms", "--to", address, code=code).stderr
    new.create("vms")
    assert "unrelated" in pair.b.ctl("move", "vms", "--to", new.address, code=1).stderr
    for node in pair.nodes:
        node.ctl("destroy", "vms", "--replaced", "--delete-all-data", code=3)

"""The life of a pair: pairing, replacing a node, divergence, settings and parting."""

import json
import subprocess

import pytest

from harness import MIB, assert_same_tree, describe_tree
from harness.files import disk_usage, make_varied_tree, write_random


def test_an_imported_tree_reaches_the_peer(cluster):
    source = cluster.scratch("source")
    make_varied_tree(source)
    a = cluster.node("a")
    assert_same_tree(source, a.create("vms", "--from", source))
    pair = cluster.pair(a, cluster.node("b"), cluster.witness())
    a.power_cut()
    assert_same_tree(source, pair.b.wait_serving())


def test_pairing_a_directory_that_is_in_use(cluster, single):
    write_random(single.path() / "large", 32 * MIB)
    load = cluster.workload(single.path(), pause=0.001)
    pair = cluster.pair(single, cluster.node("b"), cluster.witness())
    load.wait_progress()
    single.power_cut()
    load.check(pair.b.wait_serving())


def test_pair_check_changes_nothing(cluster, single):
    b, witness = cluster.node("b"), cluster.witness()
    words = ["pair", "vms", "--peer", b.address, "--witness", witness.address, "--check"]
    single.ctl(*words)
    witness.stop()
    refusal = single.ctl(*words, code=None)
    assert refusal.returncode and witness.address in refusal.stdout + refusal.stderr
    assert single.status()["state"] == "unpaired"
    assert not b.directories()


def test_pairing_never_overwrites_another_directory_of_that_name(cluster, single):
    b = cluster.node("b")
    (b.create() / "precious").write_text("kept")
    assert single.ctl("pair", "vms", "--peer", b.address, code=None).returncode in (1, 3)
    assert (b.path() / "precious").read_text() == "kept"
    assert single.status()["state"] == b.status()["state"] == "unpaired"


@pytest.mark.parametrize("dead", ["a", "b"])
@pytest.mark.parametrize("address", ["same", "other"])
def test_replacing_a_dead_node_by_an_empty_one(cluster, pair, dead, address):
    make_varied_tree(pair.path / "tree")
    lost = getattr(pair, dead)
    survivor = pair.other(lost)
    lost.power_cut()
    survivor.wait_status(state="out-of-sync")
    load = cluster.workload(survivor.wait_serving())
    tree = describe_tree(survivor.path() / "tree")
    if address == "same":
        lost.wipe()
    new = lost.start() if address == "same" else cluster.node("c")
    pair.forget()
    if address == "same":  # the survivor invites it unasked, and `pair` is refused meanwhile
        cluster.wait_until(new.status, "the new copy")
    cluster.pair(survivor, new, pair.witness)
    load.finish()
    survivor.power_cut()
    load.check(new.wait_serving())
    assert_same_tree(tree, new.path() / "tree")


def test_the_loser_of_a_forced_promotion_keeps_its_own_changes(cluster, pair):
    a, b = pair.nodes
    make_varied_tree(a.path() / "common")
    write_random(a.path() / "contested", MIB)
    b.power_cut()
    (a.path() / "only on a").write_text("acknowledged by a")
    write_random(a.path() / "contested", MIB // 2)
    on_a = describe_tree(a.path())
    a.power_cut()

    b.start().ctl("promote", "vms", "--accept-data-loss")
    (b.wait_serving() / "only on b").write_text("acknowledged by b")
    write_random(b.path() / "contested", MIB // 2, offset=MIB // 4)
    on_b = describe_tree(b.path())
    a.start()
    pair.wait_in_sync()
    assert pair.serving() == [b]
    assert_same_tree(on_b, b.path())

    a.restart()
    pair.wait_in_sync()
    status = a.status()
    assert status["kept_diverged"] and "--diverged" in status["action"]
    assert_same_tree(on_a, a.export("vms", "--diverged"))
    assert_same_tree(on_b, a.export())
    a.ctl("discard", "vms", "--diverged")
    a.wait_status(kept_diverged=False, problem=None)
    assert a.ctl("export", "vms", cluster.folder / "gone", "--diverged", code=None).returncode


@pytest.mark.parametrize("asked", ["a", "b"])
def test_unpair_keeps_the_data_and_the_service(cluster, pair, asked):
    make_varied_tree(pair.path / "tree")
    load = cluster.workload(pair.path)
    getattr(pair, asked).ctl("unpair", "vms")
    pair.forget()
    for node in pair.nodes:
        node.wait_status(state="unpaired", peer=None, witness=None)
    assert_same_tree(pair.a.path() / "tree", pair.b.export() / "tree")
    cluster.power_cut(pair.b, pair.witness)
    load.finish()
    pair.a.restart()
    load.check(pair.a.wait_serving())


def test_destroy_takes_only_an_unpaired_copy_and_only_when_told(cluster, pair):
    write_random(pair.path / "large", 8 * MIB)
    pair.b.ctl("destroy", "vms", "--delete-all-data", code=3)
    pair.a.ctl("unpair", "vms")
    pair.b.wait_status(state="unpaired")
    assert pair.b.ctl("destroy", "vms", code=None).returncode in (2, 3)
    assert pair.b.status()

    pair.b.ctl("destroy", "vms", "--delete-all-data")
    assert not pair.b.directories() and not pair.b.mounted()
    assert disk_usage(pair.b.state) < MIB
    pair.forget()
    cluster.pair(pair.a, pair.b, pair.witness)


def test_settings_reach_the_peer_and_outlast_a_failover(cluster, pair):
    pair.b.ctl("set", "vms", "resync-rate=100MiB", "verify-interval=24h")
    settings = pair.a.ctl("get", "vms").stdout
    assert "100MiB" in settings
    refusal = pair.a.ctl("set", "vms", "resync-rate=1MiB", "peer-timeout=soon", code=2)
    assert "peer-timeout" in refusal.stderr
    cluster.power_cut(pair.a, pair.b)
    pair.b.start().wait_serving()
    assert pair.b.ctl("get", "vms").stdout == settings


def test_events_tell_of_a_takeover_as_it_happens(cluster, pair):
    events = cluster.spawn(*pair.b.ctl_command("events", "--json"), stdout=subprocess.PIPE)
    pair.a.power_cut()
    for line in events.stdout:
        event = json.loads(line)
        if event["directory"] == "vms" and event["role"] == "primary":
            return
    pytest.fail("the stream ended")

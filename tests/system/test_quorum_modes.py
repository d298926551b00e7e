"""A witness that is lost, wiped or replaced, pairs with none, and strict pairs."""

import pytest

from harness import DiskImage, holds_for
from harness.commands import LONGER_THAN_A_TAKEOVER_SECONDS


def stays_unserved(pair):
    holds_for(LONGER_THAN_A_TAKEOVER_SECONDS, lambda: not pair.serving(), "nobody serves")


def fails_over(pair):
    pair.wait_protected()
    old = pair.primary
    load = pair.cluster.workload(old.path())
    old.power_cut()
    load.check(pair.other(old).wait_serving())


def lose_witness(pair):
    pair.witness.power_cut()
    pair.wait_ticket_returned()


def test_the_primary_survives_losing_the_witness_and_then_the_secondary(cluster, pair):
    load = cluster.workload(pair.path)
    lose_witness(pair)
    status = pair.a.status()
    assert not status["witness"]["reachable"] and "witness" in status["problem"]
    load.wait_progress()
    pair.b.power_cut()
    pair.a.wait_status(state="out-of-sync", serving=True)
    load.finish()


def test_the_promise_not_to_take_over_outlasts_a_power_cut(cluster):
    pair = cluster.standard_pair(disk=DiskImage(volatile_cache=True))
    load = cluster.workload(pair.path)
    lose_witness(pair)
    pair.b.power_cut()
    cluster.network.isolate(pair.a)
    pair.a.wait_status(state="out-of-sync", serving=True)
    pair.witness.start()
    pair.b.start()
    holds_for(LONGER_THAN_A_TAKEOVER_SECONDS, lambda: pair.serving() == [pair.a], "only a serves")
    load.finish()


def test_failover_is_automatic_again_when_the_witness_returns(pair):
    lose_witness(pair)
    pair.witness.start()
    fails_over(pair)


@pytest.mark.parametrize("fault", ["hang", "die"])
def test_a_witness_that_cannot_write_counts_as_lost(cluster, fault):
    witness = cluster.witness(disk=DiskImage())
    pair = cluster.pair(cluster.node("a"), cluster.node("b"), witness)
    pair.wait_protected()
    load = cluster.workload(pair.path)
    getattr(witness.disk, fault)()
    if fault == "die":
        assert witness.wait_exit() == 1
    pair.wait_ticket_returned()
    pair.b.power_cut()
    pair.a.wait_status(state="out-of-sync", serving=True)
    load.finish()
    if fault == "hang":
        witness.disk.unhang()
    else:
        witness.start()
    pair.b.start()
    pair.wait_protected()


def test_the_witness_remembers_across_a_power_cut(cluster):
    witness = cluster.witness(disk=DiskImage(volatile_cache=True))
    pair = cluster.pair(cluster.node("a"), cluster.node("b"), witness)
    pair.b.power_cut()
    (pair.a.path() / "only on a").touch()
    cluster.power_cut(witness, pair.a)
    witness.start()
    pair.b.start()
    stays_unserved(pair)
    pair.b.stop()
    assert (pair.a.start().wait_serving() / "only on a").exists()


def test_a_wiped_witness_is_seeded_again(cluster, pair):
    load = cluster.workload(pair.path)
    lose_witness(pair)
    pair.witness.wipe()
    pair.witness.start()
    pair.wait_protected()
    load.finish()
    fails_over(pair)


def test_a_wiped_witness_grants_a_stale_copy_nothing(cluster, pair):
    pair.b.power_cut()
    (pair.a.path() / "only on a").touch()
    cluster.power_cut(pair.a, pair.witness)
    pair.witness.wipe()
    pair.witness.start()
    pair.b.start()
    stays_unserved(pair)
    assert pair.b.status()["problem"]
    assert (pair.a.start().wait_serving() / "only on a").exists()


@pytest.mark.parametrize("old", ["dead", "alive"])
def test_replacing_the_witness(cluster, pair, old):
    load = cluster.workload(pair.path)
    if old == "dead":
        lose_witness(pair)
    retired, pair.witness = pair.witness, cluster.witness("w2")
    pair.set(f"witness={pair.witness.address}")
    for node in pair.nodes:
        assert node.status()["witness"]["address"] == pair.witness.address
    pair.wait_protected()
    if old == "alive":
        retired.stop()
    load.finish()
    fails_over(pair)


def test_with_no_witness_the_primary_survives_the_secondary(cluster):
    pair = cluster.pair(cluster.node("a"), cluster.node("b"))
    assert pair.a.status()["witness"] is None
    load = cluster.workload(pair.path)
    cluster.network.cut(pair.a, pair.b)
    pair.a.wait_status(state="out-of-sync", serving=True)
    holds_for(LONGER_THAN_A_TAKEOVER_SECONDS, lambda: pair.serving() == [pair.a], "only a serves")
    load.finish()


def test_with_no_witness_failover_is_by_hand(cluster):
    pair = cluster.pair(cluster.node("a"), cluster.node("b"))
    load = cluster.workload(pair.path)
    pair.a.power_cut()
    stays_unserved(pair)
    assert "promote" in pair.b.status()["action"]
    pair.b.ctl("promote", "vms", code=3)
    pair.b.ctl("promote", "vms", "--accept-data-loss")
    load.check(pair.b.wait_serving())
    pair.a.start()
    pair.wait_in_sync()
    assert pair.serving() == [pair.b]


def test_a_witness_can_be_added_later(cluster):
    pair = cluster.pair(cluster.node("a"), cluster.node("b"))
    pair.witness = cluster.witness()
    pair.set(f"witness={pair.witness.address}")
    fails_over(pair)


@pytest.mark.parametrize("way_out", ["the peer returns", "strict is switched off"])
def test_a_strict_pair_acknowledges_nothing_on_one_copy(cluster, way_out):
    pair = cluster.standard_pair(pair_flags=["--strict"])
    load = cluster.workload(pair.path)
    pair.b.power_cut()
    cluster.wait_until(lambda: not pair.a.status()["peer"]["connected"], "a to miss b")
    count = load.acknowledged()
    holds_for(LONGER_THAN_A_TAKEOVER_SECONDS, lambda: load.acknowledged() == count, "writers wait")
    status = pair.a.status()
    assert "writes wait (strict is on)" in status["problem"] and "strict=no" in status["action"]
    if way_out == "the peer returns":
        pair.b.start()
    else:
        pair.a.ctl("set", "vms", "strict=false")
    load.finish()
    load.check(pair.a.path())

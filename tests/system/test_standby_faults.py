"""Each way in which a standby view can fail, and what follows."""

import itertools

import pytest

from harness import KIB, MIB, DiskImage, assert_same_tree, describe_tree
from harness.damage import FaultyFiles
from harness.files import write_random
from harness.release import mixed_pair

PROMOTE = "promote", "vms", "--from-standby", "--accept-data-loss"


@pytest.fixture
def faults(cluster):
    """For node b."""
    return FaultyFiles(cluster)


def pair_with_view(cluster, faults, witness=True, **options):
    pair = cluster.pair(cluster.node("a", **options),
                        cluster.node("b", environment=faults.environment, **options),
                        cluster.witness() if witness else None)
    write_random(pair.path / "image", MIB)
    pair.b.ctl("standby", "vms", "start")
    return pair, pair.b.path("vms.standby")


def assert_only_the_view_ended(cluster, pair, cause):
    status = cluster.wait_until(lambda: pair.b.status()["standby"]["ended_by"] and pair.b.status(),
                                "the view to end")
    assert cause in status["standby"]["ended_by"] and cause in status["problem"]
    assert not pair.b.mounted("vms.standby")
    assert cause in pair.a.ctl("checkpoint", "vms", code=3).stderr
    write_random(pair.path / "image", 64 * KIB)
    assert [node.status()["state"] for node in pair.nodes] == ["in-sync"] * 2
    assert not pair.a.logged("the session with the peer has ended"), "the session was interrupted"
    pair.verify("--deep")


def test_an_io_error_on_the_primary_is_a_failover_that_leaves_the_view(cluster, faults):
    pair, view = pair_with_view(cluster, faults, disk=DiskImage())
    before = describe_tree(view)
    load = cluster.workload(pair.path)
    pair.a.disk.die()
    load.check(pair.b.wait_serving())
    assert pair.a.status()["state"] == "failed"
    assert "has failed" in pair.a.ctl("checkpoint", "vms", code=3).stderr
    assert_same_tree(view, before)
    pair.a.kill()


def test_an_error_in_forwarding_times_a_checkpoint_out_and_leaves_the_view(cluster, faults):
    pair, view = pair_with_view(cluster, faults)
    before = describe_tree(view)
    cluster.network.cut(pair.a.host, pair.b.host)
    assert "has not answered" in pair.a.ctl("checkpoint", "vms", code=3).stderr
    write_random(pair.path / "image", 64 * KIB)
    assert "in sync" in pair.a.ctl("checkpoint", "vms", code=3).stderr

    cluster.network.heal()
    pair.wait_in_sync()
    assert_same_tree(view, before)
    pair.a.ctl("checkpoint", "vms")
    assert_same_tree(view, pair.path)


@pytest.mark.parametrize("asked", ["a", "b"])
def test_a_checkpoint_that_has_failed_never_happens_later(cluster, faults, asked):
    pair, view = pair_with_view(cluster, faults, witness=False)
    before, node = describe_tree(view), getattr(pair, asked)
    write_random(pair.path / "image", 64 * KIB)
    pair.other(node).freeze()
    assert "stays where it was" in node.ctl("checkpoint", "vms", code=3).stderr
    pair.other(node).thaw()
    write_random(pair.path / "image", 64 * KIB)
    pair.wait_in_sync()
    pair.verify()
    assert_same_tree(view, before)


@pytest.mark.parametrize("released", ["a", "b"])
@pytest.mark.torture
def test_checkpoints_work_from_either_node_beside_the_previous_release(cluster, released):
    pair = mixed_pair(cluster, released)
    pair.b.ctl("standby", "vms", "start")
    for node in pair.nodes:
        write_random(pair.path / "image", 64 * KIB)
        node.ctl("checkpoint", "vms")
        assert_same_tree(pair.b.path("vms.standby"), pair.path)


def test_a_node_that_has_taken_over_promotes_its_view_without_waiting_again(cluster, faults):
    pair, view = pair_with_view(cluster, faults)
    before = describe_tree(view)
    pair.a.power_cut()
    pair.b.wait_serving()
    pair.set("peer-timeout=1m")  # longer than the command waits for the node to serve
    pair.b.ctl(*PROMOTE, timeout=50)
    assert_same_tree(pair.b.path(), before)


def test_a_disk_too_full_to_keep_the_old_blocks_ends_the_view(cluster, faults):
    pair, _ = pair_with_view(cluster, faults, disk=DiskImage())
    write_random(pair.path / "image", 64 * KIB)
    pair.verify()  # b has applied it, so the view holds blocks of its own
    pair.b.disk.fill(leave=48 * MIB)
    write_random(pair.path / "image", 64 * KIB)
    assert_only_the_view_ended(cluster, pair, "too full")


def test_a_disk_too_full_for_the_views_own_writes_ends_the_view(cluster, faults):
    pair, view = pair_with_view(cluster, faults, disk=DiskImage())
    pair.b.disk.fill(leave=48 * MIB)
    with pytest.raises(OSError):
        write_random(view / "image", 64 * KIB)
    assert_only_the_view_ended(cluster, pair, "too full")


@pytest.mark.parametrize("writer", ["a client", "the view"])
def test_an_error_on_the_secondarys_store_fails_that_copy_and_its_view(cluster, faults, writer):
    """The view's blocks lie in the same pool as the copy's."""
    pair, view = pair_with_view(cluster, faults)
    pair.verify("--deep")  # it destages, so no earlier write meets the error
    faults.strike("write", faults.DATA)
    write_random((view if writer == "the view" else pair.path) / "image", 64 * KIB)
    status = pair.b.wait_status(state="failed")
    assert "Input/output error" in status["problem"] and not status["standby"]["running"]
    cluster.wait_until(lambda: not pair.b.mounted("vms.standby"), "the view to be unmounted")
    write_random(pair.path / "image", 64 * KIB)
    faults.mend()
    pair.b.restart()


@pytest.mark.parametrize("fault, is_decided", [(("write", FaultyFiles.DATA), False),
                                               (("sync", "rows.mdb", 1), True)],
                         ids=["before it is recorded", "after it is recorded"])
def test_an_error_in_promoting_the_view_fails_the_copy_until_a_restart(cluster, faults, fault,
                                                                       is_decided):
    pair, view = pair_with_view(cluster, faults, witness=False)
    pair.verify("--deep")  # it destages, so the next destage is the promotion's
    write_random(view / "image", 64 * KIB)
    expected = describe_tree(view if is_decided else pair.path)
    pair.a.kill()
    faults.strike(*fault)
    assert "cannot restore" in pair.b.ctl(*PROMOTE, code=1).stderr
    assert pair.b.status()["state"] == "failed" and not pair.b.mounted()

    faults.mend()
    pair.b.restart()
    pair.a.start()
    assert_same_tree((pair.b if is_decided else pair.a).wait_serving(), expected)


def test_the_space_limit_ends_the_view_and_a_new_one_can_start(cluster, faults):
    pair, view = pair_with_view(cluster, faults)
    pair.set("standby-limit=1MiB")
    pair.a.ctl("checkpoint", "vms")
    with pytest.raises(OSError):
        write_random(view / "big", 4 * MIB)
    assert_only_the_view_ended(cluster, pair, "space limit")
    pair.b.ctl("standby", "vms", "start")
    assert_same_tree(view, pair.path)
    assert pair.b.status()["problem"] is None


@pytest.mark.time_limit(300)
def test_a_power_cut_at_any_sync_of_a_promotion_leaves_one_state_or_the_other(cluster, faults):
    a = cluster.node("a")
    b = cluster.node("b", environment=faults.environment, disk=DiskImage())
    pair = cluster.pair(a, b)
    roles = []
    for syncs in itertools.count():
        if pair.primary is b:
            b.ctl("switchover", "vms")
        pair.wait_in_sync()
        write_random(pair.path / "image", MIB)
        b.ctl("standby", "vms", "start")
        write_random(pair.path / "image", 256 * KIB)
        write_random(b.path("vms.standby") / "image", 256 * KIB, offset=128 * KIB)
        (b.path("vms.standby") / f"own{syncs}").touch()
        trees = {"secondary": describe_tree(pair.path),
                 "primary": describe_tree(b.path("vms.standby"))}
        a.kill()

        promotions = b.log().count("by the operator")
        faults.strike("sync", "*", syncs, "stop")
        promotion = cluster.spawn(*b.ctl_command(*PROMOTE))
        cluster.wait_until(lambda: b.is_stopped() or b.log().count("by the operator") > promotions,
                           "the promotion to stop or end")
        finished = not b.is_stopped()
        b.power_cut()
        promotion.wait()
        faults.mend()
        b.start()
        roles.append(b.status()["role"])
        a.start()
        pair.wait_in_sync()
        assert pair.primary is (b if roles[-1] == "primary" else a)
        assert_same_tree(pair.path, trees[roles[-1]])
        pair.verify("--deep")
        if finished:
            break
    assert roles[0] == "secondary" and roles[-2:] == ["primary"] * 2, roles

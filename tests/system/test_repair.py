"""A repair destroys nothing, and a copy counts as current only once it is known to be whole."""

import os

import pytest

from harness import MIB, holds_for
from harness.commands import LONGER_THAN_A_TAKEOVER_SECONDS
from harness.damage import (BLOCK, StoredFile, copy_folder, flip_matches, log_records, plant,
                            plant_unnoticed)

REPAIRS = {"verify": ["verify", "vms", "--repair"], "resync": ["resync", "vms"],
           "full": ["resync", "vms", "--full"]}


def make_image(pair, size=MIB):
    content = os.urandom(size)
    (pair.path / "image").write_bytes(content)
    pair.verify("--deep")
    return content, (pair.path / "image").stat().st_ino


def plant_and_wait(pair, file_id, block):
    plant(pair.stop_secondary(), "block", file_id, block)
    pair.b.start()
    pair.cluster.wait_until(lambda: "copies differ" in (pair.a.status()["problem"] or ""),
                            "the difference to be found")


def assert_kept(pair, content, block):
    planted = content[:block * BLOCK] + b"P" * BLOCK + content[(block + 1) * BLOCK:]
    assert (pair.b.export("vms", "--diverged") / "image").read_bytes() == planted


def assert_repaired_and_kept(pair, content, block):
    pair.a.wait_status(outcome="diverged")
    pair.wait_in_sync()
    assert (pair.b.export() / "image").read_bytes() == content
    assert "--diverged" in pair.b.status()["action"]
    assert_kept(pair, content, block)


@pytest.mark.parametrize("repair", REPAIRS)
def test_a_repair_keeps_what_it_replaces(pair, repair):
    content, file_id = make_image(pair)
    plant_and_wait(pair, file_id, 7)
    pair.a.ctl(*REPAIRS[repair])
    assert_repaired_and_kept(pair, content, 7)
    pair.b.restart()
    assert_kept(pair, content, 7)
    pair.b.ctl("discard", "vms", "--diverged")
    pair.b.wait_status(health="ok")


def test_a_full_resync_keeps_a_difference_that_nobody_knew_of(cluster):
    pair = cluster.pair(cluster.node("a"), cluster.node("b"))
    content, file_id = make_image(pair)
    plant_unnoticed(pair, pair.b, "block", file_id, 7)
    pair.a.ctl(*REPAIRS["full"])
    assert_repaired_and_kept(pair, content, 7)


def test_a_second_repair_waits_until_the_first_state_is_discarded(pair):
    content, file_id = make_image(pair)
    plant_and_wait(pair, file_id, 7)
    pair.a.ctl(*REPAIRS["verify"])
    pair.wait_in_sync()
    plant_and_wait(pair, file_id, 9)
    assert "earlier state" in pair.a.ctl(*REPAIRS["verify"], code=3).stderr
    assert "discard" in pair.a.wait_status(state="diverged", serving=True)["action"]
    assert_kept(pair, content, 7)
    pair.b.ctl("discard", "vms", "--diverged")
    assert_repaired_and_kept(pair, content, 9)


@pytest.mark.parametrize("then", ["the verify ends", pytest.param("the primary dies",
                                                                  marks=pytest.mark.torture)])
def test_after_a_damaged_log_a_copy_is_current_only_when_verified(cluster, pair, then):
    size = 8 * MIB
    content, file_id = make_image(pair, size)
    blocks, roles = log_records(pair, 20)
    good, damaged = roles["primary"], roles["secondary"]
    flip_matches(copy_folder(damaged) / "nvlog", blocks[10][:32])
    StoredFile(damaged, file_id, size).rot(size // BLOCK - 1)  # as by a write whose record is lost
    good.start().wait_serving()
    pair.set("deep-verify-rate=64KiB")
    damaged.start()
    cluster.wait_until(lambda: "only after a deep verify" in (good.status()["problem"] or ""),
                       "the deep verify to be awaited")

    def held_back():
        return not any(status["state"] == "in-sync" or status["automatic_failover"]
                       for status in (node.status() for node in pair.nodes))
    holds_for(1, held_back, "the secondary does not count")
    good.ctl("switchover", "vms", code=3)
    if then == "the primary dies":
        good.power_cut()
        holds_for(LONGER_THAN_A_TAKEOVER_SECONDS, lambda: not pair.serving(), "nobody serves")
        good.start().wait_serving()
        cluster.wait_until(lambda: "only after a deep verify" in (good.status()["problem"] or ""),
                           "the deep verify to be awaited again")
    pair.set("deep-verify-rate=0")
    pair.wait_protected()
    good.power_cut()
    assert (damaged.wait_serving() / "image").read_bytes() == content
    assert (damaged.path() / "journal").read_bytes() == b"".join(blocks)

"""Losing a node, or handing over on purpose."""

import subprocess
import sys

import pytest

from harness import holds_for
from harness.commands import LONGER_THAN_A_TAKEOVER_SECONDS

# Fills the kernel's caches, and when told to, looks again in four ways at once.
CACHING_READER = """
import os, sys, threading
folder = os.open(sys.argv[1], os.O_DIRECTORY)
file = os.open("file", os.O_RDONLY, dir_fd=folder)
looks = {
    "data": lambda: os.pread(file, 3, 0),
    "size": lambda: os.fstat(file).st_size,
    "name": lambda: os.stat("doomed", dir_fd=folder).st_ino,
    "listing": lambda: sorted(os.listdir(folder)),
}
old = {what: look() for what, look in looks.items()}
print("cached", flush=True)
input()
def again(what):
    try:
        os.write(1, f"{what} {'stale' if looks[what]() == old[what] else 'fresh'}\\n".encode())
    except OSError:
        os.write(1, f"{what} refused\\n".encode())
for what in looks:
    threading.Thread(target=again, args=(what,)).start()
"""


@pytest.mark.parametrize("fault", ["power_cut", "kill", "freeze"])
def test_the_secondary_takes_over_with_every_acknowledged_operation(cluster, pair, fault):
    epoch = pair.a.status()["epoch"]
    load = cluster.workload(pair.path)
    getattr(pair.a, fault)()
    load.check(pair.b.wait_serving())
    status = pair.b.status()
    assert (status["role"], status["state"]) == ("primary", "out-of-sync")
    assert status["epoch"] > epoch and not status["peer"]["connected"]
    assert status["problem"] and status["action"]

    later = cluster.workload(pair.b.path())
    (pair.a.thaw if fault == "freeze" else pair.a.start)()
    pair.wait_in_sync()
    later.finish()
    assert pair.serving() == [pair.b]
    for workload in (load, later):
        workload.check(pair.b.path())


@pytest.mark.parametrize("fault", ["power_cut", "kill", "freeze"])
def test_writers_see_no_error_when_the_secondary_is_lost(cluster, pair, fault):
    load = cluster.workload(pair.path)
    getattr(pair.b, fault)()
    pair.a.wait_status(state="out-of-sync", serving=True)
    load.wait_progress()
    (pair.b.thaw if fault == "freeze" else pair.b.start)()
    pair.wait_protected()
    load.finish()
    pair.a.power_cut()
    load.check(pair.b.wait_serving())


@pytest.mark.parametrize("when", ["frozen", "thawed", "thawed and cut off"])
def test_a_frozen_primary_serves_no_stale_read(cluster, pair, when):
    (pair.path / "file").write_text("old")
    (pair.path / "doomed").touch()
    reader = cluster.spawn(sys.executable, "-ISc", CACHING_READER, pair.path, text=True,
                           stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    assert reader.stdout.readline() == "cached\n"
    pair.a.freeze()
    (pair.b.wait_serving() / "file").write_text("new and longer")
    (pair.b.path() / "doomed").unlink()

    if when == "thawed and cut off":
        cluster.network.isolate(pair.a)
    if when != "frozen":
        pair.a.thaw()
    print(file=reader.stdin, flush=True)
    holds_for(1, lambda: pair.serving() == [pair.b], "only b serves")
    if when == "frozen":
        pair.a.thaw()
    cluster.network.heal()
    answers = dict(line.split() for line in reader.communicate()[0].splitlines())
    assert len(answers) == 4 and "stale" not in answers.values(), answers


def test_a_stale_copy_refuses_to_serve_and_says_why(cluster, pair):
    pair.b.power_cut()
    (pair.a.path() / "only on a").write_text("acknowledged")
    pair.a.power_cut()
    pair.b.start()
    cluster.wait_until(lambda: "stale" in (pair.b.status()["problem"] or ""), "b to say why")
    holds_for(LONGER_THAN_A_TAKEOVER_SECONDS, lambda: not pair.serving(), "nobody serves")
    assert pair.b.status()["action"]
    assert "--accept-data-loss" in pair.b.ctl("promote", "vms", code=3).stderr
    pair.b.ctl("wait", "vms", "--for", "serving", "--timeout", "1", code=3)
    with pytest.raises(OSError):
        (pair.b.path() / "stray").touch()

    assert (pair.a.start().wait_serving() / "only on a").read_text() == "acknowledged"


def test_a_restarted_node_serves_only_after_hearing_from_another_machine(cluster, pair):
    cluster.power_cut(pair.a, pair.b, pair.witness)
    pair.a.start()
    pair.a.wait_status(state="no-quorum")
    holds_for(LONGER_THAN_A_TAKEOVER_SECONDS, lambda: not pair.serving(), "nobody serves")
    pair.b.start()
    cluster.workload(pair.path).finish()


def test_switchover_from_either_node(cluster, pair):
    for asked in (pair.a, pair.a, pair.b, pair.b):
        old = pair.primary
        load = cluster.workload(old.path())
        asked.ctl("switchover", "vms")
        assert pair.serving() == [pair.other(old)]
        load.stop()
        load.check(pair.other(old).path())
        pair.wait_in_sync()
        assert old.status()["role"] == "secondary"
        with pytest.raises(OSError):
            (old.path() / "stray").touch()


def test_switchover_is_refused_without_an_in_sync_peer(cluster, pair):
    load = cluster.workload(pair.path)
    pair.b.power_cut()
    pair.a.wait_status(state="out-of-sync")
    pair.a.ctl("switchover", "vms", code=3)
    load.finish()


def test_promote_is_refused_while_the_primary_serves_alone(cluster, pair):
    load = cluster.workload(pair.path)
    cluster.network.isolate(pair.b)
    pair.a.wait_status(state="out-of-sync")
    pair.b.ctl("promote", "vms", code=3)
    load.finish()


def test_a_clean_stop_hands_over_first(cluster):
    """With no witness, only a handover can make the secondary serve."""
    pair = cluster.pair(cluster.node("a"), cluster.node("b"))
    load = cluster.workload(pair.path)
    pair.a.stop()
    assert not pair.a.mounted()
    load.stop()
    load.check(pair.b.wait_serving())
    cluster.workload(pair.b.path()).finish()


def test_each_directory_fails_over_by_itself(cluster):
    a, b, witness = cluster.node("a"), cluster.node("b"), cluster.witness()
    cluster.pair(a, b, witness, name="left")
    cluster.pair(b, a, witness, name="right")
    left, right = cluster.workload(a.path("left")), cluster.workload(b.path("right"))
    a.power_cut()
    left.check(b.wait_serving("left"))
    right.finish()
    right.check(b.path("right"))

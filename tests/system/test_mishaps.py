"""What operators of replicated stores have suffered: backups, moves, blackouts, clocks, laggards.

Each story has one variant in `make test`, and the others in `make torture`.
"""

import errno
import glob
import itertools
import os
import shutil
import time

import pytest

from harness import KIB, MIB, DiskImage, assert_same_tree, describe_tree, holds_for, run
from harness.damage import StoredFile
from harness.files import write_random

YEAR = 365 * 24 * 3600
BRISK = "peer-timeout=1s"
TWO_TAKEOVERS_SECONDS = 2.5  # with BRISK


def variants(everything, quick):
    return [pytest.param(*each, marks=() if each == quick else pytest.mark.torture)
            for each in everything]


def make_pair(cluster, witness=True, **options):
    a, b = (cluster.node(name, **options) for name in "ab")
    return cluster.pair(a, b, cluster.witness(**options) if witness else None)


def says(node, words):
    def status_with_words():
        status = node.status()
        return words in (status["problem"] or "") and status
    return node.cluster.wait_until(status_with_words, f"{node} to report '{words}'")


# Backups

def take_backup(node):
    """Like a snapshot of its disk: the pair notices nothing, so the epoch stays."""
    backup = node.cluster.scratch("backup") / "state"
    node.freeze()
    run("cp", "-a", node.state, backup)
    node.thaw()
    return backup


def restore(node, backup):
    node.wipe()
    backup.rename(node.state)
    return node.start()


def backup_and_go_on(pair, node):
    """Returns the backup, and a workload that only the present copies hold."""
    pair.set("peer-timeout=10s")
    (pair.path / "old").touch()
    backup = take_backup(node)
    pair.set(BRISK)
    load = pair.cluster.workload(pair.path)
    load.finish()
    return backup, load


@pytest.mark.parametrize("restored, witness", variants(
    itertools.product("ab", [True, False]), quick=("a", False)))
def test_a_node_restored_beside_its_running_peer_loses_nothing(cluster, restored, witness):
    pair = make_pair(cluster, witness)
    node = getattr(pair, restored)
    backup, load = backup_and_go_on(pair, node)
    node.power_cut()
    restore(node, backup)
    load.check(pair.other(node).wait_serving())
    pair.wait_in_sync()
    assert not node.status()["kept_diverged"]


@pytest.mark.parametrize("restored, witness", variants(
    itertools.product("ab", [True, False]), quick=("a", True)))
def test_a_node_restored_while_its_peer_is_away_waits_for_it(cluster, restored, witness):
    pair = make_pair(cluster, witness)
    pair.set(BRISK)
    node = getattr(pair, restored)
    backup = take_backup(node)
    for _ in range(2):
        pair.primary.ctl("switchover", "vms")
        pair.wait_protected() if witness else pair.wait_in_sync()
    if not witness and node is pair.a:
        pair.a.ctl("switchover", "vms")  # else nothing could show that the peer is current
    load = cluster.workload(pair.path)
    load.finish()
    cluster.power_cut(*pair.nodes)

    restore(node, backup)
    holds_for(TWO_TAKEOVERS_SECONDS, lambda: not pair.serving(), "the old copy does not serve")
    assert "Bring back the peer" in node.status()["action"]
    node.ctl("promote", "vms", code=3)
    load.check(pair.other(node).start().wait_serving())


@pytest.mark.torture
@pytest.mark.parametrize("restored", ["a", "b"])
def test_a_backup_too_young_to_tell_serves_and_the_peer_keeps_what_it_lacks(cluster, restored):
    pair = make_pair(cluster)
    node = getattr(pair, restored)
    pair.set(BRISK)
    (pair.path / "old").touch()
    pair.wait_protected()
    backup = take_backup(node)
    load = cluster.workload(pair.path)
    load.finish()
    cluster.power_cut(*pair.nodes)

    assert os.listdir(restore(node, backup).wait_serving()) == ["old"]
    peer = pair.other(node).start()
    pair.wait_in_sync()
    assert "--diverged" in says(peer, "diverged")["action"]
    load.check(peer.export("vms", "--diverged"))


@pytest.mark.torture
@pytest.mark.time_limit(300)
def test_a_backup_older_than_a_ticket_does_not_serve_though_nothing_has_happened(cluster, pair):
    pair.set("peer-timeout=400ms")
    backup = take_backup(pair.a)
    pair.wait_protected()
    load = cluster.workload(pair.path, writers=1, pause=0.2)
    time.sleep(300 * 0.4 + 2)
    pair.wait_protected()
    load.finish()
    cluster.power_cut(*pair.nodes)
    restore(pair.a, backup)
    holds_for(TWO_TAKEOVERS_SECONDS, lambda: not pair.serving(), "the old copy does not serve")
    load.check(pair.b.start().wait_serving())


@pytest.mark.parametrize("resync, witness", variants(
    itertools.product(["half done", "done"], [True, False]), quick=("half done", True)))
def test_a_primary_is_restored_from_a_backup_taken_during_an_outage(cluster, resync, witness):
    """The backup's change map does not know of later writes, which the secondary has received."""
    pair = make_pair(cluster, witness)
    a, b, image = pair.a, pair.b, pair.path / "image"
    write_random(image, 8 * MIB)
    file_id = image.stat().st_ino
    pair.stop_secondary()
    write_random(a.path() / "more than the log holds", 20 * MIB)
    pair.verify("--deep")  # it destages, so the backup has the map
    backup, older = take_backup(a), describe_tree(a.path())
    write_random(image, 8 * MIB)
    newer, last_osn = describe_tree(a.path()), a.status()["osn"]

    pair.set("resync-rate=2MiB" if resync == "half done" else "resync-rate=0")
    b.start()
    if resync == "half done":
        cluster.wait_until(lambda: (a.status()["resync"] or {}).get("bytes_done", 0) > 4 * MIB,
                           "the later writes to be under way")
        b.stop()
        assert StoredFile(b, file_id, MIB).read() == image.read_bytes()[:MIB]
        a.power_cut()
    else:
        pair.wait_protected() if witness else pair.wait_in_sync()
        cluster.power_cut(a, b)
    restore(a, backup)
    if resync == "half done" and witness:
        # Once it has passed the OSNs that it lost, numbers alone no longer give it away.
        while a.wait_status(serving=True)["osn"] <= last_osn + 10:
            write_random(a.wait_serving() / "since the restore", 4 * KIB)
        older = describe_tree(a.path())
    b.start()
    if resync == "done" and not witness:
        says(b, "this node has the newer")
        b.ctl("promote", "vms", "--accept-data-loss")
    pair.wait_in_sync()
    pair.verify("--deep")
    for node in pair.nodes:
        assert_same_tree(older if resync == "half done" else newer, node.export(), ignore=["holes"])


def test_with_no_primary_left_the_status_names_the_newer_copy(cluster):
    pair = make_pair(cluster, witness=False)
    backup = take_backup(pair.a)
    pair.stop_secondary().start()
    pair.wait_in_sync()
    load = cluster.workload(pair.path)
    load.finish()
    pair.a.power_cut()
    restore(pair.a, backup)
    assert "on the peer" in says(pair.a, "the peer has the newer")["action"]
    assert "run here" in says(pair.b, "this node has the newer")["action"]
    pair.b.ctl("promote", "vms", "--accept-data-loss")
    load.check(pair.b.wait_serving())


# Moves and namesakes

@pytest.mark.parametrize("witness, peer", variants(
    itertools.product([True, False], ["running", "away"]), quick=(False, "running")))
def test_the_disk_of_a_primary_moves_to_a_machine_with_another_name(cluster, witness, peer):
    pair = make_pair(cluster, witness)
    load = cluster.workload(pair.path)
    cluster.power_cut(pair.a, *([pair.b] if peer == "away" else []))
    old, pair.a = pair.a, cluster.node("c", start=False)
    old.state.rename(pair.a.state)
    pair.a.start()
    if peer == "away":
        if witness:
            load.check(pair.a.wait_serving())
        pair.b.start()
    pair.wait_in_sync()
    load.check(pair.path)
    seen = pair.b.status()["peer"]
    assert (seen["name"], seen["address"]) == ("c", pair.a.address)
    assert pair.b.status()["outcome"] in ("up to date", "log catch-up", "snapshot resync")

    pair.primary.ctl("switchover", "vms")
    pair.wait_in_sync()
    cluster.workload(pair.path).finish()


def test_a_namesake_at_the_address_of_the_peer_is_left_alone(cluster, pair):
    """The peer's machine was set up anew, and given a directory of the same name by hand."""
    pair.forget()
    (pair.path / "ours").touch()
    pair.stop_secondary().wipe()
    cluster.network.cut(pair.a, pair.b)
    (pair.b.start().create() / "theirs").touch()
    cluster.network.heal()
    says(pair.a, "unrelated")
    assert os.listdir(pair.a.path()) == ["ours"] and os.listdir(pair.b.path()) == ["theirs"]
    assert pair.b.ctl("pair", "vms", "--peer", pair.a.address, code=None).returncode in (1, 3)

    pair.b.ctl("destroy", "vms", "--delete-all-data")
    pair.wait_protected()
    assert os.listdir(pair.b.export()) == ["ours"]


@pytest.mark.torture
def test_namesakes_share_a_witness(cluster, pair):
    other = cluster.pair(cluster.node("c"), cluster.node("d"), pair.witness)
    loads = [cluster.workload(each.path) for each in (pair, other)]
    pair.a.power_cut()
    loads[0].check(pair.b.wait_serving())
    loads[1].finish()
    assert other.serving() == [other.a] and other.a.status()["automatic_failover"]


# Blackouts

@pytest.mark.parametrize("first, second, third", variants(
    itertools.permutations(["a", "b", "witness"]), quick=("b", "witness", "a")))
def test_everything_loses_power_and_returns_in_any_order(cluster, first, second, third):
    pair = make_pair(cluster, disk=DiskImage(size=512 * MIB, volatile_cache=True))
    pair.set(BRISK)
    load = cluster.workload(pair.path)
    cluster.power_cut(pair.a, pair.b, pair.witness)
    load.stop()

    getattr(pair, first).start()
    if first != "witness":
        holds_for(TWO_TAKEOVERS_SECONDS, lambda: not pair.serving(), "one alone does not serve")
        says(getattr(pair, first), "the witness does not answer")
    getattr(pair, second).start()
    load.check(pair.path)
    later = cluster.workload(pair.path)
    getattr(pair, third).start()
    pair.wait_protected()
    later.finish()
    load.check(pair.path)


# Clocks

class WallClock:
    """The time of day as one daemon sees it. Its other clocks stay true."""

    def __init__(self, daemon):
        self._file = daemon.folder / "clock"
        self.jump(0)
        daemon.environment.update(
            LD_PRELOAD=glob.glob("/usr/lib/*/faketime/libfaketimeMT.so.1")[0],
            FAKETIME_TIMESTAMP_FILE=str(self._file), FAKETIME_NO_CACHE="1",
            FAKETIME_DONT_FAKE_MONOTONIC="1", FAKETIME_FORCE_MONOTONIC_FIX="0", NO_FAKE_STAT="1")

    def jump(self, offset_seconds):
        draft = self._file.with_suffix(".new")
        draft.write_text(f"{offset_seconds:+}\n")
        draft.rename(self._file)


@pytest.mark.parametrize("jumping", variants([["a"], ["b"], ["w"], ["abw"]], quick=["a"]))
def test_the_wall_clock_jumps_by_a_year_both_ways(cluster, jumping):
    a, b = (cluster.node(name, start=False) for name in "ab")
    daemons = {"a": a, "b": b, "w": cluster.witness(start=False)}
    clocks = [WallClock(daemons[name]) for name in jumping]
    pair = cluster.pair(*(daemon.start() for daemon in daemons.values()))
    pair.set("verify-interval=1s", f"spare={cluster.node('c').address}", "replace-after=1h")
    load = cluster.workload(pair.path, writers=1, pause=0.02)
    epoch, file_ids = a.status()["epoch"], []

    for offset in (YEAR, -YEAR):
        for clock in clocks:
            clock.jump(offset)
        seen_by_a = time.time() + (offset if "a" in jumping else 0)
        (a.path() / str(offset)).touch()
        made = (a.path() / str(offset)).stat()
        assert abs(made.st_mtime - seen_by_a) < 60
        file_ids.append(made.st_ino)
        cluster.wait_until(lambda: 0 < a.status()["integrity"]["last_verify"] - seen_by_a < 60,
                           "verifies to go on")
        load.wait_progress()
    assert file_ids == sorted(file_ids)
    assert a.status()["epoch"] == epoch and a.status()["automatic_failover"]

    # An absence is not measured by the wall clock, and neither is a lease.
    a.power_cut()
    load.check(b.wait_serving())
    for clock in clocks:
        clock.jump(YEAR)
    holds_for(1, lambda: b.status()["peer"]["address"] == a.address, "b waits for its peer")


# Laggards and full disks

@pytest.mark.time_limit(240)
@pytest.mark.parametrize("megabits", variants([[64], [12]], quick=[64]))
def test_a_slow_secondary_rejoins_under_load_and_never_stalls_the_primary(cluster, pair, megabits):
    a = pair.a
    pair.stop_secondary()
    write_random(a.path() / "outage", 2 * MIB)
    pair.set("resync-rate=64KiB")
    a.host.run("tc", "qdisc", "add", "dev", "eth0", "root", "tbf", "rate", f"{megabits}mbit",
               "burst", 64 * KIB, "latency", "50ms")
    pair.b.start()
    cluster.wait_until(lambda: (a.status()["resync"] or {}).get("bytes_done"), "the resync")
    load = cluster.workload(a.path(), writers=1, pause=0.1)
    sessions = a.logged("the session with the peer has ended")

    def backlog():
        return a.status()["osn"] * 256 * KIB - a.host.sent_bytes()
    before = backlog()
    fio = cluster.spawn("fio", "--name=hog", f"--filename={a.path() / 'new'}", "--size=4m",
                        "--rw=write", "--bs=256k", "--direct=1", "--thread", "--time_based",
                        "--runtime=230", f"--output={cluster.folder}/fio")
    cluster.wait_until(lambda: backlog() - before > 24 * MIB, "the secondary to fall behind")
    pair.set("resync-rate=0")

    # A stall is counted in the bytes that cross the link meanwhile, which no slow machine adds to.
    stalled_bytes, osn, mark, start = 0, 0, 0, a.host.sent_bytes()
    while (status := a.status())["state"] != "in-sync":
        sent = a.host.sent_bytes()
        assert sent - start < 160 * MIB, "the resync does not end"
        if status["osn"] != osn:
            osn, mark = status["osn"], sent
        stalled_bytes = max(stalled_bytes, sent - mark)
        time.sleep(0.1)
    assert fio.poll() is None and a.logged("the session with the peer has ended") == sessions
    assert stalled_bytes < 12 * MIB, "clients waited while the link worked off a backlog"
    load.finish()


@pytest.mark.parametrize("state", variants([["in sync"], ["alone"]], quick=["alone"]))
def test_a_primary_that_clients_have_filled_restarts_and_is_emptied_by_deleting(cluster, state):
    pair = cluster.pair(cluster.node("a", disk=DiskImage()), cluster.node("b"), cluster.witness())
    reserved = shutil.disk_usage(pair.a.state).free - shutil.disk_usage(pair.path).free
    pair.a.disk.fill(leave=reserved + 8 * MIB)
    if state == "alone":
        pair.stop_secondary()
    folder = pair.a.path() / "many"
    folder.mkdir()
    with pytest.raises(OSError) as refusal:
        for number in range(1000):
            write_random(folder / str(number), 64 * KIB)
    assert refusal.value.errno == errno.ENOSPC and number > 32
    first = (folder / "0").read_bytes()

    pair.a.disk.fill()
    cluster.power_cut(*[node for node in pair.nodes if node.running])
    pair.a.start().wait_serving()
    assert (folder / "0").read_bytes() == first
    shutil.rmtree(folder)
    pair.a.disk.make_room()
    write_random(pair.a.path() / "new", 4 * MIB)

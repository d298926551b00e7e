"""Whatever meets a switchover or a clean stop, a current copy that reaches the witness serves."""

import itertools
import subprocess
import time

import pytest

from harness.cases import cases
from harness.commands import PATIENCE_SECONDS
from harness.release import mixed_pair


def light_load(node):
    return node.cluster.workload(node.wait_serving(), writers=2, pause=0.02)


def serves_all_of(node, load):
    load.check(node.wait_serving())
    later = light_load(node)
    later.finish()
    return later


@pytest.mark.parametrize("restarted, fault, released", cases(
    [(restarted, fault, released) for restarted, peer in ("ab", "ba")
     for fault in ("power_cut", "kill", "freeze") for released in ("", peer + "w")],
    quick=[("a", "power_cut", "")]))
def test_a_node_that_is_restarted_just_after_its_peer_died_serves(cluster, restarted, fault,
                                                                  released):
    pair = mixed_pair(cluster, released)
    node, load = getattr(pair, restarted), light_load(pair.a)
    getattr(pair.other(node), fault)()
    node.restart()
    serves_all_of(node, load)


@pytest.mark.parametrize("order, released", cases(
    itertools.product(map("".join, itertools.permutations("abw")), ["", "a", "b"]),
    quick=[("wab", ""), ("wba", ""), ("bwa", "")]))
def test_machines_are_stopped_cleanly_in_any_order(cluster, order, released):
    pair = mixed_pair(cluster, released)
    daemons = [{"a": pair.a, "b": pair.b, "w": pair.witness}[name] for name in order]
    last = [daemon for daemon in daemons if daemon in pair.nodes][-1]
    load = light_load(pair.a)
    for daemon in daemons[:2]:
        daemon.stop()
    # With the release, a secondary that stops takes its ticket along, and only the witness helps.
    if released and last is pair.a and not pair.witness.running:
        pair.witness.start()
    if last.running:
        load = serves_all_of(last, load)
    for daemon in daemons:
        if daemon.running:
            daemon.stop()

    pair.witness.start()
    serves_all_of(last.start(), load)


def switchover_seconds(pair):
    began = time.monotonic()
    pair.primary.ctl("switchover", "vms")
    return time.monotonic() - began


@pytest.mark.time_limit(600)
@pytest.mark.parametrize("victim, moments, released", cases(
    [("secondary", 2, ""), *itertools.product(["primary", "secondary"], [16], ["", "a", "b"])],
    quick=[("secondary", 2, "")]))
def test_a_node_dies_at_any_moment_of_a_switchover(cluster, victim, moments, released):
    pair = mixed_pair(cluster, released)
    pair.set("peer-timeout=1s")
    for moment in range(moments):
        pair.wait_protected()
        if pair.primary is pair.a:
            pair.a.ctl("switchover", "vms")
            pair.wait_protected()
        seconds = switchover_seconds(pair)
        pair.wait_protected()
        load = light_load(pair.a)
        # The role moves as soon as the kernel's caches have run out, so let them do so first.
        load.finish()
        time.sleep(0.5)
        node = pair.a if victim == "primary" else pair.b
        command = cluster.spawn(*pair.a.ctl_command("switchover", "vms"),
                                stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        time.sleep(seconds * (moment + 1) / (moments + 1))
        node.power_cut()
        # The release hands over by yielding, after which the old primary needs its peer.
        if released and victim == "secondary":
            node.start()
            later = serves_all_of(pair.primary, load)
        else:
            later = serves_all_of(pair.other(node), load)
            node.start()
        command.wait(PATIENCE_SECONDS)
        pair.wait_in_sync()
        assert len(pair.serving()) == 1
        later.check(pair.path)


@pytest.mark.torture
@pytest.mark.parametrize("released", ["a", "b", "aw", "bw", "w"])
def test_the_role_moves_both_ways_beside_the_previous_release(cluster, released):
    pair = mixed_pair(cluster, released)
    moves = [lambda node: node.ctl("switchover", "vms"), lambda node: node.stop(),
             lambda node: node.power_cut()]
    for move in moves:
        for node in pair.nodes:
            load = light_load(node)
            move(node)
            serves_all_of(pair.other(node), load)
            if not node.running:
                node.start()
            pair.wait_protected()

"""Cables, disks and links that half work: clients are served again with no operator."""

import pytest

from harness import KIB, DiskImage, holds_for, links
from harness.commands import LONGER_THAN_A_TAKEOVER_SECONDS
from harness.files import write_random
from harness.release import mixed_pair
from nfs_clients import CLUSTER_IP, datastore, rpc
from nfs_clients.datastore import has_address

DEVICE = DiskImage(volatile_cache=True)
LONGER_THAN_A_HANG_SECONDS = 20


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.torture)


def light_load(pair):
    return pair.cluster.workload(pair.path, writers=2, pause=0.05)


def wait_problem(node, text):
    def named():
        return text in ((status := node.status())["problem"] or "") and status
    return node.cluster.wait_until(named, f"{node} to report '{text}'", interval=0.2)


def wait_healthy(pair):
    pair.wait_protected()
    for node in pair.nodes:
        node.wait_status(health="ok", problem=None)


def stays_with(pair, node, seconds=LONGER_THAN_A_TAKEOVER_SECONDS):
    holds_for(seconds, lambda: pair.serving() == [node], f"only {node} serves", interval=0.2)


def read_over_nfs(cluster, name):
    def attempt():
        try:
            client = rpc.Client(cluster.client, CLUSTER_IP, timeout=1)
            return client.read(client.lookup(client.mount(), name), KIB)[0]
        except OSError:
            return None
    return cluster.wait_until(attempt, "the cluster IP to answer")


# The link to the clients

def test_a_primary_that_loses_its_link_to_the_clients_hands_over(cluster):
    pair = datastore(cluster, back_network=True)
    (pair.path / "file").write_text("kept")
    assert read_over_nfs(cluster, "file") == b"kept"
    load = light_load(pair)
    links.pull_cable(pair.a)
    load.check(pair.b.wait_serving())
    assert read_over_nfs(cluster, "file") == b"kept"
    assert not has_address(pair.a, CLUSTER_IP)

    pair.wait_in_sync()
    for node in pair.nodes:
        status = wait_problem(node, "the secondary could not take over")
        assert "eth0" in status["problem"]
        assert (status["health"], status["automatic_failover"]) == ("warning", False)
    for node in pair.nodes:
        refusal = node.ctl("switchover", "vms", code=3).stderr
        assert "the peer cannot serve" in refusal and "eth0" in refusal
    assert pair.serving() == [pair.b]


@pytest.mark.torture
def test_nothing_moves_when_both_nodes_lose_their_link_to_the_clients(cluster):
    pair = datastore(cluster, back_network=True)
    (pair.path / "file").write_text("kept")
    load = light_load(pair)
    for node in pair.nodes:
        links.pull_cable(node)
    for node in pair.nodes:
        assert wait_problem(node, "the primary is not fit to serve")["health"] == "warning"
    stays_with(pair, pair.a, 8)
    for node in pair.nodes[::-1]:  # the ports of a switch do not come up all at once
        links.plug_cable(node)
    wait_healthy(pair)
    assert read_over_nfs(cluster, "file") == b"kept"
    load.finish()


@pytest.mark.torture
def test_a_flapping_link_moves_the_role_once(cluster):
    pair = datastore(cluster, back_network=True)
    links.pull_cable(pair.a)
    pair.b.wait_serving()
    load = light_load(pair)
    for change in [links.plug_cable, links.pull_cable] * 4 + [links.plug_cable]:
        change(pair.a)
        stays_with(pair, pair.b, 2)
    wait_healthy(pair)
    load.finish()


# Disks that hang

@pytest.mark.time_limit(240)
@pytest.mark.parametrize("device, busy", [("data", False), slow("data", True), slow("log", False),
                                          slow("log", True)])
def test_a_primary_with_one_hung_device_makes_way(cluster, device, busy):
    log = cluster.disk("log", DEVICE)
    a = cluster.node("a", disk=DEVICE, flags=["--nvlog", log.path / "nvlog"])
    pair = cluster.pair(a, cluster.node("b"), cluster.witness())
    load = light_load(pair)
    if not busy:
        load.finish()
        pair.verify("--deep")  # it destages, so only a probe can meet the hang
    disk = log if device == "log" else a.disk
    disk.hang_device()
    load.check(pair.b.wait_serving())
    later = cluster.workload(pair.b.path(), writers=2, pause=0.05)
    assert pair.b.status()["health"] != "ok"
    disk.unhang()
    pair.wait_in_sync()
    later.finish()
    assert pair.serving() == [pair.b]


@pytest.mark.torture
def test_an_idle_secondary_with_a_hung_disk_is_not_counted_on(cluster):
    pair = cluster.pair(cluster.node("a"), cluster.node("b", disk=DEVICE), cluster.witness())
    pair.b.disk.hang_device()
    assert pair.a.wait_status(automatic_failover=False)["health"] != "ok"
    pair.a.ctl("switchover", "vms", code=3)
    light_load(pair).finish()
    pair.b.disk.unhang()
    wait_healthy(pair)
    assert pair.serving() == [pair.a]


@pytest.mark.torture
def test_service_comes_back_after_the_disks_of_both_nodes_have_hung(cluster):
    pair = cluster.standard_pair(disk=DEVICE)
    load = light_load(pair)
    for node in pair.nodes:
        node.disk.hang_device()
    cluster.wait_until(lambda: pair.a.status()["health"] != "ok", "a to notice")
    holds_for(LONGER_THAN_A_HANG_SECONDS, lambda: not pair.b.status()["serving"],
              "b does not serve")
    for node in pair.nodes:
        node.disk.unhang()
    wait_healthy(pair)
    load.stop()
    load.check(pair.path)


def test_an_idle_primary_whose_disk_dies_makes_way(cluster):
    pair = cluster.pair(cluster.node("a", disk=DiskImage()), cluster.node("b"), cluster.witness())
    (pair.path / "file").write_text("kept")
    pair.verify("--deep")
    pair.a.disk.die()
    assert (pair.b.wait_serving() / "file").read_text() == "kept"
    pair.a.power_cut()


# A secondary that does not keep up

def attempts(primary):
    return primary.logged("recovering the secondary")


def rejoins_whole(pair, load):
    wait_healthy(pair)
    load.finish()
    pair.a.kill()
    load.check(pair.b.wait_serving())


@pytest.mark.time_limit(240)
@pytest.mark.parametrize("watch_seconds", [0, slow(30)])
def test_a_secondary_whose_disk_crawls_is_left_behind_and_comes_back(cluster, watch_seconds):
    pair = cluster.pair(cluster.node("a"), cluster.node("b", disk=DEVICE), cluster.witness())
    load = light_load(pair)
    pair.b.disk.crawl()
    status = wait_problem(pair.a, "the secondary was left behind")
    assert (status["health"], status["automatic_failover"]) == ("at-risk", False)
    load.wait_progress(20)
    before = attempts(pair.a)
    holds_for(watch_seconds, lambda: attempts(pair.a) == before, "clients are spared a new try")
    pair.b.disk.unhang()
    rejoins_whole(pair, load)


@pytest.mark.torture
@pytest.mark.time_limit(400)
def test_a_crawling_secondary_of_the_previous_release_is_left_behind(cluster):
    pair = mixed_pair(cluster, "b", disk=DEVICE)
    load = light_load(pair)
    pair.b.disk.crawl()
    wait_problem(pair.a, "the secondary was left behind")
    load.wait_progress(400)  # at the pace of the crawl, that would take half an hour
    pair.b.disk.unhang()
    rejoins_whole(pair, load)


@pytest.mark.torture
@pytest.mark.time_limit(400)
def test_a_primary_of_the_previous_release_loses_nothing_to_a_crawling_secondary(cluster):
    """That primary leaves nobody behind for slowness, so only the secondary can tell."""
    pair = mixed_pair(cluster, "a", disk=DEVICE)
    load = light_load(pair)
    pair.b.disk.crawl()
    assert pair.b.wait_status(automatic_failover=False)["health"] != "ok"
    load.wait_progress(2)
    pair.b.disk.unhang()
    rejoins_whole(pair, load)


@pytest.mark.torture
@pytest.mark.time_limit(400)
def test_a_secondary_behind_a_slow_link_is_left_behind_and_comes_back(cluster, pair):
    load = cluster.workload(pair.path, writers=8, pause=0.05)
    links.throttle(pair.b, "256kbit")
    assert wait_problem(pair.a, "the secondary was left behind")["health"] == "at-risk"
    load.wait_progress(400)  # more than the link carries in ten minutes
    links.unthrottle(pair.b)
    rejoins_whole(pair, load)


@pytest.mark.torture
def test_a_strict_pair_waits_for_a_crawling_secondary_and_says_so(cluster):
    pair = cluster.standard_pair(["--strict"], disk=DEVICE)
    load = light_load(pair)
    pair.b.disk.crawl()
    assert wait_problem(pair.a, "secondary")["health"] != "ok"
    load.wait_progress(2)
    counts = load.halt()
    pair.b.disk.unhang()
    pair.a.kill()
    pair.b.stop()
    load.check(pair.b.export(), counts)


@pytest.mark.time_limit(240)
@pytest.mark.parametrize("busy", [True, slow(False)])
def test_lost_jumbo_frames_are_named_and_the_pair_heals_with_the_switch(cluster, busy):
    a, b = cluster.node("a"), cluster.node("b")
    links.use_jumbo_frames(a, b)
    pair = cluster.pair(a, b, cluster.witness())
    load = light_load(pair)
    if not busy:
        load.finish()
    links.drop_large_frames(a, b)
    status = wait_problem(a, "MTU")
    assert "same MTU" in status["action"] and status["health"] == "at-risk"
    before = attempts(a)
    if not busy:
        load = light_load(pair)
    write_random(a.path() / "large", 256 * KIB)
    load.wait_progress(20)
    assert attempts(a) == before
    links.pass_large_frames(a, b)
    rejoins_whole(pair, load)


# The witness

@pytest.mark.parametrize("cut_off", ["b", slow("a")])
def test_both_nodes_warn_when_one_does_not_reach_the_witness(cluster, pair, cut_off):
    cluster.network.cut(getattr(pair, cut_off), pair.witness)
    for node in pair.nodes:
        wait_problem(node, "witness")
        node.wait_status(state="in-sync", health="warning", automatic_failover=False)
    cluster.network.heal()
    wait_healthy(pair)
    assert pair.serving() == [pair.a]

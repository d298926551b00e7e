"""Running a cluster for years: spares, rolling restarts, new keys and many directories."""

import re
import signal

import pytest

from harness import BIN, GIB, DiskImage, Pair, holds_for, run
from nfs_clients import CLUSTER_IP, Linux, datastore

DIRECTORIES = 50

WRITER = """
count=0
until [ -e /run/stop ]; do
    count=$((count + 1))
    echo $count | dd of=new conv=fsync status=none
    mv new last
    [ "$(cat last)" = $count ]
    if [ -e /run/report ]; then rm /run/report; echo going; fi
done
echo $count
"""


def adopt(cluster, pair, survivor, spare):
    pair.forget()
    cluster.pairs.append(Pair(pair.name, survivor, spare, pair.witness))
    cluster.pairs[-1].wait_protected()
    return cluster.pairs[-1]


@pytest.mark.parametrize("lost", ["primary", "secondary"])
def test_the_spare_replaces_a_lost_peer_whose_return_does_no_harm(cluster, pair, lost):
    spare, old = cluster.node("c"), getattr(pair, lost)
    survivor = pair.other(old)
    pair.set(f"spare={spare.address}", "replace-after=2s")
    (pair.path / "file").write_text("before")
    old.power_cut()
    new = adopt(cluster, pair, survivor, spare)
    assert spare.ctl("get", "vms", "spare").stdout == "none\n"

    load = cluster.workload(new.path)
    epoch = survivor.status()["epoch"]
    old.start()
    cluster.wait_until(lambda: "paired with another" in (old.status()["problem"] or ""),
                       "the old peer to hear that it was replaced")
    holds_for(3, lambda: not old.status()["serving"] and not old.mounted(), "it does not serve")
    load.finish()
    assert {"state": "in-sync", "epoch": epoch}.items() <= survivor.status().items()

    survivor.power_cut()
    load.check(spare.wait_serving())
    assert (spare.path() / "file").read_text() == "before"
    assert not old.status()["serving"]
    old.ctl("unpair", "vms")
    old.ctl("destroy", "vms", "--delete-all-data")
    assert spare.status()["serving"]


def test_a_peer_is_given_up_only_when_overdue_and_the_spare_answers(cluster, pair):
    spare = cluster.node("c")
    pair.set(f"spare={spare.address}", "replace-after=1h")
    pair.b.stop()
    holds_for(1.5, lambda: not spare.directories(), "the spare stays empty")
    spare.stop()
    pair.set("replace-after=1s")
    cluster.wait_until(lambda: "cannot bring in the spare" in pair.a.log(), "an attempt")
    pair.b.start()
    pair.wait_protected()

    pair.b.stop()
    spare.start()
    adopt(cluster, pair, pair.a, spare)
    assert pair.a.log().count("cannot bring in the spare") == 1


def test_the_spare_lets_a_strict_directory_write_again(cluster):
    pair, spare = cluster.standard_pair(["--strict"]), cluster.node("c")
    pair.set(f"spare={spare.address}", "replace-after=1s")
    pair.b.kill()
    (pair.a.path() / "file").write_text("text")
    adopt(cluster, pair, pair.a, spare)
    assert (spare.export() / "file").read_text() == "text"


def rewrite_key(cluster, daemon, text, outcome="reloaded the key file|read the keys in"):
    daemon.key.write_text(text)
    before = daemon.log()
    daemon.process.send_signal(signal.SIGHUP)
    cluster.wait_until(lambda: re.search(outcome, daemon.log()[len(before):]),
                       f"{daemon} to reload")


def test_a_bad_key_file_at_a_reload_keeps_the_keys(cluster, single):
    peer, good = cluster.node("b"), cluster.key.read_text()
    rewrite_key(cluster, single, "garbage\n", "the keys stay as they were")
    assert "not a replicafs key" in single.ctl("reload", code=1).stderr
    cluster.pair(single, peer)
    cluster.key.write_text(good)
    single.ctl("reload")


@pytest.mark.time_limit(300)
def test_a_new_key_and_a_rolling_restart_give_an_nfs_client_no_error(cluster):
    pair = datastore(cluster)
    daemons = (*pair.nodes, pair.witness)
    linux = Linux(cluster).mount(CLUSTER_IP)
    writer = linux.start(WRITER)

    def assert_going():
        linux.run("cd /run; touch report")
        assert writer.read_line() == "going"

    keys = cluster.scratch("keys")
    run(BIN / "replicactl", "keygen", keys / "new")
    run(BIN / "replicactl", "keygen", "--witness-from", keys / "new", keys / "witness")
    old = cluster.key.read_text()
    new = {daemon: (keys / ("witness" if daemon is pair.witness else "new")).read_text()
           for daemon in daemons}
    # The restart also gives each daemon a key file of its own.
    for daemon in daemons:
        daemon.key = keys / daemon.name
        daemon.key.write_text(old)
        assert_going()
        daemon.restart()
        pair.wait_protected()

    for keeps_old in (True, False):
        for daemon in daemons:
            rewrite_key(cluster, daemon, new[daemon] + (old if keeps_old else ""))
            assert_going()
            # New connections must work at every stage, whichever keys each side has.
            pair.primary.ctl("switchover", "vms")
            pair.wait_protected()
    pair.witness.restart()
    pair.wait_protected()
    assert_going()
    linux.run("cd /run; touch stop")
    assert writer.wait().split() == (pair.path / "last").read_text().split()

    stranger = cluster.node("c")
    stranger.create("other")
    assert "same key" in stranger.ctl("pair", "other", "--peer", pair.a.address, code=1).stderr


@pytest.mark.time_limit(400)
def test_fifty_directories_with_mixed_roles_and_two_peers_all_fail_over(cluster):
    witness = cluster.witness()
    # Each database takes as much address space as its disk is large, and TSan leaves little.
    hub, *peers = (cluster.node(name, disk=DiskImage(size=8 * GIB)) for name in "abc")
    pairs = []
    for number in range(DIRECTORIES):
        nodes = (hub, peers[number % 2]) if number % 4 < 2 else (peers[number % 2], hub)
        pairs.append(cluster.pair(*nodes, witness, name=f"d{number}", wait=False))
        (nodes[0].path(f"d{number}") / "file").write_text(str(number))

    def everywhere(nodes, **fields):
        return all(fields.items() <= status.items()
                   for node in nodes for status in node.directories().values())
    cluster.wait_until(lambda: everywhere([hub, *peers], state="in-sync", automatic_failover=True),
                       "all to be protected", interval=0.2)
    assert len(hub.directories()) == DIRECTORIES

    hub.power_cut()
    cluster.wait_until(lambda: everywhere(peers, serving=True), "all to fail over", interval=0.2)
    for number, pair in enumerate(pairs):
        with open(pair.other(hub).path(pair.name) / "file", "r+") as file:
            assert file.read() == str(number)
            file.write(" and more")

"""An NFS 4 session goes on with the next primary, and a lease ends only through its client."""

import os
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import KIB, MIB, DiskImage, holds_for
from harness.links import plug_cable, pull_cable
from nfs_clients import CLUSTER_IP, datastore, fail_over, nfs4, switch_over
from nfs_clients.datastore import open_up
from nfs_clients.nfs4 import BOTH, GETFH, SAVEFH, putfh

LEASE_SECONDS = 5


def cut_both(pair):
    pair.wait_protected()
    pair.cluster.power_cut(*pair.nodes)
    for node in pair.nodes:
        node.start()


@pytest.mark.parametrize("outage", [fail_over, switch_over, cut_both])
def test_opens_locks_and_the_results_of_calls_outlive_the_server(cluster, outage):
    pair = datastore(cluster, settings=["peer-timeout=1s"], disk=DiskImage())
    client, other = (nfs4.connect(cluster, CLUSTER_IP, name) for name in ("client", "other"))
    root = client.root()
    image, gone, closed, twin = (client.open(root, name, create=True)
                                 for name in ("image", "gone", "closed", "twin"))
    client.run(putfh(gone.handle), nfs4.write(gone.stateid, b"kept"), putfh(root),
               nfs4.remove("gone"))
    spare = client.run(putfh(image.handle), nfs4.write(image.stateid, bytes([1]) * 8 * KIB),
                       nfs4.lock(image.stateid, 100, 1, "spare"))
    calls = [client.prepare(*ops, slot=slot) for slot, ops in enumerate([
        [putfh(root), nfs4.open_("denied", create=True, deny=BOTH), GETFH],
        [putfh(root), nfs4.mkdir("folder"), GETFH],
        [putfh(root), SAVEFH, nfs4.rename("closed", "renamed")],
        [putfh(root), nfs4.remove("folder")],
        [putfh(closed.handle), nfs4.close(closed.stateid)],
        [putfh(image.handle), nfs4.lock(image.stateid)],
        [putfh(image.handle), nfs4.unlock(spare, 100, 1)],
        [putfh(image.handle), SAVEFH, putfh(twin.handle), nfs4.clone(image.stateid, twin.stateid)],
        [putfh(image.handle), nfs4.write(image.stateid, b"first")],
        [putfh(image.handle), nfs4.deallocate(image.stateid, 0, 4 * KIB)]], start=1)]
    results = [client.send(call) for call in calls]
    for file in (image, twin):
        client.run(putfh(file.handle), nfs4.write(file.stateid, b"later"))
    change = client.run(putfh(image.handle), nfs4.getattr64(nfs4.CHANGE))
    opened = other.open(root, "image")

    outage(pair)
    assert [client.send(call) for call in calls] == results
    assert client.run(putfh(image.handle), nfs4.getattr64(nfs4.CHANGE)) == change
    assert sorted(client.run(putfh(root), nfs4.readdir())) == ["denied", "image", "renamed", "twin"]
    for file in (image, twin):
        assert client.run(putfh(file.handle), nfs4.read(file.stateid, 5)) == b"later"
    assert client.run(putfh(gone.handle), nfs4.read(gone.stateid, 9)) == b"kept"
    assert client.status(putfh(closed.handle), nfs4.read(closed.stateid, 1)) == nfs4.BAD_STATEID
    assert other.status(putfh(root), nfs4.open_("denied")) == nfs4.SHARE_DENIED
    assert other.status(putfh(image.handle), nfs4.lock(opened.stateid)) == nfs4.DENIED
    other.run(putfh(image.handle), nfs4.lock(opened.stateid, 100, 1))

    client.run(putfh(gone.handle), nfs4.close(gone.stateid))
    cluster.wait_until(
        lambda: client.status(putfh(gone.handle), nfs4.getattr64(nfs4.SIZE)) == nfs4.STALE,
        "the file with no name to be freed")


def locked_image(cluster, **options):
    pair = datastore(cluster, settings=["peer-timeout=1s", f"nfs-lease={LEASE_SECONDS}s"],
                     **options)
    (pair.path / "image").write_bytes(os.urandom(MIB))
    client = nfs4.connect(cluster, CLUSTER_IP, "holder")
    handle, stateid = client.open(client.root(), "image")
    return pair, client, handle, client.run(putfh(handle), nfs4.lock(stateid))


def test_a_silent_client_loses_its_lock_for_good_and_cannot_write_under_it(cluster):
    pair, holder, handle, held = locked_image(cluster)
    silent_since = time.monotonic()
    holder.run(putfh(handle), nfs4.write(held, b"mine"))
    other = nfs4.connect(cluster, CLUSTER_IP, "other")
    opened = other.open(other.root(), "image")
    cluster.wait_until(lambda: other.status(putfh(handle), nfs4.lock(opened.stateid)) == 0,
                       "the lease to run out")
    assert time.monotonic() > silent_since + LEASE_SECONDS
    assert pair.a.logged("whose lease has run out") == 1

    switch_over(pair)
    assert holder.status(putfh(handle), nfs4.write(held, b"late")) == nfs4.BADSESSION
    returned = nfs4.connect(cluster, CLUSTER_IP, "holder")
    assert returned.status(putfh(handle), nfs4.write(held, b"late")) == nfs4.BAD_STATEID
    assert (pair.path / "image").read_bytes().startswith(b"mine")


def freeze_both(pair):
    for node in pair.nodes:
        node.freeze()
    time.sleep(LEASE_SECONDS + 2)
    for node in pair.nodes:
        node.thaw()


def pull_both_cables(pair):
    for node in pair.nodes:
        pull_cable(node)
    holds_for(LEASE_SECONDS + 3, lambda: not pair.a.logged("whose lease has run out"), "the lease")
    for node in pair.nodes:
        plug_cable(node)


@pytest.mark.parametrize("outage", [
    freeze_both, pytest.param(pull_both_cables, marks=pytest.mark.torture)])
def test_time_without_a_server_does_not_count_against_a_lease(cluster, outage):
    pair, holder, handle, held = locked_image(cluster, back_network=True)
    outage(pair)
    holder.run(putfh(handle), nfs4.write(held, b"mine"))


def with_local_directory(pair):
    pair.a.create("local")
    open_up(pair.a, "local")
    pair.a.ctl("set", "local", f"nfs-lease={LEASE_SECONDS}s")


def test_a_lease_follows_the_address_that_its_client_uses(cluster):
    pair = datastore(cluster, settings=[f"nfs-lease={LEASE_SECONDS}s"], back_network=True,
                     flags=["--nfs-listen", "0.0.0.0:2049"])
    with_local_directory(pair)
    cut_off = nfs4.connect(cluster, CLUSTER_IP, "cut off")
    kept = cut_off.open(cut_off.root("local"), "kept", create=True, deny=BOTH)
    dead = nfs4.Session(nfs4.Insistent(pair.a.host, "127.0.0.1"), "dead")
    for name in ("vms", "local"):
        dead.open(dead.root(name), "freed", create=True, deny=BOTH)
    pull_cable(pair.b)
    pull_cable(pair.a)
    cluster.wait_until(lambda: pair.a.logged("whose lease has run out"),
                       "the lease of the client that could have renewed it to run out")
    for node in pair.nodes:
        plug_cable(node)
    cut_off.run(putfh(kept.handle), nfs4.write(kept.stateid, b"mine"))
    assert "(127.0.0.1), whose lease" in pair.a.log()


@pytest.mark.torture
def test_a_session_waits_for_a_directory_that_is_slow_to_be_served_after_a_restart(cluster):
    pair = datastore(cluster, flags=["--nfs-listen", "0.0.0.0:2049"])
    with_local_directory(pair)
    client = nfs4.connect(cluster, pair.a.host.ipv4)
    handle, stateid = client.open(client.root(), "image", create=True, deny=BOTH)
    for daemon in (pair.witness, *pair.nodes):
        daemon.kill()
    pair.a.start()
    pair.a.wait_serving("local")
    time.sleep(31)
    assert not pair.a.status()["serving"]
    with ThreadPoolExecutor() as pool:
        writing = pool.submit(client.run, putfh(handle), nfs4.write(stateid, b"mine"))
        holds_for(1, lambda: not writing.done(), "the wait")
        pair.b.start()
        pair.witness.start()
        assert writing.result() == 4


def test_a_directory_that_the_peer_serves_keeps_no_unknown_session_waiting(cluster):
    pair = datastore(cluster, flags=["--nfs-listen", "0.0.0.0:2049"])
    with_local_directory(pair)
    switch_over(pair)
    pair.a.restart()
    client = nfs4.connect(cluster, pair.a.host.ipv4)
    client.id = 1, 2, 3, 4
    assert client.status() == nfs4.BADSESSION

"""An NFS call takes effect once at most, however often and wherever it is sent."""

import itertools
import os
import time

import pytest

from harness import KIB, MIB, DiskImage
from nfs_clients import CLUSTER_IP, datastore, exported_node, fail_over, rpc, switch_over
from nfs_clients.datastore import has_address
from nfs_clients.rpc import Client, Hyper, new_attr

BLOCK = 4 * KIB
NOSPC, NOTEMPTY = 28, 66
KEPT_SECONDS, FORGOTTEN_SECONDS = 120, 150
_xids = itertools.count(10**9)


def writing(file, letter, offset=0):
    return rpc.WRITE, file, Hyper(offset), BLOCK, 2, letter * BLOCK


def connect(node, **options):
    return Client(node.cluster.client, node.host.ipv4, **options)


def connect_to_primary(pair):
    pair.cluster.wait_until(lambda: has_address(pair.primary, CLUSTER_IP), "the cluster IP")
    return Client(pair.cluster.client, CLUSTER_IP)


class Story:
    """Calls of every procedure, each followed by others that give a copy of it something to do."""

    def __init__(self, client, name):
        self._client, self._calls = client, []
        client.ok(rpc.MKDIR, client.mount(), name, new_attr(0o755))
        self._root = root = client.mount(f"/vms/{name}")
        file = client.create(root, "file")
        self._first(0, *writing(file, b"1"))
        self._first(0, rpc.SETATTR, file, new_attr(0o600, size=1), 0)
        client.ok(*writing(file, b"2"))
        client.ok(rpc.SETATTR, file, new_attr(0o644), 0)

        makers = [(rpc.CREATE, root, "new", 1, new_attr()), (rpc.CREATE, root, "new", 2, Hyper(7)),
                  (rpc.SYMLINK, root, "new", new_attr(), "target"),
                  (rpc.MKNOD, root, "new", 7, new_attr()), (rpc.LINK, file, root, "new")]
        for maker in makers:
            self._first(0, *maker)
            self._first(rpc.EXIST, rpc.MKDIR, root, "new", new_attr())
            # It finds the file, and so changes nothing.
            if maker[0] == rpc.CREATE:
                self._first(0, rpc.CREATE, root, "new", 0, new_attr())
            client.ok(rpc.REMOVE, root, "new")

        self._first(rpc.NOENT, rpc.REMOVE, root, "kept")
        self._first(rpc.NOENT, rpc.RENAME, root, "kept", root, "moved")
        for removal in ((rpc.REMOVE, root, "kept"), (rpc.RENAME, root, "kept", root, "moved")):
            client.create(root, "kept")
            self._first(0, *removal)
        client.create(root, "kept")

        self._first(0, rpc.MKDIR, root, "gone", new_attr())
        client.ok(rpc.RENAME, root, "gone", root, "folder")
        self._first(0, rpc.RMDIR, root, "folder")
        client.ok(rpc.MKDIR, root, "folder", new_attr())
        client.create(folder := client.lookup(root, "folder"), "inside")
        self._first(NOTEMPTY, rpc.RMDIR, root, "folder")
        client.ok(rpc.REMOVE, folder, "inside")

        client.uid = 7
        self._first(rpc.ACCES, *writing(file, b"3"))
        client.uid = 0
        client.ok(rpc.SETATTR, file, new_attr(0o666), 0)
        self._file = file
        self._state = self._observe(client)

    def _first(self, status, *call):
        xid = next(_xids)
        assert self._client.status(*call, xid=xid) == status
        self._calls.append((status, self._client.uid, xid, call))

    def _observe(self, client):
        return ([(name, client.getattr(handle)._replace(used=0))
                 for name, *_, handle in client.entries(self._root) if name != ".."],
                client.read(self._file, BLOCK))

    def send_copies(self, client):
        for status, client.uid, xid, call in self._calls:
            client.stamp += 1
            assert client.status(*call, xid=xid) == status, call[:3]
        client.uid = 0
        assert self._observe(client) == self._state


def test_copies_change_nothing_on_this_primary_or_any_later_one(cluster):
    pair, stories = datastore(cluster), []

    def check_and_go_on():
        client = connect_to_primary(pair)
        stories.append(Story(client, f"story{len(stories)}"))
        for story in stories:
            story.send_copies(connect_to_primary(pair))

    pair.stop_secondary()
    check_and_go_on()
    pair.b.start()
    switch_over(pair)
    check_and_go_on()
    fail_over(pair).start()
    pair.wait_protected()
    check_and_go_on()
    cluster.power_cut(*pair.nodes)
    for node in pair.nodes:
        node.start()
    pair.wait_in_sync()
    check_and_go_on()


def test_a_call_that_differs_in_anything_is_no_copy(cluster):
    node = exported_node(cluster)
    client = connect(node)
    file = client.create(client.mount(), "file", 0o666)
    almost = (*writing(file, b"1")[:-1], b"1" * (BLOCK - 1) + b"x")
    client.ok(*writing(file, b"1"), xid=77)
    for sender, call, xid in [(client, almost, 77), (client, writing(file, b"1"), 78),
                              (connect(node, uid=7), writing(file, b"1"), 77),
                              (Client(node.host, "127.0.0.1"), writing(file, b"1"), 77),
                              (client, writing(file, b"1", BLOCK), 77)]:
        client.ok(*writing(file, b"0", call[2]))
        sender.ok(*call, xid=xid)
        assert client.read(file, BLOCK, call[2])[0] == call[-1]


def test_copies_that_wait_together_run_once_and_are_all_answered(cluster):
    pair = datastore(cluster)
    first, second = connect_to_primary(pair), connect_to_primary(pair)
    file = first.create(root := first.mount(), "file")
    first.create(root, "doomed")
    pair.b.freeze()
    for client in (first, second):
        client.send(rpc.NFS, rpc.REMOVE, root, "doomed", xid=76)
        client.send(rpc.NFS, *writing(file, b"1"), xid=77)
    # More than a connection may have in flight, so the last copy waits unread.
    for _ in range(600):
        second.send(rpc.NFS, rpc.WRITE, file, Hyper(BLOCK), 1, 2, b"x")
    second.send(rpc.NFS, *writing(file, b"1"), xid=77)
    first.send(rpc.NFS, *writing(file, b"2"))
    pair.b.thaw()
    assert {first.receive().number() for _ in range(3)} == {0}
    assert {second.receive().number() for _ in range(603)} == {0}
    assert first.read(file, 1)[0] == b"2"


def test_full_disks_take_overwrites_and_remember_refusals(cluster):
    pair = datastore(cluster, disk=DiskImage("ext4"))
    (pair.path / "file").write_bytes(b"0" * BLOCK)
    for node in pair.nodes:
        node.disk.fill()
    client = connect_to_primary(pair)
    file = client.lookup(client.mount(), "file")
    client.ok(*writing(file, b"1"), xid=77)
    for _ in range(300):
        client.ok(*writing(file, b"2"))
    assert client.status(*writing(file, b"3", MIB), xid=78) == NOSPC
    assert pair.a.status()["state"] == "in-sync"

    for node in pair.nodes:
        node.disk.make_room()
    cluster.wait_until(lambda: os.statvfs(pair.path).f_bavail > 1000, "b to report its room")
    client.ok(*writing(file, b"4", MIB))
    client.ok(*writing(file, b"1"), xid=77)
    assert client.status(*writing(file, b"3", MIB), xid=78) == NOSPC
    assert (client.read(file, 1)[0], client.read(file, 1, MIB)[0]) == (b"2", b"4")


@pytest.mark.torture
@pytest.mark.time_limit(420)
def test_only_time_in_which_clients_are_served_counts(cluster):
    pair = datastore(cluster)
    client = connect_to_primary(pair)
    file = client.create(root := client.mount(), "file")
    client.create(root, "name")

    def run_again():
        client.ok(*writing(file, b"1"), xid=77)
        client.ok(rpc.REMOVE, root, "name", xid=78)
        return client.read(file, 1)[0] == b"1", client.status(rpc.LOOKUP, root, "name") != 0
    assert run_again() == (True, True)
    client.ok(*writing(file, b"2"))
    client.create(root, "name")

    for daemon in (pair.b, pair.witness):
        daemon.freeze()
    time.sleep(FORGOTTEN_SECONDS + 5)
    for daemon in (pair.witness, pair.b):
        daemon.thaw()
    pair.wait_protected()
    client = connect_to_primary(pair)
    time.sleep(KEPT_SECONDS - 15)
    assert run_again() == (False, False)
    time.sleep(FORGOTTEN_SECONDS - KEPT_SECONDS + 15)
    assert run_again() == (True, True)


@pytest.mark.torture
def test_a_change_that_its_own_client_held_up_for_long_is_not_run(cluster):
    """It may be the copy of a call that has been forgotten meanwhile."""
    node = exported_node(cluster)
    client, deaf = connect(node), connect(node)
    file = client.create(client.mount(), "file")
    client.write(file, bytes(MIB))
    for _ in range(100):
        deaf.send(rpc.NFS, rpc.READ, file, Hyper(0), MIB)
    deaf.send(rpc.NFS, *writing(file, b"1"), xid=77)
    time.sleep(KEPT_SECONDS / 4 + 2)
    with pytest.raises(ConnectionResetError):
        for _ in range(101):
            deaf.receive()
    assert client.read(file, 1)[0] == b"\0"
    client.ok(*writing(file, b"1"), xid=77)
    assert client.read(file, 1)[0] == b"1"

"""What the NFS procedures mean, who may call them, and what a failover keeps."""

import os

import pytest

from harness import MIB
from nfs_clients import CLUSTER_IP, CLUSTER_IPV6, datastore, exported_node, fail_over, rpc
from nfs_clients import switch_over
from nfs_clients.datastore import has_address
from nfs_clients.rpc import Client, Hyper, new_attr


@pytest.fixture
def node(cluster):
    return exported_node(cluster, ["vms", "other"])


def connect(node, **options):
    return Client(node.cluster.client, node.host.ipv4, **options)


def test_large_writes_are_stable_and_come_with_consistency_data(node):
    client = connect(node)
    file = client.create(client.mount(), "file")
    before, data = client.getattr(file), os.urandom(MIB)
    reply = client.write(file, data, offset=3)
    assert reply.wcc() == ((0, before.mtime, before.ctime), client.getattr(file))
    assert reply.take("II") == (MIB, 2)
    assert client.read(file, 2 * MIB, offset=2) == (b"\0" + data[:-1], False)
    assert client.read(file, 5, offset=MIB) == (data[-3:], True)
    assert client.read(file, 5, offset=2**64 - 1) == (b"", True)
    assert client.status(rpc.WRITE, file, Hyper(2**64 - 1), 1, 0, b"x") == rpc.FBIG
    assert client.status(rpc.WRITE, file, Hyper(0), 9, 0, b"x") == rpc.INVAL
    assert (node.path() / "file").read_bytes() == bytes(3) + data


def test_create_modes_guards_and_bad_names(node):
    client = connect(node)
    root = client.mount()
    assert [client.status(rpc.CREATE, root, "file", 2, Hyper(verifier))
            for verifier in (7, 7, 8)] == [0, 0, rpc.EXIST]
    file = client.lookup(root, "file")
    client.write(file, b"data")
    assert client.status(rpc.CREATE, root, "file", 1, new_attr()) == rpc.EXIST
    client.ok(rpc.CREATE, root, "file", 0, new_attr(size=1))
    assert client.read(file, 9) == (b"d", True)

    ctime = client.getattr(file).ctime
    assert client.status(rpc.SETATTR, file, new_attr(0o640), 1, Hyper(ctime ^ 1)) == rpc.NOT_SYNC
    client.ok(rpc.SETATTR, file, new_attr(0o640), 1, Hyper(ctime))
    assert client.getattr(file).mode == 0o640

    for name, status in {"": rpc.ACCES, "a/b": rpc.ACCES, "a\0b": rpc.ACCES, "..": rpc.EXIST,
                         "n" * 256: rpc.NAMETOOLONG}.items():
        assert client.status(rpc.MKDIR, root, name, new_attr()) == status
    assert client.status(rpc.READDIR, root, Hyper(0), Hyper(0), 100) == rpc.TOOSMALL
    assert os.listdir(node.path()) == ["file"]


def test_details_that_rfc_1813_lays_down(node):
    client = connect(node)
    root = client.mount()
    assert client.status(rpc.READ, root, Hyper(0), 1) == rpc.INVAL
    assert client.status(rpc.WRITE, root, Hyper(0), 1, 0, b"x") == rpc.INVAL
    assert client.status(rpc.MKNOD, root, "device", 3, new_attr(), 4096, 0) == rpc.INVAL

    file = client.create(root, "file")
    os.utime(node.path() / "file", (-1, 2**32))
    assert client.getattr(file)[10:12] == (0, (2**32 - 1) << 32)

    # "." and ".." take 28 bytes each of dircount, and so does "file".
    for dircount, names in {0: 1, 83: 2, 84: 3}.items():
        reply = client.ok(rpc.READDIRPLUS, root, Hyper(0), Hyper(0), dircount, 4096)
        assert reply.data.count(root[:20]) == names

    client.ok(rpc.SETATTR, root, new_attr(0o776), 0)
    reply = connect(node, uid=7).ok(rpc.ACCESS, root, 0x3f)
    assert (reply.maybe_attr().mode, reply.number()) == (0o776, 1)

    assert client.ok(rpc.FSSTAT, file).maybe_attr() == client.getattr(file)
    client.ok(rpc.REMOVE, root, "file")
    node.cluster.wait_until(lambda: client.status(rpc.FSSTAT, file) == rpc.STALE, "a stale handle")


def test_a_failure_that_shows_a_stale_cache_comes_with_attributes(node):
    client = connect(node)
    root = client.mount()
    file = client.create(root, "file")
    attr = client.getattr(root)
    unchanged = ((attr.size, attr.mtime, attr.ctime), attr)

    def failure(status, *call):
        reply = client.call(rpc.NFS, *call)
        assert reply.number() == status
        return reply
    assert failure(rpc.NOENT, rpc.LOOKUP, root, "none").maybe_attr() == attr
    assert failure(rpc.NOENT, rpc.REMOVE, root, "none").wcc() == unchanged
    assert failure(rpc.EXIST, rpc.MKDIR, root, "file", new_attr()).wcc() == unchanged
    assert failure(rpc.NOT_SYNC, rpc.SETATTR, root, new_attr(0), 1, Hyper(1)).wcc() == unchanged
    reply = failure(rpc.NOENT, rpc.RENAME, root, "none", root, "new")
    assert (reply.wcc(), reply.wcc()) == (unchanged, unchanged)
    reply = failure(rpc.EXIST, rpc.LINK, file, root, "file")
    assert (reply.maybe_attr(), reply.wcc()) == (None, unchanged)


def test_mount_finds_subfolders_over_tcp_and_udp(node):
    (node.path() / "a/b").mkdir(parents=True)
    (node.path() / "file").touch()
    for client in (connect(node), connect(node, udp=True),
                   Client(node.cluster.client, node.host.ipv6, udp=True)):
        folder = client.mount("/vms//a/b/")
        assert connect(node).getattr(folder).fileid == (node.path() / "a/b").stat().st_ino
        assert client.mount("/vms/../..") == client.mount("/vms")
        for path, status in {"/": rpc.NOENT, "/nothing": rpc.NOENT, "/vms/x": rpc.NOENT,
                             "/vms/file": rpc.NOTDIR}.items():
            assert client.call(rpc.MOUNT, 1, path).number() == status


def test_a_handle_opens_nothing_in_another_directory(node):
    client = connect(node)
    root, other = client.mount(), client.mount("/other")
    file = client.create(root, "file")
    assert client.getattr(root).fsid != client.getattr(other).fsid
    assert client.status(rpc.LINK, file, other, "link") == rpc.XDEV
    assert client.status(rpc.RENAME, root, "file", other, "file") == rpc.XDEV

    node.ctl("destroy", "vms", "--delete-all-data")
    node.create("vms")
    (node.path() / "file").touch()
    assert client.status(rpc.GETATTR, file) == rpc.STALE


def test_nfs_allow_is_checked_on_every_call(node):
    client = connect(node)
    root, other = client.mount(), client.mount("/other")
    node.ctl("set", "vms", "nfs-allow=192.0.2.0/24")
    assert client.status(rpc.GETATTR, root) == rpc.ACCES
    assert client.call(rpc.MOUNT, 1, "/vms").number() == rpc.ACCES
    assert rpc.nlm(client, rpc.LOCK, root, "client") != rpc.GRANTED
    assert b"/vms" not in client.call(rpc.MOUNT, 5).data
    client.getattr(other)
    Client(node.host, "127.0.0.1").getattr(root)

    node.create("new")
    assert client.call(rpc.MOUNT, 1, "/new").number() == rpc.ACCES


def test_permissions_follow_the_caller_and_root_can_be_squashed(node):
    root_user, user, member = connect(node), connect(node, uid=7), connect(node, uid=8, groups=[0])
    root = root_user.mount()
    secret = root_user.create(root, "secret", 0o640)
    assert user.status(rpc.READ, secret, Hyper(0), 1) == rpc.ACCES
    assert user.status(rpc.SETATTR, secret, new_attr(0o777), 0) == rpc.PERM
    assert user.status(rpc.REMOVE, root, "secret") == rpc.ACCES
    assert rpc.nlm(user, rpc.LOCK, secret, "client") != rpc.GRANTED
    member.read(secret, 1)
    assert member.status(rpc.WRITE, secret, Hyper(0), 1, 0, b"x") == rpc.ACCES

    root_user.ok(rpc.SETATTR, root, new_attr(0o774), 0)
    assert [handle for *_, handle in user.entries(root)] == [None] * 3
    root_user.ok(rpc.SETATTR, root, new_attr(0o777), 0)
    # A program may write to a file that it has created without write permission.
    user.write(user.create(root, "read-only", 0o444), b"x")

    node.ctl("set", "vms", "nfs-root-squash=true")
    for client in (root_user, member):
        assert client.status(rpc.READ, secret, Hyper(0), 1) == rpc.ACCES
    assert root_user.getattr(root_user.create(root, "squashed"))[3:5] == (65534, 65534)


def test_the_mount_and_nfs_see_each_others_changes(cluster, node):
    client, path = connect(node), node.path() / "file"
    root = client.mount()
    assert not path.exists()
    file = client.create(root, "file")
    cluster.wait_until(path.exists, "the mount to see the file")
    with open(path, "r+b", buffering=0) as local:
        local.write(b"local")
        assert client.read(file, 9) == (b"local", True)
        assert os.pread(local.fileno(), 9, 0) == b"local"
        client.write(file, b"LOCAL")
        cluster.wait_until(lambda: os.pread(local.fileno(), 9, 0) == b"LOCAL", "the new data")
        client.ok(rpc.REMOVE, root, "file")
        cluster.wait_until(lambda: not path.exists(), "the mount to see the removal")
        assert os.pread(local.fileno(), 9, 0) == b"LOCAL"


def test_handles_cookies_and_first_answers_survive_a_failover(cluster):
    pair = datastore(cluster)
    client = Client(cluster.client, CLUSTER_IP)
    root = client.mount()
    for number in range(40):
        client.create(root, f"file{number}")
    calls = [(rpc.CREATE, root, "new", 1, new_attr()), (rpc.MKDIR, root, "folder", new_attr()),
             (rpc.RENAME, root, "file1", root, "moved"), (rpc.REMOVE, root, "file2"),
             (rpc.LINK, client.lookup(root, "file3"), root, "link"), (rpc.RMDIR, root, "folder")]

    def make_calls():
        replies = [client.ok(*call, xid=10**6 + index) for index, call in enumerate(calls)]
        return [(reply.number(), reply.opaque()) for reply in replies[:2]]
    handles = make_calls()
    entries, attr = list(client.entries(root)), client.getattr(root)

    fail_over(pair)
    cluster.wait_until(lambda: has_address(pair.b, CLUSTER_IP), "the cluster IP to move")
    client = Client(cluster.client, CLUSTER_IP)
    assert make_calls() == handles
    assert client.getattr(root) == attr
    assert list(client.entries(root, cookie=entries[19][1])) == entries[20:]
    assert client.status(rpc.REMOVE, root, "file2") == rpc.NOENT


@pytest.mark.parametrize("address", [CLUSTER_IP, CLUSTER_IPV6])
def test_a_client_that_waits_in_silence_is_reset_by_the_new_primary(cluster, address):
    pair = datastore(cluster, address)
    client = Client(cluster.client, address)
    root = client.mount()
    client.create(root, "file")

    # The frozen node's kernel acknowledges the call, so the client has nothing to send again.
    pair.a.freeze()
    client.send(rpc.NFS, rpc.GETATTR, root)
    cluster.wait_until(lambda: "unacked" not in cluster.client.run("ss", "-tni").stdout,
                       "the call to be acknowledged")
    pair.a.power_cut()
    with pytest.raises(ConnectionResetError):
        client.receive()
    Client(cluster.client, address).lookup(root, "file")


def test_a_node_that_does_not_serve_answers_no_call(cluster):
    pair = datastore(cluster, flags=["--nfs-listen", "0.0.0.0:2049"])
    client = connect(pair.a)
    root = client.mount()
    switch_over(pair)
    assert has_address(pair.b, CLUSTER_IP) and not has_address(pair.a, CLUSTER_IP)
    with pytest.raises(ConnectionResetError):
        client.getattr(root)
    pair.a.restart()
    for call in (lambda: connect(pair.a).getattr(root), lambda: connect(pair.a).mount(),
                 lambda: rpc.nlm(connect(pair.a), rpc.LOCK, root, "client")):
        with pytest.raises(ConnectionResetError):
            call()
    Client(cluster.client, CLUSTER_IP).getattr(root)


def test_a_node_that_crashed_drops_the_cluster_ip_when_it_starts(cluster):
    pair = datastore(cluster)
    pair.a.kill()
    pair.b.wait_serving()
    pair.a.start()
    pair.wait_in_sync()
    assert has_address(pair.b, CLUSTER_IP) and not has_address(pair.a, CLUSTER_IP)
    Client(cluster.client, CLUSTER_IP).mount()


def test_a_node_that_crashed_resets_a_client_that_comes_back_from_the_same_port(cluster):
    """Linux keeps its port. A socket left in TIME_WAIT would swallow its calls for a minute."""
    pair = datastore(cluster)
    client = Client(cluster.client, CLUSTER_IP)
    root, port = client.mount(), client.socket.getsockname()[1]
    pair.a.kill()
    with pytest.raises(ConnectionResetError):
        client.receive()
    client.socket.close()
    pair.b.wait_serving()
    cluster.wait_until(lambda: not has_address(pair.a, CLUSTER_IP), "the old address to lapse")
    client = Client(cluster.client, CLUSTER_IP, source_port=port)
    client.getattr(root)
    pair.a.start()
    switch_over(pair)
    client.socket.settimeout(15)
    with pytest.raises(ConnectionError):
        client.getattr(root)

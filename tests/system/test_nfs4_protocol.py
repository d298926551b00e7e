"""What NFS 4.1 and 4.2 offer and refuse, seen by a client that is made by hand."""

import fcntl
import json
import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import KIB, MIB, DiskImage
from harness.release import mixed_daemons, upgrade
from harness.snapshots import snapshot
from nfs_clients import CLUSTER_IP, Linux, datastore, exported_node, nfs4, rpc
from nfs_clients.datastore import open_up
from nfs_clients.nfs4 import ANONYMOUS, BOTH, PUTROOTFH, READ, SAVEFH, WRITE, putfh


@pytest.fixture
def node(cluster):
    return exported_node(cluster, names=("vms", "other"))


def connect(node, name="client", **options):
    return nfs4.connect(node.cluster, node.host.ipv4, name, **options)


def refusal_of(action, *arguments, **options):
    with pytest.raises(nfs4.Refused) as refused:
        action(*arguments, **options)
    return refused.value.status


def locks_of(node):
    return json.loads(node.ctl("locks", "vms", "--json").stdout)["locks"]


def test_nfs_versions_chooses_what_is_offered(cluster, node):
    assert refusal_of(connect, node, minor=0) == nfs4.MINOR_VERS_MISMATCH
    assert refusal_of(connect, node, minor=3) == nfs4.MINOR_VERS_MISMATCH
    assert "'4.0' is not one of" in node.ctl("set", "vms", "nfs-versions=4.0", code=2).stderr
    node.ctl("set", "vms", "nfs-versions=4.1")
    assert connect(node).run(PUTROOTFH, nfs4.readdir()) == ["other"]
    assert refusal_of(connect(node, "second").root) == nfs4.NOENT
    assert connect(node, "third", minor=1).root()
    assert rpc.Client(cluster.client, node.host.ipv4).call(rpc.MOUNT, 1, "/vms").number() == 10004

    node.ctl("set", "other", "nfs-versions=3")
    assert refusal_of(connect, node, "fourth") == nfs4.MINOR_VERS_MISMATCH
    assert rpc.Client(cluster.client, node.host.ipv4).mount("/other")


def test_the_rules_of_access_are_those_of_version_3(cluster, node):
    client = connect(node)
    root = client.root()
    file = client.open(root, "file", create=True)
    node.path().chmod(0o777)

    node.ctl("set", "vms", "nfs-root-squash=true")
    client.open(root, "squashed", create=True)
    assert (node.path() / "squashed").stat().st_uid == 65534
    assert refusal_of(client.open, root, "file") == nfs4.ACCESS

    node.ctl("set", "vms", "nfs-root-squash=false", f"nfs-read-only={cluster.client.ipv4}")
    assert client.open(root, "file", access=READ, owner="reader")
    for change in (nfs4.open_(None), nfs4.write(file.stateid, b"x"), nfs4.lock(file.stateid),
                   nfs4.deallocate(file.stateid, 0, 1)):
        assert client.status(putfh(file.handle), change) == nfs4.ROFS

    node.ctl("set", "vms", "nfs-allow=")
    assert client.run(PUTROOTFH, nfs4.readdir()) == ["other"]
    assert client.status(putfh(file.handle), nfs4.read(file.stateid, 1)) == nfs4.ACCESS
    assert refusal_of(client.root) == nfs4.ACCESS
    node.ctl("set", "other", "nfs-allow=")
    assert refusal_of(connect, node, "second") == nfs4.ACCESS
    assert client.status(PUTROOTFH, nfs4.readdir()) == nfs4.DELAY


def test_a_compound_past_a_limit_or_out_of_order_does_nothing(node):
    client = connect(node)
    make = [putfh(client.root()), nfs4.mkdir("folder")]
    sequence, *_ = call = client.prepare(*make, *[SAVEFH] * 62)
    assert client.status_of(call) == nfs4.TOO_MANY_OPS
    for arguments, status in (((client.id, 1, client.SLOTS, 0, 0), nfs4.BADSLOT),
                              ((client.id, 2, 1, 0, 0), nfs4.SEQ_MISORDERED),
                              (((1, 2, 3, 4), 1, 1, 0, 0), nfs4.BADSESSION)):
        assert client.status_of([sequence._replace(arguments=arguments), *make]) == status
    assert not os.listdir(node.path())
    assert client.status_of(call[:-1]) == 0
    assert client.status(PUTROOTFH, nfs4.Op(15, (1000,))) == nfs4.BADXDR
    assert client.status(putfh(client.root("other")), SAVEFH, make[0],
                         nfs4.rename("a", "b")) == nfs4.XDEV


def test_a_denial_keeps_other_clients_out_until_it_is_broken(cluster, node):
    holder, other = connect(node, "holder"), connect(node, "other")
    root = holder.root()
    file = holder.open(root, "image", create=True, deny=WRITE)
    reader = other.open(root, "image", access=READ)
    other.open(root, "new", create=True)
    assert refusal_of(other.open, root, "image", access=BOTH) == nfs4.SHARE_DENIED
    assert other.status(putfh(file.handle), nfs4.write(ANONYMOUS, b"x")) == nfs4.LOCKED
    assert other.status(putfh(file.handle), nfs4.write(reader.stateid, b"x")) == nfs4.OPENMODE
    assert other.status(putfh(file.handle), nfs4.write(file.stateid, b"x")) == nfs4.BAD_STATEID
    assert other.status(putfh(root), nfs4.remove("image")) == nfs4.FILE_OPEN
    assert other.status(putfh(root), SAVEFH, nfs4.rename("new", "image")) == nfs4.FILE_OPEN
    assert [(lock["protocol"], lock["denies"]) for lock in locks_of(node)] == [("nfs4", "write")]
    assert "open, denies write" in node.ctl("locks", "vms").stdout

    node.ctl("locks", "vms", "--break", cluster.client.ipv4)
    assert holder.status(putfh(file.handle), nfs4.write(file.stateid, b"x")) != 0
    assert not locks_of(node) and (node.path() / "image").read_bytes() == b""
    assert connect(node, "third").open(root, "image", deny=BOTH)


def test_one_table_holds_the_locks_of_both_versions_and_of_the_mount(cluster, node):
    client, old = connect(node), rpc.Client(cluster.client, node.host.ipv4)
    file = client.open(client.root(), "image", create=True)
    client.run(putfh(file.handle), nfs4.lock(file.stateid, 0, 10))
    assert rpc.nlm(old, rpc.LOCK, file.handle, "old", 9, 10) == rpc.DENIED
    assert rpc.nlm(old, rpc.LOCK, file.handle, "old", 10, 10) == rpc.GRANTED
    with open(node.path() / "image", "r+b") as local:
        with pytest.raises(BlockingIOError):
            fcntl.lockf(local, fcntl.LOCK_EX | fcntl.LOCK_NB, 10, 0)
        fcntl.lockf(local, fcntl.LOCK_EX | fcntl.LOCK_NB, 10, 20)
        for start in (0, 10, 20):
            assert client.status(putfh(file.handle),
                                 nfs4.lock(file.stateid, start, 1, "another")) == nfs4.DENIED
        assert sorted(lock["protocol"] for lock in locks_of(node)) == ["mount", "nfs4", "nlm"]
        client.run(putfh(file.handle), nfs4.close(file.stateid))
        fcntl.lockf(local, fcntl.LOCK_EX | fcntl.LOCK_NB, 10, 0)


def test_a_close_frees_no_lock_that_its_owner_took_under_another_open(node):
    client = connect(node)
    handle, first = client.open(client.root(), "image", create=True, owner="first")
    second = client.open(client.root(), "image", owner="second").stateid
    client.run(putfh(handle), nfs4.lock(first), nfs4.unlock(nfs4.CURRENT), nfs4.lock(second),
               nfs4.close(first))
    assert len(locks_of(node)) == 1


def test_a_lock_owner_is_one_owner_under_two_opens(node):
    client = connect(node)
    handle, first = client.open(client.root(), "image", create=True, owner="first")
    second = client.open(client.root(), "image", owner="second").stateid

    def is_locked(start):
        probe = nfs4.lock(second, start, 1, "another"), nfs4.unlock(nfs4.CURRENT, start, 1)
        return {0: False, nfs4.DENIED: True}[client.status(putfh(handle), *probe)]
    client.run(putfh(handle), nfs4.lock(first, 0, 30))
    client.run(putfh(handle), nfs4.lock(second, 10, 10), nfs4.unlock(nfs4.CURRENT, 20, 10))
    node.restart()
    client.run(putfh(handle), nfs4.lock(second, 5, 1))
    assert [is_locked(start) for start in (0, 10, 20)] == [True, True, False]
    client.run(putfh(handle), nfs4.close(first))
    assert [is_locked(start) for start in (0, 10, 20)] == [False, True, False]


def test_an_open_that_empties_a_file_does_not_wait_for_its_limit(cluster, node):
    (node.path() / "source").write_bytes(bytes([1]) * 4 * MIB)
    client, copier = connect(node), connect(node, "copier")
    root = client.root()
    source, target = copier.open(root, "source"), copier.open(root, "image", create=True)
    node.ctl("limit", "vms", "image", "rate=64KiB")
    with ThreadPoolExecutor() as pool:
        copying = pool.submit(copier.status, putfh(source.handle), SAVEFH, putfh(target.handle),
                              nfs4.copy(source.stateid, target.stateid, 1, 2))
        try:
            cluster.wait_until(lambda: (node.path() / "image").stat().st_size, "the copy to begin")
            client.open(root, "image", empty=True)
            assert not copying.done() and (node.path() / "image").stat().st_size == 0
        finally:
            node.ctl("limit", "vms", "image", "rate=none")


def test_writes_that_a_limit_holds_back_end_when_their_lock_is_broken(cluster, node):
    (node.path() / "source").write_bytes(bytes([1]) * 16 * MIB)
    client = connect(node)
    source = client.open(client.root(), "source")
    target = client.open(client.root(), "image", create=True, deny=BOTH)
    node.ctl("limit", "vms", "image", "rate=1MiB")
    with ThreadPoolExecutor() as pool:
        copying = pool.submit(client.status, putfh(source.handle), SAVEFH, putfh(target.handle),
                              nfs4.copy(source.stateid, target.stateid, 1, 2))
        cluster.wait_until(lambda: (node.path() / "image").stat().st_size, "the copy to begin")
        node.ctl("locks", "vms", "--break", cluster.client.ipv4)
        size = (node.path() / "image").stat().st_size
        copying.result()
    node.ctl("limit", "vms", "image", "rate=none")
    assert (node.path() / "image").stat().st_size == size


def test_a_file_that_is_replaced_as_it_is_opened_can_be_read(node):
    def replace():
        for _ in range(200):
            (node.path() / "new").write_bytes(b"data")
            (node.path() / "new").rename(node.path() / "file")
    (node.path() / "file").write_bytes(b"data")
    client = connect(node)
    root = client.root()
    with ThreadPoolExecutor() as pool:
        replacing = pool.submit(replace)
        while not replacing.done():
            assert client.status(putfh(root), nfs4.open_("file"), nfs4.read(nfs4.CURRENT, 4),
                                 nfs4.close(nfs4.CURRENT)) in (0, nfs4.DELAY)
    replacing.result()


def test_a_client_that_has_rebooted_loses_its_locks_at_once(node):
    client = connect(node)
    file = client.open(client.root(), "image", create=True, deny=BOTH)
    client.run(putfh(file.handle), nfs4.lock(file.stateid))
    rebooted = connect(node, boot=2)
    file = rebooted.open(rebooted.root(), "image")
    node.cluster.wait_until(lambda: not locks_of(node), "the lock to be freed")
    assert client.status() == nfs4.BADSESSION


def test_holes_are_made_found_and_filled(node):
    client = connect(node)
    handle, stateid = client.open(client.root(), "image", create=True)

    def run(op):
        return client.run(putfh(handle), op)
    data = os.urandom(MIB)
    run(nfs4.write(stateid, data))
    run(nfs4.deallocate(stateid, 64 * KIB, 128 * KIB))
    assert run(nfs4.getattr64(nfs4.SPACE_USED)) == MIB - 128 * KIB
    assert run(nfs4.read(stateid, MIB)) == data[:64 * KIB] + bytes(128 * KIB) + data[192 * KIB:]
    assert run(nfs4.seek(stateid, 0, hole=True)) == 64 * KIB
    assert run(nfs4.seek(stateid, 64 * KIB, hole=False)) == 192 * KIB
    assert refusal_of(run, nfs4.seek(stateid, MIB + 1, hole=True)) == nfs4.NXIO
    run(nfs4.allocate(stateid, 0, 2 * MIB))
    assert run(nfs4.getattr64(nfs4.SIZE)) == 2 * MIB
    assert run(nfs4.seek(stateid, MIB, hole=False)) == 2 * MIB
    assert client.status(putfh(client.root()), nfs4.allocate(ANONYMOUS, 0, 1)) == nfs4.WRONG_TYPE
    assert run(nfs4.getattr64(nfs4.SPACE_USED)) == 2 * MIB


def test_clone_and_copy_share_blocks_where_they_can(node):
    data = os.urandom(20 * MIB + 5)
    (node.path() / "source").write_bytes(data)
    client = connect(node)
    root = client.root()
    source = client.open(root, "source", access=READ)

    def run(name, operation, *places):
        target = client.open(root, name, create=True)
        return client.run(putfh(source.handle), SAVEFH, putfh(target.handle),
                          operation(source.stateid, target.stateid, *places))
    used = node.status()["space"]["used_bytes"]
    run("clone", nfs4.clone)
    assert run("copy", nfs4.copy) == len(data)
    assert (node.path() / "clone").read_bytes() == (node.path() / "copy").read_bytes() == data
    assert node.status()["space"]["used_bytes"] < max(used, len(data)) + 4 * MIB

    assert run("unaligned", nfs4.copy, 1, 2) == 16 * MIB
    assert (node.path() / "unaligned").read_bytes() == bytes(2) + data[1:16 * MIB + 1]
    assert refusal_of(run, "unaligned clone", nfs4.clone, 1, 2) == nfs4.INVAL
    assert refusal_of(run, "too long", nfs4.copy, 0, 0, len(data) + 1) == nfs4.INVAL


def test_a_clone_zeroes_the_rest_of_its_last_block_and_a_copy_does_not(node):
    (node.path() / "source").write_bytes(data := os.urandom(4 * KIB + 5))
    client = connect(node)
    source = client.open(client.root(), "source")
    for operation, size, zeros in ((nfs4.clone, 12 * KIB, 4 * KIB - 5), (nfs4.copy, 12 * KIB, 0),
                                   (nfs4.clone, 5 * KIB, KIB - 5)):
        (node.path() / "target").write_bytes(old := os.urandom(size))
        target = client.open(client.root(), "target")
        client.run(putfh(source.handle), SAVEFH, putfh(target.handle),
                   operation(source.stateid, target.stateid))
        assert (node.path() / "target").read_bytes() == (
            data + bytes(zeros) + old[len(data) + zeros:])


def test_a_snapshot_is_read_and_cloned_and_is_not_restored_over_a_lock_or_denial(cluster, node):
    (node.path() / "image").write_bytes(data := os.urandom(MIB))
    snapshot(node, "create", "before")
    client = connect(node)
    root = client.root()
    live = client.open(root, "image", deny=WRITE)
    client.run(putfh(live.handle), nfs4.write(live.stateid, b"after"))
    folder = client.run(putfh(root), nfs4.lookup(".snapshot"), nfs4.lookup("before"), nfs4.GETFH)
    assert refusal_of(client.open, folder, "image") == nfs4.ROFS
    old, new = client.open(folder, "image", access=READ), client.open(root, "new", create=True)
    client.run(putfh(old.handle), SAVEFH, putfh(new.handle), nfs4.clone(old.stateid, new.stateid))
    assert client.run(putfh(new.handle), nfs4.read(new.stateid, MIB)) == data

    assert "lock" in snapshot(node, "restore", "before", "image", code=3).stderr
    client.run(putfh(live.handle), nfs4.close(live.stateid))
    live = client.open(root, "image")
    held = client.run(putfh(live.handle), nfs4.lock(live.stateid))
    assert "lock" in snapshot(node, "restore", "before", "image", code=3).stderr
    change = client.run(putfh(live.handle), nfs4.unlock(held), nfs4.getattr64(nfs4.CHANGE))
    snapshot(node, "restore", "before", "image")
    handle, stateid = client.open(root, "image")
    assert client.run(putfh(handle), nfs4.read(stateid, MIB)) == data
    assert client.run(putfh(handle), nfs4.getattr64(nfs4.CHANGE)) != change


def test_status_and_load_name_the_client(cluster, node):
    client = connect(node)
    handle, stateid = client.open(client.root(), "image", create=True)

    def is_named():
        client.run(putfh(handle), nfs4.write(stateid, b"data"))
        return cluster.client.ipv4 in node.ctl("load", "vms").stdout
    cluster.wait_until(is_named, "load to show the client")
    assert [each["address"] for each in node.status()["nfs_clients"]] == [cluster.client.ipv4]


def test_files_can_be_opened_locked_and_emptied_on_a_full_datastore(cluster):
    pair = datastore(cluster, disk=DiskImage(size=400 * MIB))
    (pair.path / "image").write_bytes(data := os.urandom(MIB))
    for node in pair.nodes:
        node.disk.fill(leave=8 * MIB)
    with pytest.raises(OSError, match="No space"):
        (pair.path / "image2").write_bytes(bytes([1]) * 64 * MIB)

    client = nfs4.connect(cluster, CLUSTER_IP)
    handle, stateid = client.open(client.root(), "image")
    held = client.run(putfh(handle), nfs4.lock(stateid))
    assert client.run(putfh(handle), nfs4.read(held, MIB)) == data
    assert client.status(putfh(handle), nfs4.allocate(held, 0, 64 * MIB)) == nfs4.NOSPC
    client.run(putfh(handle), nfs4.deallocate(held, 0, MIB), nfs4.close(stateid))
    assert (pair.path / "image").stat().st_blocks == 0
    for node in pair.nodes:
        node.disk.make_room()


def test_the_standby_view_is_served_and_its_writes_stay_in_it(cluster):
    pair = datastore(cluster, flags=["--nfs-listen", "0.0.0.0:2049"])
    (pair.path / "image").write_bytes(b"live")
    live = nfs4.connect(cluster, CLUSTER_IP)
    live.open(live.root(), "image", deny=BOTH)
    pair.b.ctl("standby", "vms", "start")
    client = connect(pair.b)
    handle, stateid = client.open(client.root("vms.standby"), "image")
    held = client.run(putfh(handle), nfs4.lock(stateid), nfs4.write(nfs4.CURRENT, b"view"))
    assert held == 4 and (pair.b.path("vms.standby") / "image").read_bytes() == b"view"
    assert (pair.path / "image").read_bytes() == b"live"
    pair.b.ctl("standby", "vms", "stop")
    assert client.status(putfh(handle), nfs4.read(stateid, 4)) == nfs4.STALE


def test_a_mount_of_version_3_follows_symbolic_links_within_the_directory(cluster, node):
    path = node.path()
    (path / "a/b").mkdir(parents=True)
    (path / "file").touch()
    for name, target in {"near": "a", "a/up": "../near/b", "whole": "/vms/near", "loop": "loop",
                         "out": "/other", "to-file": "file", "long": "./" * 2000 + "long/"}.items():
        (path / name).symlink_to(target)
    client = rpc.Client(cluster.client, node.host.ipv4)
    for way in ("near/b", "a/up", "whole/up/../up"):
        assert client.mount(f"/vms/{way}") == client.mount("/vms/a/b")
    for way, status in (("loop", rpc.INVAL), ("out", rpc.ACCES), ("to-file", rpc.NOTDIR),
                        ("near/none", rpc.NOENT), ("long/" + "x" * 200, rpc.NAMETOOLONG)):
        assert client.call(rpc.MOUNT, 1, f"/vms/{way}").number() == status


@pytest.mark.torture
def test_version_4_is_offered_once_both_nodes_have_it(cluster):
    daemons = [daemon.start() for daemon in mixed_daemons(cluster, released="b")]
    pair = cluster.pair(*daemons, flags=["--cluster-ip", f"{CLUSTER_IP}/24"])
    open_up(pair.a)
    linux = Linux(cluster).mount(CLUSTER_IP, version=None)
    assert "vers=3," in linux.run("cat /proc/mounts; echo old >file")
    pair.b.stop()
    upgrade(pair.b)
    pair.b.start()
    pair.wait_protected()
    assert "vers=4.2," in linux.run(f"mkdir /mnt/new; mount {CLUSTER_IP}:/vms /mnt/new\n"
                                    "cmp file /mnt/new/file; cat /proc/mounts")

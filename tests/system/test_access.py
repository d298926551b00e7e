"""Who may do what: access settings as people type them, and what a change does to set-id bits."""

import itertools
import re
import stat

import pytest

from harness import run
from harness.release import mixed_pair
from nfs_clients import CLUSTER_IP, datastore, exported_node, rpc, switch_over
from nfs_clients.rpc import Client, Hyper, new_attr

ROFS = 30
MAY_CHANGE = 0x4 | 0x8 | 0x10


def test_settings_are_taken_as_typed(single):
    for words, stored in [
        (["nfs-allow=192.0.2.5,", "192.0.2.6"], "192.0.2.5,192.0.2.6"),
        (["nfs-allow", "=", "192.0.2.0/255.255.255.0", "strict=no"], "192.0.2.0/24"),
        (["nfs-read-only=*"], "0.0.0.0/0,::/0"),
        (["nfs-read-only=none"], "none"),
        (["nfs-all-squash=root"], "0:0"),
        (["nfs-all-squash=36:root"], "36:0"),
        (["resync-rate=100", "MiB"], "100MiB"),
    ]:
        single.ctl("set", "vms", *words)
        assert single.ctl("get", "vms", words[0].split("=")[0]).stdout == f"{stored}\n"
    assert "present address" in single.ctl("set", "vms", "nfs-allow=localhost").stderr
    assert "127.0.0.1" in single.ctl("get", "vms", "nfs-allow").stdout
    for words, cause in [(["nfs-allow=192.0.2.5", "strict"], "KEY=VALUE"),
                         (["nfs-all-squash=no-such-user"], "no user"),
                         (["nfs-alow=*"], "did you mean 'nfs-allow'")]:
        assert cause in single.ctl("set", "vms", *words, code=2).stderr


def test_the_help_explains_each_setting(single):
    explained = re.findall(r"^  ([-a-z]+=.*)\n {8}\S", single.ctl("set", "--help").stdout, re.M)
    assert explained == single.ctl("get", "vms").stdout.splitlines()


def test_a_refused_client_is_logged_once_with_what_admits_it(cluster):
    node = exported_node(cluster, ["vms"])
    node.ctl("set", "vms", "nfs-allow=198.51.100.0/24")
    for _ in range(3):
        client = Client(cluster.client, node.host.ipv4)
        assert client.call(rpc.MOUNT, 1, "/vms").number() == rpc.ACCES
    command, = re.findall("refused the NFS client .* replicactl (.*)", node.log())
    node.ctl(*command.split())
    client.mount()
    assert "198.51.100.0/24" in node.ctl("get", "vms", "nfs-allow").stdout


def test_a_read_only_client_changes_nothing_on_either_node(cluster):
    pair = datastore(cluster)
    (pair.path / "file").write_bytes(b"kept")
    (pair.path / "folder").mkdir()
    pair.set(f"nfs-read-only={cluster.client.ipv4}")
    for _ in pair.nodes:
        client = Client(cluster.client, CLUSTER_IP)
        root = client.mount()
        file = client.lookup(root, "file")
        for call in [(rpc.WRITE, file, Hyper(0), 1, 0, b"x"),
                     (rpc.SETATTR, file, new_attr(size=0), 0),
                     (rpc.CREATE, root, "file", 0, new_attr(size=0)),
                     (rpc.MKDIR, root, "new", new_attr()),
                     (rpc.SYMLINK, root, "new", new_attr(), "file"),
                     (rpc.LINK, file, root, "new"), (rpc.RENAME, root, "file", root, "new"),
                     (rpc.REMOVE, root, "file"), (rpc.RMDIR, root, "folder")]:
            assert client.status(*call) == ROFS, call
        reply = client.ok(rpc.ACCESS, root, 0x3f)
        reply.maybe_attr()
        assert reply.number() & (MAY_CHANGE | 1) == 1
        assert rpc.nlm(client, rpc.LOCK, file, "client") != rpc.GRANTED
        assert client.read(file, 9) == (b"kept", True)
        Client(pair.secondary.host, CLUSTER_IP).write(file, b"kept")
        switch_over(pair)
    pair.set("nfs-read-only=none")
    Client(cluster.client, CLUSTER_IP).write(file, b"x")


def test_all_clients_can_be_squashed_to_one_user(cluster):
    node = exported_node(cluster, ["vms"])
    node.path().chmod(0o777)
    (node.path() / "secret").touch(0o660)
    node.ctl("set", "vms", "nfs-all-squash=36:37", "nfs-root-squash=yes")
    for uid in (0, 1000):
        client = Client(cluster.client, node.host.ipv4, uid=uid, groups=[0])
        root = client.mount()
        assert client.getattr(client.create(root, f"of-{uid}"))[3:5] == (36, 37)
        assert client.status(rpc.READ, client.lookup(root, "secret"), Hyper(0), 1) == rpc.ACCES


@pytest.mark.torture
def test_a_released_peer_is_not_trusted_with_a_restriction(cluster):
    pair = mixed_pair(cluster, "b")
    assert "upgrade the peer" in pair.a.ctl("set", "vms", "nfs-read-only=*", code=3).stderr
    pair.stop_secondary()
    pair.set("nfs-read-only=*")
    pair.b.start()
    pair.wait_in_sync()
    assert "would ignore a setting" in pair.a.status()["problem"]


@pytest.mark.parametrize("groups", ["--clear-groups", "--groups=7,50"])
def test_set_id_bits_go_as_on_a_local_disk(cluster, single, groups):
    changes = ["fallocate -l 1M f", "fallocate -p -l 4096 f", "truncate -s 1 f", "echo >>f",
               ": >f", "dd if=/dev/zero of=f bs=4k count=1 oflag=direct conv=notrunc status=none"]
    cases = list(itertools.product(["2666", "6666", "6676"], changes))
    script = "set -e; " + "".join(f"(cd {i}; {change}); " for i, (_, change) in enumerate(cases))

    def modes(folder):
        folder.chmod(0o755)
        run("sh", "-ec", "".join(f"mkdir -m 755 {i}; echo >{i}/f; chgrp 50 {i}/f; chmod {mode} "
                                 f"{i}/f; " for i, (mode, _) in enumerate(cases)), cwd=folder)
        run("setpriv", "--reuid=1000", "--regid=1000", groups, "sh", "-c", script, cwd=folder)
        return {case: oct((folder / str(i) / "f").stat().st_mode) for i, case in enumerate(cases)}
    local = modes(cluster.scratch("local"))
    (single.path() / "folder").mkdir()
    assert modes(single.path() / "folder") == local


def test_an_nfs_write_drops_set_group_id_unless_by_a_member(cluster):
    node = exported_node(cluster, ["vms"])
    owner = Client(cluster.client, node.host.ipv4)
    file = owner.create(owner.mount(), "file")
    for groups, kept in (([0], stat.S_ISGID), ([], 0)):
        client = Client(cluster.client, node.host.ipv4, uid=1000, groups=groups)
        for call in [(rpc.WRITE, file, Hyper(0), 1, 0, b"x"),
                     (rpc.SETATTR, file, new_attr(size=0), 0),
                     (rpc.SETATTR, file, new_attr(kept | 0o666), 0)]:
            owner.ok(rpc.SETATTR, file, new_attr(0o6666), 0)
            client.ok(*call)
            assert owner.getattr(file).mode == kept | 0o666

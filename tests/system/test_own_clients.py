"""Programs on the nodes themselves. test_two_hosts.py has the same with guests."""

import os
import pty
import subprocess
import sys

import pytest

from harness.release import mixed_pair
from nfs_clients import CLUSTER_IP, CLUSTER_IPV6, datastore, rpc, switch_over

USES = {
    "open": "kept = open('file'); os.chdir('/')",
    "folder": "pass",
    "mapped": "fd = os.open('file', os.O_RDONLY); ctypes.CDLL(None).mmap(0, 1, 1, 1, fd, 0); "
              "os.close(fd); os.chdir('/')",
}


def start_user(pair, use="open"):
    """In a mount namespace of its own, as libvirt runs QEMU."""
    (pair.path / "file").write_text("x")
    user = pair.cluster.spawn(
        "unshare", "--mount", "--propagation=slave", sys.executable, "-c",
        f"import ctypes, os, time; {USES[use]}; print(flush=True); time.sleep(600)",
        cwd=pair.path, stdout=subprocess.PIPE)
    assert user.stdout.readline()
    return user


def test_switchover_names_the_users_of_the_mount_from_either_node(pair):
    users = [start_user(pair, use) for use in USES]
    for node in pair.nodes:
        said = node.ctl("switchover", "vms", "--if-unused", code=3).stderr
        assert "on node a, 3 programs" in said
        assert all(f"({user.pid})" in said for user in users)
    assert pair.primary is pair.a
    for user in users:
        user.kill()
        user.wait()
    assert pair.b.ctl("switchover", "vms", "--if-unused").stderr == ""

    pair.wait_protected()
    user = start_user(pair)
    assert f"({user.pid})" in pair.a.ctl("switchover", "vms").stderr
    assert pair.primary is pair.a


def test_switchover_asks_on_a_terminal(cluster, pair):
    start_user(pair)
    for answer, code, primary in [(b"\n", 3, pair.a), (b"y\n", 0, pair.b)]:
        ours, theirs = pty.openpty()
        command = cluster.spawn(*pair.a.ctl_command("switchover", "vms"), stdin=theirs,
                                stderr=theirs)
        os.close(theirs)
        shown = b""
        while b"[y/N]" not in shown:
            shown += os.read(ours, 1024)
        os.write(ours, answer)
        assert command.wait(60) == code and pair.primary is primary
        os.close(ours)


@pytest.mark.torture
def test_if_unused_refuses_when_the_primary_cannot_tell(cluster):
    pair = mixed_pair(cluster, "a")
    assert "cannot tell" in pair.b.ctl("switchover", "vms", "--if-unused", code=3).stderr
    pair.b.ctl("switchover", "vms")


@pytest.mark.parametrize("address", [CLUSTER_IP, CLUSTER_IPV6])
def test_a_nodes_own_connection_ends_when_the_cluster_ip_leaves(cluster, address):
    pair = datastore(cluster, address)
    client = rpc.Client(pair.a.host, address, timeout=30)
    root = client.mount()
    switch_over(pair)
    with pytest.raises(ConnectionError):
        client.receive()
    rpc.Client(pair.a.host, address).getattr(root)

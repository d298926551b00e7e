"""NLM locks: against each other, against the mount's, and through failovers and reboots."""

import fcntl

import pytest

from nfs_clients import CLUSTER_IP, Linux, datastore, exported_node, fail_over, rpc, switch_over
from nfs_clients.rpc import (BLOCKED, CANCEL, DENIED, GRANTED, LOCK, MESSAGE, TEST, UNLOCK, Client,
                             nlm)

GRANT = 5


@pytest.fixture
def node(cluster):
    return exported_node(cluster, ["other", "vms"])


@pytest.fixture
def client(cluster, node):
    return Client(cluster.client, node.host.ipv4)


@pytest.fixture
def file(client):
    return client.create(client.mount(), "image")


def test_nfs_and_the_mount_share_one_table(cluster, node, client, file):
    with open(node.path() / "image", "r+b") as local:
        assert nlm(client, LOCK, file, "ann", start=10, length=5) == GRANTED
        with pytest.raises(BlockingIOError):
            fcntl.lockf(local, fcntl.LOCK_SH | fcntl.LOCK_NB, 1, 14)
        with pytest.raises(BlockingIOError):
            fcntl.flock(local, fcntl.LOCK_SH | fcntl.LOCK_NB)
        fcntl.lockf(local, fcntl.LOCK_EX | fcntl.LOCK_NB, 3, 15)
        reply = client.call(rpc.NLM, TEST, *rpc.lock_arguments(TEST, file, "ann"))
        assert (reply.opaque(), reply.number(), reply.number()) == (b"cookie", DENIED, 1)
        assert reply.take("IIQQ")[2:] == (15, 3)
    cluster.wait_until(lambda: nlm(client, LOCK, file, "ann") == GRANTED, "the close to unlock")


def test_locks_are_listed_and_broken_and_go_with_their_file(node, client, file):
    assert nlm(client, LOCK, file, "dead-host") == GRANTED
    assert "dead-host" in node.ctl("locks", "vms").stdout
    node.ctl("locks", "vms", "--break", "dead-host")
    assert nlm(client, LOCK, file, "bob\x1b[2J\xff") == GRANTED
    assert "bob?[2J??" in node.ctl("locks", "vms").stdout

    client.ok(rpc.REMOVE, client.mount(), "image")
    assert nlm(client, LOCK, file, "ann") == rpc.STALE_FH
    assert nlm(client, UNLOCK, file, "bob\x1b[2J\xff") == GRANTED
    assert "bob" not in node.ctl("locks", "vms").stdout


@pytest.mark.parametrize("family", ["ipv4", "ipv6"])
def test_a_blocked_lock_is_granted_by_a_callback_unless_cancelled(cluster, node, file, family):
    server = getattr(node.host, family)
    client = Client(cluster.client, server)
    manager = rpc.LockManager(cluster.client, getattr(cluster.client, family))
    assert nlm(client, LOCK, file, "ann") == GRANTED
    for name in ("cancelled", "bob", "bob"):
        assert nlm(client, LOCK, file, name, block=True) == BLOCKED
    assert nlm(client, CANCEL, file, "cancelled", block=True) == GRANTED
    assert nlm(client, UNLOCK, file, "ann") == GRANTED

    sender, procedure, call = manager.next_call()
    assert (sender, procedure) == (server, GRANT)
    assert (call.opaque(), call.number(), call.opaque()) == (b"cookie", 1, b"bob")
    assert nlm(client, CANCEL, file, "bob", block=True) == DENIED
    assert nlm(client, LOCK, file, "ann") == DENIED
    assert nlm(client, UNLOCK, file, "bob") == GRANTED
    assert nlm(client, TEST, file, "ann") == GRANTED


def test_a_wait_that_would_never_end_is_refused(client, file):
    assert nlm(client, LOCK, file, "ann", start=0, length=1) == GRANTED
    assert nlm(client, LOCK, file, "bob", start=1, length=1) == GRANTED
    assert nlm(client, LOCK, file, "ann", start=1, length=1, block=True) == BLOCKED
    assert nlm(client, LOCK, file, "bob", start=0, length=1, block=True) == rpc.DEADLOCK
    assert nlm(client, CANCEL, file, "ann", start=1, length=1, block=True) == GRANTED
    assert nlm(client, LOCK, file, "bob", start=0, length=1, block=True) == BLOCKED


def test_messages_are_answered_with_messages(cluster, node, file):
    client = Client(cluster.client, node.host.ipv4, udp=True)
    manager = rpc.LockManager(cluster.client, cluster.client.ipv4)

    def message(procedure, name, **options):
        arguments = rpc.lock_arguments(procedure, file, name, **options)
        client.call(rpc.NLM, procedure + MESSAGE, *arguments)
        _, answer, call = manager.next_call()
        assert (answer, call.opaque()) == (procedure + 2 * MESSAGE, b"cookie")
        return call.number()
    assert message(LOCK, "ann") == GRANTED
    assert message(TEST, "bob") == DENIED
    assert message(LOCK, "bob", block=True) == BLOCKED
    assert nlm(client, UNLOCK, file, "ann") == GRANTED
    assert manager.next_call()[1] == GRANT + MESSAGE
    assert message(UNLOCK, "bob") == GRANTED


def test_a_cookie_may_be_as_long_as_any_netobj(cluster, node, client, file):
    manager = rpc.LockManager(cluster.client, cluster.client.ipv4)
    cookie = bytes(range(256)) * 4
    assert nlm(client, LOCK, file, "ann", cookie=cookie) == GRANTED
    assert nlm(client, TEST, file, "bob", cookie=cookie) == DENIED
    assert nlm(client, LOCK, file, "b" * 1024, block=True, cookie=cookie) == BLOCKED
    client.call(rpc.NLM, TEST + MESSAGE, *rpc.lock_arguments(TEST, file, "bob", cookie=cookie))
    assert manager.next_call()[2].opaque() == cookie
    assert nlm(client, UNLOCK, file, "ann", cookie=cookie) == GRANTED
    assert manager.next_call()[2].opaque() == cookie
    with pytest.raises(AssertionError, match="not accepted"):
        nlm(client, TEST, file, "bob", cookie=cookie + b"x")


def test_a_reboot_notice_frees_only_the_senders_older_locks(cluster, node, client, file):
    namesake = Client(cluster.network.host("namesake"), node.host.ipv4)
    assert nlm(client, LOCK, file, "ann", start=0, length=1, state=1) == GRANTED
    assert nlm(client, LOCK, file, "ann", start=2, length=1, state=3) == GRANTED
    assert nlm(client, LOCK, file, "anna", start=4, length=1, state=1) == GRANTED
    assert nlm(namesake, LOCK, file, "ann", start=0, length=1) == DENIED
    assert nlm(namesake, LOCK, file, "ann", start=6, length=1, state=1) == GRANTED

    Client(cluster.client, node.host.ipv4, udp=True).call(rpc.NSM, 6, "ann.example.org", 3)
    assert [nlm(client, TEST, file, "bob", start=start, length=1) for start in (0, 2, 4, 6)] == [
        GRANTED, DENIED, DENIED, DENIED]


@pytest.mark.time_limit(300)
def test_a_second_hypervisor_cannot_lock_an_image_before_or_after_a_failover(cluster):
    pair = datastore(cluster)
    first, second = (Linux(cluster, number).mount(CLUSTER_IP) for number in (1, 2))
    cluster.client.run("qemu-img", "create", "-f", "qcow2", f"nfs://{CLUSTER_IP}/vms/image", "1M")
    holder = first.start("stdbuf -oL qemu-io -c 'write 0 512' -c 'sleep 600000' image")
    assert holder.read_line().startswith("wrote")

    def assert_locked():
        assert 'Failed to get "write" lock' in second.run("qemu-io -c quit image", code=1)
    assert_locked()
    fail_over(pair).start()
    assert_locked()
    switch_over(pair)
    assert_locked()

    first.power_cut()
    first.boot()
    waiter = second.start("exec 9<>image; ! flock -n 9 && echo waiting; flock 9")
    assert waiter.read_line() == "waiting"
    first.run("sm-notify -fd")
    waiter.wait()
    second.run("qemu-io -c 'read -P 0xcd 0 512' image")

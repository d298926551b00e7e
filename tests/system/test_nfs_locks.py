"""NLM locks: against each other, against the mount's, and through failovers and reboots."""

import fcntl
import itertools
import json
import socket

import pytest

from nfs_clients import CLUSTER_IP, Linux, datastore, exported_node, fail_over, rpc, switch_over
from nfs_clients.rpc import (BLOCKED, CANCEL, DENIED, GRANTED, LOCK, MESSAGE, TEST, UNLOCK, Client,
                             nlm)

GRANT, GRANT_RES, NM_LOCK, FREE_ALL, NOTIFY = 5, 15, 22, 23, 6
XIDS = itertools.count(1 << 30)


def share(client, file, name):
    """Asks for all of the file, shared."""
    cookie, block, _, *rest = rpc.lock_arguments(LOCK, file, name)
    reply = client.call(rpc.NLM, LOCK, cookie, block, 0, *rest)
    reply.opaque()
    return reply.number()


def held(node):
    locks = json.loads(node.ctl("locks", "vms", "--json").stdout)["locks"]
    return sorted((lock["client"], lock["type"]) for lock in locks)


class Call:
    """One call, which can be sent any number of times."""

    def __init__(self, procedure, *arguments, program=rpc.NLM):
        self.words, self.xid = (program, procedure, *arguments), next(XIDS)

    @classmethod
    def lock(cls, procedure, *arguments, form=None, **options):
        return cls(form or procedure, *rpc.lock_arguments(procedure, *arguments, **options))

    def send(self, client):
        """Returns the status, if the reply has one."""
        reply = client.call(*self.words, xid=self.xid)
        return (reply.opaque(), reply.number())[1] if reply.at < len(reply.data) else None


class SlowManager:
    """A client's lock manager that leaves it to the test when and how a callback is answered."""

    def __init__(self, host):
        with host.entered():
            self.socket = socket.socket(type=socket.SOCK_DGRAM)
        self.socket.settimeout(rpc.PATIENCE_SECONDS)
        self.socket.bind((host.ipv4, 111))

    def next_grant(self):
        """Returns its cookie, and a function that answers it."""
        while True:
            data, sender = self.socket.recvfrom(65536)
            call = rpc.Reader(data)
            xid, _, _, program, _, procedure, *_ = call.take("10I")

            def reply(*results):
                self.socket.sendto(rpc.pack(xid, 1, 0, 0, 0, 0, results), sender)
            if program != rpc.NLM[0]:
                reply(111)
            elif procedure in (GRANT, GRANT + MESSAGE):
                cookie = call.opaque()
                return cookie, lambda status: reply(cookie, status)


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
    assert nlm(client, LOCK, file, "ann") == DENIED
    assert nlm(client, UNLOCK, file, "bob") == GRANTED
    assert nlm(client, TEST, file, "ann") == GRANTED


def wait_to_upgrade(client, file, form=LOCK):
    """Ann holds the file shared and waits to hold it alone. Then her turn comes."""
    assert share(client, file, "ann") == share(client, file, "bob") == GRANTED
    waiting = Call.lock(LOCK, file, "ann", block=True, form=form)
    assert waiting.send(client) == (BLOCKED if form == LOCK else None)
    assert nlm(client, UNLOCK, file, "bob") == GRANTED
    assert share(client, file, "bob") == DENIED
    return waiting


@pytest.mark.parametrize("form", [LOCK, LOCK + MESSAGE], ids=["call", "message"])
def test_the_answer_to_a_callback_decides_what_is_held(cluster, node, client, file, form):
    manager = SlowManager(cluster.client)
    for status, kind in (DENIED, "shared"), (GRANTED, "exclusive"):
        wait_to_upgrade(client, file, form)
        cookie, answer = manager.next_grant()
        if form == LOCK:
            answer(status)
        else:
            client.call(rpc.NLM, GRANT_RES, b"another cookie", 1 - status)
            client.call(rpc.NLM, GRANT_RES, cookie, status)
        cluster.wait_until(lambda: held(node) == [("ann", kind)], f"ann's lock to be {kind}")
    assert nlm(client, CANCEL, file, "ann", block=True) == GRANTED
    assert held(node) == [("ann", "exclusive")]


@pytest.mark.parametrize("how", ["asked again", "sent again", "accepted unheard"])
def test_a_refusal_frees_no_lock_that_the_client_may_hold(cluster, client, file, how):
    manager = SlowManager(cluster.client)
    waiting = wait_to_upgrade(client, file)
    _, answer = manager.next_grant()
    if how == "asked again":
        assert nlm(client, LOCK, file, "ann", block=True) == GRANTED
    elif how == "sent again":
        assert waiting.send(client) == GRANTED
    else:
        _, answer = manager.next_grant()
    answer(DENIED)
    assert [share(client, file, "bob") for _ in range(20)] == [DENIED] * 20


def test_a_cancel_withdraws_a_grant_whose_callback_is_under_way(cluster, node, client, file):
    manager = SlowManager(cluster.client)
    wait_to_upgrade(client, file)
    _, answer = manager.next_grant()
    client.send(rpc.NLM, CANCEL, *rpc.lock_arguments(CANCEL, file, "ann", block=True))
    cluster.wait_until(lambda: held(node) == [("ann", "shared")], "the grant to be withdrawn")
    answer(GRANTED)  # as Linux does until its CANCEL is answered
    reply = client.receive()
    assert (reply.opaque(), reply.number()) == (b"cookie", GRANTED)
    assert held(node) == [("ann", "shared")]


def test_one_process_number_at_two_server_addresses_is_two_owners(cluster, node, client, file):
    node.host.ip(f"address add {CLUSTER_IP}/24 dev eth0")
    other = Client(cluster.client, CLUSTER_IP)
    assert nlm(client, LOCK, file, "ann") == GRANTED
    assert nlm(other, LOCK, file, "ann") == DENIED
    assert nlm(other, UNLOCK, file, "ann") == GRANTED
    assert held(node) == [("ann", "exclusive")]
    other.call(rpc.NSM, NOTIFY, "ann", 3)
    assert held(node) == []


def test_no_call_takes_effect_twice_on_either_node(cluster):
    pair = datastore(cluster)
    client = Client(cluster.client, CLUSTER_IP)
    root = client.mount()
    done = []

    def once(call, client=client):
        done.append((call, client.uid, call.send(client)))
        return done[-1][2]

    for form in LOCK, LOCK + MESSAGE, NM_LOCK:
        file = client.create(root, f"released{form}")
        once(Call.lock(LOCK, file, "ann", form=form))
        assert nlm(client, LOCK, file, "bob") == DENIED
        assert nlm(client, UNLOCK, file, "ann") == GRANTED
    for form in UNLOCK, UNLOCK + MESSAGE:
        file = client.create(root, f"retaken{form}")
        for _ in range(2):  # the first finds nothing to unlock
            once(Call.lock(UNLOCK, file, "keeper", form=form))
            assert nlm(client, LOCK, file, "keeper") == GRANTED
    for name, notice in (("all", Call(FREE_ALL, "all", 3)),
                         ("older", Call(NOTIFY, "older", 3, program=rpc.NSM))):
        once(notice)
        assert nlm(client, LOCK, client.create(root, name), name) == GRANTED

    file = client.create(root, "refused", mode=0o600)
    assert nlm(client, LOCK, file, "bob") == GRANTED
    assert once(Call.lock(LOCK, file, "ann")) == DENIED
    assert once(Call.lock(LOCK, file, "ann", block=True)) == BLOCKED
    assert once(Call.lock(LOCK, file, "cat"), Client(cluster.client, CLUSTER_IP, uid=7)) != GRANTED
    client.ok(rpc.SETATTR, file, rpc.new_attr(0o666), 0)
    assert nlm(client, CANCEL, file, "ann", block=True) == GRANTED
    assert nlm(client, UNLOCK, file, "bob") == GRANTED

    file = client.create(root, "awaited")
    assert nlm(client, LOCK, file, "bob") == GRANTED
    for form in CANCEL, CANCEL + MESSAGE:
        once(Call.lock(CANCEL, file, "waiter", block=True, form=form))
    assert nlm(client, LOCK, file, "waiter", block=True) == BLOCKED
    assert nlm(client, UNLOCK, file, "bob") == GRANTED

    expected = [(name, "exclusive") for name in ("all", "keeper", "keeper", "older", "waiter")]
    for failed_over in False, True:
        if failed_over:
            fail_over(pair)
        for udp, (call, uid, status) in itertools.product((False, True), done):
            assert call.send(Client(cluster.client, CLUSTER_IP, uid, udp=udp)) == status
        assert held(pair.primary) == expected

    # The waiter never heard of its grant, and gives up.
    client = Client(cluster.client, CLUSTER_IP)
    assert nlm(client, CANCEL, file, "waiter", block=True) == GRANTED
    assert held(pair.primary) == expected[:-1]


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


def test_a_late_reboot_notice_spares_the_locks_and_waits_of_later_boots(node, client, file):
    assert nlm(client, LOCK, file, "ann", start=0, length=1, state=5) == GRANTED
    assert nlm(client, LOCK, file, "bob", start=1, length=1) == GRANTED
    for state in 1, 5:
        assert nlm(client, LOCK, file, "ann", start=1, length=1, block=True, state=state) == BLOCKED
    assert nlm(client, UNLOCK, file, "bob") == GRANTED
    client.call(rpc.NSM, NOTIFY, "ann", 3)
    assert [nlm(client, TEST, file, "bob", start=at, length=1) for at in (0, 1)] == [DENIED] * 2


GIVE_UP = """python3 -uc '
import fcntl, os, signal, time
def give_up(*_): raise TimeoutError
signal.signal(signal.SIGUSR1, give_up)
file = open("image", "r+b")
fcntl.lockf(file, fcntl.LOCK_SH)
print(os.getpid())
try: fcntl.lockf(file, fcntl.LOCK_EX)
except TimeoutError: print("gave up"); time.sleep(600)
'"""


@pytest.mark.time_limit(300)
def test_linux_keeps_its_lock_when_it_gives_up_a_wait_after_a_switchover(cluster):
    pair = datastore(cluster)
    client = Client(cluster.client, CLUSTER_IP)
    file = client.create(client.mount(), "image")
    assert share(client, file, "bob") == GRANTED
    linux = Linux(cluster).mount(CLUSTER_IP)
    program = linux.start(GIVE_UP)
    pid = program.read_line()
    # In a call its state is D. It is S once it has been told to wait.
    linux.run(f"until grep -q '^State:.S' /proc/{pid}/status; do sleep 0.1; done")
    switch_over(pair)
    linux.run(f"kill -USR1 {pid}")
    assert program.read_line() == "gave up"
    assert held(pair.b) == [("bob", "shared"), (linux.name, "shared")]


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

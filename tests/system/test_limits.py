"""The limits of docs/reference/limits.md, on daemons that would abort if they took much memory."""

import contextlib
import errno
import fcntl
import functools
import itertools
import json
import os
import re
import resource
import select
import socket
import struct
import threading
import time

import pytest

import monitoring
from harness import BIN, KIB, MIB, DiskImage, Pair, assert_same_tree
from harness.commands import PATIENCE_SECONDS
from nfs_clients import rpc
from nfs_clients.datastore import open_up

NFS_PORT = 2049
SO_RCVBUFFORCE = 33
FILE_SIZE_MAX = (1 << 44) - 4 * KIB


@pytest.fixture
def sockets():
    """Closes what it is given at the end of the test."""
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    with contextlib.ExitStack() as stack:
        yield stack


def start_capped(daemon, memory=192 * MIB, files=8192):
    """Thread stacks count as data, so they are kept small. A sanitizer maps terabytes, and needs
    its own kind of cap."""
    limits = [f"--nofile={files}"]
    if b"san_init" in (BIN / daemon.PROGRAM).read_bytes():
        for name in ("ASAN_OPTIONS", "TSAN_OPTIONS"):
            daemon.environment[name] = (
                f"{os.environ.get(name, '')}:hard_rss_limit_mb={8 * memory // MIB}")
    else:
        limits += [f"--data={memory}", f"--stack={MIB}"]
    plain = daemon.command
    daemon.command = lambda: ["prlimit", *limits, *plain()]
    return daemon.start()


def capped_node(cluster, name="a", disk=None, **limits):
    flags = ["--nfs-listen", f"0.0.0.0:{NFS_PORT}"]
    return start_capped(cluster.node(name, start=False, flags=flags, disk=disk), **limits)


def serving_node(cluster, **limits):
    node = capped_node(cluster, **limits)
    node.create()
    node.ctl("set", "vms", f"nfs-allow={cluster.client.ipv4}", "nfs-root-squash=false")
    return node


def connect(sockets, host, daemon, port=None, count=1):
    with host.entered():
        return [sockets.enter_context(socket.create_connection(
            (daemon.host.ipv4, port or daemon.PORT), PATIENCE_SECONDS)) for _ in range(count)]


def closed_count(connections):
    poller = select.poll()
    for connection in connections:
        poller.register(connection, select.POLLRDHUP)
    return len(poller.poll(0))


class Crowd:
    """Authenticated connections that stay silent. See crowd.c."""

    def __init__(self, daemon, count):
        cluster = daemon.cluster
        self._output = cluster.folder / f"crowd-{time.monotonic_ns()}"
        with open(self._output, "w") as output:
            self.process = cluster.spawn(*cluster.client.command(
                BIN.parent / "tests/system/crowd", cluster.key, daemon.PROGRAM, daemon.address,
                count), stdout=output)
        cluster.wait_until(lambda: "opened" in self._output.read_text(), "the handshakes")

    def lives(self):
        """Of those that have been closed, in seconds."""
        return [int(ms) / 1000 for ms in re.findall(r"closed (\d+)\n", self._output.read_text())]


def control_request(sockets, node, data):
    client = sockets.enter_context(socket.socket(socket.AF_UNIX))
    client.settimeout(PATIENCE_SECONDS)
    client.connect(str(node.state / "control.sock"))
    with contextlib.suppress(ConnectionError):
        client.sendall(data)
    return client


def control_reply(client):
    with client.makefile() as lines:
        return json.loads(lines.readline())


@contextlib.contextmanager
def refused(number):
    with pytest.raises(OSError) as caught:
        yield
    assert caught.value.errno == number


def test_file_and_xattr_sizes(cluster):
    node = serving_node(cluster)
    path = node.path() / "file"
    with open(path, "wb", buffering=0) as file:
        file.truncate(FILE_SIZE_MAX)
        with refused(errno.EFBIG):
            file.truncate(FILE_SIZE_MAX + 1)
        with refused(errno.EFBIG):
            os.pwrite(file.fileno(), b"x", FILE_SIZE_MAX)
        with refused(errno.EFBIG):
            os.posix_fallocate(file.fileno(), 0, 1 << 62)
        with refused(errno.ENOSPC):
            os.posix_fallocate(file.fileno(), 0, FILE_SIZE_MAX)
    client = rpc.Client(cluster.client, node.host.ipv4)
    handle = client.lookup(client.mount(), "file")
    for offset in (FILE_SIZE_MAX, (1 << 64) - 1):
        assert client.status(rpc.WRITE, handle, rpc.Hyper(offset), 1, 0, b"x") == rpc.FBIG
    assert client.read(handle, (1 << 32) - 1) == (bytes(MIB), False)
    written = client.write(handle, b"w" * (MIB + KIB))
    written.wcc()
    assert written.number() == MIB and client.read(handle, 2, MIB - 1)[0] == b"w\0"
    assert path.stat().st_size == FILE_SIZE_MAX

    os.setxattr(path, "user.0", b"v" * (64 * KIB))
    with refused(errno.E2BIG):
        os.setxattr(path, "user.0", bytes(64 * KIB + 1))
    for number in range(1, 1024):
        os.setxattr(path, f"user.{number}", b"")
    with refused(errno.ENOSPC):
        os.setxattr(path, "user.more", b"")
    assert len(os.listxattr(path)) == 1024 and os.getxattr(path, "user.0") == b"v" * (64 * KIB)
    path.unlink()


def test_locks(cluster):
    node = serving_node(cluster)
    client = rpc.Client(cluster.client, node.host.ipv4)
    handle = client.create(client.mount(), "file")
    with open(node.path() / "file", "r+b") as file:
        for number in range(4096):
            fcntl.lockf(file, fcntl.LOCK_EX, 1, 2 * number)
        with refused(errno.ENOLCK):
            fcntl.lockf(file, fcntl.LOCK_EX, 1, MIB)
        assert rpc.nlm(client, rpc.LOCK, handle, "ann", start=MIB, length=1) == rpc.NO_LOCKS
        assert rpc.nlm(client, rpc.LOCK, handle, "ann", start=0, length=1) == rpc.DENIED
        fcntl.lockf(file, fcntl.LOCK_UN, 1, 0)
        assert rpc.nlm(client, rpc.LOCK, handle, "ann", start=MIB, length=1) == rpc.GRANTED


def test_directories(cluster):
    """Copies that cannot be read count too, and need no log."""
    node = cluster.node("a", start=False)
    node.start().stop()
    for number in range(255):
        (node.state / f"dirs/broken{number}").mkdir()
    (start_capped(node, memory=768 * MIB).create() / "file").write_text("kept")
    assert "at most 256 directories" in node.ctl("create", "more", code=1).stderr
    other = cluster.node("b")
    other.create("more")
    assert "at most 256 directories" in other.ctl("pair", "more", "--peer", node.address,
                                                  code=1).stderr
    node.ctl("destroy", "broken0", "--delete-all-data")
    node.create("more")
    assert (node.path() / "file").read_text() == "kept"


def test_control_requests(cluster, sockets):
    node = serving_node(cluster, memory=768 * MIB)
    request, reply = functools.partial(control_request, sockets, node), control_reply
    status = b'{"version": 1, "command": "status"}'
    assert reply(request(status.ljust(64 * KIB - 1) + b"\n"))["result"] == 0
    for size in (64 * KIB + 1, 8 * MIB):
        assert "at most 64 KiB" in reply(request(status.ljust(size) + b"\n"))["error"]
    for _ in range(512):
        request(b'{"version": 1, "command": "events", "follow": true}\n')
    cluster.wait_until(lambda: "too many" in node.ctl("status", code=None).stderr, "a refusal")
    (node.path() / "file").write_text("still served")
    sockets.close()
    cluster.wait_until(lambda: node.ctl("get", "vms", code=None).returncode == 0, "room again")


def test_commands_for_one_directory(cluster, sockets):
    """They pile up on the secondary, which passes them on to a frozen primary."""
    pair = cluster.pair(cluster.node("a"), capped_node(cluster, "b", memory=768 * MIB))
    pair.set("peer-timeout=60s")
    pair.a.freeze()
    clients = [control_request(sockets, pair.b,
                               b'{"version": 1, "command": "resync", "name": "vms"}\n')
               for _ in range(64 + 3)]
    cluster.wait_until(lambda: closed_count(clients) == 3, "three refusals")
    assert pair.b.status()["state"] == "in-sync"
    pair.a.thaw()
    failures = [reply["error"] for reply in map(control_reply, clients) if reply["result"] != 0]
    assert failures == ["64 commands are running already"] * 3
    pair.b.ctl("resync", "vms")


def test_callers_and_the_five_seconds_that_silence_may_last(cluster, sockets):
    node = serving_node(cluster)
    began = time.monotonic()
    (stranger,) = connect(sockets, cluster.client, node)
    silent = control_request(sockets, node, b"")

    def crowd_that_was_all_there():
        """On a busy machine the first may run out of time before the last has come."""
        start = time.monotonic()
        crowd = Crowd(node, 1024 + 10)
        cluster.wait_until(lambda: len(crowd.lives()) >= 10, "the refusals")
        in_time = time.monotonic() - start < 4.5
        assert closed_count([stranger, silent]) == 0 or time.monotonic() - began > 4.9
        assert crowd.process.wait(PATIENCE_SECONDS) == 0
        return in_time and sorted(crowd.lives())
    lives = cluster.wait_until(crowd_that_was_all_there, "a crowd within five seconds")
    assert lives[9] < 4.5 and 4.99 <= lives[10] < 7
    assert "1024" in node.log()
    cluster.wait_until(lambda: closed_count([stranger, silent]) == 2, "the silent to go", timeout=3)
    assert "no request" in control_reply(silent)["error"]
    cluster.node("b").create("more")
    cluster.daemons[-1].ctl("pair", "more", "--peer", node.address)


@pytest.mark.torture
def test_witness_connections(cluster, sockets):
    witness = start_capped(cluster.witness(start=False), files=8192 + 256)
    crowd = Crowd(witness, 8192 + 10)
    cluster.wait_until(lambda: len(crowd.lives()) >= 10, "the refusals")
    assert Crowd(witness, 1).process.wait(PATIENCE_SECONDS) == 0
    assert len(crowd.lives()) == 10
    assert witness.log().count("a witness takes at most 8192") == 1
    crowd.process.kill()
    cluster.pair(cluster.node("a"), cluster.node("b"), witness).wait_protected()


def test_http_connections(cluster, sockets):
    node = start_capped(monitoring.monitored_node(cluster, "a", start=False), memory=256 * MIB)
    node.create()
    hosts = [cluster.network.host(f"viewer{number}") for number in range(4)]
    began = time.monotonic()
    held = [each for host in hosts for each in connect(sockets, host, node, monitoring.PORT, 32)]
    extra = connect(sockets, cluster.client, node, monitoring.PORT, 3)
    cluster.wait_until(lambda: closed_count(extra) == 3, "the refusals")
    assert closed_count(held) == 0 and time.monotonic() - began < 10
    (node.path() / "file").write_text("still served")
    held[-1].sendall(b"GET /health HTTP/1.0\r\n\r\n")
    assert b" 200 " in held[-1].recv(KIB)

    def answers():
        with contextlib.suppress(ConnectionError):
            return monitoring.get(node, "/health").code == 200
    cluster.wait_until(answers, "its place to be free")


def test_the_size_of_nfs_calls(cluster, sockets):
    node = serving_node(cluster)

    def ping(xid, size):
        return rpc.pack(xid, 0, 2, rpc.NFS, 0, 0, 0, 0, 0).ljust(size, b"\0")

    udp, tcp = (rpc.Client(cluster.client, node.host.ipv4, udp=udp) for udp in (True, False))
    for xid, size in enumerate([8 * KIB + 1, 60 * KIB, 8 * KIB]):
        udp.socket.send(ping(xid, size))
    assert rpc.Reader(udp.socket.recv(KIB)).number() == 2
    tcp.socket.sendall(rpc.pack(rpc.LAST_FRAGMENT | MIB + 4 * KIB) + ping(1, MIB + 4 * KIB))
    tcp.receive()
    for size in (MIB + 4 * KIB + 1, (1 << 31) - 1):
        (connection,) = connect(sockets, cluster.client, node, NFS_PORT)
        connection.sendall(rpc.pack(rpc.LAST_FRAGMENT | size))
        with pytest.raises(ConnectionResetError):
            connection.recv(1)

    strangers = connect(sockets, cluster.network.host("stranger"), node, NFS_PORT, 400)
    for connection in strangers:
        connection.sendall(rpc.pack(rpc.LAST_FRAGMENT | MIB, 1))
    cluster.wait_until(lambda: closed_count(strangers) == 400 - 16, "all but 16 to be closed")
    client = rpc.Client(cluster.client, node.host.ipv4)
    client.write(client.create(client.mount(), "file"), bytes(MIB))


@pytest.mark.parametrize("files, limit", [(8192, 1024), (512, 256)])
def test_nfs_connections(cluster, sockets, files, limit):
    node = serving_node(cluster, files=files)
    idle = connect(sockets, cluster.client, node, NFS_PORT, limit + 300)
    cluster.wait_until(lambda: closed_count(idle) == 300, "the oldest to be closed")
    assert closed_count(idle[:300]) == 300
    (node.path() / "file").write_text("there are descriptors left")

    clients = [rpc.Client(cluster.client, node.host.ipv4) for _ in range(limit)]
    for client in clients:
        sockets.enter_context(client.socket)
        root = client.mount()
    assert connect(sockets, cluster.client, node, NFS_PORT)[0].recv(1) == b""
    assert f"all {limit} connections are in use" in node.log()
    clients[0].lookup(root, "file")


def udp_sockets(node, *selection):
    return node.host.run("ss", "-Hun", *selection).stdout.splitlines()


def test_datagram_calls_in_flight(cluster):
    node = serving_node(cluster, disk=DiskImage("ext4"))
    udp, tcp = (rpc.Client(cluster.client, node.host.ipv4, udp=udp) for udp in (True, False))
    udp.socket.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 4 * MIB)
    file = tcp.create(tcp.mount(), "file")

    node.disk.hang()
    for first in range(0, 300, 100):
        for byte in range(first, first + 100):
            udp.send(rpc.NLM, rpc.LOCK, *rpc.lock_arguments(rpc.LOCK, file, "ann", 2 * byte, 1))
        cluster.wait_until(
            lambda: udp_sockets(node, "-l", f"sport = {NFS_PORT}")[0].split()[1] == "0",
            "the datagrams to be read")
    node.disk.unhang()
    for _ in range(256):
        udp.receive()
    assert rpc.nlm(udp, rpc.TEST, file, "bob", 2 * 255, 1, cookie=b"last") == rpc.DENIED
    assert rpc.nlm(udp, rpc.TEST, file, "bob", 2 * 256, cookie=b"rest") == rpc.GRANTED


def test_callbacks_to_a_silent_client(cluster):
    node = serving_node(cluster)
    client = rpc.Client(cluster.client, node.host.ipv4)
    question = (rpc.NLM, rpc.TEST + rpc.MESSAGE,
                *rpc.lock_arguments(rpc.TEST, client.create(client.mount(), "file"), "ann"))
    for _ in range(500):
        client.send(*question)
    for _ in range(500):
        client.receive()
    assert 0 < len(udp_sockets(node)) <= 256

    cluster.wait_until(lambda: not udp_sockets(node), "the callbacks to be given up")
    manager = rpc.LockManager(cluster.client, cluster.client.ipv4)
    client.call(*question)
    assert manager.next_call()[1] == rpc.TEST + 2 * rpc.MESSAGE


@pytest.mark.torture
def test_an_nfs_client_that_takes_no_data_is_cut_off_after_two_minutes(cluster, sockets):
    node = serving_node(cluster)
    idle, slow, stuck = (rpc.Client(cluster.client, node.host.ipv4) for _ in range(3))
    handle = idle.create(idle.mount(), "file")
    idle.write(handle, bytes(MIB))
    began = time.monotonic()
    for client in (slow, stuck):
        for _ in range(200):
            client.send(rpc.NFS, rpc.READ, handle, rpc.Hyper(0), MIB)

    def cut_off():
        slow.receive()
        table = node.host.run("ss", "-Htn", "state", "established").stdout
        return f":{stuck.socket.getsockname()[1]}" not in table
    cluster.wait_until(cut_off, "the connection to end", timeout=150, interval=2)
    assert time.monotonic() - began >= 120
    slow.receive()
    assert idle.getattr(handle).size == MIB


def test_idle_and_slow_strangers_cannot_starve_a_pair(cluster, sockets):
    pair = cluster.pair(capped_node(cluster, "a"), capped_node(cluster, "b"),
                        start_capped(cluster.witness(start=False)))
    open_up(pair.a)
    stranger, crowds = cluster.network.host("stranger"), {}

    def crowd(daemon, port, limit, beginning):
        """Keeps the port full. Half say nothing, and half only begin."""
        present = crowds.get((daemon, port), [])
        if len(present) - closed_count(present) < limit - 8:
            crowds[daemon, port] = connect(sockets, stranger, daemon, port, limit + 20)
            for connection in crowds[daemon, port][-limit // 2:]:
                with contextlib.suppress(ConnectionError):
                    connection.send(beginning)

    def amid_crowds(condition, what):
        def crowded_and_done():
            for daemon in cluster.daemons:
                if daemon.running:
                    crowd(daemon, daemon.PORT, 128, b"REPLICAF\1")
                if daemon.running and daemon is not pair.witness:
                    crowd(daemon, NFS_PORT, 1024, rpc.pack(rpc.LAST_FRAGMENT | 100))
            return condition()
        cluster.wait_until(crowded_and_done, what)

    def protected():
        return all(node.status()["automatic_failover"] for node in pair.nodes)

    epoch = pair.a.status()["epoch"]
    amid_crowds(protected, "the ports to be full")
    client = rpc.Client(cluster.client, pair.a.host.ipv4)
    handle = client.create(client.mount(), "file")
    client.write(handle, b"first")
    first = crowds[pair.a, pair.a.PORT]
    amid_crowds(lambda: closed_count(first) == len(first), "the strangers' time to run out")
    assert pair.a.status()["epoch"] == epoch

    # Every connection is made anew, and only once its port is full.
    links = list(itertools.permutations(cluster.daemons, 2))
    cluster.network.cut_links(links)
    pair.a.kill()
    pair.witness.restart()
    amid_crowds(lambda: True, "the ports to be full")
    cluster.network.heal()
    amid_crowds(lambda: pair.b.status()["serving"] and pair.b.mounted(), "the takeover")
    rpc.Client(cluster.client, pair.b.host.ipv4).write(handle, b", second", 5)
    cluster.network.cut_links(link for link in links if pair.a in link)
    pair.a.start()
    amid_crowds(lambda: True, "the ports to be full")
    cluster.network.heal()
    amid_crowds(protected, "the old primary to rejoin")
    assert (pair.b.path() / "file").read_bytes() == b"first, second"


class Relay:
    """Passes connections on to a node, and spoils the next large frame when told how."""

    def __init__(self, sockets, host, node):
        self.spoil, self.ended = None, threading.Event()
        self._dial = lambda: connect(sockets, host, node)[0]
        with host.entered():
            self._listener = sockets.enter_context(socket.create_server((host.ipv4, node.PORT)))
        sockets.callback(self._listener.shutdown, socket.SHUT_RDWR)
        self.address = f"{host.ipv4}:{node.PORT}"
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                caller, callee, spoiled = self._listener.accept()[0], self._dial(), []
                for work in (self._pass_frames, self._pass_replies):
                    threading.Thread(target=work, args=(caller, callee, spoiled),
                                     daemon=True).start()

    def _pass_frames(self, caller, callee, spoiled):
        with contextlib.suppress(OSError, struct.error), caller, caller.makefile("rb") as stream:
            for size in (59, 16):  # the hello, and the confirmation
                callee.sendall(stream.read(size))
            while True:
                header = stream.read(4)
                frame = header + stream.read(struct.unpack(">I", header)[0] + 16)
                if self.spoil and len(frame) > 4 * KIB:
                    spoiled.append(frame)
                    frame, self.spoil = self.spoil(frame), None
                callee.sendall(frame)
        with contextlib.suppress(OSError):
            callee.shutdown(socket.SHUT_RDWR)

    def _pass_replies(self, caller, callee, spoiled):
        with contextlib.suppress(OSError):
            while data := callee.recv(64 * KIB):
                caller.sendall(data)
        if spoiled:
            self.ended.set()
        with contextlib.suppress(OSError):
            caller.shutdown(socket.SHUT_RDWR)


def test_a_frame_that_is_altered_replayed_or_too_long_ends_the_connection(cluster, sockets):
    a, b = capped_node(cluster, "a"), capped_node(cluster, "b")
    cluster.network.cut(a, b)
    relay = Relay(sockets, cluster.client, b)
    a.create()
    a.ctl("pair", "vms", "--peer", relay.address)
    pair = Pair("vms", a, b, None)
    for number, spoil in enumerate([
            lambda frame: frame[:999] + bytes([frame[999] ^ 1]) + frame[1000:],
            lambda frame: frame + frame,
            lambda frame: struct.pack(">I", 2 * MIB + 64 * KIB + 1),
            lambda frame: b"\xff\xff\xff\xff"], 1):
        pair.wait_in_sync()
        relay.ended.clear()
        relay.spoil = spoil
        (a.path() / str(number)).write_bytes(os.urandom(8 * KIB))
        cluster.wait_until(relay.ended.is_set, "the connection to end")
        cluster.wait_until(lambda: b.log().count("altered or replayed") >= number, "the cause")
    pair.wait_in_sync()
    pair.verify("--deep")
    assert_same_tree(a.path(), b.export())

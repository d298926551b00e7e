"""Peers, witnesses and spares that are given by name, while the name server is slow or away."""

import heapq
import os
import socket
import struct
import threading
import time
from pathlib import Path

import pytest

from harness import run
from test_etcd import Etcd

RESOLV_CONF = "/etc/resolv.conf"
NAME_SERVER = "10.77.0.200"
# Longer than any dial, and than an etcd transaction.
SLOW_SECONDS = 3.5


class NameServer:
    """Knows HOST.site.test for each host. `delay` is in seconds, or None for no answer at all."""

    def __init__(self, cluster):
        self.hosts = cluster.network.hosts
        self.aliases = {}
        self.delay = 0
        self.stopping = False
        host = cluster.network.host("dns")
        host.ip(f"address add {NAME_SERVER}/24 dev eth0")
        with host.entered():
            self.socket = socket.socket(type=socket.SOCK_DGRAM)
        self.socket.bind((NAME_SERVER, 53))
        self.socket.settimeout(0.05)
        self.thread = threading.Thread(target=self._serve)
        self.thread.start()

    def _answer(self, query):
        end = query.index(b"\0", 12) + 5
        name = query[13:13 + query[12]].decode()
        host = self.hosts.get(self.aliases.get(name, name))
        record = b""
        if host and query[end - 4:end - 2] == b"\0\1":
            record = b"\xc0\x0c\0\1\0\1\0\0\0\x3c\0\4" + socket.inet_aton(host.ipv4)
        header = query[:2] + struct.pack(">5H", 0x8180, 1, bool(record), 0, 0)
        return header + query[12:end] + record

    def _serve(self):
        due = []
        while not self.stopping:
            try:
                query, client = self.socket.recvfrom(512)
                if (delay := self.delay) is not None:
                    heapq.heappush(due, (time.monotonic() + delay, self._answer(query), client))
            except TimeoutError:
                pass
            while due and due[0][0] <= time.monotonic():
                self.socket.sendto(*heapq.heappop(due)[1:])

    def stop(self):
        self.stopping = True
        self.thread.join()
        self.socket.close()


@pytest.fixture(autouse=True)
def resolv_conf(tmp_path):
    """It outlasts the cluster. An unanswered lookup outlasts every wait of a test."""
    own = tmp_path / "resolv.conf"
    own.write_text(f"nameserver {NAME_SERVER}\noptions timeout:30 attempts:5\n")
    run("mount", "--bind", own, RESOLV_CONF)
    yield
    run("umount", RESOLV_CONF)


@pytest.fixture
def dns(cluster):
    server = NameServer(cluster)
    yield server
    server.stop()


def by_name(daemon):
    daemon.address = f"{daemon.name}.site.test:{daemon.PORT}"
    return daemon.start()


def named_pair(cluster, flags=()):
    a, b = (by_name(cluster.node(name, start=False)) for name in "ab")
    return cluster.pair(a, b, by_name(cluster.witness(start=False)), flags=flags)


def wait_known(daemon, *names):
    def known():
        path = daemon.state / "addresses"
        return path.exists() and all(f"\n{name}.site.test " in path.read_text() for name in names)
    daemon.cluster.wait_until(known, f"{daemon} to store the addresses of {names}")


def threads(daemon):
    return len(os.listdir(Path("/proc", str(daemon.process.pid), "task")))


def test_all_restart_and_fail_over_while_no_name_server_answers(cluster, dns):
    pair = named_pair(cluster)
    for node in pair.nodes:
        wait_known(node, "a", "b", "w")
    dns.delay = None
    for daemon in (pair.witness, pair.b, pair.a):
        daemon.restart()
        pair.wait_protected()

    # The survivor dials the other many times a second, and each dial wants a lookup.
    old = pair.primary
    survivor = pair.other(old)
    load = cluster.workload(old.path())
    old.kill()
    load.check(survivor.wait_serving())
    before = threads(survivor)
    time.sleep(3)
    assert threads(survivor) <= before + 2
    survivor.stop()
    assert not survivor.logged("without waiting")


def test_a_name_that_moves_is_followed_through_a_slow_name_server(cluster, dns):
    dns.aliases["witness"] = "w"
    old, new = cluster.witness(), cluster.witness("new")
    pair = cluster.pair(cluster.node("a"), cluster.node("b"),
                        flags=["--witness", f"witness.site.test:{old.PORT}"])
    pair.wait_protected()
    dns.delay = SLOW_SECONDS
    dns.aliases["witness"] = "new"
    old.stop()
    for node in pair.nodes:
        cluster.wait_until(lambda: new.host.ipv4 in (node.state / "addresses").read_text(),
                           f"{node} to store the new address")
        assert f"'witness.site.test' now resolves to {new.host.ipv4}" in node.log()
    cluster.wait_until(lambda: len(os.listdir(new.state)) > 3, "the new witness to get a register")
    pair.wait_protected()


def test_a_node_whose_own_name_has_moved_starts(cluster, dns):
    node = by_name(cluster.node("a", start=False))
    node.stop()
    (node.state / "addresses").write_text("replicafs-addresses 1\na.site.test 10.77.0.199\n")
    dns.delay = 1.5
    node.start()
    assert node.host.listens_on(node.PORT)


@pytest.mark.parametrize("content", [b"\0\xff", b"replicafs-addresses 2\na.site.test 127.0.0.1\n"])
def test_a_damaged_or_newer_file_of_addresses_is_not_used(cluster, dns, content):
    node = cluster.node("a", start=False)
    node.state.mkdir()
    (node.state / "addresses").write_bytes(content)
    by_name(node)
    assert "names are looked up afresh" in node.log()
    wait_known(node, "a")


def test_a_spare_is_brought_in_while_no_name_server_answers(cluster, dns):
    spare = by_name(cluster.node("c", start=False))
    pair = named_pair(cluster)
    pair.set(f"spare={spare.address}", "replace-after=1s")
    wait_known(pair.b, "c")
    dns.delay = None
    pair.a.kill()
    pair.forget()
    spare.wait_status(state="in-sync")


def test_etcd_members_are_reached_while_no_name_server_answers(cluster, dns):
    etcd = Etcd(cluster)
    members = "etcd://" + ",".join(f"{name}.site.test" for name in etcd.hosts)
    pair = cluster.pair(cluster.node("a"), cluster.node("b"), flags=["--witness", members])
    pair.wait_protected()
    wait_known(pair.b, *etcd.hosts)
    dns.delay = None
    etcd.kill("e1")
    pair.b.restart()
    pair.wait_protected()
    pair.a.kill()
    pair.b.wait_serving()

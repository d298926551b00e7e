"""Failover with a real three-member etcd as the witness."""

import json
import subprocess

import pytest

from harness import MIB, holds_for
from harness.commands import LONGER_THAN_A_TAKEOVER_SECONDS

QUOTA = 2 * MIB


class Etcd:
    def __init__(self, cluster):
        self.cluster = cluster
        self.hosts = {name: cluster.network.host(name) for name in ("e1", "e2", "e3")}
        self.folder = cluster.scratch("etcd")
        self.processes = {}
        self.address = "etcd://" + ",".join(f"{host.ipv4}:2379" for host in self.hosts.values())
        self.start(*self.hosts)

    def start(self, *names):
        peers = {name: f"http://{host.ipv4}:2380" for name, host in self.hosts.items()}
        for name in names:
            client = f"http://{self.hosts[name].ipv4}:2379"
            self.processes[name] = self.cluster.spawn(*self.hosts[name].command(
                "etcd", "--name", name, "--data-dir", self.folder / name,
                "--listen-client-urls", client, "--advertise-client-urls", client,
                "--listen-peer-urls", peers[name], "--initial-advertise-peer-urls", peers[name],
                "--quota-backend-bytes", str(QUOTA),
                "--initial-cluster", ",".join(f"{key}={url}" for key, url in peers.items())),
                stderr=subprocess.DEVNULL)
        self.leader()

    def kill(self, *names):
        for name in names:
            process = self.processes.pop(name)
            process.kill()
            process.wait()

    def ctl(self, name, *words, **options):
        host = self.hosts[name]
        return host.run("env", "-i", "etcdctl", "--endpoints", f"{host.ipv4}:2379", *words,
                        **options)

    def _leads(self, name):
        output = self.ctl(name, "-w", "json", "endpoint", "status", code=None).stdout
        return any(entry["Status"].get("leader") == entry["Status"]["header"]["member_id"]
                   for entry in json.loads(output or "null") or [])

    def leader(self):
        return self.cluster.wait_until(lambda: next(filter(self._leads, self.processes), None),
                                       "etcd to elect a leader")


@pytest.fixture
def etcd(cluster):
    return Etcd(cluster)


@pytest.fixture
def pair(cluster, etcd):
    pair = cluster.pair(cluster.node("a"), cluster.node("b"), flags=["--witness", etcd.address])
    pair.wait_protected()
    return pair


def test_failover_while_the_etcd_leader_dies(cluster, etcd, pair):
    for _ in range(2):
        old = pair.primary
        load = cluster.workload(old.path())
        leader = etcd.leader()
        old.power_cut()
        etcd.kill(leader)
        load.check(pair.other(old).wait_serving())
        etcd.start(leader)
        old.start()
        pair.wait_protected()


def test_no_takeover_without_an_etcd_majority(cluster, etcd, pair):
    load = cluster.workload(pair.path)
    cluster.power_cut(pair.a)
    etcd.kill("e1", "e2")
    holds_for(LONGER_THAN_A_TAKEOVER_SECONDS, lambda: not pair.b.status()["serving"],
              "b does not serve")
    assert not pair.b.status()["witness"]["reachable"]
    etcd.start("e1")
    load.check(pair.b.wait_serving())


def test_a_wiped_etcd_is_seeded_again(cluster, etcd, pair):
    load = cluster.workload(pair.path)
    etcd.kill(*etcd.hosts)
    pair.b.wait_status(automatic_failover=False)
    etcd.folder = cluster.scratch("etcd")
    etcd.start(*etcd.hosts)
    pair.wait_protected()
    load.wait_progress()
    pair.a.power_cut()
    load.check(pair.b.wait_serving())


def test_an_etcd_past_its_quota_counts_as_lost(cluster, etcd, pair):
    load = cluster.workload(pair.path)
    cluster.wait_until(
        lambda: "space exceeded" in etcd.ctl("e1", "put", "other", "x" * 100000, code=None).stderr,
        "etcd to fill up")
    pair.wait_ticket_returned()
    assert "space exceeded" in pair.a.status()["witness"]["problem"]
    pair.b.power_cut()
    pair.a.wait_status(state="out-of-sync", serving=True)
    load.finish()
    pair.a.restart()
    load.check(pair.a.wait_serving())

    header = json.loads(etcd.ctl("e1", "-w", "json", "del", "other").stdout)["header"]
    etcd.ctl("e1", "compact", "--physical", str(header["revision"]))
    etcd.ctl("e1", "defrag", "--cluster")
    etcd.ctl("e1", "alarm", "disarm")
    pair.b.start()
    pair.wait_protected()

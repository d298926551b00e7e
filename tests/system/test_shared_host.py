"""What a node shares with its machine and its link: rpcbind, and the cluster IP."""

import contextlib
import socket
import sys
import time

import pytest

from harness import BIN, run
from nfs_clients import CLUSTER_IP, CLUSTER_IPV6, Linux, datastore, rpc
from nfs_clients.datastore import has_address

NLM, NSM = rpc.NLM[0], rpc.NSM[0]
# Does what lockd and rpc.statd do when they start and stop: each removes all that it finds.
REGISTER = """
import ctypes, sys
tirpc, (program, port, *versions) = ctypes.CDLL("libtirpc.so.3"), map(int, sys.argv[1:])
for version in versions:
    tirpc.rpcb_unset(program, version, None)
    for protocol in (6, 17) if port else ():
        tirpc.pmap_set(program, version, protocol, port)
"""


@pytest.fixture
def private_run():
    run("mount", "-t", "tmpfs", "tmpfs", "/run")
    yield
    run("umount", "--lazy", "/run")


def start_rpcbind(cluster):
    return cluster.spawn(*cluster.network.host("a").command("rpcbind", "-f"))


def datastore_with_rpcbind(cluster):
    rpcbind = start_rpcbind(cluster)
    cluster.wait_until(lambda: cluster.network.host("a").listens_on(111), "rpcbind")
    pair = datastore(cluster)
    wait_listed(cluster)
    return pair, rpcbind


def wait_listed(cluster):
    cluster.wait_until(
        lambda: "/vms" in cluster.client.run("showmount", "-e", CLUSTER_IP, code=None).stdout,
        "the export to be listed", interval=0.3)


def wait_problem(cluster, node, text):
    cluster.wait_until(lambda: text in (node.status()["problem"] or ""), f"the problem '{text}'")
    assert node.status()["health"] == "warning"


def test_the_export_is_listed_again_when_rpcbind_restarts(private_run, cluster):
    pair, rpcbind = datastore_with_rpcbind(cluster)
    rpcbind.kill()
    wait_problem(cluster, pair.a, "no rpcbind answers")
    start_rpcbind(cluster)
    wait_listed(cluster)
    pair.a.wait_status(health="ok")
    assert "100000" in cluster.client.run("rpcinfo", "-p", pair.a.host.ipv4).stdout


@pytest.mark.torture
def test_the_node_stands_in_for_an_rpcbind_that_is_gone(private_run, cluster):
    pair, rpcbind = datastore_with_rpcbind(cluster)
    rpcbind.kill()
    rpcbind.wait()
    wait_listed(cluster)
    pair.a.wait_status(health="ok")
    start_rpcbind(cluster)
    cluster.wait_until(lambda: "rpcbind runs without port 111" in pair.a.log(), "the warning")
    wait_listed(cluster)


def ports_of(cluster, program):
    lines = map(str.split, cluster.client.run("rpcinfo", "-p", CLUSTER_IP).stdout.splitlines())
    return [int(words[3]) for words in lines if tuple(words[:2]) == tuple(map(str, program))]


@contextlib.contextmanager
def registered(host, program, port, *versions):
    with host.entered(), socket.create_server(("", port)), \
            socket.socket(type=socket.SOCK_DGRAM) as datagrams:
        datagrams.bind(("", port))
        run(sys.executable, "-c", REGISTER, program, port, *versions)
        yield


def test_an_nfs_mount_on_the_node_leaves_locks_working_and_is_told_of(private_run, cluster):
    pair, _ = datastore_with_rpcbind(cluster)
    host = pair.a.host
    with registered(host, NLM, 4045, 1, 3, 4), registered(host, NSM, 4046, 1):
        wait_problem(cluster, pair.a, "rpc.statd")
        assert ports_of(cluster, rpc.NLM) == [2049, 2049]
        assert ports_of(cluster, rpc.NSM) == [4046, 4046]
    # lockd unregisters, and rpc.statd is killed.
    host.run(sys.executable, "-c", REGISTER, NLM, 0, 1, 3, 4)
    pair.a.wait_status(health="ok")
    cluster.wait_until(
        lambda: ports_of(cluster, rpc.NLM) == ports_of(cluster, rpc.NSM) == [2049, 2049],
        "both programs")


def test_another_nfs_server_keeps_its_registrations(private_run, cluster):
    pair, _ = datastore_with_rpcbind(cluster)
    host = pair.a.host
    with registered(host, rpc.NFS[0], 2050, 3), registered(host, NLM, 4045, 1, 3, 4):
        wait_problem(cluster, pair.a, "other NFS server")
        pair.a.stop()
        listed = host.run("rpcinfo", "-p").stdout
        assert listed.count(" 4045 ") == 6 and listed.count(" 2050 ") == 2
        assert " 2049 " not in listed
    pair.a.start()


@pytest.mark.torture
def test_a_node_that_mounts_its_own_export_can_lock_with_the_real_lockd(cluster):
    linux = Linux(cluster)
    control = f"{BIN}/replicactl --state /run/state"

    def wait_for(commands, what):
        cluster.wait_until(lambda: "yes" in linux.run(f"{commands} && echo yes", code=None), what)
    linux.run(f"""
        cd /; {BIN}/replicad --state /run/state --key {cluster.key} --listen 127.0.0.1:7440 \\
            --mount-root none --nvlog-size 16MiB >/run/log 2>&1 &""")
    wait_for(f"{control} create vms", "the directory")
    linux.run(f"{control} set vms cluster-ip={CLUSTER_IP}/24 nfs-allow={cluster.network.SUBNET} "
              "nfs-root-squash=false")
    wait_listed(cluster)
    linux.mount(CLUSTER_IP)
    wait_for("rpcinfo -p | grep '100021 *4 *tcp *2049'", "NLM to be taken back")
    assert "nlockmgr" in linux.run("rpcinfo -p | grep '100021 *3 '")
    assert "/file" in linux.run(f"flock file {control} locks vms")
    assert "rpc.statd" in linux.run(f"{control} status vms", code=None)


def test_a_taken_port_or_a_lost_carrier_is_told_of(cluster, single):
    def wait_for(text):
        cluster.wait_until(lambda: text in (single.status()["problem"] or ""), f"'{text}'")
    with single.host.entered(), socket.create_server(("", 2049)):
        single.ctl("set", "vms", f"cluster-ip={CLUSTER_IP}/24")
        wait_for("already in use")
    cluster.wait_until(lambda: has_address(single, CLUSTER_IP), "the cluster IP")
    cluster.network.switch.ip(f"link set {single.host.port} down")
    wait_for("eth0, the cluster IP's link, has no carrier")


def cidr_of(address):
    return f"{address}/{64 if ':' in address else 24}"


def take(host, address, verb="add"):
    host.ip(f"address {verb} {cidr_of(address)} dev eth0" + " nodad" * (":" in address))


@pytest.mark.parametrize("address", [CLUSTER_IP, CLUSTER_IPV6])
def test_an_address_that_is_in_use_is_refused(cluster, single, address):
    b, other = cluster.node("b"), cluster.network.host("other")
    take(other, address)
    pairing = ["pair", "vms", "--peer", b.address, "--cluster-ip", cidr_of(address)]
    setting = ["set", "vms", f"cluster-ip={cidr_of(address)}"]
    for words in (pairing, [*pairing, "--check"], setting):
        refusal = single.ctl(*words, code=None)
        assert refusal.returncode and other.mac in refusal.stdout + refusal.stderr
    assert not has_address(single, address) and not b.directories()

    take(other, address, "delete")
    pair = cluster.pair(single, b, flags=pairing[-2:])
    # The pair's own use of it is no conflict, on either node.
    for node in pair.nodes:
        node.ctl(*setting)
    assert "another machine" not in single.ctl(*pairing, "--check").stdout
    single.create("second")
    refusal = single.ctl("set", "second", setting[-1], code=None)
    assert refusal.returncode and "another directory" in refusal.stderr


def test_a_conflict_is_told_of_and_stops_no_takeover(cluster):
    pair, other = datastore(cluster), cluster.network.host("other")
    take(other, CLUSTER_IP)
    cluster.client.ip(f"neighbour replace {CLUSTER_IP} lladdr {other.mac} dev eth0 nud stale")
    wait_problem(cluster, pair.a, other.mac)
    cluster.wait_until(lambda: pair.a.host.mac in cluster.client.run("ip", "neighbour").stdout,
                       "the address to be defended")
    pair.b.ctl("switchover", "vms")
    assert has_address(pair.b, CLUSTER_IP)


@pytest.mark.torture
@pytest.mark.parametrize("address", [CLUSTER_IP, CLUSTER_IPV6])
def test_a_frozen_primary_is_no_conflict_and_a_real_one_clears_by_itself(cluster, address):
    pair, other = datastore(cluster, address), cluster.network.host("other")
    pair.wait_protected()
    pair.a.freeze()
    pair.b.wait_serving()
    assert has_address(pair.b, address)
    time.sleep(7)  # past the first probe
    assert "another machine" not in pair.b.log()
    pair.a.thaw()
    pair.wait_in_sync()
    take(other, address)
    wait_problem(cluster, pair.b, other.mac)
    take(other, address, "delete")
    pair.b.wait_status(health="ok")


def test_an_address_that_was_given_away_while_the_node_was_off_is_left_alone(cluster, single):
    other = cluster.network.host("other")
    single.ctl("set", "vms", f"cluster-ip={cidr_of(CLUSTER_IP)}")
    single.stop()
    take(other, CLUSTER_IP)
    single.start().wait_serving()
    assert other.mac in single.status()["problem"] and not has_address(single, CLUSTER_IP)
    take(other, CLUSTER_IP, "delete")
    cluster.wait_until(lambda: has_address(single, CLUSTER_IP), "the cluster IP")
    assert "another machine" not in (single.status()["problem"] or "")

"""The programs with which hypervisors probe and use an NFS server."""

import os
import re

import pytest

from harness import MIB, run
from nfs_clients import CLUSTER_IP, datastore, exported_node, rpc


def services(host, server):
    lines = host.run("rpcinfo", "-p", server).stdout.splitlines()[1:]
    return {tuple(line.split()[:4]) for line in lines if not line.lstrip().startswith("100000")}


OUR_SERVICES = {("100003", version, "tcp", "2049") for version in "34"} | {
    (*program, transport, "2049") for transport in ("tcp", "udp")
    for program in (("100005", "3"), ("100021", "4"), ("100024", "1"))}


def test_showmount_and_rpcinfo_need_no_rpcbind(cluster):
    datastore(cluster)
    client = cluster.client
    assert services(client, CLUSTER_IP) == OUR_SERVICES
    assert re.search(r"100003 +(3,4|4,3) +tcp +nfs", client.run("rpcinfo", "-s", CLUSTER_IP).stdout)
    assert "version 3 ready" in client.run("rpcinfo", "-t", CLUSTER_IP, "nfs").stdout
    assert "version 4 ready" in client.run("rpcinfo", "-T", "udp", CLUSTER_IP, "nlockmgr").stdout
    exports = client.run("showmount", "--no-headers", "--exports", CLUSTER_IP).stdout
    assert exports.split() == ["/vms", "10.77.0.0/24,fd77::/64,localhost"]

    connection = rpc.Client(client, CLUSTER_IP)
    connection.mount()
    mounts = client.run("showmount", "--no-headers", "--all", CLUSTER_IP).stdout
    assert mounts.split() == [f"{client.ipv4}:/vms"]


def test_the_portmapper_keeps_to_rfc_1833(cluster):
    node, client = exported_node(cluster), cluster.client
    for server, netids in {node.host.ipv4: ["inet/tcp/cots_ord", "inet/udp/clts"],
                           node.host.ipv6: ["inet6/tcp/cots_ord", "inet6/udp/clts"]}.items():
        lines = client.run("rpcinfo", "-l", server, "mountd", "3").stdout.splitlines()[1:]
        assert [line.split()[2:4] for line in lines] == [[each, f"{server}.8.1"] for each in netids]

    stream, datagrams = (rpc.Client(client, node.host.ipv4, udp=udp, port=111)
                         for udp in (False, True))
    get_address = ((rpc.PORTMAP[0], 3), 3, rpc.NFS, "udp", "", "")
    assert stream.call(*get_address).opaque().decode() == f"{node.host.ipv4}.8.1"
    # A call to be forwarded gets no reply, so the first one is for the call after it.
    datagrams.send(rpc.PORTMAP, 5, rpc.MOUNT, 0, b"")
    assert datagrams.call(*get_address).opaque() == b""


@pytest.fixture
def private_run_folder():
    run("mount", "-t", "tmpfs", "tmpfs", "/run")
    yield
    run("umount", "--lazy", "/run")


def test_it_registers_where_rpcbind_runs(private_run_folder, cluster):
    host, client = cluster.network.host("a"), cluster.client
    cluster.spawn(*host.command("rpcbind", "-f"))
    cluster.wait_until(lambda: client.run("rpcinfo", "-p", host.ipv4, code=None).returncode == 0,
                       "rpcbind")
    crashed = cluster.node("crashed", host=host, flags=["--nfs-listen", "0.0.0.0:2050"])
    cluster.wait_until(lambda: "registered NFS" in crashed.log(), "the first registration")
    crashed.kill()

    node = exported_node(cluster)
    cluster.wait_until(lambda: services(client, host.ipv4) == OUR_SERVICES, "the registration")
    assert "/vms" in client.run("showmount", "-e", host.ipv6).stdout
    node.stop()
    assert not services(client, host.ipv4)


def test_libnfs_and_qemu_img_work_over_urls(cluster):
    node, client = exported_node(cluster), cluster.client
    url, source = f"nfs://{node.host.ipv4}/vms", cluster.scratch("source") / "raw"
    source.write_bytes(os.urandom(5 * MIB))
    (node.path() / "images").mkdir()
    client.run("nfs-cp", source, f"{url}/images/raw")
    assert (node.path() / "images/raw").read_bytes() == source.read_bytes()
    assert re.search(rf"{5 * MIB} images/raw", client.run("nfs-ls", "-R", url).stdout)
    assert "/vms" in client.run("showmount", "-e", node.host.ipv6).stdout

    client.run("qemu-img", "convert", "-O", "qcow2", f"{url}/images/raw", f"{url}/qcow2")
    client.run("qemu-img", "check", f"{url}/qcow2")
    client.run("qemu-img", "compare", source, f"{url}/qcow2")

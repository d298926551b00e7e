"""Two machines that both store the data and run the guests, each with a kernel and a systemd."""

import re
from concurrent.futures import ThreadPoolExecutor

import pytest

from nfs_clients import CLUSTER_IP, Guest
from nfs_clients.hypervisor import Hypervisor

pytestmark = [pytest.mark.torture, pytest.mark.time_limit(2400)]
PF_MEMALLOC_NOIO_AND_LOCAL_THROTTLE = 0x180000


def wait_protected(hosts):
    """Returns the host that serves."""
    def primary():
        statuses = [host.status() for host in hosts]
        protected = all(status.get("automatic_failover") for status in statuses)
        return protected and [host for host, status in zip(hosts, statuses) if status["serving"]]
    return hosts[0].cluster.wait_until(primary, "the pair to be protected", 180, interval=0.5)[0]


def two_hosts(cluster, memory):
    witness = cluster.witness()
    a, b = hosts = [Hypervisor(cluster, number, memory) for number in (1, 2)]
    a.run(f"""replicactl create vms
        replicactl set vms nfs-allow={a.address}, {b.address} peer-timeout=5s
        replicactl pair vms --peer {b.address} --witness {witness.address} \\
            --cluster-ip {CLUSTER_IP}/24""", timeout=120)
    wait_protected(hosts)
    return hosts, witness


def test_guests_on_both_go_through_a_switchover_and_a_power_cut_of_either_host(cluster):
    hosts, _ = two_hosts(cluster, "1G")
    hosts[0].run(f"replicactl set vms nfs-allow={cluster.network.SUBNET}")

    def start_guest(host):
        return Guest(cluster, f"nfs://{CLUSTER_IP}/vms/{host.name}.qcow2", hypervisor=host)
    with ThreadPoolExecutor() as pool:
        guests = dict(zip(hosts, pool.map(start_guest, hosts)))
    for host in hosts:
        assert "vers=4.2" in host.run("findmnt -t nfs4 /mnt/vms")
        serving = wait_protected(hosts)
        host.run("replicactl switchover vms --if-unused")
        for guest in guests.values():
            guest.wait_for_writes(3)
        assert wait_protected(hosts) is not serving

    # The secondary goes first, and then the other host while it serves.
    primary = wait_protected(hosts)
    secondary, = set(hosts) - {primary}
    secondary.power_cut()
    guests[primary].wait_for_writes()
    secondary.boot()
    guests[secondary] = start_guest(secondary)
    assert wait_protected(hosts) is primary
    guests[primary].wait_for_writes(3)
    assert not re.search("FAILED|error", guests[primary].console())

    primary.power_cut()
    guests[secondary].wait_for_writes()
    primary.boot()
    wait_protected(hosts).run("replicactl verify vms --deep", timeout=120)
    guests[secondary].shut_down()
    guests[secondary].check_image()


def test_hosts_that_are_short_of_memory_write_through_their_own_server(cluster):
    hosts, _ = two_hosts(cluster, "256M")
    epoch = hosts[0].status()["epoch"]
    writers = [host.start(f"""
        head -c 4M /dev/urandom >/run/piece
        dd if=/dev/zero of=/srv/ballast bs=1M count=60 status=none
        for _ in $(seq 150); do cat /run/piece; done >/mnt/vms/{host.name}
        for _ in $(seq 150); do cat /run/piece; done | cmp - /mnt/vms/{host.name}""")
               for host in hosts]
    for writer in writers:
        writer.wait(timeout=600)
    assert hosts[0].status()["epoch"] == epoch
    for host in hosts:
        flags = host.run("grep -h '(vms)' /proc/$(pidof replicad)/task/*/stat | cut -d' ' -f9")
        wanted = PF_MEMALLOC_NOIO_AND_LOCAL_THROTTLE
        assert {int(each) & wanted for each in flags.split()} == {wanted}


def test_hosts_shut_down_and_boot_in_any_company(cluster):
    hosts, witness = two_hosts(cluster, "384M")
    for host in hosts:
        host.run("systemctl start guests; systemctl is-active mnt-vms.mount")
    for host in hosts:  # the primary, and then the one that has been left alone
        console = host.shut_down()
        order = [console.index(words) for words in (
            "Stopped guests.service", "Unmounted mnt-vms.mount", "Stopping replicad.service")]
        assert order == sorted(order) and "ordering cycle" not in console

    witness.stop()
    first, last = hosts
    first.boot()
    assert not first.status()["serving"]
    reader = first.start(f"cat /mnt/vms/{first.name} /mnt/vms/{last.name}")
    last.boot()
    assert reader.wait(timeout=120).split() == ["stopped"] * 2

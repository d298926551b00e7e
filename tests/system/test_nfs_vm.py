"""A real virtual machine keeps running on the datastore."""

import pytest

from harness import DiskImage
from harness.links import plug_cable, pull_cable
from nfs_clients import CLUSTER_IP, Guest, Linux, datastore, fail_over, switch_over


@pytest.mark.time_limit(400)
def test_a_guest_writes_through_a_power_cut_a_resync_and_a_switchover(cluster):
    pair = datastore(cluster, disk=DiskImage())
    guest = Guest(cluster, f"nfs://{CLUSTER_IP}/vms/disk.qcow2")
    guest.wait_for_writes()

    fail_over(pair)
    guest.wait_for_writes(30)
    pair.a.start()
    pair.wait_protected()
    guest.wait_for_writes()
    switch_over(pair)
    assert pair.primary is pair.a
    guest.wait_for_writes()

    guest.shut_down()
    guest.check_image()


@pytest.mark.torture
@pytest.mark.time_limit(900)
@pytest.mark.parametrize("options", ["hard", "soft,timeo=100,retrans=3"], ids=["hard", "ovirt"])
def test_a_guest_on_the_kernels_client_writes_through_sick_parts(cluster, options):
    """As on a hypervisor, QEMU locks a file on Linux's NFS mount and opens it with O_DIRECT."""
    pair = datastore(cluster, back_network=True, disk=DiskImage(volatile_cache=True))
    linux = Linux(cluster, memory="1G").mount(CLUSTER_IP, options=f"-o {options}")
    guest = Guest(cluster, f"nfs://{CLUSTER_IP}/vms/disk.qcow2", hypervisor=linux)

    def settle(primary):
        pair.wait_protected()
        assert pair.serving() == [primary]
        guest.wait_for_writes()
    settle(pair.a)

    pull_cable(pair.a)
    pair.b.wait_serving()
    guest.wait_for_writes()
    plug_cable(pair.a)
    settle(pair.b)

    pair.b.disk.hang_device()
    pair.a.wait_serving()
    guest.wait_for_writes()
    pair.b.disk.unhang()
    settle(pair.a)

    pair.b.disk.crawl()
    pair.a.wait_status(state="out-of-sync", serving=True)
    guest.wait_for_writes(30)
    pair.b.disk.unhang()
    settle(pair.a)

    assert "disk.qcow2" in pair.a.ctl("locks", "vms").stdout
    switch_over(pair)  # the checks read the copy that was left behind
    settle(pair.b)
    guest.shut_down()
    guest.check_image()

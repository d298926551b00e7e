"""A real virtual machine keeps running on the datastore."""

import pytest

from harness import DiskImage
from nfs_clients import CLUSTER_IP, Guest, datastore, fail_over, switch_over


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

"""Real guests boot from clones, from a restored snapshot, and from the guide's backup."""

import os
import re
import shutil

import pytest

from harness import BIN, REPOSITORY, DiskImage, run
from harness.snapshots import POOL_SLACK, clone, data_bytes, diff, ranges_of, snapshot
from nfs_clients import CLUSTER_IP, Guest, datastore, fail_over
from nfs_clients.guest import files_in, make_boot_disk

pytestmark = [pytest.mark.torture, pytest.mark.time_limit(1200)]


def boot(cluster, path):
    return Guest(cluster, f"nfs://{CLUSTER_IP}/vms/{path}", new_disk=False, boots_itself=True)


def install(pair, folder):
    (pair.path / folder).mkdir()
    make_boot_disk(pair.cluster, pair.path / folder / "disk.img")
    return pair.path / folder / "disk.img"


def assert_boots_with(pair, path, files):
    """The files are there, and a guest then boots from the image and works on it."""
    assert files and files.items() <= files_in(pair.cluster, pair.path / path).items()
    guest = boot(pair.cluster, path)
    guest.wait_for_writes()
    guest.shut_down()


def test_ten_guests_boot_from_clones_of_a_template_that_is_gone(cluster):
    pair = datastore(cluster, disk=DiskImage())
    install(pair, "template")
    pair.verify()
    stored = [data_bytes(node) for node in pair.nodes]
    for number in range(10):
        clone(pair.nodes[number % 2], "template", f"vm{number}")
    shutil.rmtree(pair.path / "template")
    for node, before in zip(pair.nodes, stored):
        assert data_bytes(node) - before < POOL_SLACK
    guests = []
    for first in range(0, 10, 2):
        guests += [boot(cluster, f"vm{number}/disk.img") for number in (first, first + 1)]
        if first == 4:
            fail_over(pair)
        for guest in guests[-2:]:
            guest.wait_for_writes()
            guest.shut_down()
    for number, guest in enumerate(guests):
        assert files_in(cluster, pair.path / f"vm{number}/disk.img") == guest.files()


def test_a_disk_is_snapshotted_under_load_ruined_and_restored_after_a_failover(cluster):
    pair = datastore(cluster, disk=DiskImage())
    install(pair, "vm")
    guest = boot(cluster, "vm/disk.img")
    guest.wait_for_writes()
    files = guest.files()
    snapshot(pair.b, "create", "good", "--path", "vm")
    guest.wait_for_writes()
    guest.power_cut()
    image = pair.path / "vm/disk.img"
    run("shred", "--iterations=1", image)
    run("qemu-img", "check", "-f", "qcow2", image, code=1)

    fail_over(pair)
    snapshot(pair.b, "restore", "good", "vm")
    assert_boots_with(pair, "vm/disk.img", files)


def test_the_guides_incremental_backup_of_a_running_guest_boots(cluster):
    pair = datastore(cluster, disk=DiskImage())
    size, backups = install(pair, "web1").stat().st_size, cluster.scratch("backup")
    first, later = re.findall(r"```sh\n(.*?)```",
                              (REPOSITORY / "docs/guide/snapshots.md").read_text(), re.S)

    def follow(script):
        script = script.replace("/srv/replicafs", str(pair.a.mount_root))
        run("bash", "-ec", script.replace("=/backup", f"={backups}"),
            env={**os.environ, "REPLICAFS_STATE": str(pair.a.state),
                 "PATH": f"{BIN}:{os.environ['PATH']}"})
    guest = boot(cluster, "web1/disk.img")
    follow(first)
    snapshot(pair.a, "create", "about the same")
    guest.wait_for_writes()
    files = guest.files()
    follow(later)
    guest.shut_down()
    change, = diff(pair.a, "about the same", "backup-2")
    assert sum(length for _, length in ranges_of(change)) < change["size"] - size / 2
    run("cmp", backups / "web1.img", pair.path / ".snapshot/backup-2/web1/disk.img")

    shutil.copy(backups / "web1.img", pair.path / "restored.img")
    assert_boots_with(pair, "restored.img", files)

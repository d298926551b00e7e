"""The harness's faults are real, and its checks can fail."""

import os
import socket

import pytest

from harness import KIB, DiskImage, assert_same_tree, run, sanitizers
from harness.disk import Disk
from harness.workload import LostOperation

FLAWED = """
#include <pthread.h>
#include <stdlib.h>
int *volatile shared;
void *work(void *unused) { shared = malloc(sizeof(int)); return unused; }
int main(int argc, char **argv) { pthread_t thread; %s; return 0; }
"""


def arrives(source, destination):
    with destination.entered():
        receiver = socket.socket(type=socket.SOCK_DGRAM)
    with source.entered():
        sender = socket.socket(type=socket.SOCK_DGRAM)
    with receiver, sender:
        receiver.bind((destination.ipv4, 9))
        receiver.settimeout(0.5)
        sender.sendto(b"x", (destination.ipv4, 9))
        try:
            return receiver.recv(1) == b"x"
        except TimeoutError:
            return False


def test_a_cut_has_a_direction_and_outlasts_a_reboot(cluster):
    one, other = cluster.network.host("one"), cluster.network.host("other")
    cluster.network.cut_one_way(one, other)
    other.power_off()
    other.power_on()
    assert not arrives(one, other)
    assert arrives(other, one)
    cluster.network.heal()
    assert arrives(one, other)
    assert one.sent_bytes() > 0


@pytest.mark.parametrize("kind", ["ext4", "xfs"])
def test_a_power_cut_loses_direct_writes_that_were_not_flushed(cluster, kind):
    disk = Disk(DiskImage(kind, volatile_cache=True), cluster.memory / "d", cluster.folder / "d")
    file = disk.path / "file"
    run("xfs_io", "-fd", "-c", "pwrite -S 1 0 4k", "-c", "fsync", "-c", "pwrite -S 2 0 4k", file)
    assert file.read_bytes() == b"\2" * 4 * KIB
    disk.die()
    disk.revive()
    assert file.read_bytes() == b"\1" * 4 * KIB


def test_the_checker_notices_a_lost_write(cluster):
    root = cluster.scratch("plain")
    load = cluster.workload(root, pause=0)
    load.wait_progress(200)
    load.finish()
    load.check(root)
    with open(root / load.name / "image", "r+b") as image:
        image.seek(os.lseek(image.fileno(), 0, os.SEEK_DATA))
        image.write(bytes(4 * KIB))
    with pytest.raises(LostOperation):
        load.check(root)


def test_tree_comparison_notices_a_filled_hole(cluster):
    one, other = cluster.scratch("one"), cluster.scratch("other")
    run("truncate", "-s", "1M", one / "file")
    run("cp", "-a", "--sparse=never", f"{one}/.", other)
    assert_same_tree(one, other, ignore=["holes"])
    with pytest.raises(AssertionError, match="holes"):
        assert_same_tree(one, other)


@pytest.mark.torture
@pytest.mark.parametrize("sanitizer, flaw, report", [
    ("address,undefined", "work(0); free(shared); *shared = 1", "heap-use-after-free"),
    ("address,undefined", "for (int i = 0; i < 9; i++) work(0)", "memory leaks"),
    ("address,undefined", "work(0); *shared = 1 << (argc + 40)", "shift_out_of_bounds"),
    ("thread", "pthread_create(&thread, 0, work, 0); work(0); pthread_join(thread, 0)", "race"),
])
def test_a_sanitizer_report_is_collected(cluster, sanitizer, flaw, report):
    program, folder = cluster.folder / "flawed", cluster.scratch("reports")
    run("cc", f"-fsanitize={sanitizer}", "-fno-sanitize-recover=all", "-o", program, "-xc", "-",
        input=FLAWED % flaw)
    run(program, code=66, env=sanitizers.environment(folder))
    assert report in sanitizers.reports(folder)

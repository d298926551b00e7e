"""The Linux kernel's client with its default options, which give NFS 4.2."""

import os

import pytest

from harness import MIB, run
from nfs_clients import CLUSTER_IP, Guest, Linux, datastore, exported_node, fail_over, switch_over

# Each round changes names, takes a lock, and reads a file that has lost its name.
CHURN = """
exec python3 -u -c '
import fcntl, itertools, os
held, lasting = open("held", "w"), open("lasting", "w+")
fcntl.lockf(held, fcntl.LOCK_EX)
os.unlink("lasting")
for number in itertools.count():
    with open("new", "x+") as file:
        fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        os.rename("new", "renamed")
        os.link("renamed", "linked")
        os.mkdir("folder")
        os.unlink("renamed")
        os.rmdir("folder")
        os.unlink("linked")
        for each in (file, lasting, held):
            os.pwrite(each.fileno(), b"%9d" % number, 0)
            os.fsync(each.fileno())
        for each in (file, lasting):
            os.posix_fadvise(each.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            assert int(os.pread(each.fileno(), 9, 0)) == number
        fcntl.lockf(file, fcntl.LOCK_UN)
    if os.path.exists("/run/report"):
        os.unlink("/run/report")
        print("going")
    if os.path.exists("/run/stop"):
        break
'"""

# Programs start slowly in this machine, so one does it all.
FEATURES = """
python3 -c '
import errno, fcntl, os
FICLONE, MIB = 0x40049409, 1 << 20
source = os.open("image", os.O_RDWR)
assert os.lseek(source, 0, os.SEEK_HOLE) == 3 * MIB
assert os.lseek(source, 3 * MIB, os.SEEK_DATA) == 8 * MIB
fcntl.ioctl(os.open("clone", os.O_WRONLY | os.O_CREAT | os.O_EXCL), FICLONE, source)
assert os.copy_file_range(source, os.open("part", os.O_WRONLY | os.O_CREAT), 9999, 1, 0) == 9999
os.posix_fallocate(allocated := os.open("allocated", os.O_RDWR | os.O_CREAT), 0, MIB)
try:
    raise SystemExit(f"data at {os.lseek(allocated, 0, os.SEEK_DATA)}")
except OSError as error:
    assert error.errno == errno.ENXIO
assert os.getxattr(source, "user.here") == b"local" and os.listxattr(source) == ["user.here"]
os.removexattr(source, "user.here")
os.setxattr(source, "user.there", bytes(5000))
'
fallocate --punch-hole --length 1M image
"""


def test_it_chooses_4_2_and_uses_what_that_adds(cluster):
    node = exported_node(cluster)
    path = node.path()
    with open(path / "image", "wb") as image:
        image.write(os.urandom(3 * MIB))
        os.pwrite(image.fileno(), b"end", 8 * MIB)
    data = (path / "image").read_bytes()
    os.setxattr(path / "image", "user.here", b"local")
    linux = Linux(cluster).mount(node.host.ipv4, version=None)
    assert "vers=4.2,rsize=1048576,wsize=1048576" in linux.run("cat /proc/mounts")

    linux.run(FEATURES)
    assert (path / "clone").read_bytes() == data and (path / "part").read_bytes() == data[1:10000]
    assert (path / "image").read_bytes() == bytes(MIB) + data[MIB:]
    assert (path / "image").stat().st_blocks * 512 < 3 * MIB
    assert (path / "allocated").stat().st_size == MIB
    assert os.listxattr(path / "image") == ["user.there"]

    linux.run("ln -s nowhere symlink; mknod device b 259 300; chown 7:8 part; chmod 4751 part")
    described = "stat -c '%N %F %i %h %u %g %a %s %t %T %.9Y' part symlink device"
    assert linux.run(described) == node.host.run("sh", "-c", described, cwd=path).stdout


@pytest.mark.parametrize("rounds", [
    1, pytest.param(10, marks=[pytest.mark.torture, pytest.mark.time_limit(900)])])
def test_names_locks_and_removed_files_see_no_error_in_failovers(cluster, rounds):
    pair = datastore(cluster, settings=["peer-timeout=1s"])
    linux = Linux(cluster).mount(CLUSTER_IP, version=None)
    churn = linux.start(CHURN)

    def assert_going():
        linux.run("cd /run; : >report")
        assert churn.read_line() == "going"
        assert "/held" in pair.primary.ctl("locks", "vms").stdout
    for _ in range(rounds):
        assert_going()
        fail_over(pair).start()
        assert_going()
        switch_over(pair)
    assert_going()
    for node in pair.nodes:
        node.kill()
    for node in pair.nodes:
        node.start()
    assert_going()
    linux.run("cd /run; : >stop")
    churn.wait()
    assert os.listdir(pair.path) == ["held"]
    # The client has never had to make a new session, or to recover its state.
    counts = linux.run("cd /; grep -E 'CREATE_SESSION|TEST_STATEID' /proc/self/mountstats").split()
    assert int(counts[counts.index("CREATE_SESSION:") + 1]) <= 1
    assert int(counts[counts.index("TEST_STATEID:") + 1]) == 0


@pytest.mark.torture
@pytest.mark.time_limit(900)
def test_a_hypervisor_that_was_cut_off_loses_its_image_and_cannot_write_to_it(cluster):
    pair = datastore(cluster, settings=["nfs-lease=20s"])
    run("qemu-img", "create", "-f", "qcow2", pair.path / "image", "1M")
    first, second = (Linux(cluster, number).mount(CLUSTER_IP, version=None) for number in (1, 2))
    qemu_io = "qemu-io --nocache"
    first.run("mkfifo /run/go")
    holder = first.start(f"(echo write -P 1 0 512; read -r </run/go\n"
                         f"echo write -P 3 0 512) | stdbuf -oL {qemu_io} image")
    assert "wrote" in holder.read_line()

    def is_locked():
        return "lock" in second.run(f"{qemu_io} -c 'write -P 2 0 512' image", code=None)
    assert is_locked()
    fail_over(pair).start()
    assert is_locked()

    first.unplug()
    cluster.wait_until(lambda: not is_locked(), "the lease to run out", 120)
    first.plug_in()
    first.run("echo >/run/go")
    assert "Input/output error" in holder.wait(code=None, timeout=300)
    run("qemu-io", "-c", "read -P 2 0 512", pair.path / "image")
    first.run("echo again >other")


@pytest.mark.torture
@pytest.mark.time_limit(900)
def test_a_guest_keeps_its_image_in_a_failover_and_its_trim_frees_both_copies(cluster):
    pair = datastore(cluster)
    raw = cluster.scratch("disk") / "raw"
    raw.write_bytes(os.urandom(128 * MIB))
    run("mkfs.ext4", "-q", "-b", "4096", "-E", "nodiscard", raw)
    run("qemu-img", "convert", "-f", "raw", "-O", "qcow2", raw, pair.path / "disk.qcow2")
    first = Linux(cluster, memory="1G").mount(CLUSTER_IP, version=None)
    second = Linux(cluster, 2).mount(CLUSTER_IP, version=None)
    guest = Guest(cluster, f"nfs://{CLUSTER_IP}/vms/disk.qcow2", new_disk=False, hypervisor=first,
                  trims=True)

    def used_bytes():
        return [node.status()["space"]["used_bytes"] for node in pair.nodes]
    for outage in (lambda: None, lambda: fail_over(pair).start()):
        outage()
        guest.wait_for_writes()
        assert 'Failed to get "write" lock' in second.run("qemu-io -c quit disk.qcow2", code=1)
    pair.wait_protected()
    assert min(used_bytes()) > 100 * MIB
    guest.shut_down()
    cluster.wait_until(lambda: max(used_bytes()) < 50 * MIB, "both nodes to free the space")
    guest.check_image()

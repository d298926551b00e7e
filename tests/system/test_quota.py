"""The setting `quota`, and the warning of a datastore that is nearly full."""

import errno
import fcntl
import os

import pytest

from harness import KIB, MIB, DiskImage
from harness.files import write_random
from harness.release import run_release, upgrade
from monitoring import monitored_pair, samples
from nfs_clients import fail_over


def fill(path):
    """Returns how much went in before ENOSPC."""
    with open(path, "wb", buffering=0) as file, pytest.raises(OSError) as refusal:
        for _ in range(1000):
            file.write(os.urandom(256 * KIB))
    assert refusal.value.errno == errno.ENOSPC
    return path.stat().st_size


def df(path):
    found = os.statvfs(path)
    return found.f_blocks * found.f_frsize, found.f_bavail * found.f_frsize


def wait_problem(node, words):
    node.cluster.wait_until(lambda: words in (node.status()["problem"] or ""), repr(words))
    assert node.status()["health"] == "warning"


def test_a_quota_is_shown_kept_and_warned_of_also_after_a_failover(cluster):
    pair = monitored_pair(cluster)
    a, b = pair.nodes
    b.ctl("set", "vms", "quota=32MiB")
    write_random(pair.path / "image", 8 * MIB)
    assert df(pair.path) == (32 * MIB, 24 * MIB)
    assert "used: 8.0 MiB of a quota of 32.0 MiB" in a.ctl("status").stdout
    with open(pair.path / "promised", "wb") as file:
        with pytest.raises(OSError, match="No space"):
            os.posix_fallocate(file.fileno(), 0, 25 * MIB)
        assert a.status()["health"] == "ok"
        os.posix_fallocate(file.fileno(), 0, 22 * MIB)
    for node in pair.nodes:
        wait_problem(node, "nearly full: its quota")
    assert "replicactl set vms quota=SIZE" in a.status()["action"]

    fail_over(pair).start()
    pair.wait_protected()
    assert 2 * MIB - 512 * KIB <= fill(pair.path / "filler") <= 2 * MIB
    wait_problem(b, "is full: its quota")
    cluster.wait_until(lambda: "vms: the datastore is full" in b.log(), "the event")
    cluster.wait_until(lambda: samples(b)["space_full"], "the metrics to follow")
    assert samples(b)["space_quota_bytes"] == 32 * MIB >= samples(b)["space_used_bytes"]

    pair.set("quota=16MiB")
    assert df(pair.path) == (16 * MIB, 0)
    with pytest.raises(OSError, match="No space"):
        (pair.path / "new").touch()
    for name in ("image", "promised"):
        with open(pair.path / name, "r+b", buffering=0) as file:
            fcntl.lockf(file, fcntl.LOCK_EX)
            assert file.write(os.urandom(MIB)) == MIB
    (pair.path / "promised").unlink()
    write_random(pair.path / "new", MIB)
    b.wait_status(health="ok", problem=None)
    pair.set("quota=none")
    write_random(pair.path / "large", 20 * MIB)
    assert b.status()["space"]["quota_bytes"] is None


def test_snapshots_count_towards_the_quota_and_shared_blocks_count_once(cluster, pair):
    pair.set("quota=24MiB")
    (pair.path / "vm").mkdir()
    write_random(pair.path / "vm/disk", 16 * MIB)
    kept = (pair.path / "vm/disk").read_bytes()
    pair.a.ctl("snapshot", "vms", "create", "before")
    pair.a.ctl("clone", "vms", "vm", "copy")
    assert df(pair.path) == (24 * MIB, 8 * MIB)
    with open(pair.path / "vm/disk", "r+b", buffering=0) as file:
        with pytest.raises(OSError, match="No space"):
            for _ in range(64):
                file.write(os.urandom(256 * KIB))
        assert 8 * MIB - 512 * KIB <= file.tell() <= 8 * MIB
    assert (pair.path / ".snapshot/before/vm/disk").read_bytes() == kept

    pair.set("quota=20MiB")
    (pair.path / "copy/disk").unlink()
    assert df(pair.path)[1] == 0
    pair.b.ctl("snapshot", "vms", "delete", "before")
    cluster.wait_until(lambda: df(pair.path)[1] == 4 * MIB, "the snapshot's space to come back")
    write_random(pair.path / "new", 3 * MIB)


def test_the_primary_warns_of_a_secondary_whose_disk_is_full(cluster):
    pair = cluster.pair(cluster.node("a"), cluster.node("b", disk=DiskImage(size=128 * MIB)),
                        cluster.witness())
    assert pair.a.status()["health"] == "ok"
    fill(pair.path / "filler")
    wait_problem(pair.a, "full: the secondary's disk")
    wait_problem(pair.b, "full: this node's disk")
    (pair.path / "filler").unlink()
    for node in pair.nodes:
        node.wait_status(health="ok")


@pytest.mark.torture
def test_what_the_release_stored_counts_until_it_is_deleted(cluster):
    node = cluster.node("a", start=False)
    run_release(node)
    write_random(node.start().create() / "old", 12 * MIB)
    # A replay would move what is still in the log.
    cluster.wait_until(lambda: node.status()["log_used_percent"] == 0, "the destage")
    node.stop()
    upgrade(node)
    path = node.start().wait_serving()
    node.ctl("set", "vms", "quota=16MiB")
    cluster.wait_until(lambda: 3 * MIB < df(path)[1] <= 4 * MIB, "the old file to count")
    assert 3 * MIB < fill(path / "new") <= 4 * MIB
    (path / "old").unlink()
    cluster.wait_until(lambda: df(path)[1] >= 12 * MIB, "its space to come back")

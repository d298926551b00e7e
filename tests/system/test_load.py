"""replicactl load and limit. How closely a limit is met from below is for the simulator and the
benchmark: here a busy machine could slow the writers."""

import json
import os
import re
import time

import pytest

from harness import KIB, MIB, run
from harness.commands import PATIENCE_SECONDS
from harness.files import write_random
from harness.release import mixed_pair
from monitoring import get, monitored_pair, samples
from nfs_clients import CLUSTER_IP, Linux, datastore, fail_over

FLAT_OUT = ["fio", "--name=noise", "--rw=randwrite", "--direct=1", "--size=4m", "--time_based",
            "--runtime=150", "--numjobs=8", "--thread", "--fallocate=none", "--output=/dev/null"]


def load(node):
    return json.loads(node.ctl("load", "vms", "--json").stdout)


def limits(node, *path):
    return json.loads(node.ctl("limit", "vms", *path, "--json").stdout)["limits"]


def make_noise(cluster, folder, block="8k"):
    folder.mkdir(exist_ok=True)
    return cluster.spawn(*FLAT_OUT, f"--bs={block}", f"--filename={folder}/disk")


def assert_held_to(node, counter, per_second):
    """The writers are faster than the limit, since they are held; and they do not pass it."""
    def count():
        return node.status()["counters"][counter]
    node.cluster.wait_until(lambda: any(vm["held_us"] and vm["held_us"] > vm["latency_us"] / 2
                                        for vm in load(node)["vms"]), "the writers to be held")
    began, before = time.monotonic(), count()
    node.cluster.wait_until(lambda: count() - before >= 2 * per_second, "two seconds' worth")
    assert count() - before <= 1.1 * per_second * (time.monotonic() - began)


def test_a_noisy_vm_is_found_and_held_to_its_limit_also_after_a_failover(cluster):
    pair = monitored_pair(cluster)
    a, b = pair.nodes
    assert load(b)["vms"] == []
    (pair.path / "quiet/deep").mkdir(parents=True)
    noise = make_noise(cluster, pair.path / "noisy")

    def both_show():
        (pair.path / "quiet/deep/disk").write_bytes(b"x" * KIB)
        return [vm["path"] for vm in load(b)["vms"] if vm["bytes_per_second"]] == ["noisy", "quiet"]
    cluster.wait_until(both_show, "the secondary to name the noisy VM first", interval=0.3)
    assert re.match(r"VM +OPS/s.*\nnoisy +[1-9]\d* +[\d.]+[BKM] +0B ", b.ctl("load", "vms").stdout)
    assert [client["address"] for client in load(a)["clients"]] == ["local"]
    assert re.search(r"Busiest in vms:\nVM .*\nnoisy ", a.ctl("top", "--interval", "100ms").stdout)

    assert b.ctl("limit", "vms", "/noisy/", "iops=50").stdout == "noisy: iops=50\n"
    assert_held_to(a, "changes", 50)
    cluster.wait_until(lambda: samples(a).get('vm_limit_ops_per_second{path="noisy"}') == 50,
                       "the metrics to follow")
    assert samples(a)['vm_written_bytes_per_second{path="noisy"}'] > 0
    noise.kill()

    fail_over(pair)
    noise = make_noise(cluster, pair.path / "noisy")
    assert_held_to(b, "changes", 50)
    noise.kill()
    noise.wait()
    b.ctl("limit", "vms", "noisy", "iops=none", "rate=1MiB/s")
    make_noise(cluster, pair.path / "noisy", "32k")
    assert_held_to(b, "written_bytes", MIB)


@pytest.mark.parametrize("version", ["4.2", pytest.param("3", marks=pytest.mark.torture)])
def test_an_nfs_client_is_named_and_rides_out_a_failover_while_it_is_held(cluster, version):
    pair = datastore(cluster)
    (pair.path / "vm").mkdir()
    pair.a.ctl("limit", "vms", "vm", "iops=20")
    linux = Linux(cluster).mount(CLUSTER_IP, version=version)
    writer = linux.start("""rm -f /run/stop; for n in 1 2 3 4; do
        while [ ! -e /run/stop ]; do
            dd if=/dev/zero of=vm/$n bs=4k count=5 oflag=direct conv=notrunc status=none ||
                echo failed
        done & done; wait""")
    assert_held_to(pair.a, "written_bytes", 20 * 4 * KIB)  # opens are changes too, and not held
    [client] = [each for each in load(pair.b)["clients"] if each["address"] != "local"]
    assert client["written_bytes_per_second"] > 0
    assert pair.a.status()["nfs_clients"] == [{"address": client["address"], "connections": 1}]
    fail_over(pair)
    assert_held_to(pair.b, "written_bytes", 20 * 4 * KIB)
    linux.run("touch /run/stop")
    assert writer.wait(timeout=60).strip() == ""


def test_limits_are_listed_changed_and_checked(pair):
    a, b = pair.nodes
    assert a.ctl("limit", "vms").stdout == "No limits.\n"
    (pair.path / "vm1").mkdir()
    (pair.path / "vm10").touch()
    a.ctl("limit", "vms", "vm10", "IOPS=2k")
    assert a.ctl("limit", "vms", "vm1").stdout == "vm1: no limit\n"
    a.ctl("limit", "vms", "./vm1", "rate=10MiB")
    a.ctl("limit", "vms", "vm1", "iops=7")
    assert limits(b) == [{"path": "vm1", "exists": True, "iops": 7, "rate_bytes": 10 * MIB},
                         {"path": "vm10", "exists": True, "iops": 2000, "rate_bytes": None}]
    for words, code, cause in [
        (["vm2", "iops=5"], 1, "no top-level folder or file 'vm2'"),
        (["vm1/disk", "iops=5"], 2, "such as 'vm1'"), (["/", "iops=5"], 2, "is no VM"),
        (["iops=5"], 2, "name the VM"), (["vm1", "iop=5"], 2, "'iops'"),
        (["vm1", "iops=-1"], 2, "whole number"), (["vm1", "iops=5", "rate=1"], 2, "from 64KiB"),
        (["vm1", "500"], 2, "expected iops=N"),
    ]:
        assert cause in b.ctl("limit", "vms", *words, code=code).stderr
    (pair.path / "vm10").unlink()
    assert a.ctl("limit", "vms").stdout == (
        "vm1: iops=7 rate=10MiB\nvm10: iops=2000 (there is no such folder or file now)\n")
    b.ctl("limit", "vms", "vm10", "none")
    assert [limit["path"] for limit in limits(a)] == ["vm1"]
    assert "vm1 is limited to 7 operations and 10MiB a second" in a.log()


def test_many_vms_with_odd_names_give_a_bounded_number_of_series(cluster):
    pair = monitored_pair(cluster)
    odd = ['a"}\\\n<b>\033[2J', "\udcff", "\\xff"]
    files = [os.open(pair.path / name, os.O_CREAT | os.O_WRONLY)
             for name in [*odd, *(f"vm{number}" for number in range(30))]]

    def shown():
        for number, file in enumerate(files):
            os.pwrite(file, bytes(64 * KIB if number < len(odd) else 1), 0)
        series = [name for name in samples(pair.a) if name.startswith("vm_ops_per_second")]
        return len(load(pair.a)["vms"]) == len(files) and len(series) == 9 and series
    assert 'vm_ops_per_second{path="a\\"}\\\\\\n<b>\033[2J"}' in cluster.wait_until(
        shown, "the ten busiest, of which two read alike")
    for file in files:
        os.close(file)
    assert "\033" not in pair.a.ctl("load", "vms").stdout
    pair.b.ctl("limit", "vms", odd[0], "iops=1000")
    assert limits(pair.a, odd[0])[0]["iops"] == 1000
    assert get(pair.a, "/history/none").code == 404


@pytest.mark.torture
def test_limits_and_the_quota_wait_until_both_nodes_know_them(cluster):
    pair = mixed_pair(cluster, "a")
    (pair.path / "vm").mkdir()
    for words in (["load", "vms"], ["limit", "vms"]):
        assert "upgrade the peer" in pair.b.ctl(*words, code=3).stderr
    pair.a.ctl("switchover", "vms")
    pair.b.wait_serving()
    pair.wait_in_sync()
    load(pair.b)
    for words in (["limit", "vms", "vm", "iops=5"], ["set", "vms", "quota=1GiB"]):
        assert "upgrade the peer" in pair.b.ctl(*words, code=3).stderr


def test_a_deep_queue_behind_a_limit_does_not_hold_up_the_rest_of_the_mount(cluster, single):
    """At the limit, the queue takes minutes to shrink."""
    def fio(vm, *flags):
        return ["fio", f"--name={vm}", f"--filename={single.path() / vm}", "--direct=1", "--bs=64k",
                "--size=16m", "--ioengine=libaio", "--iodepth=256", "--thread",
                f"--aux-path={cluster.scratch('fio')}", *flags]
    for vm in ("noisy", "quiet"):
        write_random(single.path() / vm, 16 * MIB)
    single.ctl("limit", "vms", "noisy", "iops=1")
    noise = cluster.spawn(*fio("noisy", "--rw=write", "--verify=crc32c", "--output=/dev/null"))
    cluster.wait_until(lambda: any(vm["longest_us"] > 500_000 and vm["held_us"]
                                   for vm in load(single)["vms"] if vm["limit"]),
                       "the queue to be held")
    run(*fio("quiet", "--rw=randwrite", "--verify=crc32c"))
    assert noise.poll() is None
    single.ctl("limit", "vms", "noisy", "none")
    assert noise.wait(PATIENCE_SECONDS) == 0

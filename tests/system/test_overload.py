"""A busy machine is not a dead one."""

import os

import pytest

from harness import holds_for

SECONDS = 600


@pytest.mark.torture
@pytest.mark.time_limit(SECONDS + 300)
def test_ten_minutes_of_full_cpu_and_disk_load_cause_no_failover(cluster):
    pair = cluster.standard_pair(log_size=None)
    epoch = pair.a.status()["epoch"]
    load = cluster.workload(pair.path)
    jobs = {
        "cpu": ["--ioengine=cpuio", "--cpuload=100", f"--numjobs={4 * os.cpu_count()}"],
        "disk": [f"--directory={cluster.scratch('hog')}", "--rw=write", "--bs=1m", "--size=1g",
                 "--fsync=256", "--numjobs=2"],
        "clients": [f"--filename={pair.path}/large", "--rw=randwrite", "--bs=64k", "--size=512m",
                    "--direct=1", "--numjobs=16"],
    }
    hogs = [cluster.spawn("fio", f"--name={name}", *flags, "--thread", "--time_based",
                          f"--runtime={SECONDS + 30}", f"--output={cluster.folder}/{name}.fio")
            for name, flags in jobs.items()]

    def undisturbed():
        statuses = [node.status() for node in pair.nodes]
        return all((status["state"], status["epoch"], status["resync_sent_bytes"])
                   == ("in-sync", epoch, before) for status, before in zip(statuses, sent))
    sent = [node.status()["resync_sent_bytes"] for node in pair.nodes]
    holds_for(SECONDS, undisturbed, "the pair stays in sync", interval=1)
    assert [hog.wait() for hog in hogs] == [0] * len(hogs)
    load.finish()
    load.check(pair.a.path())

"""Load generators. Each returns a rate, latencies, and the whole machine's CPU per operation."""

import json
import multiprocessing
import os
import signal
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

from harness import BIN, KIB, MIB, run

LONG_SECONDS = 3600


def busy_seconds():
    user, nice, system, _, _, irq, softirq = map(int, Path("/proc/stat").read_text().split()[1:8])
    return (user + nice + system + irq + softirq) / os.sysconf("SC_CLK_TCK")


def disk_written_mib():
    """What the measured disk has written so far. None if it is no block device."""
    device = os.stat(tempfile.gettempdir()).st_dev
    path = Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/stat")
    return int(path.read_text().split()[6]) * 512 / MIB if path.exists() else None


def timed(action):
    began = time.monotonic()
    action()
    return time.monotonic() - began


def _metrics(operations, seconds, p50_us, p99_us, busy):
    return {"per_second": operations / seconds, "p50_us": p50_us, "p99_us": p99_us,
            "cpu_us_per_op": busy / operations * 1e6}


def fio(files, direction, *flags, until=None):
    """Runs one group of jobs on each file at once, and returns one group's average.

    `until` blocks for as long as the jobs should run."""
    argv = ["fio", "--output-format=json", "--ioengine=psync", "--thread", "--group_reporting",
            "--randrepeat=0", "--invalidate=0", "--fadvise_hint=0", "--fallocate=none", *flags]
    for file in files:
        argv += ["--name=load", "--new_group", f"--filename={file}"]
    before = busy_seconds()
    with subprocess.Popen(argv, stdout=subprocess.PIPE, text=True) as process:
        try:
            if until:
                until()
                process.send_signal(signal.SIGINT)
            output = process.communicate(timeout=LONG_SECONDS)[0]
        finally:
            process.kill()
    busy = busy_seconds() - before
    jobs = json.loads(output[output.index("{"):])["jobs"]
    assert not any(job["error"] for job in jobs), f"{argv} failed: {output[:500]}"

    def mean(pick):
        return statistics.mean(pick(job[direction]) for job in jobs)
    return _metrics(mean(lambda job: job["total_ios"]), mean(lambda job: job["runtime"]) / 1e3,
                    mean(lambda job: job["clat_ns"]["percentile"]["50.000000"]) / 1e3,
                    mean(lambda job: job["clat_ns"]["percentile"]["99.000000"]) / 1e3, busy)


def for_seconds(seconds):
    return "--time_based", f"--runtime={seconds * 1000:.0f}ms", "--norandommap"


def random_writes(files, seconds, block=8 * KIB, writers=16, until=None):
    before = disk_written_mib()
    sample = fio(files, "write", "--rw=randwrite", f"--bs={block}", f"--numjobs={writers}",
                 "--direct=1", "--sync=dsync", *for_seconds(seconds), until=until)
    if before and not until:
        sample["disk_mib_per_second"] = (disk_written_mib() - before) / seconds
    return sample


def prewrite(file, size):
    run("fio", "--name=fill", f"--filename={file}", "--rw=write", f"--bs={MIB}", f"--size={size}",
        "--direct=1", "--fallocate=none", "--refill_buffers", "--end_fsync=1",
        timeout=LONG_SECONDS)
    return file


def evict(folder):
    """Drops the files under a local folder from the page cache."""
    os.sync()
    for path in folder.rglob("*"):
        if path.is_file():
            with open(path, "rb") as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def nfs_load(host, url, direction, seconds, block, depth=16):
    before = busy_seconds()
    output = host.run(BIN.parent / "tests/bench/nfs_load", url, direction, block, depth, seconds,
                      timeout=LONG_SECONDS).stdout
    return _metrics(*map(float, output.split()), busy_seconds() - before)


def rpc_load(connection, call, places, file_bytes, block, seconds, depth=16):
    """Repeats the call at random offsets. `places` has those of its offset and of its sequence."""
    before = busy_seconds()
    connection.settimeout(None)
    output = subprocess.run(
        list(map(str, (BIN.parent / "tests/bench/rpc_load", connection.fileno(), *places,
                       file_bytes // block, block, depth, seconds))),
        input=call, pass_fds=[connection.fileno()], stdout=subprocess.PIPE, check=True).stdout
    return _metrics(*map(float, output.split()), busy_seconds() - before)


def _pool(size):
    """A pool ends its workers with SIGTERM, which the sandbox has made an exception."""
    return multiprocessing.Pool(size, signal.signal, (signal.SIGTERM, signal.SIG_DFL))


def _create(path):
    os.close(os.open(path, os.O_CREAT | os.O_EXCL | os.O_WRONLY))


def _churn(folder, client, seconds):
    latencies = []
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        name = f"{folder}/churn-{client}-{len(latencies)}"
        latencies += [timed(lambda: _create(name)), timed(lambda: os.rename(name, name + "x")),
                      timed(lambda: os.unlink(name + "x"))]
    return latencies


def churn(folders, seconds):
    """One process for each folder creates, renames and unlinks files."""
    with _pool(len(folders)) as pool:
        before, began = busy_seconds(), time.monotonic()
        lists = pool.starmap(_churn, [(folder, *rest, seconds)
                                      for *rest, folder in enumerate(folders)], chunksize=1)
        elapsed, busy = time.monotonic() - began, busy_seconds() - before
    latencies = sorted(latency * 1e6 for each in lists for latency in each)
    return _metrics(len(latencies), elapsed, latencies[len(latencies) // 2],
                    latencies[len(latencies) * 99 // 100], busy)


def _fill_folder(folder, count):
    folder.mkdir()
    for number in range(count):
        _create(f"{folder}/file-{number}")


def populate(root, files, per_folder=1000):
    """Makes empty files in the folders root/0, root/1 and so on."""
    with _pool(16) as pool:
        pool.starmap(_fill_folder, [(root / str(first // per_folder),
                                     min(per_folder, files - first))
                                    for first in range(0, files, per_folder)])

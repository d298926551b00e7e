"""What a daemon holds, and whether a series of such samples grows."""

import os
import re
from pathlib import Path

from harness import KIB, run
from harness.files import disk_usage

# By how much each may end above where it began. Heaps and B-trees never settle to the byte, and a
# late burst may add threads to the bounded pool of workers, each with a stack and an arena.
ALLOWANCE = {"memory KiB": 1024, "mappings": 24, "descriptors": 3, "threads": 6,
             "disk KiB": 1024, "files": 3, "rows": 400}


def _rows(state):
    """The database's free pages would hide a leak of rows from `du`."""
    for path in state.glob("dirs/*/rows.mdb"):
        yield int(re.findall(r"Entries: (\d+)", run("mdb_stat", "-ns", "rows", path).stdout)[-1])


def sample(daemon):
    process = Path(f"/proc/{daemon.process.pid}")
    status = dict(re.findall(r"(\w+):\s+(\d+)", (process / "status").read_text()))
    return {"memory KiB": int(status["RssAnon"]) + int(status["RssShmem"]) + int(status["VmSwap"]),
            "mappings": (process / "maps").read_text().count("\n"),
            "descriptors": len(os.listdir(process / "fd")),
            "threads": int(status["Threads"]),
            "disk KiB": disk_usage(daemon.state) // KIB,
            "rows": sum(_rows(daemon.state)),
            "files": sum(len(names) for _, _, names in os.walk(daemon.state))}


def floors(series):
    """The least value in each fifth. Work in flight comes and goes, but a leak lifts the floor."""
    return [min(series[len(series) * fifth // 5:len(series) * (fifth + 1) // 5])
            for fifth in range(5)]


def grows(measure, series):
    """The first fifth is for caches and pools to fill."""
    _, early, *_, late = floors(series)
    return late > early + ALLOWANCE[measure]

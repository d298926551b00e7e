"""What a daemon holds, and whether a series of such samples grows."""

import os
import re
import sys
from pathlib import Path

from harness import KIB, run
from harness.files import disk_usage

# By how much each may end above where it began. Heaps and B-trees never settle to the byte, and a
# late burst may add threads to the bounded pool of workers, each with a stack and an arena.
ALLOWANCE = {"memory KiB": 1024, "mappings": 24, "descriptors": 3, "threads": 6,
             "disk KiB": 1024, "files": 3, "rows": 400}


def fit_heap_gauge(node):
    gauge = node.folder / "heap_gauge.so"
    run("cc", "-shared", "-fPIC", "-pthread", "-o", gauge, Path(__file__).with_name("heap_gauge.c"))
    node.environment.update(LD_PRELOAD=str(gauge), HEAP_GAUGE=str(node.folder / "heap"))


def _heap(daemon):
    """Shown to explain resident memory, and not judged: it moves in steps of whole buffers."""
    if path := daemon.environment.get("HEAP_GAUGE"):
        return {"heap KiB": int.from_bytes(Path(path).read_bytes(), sys.byteorder) // KIB}
    return {}


def _rows(state):
    """The database's free pages would hide a leak of rows from `du`."""
    for path in state.glob("dirs/*/rows.mdb"):
        yield int(re.findall(r"Entries: (\d+)", run("mdb_stat", "-ns", "rows", path).stdout)[-1])


def sample(daemon):
    process = Path(f"/proc/{daemon.process.pid}")
    status = dict(re.findall(r"(\w+):\s+(\d+)", (process / "status").read_text()))
    return {"memory KiB": int(status["RssAnon"]) + int(status["RssShmem"]) + int(status["VmSwap"]),
            **_heap(daemon),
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
    return measure in ALLOWANCE and late > early + ALLOWANCE[measure]

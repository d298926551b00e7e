"""Random reads through FUSE, from the daemon's page cache and from the disk."""

from harness import MIB

from loads import evict, fio, for_seconds, prewrite
from subjects import PRODUCT, RELEASED, new_pair, passthrough

EXAMPLE = "libfuse pass-through"
READERS = 16


def random_reads(cluster, plan, results):
    size = plan.pick(2048, 32) * MIB
    pair, source = new_pair(cluster), cluster.scratch("source")
    old = new_pair(cluster, released=True)
    prewrite(source / "image", size)
    # Both bypass the kernel's cache of the mount; the example would hand O_DIRECT on to the disk.
    subjects = {PRODUCT: (prewrite(pair.path / "image", size), pair.a.state, "--direct=1"),
                RELEASED: (prewrite(old.path / "image", size), old.a.state, "--direct=1"),
                EXAMPLE: (passthrough(cluster, source) / "image", source, "--direct=0")}
    table = results.table(f"Random reads of 8 KiB, {READERS} readers")
    for subject in plan.interleave(filter(plan.wants, subjects)):
        image, backing, direct = subjects[subject]
        flags = direct, "--rw=randread", "--bs=8k", f"--numjobs={READERS}"
        share = size // READERS
        evict(backing)
        table.add("cold", subject, **fio([image], "read", *flags, f"--offset_increment={share}",
                                         f"--size={share}", f"--io_size={share // 4}"))
        fio([image], "read", direct, "--rw=read", "--bs=1m")
        table.add("warm", subject, **fio([image], "read", *flags, *for_seconds(plan.seconds)))
    for row in ("warm", "cold"):
        results.at_least(f"Reads, {row}, against {EXAMPLE}", table.ratio(row, PRODUCT, EXAMPLE),
                         0.8)
        results.at_least(f"Reads, {row}, against {RELEASED}", table.ratio(row, PRODUCT, RELEASED),
                         0.9)


PARTS = [random_reads]

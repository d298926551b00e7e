"""What it costs to make a copy, and to catch one up."""

import os
import time

from harness import GIB, KIB, MIB, run
from harness.files import disk_usage, scattered_offsets, write_at

from loads import LONG_SECONDS, prewrite, random_writes, timed
from subjects import LOG_BYTES, PRODUCT, new_node, new_pair

LOCAL_COPY = "cp and sync"


def wait_in_sync(node):
    node.ctl("wait", "vms", "--for", "in-sync", timeout=LONG_SECONDS)


def time_first_sync(a, b):
    """Returns the seconds and the peer's use of its disk, and undoes the pairing."""
    def pair():
        a.ctl("pair", "vms", "--peer", b.address)
        wait_in_sync(a)
    seconds = timed(pair)
    used = disk_usage(b.state) - LOG_BYTES
    a.ctl("unpair", "vms")
    b.wait_status(state="unpaired")
    b.ctl("destroy", "vms", "--delete-all-data")
    return seconds, used


def first_sync(cluster, plan, results):
    size = plan.pick(2048, 32) * MIB
    a, b, folder = new_node(cluster), new_node(cluster), cluster.scratch("local")
    for root in (a.create(), folder):
        run("cp", prewrite(root / "image", size), "/dev/null")

    table = results.table("First sync")
    row = f"{size // MIB} MiB"
    for subject in plan.interleave([PRODUCT, LOCAL_COPY]):
        os.sync()
        if subject == PRODUCT:
            seconds, _ = time_first_sync(a, b)
        else:
            seconds = timed(lambda: run("sh", "-c", "cp --reflink=never image copy && sync copy",
                                        cwd=folder, timeout=LONG_SECONDS))
            (folder / "copy").unlink()
        table.add(row, subject, seconds=seconds, mib_per_second=size / MIB / seconds)
    results.at_least(f"First sync, against {LOCAL_COPY}",
                     table.ratio(row, PRODUCT, LOCAL_COPY, "mib_per_second"), 0.7)

    os.truncate(a.path() / "image", 0)
    os.truncate(a.path() / "image", 1024 * GIB)
    write_at(a.path() / "image", scattered_offsets(1024 * GIB, 100, grain=MIB), MIB)
    row = "100 MiB in a sparse TiB"
    for _ in range(plan.rounds):
        seconds, used = time_first_sync(a, b)
        table.add(row, PRODUCT, seconds=seconds, mib_on_peer=used / MIB)
    results.at_most(f"First sync of {row}", table.median(row, PRODUCT, "seconds"), 10, "s")


def cut_off_secondary(pair):
    pair.cluster.network.isolate(pair.b)
    pair.a.wait_status(state="out-of-sync", serving=True)


def scattered_writes(cluster, plan, results):
    pair, size, count = new_pair(cluster), plan.pick(4096, 64) * MIB, 1000
    image, changed = prewrite(pair.path / "image", size), count * 8 * KIB
    table = results.table("Resync of 1,000 scattered writes of 8 KiB")
    for span in (size, 10 * size):
        row = f"image of {span / GIB:g} GiB"
        os.truncate(image, span)
        for _ in range(plan.rounds):
            cut_off_secondary(pair)
            for _ in range(plan.pick(LOG_BYTES // changed + 1, 1)):
                write_at(image, scattered_offsets(span, count), 8 * KIB)
            before = pair.a.host.sent_bytes()
            cluster.network.heal()
            seconds = timed(lambda: wait_in_sync(pair.a))
            sent = pair.a.host.sent_bytes() - before
            table.add(row, PRODUCT, seconds=seconds, mib_sent=sent / MIB)
            pair.wait_protected()
        results.at_most(f"Resync, {row}, bytes on the link against bytes changed",
                        table.median(row, PRODUCT, "mib_sent") * MIB / changed, 1.25)
        results.at_most(f"Resync, {row}, from the link's return",
                        table.median(row, PRODUCT, "seconds"), 2, "s")


def writes_during_a_resync(cluster, plan, results):
    pair = new_pair(cluster)
    image = prewrite(pair.path / "image", plan.pick(512, 16) * MIB)
    table = results.table("Client writes during a resync")
    row, during = "8 KiB x 16", "replicafs, resyncing"

    def until_in_sync():
        time.sleep(0.5)  # fio takes a moment to begin
        wait_in_sync(pair.a)

    for _ in range(plan.rounds):
        table.add(row, PRODUCT, **random_writes([image], plan.seconds))
        cut_off_secondary(pair)
        prewrite(pair.path / "backlog", plan.pick(1024, 128) * MIB)
        cluster.network.heal()
        pair.a.wait_status(state="resyncing")
        began = time.monotonic()
        table.add(row, during, **random_writes([image], LONG_SECONDS, until=until_in_sync),
                  resync_seconds=time.monotonic() - began)
        pair.wait_protected()
    results.at_least("Client writes during a resync, against their normal rate",
                     table.ratio(row, during, PRODUCT), 0.7)


PARTS = [first_sync, scattered_writes, writes_during_a_resync]

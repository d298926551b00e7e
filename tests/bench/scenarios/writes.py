"""Random O_DSYNC writes to one image through FUSE."""

from harness import KIB, MIB

from loads import prewrite, random_writes
from results import ratio
from subjects import GLUSTER, LOCAL, LOG_BYTES, PRODUCT, RELEASED, gluster, new_node, new_pair

UNPAIRED = "replicafs, unpaired"
IN_RAM, UNPAIRED_IN_RAM = "replicafs, log in RAM", "replicafs, unpaired, log in RAM"
TINTRI_LOSS_PERCENT = {8: 43, 64: 11, 256: 6}
LONGEST_RUN_SECONDS = 60


def row_name(kibibytes, writers):
    return f"{kibibytes} KiB x {writers}"


def make_images(cluster, plan):
    folders = {
        LOCAL: lambda: [cluster.scratch("local"), cluster.scratch("local")],
        GLUSTER: lambda: [gluster(cluster)],
        PRODUCT: lambda: [new_pair(cluster).path],
        RELEASED: lambda: [new_pair(cluster, released=True).path],
        UNPAIRED: lambda: [new_node(cluster).create()],
        IN_RAM: lambda: [new_pair(cluster, log_in_ram=True).path],
        UNPAIRED_IN_RAM: lambda: [new_node(cluster, log_in_ram=True).create()],
    }
    return {subject: [prewrite(folder / "image", plan.pick(512, 16) * MIB) for folder in make()]
            for subject, make in folders.items() if plan.wants(subject)}


def seconds_to_wrap_the_log(plan, files, block, writers):
    if not plan.log_wraps:
        return plan.seconds
    rate = random_writes(files, 1, block, writers)["per_second"] * block
    return min(max(plan.seconds, plan.log_wraps * LOG_BYTES / rate), LONGEST_RUN_SECONDS)


def judge(table, results, kibibytes):
    one, many = row_name(kibibytes, 1), row_name(kibibytes, 16)
    for row, peer, bound in ((one, LOCAL, 0.55), (one, GLUSTER, 3),
                             (many, LOCAL, 1 if kibibytes == 8 else 0.75),
                             (many, GLUSTER, 20 if kibibytes == 8 else 5)):
        results.at_least(f"Writes of {row}, against {peer}", table.ratio(row, PRODUCT, peer), bound)
    results.at_most(f"Writes of {many}, p99 against p50", ratio(
        table.median(many, PRODUCT, "p99_us"), table.median(many, PRODUCT, "p50_us")), 5)
    if kibibytes == 8:
        results.at_least("Writes of 8 KiB, 16 writers against one",
                         ratio(table.median(many, PRODUCT), table.median(one, PRODUCT)), 3)


def report_loss(table, losses, kibibytes, writers):
    row = row_name(kibibytes, writers)
    for where, paired, unpaired in (("log on disk", PRODUCT, UNPAIRED),
                                    ("log in RAM", IN_RAM, UNPAIRED_IN_RAM)):
        if kept := table.ratio(row, paired, unpaired):
            losses.add(row, where, lost_percent=100 * (1 - kept),
                       tintri_published_percent=TINTRI_LOSS_PERCENT[kibibytes])


def random_writes_to_one_image(cluster, plan, results):
    images = make_images(cluster, plan)
    table = results.table("Random O_DSYNC writes to one image")
    losses = results.table("Throughput lost to replication, against an unpaired directory")
    for kibibytes in TINTRI_LOSS_PERCENT:
        block = kibibytes * KIB
        for writers in (1, 16):
            for subject in plan.interleave(images):
                files, seconds = images[subject], plan.seconds
                if subject == PRODUCT:
                    seconds = seconds_to_wrap_the_log(plan, files, block, writers)
                sample = random_writes(files, seconds, block, writers)
                if subject.startswith(PRODUCT):
                    sample["log_wraps"] = sample["per_second"] * seconds * block / LOG_BYTES
                table.add(row_name(kibibytes, writers), subject, **sample)
            report_loss(table, losses, kibibytes, writers)
        judge(table, results, kibibytes)
    # A secondary that had dropped out would have flattered the figures.
    for pair in cluster.pairs:
        assert pair.a.status()["state"] == "in-sync"


PARTS = [random_writes_to_one_image]

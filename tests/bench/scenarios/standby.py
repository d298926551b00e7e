"""What a standby view costs."""

import statistics

from harness import MIB

from loads import populate, prewrite, random_writes, timed
from subjects import new_pair


def checkpoints(cluster, plan, results):
    table = results.table("A checkpoint, with replicactl's own start")
    pair = new_pair(cluster)
    pair.b.ctl("standby", "vms", "start")
    for files, mebibytes in ((100, 16), (plan.pick(100_000, 1000), plan.pick(1024, 32))):
        (root := pair.path / str(files)).mkdir()
        populate(root, files)
        image = prewrite(root / "image", mebibytes * MIB)
        pair.a.ctl("checkpoint", "vms")
        own = pair.b.path("vms.standby") / image.relative_to(pair.path)
        times = []
        for _ in range(plan.pick(15, 2)):
            random_writes([image, own], 0.1, writers=1)
            times.append(timed(lambda: pair.a.ctl("checkpoint", "vms")) * 1e3)
        row = f"{files:,} files and {mebibytes} MiB"
        table.add(row, "replicafs", median_ms=statistics.median(times), longest_ms=max(times))
        results.at_most(f"A checkpoint of {row}", statistics.median(times), 50, "ms")


def writes_beside_a_view(cluster, plan, results):
    table = results.table("Random 8 KiB writes of 16 writers on the primary")
    pair = new_pair(cluster)
    image = prewrite(pair.path / "image", plan.pick(512, 16) * MIB)
    for subject in plan.interleave(["no view", "a new view"]):
        if subject != "no view":
            pair.b.ctl("standby", "vms", "start")
        table.add("writes", subject, **random_writes([image], plan.seconds))
        assert subject == "no view" or pair.b.status()["standby"]["running"]
        pair.b.ctl("standby", "vms", "stop")
    results.at_least("Writes while a standby view is open, against none",
                     table.ratio("writes", "a new view", "no view"), 0.7)


PARTS = [checkpoints, writes_beside_a_view]

"""The replicated NFS server beside an unreplicated one."""

from harness import KIB, MIB

from loads import nfs_load, prewrite
from subjects import PRODUCT, RELEASED, ganesha, new_pair

GANESHA = "nfs-ganesha, unreplicated"
PORT = 2049


def exported_image(cluster, size, released):
    pair = new_pair(cluster, flags=["--nfs-listen", f"0.0.0.0:{PORT}"], released=released)
    pair.set(f"nfs-allow={cluster.network.SUBNET}", "nfs-root-squash=false")
    prewrite(pair.path / "image", size)
    return f"nfs://{pair.a.host.ipv4}/vms/image?nfsport={PORT}&mountport={PORT}"


def depth_16(cluster, plan, results):
    size = plan.pick(512, 16) * MIB
    urls = {subject: exported_image(cluster, size, subject == RELEASED)
            for subject in filter(plan.wants, (PRODUCT, RELEASED))}
    if plan.wants(GANESHA):
        folder = cluster.scratch("export")
        urls[GANESHA] = ganesha(cluster, folder, prewrite(folder / "image", size).name)

    table = results.table("NFSv3, random reads and stable writes at depth 16")
    for direction in ("write", "read"):
        for kibibytes in (8, 64, 256):
            row = f"{direction}s of {kibibytes} KiB"
            for subject in plan.interleave(filter(plan.wants, urls)):
                table.add(row, subject, **nfs_load(cluster.client, urls[subject], direction,
                                                   plan.seconds, kibibytes * KIB))
            bound = 1 if direction == "read" else 1.2 if kibibytes == 8 else 0.8
            results.at_least(f"NFS {row}, against {GANESHA}", table.ratio(row, PRODUCT, GANESHA),
                             bound)


PARTS = [depth_16]

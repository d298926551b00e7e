"""The replicated NFS server beside an unreplicated one."""

from harness import KIB, MIB

from loads import nfs_load, prewrite
from subjects import PRODUCT, ganesha, new_pair

GANESHA = "nfs-ganesha, unreplicated"
PORT = 2049


def depth_16(cluster, plan, results):
    size = plan.pick(512, 16) * MIB
    pair = new_pair(cluster, flags=["--nfs-listen", f"0.0.0.0:{PORT}"])
    pair.set(f"nfs-allow={cluster.network.SUBNET}", "nfs-root-squash=false")
    prewrite(pair.path / "image", size)
    urls = {PRODUCT: f"nfs://{pair.a.host.ipv4}/vms/image?nfsport={PORT}&mountport={PORT}"}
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
            results.at_least(f"NFS {row}, against {GANESHA}", table.ratio(row, PRODUCT, GANESHA), 1)


PARTS = [depth_16]

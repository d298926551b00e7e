"""NFS 4 beside our own NFSv3 and an unreplicated server, and a copy on the kernel's client."""

import functools
import itertools
import os
import socket
from urllib.parse import urlsplit

from harness import GIB, KIB, MIB
from nfs_clients import CLUSTER_IP, Linux, datastore, nfs4, rpc

from loads import prewrite, rpc_load
from subjects import PRODUCT, ganesha, new_pair

OURS_4, OURS_3, GANESHA = "replicafs, 4.2", "replicafs, 3", "nfs-ganesha, unreplicated, 4.1"
MARK = rpc.Hyper(0x0123456789abcdef)  # stands for the offset
DEPTH = 16
_names = itertools.count()


def call_of_3(client, data, size):
    file = client.lookup(client.mount(), "image")
    if data:
        return client.encode(rpc.NFS, rpc.WRITE, file, MARK, size, 2, data), 0
    return client.encode(rpc.NFS, rpc.READ, file, MARK, size), 0


def call_of_4(client, data, size, minor):
    """As Linux sends it for O_DIRECT, on a session whose slots are unused."""
    session = nfs4.Session(functools.partial(client.call, nfs4.PROGRAM, nfs4.COMPOUND),
                           f"load {next(_names)}", minor=minor, slot=DEPTH)
    handle, stateid = session.open(session.root(), "image")
    io = nfs4.write(stateid, data, MARK) if data else nfs4.read(stateid, size, MARK)
    call = client.encode(nfs4.PROGRAM, nfs4.COMPOUND, *nfs4.compound(
        session.prepare(nfs4.putfh(handle), io, slot=DEPTH - 1), minor))
    return call, call.index(rpc.pack(session.id)) + 16


def measure(cluster, address, make_call, direction, file_bytes, block, seconds):
    client = rpc.Client(cluster.client, address)
    with client.socket:
        client.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        call, sequence_at = make_call(client, direction == "write" and os.urandom(block), block)
        return rpc_load(client.socket, call, (call.index(rpc.pack(MARK)), sequence_at), file_bytes,
                        block, seconds, DEPTH)


def depth_16(cluster, plan, results):
    size = plan.pick(512, 16) * MIB
    pair = new_pair(cluster, flags=["--nfs-listen", "0.0.0.0:2049"])
    pair.set(f"nfs-allow={cluster.network.SUBNET}", "nfs-root-squash=false")
    prewrite(pair.path / "image", size)
    folder = cluster.scratch("export")
    url = ganesha(cluster, folder, prewrite(folder / "image", size).name)
    subjects = {OURS_4: (pair.a.host.ipv4, functools.partial(call_of_4, minor=2)),
                OURS_3: (pair.a.host.ipv4, call_of_3),
                GANESHA: (urlsplit(url).hostname, functools.partial(call_of_4, minor=1))}

    table = results.table("NFS 4, random reads and stable writes at depth 16")
    for direction, kibibytes in itertools.product(("write", "read"), (8, 64, 256)):
        row = f"{direction}s of {kibibytes} KiB"
        for subject in plan.interleave(subjects):
            table.add(row, subject, **measure(cluster, *subjects[subject], direction, size,
                                              kibibytes * KIB, plan.seconds))
        results.at_least(f"NFS 4 {row}, against our NFSv3", table.ratio(row, OURS_4, OURS_3), 0.9)
        if direction == "read" or kibibytes == 8:
            results.at_least(f"NFS 4 {row}, against {GANESHA}", table.ratio(row, OURS_4, GANESHA),
                             1)


def copy(cluster, plan, results):
    """The time includes the start of `cp`, which is slow in User-Mode Linux."""
    pair, size = datastore(cluster), plan.pick(20 * GIB, 64 * MIB)
    prewrite(pair.path / "image", size)
    linux = Linux(cluster).mount(CLUSTER_IP, version=None)
    table, row = results.table("A copy on the kernel's NFS client"), "cp of a 20 GiB image"
    for number in range(plan.rounds):
        table.add(row, PRODUCT, seconds=float(linux.run(f"TIMEFORMAT=%R; time cp image {number}")))
        assert (pair.path / str(number)).stat().st_size == size
    results.at_most(f"{row} over NFS 4.2", table.median(row, PRODUCT, "seconds"), 1, "s")


PARTS = [depth_16, copy]

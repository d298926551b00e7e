"""A pair that is stopped with all kinds of work unfinished, for the compatibility fixtures and the
upgrade tests."""

import json
import os

from nfs_clients import CLUSTER_IP, rpc
from nfs_clients.datastore import open_up

from .commands import KIB, MIB, REPOSITORY, run
from .sandbox import detach_mounts
from .tree import assert_same_tree, describe_tree

FIXTURES = REPOSITORY / "tests/fixtures"


def describe_files(root):
    """describe_tree, as it reads after a trip through JSON."""
    return json.loads(json.dumps(describe_tree(root), default=bytes.hex))


def describe_directory(node):
    """Of the node that serves "vms"."""
    return {"files": describe_files(node.wait_serving()),
            "locks": json.loads(node.ctl("locks", "vms", "--json").stdout)["locks"],
            "settings": json.loads(node.ctl("get", "vms", "--json").stdout)}


def assert_serves(node, expected):
    """A later version may have more settings, and say more about a lock."""
    found = describe_directory(node)
    assert_same_tree(expected["files"], found["files"])
    assert expected["settings"].items() <= found["settings"].items()
    for name, files in expected.get("snapshots", {}).items():
        assert_same_tree(files, describe_files(node.path() / ".snapshot" / name))
    assert len(found["locks"]) == len(expected["locks"]) > 0
    for lock in expected["locks"]:
        assert any(lock.items() <= other.items() for other in found["locks"])


def _write(path, size, offset=0):
    """Each line differs, and yet it compresses well."""
    lines = (f"{path.name} {at}".ljust(255).encode() + b"\n"
             for at in range(offset, offset + size, 256))
    with open(os.open(path, os.O_WRONLY | os.O_CREAT, 0o644), "wb") as file:
        file.seek(offset)
        file.write(b"".join(lines)[:size])


def _fill(pair, name):
    """A folder with every kind of file and of metadata, and a lock."""
    folder = pair.path / name
    (folder / "deep/er").mkdir(parents=True)
    (folder / "empty").touch()
    _write(folder / "deep/er/naïve name\n", 5)
    _write(folder / "data", 40 * KIB + 1)
    _write(folder / "sparse", 8 * KIB, offset=65 * MIB)
    os.truncate(folder / "sparse", 128 * MIB)
    _write(folder / "large", 70 * KIB, offset=100)
    os.link(folder / "data", folder / "deep/link")
    os.symlink("../data", folder / "deep/symlink")
    os.mkfifo(folder / "fifo")
    os.mknod(folder / "device", 0o20600, os.makedev(1, 3))
    os.setxattr(folder / "data", "user.colour", b"\0blue")
    run("setfacl", "-m", "u:12:rw,d:g:34:r", folder / "deep")
    os.chown(folder / "empty", 12, 34)
    os.chmod(folder / "empty", 0o4750)
    os.utime(folder / "data", ns=(1, 1_234_567_890_123_456_789))
    client = rpc.Client(pair.cluster.client, CLUSTER_IP)
    file = client.lookup(client.mount(f"/vms/{name}"), "data")
    assert rpc.nlm(client, rpc.LOCK, file, f"host-{name}", start=10, length=5) == rpc.GRANTED


def _change(folder, offset):
    _write(folder / "sparse", 4 * KIB, offset=offset)
    run("fallocate", "--punch-hole", "--offset", 8 * KIB, "--length", 8 * KIB, folder / "data")
    os.truncate(folder / "data", 30 * KIB)
    os.rename(folder / "empty", folder / "deep/renamed")
    os.unlink(folder / "fifo")


def _share(pair, name):
    """A snapshot, a clone and a cloned range, each written since. Returns the snapshot's files."""
    folder = pair.path / "shared"
    pair.a.ctl("snapshot", "vms", "create", name, "--path", "shared")
    pair.a.ctl("clone", "vms", "shared/image", f"shared/{name}.clone")
    with open(folder / "image", "rb") as source, open(folder / "large", "r+b") as target:
        os.copy_file_range(source.fileno(), target.fileno(), 16 * KIB, 64 * KIB, 8 * KIB)
    _write(folder / f"{name}.clone", 5 * KIB, offset=MIB)
    _write(folder / "large", 100, offset=9 * KIB)
    return {name: describe_files(pair.path / ".snapshot" / name)}


def _diverge(pair):
    """Returns the files of the state that b then keeps."""
    pair.a.ctl("switchover", "vms")
    pair.wait_protected()
    pair.stop_secondary()
    root = pair.b.wait_serving()
    _write(root / "shared/data", 12 * KIB, offset=1000)
    _write(root / "abandoned", 20 * KIB)
    files = describe_files(root)
    pair.b.stop()
    pair.a.start().ctl("promote", "vms", "--accept-data-loss")
    pair.b.start().wait_status(kept_diverged=True)
    pair.wait_protected()
    return files


def _resync_half(pair, size):
    pair.set(f"resync-rate={size // 4}")
    pair.b.start()
    pair.cluster.wait_until(
        lambda: (pair.a.status()["resync"] or {}).get("bytes_done", 0) > size // 2,
        "half of the resync")
    pair.b.stop()
    pair.a.wait_status(state="out-of-sync")


def leave_unfinished(cluster, daemons, size=2 * MIB, shares=False):
    """Returns the pair, stopped, and what it holds. `size` is that of its largest file.

    Node a was killed while it served alone, with a change map and with records only in its log.
    Node b keeps a diverged state, and the older copy of a resync that is half done.
    With `shares` there are snapshots and clones: in the store, in the map and in the log.
    """
    pair = cluster.pair(*(daemon.start() for daemon in daemons),
                        flags=["--cluster-ip", f"{CLUSTER_IP}/24"])
    open_up(pair.a)
    _fill(pair, "shared")
    _write(pair.path / "shared/deleted", 16 * KIB)
    image = pair.path / "shared/image"
    _write(image, size)
    run("fallocate", "--length", 2 * size, image)
    snapshots = _share(pair, "stored") if shares else {}
    diverged = _diverge(pair)
    older = describe_files(pair.path)

    pair.stop_secondary()
    _fill(pair, "mapped")
    _change(pair.path / "shared", MIB)
    os.unlink(pair.path / "shared/deleted")
    _write(image, size, offset=256 * KIB + 1)
    snapshots |= _share(pair, "mapped") if shares else {}
    _resync_half(pair, size)
    pair.set("resync-rate=50MiB", "verify-interval=12h")
    pair.a.restart()  # all so far is in the store, and the rest only in the log
    _fill(pair, "logged")
    _change(pair.path / "mapped", 2 * MIB)
    snapshots |= _share(pair, "logged") if shares else {}
    expected = {**describe_directory(pair.a), "diverged": diverged, "older": older,
                "snapshots": snapshots}
    pair.a.kill()
    pair.witness.stop()
    pair.forget()
    return pair, expected


def assert_intact(pair, expected):
    """Of a stopped pair. The earliest fixtures have no diverged state and no resync."""
    pair.a.ctl("check", "vms")
    pair.b.ctl("check", "vms")
    assert_same_tree(expected["files"], describe_files(pair.a.export()))
    if "older" in expected:
        assert_same_tree(expected["older"], describe_files(pair.b.export()), ignore=["holes"])
        assert_keeps_diverged(pair.b, expected)


def assert_keeps_diverged(node, expected):
    assert_same_tree(expected["diverged"], describe_files(node.export("vms", "--diverged")),
                     ignore=["holes"])


def assert_goes_on(pair, expected):
    """Starts a stopped pair, which must finish its work and serve the same from both nodes."""
    cluster, before = pair.cluster, len(pair.b.log())
    pair.witness.start()
    cluster.wait_until(lambda: "directories known: 1" in pair.witness.log(), "the witness's state")
    assert_serves(pair.a.start(), expected)
    pair.b.start()
    cluster.pairs.append(pair)
    pair.wait_protected()
    log = pair.b.log()[before:]
    assert "snapshot resync" in log and "digest resync" not in log
    pair.verify("--deep")
    pair.a.ctl("switchover", "vms")
    assert_serves(pair.b, expected)
    if "diverged" in expected:
        assert_keeps_diverged(pair.b, expected)


def assert_opens_on_full_disks(pair, expected):
    """Nothing is converted, so no room is needed until there is new data."""
    for node in pair.nodes:
        node.disk.fill(leave=0)
    pair.witness.start()
    detach_mounts(pair.a.mount_root)  # that of the daemon that was killed
    pair.cluster.wait_until(pair.a.start(wait=False).mounted, "a to mount")
    assert_same_tree(expected["files"], describe_files(pair.a.path()))
    pair.a.stop()
    pair.cluster.wait_until(pair.b.start(wait=False).has_started, "b to start")
    pair.b.stop()
    pair.witness.stop()
    assert_intact(pair, expected)
    for node in pair.nodes:
        assert not node.logged("has failed")
        node.disk.make_room()
    assert_goes_on(pair, expected)

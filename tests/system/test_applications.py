"""Real programs on the mount, and trees on their way in and out."""

import os
import sqlite3
import stat
import sys
from contextlib import closing

import pytest

from harness import GIB, KIB, MIB, DiskImage, assert_same_tree, describe_tree, run
from harness.files import make_varied_tree, write_random

SQLITE_WRITER = """
import sqlite3, sys
database = sqlite3.connect(sys.argv[1], timeout=100, isolation_level=None)
for turn in range(100):
    database.execute("BEGIN IMMEDIATE")
    database.execute("INSERT INTO log SELECT count(*), randomblob(3000) FROM log")
    database.execute("COMMIT")
"""


def convert_an_image(cluster, root):
    raw = cluster.scratch("image") / "disk.raw"
    write_random(raw, 8 * MIB)
    write_random(raw, 4 * MIB, offset=GIB)
    run("qemu-img", "convert", "-O", "qcow2", raw, root / "disk.qcow2")
    run("qemu-img", "convert", "-W", "-t", "none", "-T", "none", "-O", "qcow2",
        root / "disk.qcow2", root / "copy.qcow2")
    for image in "disk.qcow2", "copy.qcow2":
        run("qemu-img", "check", root / image)
        run("qemu-img", "compare", raw, root / image)


def copy_headers(headers, root):
    run("rsync", "-aHAXS", headers, root / "include", timeout=600)
    assert run("rsync", "-aHAXcin", "--delete", headers, root / "include").stdout == ""


def clone_a_repository(cluster, root):
    def git(folder, *words):
        return run("git", "-C", folder, "-c", "user.name=Test", "-c", "user.email=test@localhost",
                   *words, env={"PATH": os.environ["PATH"]})

    origin = cluster.scratch("origin")
    run("cp", "-r", "/usr/include/linux/netfilter", origin)
    git(origin, "init")
    git(origin, "add", ".")
    git(origin, "commit", "-m", "First")
    git(root, "clone", "--no-local", origin, "clone")
    git(root / "clone", "mv", "netfilter", "moved")
    git(root / "clone", "commit", "-m", "Second")
    git(root / "clone", "gc")
    git(root / "clone", "fsck", "--full", "--strict")
    assert git(root / "clone", "status", "--porcelain").stdout == ""


def share_a_database(cluster, root):
    with closing(sqlite3.connect(root / "database")) as database:
        assert database.execute("PRAGMA journal_mode=WAL").fetchone() == ("wal",)
        database.execute("CREATE TABLE log (number INTEGER PRIMARY KEY, padding BLOB)")
        writers = [cluster.spawn(sys.executable, "-c", SQLITE_WRITER, root / "database")
                   for _ in range(3)]
        assert [writer.wait() for writer in writers] == [0, 0, 0]
        assert database.execute("SELECT count(*), max(number) FROM log").fetchone() == (300, 299)
        assert database.execute("PRAGMA integrity_check").fetchone() == ("ok",)


def write_and_verify(root):
    run("fio", f"--directory={root}", "--size=8m", "--rw=randwrite", "--verify=crc32c",
        "--verify_state_save=0",
        "--name=direct", "--ioengine=libaio", "--direct=1", "--iodepth=16", "--bsrange=512-128k",
        "--name=buffered", "--ioengine=psync", "--bs=10000",
        "--name=mapped", "--ioengine=mmap", "--bs=16k")


@pytest.mark.time_limit(900)
@pytest.mark.parametrize("headers", ["/usr/include/linux/",
                                     pytest.param("/usr/include/", marks=pytest.mark.torture)])
def test_programs_work_and_both_killed_nodes_export_their_files(cluster, headers):
    # rsync -S writes 1 KiB at a time, and a disk in memory makes so many flushes bearable.
    pair = cluster.standard_pair(disk=DiskImage(size=2 * GIB))
    root = pair.path
    convert_an_image(cluster, root)
    copy_headers(headers, root)
    clone_a_repository(cluster, root)
    share_a_database(cluster, root)
    write_and_verify(root)
    make_varied_tree(root / "varied")
    served = describe_tree(root)

    assert pair.a.status()["state"] == "in-sync"
    for node in pair.nodes:
        node.freeze()
    for node in pair.nodes:
        node.kill()
    for node in pair.nodes:
        assert_same_tree(served, node.export())


def test_create_from_keeps_everything(cluster):
    source = cluster.scratch("source")
    make_varied_tree(source)
    write_random(source / "large", 40 * MIB + 1)
    write_random(source / "vast", 4 * KIB, offset=1024 * GIB)
    os.mknod(source / "device", stat.S_IFBLK | 0o640, os.makedev(4001, 300))
    os.mknod(source / "socket", stat.S_IFSOCK | 0o755)
    os.link(source / "fifo", source / "deep/fifo")
    os.lchown(source / "deep/symlink", 56, 78)
    os.setxattr(source / "deep/symlink", "trusted.note", b"", follow_symlinks=False)
    (source / os.fsdecode(b"\xff not UTF-8")).touch()
    run("setfacl", "-m", "u:12:r,d:g:34:rwx", source / "deep")
    os.chown(source, 90, 91)
    source.chmod(0o2775)

    node = cluster.node("a")
    node.create("vms", "--from", source)
    assert_same_tree(source, node.wait_serving())
    assert (node.path() / "vast").stat().st_blocks * 512 < MIB
    assert_same_tree(source, node.export())
    node.stop()
    assert_same_tree(source, node.export())


def test_a_bad_source_or_target_is_named_and_changes_nothing(cluster, single):
    folder = cluster.scratch("folder")
    (folder / "precious").write_text("text")
    before = describe_tree(folder)
    for source in folder / "missing", folder / "precious":
        assert str(source) in single.ctl("create", "new", "--from", source, code=1).stderr
        assert not single.status("new")
    assert "not empty" in single.ctl("export", "vms", folder, code=1).stderr
    assert_same_tree(before, folder)

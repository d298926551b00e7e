"""Snapshots as people use them: taking, reading, restoring, exporting, and on a schedule."""

import errno
import fcntl
import hashlib
import os
import shutil
import time

import pytest

from harness import KIB, MIB, assert_same_tree, describe_tree, run
from harness.cases import cases
from harness.files import make_varied_tree, write_at, write_random
from harness.snapshots import clone, diff, listing, snapshot, snapshots
from nfs_clients import CLUSTER_IP, Linux, datastore, fail_over, rpc

ROFS = 30
READ, LOOKUP, EXECUTE = 0x1, 0x2, 0x20


def errno_of(action, *arguments):
    with pytest.raises(OSError) as refusal:
        action(*arguments)
    return refusal.value.errno


def ruin(folder):
    """Of a tree from make_varied_tree."""
    write_at(folder / "data", [0, 100 * KIB + 1], 9 * KIB)
    os.truncate(folder / "sparse", 1)
    os.setxattr(folder / "data", "user.colour", b"red")
    os.rename(folder / "empty", folder / "moved")
    shutil.rmtree(folder / "deep")
    (folder / "new").write_text("new")


def test_a_snapshot_stays_as_it_was_on_both_nodes_and_in_exports(cluster, pair):
    make_varied_tree(pair.path / "vm")
    tree, began = describe_tree(pair.path), int(time.time())
    snapshot(pair.b, "create", "one")
    assert_same_tree(tree, pair.b.export("vms", "--snapshot", "one"), ignore=["holes"])
    ruin(pair.path / "vm")
    assert_same_tree(tree, pair.path / ".snapshot/one")
    assert os.listdir(pair.path) == ["vm"] and os.listdir(pair.path / ".snapshot") == ["one"]
    for node in pair.nodes:
        entry, = snapshots(node).values()
        assert (entry["name"], entry["path"], entry["period_seconds"]) == ("one", "/", None)
        assert began <= entry["time"] <= time.time()
    assert snapshot(pair.b, "list").stdout.splitlines()[1].startswith("one ")

    pair.a.power_cut()
    assert_same_tree(tree, pair.b.wait_serving() / ".snapshot/one")
    assert_same_tree(tree, pair.a.export("vms", "--snapshot", "one"), ignore=["holes"])
    pair.a.ctl("check", "vms")
    snapshot(pair.b, "delete", "one")
    assert not (pair.path / ".snapshot/one").exists() and not snapshots(pair.b)


def test_a_snapshot_under_load_is_one_moment_across_files(cluster, pair):
    """The writer stamps one file and then the other, so the second lags by one stamp at most."""
    paths = [pair.path / name for name in ("first", "second")]
    for path in paths:
        path.write_bytes(bytes(8))
    writer = cluster.spawn("python3", "-c", """if True:
        import itertools, os, sys
        files = [os.open(path, os.O_WRONLY) for path in sys.argv[1:]]
        for stamp in itertools.count(1):
            for file in files:
                os.pwrite(file, stamp.to_bytes(8, "big"), 0)""", *paths)

    def stamps(folder):
        return [int.from_bytes((folder / path.name).read_bytes(), "big") for path in paths]
    bounds = []
    for number in range(10):
        last = bounds[-1][1] if bounds else 0
        cluster.wait_until(lambda: stamps(pair.a.path())[1] > last, "a write", interval=0.005)
        before = stamps(pair.a.path())[1] - 1  # the page cache may show a write that is under way
        snapshot(pair.nodes[number % 2], "create", number)
        bounds.append((before, stamps(pair.a.path())[0]))
    assert writer.poll() is None
    writer.kill()
    for number, (before, after) in enumerate(bounds):
        first, second = stamps(pair.path / f".snapshot/{number}")
        assert before <= second <= first <= min(second + 1, after)


def test_a_snapshot_of_a_folder_has_only_that_and_nothing_in_it_changes(single):
    root = single.path()
    make_varied_tree(root / "site/vm")
    (root / "other").write_text("other")
    snapshot(single, "create", "one", "--path", "/site//vm/")
    assert snapshots(single)["one"]["path"] == "site/vm"
    kept = root / ".snapshot/one"
    assert os.listdir(kept) == ["site"] and not (kept / "other").exists()
    file = kept / "site/vm/data"
    for action, *arguments in [
            (os.open, file, os.O_WRONLY), (os.truncate, file, 0), (os.unlink, file),
            (os.chmod, file, 0), (os.setxattr, file, "user.a", b""), (os.mkdir, kept / "new"),
            (os.mkdir, root / ".snapshot/two"), (os.rmdir, kept), (os.rename, file, root / "out"),
            (os.rename, root / "other", kept / "in"), (os.link, file, root / "link")]:
        assert errno_of(action, *arguments) in (errno.EROFS, errno.EXDEV), action
    assert_same_tree(root / "site/vm", kept / "site/vm")
    assert file.stat().st_ino != (root / "site/vm/data").stat().st_ino
    assert run("pwd", "-P", cwd=kept / "site/vm/..").stdout == f"{kept}/site\n"


def test_a_name_that_is_used_again_never_shows_the_older_snapshot(single):
    file = single.path() / "file"
    for number in range(5):
        file.write_text(str(number))
        snapshot(single, "create", "latest")
        with open(single.path() / ".snapshot/latest/file", "rb", buffering=0) as opened:
            assert opened.read() == b"%d" % number
            snapshot(single, "delete", "latest")
            os.posix_fadvise(opened.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            assert errno_of(os.pread, opened.fileno(), 1, 0) == errno.ESTALE


def test_restore_puts_back_a_file_or_a_folder_and_keeps_what_it_replaces(pair):
    vm = pair.path / "vm"
    make_varied_tree(vm)
    (pair.path / "other").write_text("old")
    good, data = describe_tree(vm), (vm / "data").read_bytes()
    snapshot(pair.a, "create", "good")
    ruin(vm)
    (pair.path / "other").write_text("new")
    ruined = describe_tree(vm)

    said = snapshot(pair.b, "restore", "good", "vm").stdout
    assert_same_tree(good, vm)
    assert (pair.path / "other").read_text() == "new"
    _, kept = snapshots(pair.a)
    assert f"'{kept}'" in said
    snapshot(pair.a, "restore", kept, "vm")
    assert_same_tree(ruined, vm)

    snapshot(pair.a, "restore", "good", "vm/data")
    assert (vm / "data").read_bytes() == data and (vm / "new").exists()
    write_at(vm / "data", [0], 10)
    shutil.rmtree(vm)
    count = len(snapshots(pair.a))
    snapshot(pair.a, "restore", "good", "vm")
    assert len(snapshots(pair.a)) == count
    for name in snapshots(pair.a):
        snapshot(pair.a, "delete", name)
    pair.a.power_cut()
    assert_same_tree(good, pair.b.wait_serving() / "vm")


def test_restore_is_refused_while_a_client_holds_a_lock_there(cluster):
    pair = datastore(cluster)
    (pair.path / "vm").mkdir()
    image = pair.path / "vm/image"
    image.write_text("good")
    (pair.path / "neighbour").write_text("good")
    snapshot(pair.a, "create", "good")
    image.write_text("bad")
    with open(image, "r+b") as file:
        fcntl.lockf(file, fcntl.LOCK_SH, 1, 100)
        for path in ("vm", "vm/image"):
            assert "lock" in snapshot(pair.b, "restore", "good", path, code=3).stderr
        snapshot(pair.a, "restore", "good", "neighbour")

    client = rpc.Client(cluster.client, CLUSTER_IP)
    handle = client.lookup(client.lookup(client.mount(), "vm"), "image")
    assert rpc.nlm(client, rpc.LOCK, handle, "host") == rpc.GRANTED
    assert "lock" in snapshot(pair.a, "restore", "good", "vm", code=3).stderr
    assert image.read_text() == "bad"
    assert rpc.nlm(client, rpc.UNLOCK, handle, "host") == rpc.GRANTED
    with open(pair.path / ".snapshot/good/vm/image", "rb") as file:
        fcntl.lockf(file, fcntl.LOCK_SH, 1, 100)  # as a backup with qemu-img does
        assert ".snapshot/good/vm/image" in pair.a.ctl("locks", "vms").stdout
        snapshot(pair.a, "restore", "good", "vm")
    assert image.read_text() == "good"


def test_nfs_handles_of_a_snapshot_are_read_only_and_outlive_a_failover(cluster):
    pair = datastore(cluster)
    (pair.path / "image").write_bytes(b"old")
    snapshot(pair.a, "create", "one")
    (pair.path / "image").write_bytes(b"new")
    client = rpc.Client(cluster.client, CLUSTER_IP)
    folder = client.lookup(client.lookup(client.mount(), ".snapshot"), "one")
    assert client.mount("/vms/.snapshot/one") == folder
    file = client.lookup(folder, "image")
    assert client.getattr(file).fileid == (pair.path / ".snapshot/one/image").stat().st_ino
    for handle in (folder, file):
        reply = client.ok(rpc.ACCESS, handle, 0x3f)
        reply.maybe_attr()
        assert reply.number() & ~(LOOKUP | EXECUTE) == READ
    assert client.status(rpc.WRITE, file, rpc.Hyper(0), 1, 2, b"x") == ROFS
    assert client.status(rpc.REMOVE, folder, "image") == ROFS
    assert rpc.nlm(client, rpc.LOCK, file, "host") == rpc.GRANTED

    fail_over(pair)
    client = rpc.Client(cluster.client, CLUSTER_IP)
    assert client.read(file, 10) == (b"old", True)
    assert rpc.nlm(client, rpc.LOCK, file, "another") == rpc.DENIED
    snapshot(pair.b, "delete", "one")
    snapshot(pair.b, "create", "one")
    assert client.status(rpc.GETATTR, file) == rpc.STALE


@pytest.mark.parametrize("version", cases([("3",), ("4.1",), ("4.2",)], quick=[("4.2",)]))
def test_the_kernels_nfs_client_reads_snapshots(cluster, version):
    pair = datastore(cluster)
    image = pair.path / "image.qcow2"
    run("qemu-img", "create", "-f", "qcow2", image, "8M")
    linux = Linux(cluster).mount(CLUSTER_IP, version=version)
    assert linux.run("ls -A; ls .snapshot/one 2>/dev/null || true") == "image.qcow2\n"
    digests = []
    for name in ("one", "two"):
        run("qemu-io", "-c", f"write -P {len(digests) + 1} 0 1M", image)
        digests.append(hashlib.md5(image.read_bytes()).hexdigest())
        snapshot(pair.a, "create", name)
        linux.run("ls")  # a client trusts a missing name until it looks at the folder again
        assert linux.run(f"md5sum <.snapshot/{name}/image.qcow2").split()[0] == digests[-1]
    assert linux.run("ls .snapshot").split() == ["one", "two"]
    linux.run("qemu-img check .snapshot/one/image.qcow2")
    assert "Read-only" in linux.run("touch .snapshot/one/new", code=1)
    linux.run(f"cp --reflink={'always' if version == '4.2' else 'auto'} "
              ".snapshot/one/image.qcow2 copy")
    assert linux.run("md5sum <copy").split()[0] == digests[0]


def test_a_stored_entry_hides_snapshots_from_clients_but_not_from_the_tools(cluster):
    source = cluster.scratch("source")
    (source / ".snapshot").mkdir()
    (source / ".snapshot/mine").write_text("mine")
    node = cluster.node("a")
    root = node.create("vms", "--from", source)
    snapshot(node, "create", "one")
    (root / ".snapshot/mine").write_text("changed")
    snapshot(node, "create", "two")
    assert os.listdir(root / ".snapshot") == ["mine"]
    assert_same_tree(source, node.export("vms", "--snapshot", "one"))
    assert [change["path"] for change in diff(node, "one", "two")] == [".snapshot/mine"]


def test_names_and_paths_stay_text(pair):
    folder = "<b>\"vm\" \x1b[2J\n%s$(x)\udcff"
    name = "-NAME: 'a' \"b\" \\ %n naïve"
    (pair.path / folder).mkdir()
    write_random(pair.path / folder / "image", 4 * KIB)
    said = [snapshot(pair.b, "create", "--path", folder, "--", name)]
    write_random(pair.path / folder / "image", 4 * KIB)
    said += [snapshot(pair.b, "create", "later"), snapshot(pair.b, "list"),
             snapshot(pair.b, "diff", "--", name, "later"), clone(pair.b, folder, folder + "2"),
             snapshot(pair.b, "restore", "--", name, folder),
             snapshot(pair.b, "delete", "\x1b[2J", code=1), pair.a.ctl("status"),
             pair.a.ctl("events", "--no-follow")]
    assert not any("\x1b" in text
                   for text in [pair.a.log(), *(each.stdout + each.stderr for each in said)])
    assert snapshots(pair.b)[name]["path"] == folder.replace("\udcff", "\ufffd")
    change, = diff(pair.b, "--", name, "later")
    assert bytes.fromhex(change["path_hex"]) == os.fsencode(f"{folder}/image")
    assert_same_tree(pair.path / folder, pair.path / ".snapshot" / name / folder)


def test_mistakes_are_named_and_change_nothing(cluster, single):
    root = single.path()
    (root / "vm").mkdir()
    (root / "vm/image").write_text("data")
    (root / "other").touch()
    snapshot(single, "create", "one", "--path", "vm")
    tree = describe_tree(root)
    for code, cause, *words in [
            (2, "did you mean 'create'", "craete", "x"), (2, "create SNAP", "create"),
            (2, "restore SNAP PATH", "restore", "one"), (2, "list", "list", "--path", "vm"),
            (2, "empty", "create", ""), (2, "255", "create", "x" * 256),
            (2, "name", "create", "a/b"), (2, "name", "create", ".."),
            (2, "..", "create", "two", "--path", "../vm"), (2, "..", "diff", "one", "one", "../vm"),
            (1, "one", "create", "one"), (1, "nowhere", "create", "two", "--path", "nowhere"),
            (1, "two", "delete", "two"), (1, "two", "restore", "two", "vm"),
            (1, "other", "restore", "one", "other"), (1, "two", "diff", "one", "two"),
            (1, "nowhere", "diff", "one", "one", "nowhere")]:
        assert cause in snapshot(single, *words, code=code).stderr, words
    for cause, *paths in [("nowhere", "nowhere", "new"), ("other", "vm", "other"),
                          ("nowhere", "vm", "nowhere/new"), (".snapshot", "vm", ".snapshot/one/x")]:
        refusal = clone(single, *paths, code=None)
        assert refusal.returncode in (1, 2) and cause in refusal.stderr, paths
    target = cluster.folder / "target"
    assert "no snapshot 'two'" in single.ctl("export", "vms", target, "--snapshot", "two",
                                             code=1).stderr
    assert not target.exists() and list(snapshots(single)) == ["one"]
    assert_same_tree(tree, root)


def test_a_schedule_goes_on_after_a_failover_and_deletes_only_its_own(cluster, pair):
    (pair.path / "file").write_text("data")
    snapshot(pair.a, "create", "mine")
    first_day = time.time() // 86400
    pair.b.ctl("set", "vms", "snapshot-schedule=1s:2,1d:7")
    seen = set()

    def watch(node, count):
        goal = len(seen) + count

        def enough():
            present = [name for name, entry in snapshots(node).items()
                       if entry["period_seconds"] == 1]
            assert len(present) <= 3  # the oldest goes after the new one has come
            seen.update(present)
            return len(seen) >= goal
        cluster.wait_until(enough, "scheduled snapshots", interval=0.2)
    watch(pair.a, 4)
    pair.a.power_cut()
    pair.b.wait_serving()
    watch(pair.b, 4)
    pair.set("snapshot-schedule=none")
    periods = [entry["period_seconds"] for entry in snapshots(pair.b).values()]
    assert periods.count(None) == 1 and periods.count(1) in (2, 3)
    assert 1 <= periods.count(86400) <= 1 + time.time() // 86400 - first_day
    for name in snapshots(pair.b):
        assert (pair.path / ".snapshot" / name / "file").read_text() == "data"


def test_a_secondary_alone_lists_and_exports_but_takes_none(cluster):
    pair = cluster.pair(cluster.node("a"), cluster.node("b"))
    (pair.path / "file").write_text("data")
    snapshot(pair.a, "create", "one")
    pair.verify()
    pair.a.power_cut()
    cluster.wait_until(lambda: not pair.b.status()["peer"]["connected"], "b to miss its peer")
    assert list(snapshots(pair.b)) == ["one"]
    assert (pair.b.export("vms", "--snapshot", "one") / "file").read_text() == "data"
    snapshot(pair.b, "create", "two", code=3)


@pytest.mark.torture
@pytest.mark.time_limit(1200)
def test_the_limit_on_snapshots_is_a_clear_refusal(pair):
    image = pair.path / "image"
    write_random(image, MIB)
    with open(image, "r+b", buffering=0) as file:
        for number in range(2048):
            os.pwrite(file.fileno(), b"%04d" % number, number % 256 * 4 * KIB)
            snapshot(pair.a, "create", number)
    refusal = snapshot(pair.b, "create", "more", code=None)
    assert refusal.returncode in (1, 3) and "2048" in refusal.stderr.replace(",", "")
    assert len(listing(pair.b)["snapshots"]) == len(os.listdir(pair.path / ".snapshot")) == 2048
    for number in range(0, 2048, 89):
        with open(pair.path / f".snapshot/{number}/image", "rb") as file:
            assert os.pread(file.fileno(), 4, number % 256 * 4 * KIB) == b"%04d" % number
    snapshot(pair.a, "delete", 7)
    snapshot(pair.a, "create", "more")

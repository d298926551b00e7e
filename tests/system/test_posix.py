"""The mount as a POSIX file system. Most tests need one node; a pair runs the same code."""

import ctypes
import errno
import fcntl
import mmap
import os
import signal
import socket
import stat
import struct
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import pytest

from harness import KIB, MIB, assert_same_tree, holds_for, run, wait_until
from harness.tree import data_extents

LIBC = ctypes.CDLL(None, use_errno=True)
AT_FDCWD = -100
NOREPLACE, EXCHANGE = 1, 2
KEEP_SIZE, PUNCH_HOLE, COLLAPSE_RANGE, ZERO_RANGE = 1, 2, 8, 16
ALICE, BOB, STAFF = 1000, 1001, 50


def libc(name, *arguments):
    result = getattr(LIBC, name)(*arguments)
    if result < 0:
        raise OSError(ctypes.get_errno(), name)
    return result


def rename(old, new, flags):
    libc("renameat2", AT_FDCWD, bytes(old), AT_FDCWD, bytes(new), flags)


def fallocate(file, mode, offset, length):
    libc("fallocate64", file.fileno(), mode, ctypes.c_int64(offset), ctypes.c_int64(length))


@contextmanager
def fails_with(code):
    with pytest.raises(OSError) as caught:
        yield
    assert errno.errorcode[caught.value.errno] == errno.errorcode[code]


def shell(user, folder, script, code=0, groups=()):
    return run("sh", "-ec", script, cwd=folder, user=user, group=user, extra_groups=groups,
               code=code, env={"PATH": os.environ["PATH"], "LC_ALL": "C"})


def mode_of(path):
    return stat.S_IMODE(path.lstat().st_mode)


@pytest.fixture
def root(single):
    return single.path()


def test_every_file_type_reaches_the_secondary(pair):
    root = pair.path
    (root / "folder").mkdir()
    (root / "file").write_text("text")
    os.link(root / "file", root / "folder/link")
    os.symlink("t" * 4095, root / "symlink")
    os.mkfifo(root / "fifo")
    os.mknod(root / "char", stat.S_IFCHR | 0o600, os.makedev(4000, 1_000_000))
    os.mknod(root / "block", stat.S_IFBLK | 0o600, os.makedev(4001, 2))
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(str(root / "socket"))
    os.utime(root / "symlink", ns=(-1, 2**33 * 10**9 + 1), follow_symlinks=False)

    pair.primary.ctl("switchover", "vms")
    root = pair.path
    assert {path.name: stat.filemode(path.lstat().st_mode)[0] for path in root.iterdir()} == {
        "folder": "d", "file": "-", "symlink": "l", "fifo": "p", "char": "c", "block": "b",
        "socket": "s"}
    assert (root / "char").stat().st_rdev == os.makedev(4000, 1_000_000)
    assert (root / "folder/link").samefile(root / "file")
    assert ((root / "file").stat().st_nlink, root.stat().st_nlink) == (2, 3)
    link = (root / "symlink").lstat()
    assert (link.st_size, link.st_atime_ns, link.st_mtime_ns) == (4095, -1, 2**33 * 10**9 + 1)
    assert_same_tree(root, pair.secondary.export())


def test_rename_and_its_flags(root):
    one, other, folder = root / "one", root / "other", root / "folder"
    one.write_text("1")
    other.write_text("2")
    folder.mkdir()
    with fails_with(errno.EEXIST):
        rename(one, other, NOREPLACE)
    rename(one, folder, EXCHANGE)
    assert one.is_dir() and folder.read_text() == "1"
    with open(other) as replaced:
        folder.rename(other)
        assert (replaced.read(), other.read_text()) == ("2", "1")
    with fails_with(errno.ENAMETOOLONG):
        other.rename(root / ("n" * 256))
    assert sorted(os.listdir(root)) == ["one", "other"]


def test_an_unlinked_file_lives_until_it_is_closed_or_the_daemon_dies(single):
    def stored():
        return (single.state / "dirs/vms/data/pool-0").stat().st_blocks * 512

    def open_unlinked():
        file = open(single.path() / "file", "w+b", buffering=0)
        os.unlink(file.name)
        file.write(b"x" * MIB)
        os.fchmod(file.fileno(), 0o600)
        assert os.fstat(file.fileno()).st_nlink == 0 and not os.listdir(single.path())
        assert os.pread(file.fileno(), 2, MIB - 2) == b"xx" and stored() >= MIB
        return file

    open_unlinked().close()
    wait_until(lambda: stored() == 0, "the closed file's data to go")
    file = open_unlinked()
    single.kill()
    with fails_with(errno.ENOTCONN):
        file.close()
    single.start().wait_serving()
    wait_until(lambda: stored() == 0, "the abandoned file's data to go")


def test_permissions_and_the_sticky_bit(root):
    assert "Permission denied" in shell(ALICE, root, "touch file", code=1).stderr
    root.chmod(0o1777)
    shell(ALICE, root, f"umask 027; echo secret >file; chgrp {STAFF} file", groups=[STAFF])
    assert ((root / "file").stat().st_uid, mode_of(root / "file")) == (ALICE, 0o640)
    assert "Permission denied" in shell(BOB, root, "cat file", code=1).stderr
    assert shell(BOB, root, "cat file", groups=[STAFF]).stdout == "secret\n"
    for script in "rm -f file", "mv file other", "chmod 777 file", f"chown {BOB} file":
        assert "not permitted" in shell(BOB, root, script, code=1).stderr
    shell(ALICE, root, "rm file")


def test_set_id_bits_and_capabilities_go_with_a_change(root):
    file = root / "file"
    capability = struct.pack("<5I", 0x2000000, 1, 0, 0, 0)
    for script in ("echo x >>file", ": >file", "truncate -s 1 file", "fallocate -l 8k file",
                   "dd if=/dev/zero of=file bs=4k count=1 oflag=direct conv=notrunc"):
        file.touch()
        file.chmod(0o6777)
        shell(0, root, script)
        assert mode_of(file) == 0o6777, script
        os.setxattr(file, "security.capability", capability)
        shell(ALICE, root, script)
        assert (mode_of(file), os.listxattr(file)) == (0o777, []), script
    file.chmod(0o6755)
    os.chown(file, ALICE, STAFF)
    assert mode_of(file) == 0o755

    os.chown(root, 0, STAFF)
    root.chmod(0o2777)
    shell(ALICE, root, "mkdir -m 755 folder; touch folder/file; chmod 2755 folder/file")
    assert (mode_of(root / "folder"), mode_of(root / "folder/file")) == (0o2755, 0o755)
    assert (root / "folder/file").stat().st_gid == STAFF
    shell(ALICE, root, f"setfacl -m u:{BOB}:r folder")
    assert mode_of(root / "folder") == 0o755


def test_acls_are_enforced_and_inherited(root):
    run("setfacl", "-m", f"u:{ALICE}:rwx,d:u:{BOB}:rw,d:o::-", root)
    shell(ALICE, root, "umask 077; echo hers >file")
    shell(BOB, root, "echo his >>file")
    shell(ALICE, root, "chmod g-w file")
    assert shell(BOB, root, "cat file").stdout == "hers\nhis\n"
    assert "Permission denied" in shell(BOB, root, "echo more >>file", code=2).stderr


def test_xattrs(root):
    values = {"user.empty": b"", "user.large": os.urandom(64 * KIB), "trusted.secret": b"\0"}
    for name, value in values.items():
        os.setxattr(root, name, value, os.XATTR_CREATE)
    assert {name: os.getxattr(root, name) for name in os.listxattr(root)} == values
    assert run(sys.executable, "-c", "import os; print(*sorted(os.listxattr('.')))",
               cwd=root, user=ALICE).stdout == "user.empty user.large\n"
    with fails_with(errno.EEXIST):
        os.setxattr(root, "user.empty", b"", os.XATTR_CREATE)
    os.removexattr(root, "user.empty")
    with fails_with(errno.ENODATA):
        os.setxattr(root, "user.empty", b"", os.XATTR_REPLACE)
    with fails_with(errno.EOPNOTSUPP):
        os.setxattr(root, "other.name", b"")


def test_truncate_fallocate_and_holes(root):
    with open(root / "file", "w+b", buffering=0) as file:
        file.write(b"x" * MIB)
        file.truncate(MIB - 10)
        file.truncate(2 * MIB)
        fallocate(file, PUNCH_HOLE | KEEP_SIZE, 100, 64 * KIB)
        fallocate(file, ZERO_RANGE, 128 * KIB, 10)
        expected = bytearray(b"x" * (MIB - 10) + bytes(MIB + 10))
        expected[100:100 + 64 * KIB] = bytes(64 * KIB)
        expected[128 * KIB:128 * KIB + 10] = bytes(10)
        assert (root / "file").read_bytes() == expected
        assert list(data_extents(file.fileno())) == [(0, 4 * KIB), (64 * KIB, MIB)]

        fallocate(file, KEEP_SIZE, 0, 8 * MIB)
        status = os.fstat(file.fileno())
        assert status.st_size == 2 * MIB and status.st_blocks * 512 >= 8 * MIB
        with fails_with(errno.EOPNOTSUPP):
            fallocate(file, COLLAPSE_RANGE, 0, 4 * KIB)
        with fails_with(errno.EFBIG):
            os.pwrite(file.fileno(), b"x", 1 << 44)
    open(root / "file", "w").close()
    assert (root / "file").stat().st_size == 0

    space = os.statvfs(root)
    assert space.f_namemax == 255 and 0 < space.f_bavail < space.f_blocks


def test_appends_and_direct_writes_from_many_threads(pair):
    root = pair.path

    def work(number):
        log = os.open(root / "log", os.O_WRONLY | os.O_CREAT | os.O_APPEND)
        image = os.open(root / "image", os.O_RDWR | os.O_DIRECT)
        with mmap.mmap(-1, 512) as sector:
            sector.write(bytes([number]) * 512)
            for turn in range(50):
                os.write(log, b"%d %d\n" % (number, turn))
                os.pwrite(image, sector, (turn * 8 + number) * 512)
        os.close(log)
        os.close(image)

    (root / "image").write_bytes(b"\xff" * 400 * 512)
    with ThreadPoolExecutor(8) as threads:
        list(threads.map(work, range(8)))
    assert sorted((root / "log").read_text().splitlines()) == sorted(
        f"{number} {turn}" for number in range(8) for turn in range(50))
    assert (root / "image").read_bytes() == b"".join(bytes([n]) * 512 for n in range(8)) * 50


def test_a_shared_mapping_is_durable_after_msync(single):
    path = single.path() / "file"
    path.write_bytes(bytes(10_000))
    with open(path, "r+b", buffering=0) as file, mmap.mmap(file.fileno(), 0) as mapping:
        mapping[4090:4100] = b"0123456789"
        os.pwrite(file.fileno(), b"written", 9000)
        assert mapping[9000:9007] == b"written"
        mapping.flush()
        expected = mapping[:]
        assert expected[4090:4100] == b"0123456789"
        assert (single.export() / "file").read_bytes() == expected


def test_a_listing_under_change_misses_and_repeats_nothing(root):
    names = {f"{number:0100}" for number in range(1000)}
    for name in names:
        os.mknod(root / name)
    seen = []
    for entry in os.scandir(root):
        seen.append(entry.name)
        if len(seen) % 2:
            os.unlink(entry.path)
        else:
            os.rename(entry.path, entry.path + ".new")
    assert sorted(seen) == sorted(names)


def lock_range(file, command, kind, start=0, length=0):
    answer = fcntl.fcntl(file, command, struct.pack("hhqqi4x", kind, 0, start, length, 0))
    return struct.unpack("hhqqi4x", answer)


def test_locks_conflict_and_go_with_their_owner(cluster, root):
    path = root / "file"
    path.touch()
    with open(path, "r+") as first, open(path, "r+") as second:
        lock_range(first, fcntl.F_OFD_SETLK, fcntl.F_WRLCK, 100, 10)
        assert lock_range(second, fcntl.F_OFD_GETLK, fcntl.F_RDLCK)[:4] == (
            fcntl.F_WRLCK, 0, 100, 10)
        fcntl.flock(first, fcntl.LOCK_EX)
        with fails_with(errno.EAGAIN):
            fcntl.flock(second, fcntl.LOCK_SH | fcntl.LOCK_NB)
        first.close()
        fcntl.flock(second, fcntl.LOCK_SH)
        fcntl.lockf(second, fcntl.LOCK_EX)

        script = "import fcntl, sys; fcntl.lockf(open(sys.argv[1], 'r+'), fcntl.LOCK_EX)"
        waiters = [cluster.spawn(sys.executable, "-c", script, path) for _ in range(2)]
        for waiter in waiters:
            # The second argument of the system call that it sleeps in.
            call = Path(f"/proc/{waiter.pid}/syscall")
            wait_until(lambda: call.read_text().split()[2:3] == [hex(fcntl.F_SETLKW)], "a wait")
        waiters[0].terminate()
        assert waiters[0].wait() == -signal.SIGTERM and waiters[1].poll() is None
        # Closing any descriptor of the file releases a process's locks.
        open(path).close()
        assert waiters[1].wait() == 0


def test_calls_wait_without_quorum_and_a_signal_ends_the_wait(cluster, pair):
    path = pair.path / "file"
    path.write_bytes(b"x" * 64 * KIB)
    file = os.open(path, os.O_RDONLY | os.O_DIRECT)

    def read():
        with mmap.mmap(-1, 64 * KIB) as buffer:
            return os.preadv(file, [buffer], 0), buffer[-1:]

    pair.witness.freeze()
    pair.b.freeze()
    pair.a.wait_status(state="no-quorum")
    reader = cluster.spawn("cat", path)
    holds_for(1, lambda: reader.poll() is None, "cat waits")
    reader.terminate()
    assert reader.wait() == -signal.SIGTERM

    # More than the mount takes from the kernel at one time.
    with ThreadPoolExecutor(200) as threads:
        reads = [threads.submit(read) for _ in range(200)]
        holds_for(0.5, lambda: not any(each.done() for each in reads), "reads wait")
        pair.witness.thaw()
        assert [each.result() for each in reads] == [(64 * KIB, b"x")] * 200
    os.close(file)


def handle_of(path):
    handle = ctypes.create_string_buffer(struct.pack("Ii", 128, 0), 136)
    libc("name_to_handle_at", AT_FDCWD, bytes(path), handle, ctypes.byref(ctypes.c_int()), 0)
    return handle


@contextmanager
def opened(root, handle):
    descriptors = [os.open(root, os.O_RDONLY)]
    try:
        descriptors.append(libc("open_by_handle_at", descriptors[0], handle, os.O_RDONLY))
        yield descriptors[1]
    finally:
        for descriptor in descriptors:
            os.close(descriptor)


def test_handles_work_after_a_restart_and_on_the_other_node(pair):
    folder = pair.path / "a/b"
    folder.mkdir(parents=True)
    (folder / "file").write_text("text")
    (folder / "gone").touch()
    handles = {path.name: handle_of(path) for path in (folder, *folder.iterdir())}
    (folder / "gone").unlink()

    def check(root):
        with opened(root, handles["file"]) as file:
            assert os.read(file, 10) == b"text"
        with opened(root, handles["b"]) as found:
            assert os.readlink(f"/proc/self/fd/{found}") == str(root / "a/b")
        with fails_with(errno.ESTALE), opened(root, handles["gone"]):
            pass

    # A remount drops this mount's unused names and inodes, and no other's.
    run("mount", "-i", "-o", "remount", pair.path)
    check(pair.path)
    pair.a.ctl("switchover", "vms")
    check(pair.b.wait_serving())
    assert not pair.a.path().exists()
    pair.wait_in_sync()
    pair.a.stop()
    pair.b.restart()
    pair.a.start()
    check(pair.path)

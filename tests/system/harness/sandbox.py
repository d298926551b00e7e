"""Private process, mount and network namespaces, so that nothing outlives a run."""

import ctypes
import os
import re
import signal
import sys
from collections import namedtuple
from pathlib import Path

from .commands import run

CLONE_NEWNS, CLONE_NEWNET = 0x20000, 0x40000000
MNT_DETACH = 2
MS_BIND = ctypes.c_ulong(0x1000)
FUSE_CONNECTIONS = Path("/sys/fs/fuse/connections")
INSIDE = "REPLICAFS_SANDBOX"

Mount = namedtuple("Mount", "path kind minor")
_libc = ctypes.CDLL(None, use_errno=True)


def system_call(name, *arguments):
    if getattr(_libc, name)(*arguments) != 0:
        number = ctypes.get_errno()
        raise OSError(number, f"{name}{arguments}: {os.strerror(number)}")


def enter(python_arguments):
    """Starts Python again in a sandbox, unless this is one."""
    if os.geteuid() != 0:
        sys.exit("This makes network namespaces and mounts, so it must run as root.")
    if INSIDE not in os.environ:
        os.environ.update({INSIDE: "1", "PYTHONDONTWRITEBYTECODE": "1"})
        # The shell stays as process 1, which reaps orphans and gets no ordinary signals.
        os.execvp("unshare", ["unshare", "-n", "-m", "-p", "-f", "--mount-proc", "--kill-child",
                              "sh", "-c", '"$@"; exit $?', "sh", sys.executable,
                              *python_arguments])
    # Parallel workers must not share ports, or pin each other's mounts.
    system_call("unshare", CLONE_NEWNS | CLONE_NEWNET)
    run("ip", "link", "set", "lo", "up")
    if not FUSE_CONNECTIONS.is_mount():
        run("mount", "-t", "fusectl", "fusectl", FUSE_CONNECTIONS)
    # Unwind on SIGTERM: a file system left frozen would keep its writers for ever.
    signal.signal(signal.SIGTERM, signal.default_int_handler)


def mounts_under(folder):
    """The newest first. It touches no mount, so a hung one does no harm."""
    found = []
    for line in Path("/proc/thread-self/mountinfo").read_text().splitlines():
        fields = line.split()
        path = Path(re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), fields[4]))
        if path.is_relative_to(folder):
            found.append(Mount(path, fields[fields.index("-") + 1], fields[2].split(":")[1]))
    return found[::-1]


def detach_mounts(folder):
    for mount in mounts_under(folder):
        system_call("umount2", bytes(mount.path), MNT_DETACH)


def abort_fuse_mounts(folder):
    """Fails every request that waits on a FUSE mount under the folder."""
    for mount in mounts_under(folder):
        if mount.kind.startswith("fuse"):
            (FUSE_CONNECTIONS / mount.minor / "abort").write_text("1")

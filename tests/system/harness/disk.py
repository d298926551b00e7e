"""File systems on loop devices, which can lose power, die, hang, crawl and fill up."""

import errno
import math
import os
import threading
import time
from pathlib import Path

from .commands import GIB, KIB, run, wait_until

MKFS = {
    "ext4": ["mkfs.ext4", "-q", "-F", "-b", "4096", "-m", "0", "-E", "nodiscard"],
    "xfs": ["mkfs.xfs", "-q", "-f"],
    "btrfs": ["mkfs.btrfs", "-q", "-f"],
}
MOUNT_OPTIONS = {"ext4": "loop,noinit_itable", "xfs": "loop", "btrfs": "loop"}


class DiskImage:
    """What to make. XFS needs 300 MiB or more.

    A loop device keeps every write that reaches it, flushed or not. With `volatile_cache` its
    image lies on a second file system, whose page cache plays the drive's write cache: a power
    cut then also loses O_DIRECT writes that were never flushed. Btrfs always has that cache,
    since few kernels can shut it down: it dies with the file system beneath it.
    """

    def __init__(self, kind="ext4", size=GIB, volatile_cache=False):
        self.kind, self.size = kind, size
        self.volatile_cache = volatile_cache or kind == "btrfs"


class Disk:
    _hanging_btrfs = set()

    def __init__(self, image, folder, path):
        """Keeps its image in the new folder `folder`, and mounts it at `path`."""
        self.path = path
        self.kind = image.kind
        self._hung = False
        self._cache = self._crawl = None
        self.dead = False
        folder.mkdir()
        path.mkdir()
        if image.volatile_cache:
            self._cache = Disk(DiskImage(size=2 * image.size), folder / "outer", folder / "cache")
            folder = self._cache.path
        self.image = folder / "image"
        with open(self.image, "wb") as file:
            file.truncate(image.size)
        run(*MKFS[image.kind], self.image)
        run("sync", "-f", self.image)
        self._mount()

    def _mount(self):
        # Mounting a Btrfs waits for any other one's device, and the machines share a kernel.
        others = list(self._hanging_btrfs) if self.kind == "btrfs" else []
        for other in others:
            other._cache.unhang()
        run("mount", "-t", self.kind, "-o", MOUNT_OPTIONS[self.kind], self.image, self.path)
        for other in others:
            other._cache.hang()

    def die(self):
        """Fails all I/O from now on. What was not flushed is lost."""
        if self._cache:
            self._cache.die()
        if not self.dead and self.kind != "btrfs":
            result = run("xfs_io", "-x", "-c", "shutdown", self.path, code=None,
                         env={**os.environ, "LC_ALL": "C"})
            # XFS shuts itself down when a write fails beneath it.
            assert result.returncode == 0 or "Input/output error" in result.stderr, result.stderr
        self.dead = True

    def revive(self):
        """Mounts it again, as after a reboot. No process may be using it."""
        # The kernel closes the files of a dead process's io_uring a little later.
        wait_until(lambda: run("umount", self.path, code=None).returncode == 0,
                   f"{self.path} to be unused")
        if self._cache:
            self._cache.revive()
        self._mount()
        self.dead = False

    def hang(self):
        """Blocks every write until `unhang`."""
        self._hung = True
        run("fsfreeze", "--freeze", self.path)

    def hang_device(self):
        """Writes still reach the page cache, but none completes. It needs `volatile_cache`."""
        self._cache.hang()
        if self.kind == "btrfs":
            self._hanging_btrfs.add(self)

    def crawl(self, seconds=5):
        """Until `unhang`, the device works only for a moment every so many seconds."""
        def stutter():
            while not ended.wait(seconds):
                self._cache.unhang()
                time.sleep(0.02)
                self._cache.hang()
        self._cache.hang()
        ended = threading.Event()
        self._crawl = ended, threading.Thread(target=stutter, daemon=True)
        self._crawl[1].start()

    def unhang(self):
        self._hanging_btrfs.discard(self)
        if crawl := self._crawl:
            self._crawl = None
            crawl[0].set()
            crawl[1].join()
        if self._cache:
            self._cache.unhang()
        if self._hung:
            self._hung = False
            run("fsfreeze", "--unfreeze", self.path)

    def _allocate(self, name, limit):
        with open(self.path / name, "ab") as file:
            step = GIB
            while step >= 4 * KIB:
                size = os.fstat(file.fileno()).st_size
                if size + step > limit:
                    step //= 4
                    continue
                try:
                    os.posix_fallocate(file.fileno(), size, step)
                except OSError as error:
                    if error.errno != errno.ENOSPC:
                        raise
                    step //= 4

    def _free(self, name):
        (self.path / name).unlink(missing_ok=True)
        # Btrfs counts it as free only after a commit.
        run("sync", *(["-f"] if self.kind == "btrfs" else []), self.path)

    def fill(self, leave=0):
        """Takes all free space but `leave` bytes, until `make_room`."""
        # Btrfs does not free a part of an extent.
        if spacer := leave and self.kind == "btrfs":
            self._allocate("spacer", leave)
        self._allocate("ballast", math.inf)
        if spacer:
            self._free("spacer")
        elif leave:
            ballast = self.path / "ballast"
            os.truncate(ballast, max(0, ballast.stat().st_size - leave))

    def make_room(self):
        """The room is still there after a power cut."""
        self._free("ballast")

    def written_bytes(self):
        """All that has reached the device, after a flush of the page cache."""
        run("sync", "-f", self.path)
        device = Path(run("findmnt", "-no", "SOURCE", self.path).stdout.strip())
        return 512 * int(Path(f"/sys/block/{device.name}/stat").read_text().split()[6])

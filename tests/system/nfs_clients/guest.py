"""A virtual machine whose disk is on NFS. guest-init says what it does."""

import hashlib
import os
import re
import shutil
import struct
import subprocess
from pathlib import Path

from harness import MIB, REPOSITORY, run
from harness.commands import PATIENCE_SECONDS

KERNEL = Path(os.environ.get("REPLICAFS_GUEST", REPOSITORY / "build/guest"))
# An emulated boot takes 6 s of CPU time, and ten times as long on the clock beside other tests.
BOOT_SECONDS = 150
NESTED_SLOWNESS = 5  # of an emulator that runs in User-Mode Linux
KERNEL_FLAGS = "console=ttyS0 quiet panic=-1 no_timer_check"
BOOT_RECORD = Path("/usr/lib/syslinux/mbr/mbr.bin")
BOOT_BYTES, SECTOR = 24 * MIB, 512


def build_initramfs(folder):
    root = folder / "root"
    for name in ("bin", "dev", "proc", "mnt"):
        (root / name).mkdir(parents=True)
    shutil.copy(shutil.which("busybox"), root / "bin")
    shutil.copy(Path(__file__).with_name("guest-init"), root / "init")
    shutil.copytree(KERNEL / "modules", root / "modules")
    run("sh", "-c", "find . | busybox cpio -o -H newc >../initramfs", cwd=root)
    return folder / "initramfs"


def make_boot_disk(cluster, image):
    """A qcow2 image with a boot loader, the kernel and the programs in its first partition."""
    folder = cluster.scratch("installer")
    boot, data, sectors = folder / "boot", folder / "data", BOOT_BYTES // SECTOR
    (folder / "syslinux.cfg").write_text(f"default vmlinuz initrd=initramfs {KERNEL_FLAGS}\n")
    run("mformat", "-C", "-i", boot, "-T", sectors - 1, "-H", 1, "-h", 16, "-s", 63)
    run("mcopy", "-i", boot, KERNEL / "vmlinuz", build_initramfs(folder), folder / "syslinux.cfg",
        "::")
    run("syslinux", "--install", boot)
    run("mkfs.ext4", "-q", "-b", "4096", data, "64M")
    table = struct.pack("<" + "B3xB3xII" * 2, 0x80, 0x0e, 1, sectors - 1,
                        0, 0x83, sectors, data.stat().st_size // SECTOR)
    first = BOOT_RECORD.read_bytes().ljust(446, b"\0") + table.ljust(64, b"\0") + b"\x55\xaa"
    (folder / "raw").write_bytes((first + boot.read_bytes()).ljust(BOOT_BYTES, b"\0")
                                 + data.read_bytes())
    run("qemu-img", "convert", "-f", "raw", "-O", "qcow2", folder / "raw", image)


def files_in(cluster, image):
    """The digests of the guest's files on such a disk, once its journal is replayed."""
    folder = cluster.scratch("files")
    run("qemu-img", "dd", "-O", "raw", f"if={image}", f"of={folder}/raw", "bs=1M",
        f"skip={BOOT_BYTES // MIB}")
    assert run("e2fsck", "-fp", folder / "raw", code=None).returncode in (0, 1)
    return _digests(folder / "raw", folder)


def _digests(raw, folder):
    run("debugfs", "-R", f"rdump / {folder}", raw)
    return {file.name: hashlib.md5(file.read_bytes()).hexdigest() for file in folder.glob("file*")}


class Guest:
    def __init__(self, cluster, url, new_disk=True, hypervisor=None, boots_itself=False,
                 trims=False):
        """Boots from the qcow2 image at `url`, which it first makes, with an empty ext4.

        QEMU opens the URL itself, with libnfs. Given a `hypervisor`, a Linux that has mounted the
        image's folder, QEMU runs in there and opens the file.
        An image from make_boot_disk `boots_itself`. One that `trims` runs fstrim at its end.
        """
        assert (KERNEL / "vmlinuz").exists(), "run: make build/guest/vmlinuz"
        self.cluster, self.url = cluster, url
        self._folder = cluster.scratch("guest")
        self._slowness = NESTED_SLOWNESS if hypervisor else 1
        self._raw, self._console = self._folder / "raw", self._folder / "console"
        if new_disk:
            run("mkfs.ext4", "-q", "-b", "4096", self._raw, "64M")
            cluster.client.run("qemu-img", "convert", "-f", "raw", "-O", "qcow2", self._raw, url)
        image = url.rpartition("/")[2] if hypervisor else url
        flags = KERNEL_FLAGS + " trims=yes" * trims
        kernel = () if boots_itself else ("-kernel", KERNEL / "vmlinuz", "-append", flags,
                                          "-initrd", build_initramfs(self._folder))
        command = (
            "qemu-system-x86_64", "-accel", "tcg", "-m", "256", "-nodefaults", "-display", "none",
            "-no-reboot", "-serial", "stdio", *kernel,
            "-drive", f"file={image},format=qcow2,if=virtio,cache=none,werror=report,rerror=report"
                      + ",discard=unmap" * trims)
        with open(self._console, "w") as output:
            if hypervisor:
                self._process = hypervisor.spawn(*command, stdout=output)
            else:
                self._process = cluster.spawn(*cluster.client.command(*command), stdout=output,
                                              stdin=subprocess.PIPE, stderr=subprocess.STDOUT)
        cluster.wait_until(lambda: self._has_written(1), "the guest to boot",
                           BOOT_SECONDS * self._slowness)

    def console(self):
        return self._console.read_text(errors="replace")

    def _synced(self):
        return re.findall(r"^([0-9a-f]{32})  /mnt/(\w+)$", self.console(), re.MULTILINE)

    def files(self):
        """The digest of each file that it has synced."""
        return {name: digest for digest, name in self._synced()}

    def _has_written(self, count):
        assert self._process.poll() is None, f"the guest has stopped:\n{self.console()[-2000:]}"
        return len(self._synced()) >= count

    def wait_for_writes(self, count=10):
        target = len(self._synced()) + count
        self.cluster.wait_until(lambda: self._has_written(target), "the guest to write",
                                PATIENCE_SECONDS * self._slowness)

    def power_cut(self):
        self._process.kill()
        self._process.wait()

    def shut_down(self):
        self._process.communicate(b"stop\n", PATIENCE_SECONDS * self._slowness)
        assert "all is well" in self.console(), self.console()[-2000:]

    def check_image(self):
        """The image, its file system and every file that the guest synced are whole."""
        self.cluster.client.run("qemu-img", "check", self.url)
        self.cluster.client.run("qemu-img", "convert", "-O", "raw", self.url, self._raw)
        run("e2fsck", "-fn", self._raw)
        assert _digests(self._raw, self.cluster.scratch("files")) == self.files()

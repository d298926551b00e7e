"""A virtual machine whose disk is on NFS. guest-init says what it does."""

import hashlib
import os
import re
import shutil
import subprocess
from pathlib import Path

from harness import REPOSITORY, run
from harness.commands import PATIENCE_SECONDS

KERNEL = Path(os.environ.get("REPLICAFS_GUEST", REPOSITORY / "build/guest"))
# An emulated boot takes 6 s of CPU time, and ten times as long on the clock beside other tests.
BOOT_SECONDS = 150


def build_initramfs(folder):
    root = folder / "root"
    for name in ("bin", "dev", "proc", "mnt"):
        (root / name).mkdir(parents=True)
    shutil.copy(shutil.which("busybox"), root / "bin")
    shutil.copy(Path(__file__).with_name("guest-init"), root / "init")
    shutil.copytree(KERNEL / "modules", root / "modules")
    run("sh", "-c", "find . | busybox cpio -o -H newc >../initramfs", cwd=root)
    return folder / "initramfs"


class Guest:
    def __init__(self, cluster, url, new_disk=True, hypervisor=None):
        """Boots from the qcow2 image at `url`, which it first makes, with an empty ext4.

        QEMU opens the URL itself, with libnfs. Given a `hypervisor`, a Linux that has mounted the
        image's folder, QEMU runs in there and opens the file.
        """
        assert (KERNEL / "vmlinuz").exists(), "run: make build/guest/vmlinuz"
        self.cluster, self.url = cluster, url
        self._folder = cluster.scratch("guest")
        self._raw, self._console = self._folder / "raw", self._folder / "console"
        if new_disk:
            run("mkfs.ext4", "-q", "-b", "4096", self._raw, "64M")
            cluster.client.run("qemu-img", "convert", "-f", "raw", "-O", "qcow2", self._raw, url)
        image = url.rpartition("/")[2] if hypervisor else url
        command = (
            "qemu-system-x86_64", "-accel", "tcg", "-m", "256", "-nodefaults", "-display", "none",
            "-no-reboot", "-serial", "stdio", "-kernel", KERNEL / "vmlinuz",
            "-initrd", build_initramfs(self._folder), "-append", "console=ttyS0 quiet panic=-1",
            "-drive", f"file={image},format=qcow2,if=virtio,cache=none,werror=report,rerror=report")
        with open(self._console, "w") as output:
            if hypervisor:
                self._process = hypervisor.spawn(*command, stdout=output)
            else:
                self._process = cluster.spawn(*cluster.client.command(*command), stdout=output,
                                              stdin=subprocess.PIPE, stderr=subprocess.STDOUT)
        cluster.wait_until(lambda: self._has_written(1), "the guest to boot", BOOT_SECONDS)

    def console(self):
        return self._console.read_text(errors="replace")

    def _synced(self):
        return re.findall(r"^([0-9a-f]{32})  /mnt/(\w+)$", self.console(), re.MULTILINE)

    def _has_written(self, count):
        assert self._process.poll() is None, f"the guest has stopped:\n{self.console()[-2000:]}"
        return len(self._synced()) >= count

    def wait_for_writes(self, count=10):
        target = len(self._synced()) + count
        self.cluster.wait_until(lambda: self._has_written(target), "the guest to write")

    def shut_down(self):
        self._process.communicate(b"stop\n", PATIENCE_SECONDS)
        assert "all is well" in self.console(), self.console()[-2000:]

    def check_image(self):
        """The image, its file system and every file that the guest synced are whole."""
        self.cluster.client.run("qemu-img", "check", self.url)
        self.cluster.client.run("qemu-img", "convert", "-O", "raw", self.url, self._raw)
        run("e2fsck", "-fn", self._raw)
        files = self.cluster.scratch("files")
        run("debugfs", "-R", f"rdump / {files}", self._raw)
        found = {file.name: hashlib.md5(file.read_bytes()).hexdigest()
                 for file in files.glob("file*")}
        assert found == {name: digest for digest, name in self._synced()}

"""replica-ft on both nodes of a pair. The guest is on the back network, through a bridge."""

import contextlib
import json
import os
import shutil
import signal
import socket
import subprocess
import time
from pathlib import Path

from harness import BIN, REPOSITORY, run, wait_until

KERNEL = Path(os.environ.get("REPLICAFS_GUEST", REPOSITORY / "build/guest"))
# A QEMU to run with no workaround, in place of the installed one.
OTHER_QEMU = os.environ.get("REPLICAFS_FT_QEMU")
HERE = Path(__file__).parent
BRIDGE, MAC = "guests", "52:54:00:77:00:01"
# On a busy machine the kernel would take its late timer for a broken one.
KERNEL_OPTIONS = "console=ttyS0 quiet panic=-1 ipv6.disable=1 no_timer_check"
# Only a bound: emulation beside other tests is ten times slower than alone.
PATIENCE_SECONDS = 300


def build_shim(folder):
    run("cc", "-O2", "-D_GNU_SOURCE", "-shared", "-fPIC", "-o", folder / "shim.so", HERE / "shim.c")
    return folder / "shim.so"


def build_initramfs(folder):
    assert list(KERNEL.glob("modules/virtio_net.*")), "run: make build/guest/vmlinuz"
    root = folder / "root"
    for name in ("bin", "dev", "mnt"):
        (root / name).mkdir(parents=True)
    shutil.copy(shutil.which("busybox"), root / "bin")
    shutil.copy(HERE / "init", root)
    shutil.copytree(KERNEL / "modules", root / "modules")
    run("cc", "-O2", "-D_GNU_SOURCE", "-static", "-s", "-o", root / "bin/recorder",
        HERE / "recorder.c")
    run("sh", "-c", "find . | busybox cpio -o -H newc >../initramfs", cwd=root)
    return folder / "initramfs"


class Runner:
    """replica-ft on one node. QEMU's console and second monitor are in its working folder."""

    def __init__(self, guest, node):
        self.guest, self.node, self.process = guest, node, None
        self.folder = guest.cluster.scratch(f"ft-{node.name}")
        self.log_path = self.folder / "log"
        self.log_path.touch()

    def __repr__(self):
        return self.node.name

    def command(self, flags=(), qemu=None):
        host = self.node.host
        if BRIDGE not in host.run("ip", "link").stdout:
            host.ip(f"link add {BRIDGE} up type bridge mcast_snooping 0", "address flush dev eth1",
                    f"link set eth1 master {BRIDGE}")
        return host.command(
            BIN / "replica-ft", "run", "vms", "--state", self.node.state, "--key", self.node.key,
            "--disk", "disk.raw,second.raw", "--bridge", BRIDGE, "--mac", MAC, *self.guest.flags,
            *flags, "--", *(qemu or self.guest.qemu))

    def start(self):
        with open(self.log_path, "a") as log:
            print("---- start", file=log, flush=True)
            self.process = self.guest.cluster.spawn(*self.command(), cwd=self.folder, stdout=log,
                                                    stderr=subprocess.STDOUT)

    def log(self):
        return self.log_path.read_text(errors="replace")

    def status(self):
        """Empty if it does not run."""
        with socket.socket(socket.AF_UNIX) as connection:
            if connection.connect_ex(str(self.node.state / "ft/vms/control.sock")) != 0:
                return {}
            with contextlib.suppress(ConnectionResetError):
                return json.loads(connection.makefile().readline() or "{}")
        return {}

    def signal_qemu(self, number):
        os.kill(self.status()["qemu_pid"], number)

    def wait_exit(self):
        process, self.process = self.process, None
        return process.wait(PATIENCE_SECONDS)

    def kill(self):
        self.process.kill()
        self.wait_exit()

    def power_cut(self, moment=contextlib.nullcontext):
        """All that runs on the host stops at once, inside the context `moment`."""
        pids = self.process.pid, self.status()["qemu_pid"], self.node.process.pid
        with moment():
            for pid in pids:
                os.kill(pid, signal.SIGSTOP)
        self.node.power_cut()
        self.kill()

    def power_on(self):
        self.node.start()
        self.start()


class ProtectedGuest:
    """Makes the disks, and starts nothing. As a context, it adds the logs to a failure."""

    ADDRESS, PORT = "10.78.0.100", 7000

    def __init__(self, pair, timeout="2m"):
        self.pair, self.cluster = pair, pair.cluster
        self.flags = ["--timeout", timeout, *([] if OTHER_QEMU else ["--any-qemu"])]
        self.folder = self.cluster.scratch("guest")
        shim = [] if OTHER_QEMU else ["env", f"LD_PRELOAD={build_shim(self.folder)}"]
        self.qemu = [
            *shim, OTHER_QEMU or "qemu-system-x86_64", "-accel", "tcg", "-nodefaults",
            "-m", "128M" if OTHER_QEMU else "131080k",
            "-display", "none", "-no-reboot", "-serial", "stdio", "-kernel", KERNEL / "vmlinuz",
            "-initrd", build_initramfs(self.folder), "-qmp", "unix:monitor,server=on,wait=off",
            "-append", f"{KERNEL_OPTIONS} address={self.ADDRESS}"]
        run("mkfs.ext4", "-q", "-b", "4096", self.folder / "disk.raw", "32M")
        run("cp", "--sparse=always", self.folder / "disk.raw", pair.path)
        run("truncate", "--size=1G", pair.path / "second.raw")
        for host in (pair.a.host, pair.b.host, self.cluster.client):
            host.join_back_network()
        self.runners = [Runner(self, node) for node in pair.nodes]
        self.cuts_in_checkpoints = 0

    def __enter__(self):
        return self

    def __exit__(self, kind, *_):
        for runner in self.runners if kind else ():
            print(f"==== replica-ft on {runner}", *runner.log().splitlines()[-60:], sep="\n")

    def wait_until(self, condition, what):
        def checked():
            for runner in self.runners:
                assert not runner.process or not runner.process.poll(), (
                    f"replica-ft on {runner} has failed")
            return condition()
        return self.cluster.wait_until(checked, what, PATIENCE_SECONDS)

    def other(self, runner):
        return self.runners[runner is self.runners[0]]

    def start(self):
        """The shadow comes after the boot, which checkpoints would slow down."""
        first = next(runner for runner in self.runners if runner.node is self.pair.primary)
        first.start()
        self.wait_until(lambda: "listening" in first.log(), "the guest to boot")
        self.other(first).start()
        return self.wait_protected()

    def wait_protected(self):
        """Returns the runner that has the guest."""
        def protected():
            statuses = {runner: runner.status() for runner in self.runners}
            roles = {status["role"]: runner for runner, status in statuses.items()
                     if status.get("protected")}
            return len(roles) == 2 and roles["guest"]
        return self.wait_until(protected, "the guest to be protected")

    def connect(self):
        """With no timeout: the guest takes one connection, so none may be given up half made."""
        def attempt():
            with self.cluster.client.entered():
                connection = socket.socket()
            if connection.connect_ex((self.ADDRESS, self.PORT)) == 0:
                return connection
            connection.close()
            return None
        return self.wait_until(attempt, "a connection to the guest")

    def boots(self):
        return sum(runner.log().count("booting the guest") for runner in self.runners)

    def in_checkpoint(self, runner, delay):
        """For power_cut: `delay` seconds after the guest, which `runner` has, is next paused."""
        @contextlib.contextmanager
        def moment():
            with socket.socket(socket.AF_UNIX) as monitor:
                monitor.settimeout(PATIENCE_SECONDS)
                monitor.connect(str(runner.folder / "monitor"))
                monitor.sendall(b'{"execute": "qmp_capabilities"}')
                events = b""
                while events.rfind(b'"STOP"') <= events.rfind(b'"RESUME"'):
                    news = monitor.recv(65536)
                    assert news, "the guest's QEMU has exited"
                    events += news
                time.sleep(delay)
                yield
                monitor.setblocking(False)
                with contextlib.suppress(BlockingIOError):
                    events += monitor.recv(65536)
                self.cuts_in_checkpoints += events.rfind(b'"STOP"') > events.rfind(b'"RESUME"')
        return moment

    def finish(self, client):
        """The guest powers off. Its file system must be clean, and hold each record once."""
        client.stop()
        last = wait_until(lambda: [runner for runner in self.runners
                                   if "the guest has powered off" in runner.log()],
                          "the guest to power off", PATIENCE_SECONDS)[0]
        assert last.wait_exit() == 0
        assert "all is well" in last.log() and self.boots() == 1
        image = self.folder / "disk.raw"
        shutil.copy(self.pair.path / "disk.raw", image)
        run("e2fsck", "-fn", image)
        records = run("debugfs", "-R", "cat records", image).stdout.split()
        assert records == [str(number) for number in range(client.acknowledged)]

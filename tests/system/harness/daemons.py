"""replicad and replica-witness as processes on hosts, and what can happen to them."""

import json
import os
import re
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

from . import sanitizers
from .commands import BIN, PATIENCE_SECONDS, run, wait_until
from .control import fetch_status
from .disk import Disk
from .sandbox import detach_mounts, mounts_under


class Daemon:
    """Change `flags`, `environment` or `key` at will: they count from the next start."""

    PROGRAM = PORT = None

    def __init__(self, cluster, name, disk=None, flags=(), environment=None, host=None):
        self.cluster = cluster
        self.name = name
        self.host = host or cluster.network.host(name)
        self.address = f"{self.host.ipv4}:{self.PORT}"
        self.key = cluster.key
        self.flags = list(flags)
        self.environment = dict(environment or {})
        self.folder = cluster.folder / name
        self.folder.mkdir()
        self.disk = disk and Disk(disk, cluster.memory / name, self.folder / "disk")
        self.state = (self.disk.path if disk else self.folder) / "state"
        self.log_path = self.folder / "log"
        self.log_path.touch()
        self.process = None
        self.frozen = False

    def __repr__(self):
        return self.name

    def command(self):
        return [BIN / self.PROGRAM, "--state", self.state, "--listen", self.address,
                "--key", self.key, *self.flags]

    @property
    def running(self):
        return self.process is not None

    def log(self):
        """All that it has printed, over all its starts."""
        return self.log_path.read_text(errors="replace")

    def logged(self, words):
        """How often. Words that the program could never print would make a count of 0 worthless."""
        assert words.encode() in (BIN / self.PROGRAM).read_bytes(), f"'{words}' is in no message"
        return self.log().count(words)

    def _note(self, text):
        with open(self.log_path, "a") as log:
            log.write(f"---- {text}\n")

    def start(self, wait=True):
        """Also brings its host and its disk back, if they are off."""
        assert not self.running, f"{self} is running already"
        if self.disk and self.disk.dead:
            self.disk.revive()
        if not self.host.up:
            self.host.power_on()
        self._note("start")
        # In a shared process group, the kernel would thaw a frozen daemon if that became orphaned.
        with open(self.log_path, "a") as log, self.host.entered():
            self.process = subprocess.Popen(
                list(map(str, self.command())), env={**os.environ, **self.environment},
                stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True)
        if wait:
            self.wait_ready()
        return self

    def wait_ready(self):
        self.cluster.wait_until(self._ready, f"{self} to start", interval=0.02)

    def has_started(self):
        """By its log, since XFS with no room at all has none for a control socket."""
        return re.search("listens on|listening on", self.log().rpartition("---- start")[2])

    def _ready(self):
        return self.host.listens_on(int(self.address.rsplit(":", 1)[1]))

    def check_alive(self):
        assert not self.running or self.process.poll() is None, (
            f"{self} ended by itself with status {self.process.returncode}")

    def wait_exit(self):
        """Returns the exit status of a daemon that is expected to end."""
        status = self.process.wait(PATIENCE_SECONDS)
        self.process, self.frozen = None, False
        return status

    def _signal(self, number):
        self.check_alive()
        self._note(number.name)
        self.process.send_signal(number)

    def stop(self):
        self._signal(signal.SIGTERM)
        status = self.wait_exit()
        assert status == 0, f"{self} exited with {status} on SIGTERM"

    def restart(self):
        self.stop()
        self.start()

    def kill(self):
        """A crash of the process only: peers get a reset, and its mounts stay behind."""
        self._signal(signal.SIGKILL)
        self.wait_exit()

    def freeze(self):
        self._signal(signal.SIGSTOP)
        self.frozen = True
        wait_until(self.is_stopped, f"{self} to freeze", interval=0.002)

    def is_stopped(self):
        stat = Path(f"/proc/{self.process.pid}/stat").read_text()
        return stat.rsplit(")", 1)[1].split()[0] == "T"

    def thaw(self):
        self._signal(signal.SIGCONT)
        self.frozen = False

    def power_cut(self):
        """The host goes silent. On a disk image, whatever was not flushed is lost."""
        self.freeze()
        self.host.power_off()
        if self.disk:
            self.disk.die()
        self.kill()

    def wipe(self):
        """Leaves a stopped daemon with no state, like a new machine."""
        assert not self.running, f"{self} is running"
        if self.disk and self.disk.dead:
            self.disk.revive()
        shutil.rmtree(self.state)

    def check_log(self):
        assert not sanitizers.REPORT.search(self.log()), f"{self} printed a sanitizer report"

    def report(self):
        lines = self.log().splitlines()[-80:]
        if self.running and self.process.poll() is not None:
            lines.append(f"---- ended by itself with status {self.process.returncode}")
        return "\n".join([f"==== {self.PROGRAM} {self} at {self.address}", *lines, ""])


class Witness(Daemon):
    PROGRAM, PORT = "replica-witness", 7441


class Node(Daemon):
    PROGRAM, PORT = "replicad", 7440

    def __init__(self, cluster, name, log_size="16MiB", **options):
        """A `log_size` of None leaves the default."""
        super().__init__(cluster, name, **options)
        self.log_size = log_size
        self.mount_root = self.folder / "mnt"

    def command(self):
        size = ["--nvlog-size", self.log_size] if self.log_size else []
        return [*super().command(), "--name", self.name, "--mount-root", self.mount_root, *size]

    def _ready(self):
        return fetch_status(self.state)

    def power_cut(self):
        super().power_cut()
        detach_mounts(self.mount_root)

    def path(self, name="vms"):
        return self.mount_root / name

    def mounted(self, name="vms"):
        return any(mount.path == self.path(name) for mount in mounts_under(self.mount_root))

    def ctl_command(self, *words):
        return self.host.command(BIN / "replicactl", "--state", self.state, *words)

    def ctl(self, *words, **options):
        """Runs replicactl. The options are those of `run`, so it must exit with `code`."""
        runner = self.host.run if self.host.up else run
        return runner(BIN / "replicactl", "--state", self.state, *words, **options)

    def directories(self):
        # Where there is no answer, replicactl says why.
        reply = fetch_status(self.state) or json.loads(self.ctl("status", "--json").stdout)
        return {directory["name"]: directory for directory in reply["directories"]}

    def status(self, name="vms"):
        """The directory's entry in `status --json`; empty if the node has no such directory."""
        return self.directories().get(name, {})

    def wait_status(self, name="vms", timeout=PATIENCE_SECONDS, **fields):
        """Waits until the status has these values, such as state="in-sync", and returns it."""
        def matching():
            status = self.status(name)
            return fields.items() <= status.items() and status
        return self.cluster.wait_until(matching, f"{name} on {self} to have {fields}", timeout)

    def wait_serving(self, name="vms"):
        self.wait_status(name, serving=True)
        self.cluster.wait_until(lambda: self.mounted(name), f"{self} to mount {name}")
        return self.path(name)

    def create(self, name="vms", *flags):
        self.ctl("create", name, *flags)
        return self.path(name)

    def export(self, name="vms", *flags):
        """Returns a new folder that holds this node's copy."""
        target = Path(tempfile.mkdtemp(prefix="export-", dir=self.folder)) / name
        self.ctl("export", name, target, *flags)
        return target

    def report(self):
        text = super().report()
        if self.running and not self.frozen:
            try:
                result = self.ctl("status", "--json", code=None, timeout=5)
                text += f"status: {' '.join((result.stdout + result.stderr).split())}\n"
            except subprocess.TimeoutExpired:
                text += "status: no answer\n"
        return text

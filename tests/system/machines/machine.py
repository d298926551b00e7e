"""One machine: a host of the test network, with a root folder and a systemd of its own."""

import os
import subprocess
from pathlib import Path

from harness import run, wait_until

BOOT = Path(__file__).with_name("boot")
PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"


def own_cgroup():
    mount = run("findmnt", "-nfo", "TARGET", "-t", "cgroup2").stdout.strip()
    return Path(mount + Path("/proc/self/cgroup").read_text().split("0::")[1].strip())


class Machine:
    def __init__(self, cluster, name, address, source, units=()):
        self.name, self.address = name, address
        self.root = cluster.scratch(name)
        self.root.chmod(0o755)
        self.environment = {"PATH": PATH, "HOME": "/root", "DEBIAN_FRONTEND": "noninteractive"}
        self._cluster = cluster
        self._host = cluster.network.host(name)
        self._arguments = [self.root, cluster.memory / name, name, source, *units]
        self._cgroup = own_cgroup() / self.root.parent.name / name
        self._process = None

    def power_on(self):
        if not self._host.up:
            self._host.power_on()
        self._host.ip(f"address add {self.address}/24 dev eth0")
        self._cgroup.mkdir(parents=True)
        with open(self.root / "console", "w") as console:
            self._process = self._cluster.spawn(*self._host.command(
                "sh", "-c", 'echo $$ >"$0" && exec "$@"', self._cgroup / "cgroup.procs", "unshare",
                "--mount", "--pid", "--uts", "--ipc", "--cgroup", "--fork", "--kill-child",
                BOOT, *self._arguments), stdout=console, stderr=subprocess.STDOUT)

    def wait_booted(self):
        def booted():
            assert self._process.poll() is None, (self.root / "console").read_text()
            return self._init() and self.run("systemctl is-system-running --wait",
                                             code=None).stdout.strip() in ("running", "degraded")
        wait_until(booted, f"{self.name} to boot", interval=0.2)

    def _init(self):
        """The id of its process 1, once that is systemd."""
        for processes in self._cgroup.glob("init.scope/cgroup.procs"):
            for process in processes.read_text().split():
                if process != str(self._process.pid):
                    return process
        return None

    def _command(self, script):
        return ["nsenter", "--target", self._init(), "--mount", "--pid", "--uts", "--ipc", "--net",
                "bash", "-e", "-o", "pipefail", "-c", f"cd\n{script}"]

    def run(self, script, **options):
        """As root, in /root. It stops at the first command that fails."""
        return run(*self._command(script), env=self.environment, **options)

    def output(self, script):
        return self.run(script).stdout.strip()

    def main_process(self, unit):
        return int(self.output(f"systemctl show --value --property=MainPID {unit}"))

    def journal(self):
        if self._process is None or not self._init():
            return ""
        return self.run("journalctl --no-pager --lines=60", code=None).stdout

    def power_cut(self):
        if self._process is None:
            return
        self._host.power_off()
        self._process.kill()
        self._process.wait()
        self._process = None
        wait_until(lambda: "populated 0" in (self._cgroup / "cgroup.events").read_text(),
                   f"the processes of {self.name} to end")
        for folder, _, _ in os.walk(self._cgroup, topdown=False):
            os.rmdir(folder)
        if not any(child.is_dir() for child in self._cgroup.parent.iterdir()):
            self._cgroup.parent.rmdir()

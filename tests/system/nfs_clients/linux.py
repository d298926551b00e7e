"""The Linux kernel's NFS client, in User-Mode Linux with this machine's files as its root."""

import shlex
import socket
import subprocess
from pathlib import Path

from harness.commands import PATIENCE_SECONDS

SHELL_PORT = 7000
MOUNT = "/mnt/nfs"
END = "--- exit status "


class Script:
    """Bash commands that run in the guest, and stop at the first that fails."""

    def __init__(self, linux, commands):
        self.commands = commands
        with linux.cluster.client.entered():
            self._socket = socket.create_connection((linux.address, SHELL_PORT), PATIENCE_SECONDS)
        self._lines = self._socket.makefile(errors="replace")
        self._socket.sendall(f"(set -e -o pipefail; cd {MOUNT}\n{commands}\n) </dev/null 2>&1;"
                             f" echo \"{END}$?\"; exit\n".encode())

    def read_line(self):
        line = self._lines.readline()
        assert line and END not in line, f"{self.commands}\nended early: {line}"
        return line.rstrip("\n")

    def wait(self, code=0, timeout=PATIENCE_SECONDS):
        """Returns the rest of the output."""
        self._socket.settimeout(timeout)
        output = ""
        while END not in output:
            line = self._lines.readline()
            assert line, f"{self.commands}\nwas cut off:\n{output}"
            output += line
        output, status = output.rsplit(END, 1)
        assert code in (None, int(status)), f"{self.commands}\nexited with {status}{output}"
        return output


class Linux:
    """A machine on the cluster's network. Its lock state folder outlives a reboot."""

    INIT = Path(__file__).with_name("linux-init")
    FOLDER = MOUNT  # where `spawn` runs a program

    def __init__(self, cluster, number=1, memory="384M"):
        self.cluster = cluster
        self._memory = memory
        self.name = f"linux{number}"
        self.address = f"10.77.0.{200 + number}"
        self._folder = cluster.scratch(self.name)
        self._tap = f"tap{number}"
        for name in ("sm", "sm.bak"):
            (self._folder / name).mkdir()
        network = cluster.network
        network.switch.ip(f"tuntap add {self._tap} mode tap",
                          f"link set {self._tap} master {network.BRIDGE} up")
        self._mac = f"02:77:00:00:01:{number:02x}"
        self._arguments = self._prepare()
        self.boot()

    def _prepare(self):
        """Before the first boot. Returns more arguments for the kernel."""
        return []

    def boot(self):
        console = self._folder / "console"
        # In a process namespace of its own, its helper processes die with it.
        command = self.cluster.network.switch.command(
            "unshare", "--pid", "--fork", "--kill-child", "sh", "-c", '"$@" | cat', "sh",
            "linux.uml", f"mem={self._memory}", "rootfstype=hostfs", "rootflags=/", "ro",
            f"init={self.INIT}", "con=null", "con0=null,fd:1", "quiet",
            f"uml_dir={self.cluster.scratch('uml')}",
            f"vec0:transport=tap,gro=1,ifname={self._tap},mac={self._mac}",
            f"address={self.address}", f"name={self.name}", f"folder={self._folder}",
            *self._arguments)
        with open(console, "w") as output:
            self._process = self.cluster.spawn(*command, stdout=output, stderr=subprocess.STDOUT)

        def ready():
            text = console.read_text(errors="replace")
            assert self._process.poll() is None, f"{self.name} did not boot:\n{text}"
            return "\nready" in "\n" + text and self._answers()
        self.cluster.wait_until(ready, f"{self.name} to boot")

    def _answers(self):
        try:
            return self.run("echo yes")
        except OSError:
            return False

    def power_cut(self):
        self._process.kill()
        self._process.wait()
        self.cluster.wait_until(
            lambda: "NO-CARRIER" in self.cluster.network.switch.run(
                "ip", "link", "show", self._tap).stdout, f"{self.name} to let go of its tap")

    def unplug(self):
        self.cluster.network.switch.ip(f"link set {self._tap} nomaster")

    def plug_in(self):
        network = self.cluster.network
        network.switch.ip(f"link set {self._tap} master {network.BRIDGE}")
        self.cluster.wait_until(self._answers, f"{self.name} to answer")

    def start(self, commands):
        return Script(self, commands)

    def run(self, commands, **options):
        return self.start(commands).wait(**options)

    def spawn(self, *argv, stdout):
        """Runs a program in the guest. The process returned relays its input and output."""
        relay = self.cluster.spawn(
            *self.cluster.client.command("busybox", "nc", self.address, SHELL_PORT),
            stdin=subprocess.PIPE, stdout=stdout, stderr=subprocess.STDOUT)
        relay.stdin.write(
            f"cd {self.FOLDER} && exec {shlex.join(map(str, argv))} 2>&1\n".encode())
        relay.stdin.flush()
        return relay

    def mount(self, server, path="/vms", options="", version="3"):
        """Later commands run in the mounted folder. With no `version`, the client chooses."""
        if version is not None and "vers=" not in options:
            options += f" -o vers={version}"
        self.run(f"mount -t nfs {options} {server}:{path} {MOUNT}")
        return self

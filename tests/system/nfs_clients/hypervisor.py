"""A machine that is a node and an NFS client at once, set up as docs/guide/two-hosts.md says."""

import json
import os
import re
import shutil
import uuid
from pathlib import Path

from harness import BIN, REPOSITORY, run

from .datastore import CLUSTER_IP
from .linux import Linux

GUIDE = (REPOSITORY / "docs/guide/two-hosts.md").read_text()
FSTAB = re.search(r'echo "(.*)" >>/etc/fstab', GUIDE)[1].replace("192.0.2.10", CLUSTER_IP)
UNITS = {
    "shell.service": "[Service]\nExecStart=busybox nc -ll -p 7000 -e /usr/bin/env --default-signal"
                     " bash\nEnvironment=PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin\n",
    # Ordered as libvirt's, and like a guest it holds a file open and writes as it stops.
    "guests.service": "[Unit]\nAfter=remote-fs.target\n[Service]\nWorkingDirectory=/mnt/vms\n"
                      "ExecStart=sleep infinity\n"
                      "ExecStop=sh -c 'sleep 2; echo stopped >/mnt/vms/%H'\n",
}


class Hypervisor(Linux):
    INIT = Path(__file__).with_name("hypervisor-init")
    FOLDER = "/mnt/vms"

    def _prepare(self):
        root, disk = self._folder / "root", self._folder / "disk"
        environment = {key: value for key, value in os.environ.items() if "MAKE" not in key}
        run("make", "-s", "-C", REPOSITORY, "install-node", f"PREBUILT={BIN}", f"DESTDIR={root}",
            env=environment)
        shutil.copy(self.cluster.key, root / "etc/replicafs/cluster.key")
        (root / "etc/fstab").write_text(FSTAB + "\n")
        (root / "etc/hosts").write_text(f"127.0.0.1 localhost {self.name}\n")
        # With no id, systemd would take this for a first boot, and enable every service.
        (root / "etc/machine-id").write_text(uuid.uuid4().hex + "\n")
        units = root / "etc/systemd/system"
        units.mkdir(parents=True)
        for name, text in UNITS.items():
            (units / name).write_text(text)
        run("systemctl", f"--root={root}", "enable", "replicad.service", "replicafs-guests.target")
        for unit in ("shell.service", "remote-fs.target", "systemd-journald.service"):
            (units / "multi-user.target.wants" / unit).symlink_to(f"../{unit}")
        run("mkfs.ext4", "-q", disk, "3G")
        return [f"ubda={disk}"]

    def boot(self):
        super().boot()
        self.run("systemctl is-system-running --wait", timeout=120)

    def status(self):
        directories = json.loads(self.run("replicactl status --json"))["directories"]
        return directories[0] if directories else {}

    def shut_down(self):
        """Returns what the console showed."""
        self.start("systemctl poweroff")  # which ends the shell before it can answer
        self._process.wait(80)
        return (self._folder / "console").read_text(errors="replace")

"""Everything that one test owns, and its orderly end."""

import contextlib
import shutil
import subprocess
import tempfile
from pathlib import Path

from .commands import BIN, PATIENCE_SECONDS, run, wait_until
from .daemons import Node, Witness
from .disk import Disk
from .network import Network
from .sandbox import abort_fuse_mounts, detach_mounts
from .workload import Workload


class Pair:
    """A replicated directory. `a` is the node that was primary at first."""

    def __init__(self, name, a, b, witness):
        self.name, self.a, self.b, self.witness = name, a, b, witness
        self.cluster = a.cluster

    @property
    def nodes(self):
        return self.a, self.b

    def other(self, node):
        return self.b if node is self.a else self.a

    def serving(self):
        """The nodes that can be asked and say that they serve."""
        return [node for node in self.nodes
                if node.running and not node.frozen and node.status(self.name).get("serving")]

    @property
    def primary(self):
        """Waits for a node to serve."""
        node = self.cluster.wait_until(self.serving, f"a node to serve {self.name}")[0]
        node.wait_serving(self.name)
        return node

    @property
    def secondary(self):
        return self.other(self.primary)

    @property
    def path(self):
        return self.primary.path(self.name)

    def wait_in_sync(self, timeout=PATIENCE_SECONDS):
        def in_sync():
            statuses = [node.status(self.name) for node in self.nodes]
            return (all(status.get("state") == "in-sync" for status in statuses)
                    and any(status["serving"] for status in statuses))
        self.cluster.wait_until(in_sync, f"{self.name} to be in sync", timeout)

    def wait_protected(self):
        """Waits until the pair is in sync and the secondary would take over by itself."""
        self.wait_in_sync()
        for node in self.nodes:
            node.wait_status(self.name, state="in-sync", automatic_failover=True)

    def wait_ticket_returned(self):
        """After the witness is lost. Only from then on can the primary go on with neither."""
        primary = self.primary
        self.cluster.wait_until(lambda: primary.logged("the peer has promised not to take over"),
                                "the secondary to return its ticket")
        for node in self.nodes:
            node.wait_status(self.name, state="in-sync", health="warning", automatic_failover=False)

    def stop_secondary(self):
        """Returns it once the primary has gone on alone, so that it is verified as it rejoins."""
        primary = self.primary
        epoch = primary.status(self.name)["epoch"]
        self.other(primary).stop()
        self.cluster.wait_until(lambda: primary.status(self.name)["epoch"] > epoch,
                                f"{primary} to go on alone")
        return self.other(primary)

    def set(self, *settings):
        self.primary.ctl("set", self.name, *settings)

    def verify(self, *flags):
        return self.primary.ctl("verify", self.name, *flags)

    def forget(self):
        """Excuses the pair from being in sync at the end of the test."""
        self.cluster.pairs.remove(self)


class Cluster:
    def __init__(self):
        self.folder = Path(tempfile.mkdtemp(prefix="replicafs-"))
        self.folder.chmod(0o755)
        self.memory = self.folder / "memory"  # a tmpfs
        self.memory.mkdir()
        run("mount", "-t", "tmpfs", "tmpfs", self.memory)
        self.network = Network(self.folder / "net")
        self.daemons = []
        self.pairs = []
        self.repairs = []  # calls that end faults, for `finish`
        self._spare_disks = []
        self._processes = []
        self._report = None

    def __enter__(self):
        return self

    def __exit__(self, kind, *_):
        if kind:
            self.report()
        self.close()

    @property
    def key(self):
        path = self.folder / "cluster.key"
        if not path.exists():
            run(BIN / "replicactl", "keygen", path)
        return path

    @property
    def client(self):
        """A host with no daemon."""
        return self.network.host("client")

    def scratch(self, name):
        """A new folder on the local disk."""
        return Path(tempfile.mkdtemp(prefix=f"{name}-", dir=self.folder))

    def disk(self, name, image):
        """A disk that holds no state folder."""
        self._spare_disks.append(Disk(image, self.memory / name, self.folder / name))
        return self._spare_disks[-1]

    def _add(self, daemon, start):
        self.daemons.append(daemon)
        return daemon.start() if start else daemon

    def node(self, name, start=True, **options):
        """Options: disk (a DiskImage), flags, environment, host, log_size."""
        return self._add(Node(self, name, **options), start)

    def witness(self, name="w", start=True, **options):
        return self._add(Witness(self, name, **options), start)

    def pair(self, a, b, witness=None, name="vms", flags=(), wait=True):
        """Pairs a directory of node `a`, which is created if need be."""
        if not a.status(name):
            a.create(name)
        a.ctl("pair", name, "--peer", b.address,
              *(["--witness", witness.address] if witness else []), *flags)
        pair = Pair(name, a, b, witness)
        self.pairs.append(pair)
        if wait and witness and "--strict" not in flags:
            pair.wait_protected()
        elif wait:
            pair.wait_in_sync()
        return pair

    def standard_pair(self, pair_flags=(), **node_options):
        a, b = (self.node(name, **node_options) for name in "ab")
        return self.pair(a, b, self.witness(), flags=pair_flags)

    def spawn(self, *argv, **options):
        """A background process that ends with the test at the latest."""
        options.setdefault("stdin", subprocess.DEVNULL)
        self._processes.append(subprocess.Popen([str(word) for word in argv], **options))
        return self._processes[-1]

    def workload(self, root, **options):
        """Starts a Workload in a new folder under `root`, and waits until it is under way."""
        return Workload(self, root, **options)

    def wait_until(self, condition, what, timeout=PATIENCE_SECONDS, interval=0.05):
        """Like wait_until, but gives up as soon as a daemon has died."""
        def checked():
            for daemon in self.daemons:
                daemon.check_alive()
            return condition()
        return wait_until(checked, what, timeout, interval)

    def power_cut(self, *daemons):
        """All at the same moment."""
        for daemon in daemons:
            daemon.freeze()
        for daemon in daemons:
            daemon.power_cut()

    def _disks(self):
        return [daemon.disk for daemon in self.daemons if daemon.disk] + self._spare_disks

    def _mend(self):
        self.network.heal()
        for repair in self.repairs:
            repair()
        for disk in self._disks():
            disk.unhang()
        for daemon in self.daemons:
            if daemon.frozen:
                daemon.thaw()
        for pair in self.pairs:
            for daemon in (pair.witness, *pair.nodes):
                if daemon and not daemon.running:
                    daemon.start()

    def finish(self):
        """Ends all faults. Then the pairs must converge and verify, and all must stop cleanly."""
        for process in self._processes:
            process.kill()
        self._mend()
        for pair in self.pairs:
            pair.wait_in_sync()
            pair.verify()
        for daemon in sorted(self.daemons, key=lambda daemon: isinstance(daemon, Witness)):
            if daemon.running:
                daemon.stop()
            daemon.check_log()

    def report(self):
        """The logs and statuses as they were at the first failure."""
        if self._report is None:
            abort_fuse_mounts(self.folder)
            self._report = "\n".join(daemon.report() for daemon in self.daemons)
        return self._report

    def break_free(self):
        """Releases whatever waits for a daemon. Any thread may call it."""
        self.report()
        self._kill_all()

    def _kill_all(self):
        processes = self._processes + [daemon.process for daemon in self.daemons if daemon.running]
        for process in processes:
            process.kill()
        abort_fuse_mounts(self.folder)
        for disk in self._disks():
            disk.unhang()
        return processes

    def close(self):
        for process in self._kill_all():
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(10)
        detach_mounts(self.folder)
        shutil.rmtree(self.folder)

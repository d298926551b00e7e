"""A pair with its witness and recording clients, and the judgement at the end of a run."""

import collections
import json
import os
import shutil
import subprocess
import sys
import time
from datetime import datetime, timezone
from pathlib import Path

import checker
import history
import keeper
from access import Mount
from checker import Violation
from client import Job, ask_status
from harness import REPOSITORY, assert_same_tree
from harness.commands import PATIENCE_SECONDS
from harness.links import add_back_network
from harness.snapshots import snapshots
from nfs_clients.datastore import CLUSTER_IP, open_up
from registers import Registers, lay_out

PATIENCE = 2 * PATIENCE_SECONDS
SHOWN_VIOLATIONS = 3


class Broken(Exception):
    """A promise was broken in a way that ends the run."""

    def __init__(self, promise, detail):
        super().__init__(promise, detail)
        self.violation = Violation(promise, detail)


class Rig:
    def __init__(self, cluster, seed, disk=None, peer_timeout=2, settings=(), back_network=False,
                 prepare=lambda node: None):
        """`prepare` may change each node before it starts."""
        self.cluster, self.seed, self.peer_timeout = cluster, seed, peer_timeout
        self.strict = "strict=yes" in settings
        self.may_end = set()
        self.unreadable = []
        self.to_lift = set()  # commands that end limits and the quota
        self.nodes = [cluster.node(name, start=False, disk=disk) for name in "ab"]
        self.witness = cluster.witness(start=False, disk=disk)
        if back_network:
            add_back_network(*self.nodes, self.witness)
        for node in self.nodes:
            node.flags += ["--nfs-listen", f"{node.host.ipv4}:2049"]
            prepare(node)
            node.start()
        self.pair = cluster.pair(*self.nodes, self.witness.start(),
                                 flags=["--cluster-ip", f"{CLUSTER_IP}/24"])
        open_up(self.pair.a)
        self.pair.set(f"peer-timeout={round(1000 * peer_timeout)}ms", *settings)
        self.histories = cluster.scratch("histories")
        self.counts = collections.Counter()
        self._primary = self.pair.a
        self._jobs, self._clients = [], []

    def add_client(self, role, way, node=None, number=""):
        """`way` is fuse, nfs, nfs4 or control. With no node, NFS goes to the cluster IP."""
        name = f"{way}-{node or 'ip'}-{role}{number}"
        if way.startswith("nfs"):
            target = node.host.ipv4 if node else CLUSTER_IP
        else:
            target = node.path() if way == "fuse" else node.state
        if role == "churner":
            (self.pair.path / f"churn-{name}").mkdir()
        host = str(self.cluster.client.path) if way.startswith("nfs") else None
        self._jobs.append((name, role, node and node.name, str(target), host,
                           str(self.histories / f"{name}.history"), self.seed))

    def add_keeper(self):
        (self.pair.path / keeper.HOME).mkdir()
        self._jobs.append(("keeper", "keeper", None,
                           [(str(node.path()), str(node.state)) for node in self.nodes], None,
                           str(self.histories / "keeper.history"), self.seed))

    def start_clients(self, pause, lifetime, filled=False):
        """Those that were added, and a writer and a reader on every way in."""
        for node in self.nodes:
            self.add_client("watcher", "control", node)
            for way in ("fuse", "nfs"):
                self.add_client("writer", way, node)
                self.add_client("reader", way, node)
        for number in (1, 2):
            self.add_client("writer", "nfs", number=number)
        for role in ("writer", "reader"):
            self.add_client(role, "nfs4")
        self.writers = [name for name, role, *_ in self._jobs if role == "writer"]
        lay_out(self.pair.path, self.writers, filled)
        environment = {**os.environ, "PYTHONPATH": str(REPOSITORY / "tests/system"),
                       "PYTHONPYCACHEPREFIX": str(self.cluster.folder / "bytecode")}
        environment.pop("PYTHONDONTWRITEBYTECODE", None)
        for job in self._jobs:
            job = Job(*job, 5 * pause if job[1] == "churner" else pause, self.writers, lifetime)
            self._clients.append(self.cluster.spawn(
                sys.executable, "-S", Path(__file__).with_name("client.py"), json.dumps(job),
                env=environment))
            self.wait(Path(job.history).exists, f"{job.name} to start", interval=0.01)

    def statuses(self):
        return {node: ask_status(node.state, 1) if node.running and not node.frozen else {}
                for node in self.nodes}

    def primary(self):
        """The last node that was seen to serve. It never waits for one."""
        for node, status in self.statuses().items():
            if status.get("serving"):
                self._primary = node
        return self._primary

    def note(self, text, when=None):
        """With both clocks: histories have the monotonic one, and logs the time of day."""
        when = when or time.monotonic()
        wall = datetime.fromtimestamp(time.time() - time.monotonic() + when, timezone.utc)
        with open(self.histories / "faults.log", "a") as log:
            log.write(f"{wall.isoformat(timespec='milliseconds')[:-6]}Z ({when:.3f}) {text}\n")

    def command(self, node, *words):
        """Starts replicactl, and does not wait for it."""
        return self.cluster.spawn(*node.ctl_command(*words), stdout=subprocess.DEVNULL,
                                  stderr=subprocess.DEVNULL)

    def check_alive(self):
        for daemon in self.cluster.daemons:
            if daemon.running and daemon not in self.may_end and daemon.process.poll() is not None:
                raise Broken(checker.CRASH, f"{daemon}, with status {daemon.process.returncode}")
        assert all(client.poll() is None for client in self._clients), "a client has ended"

    def wait(self, condition, what, interval=0.05, promise=checker.NO_CONVERGENCE):
        deadline = time.monotonic() + PATIENCE
        while not (value := condition()):
            self.check_alive()
            if time.monotonic() > deadline:
                raise Broken(promise, f"waited {PATIENCE} s for {what}")
            time.sleep(interval)
        return value

    def is_protected(self):
        statuses = self.statuses().values()
        for status in statuses:
            if "differ" in (status.get("problem") or ""):
                raise Broken(checker.DAMAGE, status["problem"])
        return any(status.get("serving") for status in statuses) and all(
            status.get("state") == "in-sync"
            and (status["automatic_failover"] or status["strict"]) for status in statuses)

    def wait_changes(self, count, promise):
        """Waits until that many more changes through the cluster IP are acknowledged."""
        def reached():
            nonlocal count
            count -= sum(b'"done"' in line and b'"wrote":{}' not in line for line in file)
            return count <= 0
        with open(self.histories / "nfs-ip-writer1.history", "rb") as file:
            file.seek(0, os.SEEK_END)
            self.wait(reached, "changes through the cluster IP", promise=promise)

    def _insist(self, *words):
        self.wait(lambda: self.primary().ctl(*words, code=None).returncode == 0, " ".join(words))

    def settle(self):
        self.wait(self.is_protected, "the pair to be in sync")
        while self.to_lift:
            self._insist(*self.to_lift.pop())
        self.wait_changes(1, checker.NO_CONVERGENCE)

    def verify(self, *flags):
        """One that is cut short, as by a heartbeat that came late, is run again."""
        def finished():
            self.wait(self.is_protected, "the pair to be in sync")
            result = self.primary().ctl("verify", "vms", "--json", *flags, code=None)
            report = json.loads(result.stdout or "{}")
            if result.returncode == 4 or (report.get("deep") or {}).get("damage"):
                raise Broken(checker.DAMAGE, " ".join(result.stdout.split()))
            return result.returncode == 0
        self.wait(finished, "a verify to finish")

    def _audit(self, name, path):
        copy = Mount(path)
        copy.NAME_LAG_SECONDS = 0
        copy.connect()
        assert copy.connected, f"{path} has no image"
        recorder = history.Recorder(self.histories / f"{name}.history", name, None)
        Registers(name, copy, recorder).read_everything(self.writers)
        copy.disconnect()

    def finish(self):
        """With all faults over, each stopped copy must be sound and fit the history."""
        self.settle()
        clients, self._clients = self._clients, []
        for client in clients:
            client.terminate()
        self.wait(lambda: all(client.poll() is not None for client in clients), "clients to end")
        assert all(client.returncode == 0 for client in clients), "a client has failed"
        self._insist("set", "vms", "deep-verify-rate=0")
        self.verify("--deep")
        names = list(snapshots(self.primary()))
        for daemon in (*self.nodes, self.witness):
            daemon.stop()
            daemon.check_log()
        copies = []
        for node in self.nodes:
            if (result := node.ctl("check", "vms", code=None)).returncode != 0:
                raise Broken(checker.DAMAGE, f"{node}: {result.stdout}{result.stderr}")
            copies.append(node.export())
            self._audit(f"copy-{node}", copies[-1])
        try:
            assert_same_tree(*copies, ignore=["holes"])
            for name in names:
                assert_same_tree(*(node.export("vms", "--snapshot", name) for node in self.nodes),
                                 ignore=["holes"])
        except AssertionError as difference:
            raise Broken(checker.DAMAGE, str(difference)) from difference

    def judge(self, story):
        """Runs `story` and then finishes. Returns the violations."""
        violations = []
        try:
            story()
            self.finish()
        except Broken as broken:
            violations.append(broken.violation)
            (self.histories / "statuses.json").write_text(
                json.dumps(list(self.statuses().values()), indent=1))
            self.cluster.break_free()
        operations = history.load(self.histories.glob("*.history"))
        self.counts.update(operation.outcome for operation in operations
                           if operation.verb != "status")
        self.verbs = collections.Counter((operation.client, operation.verb)
                                         for operation in operations
                                         if operation.outcome == history.DONE)
        if (verdicts := self.histories / keeper.VERDICTS).exists():
            violations += [Violation(checker.WRONG_COPY, line)
                           for line in verdicts.read_text().splitlines()]
        return violations + checker.check(operations, self.unreadable)

    def keep_evidence(self, folder):
        shutil.rmtree(folder, ignore_errors=True)
        shutil.copytree(self.histories, folder)
        for daemon in self.cluster.daemons:
            shutil.copy(daemon.log_path, folder / f"{daemon}.log")
        print(f"the logs and histories are in {folder}")


def show(violations):
    by_promise = collections.defaultdict(list)
    for violation in violations:
        by_promise[violation.promise].append(violation.detail)
    for promise, details in by_promise.items():
        print(f"BROKEN {promise} ({len(details)} times)")
        for detail in details[:SHOWN_VIOLATIONS]:
            print(f"    {detail}")


def tally(counter):
    return ", ".join(f"{count} {name}" for name, count in sorted(counter.items()))

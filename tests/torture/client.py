"""One client process. Its only argument is a Job in JSON, and it runs until SIGTERM."""

import contextlib
import itertools
import json
import random
import signal
import sys
import time
from collections import namedtuple

import churn
from access import RECONNECT_SECONDS, Mount, Nfs, Nfs4
from harness.control import fetch_status
from harness.network import Namespace
from history import REFUSED, UNKNOWN, Failure, Recorder
from keeper import Keeper
from registers import CELLS, SLOTS, Registers

# `target` is a mount, a state folder, or an NFS address that is called from the namespace `host`.
Job = namedtuple("Job", "name role node target host history seed pause writers lifetime")

HOT_CELLS = 32
# From 32 cells on, the data bypasses the log. Half of all ranges begin in the middle of a block.
LARGE_COUNTS, LARGE_CHANCE = (31, 32, 33, 48, 65, 131), 0.15
STATUS_SECONDS = 0.15


def ask_status(state, timeout):
    """The directory's status, or {} if the daemon is silent."""
    reply = fetch_status(state, timeout)
    return reply["directories"][0] if reply and reply["directories"] else {}


def way_in(job, dice):
    if job.host is None:
        return Mount(job.target)
    if job.name.startswith("nfs4"):
        return Nfs4(Namespace(job.host), job.target, job.name, dice)
    return Nfs(Namespace(job.host), job.target, hard=job.node is None, dice=dice)


class Client:
    def __init__(self, job):
        self.job = job
        self.dice = random.Random(f"{job.seed}/{job.name}")
        self.recorder = Recorder(job.history, job.name, job.node)
        self.access = way_in(job, self.dice)
        self.registers = Registers(job.name, self.access, self.recorder)
        self.serials = itertools.count(1)
        self.swept = False
        self.deadline = time.monotonic() + job.lifetime

    def _range(self):
        """A third of them crowd into a few cells, so that clients race each other."""
        large = self.dice.random() < LARGE_CHANCE
        count = self.dice.choice(LARGE_COUNTS if large else (1, 1, 2, 3, 4, 8, 24))
        cells = self.dice.choice((HOT_CELLS + large * count, CELLS, CELLS))
        return self.dice.randrange(cells - count + 1), count

    def _read_something(self):
        roll = self.dice.random()
        if roll < 0.6:
            self.registers.read_cells(*self._range())
        elif roll < 0.8:
            self.registers.read_file(f"slots/{self.dice.randrange(SLOTS)}")
        else:
            self.registers.read_token(self.dice.choice(self.job.writers))

    def reader(self):
        """Never waits behind a change. After an outage it looks for losses before they are hidden.
        """
        if not self.swept:
            self.registers.read_everything(self.job.writers)
            self.swept = True
        self._read_something()

    def writer(self):
        roll = self.dice.random()
        if roll < 0.45:
            self.registers.write_cells(*self._range())
        elif roll < 0.7:
            self.registers.pass_token()
        elif roll < 0.8:
            self.registers.publish(self.dice.randrange(SLOTS))
        else:
            self._read_something()

    def churner(self):
        work = churn.over_nfs if self.job.host else churn.through_mount
        with self.recorder.operation("churn"):
            work(self.access, f"churn-{self.job.name}", next(self.serials))

    def _watch(self):
        with contextlib.suppress(Failure), self.recorder.operation("status") as status:
            if not (reply := ask_status(self.job.target, 5)).get("serving"):
                raise Failure(REFUSED, None)
            status.epoch = reply["epoch"]
        time.sleep(STATUS_SECONDS)

    def _work(self):
        if not self.access.connected:
            self.access.connect()
        if not self.access.connected:
            time.sleep(RECONNECT_SECONDS)
            return
        try:
            getattr(self, self.job.role)()
        except Failure as failure:
            self.swept &= failure.outcome != UNKNOWN
        time.sleep(self.dice.uniform(0, 2 * self.job.pause))

    def run(self):
        # Held back, since a signal would interrupt a call on the mount.
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
        while time.monotonic() < self.deadline and not signal.sigpending():
            self._watch() if self.job.role == "watcher" else self._work()

    def keep(self):
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
        keeper = Keeper(self.job, self.dice, self.recorder)
        while time.monotonic() < self.deadline and not (signal.sigpending() and keeper.finish()):
            keeper.step()
            time.sleep(self.dice.uniform(0, 4 * self.job.pause))


if __name__ == "__main__":
    client = Client(Job(*json.loads(sys.argv[1])))
    client.keep() if client.job.role == "keeper" else client.run()

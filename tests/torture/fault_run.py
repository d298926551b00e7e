"""Strikes real daemons with seeded faults while clients work, and checks what the clients saw."""

import argparse
import collections
import random
import sys
import time
from pathlib import Path

import checker
import plan
from faults import Faults
from harness import Cluster, sandbox
from phases import Phases
from rig import Rig, show, tally

OUTAGE = "another fault"
PAUSE_SECONDS = 0.04
AIM_SECONDS = 3
# More than a crawling disk completes before the rig loses patience.
CHANGES_BESIDE_A_SICK_PART = 80


class FaultRun:
    def __init__(self, cluster, seed, faults, **options):
        self.rig = Rig(cluster, seed, *plan.setup(seed), **options)
        self.rig.add_keeper()
        self.rig.start_clients(PAUSE_SECONDS, lifetime=600 + 60 * faults)
        self._faults, self._phases, self._wanted = Faults(self.rig), Phases(self.rig), faults
        self.kinds, self.landed = collections.Counter(), collections.Counter()

    def _aim(self, phase):
        if phase == plan.VERIFY:
            self.rig.command(self.rig.primary(), "verify", "vms", "--deep")
        deadline = time.monotonic() + AIM_SECONDS
        while phase in (plan.RESYNC, plan.VERIFY) and time.monotonic() < deadline:
            if self._phases.now()[0] == phase or phase == plan.RESYNC and self.rig.is_protected():
                return
            time.sleep(0.03)

    def _strike(self, strike, on_top):
        time.sleep(strike.delay)
        self.rig.check_alive()
        primary = self.rig.primary()
        victim = {"primary": primary, "secondary": self.rig.pair.other(primary),
                  "witness": self.rig.witness}[strike.role]
        phase, unfinished = (OUTAGE, lambda: True) if on_top else self._phases.now()
        began = time.monotonic()
        mend = getattr(self._faults, strike.kind)(victim, random.Random(strike.seed))
        if mend:
            phase = phase if unfinished() else plan.STEADY
            self.kinds[strike.kind] += 1
            self.landed[phase] += 1
            self.rig.note(f"{strike.kind} of {victim}, the {strike.role}, in {phase}", began)
        return mend

    def _outlast(self):
        """A strict pair may wait for ever: it has no way to go on with one copy."""
        if not self.rig.strict:
            self.rig.wait_changes(CHANGES_BESIDE_A_SICK_PART, checker.NO_SERVICE)
            self.rig.note("clients are served in spite of it")

    def _step(self, step):
        self._aim(step.aim)
        mends = []
        for strike in step.strikes:
            if self.kinds.total() < self._wanted and (mend := self._strike(strike, bool(mends))):
                mends.append((strike.kind, mend))
                if step.aim == plan.SICK and strike is step.strikes[0]:
                    self._outlast()
        if mends:
            time.sleep(step.hold * self.rig.peer_timeout)
        for kind, mend in reversed(mends):
            self.rig.check_alive()
            self.rig.note(f"mending the {kind}")
            mend()

    def run(self, episodes):
        """Returns the violations."""
        def story():
            for steps in episodes:
                if self.kinds.total() >= self._wanted:
                    return
                self.rig.settle()
                for step in steps:
                    self._step(step)
        return self.rig.judge(story)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=1, help="the first seed")
    parser.add_argument("--seeds", type=int, default=1, help="each gets a new cluster")
    parser.add_argument("--faults", type=int, default=50, help="for each seed")
    parser.add_argument("--evidence", type=Path, default=Path("build/torture"))
    options = parser.parse_args()
    sandbox.enter(sys.argv)
    kinds, landed, operations, failed = (*(collections.Counter() for _ in range(3)), 0)
    for seed in range(options.first, options.first + options.seeds):
        with Cluster() as cluster:
            run = FaultRun(cluster, seed, options.faults)
            try:
                violations = run.run(plan.episodes(seed))
            except BaseException:
                run.rig.keep_evidence(options.evidence / f"seed-{seed}")
                raise
            print(f"seed {seed}: {run.kinds.total()} faults ({tally(run.landed)}); "
                  f"operations: {tally(run.rig.counts)}")
            print("the keeper's: " + tally({verb.split()[1]: count for (client, verb), count
                                            in run.rig.verbs.items() if client == "keeper"}))
            show(violations)
            if violations:
                failed += 1
                run.rig.keep_evidence(options.evidence / f"seed-{seed}")
            sys.stdout.flush()
        kinds += run.kinds
        landed += run.landed
        operations += run.rig.counts
    print(f"{kinds.total()} faults: {tally(kinds)}\nlanded in: {tally(landed)}\n"
          f"operations: {tally(operations)}")
    print(f"fault-run: {options.seeds - failed} passed, {failed} failed")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())

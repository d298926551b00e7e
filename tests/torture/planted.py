"""Plants bugs in the real daemon, one at a time, and requires a fault run to report each.

Usage: planted.py FOLDER COMPILE LINK, from the top of the source tree. COMPILE is the compiler with
its flags, and LINK is what replicad is linked from. The tree itself is never touched.
"""

import collections
import itertools
import shlex
import sys
from pathlib import Path

import checker
from fault_run import FaultRun
from harness import Cluster, run, sandbox
from plan import SICK, STEADY, Step, Strike
from planted_bugs import BUGS, Bug, build
from rig import show

SEED = 1
Trial = collections.namedtuple("Trial", "name plant fault count promise")


def patched(bug):
    """With no invariants, which would end the daemon before its clients saw the bug."""
    def plant(folder, compile_command, link_inputs):
        unchecked = folder / "unchecked.c"
        unchecked.write_text('#include "repl/invariants.h"\n'
                             "void invariants_check(struct replica *replica) {}\n")
        program = build(bug, folder, compile_command, [unchecked, *link_inputs])
        program = program.rename(folder / "replicad")
        return lambda node: setattr(node, "PROGRAM", program)
    return plant


def without_flush(folder, compile_command, _):
    shim = folder / "no_flush.so"
    run(*compile_command, "-shared", "-fPIC", "-o", shim, "tests/system/no_flush.c")
    return lambda node: node.environment.update(LD_PRELOAD=str(shim))


NO_LEASE, = (bug for bug in BUGS if bug.name == "a primary that serves without a lease")
NO_ANSWERS = Bug("a repeated NFS call that runs again", "fs/nfs/v3/nfs3.c",
                 "#define PROCEDURE(arguments, results, run, once)",
                 "#define once false\n#define PROCEDURE(arguments, results, run, unused)")
NO_FINGERPRINTS = Bug("a late copy of a write that runs again", "fs/nfs/v3/nfs3.c",
                      "call->request.retry_id = rpc_fingerprint(&call->rpc);", ";")
NO_HANDOVER = Bug("a primary that keeps its role without a link to the clients", "repl/fitness.c",
                  "return fitness->link.sick && fitness->link_is_down;", "return false;")
NO_HOLES = Bug("zeros that let a clone's source show through", "fs/posix/sharing/head.c",
               "ranges_cut(&pass, inode->layer, block + first, block + end);", ";")

TRIALS = [
    Trial("a log that is not flushed", without_flush, "blackout", 3, checker.LOST),
    Trial(NO_LEASE.name, patched(NO_LEASE), "isolation", 3, checker.TWO_SERVERS),
    Trial(NO_ANSWERS.name, patched(NO_ANSWERS), "lost_replies", 20, checker.REFUSED_EFFECT),
    Trial(NO_FINGERPRINTS.name, patched(NO_FINGERPRINTS), "switchover", 2, checker.LOST),
    Trial(NO_HANDOVER.name, patched(NO_HANDOVER), "pulled_cable", 1, checker.NO_SERVICE),
    Trial(NO_HOLES.name, patched(NO_HOLES), "switchover", 6, checker.WRONG_COPY),
]


def hunt(trial, prepare):
    aim = SICK if trial.promise == checker.NO_SERVICE else STEADY
    episodes = ([Step(aim, [Strike(trial.fault, "primary", 0.5, seed)], 2.5)]
                for seed in itertools.count())
    with Cluster() as cluster:
        return FaultRun(cluster, SEED, trial.count, prepare=prepare).run(episodes)


def main():
    sandbox.enter(sys.argv)
    folder = Path(sys.argv[1]).resolve()
    folder.mkdir(parents=True, exist_ok=True)
    missed = 0
    for trial in TRIALS:
        violations = hunt(trial, trial.plant(folder, *map(shlex.split, sys.argv[2:4])))
        caught = any(violation.promise == trial.promise for violation in violations)
        missed += not caught
        print(f"{'caught' if caught else 'MISSED'} {trial.name}:")
        show(violations)
        sys.stdout.flush()
    print(f"planted-in-daemon: {len(TRIALS) - missed} passed, {missed} failed")
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())

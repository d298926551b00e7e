"""Plants bugs in the product, one at a time, and requires the simulator to catch each.

Usage: planted_bugs.py SIMULATOR FOLDER COMPILE LINK, from the top of the source tree. COMPILE is
the compiler with its flags, and LINK is what SIMULATOR is linked from. The changed copy of a file
is built in FOLDER and linked ahead of the library, so the tree itself is never touched.
"""

import collections
import pathlib
import re
import shlex
import subprocess
import sys

SEEDS = 1500

Bug = collections.namedtuple("Bug", "name path sound planted scenario", defaults=["random"])

BUGS = [
    Bug("an acknowledgement before the flush", "repl/commit/pipeline.c",
        "pipeline->acked = pipeline->durable;", "pipeline->acked = pipeline->logged;"),
    Bug("a takeover before the lease ends", "quorum/role_state.c",
        "!promise_has_ended(role))", "false)"),
    Bug("a primary that serves without a lease", "quorum/role_state.c",
        "? lease_held_until_ms(role->config.lease) : UINT64_MAX", "? UINT64_MAX : UINT64_MAX"),
    Bug("a commit that does not wait for the secondary", "repl/commit/pipeline.c",
        "MIN(pipeline->durable, pipeline->peer_durable)", "pipeline->durable"),
    Bug("a read of what is not committed", "repl/commit/service.c",
        "!= NULL ? store_committed(", "!= NULL ? store_staged("),
    Bug("a new primary that forgets the latest calls", "fs/posix/reply_cache.c",
        "memcpy(add_open_entry(cache), entry.data, ENTRY_SIZE);", "break;"),
    Bug("data that is not synced", "fs/store/poolfiles.c",
        "result = file->ops->sync(file);", "result = 0;"),
    Bug("a commit that does not wait for its blocks", "fs/store/destage.c",
        "store->unwritten.open != NULL || store->unwritten.sealed != NULL", "false"),
    Bug("a batch that vouches for data in flight", "nvlog/nvlog.c",
        "MIN(log->durable_osn, log->vouched_osn)", "log->durable_osn"),
    Bug("a replay that takes torn data", "fs/store/replay.c",
        "!proven && is_torn(store, reader)", "false"),
    Bug("a place that is never freed", "fs/store/blocks.c",
        "aliases_let_go(store, places[i]);", ";"),
    Bug("a place that is freed under a snapshot", "fs/store/blocks.c", "unheld &= ~held;", ""),
    Bug("a resync that skips writes behind its cursor", "resync/sender.c",
        "cursor_passed_blocks(cursor, item->file, item->block, item->count) > 0", "false"),
    Bug("a resync that keeps no older copy", "repl/peer/secondary.c",
        "snapshot_take(replica->store, SNAPSHOT_RESYNC, 0);", ""),
    Bug("a write into a layer that a snapshot holds", "fs/posix/sharing/head.c",
        "if (is_frozen(&pass, inode))", "if (false)"),
    Bug("a name that is not kept for a snapshot", "fs/posix/sharing/keep.c",
        "&& row_has_past(item.key))", "&& posix_row_is_inode(item.key))"),
    Bug("a block that is freed while a clone shows it", "fs/posix/sharing/shown.c",
        "uint64_t block = frame.block - range.which;", "uint64_t block = frame.block;"),
    Bug("a primary that keeps its role with no link to its clients", "repl/failover.c",
        "fitness_link_is_failing(fitness)", "false"),
    Bug("a primary that keeps its role on a disk that crawls", "repl/fitness.c",
        "return fitness->disk.sick &&", "return false &&"),
    Bug("a primary that waits for a secondary that crawls", "repl/peer/pace.c",
        "== now_ms && inputs->may_leave", "== now_ms && false"),
    Bug("an ok from a secondary that cannot reach the witness", "repl/failover.c",
        "report.witness = WITNESS_LOST;", "report.witness = WITNESS_REACHED;"),
    Bug("a handover that gives up its ticket", "repl/command/transition.c",
        "may_swap ? STAGE_SWAPPING : STAGE_YIELDING", "STAGE_YIELDING"),
    Bug("a handover that relies on a slow peer", "repl/command/transition.c",
        "STAGE_SWAPPING && !answered", "STAGE_SWAPPING && false",
        "slow-peer-dies-during-a-switchover"),
    Bug("a ticket that is recalled to be renewed", "quorum/role_state.c",
        "if (!inputs->peer_adopts) {", "if (true) {", "node-dies-as-the-ticket-is-replaced"),
    Bug("a damaged copy that counts as current", "repl/serving.c",
        "!integrity_suspects_damage(replica->integrity)", "true",
        "roles-change-before-damage-is-found"),
    Bug("a restored primary that trusts its old map", "resync/progress.c",
        "history_nonce_at(history, progress->osn)", "0", "restored-primary-resumes-its-old-map"),
]


def build(bug, folder, compile_command, link_inputs):
    source = pathlib.Path(bug.path).read_text()
    if source.count(bug.sound) != 1:
        raise ValueError(f"{bug.path} no longer has exactly one {bug.sound!r}")
    changed = folder / "planted.c"
    changed.write_text(source.replace(bug.sound, bug.planted))
    program = folder / "sim"
    subprocess.run([*compile_command, "-w", "-O0", changed, *link_inputs, "-o", program],
                   check=True)
    return program


def hunt(program, sound_program, scenario):
    """Returns the promise that was broken.

    A crash shows no check at work, and counts only if an invariant has caused it."""
    script = ["--scenario", scenario]
    run = subprocess.run([program, *script, "--seeds", str(SEEDS), "--failures", "1"],
                         stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, check=False)
    lines = run.stdout.splitlines()
    for line, following in zip(lines, lines[1:]):
        broken = re.search(r" BROKEN (.*)|bug: (repl/invariants.c.*)", line)
        if broken:
            seed = following.split("--first ")[1].split()[0]
            subprocess.run([sound_program, *script, "--first", seed], stdout=subprocess.DEVNULL,
                           check=True)
            return f"seed {seed}: {(broken[1] or broken[2]).strip()}"
    raise ValueError(f"no promise was broken:\n{run.stdout}")


def main():
    folder = pathlib.Path(sys.argv[2])
    folder.mkdir(parents=True, exist_ok=True)
    failed = 0
    for bug in BUGS:
        try:
            program = build(bug, folder, shlex.split(sys.argv[3]), shlex.split(sys.argv[4]))
            print(f"caught {bug.name}: {hunt(program, sys.argv[1], bug.scenario)}", flush=True)
        except (ValueError, subprocess.CalledProcessError) as error:
            print(f"MISSED {bug.name}: {error}", flush=True)
            failed += 1
    print(f"planted: {len(BUGS) - failed} passed, {failed} failed")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())

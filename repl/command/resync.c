/* The commands that let a resync start: resync and discard. */
#include "fs/snapshot.h"
#include "repl/internal.h"

int resync_step(struct replica *replica, struct command *command)
{
    if (!replica->meta.paired)
        return command_refuse_unpaired(command);
    int result = command_needs_serving(replica, command);
    if (result != 0)
        return result;
    if (replica->diverged_again)
        return error_set(&command->error, -EBUSY,
                         "the secondary has diverged again, and still keeps an earlier state");
    pace_forgive(&replica->pace);
    bool full = (command->flags & COMMAND_FULL) != 0;
    if (error_is_set(&replica->mismatch) || (full && replica->session.phase == SESSION_RESYNCING))
        primary_force_digest(replica);
    else if (full && replica->forced_resync == FORCED_NONE)
        replica->forced_resync = FORCED_AFTER_VERIFY;
    return 0;
}

int discard_step(struct replica *replica, struct command *command)
{
    if (!replica->meta.kept_diverged)
        return error_set(&command->error, -EBUSY, "this node keeps nothing of a diverged copy");
    replica->meta.kept_diverged = false;
    if (!replica_save(replica))
        return command_report_failure(replica, command);
    snapshot_drop(replica->store, SNAPSHOT_DIVERGED);
    replica_event(replica, "discarded what was kept of the diverged copy");
    if (!replica_is_primary(replica) && replica->session.phase <= SESSION_WAITING)
        session_end_later(replica, "the secondary can be resynced now");
    return 0;
}

#include "repl/command/resync.h"

#include "fs/snapshot.h"
#include "repl/command/commands.h"
#include "repl/copy.h"
#include "repl/peer/primary.h"
#include "repl/peer/session.h"
#include "repl/tick.h"

int resync_step(struct replica *replica, struct command *command)
{
    if (!replica->meta->paired)
        return command_refuse_unpaired(command);
    int result = command_needs_serving(replica, command);
    if (result != 0)
        return result;
    if (replica->primary->diverged_again)
        return error_set(&command->error, -EBUSY,
                         "the secondary has diverged again, and still keeps an earlier state");
    primary_ask_resync(replica, (command->flags & COMMAND_FULL) != 0);
    return 0;
}

int discard_step(struct replica *replica, struct command *command)
{
    if (!replica->meta->kept_diverged)
        return error_set(&command->error, -EBUSY, "this node keeps nothing of a diverged copy");
    if (!copy_discard_diverged(replica))
        return command_report_failure(replica, command);
    snapshot_drop(replica->store, SNAPSHOT_DIVERGED);
    replica_event(replica, "discarded what was kept of the diverged copy");
    if (!replica_is_primary(replica) && replica->session->phase <= SESSION_WAITING)
        session_end_later(replica, "the secondary can be resynced now");
    return 0;
}

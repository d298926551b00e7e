#include "repl/command/replace.h"

#include "repl/command/commands.h"
#include "repl/command/transition.h"
#include "repl/copy.h"
#include "repl/peer/primary.h"
#include "repl/peer/session.h"
#include "repl/serving.h"
#include "repl/status.h"
#include "repl/tick.h"

#define PARTING_TIMEOUT_MS 10000
/* Well within what hypervisors' soft mounts and disk locks bear. */
#define HOLD_WRITES_MS 10000

enum replace_stage {
    STAGE_START,
    STAGE_PARTING, /* the role state asks the ticket back meanwhile */
    STAGE_JOINING,
};

static int start(struct replica *replica, struct command *command)
{
    const char *address = command->text != NULL ? command->text : "";
    if (*address == '\0' || strlen(address) >= sizeof(replica->meta->peer.address))
        return error_set(&command->error, -EINVAL, "the new node's address is empty or too long");
    if (replica_state(replica) != STATE_IN_SYNC || !replica_is_serving(replica))
        return command_refuse_out_of_sync(replica, command, "a move");
    command_enter(replica, command, STAGE_PARTING, PARTING_TIMEOUT_MS);
    return COMMAND_PENDING;
}

/* The old secondary leaves with every operation, and with its promise not to take over. */
static int part(struct replica *replica, struct command *command)
{
    const struct pipeline *pipeline = &replica->pipeline;
    if (command_is_overdue(replica, command))
        return error_set(&command->error, -ETIMEDOUT, "the pair did not come to rest in time");
    if (role_has_ticket(&replica->role))
        return COMMAND_PENDING;
    transition_pause(replica);
    if (pipeline->applied < pipeline->last)
        return COMMAND_PENDING;
    session_end(replica, "the peer is being replaced");
    if (!role_is_alone(&replica->role))
        return COMMAND_PENDING;

    struct settings settings = replica->meta->settings;
    session_forget_peer(replica);
    primary_forget(replica);
    replica_event(replica, "paired with %s, which replaces %s", command->text,
                  replica->meta->peer.address);
    if (!copy_pair(replica, command->text, &settings))
        return command_report_failure(replica, command);
    command_enter(replica, command, STAGE_JOINING, HOLD_WRITES_MS);
    return COMMAND_PENDING;
}

/* While no write is acknowledged, the old secondary's copy is still current. */
static int join(struct replica *replica, struct command *command)
{
    if (replica->primary->stream.caught_up) {
        replica_event(replica, "the new secondary has caught up; no write went to one copy only");
        return 0;
    }
    if (command_is_overdue(replica, command)) {
        replica_event(replica, "the new secondary has not caught up in %d s, so %s",
                      HOLD_WRITES_MS / 1000,
                      replica->meta->settings.strict ? "writes go on waiting (strict is on)"
                                                     : "writes go to one copy until it has");
        return 0;
    }
    transition_pause(replica);
    return COMMAND_PENDING;
}

int replace_step(struct replica *replica, struct command *command)
{
    if (command->stage == STAGE_START)
        return start(replica, command);
    if (replica->transition->stopping)
        return command_refuse_stopping(command);
    if (replica->copy->failed)
        return command_report_failure(replica, command);
    if (!replica_is_primary(replica) || !replica->meta->paired)
        return error_set(&command->error, -EBUSY, "this node is no longer the pair's primary");
    return command->stage == STAGE_PARTING ? part(replica, command) : join(replica, command);
}

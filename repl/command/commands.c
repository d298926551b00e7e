#include "repl/command/commands.h"

#include "repl/checkpoint.h"
#include "repl/command/forward.h"
#include "repl/command/limit.h"
#include "repl/command/pairing.h"
#include "repl/command/replace.h"
#include "repl/command/resync.h"
#include "repl/command/snapshot.h"
#include "repl/command/transition.h"
#include "repl/copy.h"
#include "repl/peer/session.h"
#include "repl/serving.h"
#include "repl/standby.h"
#include "repl/status.h"
#include "repl/tick.h"
#include "repl/verify.h"

#define COMMANDS_MAX 64

static struct commands *own(struct replica *replica)
{
    return (struct commands *)replica->commands;
}

void commands_init(struct replica *replica)
{
    list_init(&own(replica)->running);
}

void command_enter(const struct replica *replica, struct command *command, unsigned stage,
                   uint64_t timeout_ms)
{
    command->stage = stage;
    command->staged_ms = replica_now_ms(replica);
    command->deadline_ms = command->staged_ms + timeout_ms;
}

bool command_is_overdue(const struct replica *replica, const struct command *command)
{
    return replica_now_ms(replica) >= command->deadline_ms;
}

int command_refuse_unpaired(struct command *command)
{
    return error_set(&command->error, -EBUSY, "the directory is not paired");
}

int command_refuse_stopping(struct command *command)
{
    return error_set(&command->error, -EBUSY, "the daemon is stopping");
}

int command_refuse_out_of_sync(struct replica *replica, struct command *command, const char *what)
{
    return error_set(&command->error, -EBUSY, "%s needs both copies in sync, and the state is %s",
                     what, replica_state_name(replica_state(replica)));
}

int command_report_failure(const struct replica *replica, struct command *command)
{
    return error_set(&command->error, -EIO, "%s", replica->copy->failure.text);
}

int command_needs_serving(struct replica *replica, struct command *command)
{
    if (replica_is_serving(replica))
        return 0;
    char problem[ERROR_TEXT_SIZE], action[ERROR_TEXT_SIZE];
    replica_explain(replica, problem, action);
    return error_set(&command->error, -EBUSY, "this node does not serve the directory%s%s",
                     problem[0] != '\0' ? ": " : "; run the command on the primary", problem);
}

int command_needs_feature(const struct replica *replica, struct command *command, uint32_t feature,
                          const char *what)
{
    if (!session_established(replica) || session_has_feature(replica, feature))
        return 0;
    return error_set(&command->error, -EBUSY,
                     "the peer's version does not know %s; upgrade the peer first", what);
}

static const struct {
    int (*step)(struct replica *replica, struct command *command);
    bool forwarded;
    uint32_t feature; /* that a primary needs to know the command */
} kinds[] = {
    [COMMAND_PAIR] = {pair_step, false},
    [COMMAND_UNPAIR] = {unpair_step, true},
    [COMMAND_REPLACE] = {replace_step, true},
    [COMMAND_SET] = {set_step, true},
    [COMMAND_SWITCHOVER] = {switchover_step, true},
    [COMMAND_PROMOTE] = {promote_step, false},
    [COMMAND_RESYNC] = {resync_step, true},
    [COMMAND_VERIFY] = {verify_step, true},
    [COMMAND_DISCARD] = {discard_step, false},
    [COMMAND_STOP] = {stop_step, false},
    [COMMAND_CHECKPOINT] = {checkpoint_step, true},
    [COMMAND_STANDBY_START] = {standby_start_step, false},
    [COMMAND_STANDBY_STOP] = {standby_stop_step, false},
    [COMMAND_SNAPSHOT_CREATE] = {sharing_step, true, FEATURE_SNAPSHOTS},
    [COMMAND_SNAPSHOT_DELETE] = {sharing_step, true, FEATURE_SNAPSHOTS},
    [COMMAND_SNAPSHOT_RESTORE] = {sharing_step, true, FEATURE_SNAPSHOTS},
    [COMMAND_SNAPSHOT_LIST] = {snapshot_list_step, true, FEATURE_SNAPSHOTS},
    [COMMAND_CLONE] = {sharing_step, true, FEATURE_SNAPSHOTS},
    [COMMAND_LOAD] = {load_step, true, FEATURE_LOAD},
    [COMMAND_LIMIT] = {limit_step, true, FEATURE_LOAD},
};

bool command_is_forwarded(unsigned kind)
{
    return kind < ARRAY_SIZE(kinds) && kinds[kind].forwarded;
}

static size_t commands_count(const struct replica *replica)
{
    size_t count = 0;
    list_each (link, &replica->commands->running)
        count++;
    return count;
}

void replica_command(struct replica *replica, struct command *command)
{
    ASSERT((size_t)command->kind < ARRAY_SIZE(kinds) && kinds[command->kind].step != NULL);
    command->stage = 0;
    command->result = 0;
    command->deadline_ms = 0;
    command->error = (struct error){0};
    if (command->kind != COMMAND_STOP && commands_count(replica) >= COMMANDS_MAX)
        command->result =
            error_set(&command->error, -EBUSY, "%d commands are running already", COMMANDS_MAX);
    else if (command->text != NULL && strlen(command->text) >= COMMAND_TEXT_MAX)
        command->result = error_set(&command->error, -EINVAL, "the settings are too long");
    else if (session_is_following(replica) && kinds[command->kind].feature != 0)
        command->result =
            command_needs_feature(replica, command, kinds[command->kind].feature, "this command");
    else if (session_is_following(replica) && command->kind == COMMAND_SET)
        command->result = set_check_primary(replica, command);
    if (command->result != 0) {
        command->done(command);
        return;
    }
    /* Promoting a secondary whose primary is there, with nothing lost, is a switchover. */
    bool following = session_is_following(replica);
    if (following && command->kind == COMMAND_PROMOTE &&
        (command->flags & COMMAND_FROM_STANDBY) == 0)
        command->kind = COMMAND_SWITCHOVER;
    list_append(&own(replica)->running, &command->link);
    if (following && command_is_forwarded(command->kind) &&
        !checkpoint_stays_here(replica, command))
        forward_command(replica, command);
    replica_attend(replica);
}

bool commands_has(const struct replica *replica, enum command_kind kind)
{
    list_each (link, &replica->commands->running) {
        if (container_of(link, struct command, link)->kind == kind)
            return true;
    }
    return false;
}

static int step(struct replica *replica, struct command *command)
{
    if (command->stage >= STAGE_FORWARDED)
        return forward_step(replica, command);
    if (command->kind != COMMAND_STOP && command->stage == 0) {
        if (replica->transition->stopping)
            return command_refuse_stopping(command);
        if (replica->copy->failed)
            return error_set(&command->error, -EBUSY, "this copy has failed: %s",
                             replica->copy->failure.text);
        if (forward_is_orphaned(replica, command))
            return -ENOTCONN;
    }
    return kinds[command->kind].step(replica, command);
}

void commands_step(struct replica *replica)
{
    transition_reset(replica);
    list_each (link, &replica->commands->running) {
        struct command *command = container_of(link, struct command, link);
        int result = step(replica, command);
        if (result == COMMAND_PENDING)
            continue;
        list_remove(link);
        command->result = result;
        command->done(command);
        replica_attend(replica);
    }
}

bool commands_only_stop(const struct replica *replica)
{
    list_each (link, &replica->commands->running) {
        if (container_of(link, struct command, link)->kind != COMMAND_STOP)
            return false;
    }
    return true;
}

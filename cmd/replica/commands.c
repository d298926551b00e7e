/* Running the operator's commands, here or by way of the primary. Each command is a step function
 * that is called at every tick until it returns anything but COMMAND_PENDING. */
#include <stdlib.h>

#include "cmd/replica/internal.h"
#include "fs/snapshot.h"

#define COMMANDS_MAX 64
#define COMMAND_TEXT_MAX (8 * KIB)
#define FORWARDED_TIMEOUT_MS 10000
#define STAGE_FORWARDED 0x100
#define STAGE_ANSWERED 0x101

/* A command that the secondary has passed on. */
struct remote_command {
    struct command command;
    struct replica *replica;
    uint64_t session, serial;
    struct list link;
    char text[COMMAND_TEXT_MAX];
};

int command_needs_serving(struct replica *replica, struct command *command)
{
    if (replica_is_serving(replica))
        return 0;
    char problem[ERROR_TEXT_SIZE], action[ERROR_TEXT_SIZE];
    replica_explain(replica, problem, action);
    return error_set(&command->error, -EBUSY, "this node does not serve the directory%s%s",
                     problem[0] != '\0' ? ": " : "; run the command on the primary", problem);
}

static int resync_step(struct replica *replica, struct command *command)
{
    if (!replica->meta.paired)
        return error_set(&command->error, -EBUSY, "the directory is not paired");
    int result = command_needs_serving(replica, command);
    if (result != 0)
        return result;
    if (replica->diverged_again)
        return error_set(&command->error, -EBUSY,
                         "the secondary has diverged again, and still keeps an earlier state");
    if ((command->flags & COMMAND_FULL) != 0 || error_is_set(&replica->mismatch)) {
        replica->mismatch = (struct error){0};
        replica->force_digest = true;
        if (replica->session.phase > SESSION_WAITING)
            session_end_later(replica, "the operator has asked for a full resync");
    }
    return 0;
}

static int discard_step(struct replica *replica, struct command *command)
{
    if (!replica->meta.kept_diverged)
        return error_set(&command->error, -EBUSY, "this node keeps nothing of a diverged copy");
    replica->meta.kept_diverged = false;
    if (!replica_save(replica))
        return error_set(&command->error, -EIO, "%s", replica->failure.text);
    snapshot_drop(replica->store, SNAPSHOT_DIVERGED);
    replica_event(replica, "discarded what was kept of the diverged copy");
    if (!replica_is_primary(replica) && replica->session.phase <= SESSION_WAITING)
        session_end_later(replica, "the secondary can be resynced now");
    return 0;
}

static const struct {
    int (*step)(struct replica *replica, struct command *command);
    bool forwarded;
} kinds[] = {
    [COMMAND_PAIR] = {pair_step, false},
    [COMMAND_UNPAIR] = {unpair_step, true},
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
};

/* Passing commands on */

static void forward(struct replica *replica, struct command *command)
{
    command->stage = STAGE_FORWARDED;
    command->serial = ++replica->command_serial;
    command->session = replica->session.number;
    struct buffer body = {0};
    put_u64(&body, command->serial);
    put_u8(&body, command->kind);
    put_u32(&body, command->flags);
    put_text(&body, command->text != NULL ? command->text : "");
    wire_send(replica->config.wire, MESSAGE_COMMAND, &body);
}

/* Two commands end the session as they succeed, so their outcome shows in this copy instead. */
static int forwarded_step(struct replica *replica, struct command *command)
{
    if (command->kind == COMMAND_SWITCHOVER
            ? replica_is_serving(replica)
            : command->kind == COMMAND_UNPAIR && !replica->meta.paired)
        return 0;
    if (command->stage == STAGE_ANSWERED)
        return command->result;
    if (command->session == replica->session.number)
        return COMMAND_PENDING;
    if (command->deadline_ms == 0)
        command->deadline_ms = replica_now_ms(replica) + FORWARDED_TIMEOUT_MS;
    /* A verify that finds a difference ends the session too; asking again tells what it found. */
    if ((command->kind == COMMAND_SWITCHOVER || command->kind == COMMAND_VERIFY) &&
        !replica->stopping && replica_now_ms(replica) < command->deadline_ms) {
        if (session_established(replica) && !replica_is_primary(replica) &&
            (command->kind == COMMAND_VERIFY || replica_state(replica) == STATE_IN_SYNC)) {
            command->deadline_ms = 0;
            forward(replica, command);
        }
        return COMMAND_PENDING;
    }
    return error_set(&command->error, -EBUSY, "the connection to the primary ended first: %s",
                     replica->peer_trouble.text);
}

static void remote_done(struct command *command)
{
    struct remote_command *remote = container_of(command, struct remote_command, command);
    if (remote->session == remote->replica->session.number) {
        struct buffer body = {0};
        put_u64(&body, remote->serial);
        put_u32(&body, (uint32_t)-command->result);
        put_u64(&body, command->osn);
        put_text(&body, command->error.text);
        put_bytes(&body, buffer_bytes(&command->output));
        wire_send(remote->replica->config.wire, MESSAGE_RESULT, &body);
    }
    buffer_free(&command->output);
    list_remove(&remote->link);
    free(remote);
}

/* Whether it came from a secondary that can no longer hear the result. */
static bool is_orphaned(const struct replica *replica, struct command *command)
{
    return command->done == remote_done &&
           container_of(command, struct remote_command, command)->session !=
               replica->session.number;
}

static int receive_command(struct replica *replica, struct reader *body)
{
    struct remote_command *remote = xzalloc(sizeof(*remote));
    remote->replica = replica;
    remote->session = replica->session.number;
    remote->serial = get_u64(body);
    uint8_t kind = get_u8(body);
    unsigned flags = get_u32(body);
    get_text(body, remote->text, sizeof(remote->text));
    if (!reader_done(body) || kind >= ARRAY_SIZE(kinds) || !kinds[kind].forwarded) {
        free(remote);
        return -EPROTO;
    }
    remote->command = (struct command){kind, flags, .text = remote->text, .done = remote_done};
    list_append(&replica->remote_commands, &remote->link);
    replica_command(replica, &remote->command);
    return 0;
}

static int receive_result(struct replica *replica, struct reader *body)
{
    uint64_t serial = get_u64(body);
    uint32_t code = get_u32(body);
    uint64_t osn = get_u64(body);
    struct error error;
    get_text(body, error.text, sizeof(error.text));
    struct bytes output = get_bytes(body);
    if (!reader_done(body) || code > EHWPOISON)
        return -EPROTO;
    list_each (link, &replica->commands) {
        struct command *command = container_of(link, struct command, link);
        if (command->stage != STAGE_FORWARDED || command->serial != serial)
            continue;
        command->stage = STAGE_ANSWERED;
        command->result = -(int)code;
        command->osn = osn;
        command->error = error;
        put_raw(&command->output, output.data, output.size);
        /* The session is about to end: until then this copy must not look in sync. */
        if (code == 0 && command->kind == COMMAND_RESYNC && (command->flags & COMMAND_FULL) != 0)
            replica->session.bulletin.state = STATE_RESYNCING;
    }
    return 0;
}

int commands_receive(struct replica *replica, uint8_t type, struct reader *body)
{
    if (replica_is_primary(replica) != (type == MESSAGE_COMMAND))
        return -EPROTO;
    return type == MESSAGE_COMMAND ? receive_command(replica, body) : receive_result(replica, body);
}

/* Running them */

static size_t commands_count(const struct replica *replica)
{
    size_t count = 0;
    list_each (link, &replica->commands)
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
    if (command->result != 0) {
        command->done(command);
        return;
    }
    /* Promoting a secondary whose primary is there, with nothing lost, is a switchover. */
    bool following = session_established(replica) && !replica_is_primary(replica);
    if (following && command->kind == COMMAND_PROMOTE &&
        (command->flags & COMMAND_FROM_STANDBY) == 0)
        command->kind = COMMAND_SWITCHOVER;
    list_append(&replica->commands, &command->link);
    if (following && kinds[command->kind].forwarded)
        forward(replica, command);
    replica_attend(replica);
}

bool commands_has(const struct replica *replica, enum command_kind kind)
{
    list_each (link, &replica->commands) {
        if (container_of(link, struct command, link)->kind == kind)
            return true;
    }
    return false;
}

static int step(struct replica *replica, struct command *command)
{
    if (command->stage >= STAGE_FORWARDED)
        return forwarded_step(replica, command);
    if (command->kind != COMMAND_STOP && command->stage == 0) {
        if (replica->stopping)
            return error_set(&command->error, -EBUSY, "the daemon is stopping");
        if (replica->failed)
            return error_set(&command->error, -EBUSY, "this copy has failed: %s",
                             replica->failure.text);
        if (is_orphaned(replica, command))
            return -ENOTCONN;
    }
    return kinds[command->kind].step(replica, command);
}

void commands_step(struct replica *replica)
{
    /* Commands set these again for as long as they need them. */
    replica->promoting = replica->paused = replica->service.no_caching = false;
    list_each (link, &replica->commands) {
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
    list_each (link, &replica->commands) {
        if (container_of(link, struct command, link)->kind != COMMAND_STOP)
            return false;
    }
    return true;
}

void commands_free(struct replica *replica)
{
    /* The owner of any other command may have freed it already, so the links are not followed. */
    while (!list_empty(&replica->remote_commands)) {
        struct remote_command *remote =
            container_of(list_shift(&replica->remote_commands), struct remote_command, link);
        buffer_free(&remote->command.output);
        free(remote);
    }
}

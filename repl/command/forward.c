#include "repl/command/forward.h"

#include <stdlib.h>

#include "repl/command/commands.h"
#include "repl/command/transition.h"
#include "repl/peer/session.h"
#include "repl/serving.h"
#include "repl/status.h"

#define FORWARDED_TIMEOUT_MS 10000
#define STAGE_ANSWERED (STAGE_FORWARDED + 1)

/* A command that the secondary has passed on. */
struct remote_command {
    struct command command;
    struct replica *replica;
    uint64_t session, serial;
    struct list link;
    char text[COMMAND_TEXT_MAX];
};

static struct forwarding *own(struct replica *replica)
{
    return (struct forwarding *)replica->forwarding;
}

void forward_init(struct replica *replica)
{
    list_init(&own(replica)->received);
}

void forward_command(struct replica *replica, struct command *command)
{
    ASSERT(session_is_following(replica) && command_is_forwarded(command->kind));
    command->stage = STAGE_FORWARDED;
    command->serial = ++own(replica)->serial;
    command->session = replica->session->number;
    struct buffer body = {0};
    put_u64(&body, command->serial);
    put_u8(&body, command->kind);
    put_u32(&body, command->flags);
    put_text(&body, command->text != NULL ? command->text : "");
    wire_send(replica->config.wire, MESSAGE_COMMAND, &body);
}

/* Two commands end the session as they succeed, so their outcome shows in this copy instead. */
int forward_step(struct replica *replica, struct command *command)
{
    if (command->kind == COMMAND_SWITCHOVER
            ? replica_is_serving(replica)
            : command->kind == COMMAND_UNPAIR && !replica->meta->paired)
        return 0;
    if (command->stage == STAGE_ANSWERED)
        return command->result;
    if (command->session == replica->session->number)
        return COMMAND_PENDING;
    if (command->deadline_ms == 0)
        command->deadline_ms = replica_now_ms(replica) + FORWARDED_TIMEOUT_MS;
    /* A verify that finds a difference ends the session too; asking again tells what it found. */
    if ((command->kind == COMMAND_SWITCHOVER || command->kind == COMMAND_VERIFY) &&
        !replica->transition->stopping && !command_is_overdue(replica, command)) {
        if (session_is_following(replica) &&
            (command->kind == COMMAND_VERIFY || replica_state(replica) == STATE_IN_SYNC)) {
            command->deadline_ms = 0;
            forward_command(replica, command);
        }
        return COMMAND_PENDING;
    }
    return error_set(&command->error, -EBUSY, "the connection to the primary ended first: %s",
                     replica->session->peer_trouble.text);
}

static void remote_done(struct command *command)
{
    struct remote_command *remote = container_of(command, struct remote_command, command);
    if (remote->session == remote->replica->session->number) {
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

bool forward_is_orphaned(const struct replica *replica, struct command *command)
{
    return command->done == remote_done &&
           container_of(command, struct remote_command, command)->session !=
               replica->session->number;
}

static int receive_command(struct replica *replica, struct reader *body)
{
    struct remote_command *remote = xzalloc(sizeof(*remote));
    remote->replica = replica;
    remote->session = replica->session->number;
    remote->serial = get_u64(body);
    uint8_t kind = get_u8(body);
    unsigned flags = get_u32(body);
    get_text(body, remote->text, sizeof(remote->text));
    if (!reader_done(body) || !command_is_forwarded(kind)) {
        free(remote);
        return -EPROTO;
    }
    remote->command = (struct command){kind, flags, .text = remote->text, .done = remote_done};
    list_append(&own(replica)->received, &remote->link);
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
    list_each (link, &replica->commands->running) {
        struct command *command = container_of(link, struct command, link);
        if (command->stage != STAGE_FORWARDED || command->serial != serial)
            continue;
        command->stage = STAGE_ANSWERED;
        command->result = -(int)code;
        command->osn = osn;
        command->error = error;
        put_raw(&command->output, output.data, output.size);
        if (code == 0 && command->kind == COMMAND_RESYNC && (command->flags & COMMAND_FULL) != 0)
            session_expect_resync(replica);
    }
    return 0;
}

int forward_receive(struct replica *replica, uint8_t type, struct reader *body)
{
    if (replica_is_primary(replica) != (type == MESSAGE_COMMAND))
        return -EPROTO;
    return type == MESSAGE_COMMAND ? receive_command(replica, body) : receive_result(replica, body);
}

void forward_free(struct replica *replica)
{
    /* The owner of any other command may have freed it already, so the links are not followed. */
    while (!list_empty(&own(replica)->received)) {
        struct remote_command *remote =
            container_of(list_shift(&own(replica)->received), struct remote_command, link);
        buffer_free(&remote->command.output);
        free(remote);
    }
}

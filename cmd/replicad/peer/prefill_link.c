#include "cmd/replicad/peer/prefill_link.h"

#include "cmd/replicad/directory.h"
#include "repl/prefill.h"

#define DIAL_TIMEOUT_MS 5000

static void send_message(struct wire *wire, uint8_t type, struct bytes head, struct bytes tail)
{
    struct prefill_link *link = container_of(wire, struct prefill_link, wire);
    struct bytes parts[] = {{&type, 1}, head, tail};
    if (link->channel != NULL)
        channel_send_parts(link->channel, parts, ARRAY_SIZE(parts));
}

static void hang_up(struct prefill_link *link, int result, const char *reason)
{
    link->result = error_set(&link->error, result, "%s", reason);
    channel_close(link->channel);
    link->channel = NULL;
    link->accepted = false;
}

void prefill_link_update(struct directory *directory)
{
    const struct prefill *prefill = prefill_of(directory->replica);
    if (directory->prefill.accepted && prefill->phase == PREFILL_IDLE)
        hang_up(&directory->prefill, prefill->result, prefill->error.text);
}

void prefill_link_close(struct directory *directory, const char *reason)
{
    prefill_link_update(directory);
    if (directory->prefill.channel == NULL)
        return;
    prefill_abort(directory->replica, reason);
    hang_up(&directory->prefill, -EIO, reason);
}

static void on_closed(void *directory, struct channel *channel, int code, const struct error *error)
{
    (void)channel, (void)code;
    prefill_link_close(directory, error->text);
}

static void take_answer(struct directory *directory, struct bytes message)
{
    struct prefill_link *link = &directory->prefill;
    struct connect_answer answer;
    answer_decode(message, &answer);
    int result = answer.verdict == VERDICT_LATER ? -EAGAIN : -EBUSY;
    if (answer.verdict == VERDICT_ACCEPTED)
        result = prefill_send(directory->replica, &link->wire, &answer.cause);
    link->accepted = result == 0;
    if (result != 0)
        hang_up(link, result, answer.cause.text);
}

static void on_message(void *context, struct channel *channel, struct bytes message)
{
    (void)channel;
    struct directory *directory = context;
    if (directory->prefill.accepted)
        prefill_take_message(directory->replica, message);
    else
        take_answer(directory, message);
    prefill_link_update(directory);
    directory_wake(directory);
}

static void on_opened(void *context, struct channel *channel)
{
    struct directory *directory = context;
    struct connect_request request =
        link_connect_request(directory, &directory->status, PURPOSE_PREFILL);
    request.sender = directory->status.peer;
    request.invites = true;
    connect_request_send(channel, &request);
}

void prefill_link_dial(struct directory *directory, const char *address)
{
    prefill_link_close(directory, "a new pass has begun");
    struct channel_handler handler = {directory, on_opened, on_message, on_closed};
    directory->prefill = (struct prefill_link){
        .wire.send = send_message,
        .channel = channel_dial(directory->thread.loop, directory->node->keyring, SERVICE_NODE,
                                address, DIAL_TIMEOUT_MS, &handler)};
}

void prefill_link_receive(struct visit *visit)
{
    struct directory *directory = visit->directory;
    struct prefill_link *link = &directory->prefill;
    struct connect_answer *answer = &visit->answer;
    if (answer->verdict == VERDICT_ACCEPTED) {
        prefill_link_close(directory, "a new pass has begun");
        link->wire.send = send_message;
        if (prefill_receive(directory->replica, &link->wire, &visit->connect_request.sender,
                            &answer->cause) != 0)
            answer->verdict = VERDICT_REFUSED;
    }
    answer_send(visit->channel, answer);
    if (answer->verdict != VERDICT_ACCEPTED) {
        channel_close(visit->channel);
        return;
    }
    channel_set_handler(visit->channel,
                        &(struct channel_handler){directory, NULL, on_message, on_closed});
    link->channel = visit->channel;
    link->accepted = true;
}

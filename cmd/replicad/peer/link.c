#include "cmd/replicad/peer/link.h"

#include <sodium.h>
#include <stdlib.h>

#include "base/resolver.h"
#include "cmd/replicad/directory.h"
#include "cmd/replicad/peer/heartbeat.h"

#define DIAL_TIMEOUT_MS 1000
#define REDIAL_MS 100
#define REDIAL_JITTER_MS 150
#define BACK_OFF_STEPS_MAX 3
/* A connection younger than this may have crossed the peer's, and has not proved itself. */
#define SETTLE_MS 1000

/* A copy may have failed because a disk is missing. The peer must not learn that as the layout. */
static struct mounts mounts_to_tell(const struct directory *directory,
                                    const struct replica_status *status)
{
    return status->state == STATE_FAILED ? (struct mounts){0} : directory->node->mounts;
}

struct connect_request link_connect_request(const struct directory *directory,
                                            const struct replica_status *status,
                                            enum purpose purpose)
{
    struct connect_request connect_request = {.purpose = purpose,
                                              .directory = status->directory,
                                              .sender = {status->copy, .features = FEATURES_ALL},
                                              .invites = status->invites,
                                              .sender_mounts = mounts_to_tell(directory, status)};
    text_copy(connect_request.name, sizeof(connect_request.name), directory->name);
    text_copy(connect_request.sender.name, NODE_NAME_SIZE, directory->node->name);
    text_copy(connect_request.sender.address, ADDRESS_TEXT_SIZE, directory->node->address);
    return connect_request;
}

/* Opened at first use, since only a copy that can be read gets a link_close. */
static struct peer_mounts *peer_mounts(struct directory *directory)
{
    struct link *link = &directory->link;
    if (link->peer_mounts == NULL)
        link->peer_mounts = peer_mounts_open(directory->folder.text, directory->thread.loop);
    return link->peer_mounts;
}

static void cancel_attempt(struct directory *directory)
{
    struct link *link = &directory->link;
    if (link->attempt != NULL)
        channel_close(link->attempt);
    link->attempt = NULL;
    link->introduced = false;
    loop_timer_stop(directory->thread.loop, &link->timer);
}

static void dial_later(struct directory *directory)
{
    struct link *link = &directory->link;
    uint64_t delay_ms = (uint64_t)REDIAL_MS << MIN(link->setbacks, BACK_OFF_STEPS_MAX);
    loop_timer_start(directory->thread.loop, &link->timer,
                     delay_ms + randombytes_uniform(REDIAL_JITTER_MS));
}

static bool is_young(const struct link *link)
{
    return clock_now_ms() < link->since_ms + SETTLE_MS;
}

void link_hang_up(struct directory *directory)
{
    struct link *link = &directory->link;
    if (link->channel == NULL)
        return;
    channel_close(link->channel);
    link->channel = NULL;
    heartbeat_hang_up(directory->heartbeat);
    link->setbacks = is_young(link) ? link->setbacks + 1 : 0;
    if (link->setbacks <= 1)
        loop_timer_start(directory->thread.loop, &link->timer, 0);
    else
        dial_later(directory);
}

static void on_message(void *context, struct channel *channel, struct bytes message)
{
    (void)channel;
    struct directory *directory = context;
    replica_received(directory->replica, message);
    directory_wake(directory);
}

static void on_lost(void *context, struct channel *channel, int code, const struct error *error)
{
    (void)channel, (void)code;
    struct directory *directory = context;
    link_hang_up(directory);
    replica_disconnected(directory->replica, error->text);
    directory_review(directory);
}

static struct channel_handler data_handler(struct directory *directory)
{
    return (struct channel_handler){directory, NULL, on_message, on_lost};
}

static void establish(struct directory *directory, struct channel *channel,
                      const struct replica_peer *peer, bool dialed)
{
    struct link *link = &directory->link;
    cancel_attempt(directory);
    link->channel = channel;
    link->dialed = dialed;
    link->refusal[0] = '\0';
    link->since_ms = clock_now_ms();
    if (dialed) {
        struct connect_request own =
            link_connect_request(directory, &directory->status, PURPOSE_HEARTBEAT);
        heartbeat_dial(directory->heartbeat, channel_peer_address(channel), &own);
    }
    replica_connected(directory->replica, peer, dialed);
    directory_review(directory);
}

static void fail_attempt(struct directory *directory, const char *reason)
{
    cancel_attempt(directory);
    dial_later(directory);
    replica_disconnected(directory->replica, reason);
    directory_review(directory);
}

static void announce_refusal(struct directory *directory, const char *cause)
{
    struct link *link = &directory->link;
    if (strncmp(cause, link->refusal, sizeof(link->refusal) - 1) == 0)
        return;
    text_copy(link->refusal, sizeof(link->refusal), cause);
    events_add(&directory->node->events, directory->name, "%s refuses: %s", link->address, cause);
}

static void on_answer(void *context, struct channel *channel, struct bytes message)
{
    struct directory *directory = context;
    struct link *link = &directory->link;
    struct connect_answer answer;
    answer_decode(message, &answer);
    if (answer.verdict == VERDICT_ACCEPTED &&
        !replica_accepts(directory->replica, answer.copy, true))
        answer_refuse(&answer, VERDICT_REFUSED, "its copy is not the one that this is paired with");

    if (answer.verdict == VERDICT_LATER) {
        cancel_attempt(directory);
        dial_later(directory);
    } else if (answer.verdict == VERDICT_REFUSED) {
        /* A peer that has a copy also refuses in the normal course of pairing. */
        if (!id_is_set(answer.copy))
            announce_refusal(directory, answer.cause.text);
        error_wrap(&answer.cause, 0, "%s refuses", link->address);
        link->setbacks++;
        fail_attempt(directory, answer.cause.text);
    } else {
        struct replica_peer peer = {.copy = answer.copy, .features = answer.features};
        text_copy(peer.name, sizeof(peer.name), answer.node);
        text_copy(peer.address, sizeof(peer.address), link->address);
        struct channel_handler handler = data_handler(directory);
        channel_set_handler(channel, &handler);
        link->attempt = NULL;
        peer_mounts_learn(peer_mounts(directory), answer.copy, &answer.mounts);
        establish(directory, channel, &peer, true);
    }
}

static void on_dialed(void *context, struct channel *channel)
{
    struct directory *directory = context;
    replica_describe(directory->replica, &directory->status);
    struct connect_request own = link_connect_request(directory, &directory->status, PURPOSE_DATA);
    own.receiver_mounts = peer_mounts_of(peer_mounts(directory), directory->status.peer.copy);
    connect_request_send(channel, &own);
    directory->link.introduced = true;
    loop_timer_start(directory->thread.loop, &directory->link.timer, CONNECT_REQUEST_TIMEOUT_MS);
}

static void on_dial_failed(void *context, struct channel *channel, int code,
                           const struct error *error)
{
    (void)channel;
    struct directory *directory = context;
    bool refused = code == -EKEYREJECTED || code == -EPROTO || code == -EPROTONOSUPPORT;
    directory->link.setbacks = refused ? directory->link.setbacks + 1 : 0;
    fail_attempt(directory, error->text);
}

static void on_timer(struct timer *timer)
{
    struct directory *directory = container_of(timer, struct directory, link.timer);
    struct link *link = &directory->link;
    if (link->attempt != NULL) {
        fail_attempt(directory, "the peer takes the connection but does not answer");
    } else if (link->channel == NULL && link->address[0] != '\0') {
        uint64_t timeout_ms =
            MAX(DIAL_TIMEOUT_MS, replica_settings(directory->replica)->peer_timeout_ms / 2);
        struct channel_handler handler = {directory, on_dialed, on_answer, on_dial_failed};
        link->attempt = channel_dial(directory->thread.loop, directory->node->keyring, SERVICE_NODE,
                                     link->address, timeout_ms, &handler);
    }
}

void link_update(struct directory *directory)
{
    struct link *link = &directory->link;
    const struct replica_status *status = &directory->status;
    /* Also while stopping: a handover ends on a new connection. */
    const char *address = status->paired ? status->peer.address : "";
    /* The node that was dialled must be able to dial back, whatever the name server does then. */
    resolver_prefetch_text(address);
    if (strcmp(address, link->address) == 0)
        return;
    text_copy(link->address, sizeof(link->address), address);
    cancel_attempt(directory);
    link->setbacks = 0;
    loop_timer_start(directory->thread.loop, &link->timer, 0);
}

/* When both nodes dial at once, the lower copy turns the other's call down. */
static bool own_call_wins(const struct directory *directory, struct id copy)
{
    const struct link *link = &directory->link;
    bool calling = link->introduced || (link->channel != NULL && link->dialed && is_young(link));
    return calling && id_compare(directory->status.copy, copy) < 0;
}

static void judge(struct directory *directory, const struct connect_request *caller,
                  struct connect_answer *answer)
{
    const struct replica_status *status = &directory->status;
    if (directory->replica == NULL) {
        if (caller->purpose == PURPOSE_DATA)
            directory->last_caller = *caller;
        answer_refuse(answer, VERDICT_REFUSED, "its copy has failed: %s", status->problem);
        return;
    }
    replica_describe(directory->replica, &directory->status);
    answer->verdict = VERDICT_ACCEPTED;
    answer->directory = status->directory;
    answer->copy = status->copy;
    answer->mounts = mounts_to_tell(directory, status);
    answer->serving = directory_is_serving(directory);
    answer->in_sync = status->state == STATE_IN_SYNC;
    bool accepts = replica_accepts(directory->replica, caller->sender.copy, false);
    bool known = status->paired && id_equal(status->peer.copy, caller->sender.copy);
    if (!directory->active || (!accepts && (known || directory->stopping)))
        answer_refuse(answer, VERDICT_LATER, "it is starting, stopping or taking over");
    else if (id_equal(status->copy, caller->sender.copy))
        answer_refuse(answer, VERDICT_REFUSED,
                      "it is this node itself, or has a clone of its state folder");
    else if (!id_equal(status->directory, caller->directory))
        answer_refuse(answer, VERDICT_REFUSED,
                      "it has an unrelated directory named '%s', which must be destroyed first",
                      directory->name);
    else if (!accepts)
        answer_refuse(answer, VERDICT_REFUSED, "its copy of '%s' is %s%s%s", directory->name,
                      status->paired ? "paired with another copy, at " : "not paired",
                      status->paired ? status->peer.address : "",
                      status->state == STATE_FAILED ? ", and has failed" : "");
    else if (caller->purpose == PURPOSE_DATA && own_call_wins(directory, caller->sender.copy))
        answer_refuse(answer, VERDICT_LATER, "it is dialling this node");
}

void link_receive(void *argument)
{
    struct visit *visit = argument;
    struct directory *directory = visit->directory;
    const struct connect_request *caller = &visit->connect_request;
    struct channel_handler handler = data_handler(directory);
    channel_attach(visit->channel, directory->thread.loop, &handler);
    judge(directory, caller, &visit->answer);
    if (caller->purpose == PURPOSE_PREFILL) {
        prefill_link_receive(visit);
        free(visit);
        return;
    }
    answer_send(visit->channel, &visit->answer);
    if (visit->answer.verdict != VERDICT_ACCEPTED || caller->purpose != PURPOSE_DATA) {
        channel_close(visit->channel);
    } else {
        if (directory->link.channel != NULL) {
            link_hang_up(directory);
            replica_disconnected(directory->replica, "the peer has made a new connection");
        }
        heartbeat_expect(directory->heartbeat, caller->sender.copy);
        peer_mounts_learn(peer_mounts(directory), caller->sender.copy, &caller->sender_mounts);
        establish(directory, visit->channel, &caller->sender, false);
    }
    free(visit);
}

static void send_message(struct wire *wire, uint8_t type, struct bytes head, struct bytes tail)
{
    struct link *link = container_of(wire, struct link, wire);
    struct bytes parts[] = {{&type, 1}, head, tail};
    if (link->channel != NULL)
        channel_send_parts(link->channel, parts, ARRAY_SIZE(parts));
}

static void flush_messages(struct wire *wire)
{
    struct link *link = container_of(wire, struct link, wire);
    if (link->channel != NULL)
        channel_flush(link->channel);
}

void link_init(struct directory *directory)
{
    directory->link = (struct link){.wire = {send_message, flush_messages}, .timer.fire = on_timer};
}

void link_close(struct directory *directory)
{
    link_hang_up(directory);
    cancel_attempt(directory);
    peer_mounts_close(directory->link.peer_mounts);
    directory->link.peer_mounts = NULL;
}

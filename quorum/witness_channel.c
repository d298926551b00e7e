/* The route to a replica-witness: one channel, dialled when there is something to ask. */
#include <stdlib.h>

#include "base/channel.h"
#include "quorum/witness_route.h"

#define DIAL_TIMEOUT_MS 2000
#define DIAL_INTERVAL_MS 100
/* TCP backs off for far longer than a partition lasts, so a new connection heals sooner. */
#define SILENCE_LIMIT_MS 3000

struct channel_route {
    struct witness_route route;
    struct witness_client_config config;
    char address[NET_HOST_SIZE + 16];
    struct channel *channel;
    bool open;
    struct request_queue queue;
    unsigned unanswered;
    uint64_t next_dial_ms;
    struct timer dial, silence;
};

static void hang_up(struct channel_route *self)
{
    channel_close(self->channel);
    self->channel = NULL;
    self->open = false;
    self->unanswered = self->queue.count = 0;
    loop_timer_stop(self->config.loop, &self->dial);
    loop_timer_stop(self->config.loop, &self->silence);
}

static void fail(struct channel_route *self, int code, const struct error *error)
{
    hang_up(self);
    self->config.failed(self->config.context, code, error);
}

static void send_queued(struct channel_route *self)
{
    while (self->queue.count > 0) {
        struct witness_request request = request_queue_shift(&self->queue);
        struct buffer message = {0};
        witness_request_encode(&message, &request);
        channel_send(self->channel, buffer_bytes(&message), (struct bytes){0});
        buffer_free(&message);
        if (self->unanswered++ == 0)
            loop_timer_start(self->config.loop, &self->silence, SILENCE_LIMIT_MS);
    }
}

static void on_opened(void *context, struct channel *channel)
{
    (void)channel;
    struct channel_route *self = context;
    self->open = true;
    send_queued(self);
}

static void on_message(void *context, struct channel *channel, struct bytes message)
{
    (void)channel;
    struct channel_route *self = context;
    struct witness_reply reply;
    struct error error;
    if (self->unanswered == 0 || !witness_reply_decode(message, &reply)) {
        error_set(&error, -EPROTO, "%s sent something that is not a reply", self->address);
        fail(self, -EPROTO, &error);
        return;
    }
    if (--self->unanswered > 0)
        loop_timer_start(self->config.loop, &self->silence, SILENCE_LIMIT_MS);
    else
        loop_timer_stop(self->config.loop, &self->silence);
    self->config.replied(self->config.context, &reply);
}

static void on_closed(void *context, struct channel *channel, int code, const struct error *cause)
{
    (void)channel;
    struct channel_route *self = context;
    struct error error = *cause;
    if (self->open)
        error_wrap(&error, code, "lost %s", self->address);
    fail(self, code, &error);
}

static void on_silence(struct timer *timer)
{
    struct channel_route *self = container_of(timer, struct channel_route, silence);
    struct error error;
    error_set(&error, -ETIMEDOUT, "%s has not answered for %d s", self->address,
              SILENCE_LIMIT_MS / 1000);
    fail(self, -ETIMEDOUT, &error);
}

static void on_dial_due(struct timer *timer)
{
    struct channel_route *self = container_of(timer, struct channel_route, dial);
    self->next_dial_ms = host_now_ms(loop_host(self->config.loop)) + DIAL_INTERVAL_MS;
    self->channel = channel_dial(self->config.loop, self->config.keyring, SERVICE_WITNESS,
                                 self->address, DIAL_TIMEOUT_MS,
                                 &(struct channel_handler){self, on_opened, on_message, on_closed});
}

static void ask(struct witness_route *route, const struct witness_request *request)
{
    struct channel_route *self = container_of(route, struct channel_route, route);
    request_queue_push(&self->queue, request);
    if (self->open) {
        send_queued(self);
    } else if (self->channel == NULL) {
        uint64_t now_ms = host_now_ms(loop_host(self->config.loop));
        loop_timer_start(self->config.loop, &self->dial, MAX(self->next_dial_ms, now_ms) - now_ms);
    }
}

static void route_free(struct witness_route *route)
{
    struct channel_route *self = container_of(route, struct channel_route, route);
    hang_up(self);
    free(self);
}

struct witness_route *witness_channel_route(const struct witness_client_config *config)
{
    struct channel_route *self = xzalloc(sizeof(*self));
    self->route = (struct witness_route){ask, route_free};
    self->config = *config;
    text_copy(self->address, sizeof(self->address), config->address);
    self->dial.fire = on_dial_due;
    self->silence.fire = on_silence;
    return &self->route;
}

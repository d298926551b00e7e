#include "cmd/replicad/peer/heartbeat.h"

#include <stdlib.h>

#define DIAL_TIMEOUT_MS 3000
#define REDIAL_MS 100
/* Behind this much, a heartbeat would come too late to matter. */
#define BACKLOG_MAX (16 * KIB)

/* What the directory wants: to dial, to be dialled, or (all zero) neither. */
struct heartbeat_plan {
    char address[NET_TEXT_SIZE];
    struct connect_request connect_request;
    struct id expected;
};

struct heartbeat {
    struct loop_thread *thread;
    struct keyring *keyring;
    struct lease *lease;
    struct heartbeat_plan plan;
    struct channel *channel;
    bool open;
    struct timer timer; /* for the next heartbeat, or else the next dial */
    struct task poke;
};

struct heartbeat_order {
    struct heartbeat *heartbeat;
    struct heartbeat_plan plan;
    struct channel *channel;
};

static void send_and_free(struct heartbeat *heartbeat, struct buffer *message)
{
    if (message->size > 0 && channel_backlog(heartbeat->channel) < BACKLOG_MAX)
        channel_send(heartbeat->channel, buffer_bytes(message), (struct bytes){0});
    buffer_free(message);
}

static void ask(struct heartbeat *heartbeat)
{
    if (!heartbeat->open)
        return;
    struct loop *loop = heartbeat->thread->loop;
    struct buffer message = {0};
    uint32_t delay_ms = lease_ask(heartbeat->lease, host_now_ms(loop_host(loop)), &message);
    send_and_free(heartbeat, &message);
    loop_timer_start(loop, &heartbeat->timer, delay_ms);
}

static void on_opened(void *context, struct channel *channel)
{
    struct heartbeat *heartbeat = context;
    connect_request_send(channel, &heartbeat->plan.connect_request);
    heartbeat->open = true;
    ask(heartbeat);
}

static void on_received(void *context, struct channel *channel, struct bytes message)
{
    (void)channel;
    struct heartbeat *heartbeat = context;
    struct buffer reply = {0};
    lease_receive(heartbeat->lease, host_now_ms(loop_host(heartbeat->thread->loop)), message,
                  &reply);
    send_and_free(heartbeat, &reply);
}

static void disconnect(struct heartbeat *heartbeat)
{
    if (heartbeat->channel != NULL)
        channel_close(heartbeat->channel);
    heartbeat->channel = NULL;
    heartbeat->open = false;
    loop_timer_stop(heartbeat->thread->loop, &heartbeat->timer);
}

static void on_closed(void *context, struct channel *channel, int code, const struct error *error)
{
    (void)channel, (void)code, (void)error;
    struct heartbeat *heartbeat = context;
    disconnect(heartbeat);
    loop_timer_start(heartbeat->thread->loop, &heartbeat->timer, REDIAL_MS);
}

static void advance(struct heartbeat *heartbeat)
{
    struct channel_handler handler = {heartbeat, on_opened, on_received, on_closed};
    if (heartbeat->channel == NULL && heartbeat->plan.address[0] != '\0')
        heartbeat->channel = channel_dial(heartbeat->thread->loop, heartbeat->keyring, SERVICE_NODE,
                                          heartbeat->plan.address, DIAL_TIMEOUT_MS, &handler);
    ask(heartbeat);
}

static void on_timer(struct timer *timer)
{
    advance(container_of(timer, struct heartbeat, timer));
}

static void on_poke(struct task *task)
{
    ask(container_of(task, struct heartbeat, poke));
}

static void follow_plan(void *argument)
{
    struct heartbeat_order *order = argument;
    disconnect(order->heartbeat);
    order->heartbeat->plan = order->plan;
    advance(order->heartbeat);
    free(order);
}

static void take_offer(void *argument)
{
    struct heartbeat_order *order = argument;
    struct heartbeat *heartbeat = order->heartbeat;
    if (id_equal(order->plan.expected, heartbeat->plan.expected)) {
        disconnect(heartbeat);
        heartbeat->channel = order->channel;
        heartbeat->open = true;
        channel_attach(order->channel, heartbeat->thread->loop,
                       &(struct channel_handler){heartbeat, NULL, on_received, on_closed});
        ask(heartbeat);
    } else {
        channel_close(order->channel);
    }
    free(order);
}

static void post(void (*run)(void *argument), const struct heartbeat_order *order)
{
    struct heartbeat_order *copy = xmalloc(sizeof(*copy));
    *copy = *order;
    loop_thread_post(order->heartbeat->thread, run, copy);
}

struct heartbeat *heartbeat_new(struct node *node, struct lease *lease)
{
    struct heartbeat *heartbeat = xmalloc(sizeof(*heartbeat));
    *heartbeat = (struct heartbeat){.thread = &node->heartbeats,
                                    .keyring = node->keyring,
                                    .lease = lease,
                                    .timer.fire = on_timer,
                                    .poke.run = on_poke};
    return heartbeat;
}

static void release(void *heartbeat)
{
    disconnect(heartbeat);
    free(heartbeat);
}

void heartbeat_free(struct heartbeat *heartbeat)
{
    loop_call(heartbeat->thread->loop, release, heartbeat);
}

void heartbeat_dial(struct heartbeat *heartbeat, const union address *address,
                    const struct connect_request *connect_request)
{
    struct heartbeat_order order = {.heartbeat = heartbeat,
                                    .plan.connect_request = *connect_request};
    address_format(address, order.plan.address);
    post(follow_plan, &order);
}

void heartbeat_expect(struct heartbeat *heartbeat, struct id copy)
{
    post(follow_plan, &(struct heartbeat_order){.heartbeat = heartbeat, .plan.expected = copy});
}

void heartbeat_hang_up(struct heartbeat *heartbeat)
{
    post(follow_plan, &(struct heartbeat_order){.heartbeat = heartbeat});
}

void heartbeat_offer(struct heartbeat *heartbeat, struct channel *channel, struct id copy)
{
    post(take_offer, &(struct heartbeat_order){
                         .heartbeat = heartbeat, .plan.expected = copy, .channel = channel});
}

void heartbeat_poke(struct heartbeat *heartbeat)
{
    loop_post(heartbeat->thread->loop, &heartbeat->poke);
}

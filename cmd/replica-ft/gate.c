#include "cmd/replica-ft/gate.h"

#include <stdlib.h>
#include <sys/epoll.h>
#include <sys/socket.h>
#include <unistd.h>

#define PACKET_SIZE_MAX (68 * KIB)
#define BATCH 64
/* More than a socket can queue. */
#define DRAIN_MAX 65536

struct held_packet {
    struct list link;
    size_t size;
    uint8_t data[];
};

struct gate {
    struct ft *ft;
    struct watch world, card;
    enum gate_mode mode;
    uint64_t permit_ms;
    struct list fresh, cut, released; /* packets move along these */
    size_t held_bytes;
    atomic_bool waiting;
    uint8_t packet[PACKET_SIZE_MAX];
};

struct gate_call {
    struct gate *gate;
    int64_t value;
};

static void forget_first(struct gate *gate, struct list *packets)
{
    struct held_packet *packet = container_of(list_shift(packets), struct held_packet, link);
    gate->held_bytes -= sizeof(*packet) + packet->size;
    free(packet);
}

static void flush(struct gate *gate)
{
    if (gate->mode != GATE_HOLD) {
        list_splice(&gate->released, &gate->cut);
        list_splice(&gate->released, &gate->fresh);
    }
    while (!list_empty(&gate->released) &&
           (gate->mode == GATE_DROP || clock_now_ms() < gate->permit_ms)) {
        struct held_packet *packet = container_of(gate->released.next, struct held_packet, link);
        /* A packet that the tap refuses is lost, as on a wire. */
        if (gate->mode != GATE_DROP)
            (void)!write(gate->world.fd, packet->data, packet->size);
        forget_first(gate, &gate->released);
    }
    bool waiting = !list_empty(&gate->fresh);
    if (!atomic_exchange(&gate->waiting, waiting) && waiting)
        ft_wake(gate->ft);
}

static void read_card(struct gate *gate, unsigned count)
{
    ssize_t size;
    while (count-- > 0 &&
           (size = recv(gate->card.fd, gate->packet, sizeof(gate->packet), MSG_DONTWAIT)) > 0) {
        size_t cost = sizeof(struct held_packet) + (size_t)size;
        if (gate->held_bytes + cost > GATE_HELD_BYTES_MAX)
            continue;
        struct held_packet *packet = xmalloc(cost);
        packet->size = (size_t)size;
        memcpy(packet->data, gate->packet, packet->size);
        list_append(&gate->fresh, &packet->link);
        gate->held_bytes += cost;
    }
}

static void on_card(struct watch *watch, uint32_t events)
{
    (void)events;
    struct gate *gate = container_of(watch, struct gate, card);
    read_card(gate, BATCH);
    flush(gate);
}

static void on_world(struct watch *watch, uint32_t events)
{
    struct gate *gate = container_of(watch, struct gate, world);
    /* Someone has deleted the tap. */
    if ((events & EPOLLERR) != 0)
        loop_watch(gate->ft->thread.loop, watch, 0);
    ssize_t size;
    for (int i = 0; i < BATCH && (size = read(watch->fd, gate->packet, PACKET_SIZE_MAX)) > 0; i++) {
        if (gate->mode != GATE_DROP)
            send(gate->card.fd, gate->packet, (size_t)size, MSG_DONTWAIT | MSG_NOSIGNAL);
    }
}

static void call(struct gate *gate, void (*run)(void *call), int64_t value)
{
    loop_call(gate->ft->thread.loop, run, &(struct gate_call){gate, value});
}

static void watch_world(void *argument)
{
    struct gate_call *call = argument;
    loop_watch(call->gate->ft->thread.loop, &call->gate->world, (uint32_t)call->value);
}

struct gate *gate_new(struct ft *ft, int world_fd)
{
    struct gate *gate = xzalloc(sizeof(*gate));
    gate->ft = ft;
    gate->world = (struct watch){.fd = world_fd, .ready = on_world};
    gate->card = (struct watch){.fd = -1, .ready = on_card};
    list_init(&gate->fresh);
    list_init(&gate->cut);
    list_init(&gate->released);
    call(gate, watch_world, EPOLLIN);
    return gate;
}

void gate_free(struct gate *gate)
{
    gate_connect(gate, -1);
    call(gate, watch_world, 0);
    close(gate->world.fd);
    free(gate);
}

static void connect_card(void *argument)
{
    struct gate_call *call = argument;
    struct gate *gate = call->gate;
    gate->mode = GATE_DROP;
    gate->permit_ms = 0;
    flush(gate);
    if (gate->card.fd >= 0) {
        loop_watch(gate->ft->thread.loop, &gate->card, 0);
        close(gate->card.fd);
    }
    gate->card.fd = (int)call->value;
    if (gate->card.fd >= 0)
        loop_watch(gate->ft->thread.loop, &gate->card, EPOLLIN);
}

void gate_connect(struct gate *gate, int card_fd)
{
    call(gate, connect_card, card_fd);
}

static void set_mode(void *argument)
{
    struct gate_call *call = argument;
    /* What is still in the socket was sent under the old mode. */
    read_card(call->gate, DRAIN_MAX);
    flush(call->gate);
    call->gate->mode = (enum gate_mode)call->value;
    flush(call->gate);
}

void gate_set_mode(struct gate *gate, enum gate_mode mode)
{
    call(gate, set_mode, mode);
}

static void permit(void *argument)
{
    struct gate_call *call = argument;
    call->gate->permit_ms = (uint64_t)call->value;
    flush(call->gate);
}

void gate_permit(struct gate *gate, uint64_t until_ms)
{
    call(gate, permit, (int64_t)until_ms);
}

bool gate_is_waiting(struct gate *gate)
{
    return gate->waiting;
}

static void cut(void *argument)
{
    struct gate *gate = argument;
    read_card(gate, DRAIN_MAX);
    list_splice(&gate->cut, &gate->fresh);
    flush(gate);
}

void gate_cut(struct gate *gate)
{
    loop_call(gate->ft->thread.loop, cut, gate);
}

static void release(void *argument)
{
    struct gate *gate = argument;
    list_splice(&gate->released, &gate->cut);
    flush(gate);
}

void gate_release(struct gate *gate)
{
    loop_call(gate->ft->thread.loop, release, gate);
}

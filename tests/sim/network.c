#include <inttypes.h>
#include <stdlib.h>

#include "tests/sim/sim.h"

#define RETRANSMIT_US (200 * MS)
#define FRAME_SIZE 1400
#define SLOW_US (300 * MS)

struct packet {
    enum packet_kind kind;
    struct buffer body;
    uint64_t due_us;
    struct list link;
};

struct sim_witness_call {
    struct sim_node *node;
    uint64_t node_incarnation;
    struct sim_witness *witness;
    struct witness_request request;
    struct witness_reply reply;
    struct list link;
};

static uint64_t latency_us(struct sim *sim)
{
    bool slow = sim->world.now_us < sim->slow_until_us;
    return world_latency(&sim->world, slow ? SLOW_US : sim->profile.network_us);
}

static bool is_blocked(const struct sim *sim, unsigned from, unsigned to)
{
    return sim->world.now_us < sim->blocked_until_us[from][to];
}

static void packet_free(struct list *link)
{
    struct packet *packet = container_of(link, struct packet, link);
    buffer_free(&packet->body);
    free(packet);
}

/* Unlinks and returns the last link of a list that is not empty. */
static struct list *list_pop(struct list *list)
{
    struct list *link = list->prev;
    list->prev = link->prev;
    link->prev->next = list;
    return link;
}

static void drop_inbound(struct socket *socket)
{
    while (!list_empty(&socket->inbound))
        packet_free(list_shift(&socket->inbound));
}

/* How long the first packet must still wait. */
static uint64_t wait_us(struct socket *socket, const struct packet *packet)
{
    struct sim_node *node = socket->node;
    uint64_t now_us = node->sim->world.now_us;
    if (is_blocked(node->sim, socket->other->node->index, node->index) ||
        (packet->body.size > FRAME_SIZE && now_us < node->sim->large_lost_until_us))
        return RETRANSMIT_US;
    struct actor *thread = socket->channel == CHANNEL_DATA ? node_thread(node) : &node->heart;
    if (thread->frozen_until_us > now_us)
        return thread->frozen_until_us - now_us + sim_between(node->sim, 0, 50);
    return packet->due_us > now_us ? packet->due_us - now_us : 0;
}

static void deliver(void *context)
{
    struct socket *socket = context;
    struct sim_node *node = socket->node;
    if (list_empty(&socket->inbound)) {
        socket->delivering = false;
        return;
    }
    struct packet *packet = container_of(socket->inbound.next, struct packet, link);
    uint64_t delay_us = wait_us(socket, packet);
    world_after(&node->sim->world, NULL, delay_us, deliver, socket);
    if (delay_us > 0)
        return;

    list_remove(&packet->link);
    if (packet->kind == PACKET_OPEN && node->up) {
        socket->open = true;
        socket->node_incarnation = node_thread(node)->incarnation;
    }
    if (socket->open && socket->node_incarnation == node_thread(node)->incarnation)
        peering_receive(socket, packet->kind, buffer_bytes(&packet->body));
    else if (node->up && packet->kind != PACKET_CLOSE)
        socket_send(socket, PACKET_CLOSE, (struct buffer){0});
    packet_free(&packet->link);
}

void socket_send(struct socket *socket, enum packet_kind kind, struct buffer body)
{
    struct sim *sim = socket->node->sim;
    if (socket->node->box.machine.crashed) {
        buffer_free(&body);
        return;
    }
    struct socket *other = socket->other;
    uint64_t delay_us = latency_us(sim);
    struct packet *packet = xmalloc(sizeof(*packet));
    *packet = (struct packet){.kind = kind, .body = body, .due_us = sim->world.now_us + delay_us};
    list_append(&other->inbound, &packet->link);
    if (!other->delivering)
        world_after(&sim->world, NULL, delay_us, deliver, other);
    other->delivering = true;
}

static struct socket *socket_new(struct sim_node *node, enum sim_channel channel)
{
    struct socket *socket = xmalloc(sizeof(*socket));
    *socket = (struct socket){.node = node,
                              .channel = channel,
                              .node_incarnation = node_thread(node)->incarnation,
                              .opened_us = node->sim->world.now_us};
    list_init(&socket->inbound);
    list_append(&node->sim->sockets, &socket->link);
    return socket;
}

struct socket *socket_dial(struct sim_node *from, struct sim_node *to, enum sim_channel channel)
{
    struct socket *socket = socket_new(from, channel);
    socket->other = socket_new(to, channel);
    socket->other->other = socket;
    socket->open = socket->dialed = true;
    return socket;
}

void socket_close(struct socket *socket, bool tell)
{
    struct sim *sim = socket->node->sim;
    /* What was still to be sent again, or lay in the sender's buffer, is lost. */
    if (!tell || is_blocked(sim, socket->node->index, socket->other->node->index) ||
        sim_chance(sim, 5)) {
        struct list *inbound = &socket->other->inbound;
        while (!list_empty(inbound) && sim_chance(sim, 80)) {
            packet_free(list_pop(inbound));
        }
    }
    socket->open = false;
    if (tell)
        socket_send(socket, PACKET_CLOSE, (struct buffer){0});
}

void socket_reset(struct socket *socket)
{
    drop_inbound(socket);
    drop_inbound(socket->other);
    socket_send(socket, PACKET_CLOSE, (struct buffer){0});
    socket_send(socket->other, PACKET_CLOSE, (struct buffer){0});
}

static void end_call(struct sim_witness_call *call)
{
    list_remove(&call->link);
    free(call);
}

static bool is_lost(struct sim *sim, unsigned from, unsigned to)
{
    return is_blocked(sim, from, to) || sim_chance(sim, sim->profile.witness_loss_percent);
}

static struct sim_witness *witness_of(struct sim_node *node)
{
    return &node->sim
                ->witnesses[strcmp(replica_settings(node->replica)->witness, WITNESS_ADDRESS) != 0];
}

static void witness_reply_arrives(void *context)
{
    struct sim_witness_call *call = context;
    struct sim_node *node = call->node;
    if (call->witness == witness_of(node))
        replica_witness_replied(node->replica, &call->reply);
    end_call(call);
}

static void witness_request_arrives(void *context)
{
    struct sim_witness_call *call = context;
    struct sim_node *node = call->node;
    struct sim *sim = node->sim;
    struct sim_witness *witness = call->witness;
    if (witness_execute(&witness->ticket, &witness->members, &call->request, &call->reply)) {
        story("witness", "generation %" PRIu64 ": rank %" PRIu64 ".%" PRIu64 ", %s %s",
              witness->ticket.generation, witness->members.rank.forced, witness->members.rank.epoch,
              node->name, id_is_set(witness->members.secondary) ? "and its peer" : "alone");
        sim->turns++;
    }
    if (call->node_incarnation != node_thread(node)->incarnation ||
        is_lost(sim, WITNESS, node->index))
        end_call(call);
    else
        world_after(&sim->world, node_thread(node), latency_us(sim), witness_reply_arrives, call);
}

void network_ask_witness(struct sim_node *node, const struct witness_request *request)
{
    struct sim *sim = node->sim;
    if (node->box.machine.crashed || is_lost(sim, node->index, WITNESS))
        return;
    struct sim_witness_call *call = xmalloc(sizeof(*call));
    *call = (struct sim_witness_call){node, node_thread(node)->incarnation, witness_of(node),
                                      .request = *request};
    list_append(&sim->witness_calls, &call->link);
    /* A request on a connection that was given up may arrive long after later ones. */
    bool straggles = request->swap && sim->profile.witness_loss_percent > 0 && sim_chance(sim, 10);
    world_after(&sim->world, NULL, straggles ? sim_between(sim, 0, 5 * SECOND) : latency_us(sim),
                witness_request_arrives, call);
}

void network_free(struct sim *sim)
{
    while (!list_empty(&sim->sockets)) {
        struct socket *socket = container_of(list_shift(&sim->sockets), struct socket, link);
        drop_inbound(socket);
        free(socket);
    }
    while (!list_empty(&sim->witness_calls))
        free(container_of(list_shift(&sim->witness_calls), struct sim_witness_call, link));
}

#include "tests/sim/sim.h"

#define DIAL_TIMEOUT_US SECOND
#define REDIAL_MIN_US (20 * MS)
#define REDIAL_MAX_US (400 * MS)
#define HEARTBEAT_SILENCE_US (2 * SECOND)

/* What each end says first. */
struct greeting {
    struct id directory, copy;
    bool invites;
};

static void greet(struct socket *socket, enum packet_kind kind)
{
    const struct replica_status *status = &socket->node->status;
    struct buffer body = {0};
    put_id(&body, status->directory);
    put_id(&body, status->copy);
    put_u8(&body, status->invites);
    socket_send(socket, kind, body);
}

static struct greeting read_greeting(struct bytes body)
{
    struct reader reader = reader_of(body);
    struct greeting greeting;
    greeting.directory = get_id(&reader);
    greeting.copy = get_id(&reader);
    greeting.invites = get_u8(&reader);
    return greeting;
}

static struct replica_peer peer_at(const struct socket *socket, struct id copy)
{
    struct replica_peer peer = {.copy = copy,
                                .features = socket->node->sim->profile.released ? 0 : FEATURES_ALL};
    text_copy(peer.name, sizeof(peer.name), socket->other->node->name);
    text_copy(peer.address, sizeof(peer.address), socket->other->node->address);
    return peer;
}

static void drop(struct socket **place)
{
    if (*place != NULL)
        socket_close(*place, true);
    *place = NULL;
}

static void dial(void *context);

void peering_hang_up(struct sim_node *node)
{
    story(node->name, "hangs up");
    drop(&node->connections[CHANNEL_DATA]);
    if (sim_chance(node->sim, 50))
        world_after(&node->sim->world, node_thread(node), 0, dial, node);
}

/* Heartbeats */

static void beat_when_due(void *context)
{
    struct sim_node *node = context;
    if (node->beat_due_us <= node->sim->world.now_us)
        peering_beat(node);
}

static void send_heartbeat(struct sim_node *node, struct socket *socket, struct buffer message)
{
    if (message.size > HEARTBEAT_SIZE_MAX)
        story_fail("%s sends a heartbeat that is too long", node->name);
    if (message.size > 0)
        socket_send(socket, PACKET_DATA, message);
}

/* The primary's heartbeats go over a connection that it dials. One that stays silent is given up.
 */
static void ask_for_lease(struct sim_node *node, struct buffer message)
{
    uint64_t now_us = node->sim->world.now_us;
    struct socket **socket = &node->dials[CHANNEL_HEARTBEAT];
    if (*socket != NULL && now_us > (*socket)->opened_us + HEARTBEAT_SILENCE_US)
        drop(socket);
    if (*socket == NULL) {
        *socket = socket_dial(node, node_peer(node), CHANNEL_HEARTBEAT);
        socket_send(*socket, PACKET_OPEN, (struct buffer){0});
    }
    send_heartbeat(node, *socket, message);
}

void peering_beat(struct sim_node *node)
{
    struct world *world = &node->sim->world;
    if (node->heart.frozen_until_us > world->now_us)
        return;
    struct buffer message = {0};
    uint32_t delay_ms =
        lease_ask(replica_lease(node->replica), host_now_ms(node_host(node)), &message);
    if (message.size > 0 && node_peer(node) != NULL)
        ask_for_lease(node, message);
    else
        buffer_free(&message);
    uint64_t delay_us = memory_host_world_us(&node->box.machine.host, delay_ms * MS);
    if (world->now_us + delay_us < node->beat_due_us || node->beat_due_us <= world->now_us) {
        node->beat_due_us = world->now_us + delay_us;
        world_after(world, &node->heart, delay_us, beat_when_due, node);
    }
}

static void receive_heartbeat(struct socket *socket, enum packet_kind kind, struct bytes body)
{
    struct sim_node *node = socket->node;
    if (kind == PACKET_CLOSE || node->replica == NULL) {
        socket_close(socket, kind != PACKET_CLOSE);
        if (node->dials[CHANNEL_HEARTBEAT] == socket)
            node->dials[CHANNEL_HEARTBEAT] = NULL;
    } else if (kind == PACKET_DATA) {
        struct buffer reply = {0};
        socket->opened_us = node->sim->world.now_us;
        lease_receive(replica_lease(node->replica), host_now_ms(node_host(node)), body, &reply);
        send_heartbeat(node, socket, reply);
    }
}

/* The data connection */

static void dial(void *context)
{
    struct sim_node *node = context;
    struct sim *sim = node->sim;
    struct socket **socket = &node->dials[CHANNEL_DATA];
    if (*socket != NULL && sim->world.now_us > (*socket)->opened_us + DIAL_TIMEOUT_US) {
        drop(socket);
        if (node->connections[CHANNEL_DATA] == NULL)
            replica_disconnected(node->replica, "timed out");
    }
    if (*socket != NULL || node->connections[CHANNEL_DATA] != NULL || node->stopping)
        return;
    node_status(node);
    if (node_peer(node) != NULL) {
        *socket = socket_dial(node, node_peer(node), CHANNEL_DATA);
        greet(*socket, PACKET_OPEN);
    }
}

static void keep_dialing(void *context)
{
    struct sim_node *node = context;
    dial(node);
    world_after(&node->sim->world, node_thread(node),
                sim_between(node->sim, REDIAL_MIN_US, REDIAL_MAX_US), keep_dialing, node);
}

static void accept_invitation(struct socket *socket, const struct greeting *greeting)
{
    struct sim_node *node = socket->node;
    node_create(node, &(struct replica_origin){.directory = greeting->directory,
                                               .peer = peer_at(socket, greeting->copy),
                                               .log_size = node->sim->profile.log_size});
}

static void establish(struct socket *socket, const struct greeting *greeting)
{
    struct sim_node *node = socket->node;
    if (node->replica == NULL || !id_equal(greeting->directory, node_status(node)->directory) ||
        (socket->dialed && socket->other->node != node_peer(node)) ||
        !replica_accepts(node->replica, greeting->copy, socket->dialed)) {
        socket_close(socket, true);
        return;
    }
    if (node->connections[CHANNEL_DATA] != NULL) {
        drop(&node->connections[CHANNEL_DATA]);
        replica_disconnected(node->replica, "replaced by a new connection");
    }
    story(node->name, "is connected to %s, %s", socket->other->node->name,
          socket->dialed ? "dialed" : "accepted");
    node->connections[CHANNEL_DATA] = socket;
    node->was_partial = node->status.partial;
    if (!socket->dialed)
        greet(socket, PACKET_ACCEPT);
    struct replica_peer peer = peer_at(socket, greeting->copy);
    replica_connected(node->replica, &peer, socket->dialed);
}

static void closed(struct socket *socket)
{
    struct sim_node *node = socket->node;
    socket_close(socket, false);
    if (node->dials[CHANNEL_DATA] == socket)
        node->dials[CHANNEL_DATA] = NULL;
    if (node->connections[CHANNEL_DATA] == socket) {
        story(node->name, "loses its connection");
        node->connections[CHANNEL_DATA] = NULL;
    }
    if (node->connections[CHANNEL_DATA] == NULL)
        replica_disconnected(node->replica, "connection closed");
}

static void receive_message(struct sim_node *node, struct bytes message)
{
    uint8_t type = message.data[0];
    if (type != MESSAGE_RECORD && type != MESSAGE_ACK && type != MESSAGE_COMMIT &&
        type != MESSAGE_STATE_ACK && type != MESSAGE_PROBE && type != MESSAGE_PROBE_REPLY) {
        story(node->name, "receives message %u, %zu bytes", type, message.size);
        node->sim->turns++;
    }
    node->plan_arrived |= type == MESSAGE_RECOVERY_PLAN;
    replica_received(node->replica, message);
}

void peering_receive(struct socket *socket, enum packet_kind kind, struct bytes body)
{
    struct sim_node *node = socket->node;
    if (socket->channel == CHANNEL_HEARTBEAT) {
        receive_heartbeat(socket, kind, body);
    } else if (kind == PACKET_DATA) {
        receive_message(node, body);
    } else if (kind == PACKET_CLOSE) {
        closed(socket);
    } else {
        struct greeting greeting = read_greeting(body);
        if (socket->dialed)
            node->dials[CHANNEL_DATA] = NULL;
        else if (!node->has_copy && greeting.invites)
            accept_invitation(socket, &greeting);
        establish(socket, &greeting);
    }
}

void peering_start(struct sim_node *node)
{
    node->beat_due_us = 0;
    peering_beat(node);
    world_after(&node->sim->world, node_thread(node), sim_between(node->sim, 0, 10 * MS),
                keep_dialing, node);
}

#include "tests/sim/sim.h"

static const char *const names[NODES] = {"a", "b", "c"};
static const char *const addresses[NODES] = {"a:7001", "b:7001", "c:7001"};

const struct replica_status *node_status(struct sim_node *node)
{
    if (node->replica != NULL && !node->box.machine.crashed)
        replica_describe(node->replica, &node->status);
    return &node->status;
}

struct sim_node *node_peer(struct sim_node *node)
{
    for (unsigned index = 0; index < NODES && node->status.paired; index++)
        if (strcmp(node->status.peer.address, addresses[index]) == 0)
            return &node->sim->nodes[index];
    return NULL;
}

static void on_ticked(struct driver *driver)
{
    struct sim_node *node = container_of(driver, struct sim_node, driver);
    bool unplugged = node->sim->world.now_us < node->unplugged_until_us;
    replica_set_unreachable(node->replica, unplugged ? "its link has no carrier" : NULL);
}

static void on_flushed(struct driver *driver)
{
    operator_watch(container_of(driver, struct sim_node, driver));
}

/* What the replica calls */

static void on_wake(void *context)
{
    struct sim_node *node = context;
    driver_wake(&node->driver);
}

static void on_hang_up(void *context)
{
    peering_hang_up(context);
}

static void on_ask_witness(void *context, const struct witness_request *request)
{
    network_ask_witness(context, request);
}

static void on_serve(void *context, bool serve)
{
    struct sim_node *node = context;
    story(node->name, "%s its front ends", serve ? "starts" : "stops");
    clients_serve(node, serve);
}

static void on_changed(void *context)
{
    struct sim_node *node = context;
    node->sim->turns++;
}

static void on_event(void *context, const char *text)
{
    struct sim_node *node = context;
    if (!node->box.machine.crashed)
        story(node->name, "event: %s", text);
    if (strstr(text, "no room to keep the older copy") != NULL)
        node->was_whole = false;
    if (strstr(text, "does not keep up") != NULL)
        story_count(COVER_LEFT_BEHIND);
    if (strstr(text, "the peer is fit to serve") != NULL)
        story_count(COVER_UNFIT);
    if (strstr(text, "out of turn") != NULL || strstr(text, "not as the primary expected") != NULL)
        story_fail("%s refuses a message of a sound peer", node->name);
    node->sim->turns++;
}

static void wire_send_message(struct wire *wire, uint8_t type, struct bytes head, struct bytes tail)
{
    struct sim_node *node = container_of(wire, struct sim_node, wire);
    if (head.size + tail.size >= MESSAGE_SIZE_MAX)
        story_fail("%s sends a message that is too long", node->name);
    if (node->connections[CHANNEL_DATA] == NULL)
        return;
    struct buffer message = {0};
    put_u8(&message, type);
    put_raw(&message, head.data, head.size);
    put_raw(&message, tail.data, tail.size);
    socket_send(node->connections[CHANNEL_DATA], PACKET_DATA, message);
}

/* Its life */

void node_init(struct sim_node *node, struct sim *sim, unsigned index)
{
    *node = (struct sim_node){
        .sim = sim,
        .index = index,
        .name = names[index],
        .address = addresses[index],
        .wire = {wire_send_message},
        .driver = {&node->box, &node->replica, .ticked = on_ticked, .flushed = on_flushed}};
    list_init(&node->requests);
    list_init(&node->commands);
    box_init(&node->box, &sim->world);
    struct memory_host *host = &node->box.machine.host;
    host->drift_ppm = sim_chance(sim, 50) ? (int64_t)sim_between(sim, 0, 80000) - 40000 : 0;
    host->latency_us =
        sim_chance(sim, 70) ? sim_between(sim, 50, 500) : sim_between(sim, 1, 8) * MS;
    host->clock_offset_us = sim_between(sim, MS, 1000 * SECOND);
    node->box.data->uncached_percent = sim_chance(sim, 50) ? 0 : sim_between(sim, 1, 40);
    node->box.data->disk.space_may_wait = sim_chance(sim, 25);
}

static void open_replica(struct sim_node *node)
{
    struct replica_config config = {.wire = &node->wire,
                                    .context = node,
                                    .wake = on_wake,
                                    .hang_up = on_hang_up,
                                    .ask_witness = on_ask_witness,
                                    .serve = on_serve,
                                    .changed = on_changed,
                                    .event = on_event};
    struct error error;
    if (driver_open(&node->driver, config, &error) != 0) {
        if (!node->hurt)
            story_fail("%s cannot open its copy: %s", node->name, error.text);
        story(node->name, "cannot open its copy: %s", error.text);
        machine_crash(&node->box.machine, CRASH_PROCESS);
        return;
    }
    node_status(node);
    driver_tick(&node->driver);
    clients_start(node);
    peering_start(node);
}

void node_create(struct sim_node *node, const struct replica_origin *origin)
{
    struct replica_storage storage = box_storage(&node->box);
    struct error error;
    ASSERT(!node->has_copy && node->up);
    if (replica_create(node_host(node), &storage, origin, &error) != 0 && !node->hurt)
        story_fail("%s cannot make a copy: %s", node->name, error.text);
    if (node->hurt || node->box.machine.crashed) {
        /* The daemon makes a copy aside, so one that is half made is never seen. */
        machine_crash(&node->box.machine, CRASH_PROCESS);
        return;
    }
    story(node->name, "makes a copy");
    node->has_copy = true;
    node->was_whole = !id_is_set(origin->directory);
    open_replica(node);
}

void node_start(struct sim_node *node)
{
    story(node->name, "starts");
    node->up = true;
    node->hurt = node->sim->world.now_us < node->disk_fault_until_us;
    node->start_due_us = NEVER;
    if (node->has_copy)
        open_replica(node);
    else
        node_wipe(node);
}

void node_kill(struct sim_node *node, enum crash crash)
{
    struct machine *machine = &node->box.machine;
    story(node->name, crash == CRASH_POWER ? "loses power" : "exits");
    machine_crash(machine, crash);
    if (!driver_close(&node->driver))
        story_fail("%s leaves files open", node->name);
    machine_restart(machine);
    node->heart = (struct actor){.incarnation = node->heart.incarnation + 1};
    node->up = node->stopping = false;
    node->canary = (struct fs_request){0};

    list_each (link, &node->sim->sockets) {
        struct socket *socket = container_of(link, struct socket, link);
        if (socket->node == node && socket->open)
            socket_close(socket, crash == CRASH_PROCESS);
    }
    for (enum sim_channel channel = 0; channel < CHANNELS; channel++)
        node->connections[channel] = node->dials[channel] = NULL;
    clients_abandon(node);
    operator_abandon(node);
    /* The monotonic clock starts again at boot. */
    if (crash == CRASH_POWER)
        machine->host.clock_offset_us -=
            node_host(node)->now_us(node_host(node)) - sim_between(node->sim, MS, 20 * SECOND);
}

void node_wipe(struct sim_node *node)
{
    ASSERT(node->replica == NULL);
    box_assign(&node->box, NULL);
    node->has_copy = node->was_whole = false;
    node->status = (struct replica_status){0};
}

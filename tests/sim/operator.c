#include <stdlib.h>

#include "fs/snapshot.h"
#include "tests/sim/sim.h"

#define ROUND_US SECOND
/* Longer than any takeover, so that the operator is the last resort. */
#define SURVIVOR_TIMEOUT_US (20 * SECOND)

struct order {
    struct command command;
    struct sim_node *node;
    char text[256];
    struct list link;
};

static const char *const command_names[] = {
    [COMMAND_PAIR] = "pair",
    [COMMAND_UNPAIR] = "unpair",
    [COMMAND_SET] = "set",
    [COMMAND_SWITCHOVER] = "switchover",
    [COMMAND_PROMOTE] = "promote",
    [COMMAND_RESYNC] = "resync",
    [COMMAND_VERIFY] = "verify",
    [COMMAND_DISCARD] = "discard",
    [COMMAND_STOP] = "stop",
    [COMMAND_CHECKPOINT] = "checkpoint",
    [COMMAND_STANDBY_START] = "standby start",
    [COMMAND_STANDBY_STOP] = "standby stop",
    [COMMAND_LOAD] = "load",
    [COMMAND_LIMIT] = "limit",
    [COMMAND_REPLACE] = "replace",
};

static void order_free(struct order *order)
{
    list_remove(&order->link);
    buffer_free(&order->command.output);
    free(order);
}

static void exit_cleanly(void *context)
{
    struct sim_node *node = context;
    story_count(COVER_CLEAN_STOP);
    node_kill(node, CRASH_PROCESS);
    node->start_due_us = node->sim->world.now_us + sim_between(node->sim, 0, 4 * SECOND);
}

static void order_done(struct command *command)
{
    struct order *order = container_of(command, struct order, command);
    struct sim_node *node = order->node;
    story(node->name, "%s: %s", command_names[command->kind],
          command->result == 0 ? "done" : command->error.text);
    if (command->result == -EINVAL || (command->result == -EBADMSG && !story_expects_rot &&
                                       !node->hurt && !node_peer(node)->hurt))
        story_fail("%s: %s", command_names[command->kind], command->error.text);
    if (command->result != 0)
        node->sim->last_refusal = command->error;
    if (command->result == 0 && command->kind == COMMAND_VERIFY)
        story_count(COVER_VERIFY);
    if (command->result == 0 && command->kind == COMMAND_SWITCHOVER)
        story_count(COVER_SWITCHOVER);
    if (command->kind == COMMAND_STOP)
        world_after(&node->sim->world, node_thread(node), 0, exit_cleanly, node);
    order_free(order);
}

static struct order *order_new(struct sim_node *node, enum command_kind kind, const char *text)
{
    struct order *order = xzalloc(sizeof(*order));
    text_copy(order->text, sizeof(order->text), text);
    order->node = node;
    order->command = (struct command){.kind = kind, .text = order->text, .done = order_done};
    return order;
}

static void order_arrives(void *context)
{
    struct order *order = context;
    struct sim_node *node = order->node;
    story(node->name, "command: %s %x %.*s", command_names[order->command.kind],
          order->command.flags, (int)strcspn(order->text, "\n"), order->text);
    bool rolls_back = (order->command.flags & COMMAND_FROM_STANDBY) != 0;
    /* A tenure cannot change its line, so a node with its front ends up is not forced to fork. */
    if (node->sim->oracle.forked && node->serving && !rolls_back)
        order->command.flags &= ~(unsigned)COMMAND_ACCEPT_DATA_LOSS;
    /* Half-way through a resync the rows are no tree, and the promotion is refused. */
    if (rolls_back && replica_store(node->replica) != NULL && !node_status(node)->partial)
        oracle_roll_back(&node->sim->oracle, store_staged(replica_store(node->replica)));
    replica_command(node->replica, &order->command);
    /* Nothing more may reach the copy between the look at it and the promotion. */
    if (rolls_back)
        driver_tick(&node->driver);
}

static void give(struct order *order)
{
    struct sim_node *node = order->node;
    if (node->replica == NULL || node->stopping) {
        free(order);
        return;
    }
    node->stopping = order->command.kind == COMMAND_STOP;
    list_append(&node->commands, &order->link);
    world_after(&node->sim->world, node_thread(node), 0, order_arrives, order);
}

void operator_command(struct sim_node *node, enum command_kind kind, unsigned flags,
                      const char *text)
{
    struct order *order = order_new(node, kind, text);
    order->command.flags = flags;
    give(order);
}

void operator_pair(struct sim_node *primary, struct sim_node *peer, const char *settings)
{
    struct order *order = order_new(primary, COMMAND_PAIR, settings);
    order->command.peer_address = peer->address;
    give(order);
}

void operator_force(struct sim_node *node, unsigned flags)
{
    struct sim *sim = node->sim;
    oracle_fork(&sim->oracle);
    sim->promoted = node;
    sim->promotions_before =
        MAX(sim->pair[0]->status.forced_promotions, sim->pair[1]->status.forced_promotions);
    operator_command(node, COMMAND_PROMOTE, COMMAND_ACCEPT_DATA_LOSS | flags, "");
}

bool operator_idle(struct sim *sim)
{
    for (struct sim_node *node = sim->nodes; node < sim->nodes + NODES; node++)
        if (!list_empty(&node->commands))
            return false;
    return true;
}

void operator_abandon(struct sim_node *node)
{
    while (!list_empty(&node->commands))
        order_free(container_of(list_shift(&node->commands), struct order, link));
}

enum line operator_line(struct sim_node *node)
{
    struct sim *sim = node->sim;
    bool forced = node_status(node)->forced_promotions > sim->promotions_before;
    if (!sim->oracle.forked)
        return LINE_MAIN;
    if (node == sim->promoted) {
        if (!forced && list_empty(&node->commands) && node->status.state != STATE_FAILED)
            oracle_cancel_fork(&sim->oracle);
        return forced ? LINE_FORCED : LINE_MAIN;
    }
    if (forced && node->status.state != STATE_FAILED) {
        struct store *store = replica_store(node->replica);
        story(node->name, "has joined the line of the promoted copy");
        if (oracle_merge(&sim->oracle, store_committed(store),
                         node->status.kept_diverged ? snapshot_view(store, SNAPSHOT_DIVERGED)
                                                    : NULL))
            story_count(COVER_DIVERGED_KEPT);
    }
    return LINE_MAIN;
}

static void count_outcome(struct sim_node *node)
{
    static const char *const outcomes[] = {"up to date", "log catch-up", "snapshot resync",
                                           "digest resync", "diverged"};
    const struct replica_status *status = &node->status;
    for (unsigned at = 0; at < ARRAY_SIZE(outcomes); at++)
        if (status->outcome != NULL && strcmp(status->outcome, outcomes[at]) == 0) {
            story_count(COVER_UP_TO_DATE + at);
            if (COVER_UP_TO_DATE + at == COVER_SNAPSHOT_RESYNC && node->was_partial)
                story_count(COVER_RESUMED_RESYNC);
        }
}

void operator_watch(struct sim_node *node)
{
    struct sim *sim = node->sim;
    if (node->watched_turns == sim->turns || node->box.machine.crashed)
        return;
    node->watched_turns = sim->turns;
    const struct replica_status *status = node_status(node);
    peering_beat(node);
    if (node->plan_arrived)
        count_outcome(node);
    node->plan_arrived = false;
    node->was_whole |= status->state == STATE_IN_SYNC;
    if (status->state == STATE_FAILED && !node->hurt)
        story_fail("%s has failed on a sound disk: %s", node->name, status->problem);
    operator_line(node);
}

static void look_after(struct sim_node *node)
{
    struct sim *sim = node->sim;
    const struct replica_status *status = node_status(node);
    if (status->state == STATE_FAILED && sim->world.now_us >= node->disk_fault_until_us) {
        story_count(COVER_FAILED_COPY);
        fault_crash(node, sim_chance(sim, 50) ? CRASH_POWER : CRASH_PROCESS, 0);
    } else if (status->state == STATE_DIVERGED && status->kept_diverged) {
        story_count(COVER_DISCARD);
        operator_command(node, COMMAND_DISCARD, 0, "");
    }
}

/* A lost disk needs a new copy, and the last copy may need a promotion. It must lose nothing. */
static void look_after_survivor(struct sim_node *node)
{
    struct sim *sim = node->sim;
    const struct replica_status *status = node_status(node);
    struct sim_node *peer = node_peer(node);
    if (node->tenure != NULL && node->tenure->attempt_count < sim->profile.clients)
        sim->survivor_idle_since_us = sim->world.now_us;
    if (status->primary && status->state != STATE_NO_QUORUM) {
        if (!peer->has_copy && !status->invites)
            operator_pair(node, peer, "");
    } else if (sim->world.now_us > sim->survivor_idle_since_us + SURVIVOR_TIMEOUT_US) {
        operator_command(node, COMMAND_PROMOTE, COMMAND_ACCEPT_DATA_LOSS, "");
        sim->survivor_idle_since_us = sim->world.now_us;
    }
}

/* The copy that kept the directory is paired again. One that has left it is as good as lost. */
static void look_after_unpaired(struct sim_node *node)
{
    struct sim *sim = node->sim;
    struct sim_node *other = sim->pair[sim->pair[0] == node];
    story_count(COVER_UNPAIRED);
    sim->unsettled = true;
    if (id_equal(node->status.directory, sim->directory)) {
        operator_pair(node, other, sim->profile.witness ? "witness=" WITNESS_ADDRESS : "");
        return;
    }
    if (!node->status.partial && !node->hurt)
        oracle_expect_past(&sim->oracle, store_committed(replica_store(node->replica)));
    fault_crash(node, CRASH_POWER, 0);
    node_wipe(node);
    sim->survivor = other;
    sim->survivor_idle_since_us = sim->world.now_us;
}

static void make_round(void *context)
{
    struct sim *sim = context;
    world_after(&sim->world, NULL, ROUND_US, make_round, sim);
    for (struct sim_node *node = sim->nodes; node < sim->nodes + NODES; node++) {
        if (node->replica == NULL || !list_empty(&node->commands))
            continue;
        operator_line(node);
        if (sim->pairs_again && node_status(node)->state == STATE_UNPAIRED) {
            look_after_unpaired(node);
            continue;
        }
        if (node == sim->survivor && node->status.paired)
            look_after_survivor(node);
        look_after(node);
    }
}

void operator_start(struct sim *sim)
{
    world_after(&sim->world, NULL, ROUND_US, make_round, sim);
}

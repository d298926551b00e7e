#include "tests/sim/sim.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#define EVENTS_MAX 5000000
#define TIMEOUT_US (300 * SECOND)
#define POLL_US (20 * MS)
#define QUIET_US (2 * SECOND)

static struct profile pick_profile(struct sim *sim)
{
    static const uint64_t timeouts_ms[] = {400, 1000, 2000, 2000};
    struct profile profile = {0};
    profile.witness = sim_chance(sim, 80);
    profile.strict = sim_chance(sim, 12);
    profile.forces = sim_chance(sim, 20);
    profile.rots = !profile.forces && sim_chance(sim, 10);
    profile.repeats = sim_chance(sim, 25);
    profile.released = sim_chance(sim, 10);
    profile.timeout_ms = timeouts_ms[sim_between(sim, 0, ARRAY_SIZE(timeouts_ms) - 1)];
    profile.resync_rate_bytes = sim_chance(sim, 50) ? 0 : MIB << sim_between(sim, 0, 4);
    profile.log_size = 64 * KIB << sim_between(sim, 0, 2);
    profile.network_us =
        sim_chance(sim, 70) ? sim_between(sim, 20, 300) : sim_between(sim, 1, 10) * MS;
    profile.think_us = sim_between(sim, 100, 500) * MS;
    profile.clients = sim_between(sim, 1, DOUBTS_MAX - 2);
    profile.witness_loss_percent = sim_chance(sim, 60) ? 0 : sim_between(sim, 1, 25);
    return profile;
}

struct sim *sim_new(uint64_t seed)
{
    struct sim *sim = xzalloc(sizeof(*sim));
    world_init(&sim->world, seed);
    story_begin(&sim->world);
    oracle_init(&sim->oracle);
    list_init(&sim->sockets);
    list_init(&sim->witness_calls);
    sim->profile = pick_profile(sim);
    box_init(&sim->scratch, &sim->world);
    box_init(&sim->backup, &sim->world);
    fault_wipe_witness(sim);
    for (unsigned index = 0; index < NODES; index++)
        node_init(&sim->nodes[index], sim, index);
    for (unsigned index = 0; index < NODES; index++)
        node_start(&sim->nodes[index]);
    node_create(&sim->nodes[0], &(struct replica_origin){.log_size = sim->profile.log_size});
    sim->directory = sim->nodes[0].status.directory;
    operator_start(sim);
    return sim;
}

void sim_free(struct sim *sim)
{
    for (struct sim_node *node = sim->nodes; node < sim->nodes + NODES; node++)
        if (node->up)
            node_kill(node, CRASH_PROCESS);
    for (struct sim_node *node = sim->nodes; node < sim->nodes + NODES; node++)
        machine_destroy(&node->box.machine);
    machine_destroy(&sim->scratch.machine);
    machine_destroy(&sim->backup.machine);
    network_free(sim);
    oracle_destroy(&sim->oracle);
    world_destroy(&sim->world);
    free(sim);
}

/* What must not happen from within one of the node's own calls. */
static void tend(struct sim_node *node)
{
    struct sim *sim = node->sim;
    if (node->up && node->box.machine.crashed) {
        story_count(COVER_MID_CALL_CRASH);
        fault_crash(node, node->box.machine.planned_crash, sim_between(sim, 0, 4 * SECOND));
    } else if (!node->up && !node->stays_down && sim->world.now_us >= node->start_due_us) {
        node_start(node);
    } else if (node->disks_due) {
        node->disks_due = false;
        inspect_acknowledged(node);
    }
}

void sim_run_turns(struct sim *sim, uint64_t duration_us, uint64_t turns)
{
    uint64_t end_us = sim->world.now_us + duration_us;
    for (uint64_t first_turn = sim->turns; sim->turns - first_turn < turns;) {
        if (!world_step(&sim->world, end_us)) {
            sim->world.now_us = end_us;
            return;
        }
        if (++sim->events > EVENTS_MAX)
            story_fail("the nodes are busy without end");
        for (struct sim_node *node = sim->nodes; node < sim->nodes + NODES; node++)
            tend(node);
    }
}

void sim_run(struct sim *sim, uint64_t duration_us)
{
    sim_run_turns(sim, duration_us, NEVER);
}

void sim_await(struct sim *sim, bool (*reached)(struct sim *sim), const char *what)
{
    uint64_t end_us = sim->world.now_us + TIMEOUT_US;
    while (!reached(sim) && sim->world.now_us < end_us)
        sim_run_turns(sim, POLL_US, 1);
    if (reached(sim))
        return;
    for (struct sim_node *node = sim->nodes; node < sim->nodes + NODES; node++) {
        const struct replica_status *status = node_status(node);
        if (node->has_copy)
            story_print(node->name, "%s at OSN %" PRIu64 ", %s: %s",
                        status->primary ? "primary" : "secondary", status->osn,
                        replica_state_name(status->state), status->problem);
    }
    story_fail("waited in vain for %s", what);
}

static bool has_served(struct sim *sim)
{
    return sim->last_server != NULL;
}

static bool have_met(struct sim *sim)
{
    return sim->nodes[1].has_copy && node_status(&sim->nodes[1])->outcome != NULL &&
           operator_idle(sim);
}

void sim_start_pairing(struct sim *sim)
{
    const struct profile *profile = &sim->profile;
    char settings[256];
    snprintf(settings, sizeof(settings),
             "witness=%s\nstrict=%s\npeer-timeout=%" PRIu64 "ms\nresync-rate=%" PRIu64 "\n",
             profile->witness ? WITNESS_ADDRESS : "", profile->strict ? "yes" : "no",
             profile->timeout_ms, profile->resync_rate_bytes);
    story("operator", "witness %d, strict %d, timeout %" PRIu64 " ms, log %" PRIu64 " KiB",
          profile->witness, profile->strict, profile->timeout_ms, profile->log_size / KIB);
    sim->pair[0] = &sim->nodes[0];
    sim->pair[1] = &sim->nodes[1];
    sim_await(sim, has_served, "the new directory to be served");
    operator_pair(sim->pair[0], sim->pair[1], settings);
}

void sim_pair(struct sim *sim)
{
    sim_start_pairing(sim);
    sim_await(sim, have_met, "the nodes to meet");
}

static bool reports(struct sim_node *node, enum replica_state state)
{
    return node->replica != NULL && !node->box.machine.crashed &&
           node->connections[CHANNEL_DATA] != NULL && node_status(node)->state == state;
}

struct sim_node *sim_primary_in(struct sim *sim, enum replica_state state)
{
    for (struct sim_node *node = sim->nodes; node < sim->nodes + NODES; node++) {
        if (!reports(node, state) || !node->status.primary)
            continue;
        struct socket *other = node->connections[CHANNEL_DATA]->other;
        if (other->node->connections[CHANNEL_DATA] == other && reports(other->node, state) &&
            !other->node->status.primary)
            return node;
    }
    return NULL;
}

bool sim_is_in_sync(struct sim *sim)
{
    return sim_primary_in(sim, STATE_IN_SYNC) != NULL;
}

bool sim_is_protected(struct sim *sim)
{
    struct sim_node *primary = sim_primary_in(sim, STATE_IN_SYNC);
    return primary != NULL && primary->tenure != NULL && operator_idle(sim) &&
           (primary->status.automatic_failover ||
            replica_settings(primary->replica)->witness[0] == 0);
}

static uint64_t applied_osn(struct sim_node *node)
{
    return store_applied_osn(replica_store(node->replica));
}

/* The primary makes changes of its own while clients rest, so waiting a while is not enough. */
static bool is_quiet(struct sim *sim)
{
    struct sim_node *primary = sim_primary_in(sim, STATE_IN_SYNC);
    return sim_is_protected(sim) && !sim->oracle.forked && primary->tenure->attempt_count == 0 &&
           primary->status.osn == node_peer(primary)->status.osn &&
           applied_osn(primary) == applied_osn(node_peer(primary));
}

static bool has_acknowledged(struct sim *sim)
{
    return sim->acknowledged > 0;
}

static int refuse_evidence(void *context, const char *name)
{
    const struct sim_node *node = context;
    if (strncmp(name, "meta", strlen("meta")) != 0)
        story_fail("%s has found a difference between the copies: %s", node->name, name);
    return 0;
}

void sim_await_change(struct sim *sim)
{
    sim->acknowledged = 0;
    sim_await(sim, has_acknowledged, "a change to succeed");
}

struct sim_node *sim_recover(struct sim *sim)
{
    faults_heal(sim);
    sim_await(sim, sim_is_protected, "the pair to come into sync");
    return sim_primary_in(sim, STATE_IN_SYNC);
}

void sim_converge(struct sim *sim)
{
    sim_recover(sim);
    sim_await_change(sim);
    sim->clients_rest = true;
    sim_await(sim, is_quiet, "the pair to come to rest");
    sim_run(sim, QUIET_US);
    sim_await(sim, is_quiet, "the pair to stay at rest");

    struct sim_node *primary = sim_primary_in(sim, STATE_IN_SYNC);
    inspect_equal(primary, node_peer(primary));
    for (struct sim_node *node = sim->nodes; node < sim->nodes + NODES; node++)
        node->box.home->disk.ops->list(&node->box.home->disk, refuse_evidence, node);
    oracle_finish(&sim->oracle);
    story("operator", "converged after %" PRIu64 " events", sim->events);
}

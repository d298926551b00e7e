/* Faults at random. Each strikes `node`, which is one of the pair or a copy that was replaced. */
#include <inttypes.h>

#include "tests/sim/bounds.h"
#include "tests/sim/sim.h"
#include "tests/support/memory_folder.h"

/* A blip, about as long as a lease, or an outage. */
static uint64_t pick_duration(struct sim *sim)
{
    uint64_t timeout_us = sim->profile.timeout_ms * MS;
    uint64_t dice = sim_between(sim, 0, 99);
    if (dice < 25)
        return sim_between(sim, 0, timeout_us / 4);
    if (dice < 55)
        return sim_between(sim, timeout_us / 2, 3 * timeout_us / 2);
    return sim_between(sim, timeout_us, dice < 96 ? 4 * timeout_us : 2 * MS * STALL_LIMIT_MS);
}

static enum crash pick_crash(struct sim *sim)
{
    return sim_chance(sim, 70) ? CRASH_POWER : CRASH_PROCESS;
}

static struct sim_node *other_of_pair(struct sim_node *node)
{
    return node->sim->pair[node->sim->pair[0] == node];
}

static void crash(struct sim_node *node)
{
    fault_crash(node, pick_crash(node->sim), pick_duration(node->sim));
}

static void crash_both(struct sim_node *node)
{
    crash(node);
    crash(other_of_pair(node));
}

/* On a node that is down, this strikes during its recovery. */
static void crash_between_calls(struct sim_node *node)
{
    struct sim *sim = node->sim;
    if (sim_chance(sim, 25))
        crash(node);
    uint64_t calls = sim_between(sim, 0, sim_chance(sim, 60) ? 8 : 100);
    story(node->name, "is to crash after %" PRIu64 " disk calls", calls);
    machine_crash_after(&node->box.machine, calls, pick_crash(sim));
}

static void freeze(struct sim_node *node)
{
    fault_freeze(node, pick_duration(node->sim));
}

static void stall(struct sim_node *node)
{
    fault_stall(node, pick_duration(node->sim));
}

static void partition(struct sim_node *node)
{
    struct sim *sim = node->sim;
    unsigned places[] = {node->index, other_of_pair(node)->index, WITNESS};
    uint64_t duration_us = pick_duration(sim);
    if (sim_chance(sim, 40)) {
        fault_cut(sim, places[0], places[1], duration_us);
        if (sim_chance(sim, 60))
            fault_cut(sim, places[0], WITNESS, duration_us);
        return;
    }
    for (unsigned from = 0; from < 3; from++)
        for (unsigned to = 0; to < 3; to++)
            if (from != to && sim_chance(sim, 35))
                fault_block(sim, places[from], places[to],
                            sim_chance(sim, 70) ? duration_us : pick_duration(sim));
}

static void lose_witness(struct sim_node *node)
{
    uint64_t duration_us = 2 * pick_duration(node->sim);
    for (unsigned place = 0; place < NODES; place++)
        fault_cut(node->sim, place, WITNESS, duration_us);
}

static void wipe_witness(struct sim_node *node)
{
    fault_wipe_witness(node->sim);
}

static void reset(struct sim_node *node)
{
    struct socket *socket = sim_chance(node->sim, 80) ? node->connections[CHANNEL_DATA]
                                                      : node->dials[CHANNEL_HEARTBEAT];
    story(node->name, "has a connection reset");
    if (socket != NULL)
        socket_reset(socket);
}

static void slow_network(struct sim_node *node)
{
    story("network", "is slow");
    node->sim->slow_until_us = node->sim->world.now_us + pick_duration(node->sim);
}

static void jump_clock(struct sim_node *node)
{
    story(node->name, "has its wall clock set");
    int64_t seconds = (int64_t)sim_between(node->sim, 0, 6000000) - 3000000;
    node->box.machine.host.wall_offset_ns = seconds * 1000000000;
}

static void fail_disk(struct sim_node *node)
{
    struct sim *sim = node->sim;
    struct box *box = &node->box;
    struct memory_disk *disks[] = {box->home, box->log, box->data, box->data};
    struct disk_fault fault = {.error = -EIO, .skip = sim_between(sim, 0, 5)};
    fault.operations = sim_between(sim, 1, DISK_ALL) & ~(DISK_READ | DISK_OPEN);
    fault.once = sim_chance(sim, 40);
    uint64_t part = sim_between(sim, 0, ARRAY_SIZE(disks) + 1);
    story(node->name, "has errors in part %" PRIu64 " of its disk", part);
    for (unsigned at = 0; at < ARRAY_SIZE(disks); at++)
        if (part == at || part > ARRAY_SIZE(disks))
            disks[at]->fault = fault;
    if (part >= ARRAY_SIZE(disks))
        box->database->commit_error = -EIO;
    fault_hurt(node, pick_duration(sim));
}

static void hang_disk(struct sim_node *node)
{
    struct sim *sim = node->sim;
    uint64_t duration_us = pick_duration(sim) * (sim_chance(sim, 50) ? 1 : 8);
    fault_hang(node, sim_between(sim, PART_LOG, PART_LOG | PART_DATA), duration_us);
    if (duration_us > STALL_LIMIT_MS * MS)
        sim_run(sim, sim_between(sim, 0, duration_us));
}

static void crawl(struct sim_node *node)
{
    struct sim *sim = node->sim;
    uint64_t duration_us = sim_between(sim, 0, 25 * SECOND);
    fault_crawl(node, sim_between(sim, SECOND / 2, 6 * SECOND), duration_us);
    sim_run(sim, sim_between(sim, 0, duration_us));
}

static void unplug(struct sim_node *node)
{
    fault_unplug(node, 2 * pick_duration(node->sim));
}

static void lose_large_packets(struct sim_node *node)
{
    fault_lose_large_packets(node->sim, 3 * pick_duration(node->sim));
}

static void fill_disk(struct sim_node *node)
{
    uint64_t duration_us = 2 * pick_duration(node->sim);
    fault_fill_disk(node, sim_between(node->sim, 0, 256 * KIB), duration_us);
    if (sim_chance(node->sim, 30))
        node->box.database->commit_error = -ENOSPC;
}

static void rot(struct sim_node *node)
{
    struct sim *sim = node->sim;
    const struct names *names = &node->box.data->folder->current;
    if (!sim->profile.rots || names->count == 0)
        return;
    story_expects_rot = true;
    for (unsigned count = 0; count < 4; count++) {
        const char *name = names->items[sim_between(sim, 0, names->count - 1)].text;
        uint64_t offset = sim_between(sim, 0, memory_disk_used_bytes(node->box.data) + MIB / 4);
        if (memory_disk_rot(node->box.data, name, offset))
            story(node->name, "has %s rot at %" PRIu64, name, offset);
    }
}

static bool is_settled(struct sim *sim)
{
    return !sim->unsettled && !sim->oracle.forked && operator_idle(sim);
}

static void lose_disk(struct sim_node *node)
{
    if (is_settled(node->sim) && sim_is_in_sync(node->sim) && node->status.connected)
        fault_lose_disk(node);
}

/* The old secondary keeps its copy, and goes on trying to take part. */
static void replace_secondary(struct sim_node *node)
{
    struct sim *sim = node->sim;
    struct sim_node *primary = sim_primary_in(sim, STATE_IN_SYNC);
    if (!is_settled(sim) || primary == NULL)
        return;
    struct sim_node *secondary = node_peer(primary);
    struct sim_node *spare = &sim->nodes[NODES - primary->index - secondary->index];
    fault_crash(spare, CRASH_POWER, 0);
    node_wipe(spare);
    fault_cut(sim, primary->index, secondary->index, 4 * MS * sim->profile.timeout_ms);
    sim_run(sim, sim_between(sim, 0, 3 * MS * sim->profile.timeout_ms));
    story_count(COVER_REPLACED);
    sim->unsettled = true;
    operator_pair(primary, spare, "");
}

static void force(struct sim_node *node)
{
    struct sim *sim = node->sim;
    if (!sim->profile.forces || !is_settled(sim) || (node != sim->pair[0] && node != sim->pair[1]))
        return;
    if (node->status.primary)
        node = other_of_pair(node);
    uint64_t timeout_us = sim->profile.timeout_ms * MS;
    fault_cut(sim, node->index, other_of_pair(node)->index, sim_between(sim, 3, 8) * timeout_us);
    sim_run(sim, sim_between(sim, 0, 3 * timeout_us));
    if (node->replica != NULL && !node->stopping)
        operator_force(node, node_status(node)->standby.shown ? COMMAND_FROM_STANDBY : 0);
}

/* The operator pairs them again: see look_after_unpaired. */
static void unpair(struct sim_node *node)
{
    struct sim *sim = node->sim;
    if (sim->profile.forces || !is_settled(sim) || !sim_is_in_sync(sim) || !node->status.connected)
        return;
    sim->unsettled = sim->pairs_again = true;
    operator_command(node, COMMAND_UNPAIR, 0, "");
}

static void stop(struct sim_node *node)
{
    operator_command(node, COMMAND_STOP, 0, "");
}

static void switch_over(struct sim_node *node)
{
    operator_command(node, COMMAND_SWITCHOVER, 0, "");
}

/* Without the flag, a promotion must be refused or else lose nothing. */
static void promote(struct sim_node *node)
{
    operator_command(node, COMMAND_PROMOTE, 0, "");
}

static void resync(struct sim_node *node)
{
    operator_command(node, COMMAND_RESYNC, sim_chance(node->sim, 80) ? COMMAND_FULL : 0, "");
}

static void verify(struct sim_node *node)
{
    operator_command(node, COMMAND_VERIFY, sim_chance(node->sim, 30) ? COMMAND_DEEP : 0, "");
}

static void change_settings(struct sim_node *node)
{
    static const char *const changes[] = {
        "peer-timeout=300ms",
        "peer-timeout=1s",
        "peer-timeout=4s",
        "resync-rate=0",
        "resync-rate=2MiB",
        "verify-interval=1s",
        "witness=",
        ("witness=" WITNESS_ADDRESS),
        ("witness=" OTHER_WITNESS_ADDRESS),
        "strict=yes",
        "strict=no",
    };
    struct sim *sim = node->sim;
    size_t count = ARRAY_SIZE(changes) - (sim->profile.strict ? 2 : 0);
    operator_command(node, COMMAND_SET, 0, changes[sim_between(sim, 0, count - 1)]);
}

static void use_standby(struct sim_node *node)
{
    static const enum command_kind uses[] = {COMMAND_CHECKPOINT, COMMAND_CHECKPOINT,
                                             COMMAND_STANDBY_STOP};
    if (!node_status(node)->standby.shown) {
        operator_command(node->status.primary ? other_of_pair(node) : node, COMMAND_STANDBY_START,
                         0, "");
        return;
    }
    inspect_standby(node);
    size_t use = sim_between(node->sim, 0, ARRAY_SIZE(uses) - 1);
    operator_command(use == 0 ? other_of_pair(node) : node, uses[use], 0, "");
}

static void fill_file(struct sim_node *node)
{
    clients_fill(node->sim, sim_between(node->sim, 0, 16) * node->sim->profile.log_size / 2);
}

static const struct {
    void (*strike)(struct sim_node *node);
    unsigned weight;
} kinds[] = {
    {crash, 12},
    {crash_both, 3},
    {crash_between_calls, 10},
    {freeze, 6},
    {stall, 3},
    {partition, 12},
    {lose_witness, 3},
    {wipe_witness, 3},
    {reset, 8},
    {slow_network, 2},
    {jump_clock, 1},
    {fail_disk, 4},
    {hang_disk, 3},
    {crawl, 1},
    {unplug, 4},
    {lose_large_packets, 2},
    {fill_disk, 3},
    {rot, 8},
    {lose_disk, 3},
    {replace_secondary, 2},
    {unpair, 3},
    {force, 14},
    {stop, 4},
    {switch_over, 6},
    {promote, 2},
    {resync, 3},
    {verify, 4},
    {change_settings, 5},
    {bounds_change_limit, 4},
    {bounds_change_quota, 2},
    {fill_file, 3},
    {use_standby, 6},
};

static struct sim_node *pick_node(struct sim *sim)
{
    struct sim_node *node = &sim->nodes[sim_between(sim, 0, NODES - 1)];
    bool any = node->has_copy && (sim->unsettled || sim_chance(sim, 20));
    return any ? node : sim->pair[sim_chance(sim, 50)];
}

static void note_pair(struct sim *sim)
{
    struct sim_node *primary = sim_primary_in(sim, STATE_IN_SYNC);
    if (primary == NULL || !operator_idle(sim))
        return;
    sim->pair[0] = primary;
    sim->pair[1] = node_peer(primary);
    sim->unsettled = false;
    sim->survivor = NULL;
}

void chaos_strike(struct sim *sim, unsigned faults)
{
    /* Each run leaves some kinds out, so that it has more of the others. */
    unsigned weights[ARRAY_SIZE(kinds)];
    unsigned total = 0;
    for (size_t at = 0; at < ARRAY_SIZE(kinds); at++)
        total += weights[at] = sim_chance(sim, 35) && at > 0 ? 0 : kinds[at].weight;

    for (; faults > 0; faults--) {
        /* Half of the faults come in the midst of what the last one has set off. */
        uint64_t pause_us = sim_between(sim, 0, 5 * MS * sim->profile.timeout_ms);
        sim_run_turns(sim, pause_us, sim_chance(sim, 50) ? sim_between(sim, 1, 30) : NEVER);
        if (sim_chance(sim, 70))
            clients_burst(sim, sim_between(sim, 1, 20));
        sim_run(sim, sim_chance(sim, 30) ? 0 : world_latency(&sim->world, sim->profile.network_us));
        note_pair(sim);

        struct sim_node *node = pick_node(sim);
        if (node->status.partial)
            inspect_older_copy(node);
        size_t kind = 0;
        for (uint64_t dice = sim_between(sim, 0, total - 1); dice >= weights[kind]; kind++)
            dice -= weights[kind];
        kinds[kind].strike(node);
    }
    sim_run(sim, pick_duration(sim));
    note_pair(sim);
}

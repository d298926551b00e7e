/* The script plays the daemon's part in a move: it carries the messages of each pass itself. */
#include "tests/sim/move.h"

#include "repl/prefill.h"
#include "tests/sim/script.h"

#define STEPS_MAX 100000

struct end {
    struct wire wire;
    struct sim_node *node;
    uint64_t incarnation;
    struct buffer sent; /* messages, each after its size */
};

static void queue(struct wire *wire, uint8_t type, struct bytes head, struct bytes tail)
{
    struct end *end = container_of(wire, struct end, wire);
    put_u32(&end->sent, (uint32_t)(1 + head.size + tail.size));
    put_u8(&end->sent, type);
    put_raw(&end->sent, head.data, head.size);
    put_raw(&end->sent, tail.data, tail.size);
}

static struct end end_at(struct sim_node *node)
{
    return (struct end){{.send = queue}, node, node_thread(node)->incarnation, {0}};
}

static bool is_in_pass(const struct end *end)
{
    return end->incarnation == node_thread(end->node)->incarnation &&
           prefill_of(end->node->replica)->phase != PREFILL_IDLE;
}

static void carry(struct end *from, const struct end *to)
{
    for (struct reader reader = reader_of(buffer_bytes(&from->sent)); reader.left > 0;) {
        struct bytes message = get_span(&reader, get_u32(&reader));
        if (is_in_pass(to))
            prefill_take_message(to->node->replica, message);
    }
    buffer_free(&from->sent);
}

static void disturb(struct sim *sim)
{
    struct sim_node *node = &sim->nodes[sim_between(sim, 0, NODES - 1)];
    if (sim_chance(sim, 60))
        fault_crash(node, sim_chance(sim, 50) ? CRASH_POWER : CRASH_PROCESS,
                    sim_between(sim, 0, 5 * SECOND));
    else if (sim_chance(sim, 50))
        isolate(node, sim_between(sim, 0, 5 * SECOND));
    else if (node->has_copy && !node_status(node)->partial)
        operator_command(node, COMMAND_SWITCHOVER, 0, "");
}

static bool all_are_ready(struct sim *sim)
{
    for (struct sim_node *node = sim->nodes; node < sim->nodes + NODES; node++)
        if (!node->up)
            return false;
    return has_settled(sim);
}

static struct sim_node *await_primary(struct sim *sim)
{
    sim_await(sim, all_are_ready, "the pair and the new node to be ready");
    return sim_primary_in(sim, STATE_IN_SYNC);
}

/* Returns whether it came to its end. */
static bool run_pass(struct sim *sim, uint64_t fault_step)
{
    struct sim_node *primary = await_primary(sim), *new = &sim->nodes[2];
    struct replica_origin origin = {.directory = sim->directory,
                                    .peer = node_status(node_peer(primary))->peer,
                                    .log_size = sim->profile.log_size};
    if (!new->has_copy)
        node_create(new, &origin);
    struct end ends[] = {end_at(node_peer(primary)), end_at(new)};
    struct error error;
    EXPECT(prefill_receive(new->replica, &ends[1].wire, &origin.peer, &error) == 0);
    EXPECT(prefill_send(ends[0].node->replica, &ends[0].wire, &error) == 0);
    for (uint64_t step = 0; is_in_pass(&ends[0]) && is_in_pass(&ends[1]); step++) {
        EXPECT(step < STEPS_MAX);
        if (sim_chance(sim, 10))
            clients_burst(sim, sim_between(sim, 1, 10));
        if (step == fault_step)
            disturb(sim);
        sim_run(sim, sim_between(sim, 0, 10 * MS));
        carry(&ends[0], &ends[1]);
        carry(&ends[1], &ends[0]);
    }
    bool ended = true;
    for (struct end *end = ends; end < ends + ARRAY_SIZE(ends); end++) {
        if (is_in_pass(end))
            prefill_abort(end->node->replica, "connection closed");
        ended &= end->incarnation == node_thread(end->node)->incarnation &&
                 prefill_of(end->node->replica)->result == 0;
        buffer_free(&end->sent);
    }
    return ended;
}

static void start(struct sim *sim)
{
    sim->profile.shares = sim_chance(sim, 70);
    start_pair(sim, sim_chance(sim, 80));
    clients_fill(sim, sim_between(sim, 0, 1400 * KIB));
    sim_run(sim, sim_between(sim, 0, 3 * SECOND));
}

static struct sim_node *replace(struct sim *sim)
{
    struct sim_node *primary = await_primary(sim);
    clients_burst(sim, 20);
    sim->unsettled = true;
    operator_command(primary, COMMAND_REPLACE, 0, sim->nodes[2].address);
    return primary;
}

void move_keeps_two_current_copies(struct sim *sim)
{
    start(sim);
    for (uint64_t left = sim_between(sim, 1, 3); left > 0; left--)
        EXPECT(run_pass(sim, NEVER));
    if (sim_chance(sim, 50)) {
        operator_command(await_primary(sim), COMMAND_SWITCHOVER, 0, "");
        EXPECT(run_pass(sim, NEVER));
    }
    struct sim_node *primary = replace(sim), *old = node_peer(primary), *new = &sim->nodes[2];
    node_status(new);
    EXPECT(node_peer(new) == primary);
    while (!operator_idle(sim)) {
        if (node_status(new)->partial && sim_chance(sim, 20))
            inspect_current(old, primary->tenure);
        sim_run_turns(sim, 100 * MS, 1);
    }
    inspect_current(new, primary->tenure);
    EXPECT(node_peer(sim_recover(sim)) == new);

    fault_crash(primary, CRASH_POWER, 20 * SECOND);
    fault_crash(new, CRASH_POWER, 20 * SECOND);
    fault_crash(old, CRASH_PROCESS, 0);
    sim_run(sim, 15 * SECOND);
    EXPECT(!old->serving);
}

void move_meets_faults(struct sim *sim)
{
    start(sim);
    for (uint64_t left = sim_between(sim, 1, 3); left > 0; left--)
        run_pass(sim, sim_between(sim, 0, 15));
    while (!run_pass(sim, NEVER))
        continue;
    replace(sim);
    sim_run_turns(sim, SECOND, sim_between(sim, 0, 40));
    disturb(sim);
}

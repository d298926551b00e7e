/* Scripts in which a part only half works, or a role changes at a bad moment. */
#include "tests/sim/sick.h"

#include "tests/sim/script.h"

static struct sim_node *start_ok(struct sim *sim)
{
    start_pair(sim, true);
    sim->profile.think_us = 200 * MS;
    sim_await(sim, has_settled, "the pair to settle");
    sim_await(sim, liveness_all_is_ok, "both nodes to say ok");
    return &sim->nodes[0];
}

static bool says(struct sim_node *node, const char *words)
{
    return strstr(node_status(node)->problem, words) != NULL;
}

static void await_b_within(struct sim *sim, uint64_t duration_us)
{
    uint64_t start_us = sim->world.now_us;
    sim_await(sim, b_serves, "the peer to serve");
    EXPECT(sim->world.now_us - start_us <= duration_us);
}

static void stop_for_good(struct sim_node *node)
{
    operator_command(node, COMMAND_STOP, 0, "");
    node->stays_down = true;
}

/* The link to the clients */

void primary_loses_its_client_link(struct sim *sim)
{
    start_pair(sim, sim_chance(sim, 70));
    fault_unplug(&sim->nodes[0], NEVER);
    await_b_within(sim, 5 * SECOND);
    sim_run(sim, 10 * SECOND);
    EXPECT(b_serves(sim) && says(&sim->nodes[0], "carrier") && says(&sim->nodes[1], "carrier"));
}

void both_lose_their_client_link(struct sim *sim)
{
    struct sim_node *primary = start_ok(sim);
    uint64_t epoch = node_status(primary)->epoch;
    fault_unplug(primary, 20 * SECOND + sim_between(sim, 0, 2 * SECOND));
    sim_run(sim, sim_between(sim, 0, SECOND));
    fault_unplug(&sim->nodes[1], 19 * SECOND);
    sim_run(sim, 15 * SECOND);
    EXPECT(!liveness_all_is_ok(sim));
    sim_run(sim, 15 * SECOND);
    EXPECT(a_serves(sim) && node_status(primary)->epoch == epoch && liveness_all_is_ok(sim));
}

void client_links_flap_in_turn(struct sim *sim)
{
    start_ok(sim);
    sim->profile.think_us = SECOND;
    unsigned moves = 0;
    for (unsigned turn = 0; turn < 30; turn++) {
        bool before = a_serves(sim);
        fault_unplug(&sim->nodes[turn % 2], 3 * SECOND);
        sim_run(sim, 5 * SECOND);
        moves += a_serves(sim) != before;
    }
    EXPECT(moves >= 1 && moves <= 4);
}

void switchover_to_an_unfit_peer_is_refused(struct sim *sim)
{
    struct sim_node *primary = start_ok(sim);
    uint64_t epoch = node_status(primary)->epoch;
    fault_unplug(&sim->nodes[1], NEVER);
    sim_run(sim, 600 * MS);
    operator_command(&sim->nodes[sim_chance(sim, 50)], COMMAND_SWITCHOVER, 0, "");
    sim_run(sim, 2 * SECOND);
    EXPECT(operator_idle(sim) && strstr(sim->last_refusal.text, "carrier") != NULL);
    EXPECT(a_serves(sim) && node_status(primary)->epoch == epoch);
}

/* Disks */

void idle_primary_has_a_disk_hang(struct sim *sim)
{
    struct sim_node *primary = start_ok(sim);
    rest(sim);
    fault_hang(primary, sim_between(sim, PART_LOG, PART_LOG | PART_DATA), NEVER);
    /* The directory's thread may be the next to wait for it. */
    uint64_t delay_us = sim_between(sim, 0, 12 * SECOND);
    sim_run(sim, delay_us);
    if (sim_chance(sim, 50))
        fault_stall(primary, 30 * SECOND);
    await_b_within(sim, 20 * SECOND - delay_us);
    sim->clients_rest = false;
}

void both_disks_hang(struct sim *sim)
{
    struct sim_node *primary = start_ok(sim);
    uint64_t epoch = node_status(primary)->epoch;
    for (unsigned at = 0; at < 2; at++)
        fault_hang(&sim->nodes[at], PART_LOG | PART_DATA, 30 * SECOND);
    sim_run(sim, 25 * SECOND);
    EXPECT(says(primary, "disk"));
    sim_run(sim, 20 * SECOND);
    EXPECT(a_serves(sim) && node_status(primary)->epoch == epoch && liveness_all_is_ok(sim));
}

void primary_crawls(struct sim *sim)
{
    start_pair(sim, sim_chance(sim, 70));
    sim->profile.think_us = 200 * MS;
    fault_crawl(&sim->nodes[0], 3 * SECOND, NEVER);
    await_b_within(sim, sim->profile.witness ? 20 * SECOND : 60 * SECOND);
    EXPECT(liveness_is_served_within(sim, 10 * SECOND));
}

/* The longest time in which no change was acknowledged. */
static uint64_t longest_stall_us(struct sim *sim, uint64_t duration_us)
{
    uint64_t longest_us = 0;
    for (uint64_t end_us = sim->world.now_us + duration_us; sim->world.now_us < end_us;) {
        uint64_t start_us = sim->world.now_us;
        perform(&sim->nodes[0], &(struct fs_request){.op = FS_SETATTR,
                                                     .file = FS_ROOT,
                                                     .set = FS_SET_MODE,
                                                     .values.mode = ODD_MODE});
        longest_us = MAX(longest_us, sim->world.now_us - start_us);
        sim_run(sim, 100 * MS);
    }
    return longest_us;
}

void secondary_crawls(struct sim *sim)
{
    struct sim_node *primary = start_ok(sim);
    fault_crawl(&sim->nodes[1], sim_between(sim, 1500 * MS, 9 * SECOND), NEVER);
    sim_run(sim, 20 * SECOND);
    EXPECT(node_status(primary)->state == STATE_OUT_OF_SYNC);
    EXPECT(longest_stall_us(sim, 60 * SECOND) < SECOND);
    EXPECT(says(primary, "left behind"));
}

/* It cannot say how its disk is, so it is simply tried again. */
void released_secondary_crawls(struct sim *sim)
{
    use_defaults(sim, true);
    sim->profile.released = true;
    sim->profile.think_us = 200 * MS;
    sim_pair(sim);
    sim_recover(sim);
    fault_crawl(&sim->nodes[1], 5 * SECOND, NEVER);
    sim_run(sim, 20 * SECOND);
    EXPECT(longest_stall_us(sim, 90 * SECOND) < 2 * SECOND);
}

void strict_pair_waits_for_a_slow_secondary(struct sim *sim)
{
    struct sim_node *primary = start_ok(sim);
    operator_command(primary, COMMAND_SET, 0, "strict=yes");
    sim_await(sim, operator_idle, "the setting");
    fault_crawl(&sim->nodes[1], 3 * SECOND, NEVER);
    EXPECT(longest_stall_us(sim, 30 * SECOND) > 2 * SECOND);
    EXPECT(node_status(primary)->state == STATE_IN_SYNC && !liveness_all_is_ok(sim));
}

/* The network */

void large_packets_are_lost(struct sim *sim)
{
    struct sim_node *primary = start_ok(sim);
    sim->clients_rest = sim_chance(sim, 30);
    fault_lose_large_packets(sim, NEVER);
    EXPECT(longest_stall_us(sim, 17 * SECOND) < 8 * SECOND);
    EXPECT(longest_stall_us(sim, 40 * SECOND) < SECOND);
    EXPECT(says(primary, "MTU") && primary->status.state == STATE_OUT_OF_SYNC);
    sim->large_lost_until_us = 0;
    sim->clients_rest = false;
    sim_run(sim, 20 * SECOND);
    EXPECT(liveness_all_is_ok(sim));
}

void secondary_loses_the_witness(struct sim *sim)
{
    struct sim_node *primary = start_ok(sim), *secondary = &sim->nodes[1];
    fault_cut(sim, 1, WITNESS, NEVER);
    sim_run(sim, 5 * SECOND);
    EXPECT(says(primary, "witness") && says(secondary, "witness"));
    EXPECT(!primary->status.automatic_failover && !secondary->status.automatic_failover);
    operator_command(primary, COMMAND_SWITCHOVER, 0, "");
    await_b_within(sim, 3 * SECOND);
}

/* Changes of role */

/* The peer dies at any step before it has asked for the ticket back. */
void peer_dies_during_a_clean_stop(struct sim *sim)
{
    struct sim_node *primary = start_ok(sim), *secondary = &sim->nodes[1];
    bool before = sim_chance(sim, 30);
    if (!before) {
        operator_command(primary, COMMAND_STOP, 0, "");
        for (uint64_t turns = sim_between(sim, 0, 16); turns > 0; turns--)
            if (!node_status(secondary)->serving)
                sim_run_turns(sim, SECOND, 1);
    }
    fault_crash(secondary, CRASH_POWER, NEVER);
    if (before)
        operator_command(primary, COMMAND_STOP, 0, "");
    sim_await(sim, operator_idle, "the stop");
    EXPECT(liveness_is_served_within(sim, 10 * SECOND));
}

/* It stalls at any step of the handover, for longer than the witness is waited for. */
void slow_peer_dies_during_a_switchover(struct sim *sim)
{
    struct sim_node *primary = start_ok(sim), *secondary = &sim->nodes[1];
    rest(sim);
    operator_command(primary, COMMAND_SWITCHOVER, 0, "");
    for (uint64_t turns = sim_between(sim, 0, 16); turns > 0 && a_serves(sim); turns--)
        sim_run_turns(sim, SECOND, 1);
    fault_stall(secondary, 1500 * MS);
    for (uint64_t end_us = sim->world.now_us + 5 * SECOND;
         node_status(primary)->primary && sim->world.now_us < end_us;)
        sim_run_turns(sim, SECOND, 1);
    fault_crash(secondary, CRASH_POWER, NEVER);
    sim->clients_rest = false;
    EXPECT(liveness_is_served_within(sim, 10 * SECOND));
}

void witness_and_a_node_are_stopped(struct sim *sim)
{
    start_ok(sim);
    struct sim_node *stopped = &sim->nodes[sim_chance(sim, 50)];
    bool witness_first = sim_chance(sim, 50);
    if (!witness_first) {
        stop_for_good(stopped);
        sim_await(sim, operator_idle, "the stop");
    }
    for (unsigned place = 0; place < NODES; place++)
        fault_cut(sim, place, WITNESS, NEVER);
    if (witness_first) {
        sim_run(sim, sim_between(sim, 0, 3 * SECOND));
        stop_for_good(stopped);
        sim_await(sim, operator_idle, "the stop");
    }
    EXPECT(liveness_is_served_within(sim, 4 * SECOND));
}

void both_are_stopped_at_once(struct sim *sim)
{
    start_ok(sim);
    stop_for_good(&sim->nodes[0]);
    stop_for_good(&sim->nodes[1]);
    sim_await(sim, operator_idle, "the stops");
    sim_run(sim, 5 * SECOND);
    sim->nodes[sim_chance(sim, 50)].stays_down = false;
    EXPECT(liveness_is_served_within(sim, 8 * SECOND));
}

void node_dies_as_the_ticket_is_replaced(struct sim *sim)
{
    struct sim_node *primary = start_ok(sim);
    sim->profile.think_us = 2 * SECOND;
    operator_command(primary, COMMAND_SET, 0, "peer-timeout=1s");
    sim_run(sim, 280 * SECOND);
    sim_await(sim, liveness_all_is_ok, "both nodes to say ok");
    uint64_t generation = sim->witnesses[0].ticket.generation;
    for (uint64_t end_us = sim->world.now_us + 320 * SECOND;
         sim->witnesses[0].ticket.generation == generation;) {
        EXPECT(sim->world.now_us < end_us);
        sim_run_turns(sim, SECOND, 1);
    }
    for (uint64_t turns = sim_between(sim, 0, 12); turns > 0; turns--) {
        EXPECT(liveness_all_is_ok(sim));
        sim_run_turns(sim, SECOND, 1);
    }
    fault_crash(&sim->nodes[sim_chance(sim, 25)], CRASH_POWER, NEVER);
    EXPECT(liveness_is_served_within(sim, 3 * SECOND));
}

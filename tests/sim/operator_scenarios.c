/* Scripts of backups, long outages, and what operators do. */
#include "tests/sim/operator_scenarios.h"

#include <sys/stat.h>

#include "fs/snapshot.h"
#include "resync/progress.h"
#include "tests/sim/script.h"

#define POLL_US 50

/* Backups */

/* Nothing but the age of its ticket shows that the backup is stale. */
void old_backup_returns_while_its_peer_is_away(struct sim *sim)
{
    start_pair(sim, true);
    sim->profile.think_us = 2 * SECOND;
    operator_command(&sim->nodes[0], COMMAND_SET, 0, "peer-timeout=400ms");
    sim_run(sim, SECOND);
    struct sim_node *restored = &sim->nodes[sim_chance(sim, 50)];
    box_assign(&sim->backup, &restored->box);
    sim_run(sim, 130 * SECOND);
    sim_await(sim, sim_is_protected, "the end of a ticket's renewal");

    fault_crash(node_peer(restored), CRASH_POWER, NEVER);
    fault_crash(restored, CRASH_POWER, 0);
    box_assign(&restored->box, &sim->backup);
    sim_run(sim, 10 * SECOND);
    EXPECT(!restored->serving && node_status(restored)->problem[0] != '\0');
}

/* Resync */

void promotion_finds_no_room(struct sim *sim)
{
    struct sim_node *secondary = &sim->nodes[1];
    strand_partial_secondary(sim);
    struct progress before, after;
    progress_load(replica_store(secondary->replica), &before);
    secondary->box.data->capacity_bytes = 0;
    operator_force(secondary, 0);
    sim_await(sim, operator_idle, "the refusal");
    EXPECT(node_status(secondary)->partial && !secondary->status.primary);
    EXPECT(secondary->status.state != STATE_FAILED);
    inspect_older_copy(secondary);
    progress_load(replica_store(secondary->replica), &after);
    EXPECT(after.serial > 0 && after.serial == before.serial);
}

void passing_files_cost_no_resync(struct sim *sim)
{
    struct sim_node *primary = &sim->nodes[0];
    start_pair(sim, true);
    rest(sim);
    isolate(&sim->nodes[1], NEVER);
    for (unsigned count = 0; count < 300; count++) {
        struct fs_request create = {
            .op = FS_CREATE, .dir = FS_ROOT, .name = "passing", .values.mode = S_IFREG | 0666};
        perform(primary, &create);
        perform(primary, &(struct fs_request){.op = FS_WRITE,
                                              .file = create.attr.id,
                                              .data = {(const uint8_t *)"x", 1}});
        perform(primary, &(struct fs_request){.op = FS_UNLINK, .dir = FS_ROOT, .name = "passing"});
    }
    uint64_t sent = node_status(primary)->counters.resync_sent_bytes;
    /* Less than any row of theirs would take, also if the resync has to start again. */
    EXPECT(sim_recover(sim)->status.counters.resync_sent_bytes - sent < (uint64_t)300 * 16);
    sim->clients_rest = false;
}

/* Each restart begins an epoch, and there are more of them than a history holds. */
void primary_restarts_often_in_one_outage(struct sim *sim)
{
    struct sim_node *primary = &sim->nodes[0], *secondary = &sim->nodes[1];
    start_pair(sim, true);
    sim->profile.think_us = SECOND;
    fault_crash(secondary, CRASH_POWER, NEVER);
    expect_change_within(sim, 5 * SECOND);
    for (unsigned count = 0; count < 70; count++) {
        fault_crash(primary, CRASH_PROCESS, 0);
        sim_await(sim, a_serves, "the restart");
        perform(primary, &(struct fs_request){.op = FS_SETATTR,
                                              .file = FS_ROOT,
                                              .set = FS_SET_MODE,
                                              .values.mode = ODD_MODE});
    }
    sim_recover(sim);
    EXPECT(!node_status(secondary)->kept_diverged);
}

/* The view was hidden for the promotion, so nobody would know that its snapshot takes space. */
void standby_promotion_times_out(struct sim *sim)
{
    struct sim_node *secondary = &sim->nodes[1];
    start_pair(sim, false);
    operator_command(secondary, COMMAND_STANDBY_START, 0, "");
    sim_await(sim, operator_idle, "the standby view");
    secondary->box.machine.host.jobs_hang_until_us = NEVER;
    sim_run(sim, 7 * SECOND);
    operator_force(secondary, COMMAND_FROM_STANDBY);
    sim_await(sim, operator_idle, "the promotion to give up");
    struct snapshot_info view;
    snapshot_describe(replica_store(secondary->replica), SNAPSHOT_STANDBY, &view);
    EXPECT(!node_status(secondary)->primary && !secondary->status.standby.shown);
    EXPECT(!view.exists && secondary->status.standby.trouble[0] != '\0');
}

/* A fault strikes at some step of a checkpoint. Once the command has ended, the view stays put. */
void checkpoint_has_a_definite_outcome(struct sim *sim)
{
    struct sim_node *secondary = &sim->nodes[1];
    start_pair(sim, true);
    operator_command(secondary, COMMAND_STANDBY_START, 0, "");
    sim_await(sim, operator_idle, "the standby view");
    for (unsigned round = 0; round < 8 && !node_status(secondary)->primary; round++) {
        uint64_t before = secondary->status.standby.osn;
        struct sim_node *asked = &sim->nodes[sim_chance(sim, 50)];
        sim->last_refusal = (struct error){0};
        operator_command(asked, COMMAND_CHECKPOINT, 0, "");
        sim_run_turns(sim, SECOND, sim_between(sim, 0, 40));
        if (sim_chance(sim, 50))
            fault_cut(sim, 0, 1, 7 * SECOND);
        else
            fault_freeze(node_peer(asked), 7 * SECOND);
        sim_await(sim, operator_idle, "the checkpoint to end");

        uint64_t after = node_status(secondary)->standby.osn;
        if (!error_is_set(&sim->last_refusal))
            EXPECT(after > before);
        else if (asked == secondary || strstr(sim->last_refusal.text, "stays where") != NULL)
            EXPECT(after == before);
        sim_run(sim, 8 * SECOND);
        sim_await(sim, has_settled, "the pair to be in sync again");
        EXPECT(node_status(secondary)->standby.osn == after);
    }
}

/* Status and schedules */

static void expect_in_sync_for(struct sim *sim, uint64_t duration_us)
{
    for (uint64_t end_us = sim->world.now_us + duration_us; sim->world.now_us < end_us;) {
        sim_run_turns(sim, POLL_US, 1);
        EXPECT(sim_is_in_sync(sim));
    }
}

void witness_trouble_leaves_the_state_in_sync(struct sim *sim)
{
    start_pair(sim, true);
    fault_cut(sim, 0, WITNESS, 5 * SECOND);
    expect_in_sync_for(sim, 4 * SECOND);
    EXPECT(!sim_is_protected(sim));
    expect_in_sync_for(sim, 4 * SECOND);
    fault_wipe_witness(sim);
    expect_in_sync_for(sim, 4 * SECOND);

    operator_command(&sim->nodes[0], COMMAND_SET, 0, "witness=" OTHER_WITNESS_ADDRESS);
    while (!operator_idle(sim))
        expect_in_sync_for(sim, 1);
    /* The command returns only when the new witness would allow a takeover. */
    fault_crash(&sim->nodes[0], CRASH_POWER, NEVER);
    sim_await(sim, b_serves, "the takeover");
}

void restarts_do_not_put_off_verifies(struct sim *sim)
{
    struct sim_node *primary = &sim->nodes[0];
    start_pair(sim, false);
    operator_command(primary, COMMAND_SET, 0, "verify-interval=30s\ndeep-verify-interval=30s");
    rest(sim);
    struct integrity_status before = node_status(primary)->integrity;
    for (unsigned count = 0; count < 4; count++) {
        fault_crash(primary, CRASH_PROCESS, 0);
        sim_run(sim, 10 * SECOND);
    }
    const struct integrity_status *after = &node_status(primary)->integrity;
    EXPECT(after->last_deep_verify_ns > before.last_deep_verify_ns);

    operator_command(primary, COMMAND_SET, 0, "deep-verify-interval=0");
    before = *after;
    for (unsigned count = 0; count < 4; count++) {
        sim_run(sim, 10 * SECOND);
        fault_crash(primary, CRASH_PROCESS, 0);
    }
    sim_recover(sim);
    EXPECT(node_status(primary)->integrity.last_verify_ns > before.last_verify_ns);
    sim->clients_rest = false;
}

/* Unpairing */

static void disturb(struct sim *sim, struct sim_node *node)
{
    uint64_t dice = sim_between(sim, 0, 4);
    uint64_t duration_us = sim_between(sim, 0, 3 * MS * sim->profile.timeout_ms);
    if (dice == 0)
        fault_crash(node, CRASH_POWER, duration_us);
    else if (dice == 1)
        machine_crash_after(&node->box.machine, sim_between(sim, 0, 12), CRASH_POWER);
    else if (dice == 2)
        fault_cut(sim, sim->pair[0]->index, sim->pair[1]->index, duration_us);
    else if (dice == 3 && node->connections[CHANNEL_DATA] != NULL)
        socket_reset(node->connections[CHANNEL_DATA]);
}

static bool is_served(struct sim *sim)
{
    return sim->last_server->tenure != NULL && node_status(sim->last_server)->serving;
}

/* Whatever has happened, the directory goes on with all its data, and the other copy is whole. */
static void pair_again(struct sim *sim)
{
    sim_run(sim, 15 * SECOND);
    faults_heal(sim);
    sim_run(sim, 5 * SECOND);
    sim_await(sim, is_served, "the directory to be served");
    sim_await_change(sim);

    struct sim_node *server = sim->last_server, *other = &sim->nodes[server == &sim->nodes[0]];
    EXPECT(id_equal(node_status(&sim->nodes[0])->directory, sim->directory));
    if (node_status(other)->paired && node_status(server)->paired)
        return;
    if (!other->status.paired)
        oracle_expect_past(&sim->oracle, store_committed(replica_store(other->replica)));
    fault_crash(other, CRASH_POWER, 0);
    node_wipe(other);
    operator_pair(server, other, sim->profile.witness ? "witness=" WITNESS_ADDRESS : "");
}

void unpair_meets_a_fault(struct sim *sim)
{
    start_pair(sim, sim_chance(sim, 70));
    operator_command(&sim->nodes[sim_chance(sim, 50)], COMMAND_UNPAIR, 0, "");
    sim_run_turns(sim, 100 * MS, sim_between(sim, 1, 8));
    disturb(sim, &sim->nodes[sim_chance(sim, 50)]);
    pair_again(sim);
}

static bool a_does_not_serve(struct sim *sim)
{
    return !node_status(&sim->nodes[0])->serving;
}

static bool a_is_connected(struct sim *sim)
{
    return sim->nodes[0].up && node_status(&sim->nodes[0])->connected;
}

/* For a moment after a reset or a restart the primary does not serve, though nobody else will. */
void unpair_comes_before_the_primary_serves(struct sim *sim)
{
    struct sim_node *primary = &sim->nodes[0];
    start_pair(sim, true);
    if (sim_chance(sim, 50)) {
        socket_reset(primary->connections[CHANNEL_DATA]);
        sim_await(sim, a_does_not_serve, "the reset");
    } else {
        fault_crash(primary, CRASH_PROCESS, 0);
        sim_await(sim, a_is_connected, "the meeting");
    }
    operator_command(primary, COMMAND_UNPAIR, 0, "");
    pair_again(sim);
}

/* The primary reads the command and the end of the connection in one go, and has no witness to
 * turn to. The secondary has reported a failure, so the primary must not leave the directory. */
void forwarded_unpair_outlives_its_session(struct sim *sim)
{
    struct sim_node *primary = &sim->nodes[0], *secondary = &sim->nodes[1];
    start_pair(sim, true);
    fault_cut(sim, 0, WITNESS, NEVER);
    uint64_t turns = sim->turns;
    operator_command(secondary, COMMAND_UNPAIR, 0, "");
    while (sim->turns == turns)
        sim_run_turns(sim, SECOND, 1);
    peering_receive(primary->connections[CHANNEL_DATA], PACKET_CLOSE, (struct bytes){0});
    fault_cut(sim, 0, 1, NEVER);
    pair_again(sim);
}

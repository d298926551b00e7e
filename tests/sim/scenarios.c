/* The scripts of a run. Each is checked like any other run, and ends in sim_converge. */
#include "fs/snapshot.h"
#include "nvlog/format.h"
#include "tests/sim/bounds.h"
#include "tests/sim/damage.h"
#include "tests/sim/move.h"
#include "tests/sim/operator_scenarios.h"
#include "tests/sim/script.h"
#include "tests/sim/sick.h"

static void random_faults(struct sim *sim)
{
    /* A step of the tidying fits any real log, but only the largest of these. */
    sim->profile.shares = !sim->profile.released && sim->profile.log_size == 256 * KIB;
    if (sim_chance(sim, 30))
        clients_fill(sim, sim_between(sim, 0, 1400 * KIB));
    clients_burst(sim, sim_between(sim, 0, 30));
    sim_run(sim, sim_between(sim, 0, SECOND));
    sim_pair(sim);
    if (sim->profile.shares && sim_chance(sim, 30))
        keeper_set_schedule(sim);
    chaos_strike(sim, sim_between(sim, 8, 45));
    liveness_check(sim);
}

/* Failover */

static void primary_loses_power(struct sim *sim)
{
    start_pair(sim, true);
    fault_crash(&sim->nodes[0], CRASH_POWER, NEVER);
    expect_change_within(sim, 4 * SECOND);
}

static void secondary_vanishes(struct sim *sim)
{
    start_pair(sim, true);
    isolate(&sim->nodes[1], NEVER);
    expect_change_within(sim, 3 * SECOND);
    EXPECT(!b_serves(sim));
}

static void primary_is_cut_off(struct sim *sim)
{
    start_pair(sim, true);
    sim->profile.clients = DOUBTS_MAX;
    isolate(&sim->nodes[0], NEVER);
    sim_await(sim, b_serves, "the takeover");
    sim_run(sim, SECOND);
}

static void primary_thaws(struct sim *sim)
{
    start_pair(sim, true);
    fault_freeze(&sim->nodes[0], 6 * SECOND);
    isolate(&sim->nodes[0], 10 * SECOND);
    sim_run(sim, 10 * SECOND);
    EXPECT(b_serves(sim));
}

static void witness_and_then_secondary_are_lost(struct sim *sim)
{
    start_pair(sim, true);
    for (unsigned place = 0; place < NODES; place++)
        fault_cut(sim, place, WITNESS, NEVER);
    for (unsigned round = 0; round < 5; round++)
        expect_change_within(sim, 1500 * MS);
    sim_run(sim, 2 * SECOND);
    fault_crash(&sim->nodes[1], CRASH_POWER, NEVER);
    expect_change_within(sim, 3 * SECOND);
}

static void stale_copy_returns_alone(struct sim *sim)
{
    start_pair(sim, true);
    fault_crash(&sim->nodes[1], CRASH_POWER, NEVER);
    expect_change_within(sim, 3 * SECOND);
    fault_crash(&sim->nodes[0], CRASH_POWER, NEVER);
    if (sim_chance(sim, 50))
        fault_wipe_witness(sim);
    sim->nodes[1].start_due_us = 0;
    sim_run(sim, 20 * SECOND);
    EXPECT(!sim->nodes[1].serving && node_status(&sim->nodes[1])->problem[0] != '\0');
}

static void primary_disk_hangs(struct sim *sim)
{
    start_pair(sim, true);
    sim->nodes[0].box.log->writes_hang_until_us = NEVER;
    sim_run(sim, STALL_LIMIT_MS * MS + 6 * SECOND);
    EXPECT(b_serves(sim));
}

/* With no witness the takeover needs no lease to end, so only the cached answers hold it up. */
static void primary_disk_fails_as_they_meet(struct sim *sim)
{
    start_pair(sim, false);
    fault_crash(&sim->nodes[1], CRASH_PROCESS, 0);
    fault_cut(sim, 0, 1, 3 * SECOND);
    sim_run(sim, 2900 * MS);
    /* No promise may stand: heartbeats go to a thread that does not run. */
    sim->nodes[1].heart.frozen_until_us = sim->world.now_us + 2 * SECOND;
    faults_heal(sim);
    sim_await(sim, has_settled, "the pair to come into sync");
    clients_burst(sim, 50);
    sim_run(sim, 5 * MS);
    sim->nodes[0].box.log->fault = (struct disk_fault){DISK_WRITE_DURABLE, .error = -EIO};
    fault_hurt(&sim->nodes[0], NEVER);
    sim_await(sim, b_serves, "the takeover");
}

static bool b_is_primary(struct sim *sim)
{
    return node_status(&sim->nodes[1])->primary;
}

/* The new primary's last records never reach its disk, but the old one has them. */
static void new_primary_loses_its_log_tail(struct sim *sim)
{
    start_pair(sim, true);
    struct sim_node *heir = &sim->nodes[1];
    heir->box.log->writes_hang_until_us = NEVER;
    heir->box.log->keep_percent = 0;
    sim_run(sim, 500 * MS);
    fault_crash(&sim->nodes[0], CRASH_PROCESS, NEVER);
    sim_await(sim, b_is_primary, "the takeover");
    sim->nodes[0].start_due_us = 0;
    sim_run(sim, 3 * SECOND);
    fault_crash(heir, CRASH_POWER, 0);
}

static bool a_is_down(struct sim *sim)
{
    return !sim->nodes[0].up;
}

static bool a_is_up(struct sim *sim)
{
    return sim->nodes[0].up;
}

/* Only the secondary has the last records, so the primary must not answer before it has waited. */
static void primary_crashes_as_it_wins_the_witness(struct sim *sim)
{
    start_pair(sim, true);
    struct sim_node *primary = &sim->nodes[0], *secondary = &sim->nodes[1];
    primary->box.log->writes_hang_until_us = NEVER;
    primary->box.log->keep_percent = 0;
    sim_run(sim, 100 * MS);
    machine_crash_after(&primary->box.machine, 0, CRASH_POWER);
    fault_crash(secondary, CRASH_PROCESS, NEVER);
    sim_await(sim, a_is_down, "the crash");
    primary->box.log->writes_hang_until_us = 0;
    sim_await(sim, a_is_up, "the restart");
    sim_run(sim, 100 * MS);
    EXPECT(primary->tenure == NULL);
    secondary->start_due_us = 0;
}

static void primary_restarts_before_first_meeting(struct sim *sim)
{
    use_defaults(sim, sim_chance(sim, 50));
    isolate(&sim->nodes[0], NEVER);
    sim_start_pairing(sim);
    sim_await(sim, operator_idle, "the pair command");
    fault_crash(&sim->nodes[0], CRASH_POWER, 0);
    /* It starts within a second, and then gives the witness one timeout. */
    expect_change_within(sim, 4 * SECOND);
}

static void switchover_meets_a_reset(struct sim *sim)
{
    start_pair(sim, true);
    fault_block(sim, 1, 0, 100 * MS);
    operator_command(&sim->nodes[1], COMMAND_SWITCHOVER, 0, "");
    sim_run(sim, MS);
    socket_reset(sim->nodes[1].connections[CHANNEL_DATA]);
    sim_run(sim, 5 * SECOND);
    EXPECT(operator_idle(sim) && b_serves(sim));
}

/* Resync */

/* A primary of release 0.1.0 hears nothing of its secondary's room, and so loses it. */
static void secondary_disk_fills(struct sim *sim)
{
    use_defaults(sim, true);
    sim->profile.released = sim_chance(sim, 50);
    sim_pair(sim);
    sim_recover(sim);
    rest(sim);
    sim_run(sim, 10 * SECOND);
    fault_fill_disk(&sim->nodes[1], 0, NEVER);
    sim_run(sim, SECOND);
    uint64_t refused = story_coverage[COVER_REFUSED];
    sim->clients_rest = false;
    clients_fill(sim, 1400 * KIB);
    sim_await(sim, clients_are_done, "the writes");
    sim_run(sim, 3 * SECOND);
    if (sim->profile.released)
        EXPECT(strstr(node_status(&sim->nodes[0])->problem, "full") != NULL);
    else
        EXPECT(story_coverage[COVER_REFUSED] > refused && sim_is_in_sync(sim));
    EXPECT(node_status(&sim->nodes[1])->state != STATE_FAILED);
}

static bool b_destages(struct sim *sim)
{
    return store_destaging(replica_store(sim->nodes[1].replica));
}

static bool b_is_told_to_resync(struct sim *sim)
{
    return strstr(node_status(&sim->nodes[1])->outcome, "snapshot resync") != NULL;
}

/* The secondary asks for a destage while one that will find no room is under way. */
static void resync_begins_on_a_full_disk(struct sim *sim)
{
    start_pair(sim, true);
    /* The data of a large write would hang too, and a node meets its peer only without one. */
    rest(sim);
    sim->nodes[1].box.machine.host.jobs_hang_until_us = NEVER;
    perform(&sim->nodes[0],
            &(struct fs_request){
                .op = FS_SETATTR, .file = FS_ROOT, .set = FS_SET_MODE, .values.mode = ODD_MODE});
    sim_await(sim, b_destages, "a destage");
    isolate(&sim->nodes[1], 3 * SECOND);
    sim->clients_rest = false;
    sim_await(sim, b_is_told_to_resync, "the plan");
    EXPECT(node_status(&sim->nodes[1])->state == STATE_RESYNCING && !sim->nodes[1].status.partial);
    sim->nodes[1].box.database->commit_error = -ENOSPC;
    sim->nodes[1].box.machine.host.jobs_hang_until_us = 0;
    sim_run(sim, SECOND);
}

static void resync_under_load(struct sim *sim)
{
    start_pair(sim, true);
    write_during_outage(sim);
    sim->clients_rest = false;
    clients_burst(sim, UINT32_MAX);
    sim_recover(sim);
    sim->burst = 0;
}

static void resync_resumes(struct sim *sim)
{
    start_pair(sim, true);
    operator_command(&sim->nodes[0], COMMAND_SET, 0, "resync-rate=128KiB");
    sim_await(sim, operator_idle, "the setting");
    write_during_outage(sim);
    faults_heal(sim);
    sim_await(sim, resync_is_well_on, "most of the resync");
    sim_run(sim, 1500 * MS);
    EXPECT(node_status(&sim->nodes[1])->partial);

    fault_crash(&sim->nodes[sim_chance(sim, 50)], CRASH_POWER, 0);
    uint64_t sent = sim->nodes[0].up ? node_status(&sim->nodes[0])->counters.resync_sent_bytes : 0;
    EXPECT(sim_recover(sim)->status.counters.resync_sent_bytes - sent < 600 * KIB);
    sim->clients_rest = false;
    clients_burst(sim, 100);
}

static bool b_is_up(struct sim *sim)
{
    return sim->nodes[1].replica != NULL && !sim->nodes[1].box.machine.crashed;
}

static void undoing_a_resync_is_cut_short(struct sim *sim)
{
    struct sim_node *secondary = &sim->nodes[1];
    strand_partial_secondary(sim);
    machine_crash_after(&secondary->box.machine, sim_between(sim, 0, 60), CRASH_POWER);
    operator_force(secondary, 0);
    sim_run(sim, 20 * SECOND);
    /* A crash that the promotion did not reach may strike now, and is followed by a restart. */
    secondary->box.machine.crash_at_call = 0;
    sim_await(sim, b_is_up, "the restart");
    if (node_status(secondary)->partial) {
        struct snapshot_info older;
        snapshot_describe(replica_store(secondary->replica), SNAPSHOT_RESYNC, &older);
        EXPECT(older.exists);
    } else {
        /* With the records that it holds back, whose blocks may have been written already. */
        oracle_expect_past(&sim->oracle, store_staged(replica_store(secondary->replica)));
    }
}

static void standby_starts_during_recovery(struct sim *sim)
{
    start_pair(sim, false);
    struct sim_node *secondary = &sim->nodes[1];
    sim_run(sim, 6 * SECOND);
    clients_burst(sim, 20);
    sim_run(sim, 100 * MS);
    isolate(secondary, 2 * SECOND);
    fault_crash(secondary, CRASH_PROCESS, 0);
    sim_run(sim, SECOND);
    operator_command(secondary, COMMAND_STANDBY_START, 0, "");
    sim_await(sim, operator_idle, "the standby view");
    EXPECT(node_status(secondary)->standby.shown);
    inspect_standby(secondary);
}

/* Copies that cannot be trusted. Nothing else is wrong then, so nothing may be lost. */

static void disk_is_restored_from_backup(struct sim *sim)
{
    sim->profile.forces = false;
    sim_pair(sim);
    struct sim_node *node;
    struct replica_status then;
    /* A backup of a copy that has been replaced since is of no interest: then take another. */
    do {
        chaos_strike(sim, sim_between(sim, 0, 4));
        node = sim->pair[sim_chance(sim, 50)];
        then = *node_status(node);
        box_assign(&sim->backup, &node->box);
        chaos_strike(sim, sim_between(sim, 0, 3));
        sim_recover(sim);
        clients_burst(sim, 30);
        sim_run(sim, SECOND);
        sim_recover(sim);
    } while (!node_status(node)->connected || !id_equal(then.copy, node->status.copy) ||
             !id_equal(then.peer.copy, node->status.peer.copy));
    fault_lose_disk(node);
    box_assign(&node->box, &sim->backup);
    node->has_copy = true;
    sim_run(sim, 10 * SECOND);
}

/* The witness names both copies, in the very epoch in which the backup was alone. */
static void primary_is_restored_from_its_time_alone(struct sim *sim)
{
    start_pair(sim, true);
    struct sim_node *primary = &sim->nodes[0];
    isolate(&sim->nodes[1], NEVER);
    expect_change_within(sim, 3 * SECOND);
    box_assign(&sim->backup, &primary->box);
    sim_recover(sim);
    sim_run(sim, SECOND);
    fault_crash(primary, CRASH_POWER, 0);
    box_assign(&primary->box, &sim->backup);
    sim_await(sim, b_serves, "the takeover");
}

static void log_rots(struct sim *sim)
{
    start_pair(sim, sim_chance(sim, 70));
    struct sim_node *node = &sim->nodes[sim_chance(sim, 50)];
    fault_crash(node, CRASH_POWER, 0);
    for (unsigned count = sim_between(sim, 1, 8); count > 0; count--)
        EXPECT(memory_disk_rot(node->box.log, "nvlog",
                               sim_between(sim, RING_OFFSET, sim->profile.log_size)));
    sim_run(sim, 5 * SECOND);
}

const struct scenario scenarios[] = {
    {"random", random_faults},
    {"primary-loses-power", primary_loses_power},
    {"secondary-vanishes", secondary_vanishes},
    {"primary-is-cut-off", primary_is_cut_off},
    {"primary-thaws", primary_thaws},
    {"witness-and-then-secondary-are-lost", witness_and_then_secondary_are_lost},
    {"stale-copy-returns-alone", stale_copy_returns_alone},
    {"primary-disk-hangs", primary_disk_hangs},
    {"primary-disk-fails-as-they-meet", primary_disk_fails_as_they_meet},
    {"new-primary-loses-its-log-tail", new_primary_loses_its_log_tail},
    {"primary-crashes-as-it-wins-the-witness", primary_crashes_as_it_wins_the_witness},
    {"primary-restarts-before-first-meeting", primary_restarts_before_first_meeting},
    {"switchover-meets-a-reset", switchover_meets_a_reset},
    {"secondary-disk-fills", secondary_disk_fills},
    {"resync-begins-on-a-full-disk", resync_begins_on_a_full_disk},
    {"resync-under-load", resync_under_load},
    {"resync-resumes", resync_resumes},
    {"undoing-a-resync-is-cut-short", undoing_a_resync_is_cut_short},
    {"standby-starts-during-recovery", standby_starts_during_recovery},
    {"disk-is-restored-from-backup", disk_is_restored_from_backup},
    {"primary-is-restored-from-its-time-alone", primary_is_restored_from_its_time_alone},
    {"log-rots", log_rots},
    {"last-batch-rots-and-its-node-goes-on-alone", last_batch_rots_and_its_node_goes_on_alone},
    {"old-backup-returns-while-its-peer-is-away", old_backup_returns_while_its_peer_is_away},
    {"lease-ends-during-a-heal", lease_ends_during_a_heal},
    {"promotion-finds-no-room", promotion_finds_no_room},
    {"passing-files-cost-no-resync", passing_files_cost_no_resync},
    {"witness-trouble-leaves-the-state-in-sync", witness_trouble_leaves_the_state_in_sync},
    {"restarts-do-not-put-off-verifies", restarts_do_not_put_off_verifies},
    {"limit-holds-after-a-failover", limit_holds_after_a_failover},
    {"limit-reaches-a-peer-that-was-away", limit_reaches_a_peer_that_was_away},
    {"quota-holds-after-a-failover", quota_holds_after_a_failover},
    {"move-keeps-two-current-copies", move_keeps_two_current_copies},
    {"move-meets-faults", move_meets_faults},
    {"unpair-meets-a-fault", unpair_meets_a_fault},
    {"connection-resets-during-a-heal", connection_resets_during_a_heal},
    {"peer-stays-away-from-a-heal", peer_stays_away_from_a_heal},
    {"primary-restarts-often-in-one-outage", primary_restarts_often_in_one_outage},
    {"checkpoint-has-a-definite-outcome", checkpoint_has_a_definite_outcome},
    {"standby-promotion-times-out", standby_promotion_times_out},
    {"unpair-comes-before-the-primary-serves", unpair_comes_before_the_primary_serves},
    {"forwarded-unpair-outlives-its-session", forwarded_unpair_outlives_its_session},
    {"digests-meet-a-block-that-changed-back", digests_meet_a_block_that_changed_back},
    {"resync-resumes-ahead-of-what-is-durable", resync_resumes_ahead_of_what_is_durable},
    {"log-loses-the-record-of-a-block-that-changed-back",
     log_loses_the_record_of_a_block_that_changed_back},
    {"marks-are-lost-for-a-block-that-changed-back", marks_are_lost_for_a_block_that_changed_back},
    {"roles-change-before-damage-is-found", roles_change_before_damage_is_found},
    {"primary-is-verified-alone-before-damage-is-found",
     primary_is_verified_alone_before_damage_is_found},
    {"copy-with-a-damaged-log-is-promoted", copy_with_a_damaged_log_is_promoted},
    {"primary-lacks-a-record-that-reached-the-data-file",
     primary_lacks_a_record_that_reached_the_data_file},
    {"dropped-record-shares-a-block-with-a-kept-one",
     dropped_record_shares_a_block_with_a_kept_one},
    {"primary-loses-its-client-link", primary_loses_its_client_link},
    {"both-lose-their-client-link", both_lose_their_client_link},
    {"client-links-flap-in-turn", client_links_flap_in_turn},
    {"switchover-to-an-unfit-peer-is-refused", switchover_to_an_unfit_peer_is_refused},
    {"idle-primary-has-a-disk-hang", idle_primary_has_a_disk_hang},
    {"both-disks-hang", both_disks_hang},
    {"primary-crawls", primary_crawls},
    {"secondary-crawls", secondary_crawls},
    {"released-secondary-crawls", released_secondary_crawls},
    {"strict-pair-waits-for-a-slow-secondary", strict_pair_waits_for_a_slow_secondary},
    {"large-packets-are-lost", large_packets_are_lost},
    {"secondary-loses-the-witness", secondary_loses_the_witness},
    {"peer-dies-during-a-clean-stop", peer_dies_during_a_clean_stop},
    {"slow-peer-dies-during-a-switchover", slow_peer_dies_during_a_switchover},
    {"witness-and-a-node-are-stopped", witness_and_a_node_are_stopped},
    {"both-are-stopped-at-once", both_are_stopped_at_once},
    {"node-dies-as-the-ticket-is-replaced", node_dies_as_the_ticket_is_replaced},
    {"restored-primary-resumes-its-old-map", restored_primary_resumes_its_old_map},
    {0},
};

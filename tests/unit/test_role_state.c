#include "tests/unit/role_rig.h"
#include "tests/unit/unit.h"

/* Longer than any wait of the rules: what has not happened by then never does. */
#define LONG_MS (10 * TIMEOUT_MS)
#define TAKEOVER_MS (TIMEOUT_MS + TIMEOUT_MS / 4 + MOMENT_MS)
#define POLL_MS (TIMEOUT_MS / 4 + MOMENT_MS)
#define TICKET_LIFE_MS (300 * TIMEOUT_MS)

static struct role_node *const a = &roles.a, *const b = &roles.b;

static bool has_ticket(const struct role_node *node)
{
    return node->stored.ticket.generation != 0;
}

static bool serves_alone(const struct role_node *node)
{
    return roles_serves(node) && role_is_alone(&node->role);
}

static void nobody_serves_for(uint64_t duration_ms)
{
    for (uint64_t end_ms = roles.now_ms + duration_ms; roles.now_ms < end_ms;) {
        roles_tick();
        ck_assert(!roles_serves(a) && !roles_serves(b));
    }
}

static void restart(struct role_node *node)
{
    roles_crash(node);
    roles_start(node);
}

static void cut_witness(bool cut)
{
    a->cut_from_witness = b->cut_from_witness = cut;
}

/* Ends as the witness takes the next swap, before either node has heard of it. */
static void await_swap(uint64_t limit_ms)
{
    uint64_t generation = roles.ticket.generation;
    roles_await(roles.ticket.generation > generation, limit_ms);
}

/* Issuing and recalling a ticket */

START_TEST(a_ticket_is_issued_only_to_a_verified_secondary)
{
    roles.unverified = true;
    roles_begin();
    roles_run(LONG_MS);
    ck_assert(roles_serves(a) && !has_ticket(a) && !has_ticket(b));
    ck_assert(!id_is_set(roles.members.secondary));

    roles.unverified = false;
    roles_await(roles_protected(a), MOMENT_MS);
    ck_assert(id_equal(roles.members.primary, a->self));
    ck_assert(id_equal(roles.members.secondary, b->self));
    ck_assert(role_failover_is_settled(&a->role) && !role_is_alone(&a->role));
}
END_TEST

START_TEST(a_ticket_waits_for_the_first_lease_so_that_clients_do_not)
{
    roles.heartbeats_lost = true;
    roles_begin();
    roles_run(TIMEOUT_MS / 2);
    ck_assert(roles_serves(a) && !has_ticket(a));
    roles.heartbeats_lost = false;
    roles_await(roles_protected(a), MOMENT_MS);
}
END_TEST

START_TEST(a_lost_witness_has_the_ticket_recalled_and_the_primary_needs_nobody)
{
    roles_begin_in_sync();
    cut_witness(true);
    roles_run(TIMEOUT_MS - TICK_MS);
    ck_assert(roles_protected(a));
    roles_await(!has_ticket(a), POLL_MS);
    ck_assert(!has_ticket(b) && role_witness_lost(&a->role));

    roles_crash(b);
    roles_await(serves_alone(a), TIMEOUT_MS + MOMENT_MS);
}
END_TEST

START_TEST(a_recalled_ticket_counts_until_the_secondary_has_given_it_back)
{
    roles_begin_in_sync();
    roles.updates_stall = a->cut_from_witness = true;
    roles_run(LONG_MS);
    ck_assert_uint_eq(role_offer(&a->role).generation, 0);
    ck_assert(has_ticket(a) && !role_peer_holds_ticket(&a->role));

    role_offer_taken(&a->role, b->stored.ticket); /* a late answer to the issue */
    ck_assert(has_ticket(a));
    roles.link_cut = true;
    roles_await(serves_alone(b), TAKEOVER_MS);
}
END_TEST

START_TEST(a_secondary_that_has_given_its_ticket_back_never_takes_over)
{
    roles_begin_in_sync();
    a->parting = true;
    roles_await(!has_ticket(a) && !has_ticket(b), MOMENT_MS);
    roles_crash(a);
    nobody_serves_for(LONG_MS);
}
END_TEST

/* Losing each other */

START_TEST(the_secondary_claims_a_quarter_timeout_after_its_promise_ends)
{
    roles_begin_in_sync();
    struct rank rank = b->stored.rank;
    roles_crash(a);
    uint64_t due_ms = lease_promised_until_ms(&b->lease) + TIMEOUT_MS / 4;
    await_swap(TAKEOVER_MS);
    ck_assert_uint_eq(roles.now_ms, due_ms);
    ck_assert(!roles_serves(b));

    roles_tick();
    ck_assert(serves_alone(b));
    ck_assert_uint_eq(b->stored.rank.epoch, rank.epoch + 1);
}
END_TEST

START_TEST(a_primary_that_is_cut_off_stops_with_its_lease_and_later_follows)
{
    roles_begin_in_sync();
    roles.link_cut = a->cut_from_witness = true;
    uint64_t lease_ms = lease_held_until_ms(&a->lease);
    roles_await(!roles_serves(a), TIMEOUT_MS);
    ck_assert_uint_eq(roles.now_ms, lease_ms);
    roles_await(serves_alone(b), TAKEOVER_MS);
    roles_write(b);

    a->cut_from_witness = false;
    roles_await(!a->stored.primary, POLL_MS);
    roles.link_cut = false;
    roles_await(roles_protected(b), POLL_MS);
}
END_TEST

START_TEST(the_primary_wins_when_only_the_link_fails)
{
    roles_begin_in_sync();
    roles.link_cut = true;
    roles_await(serves_alone(a), TIMEOUT_MS + MOMENT_MS);
    roles_write(a);
    roles_crash(a);
    nobody_serves_for(LONG_MS);
    ck_assert(role_ticket_is_spent(&b->role));
}
END_TEST

/* Both swaps reach the witness before either node has an answer. */
static void race(struct role_node *first, struct role_node *second)
{
    roles_begin_in_sync();
    roles.link_cut = a->misses_replies = b->misses_replies = true;
    cut_witness(true);
    roles_run(TAKEOVER_MS);
    first->cut_from_witness = false;
    await_swap(MOMENT_MS);
    second->cut_from_witness = false;
    nobody_serves_for(TIMEOUT_MS);
    second->misses_replies = false;
    nobody_serves_for(LONG_MS);
    first->misses_replies = false;
    roles_await(serves_alone(first), MOMENT_MS);
    roles_run(LONG_MS);
    ck_assert(serves_alone(first) && !second->stored.primary);
}

START_TEST(a_race_goes_to_the_primary_if_its_swap_is_first)
{
    race(a, b);
}
END_TEST

START_TEST(a_race_goes_to_the_secondary_if_its_swap_is_first)
{
    race(b, a);
}
END_TEST

START_TEST(a_secondary_that_is_partial_or_hung_does_not_claim)
{
    roles_begin_in_sync();
    roles_crash(a);
    b->partial = true;
    nobody_serves_for(LONG_MS);
    b->partial = false, b->hung = true;
    nobody_serves_for(LONG_MS);
    ck_assert(ticket_equal(roles.ticket, b->stored.ticket));
    b->hung = false;
    roles_await(serves_alone(b), MOMENT_MS);
}
END_TEST

START_TEST(a_secondary_that_follows_again_does_not_claim_before_the_first_heartbeat)
{
    roles_begin_in_sync();
    roles_crash(a);
    a->cut_from_witness = b->cut_from_witness = roles.heartbeats_lost = true;
    roles_run(LONG_MS);
    roles_start(a);
    b->cut_from_witness = false;
    roles_run(TIMEOUT_MS / 2);
    ck_assert(b->in_session && !b->stored.primary);
}
END_TEST

START_TEST(an_unfit_primary_leaves_the_witness_to_its_peer)
{
    roles_begin_in_sync();
    roles.link_cut = a->giving_way = true;
    roles_await(serves_alone(b), TAKEOVER_MS);

    roles.link_cut = a->giving_way = false;
    roles_await(roles_protected(b), POLL_MS);
    roles.link_cut = b->hung = true;
    roles_await(serves_alone(a), TAKEOVER_MS);
}
END_TEST

START_TEST(a_reply_that_is_late_or_was_never_asked_for_is_ignored)
{
    roles_begin_in_sync();
    struct witness_reply reply = {a->role.latest.serial, roles.ticket, {.rank.epoch = 99}};
    role_witness_replied(&a->role, &reply);
    reply.serial = a->role.asked_serial + 1;
    role_witness_replied(&a->role, &reply);
    a->cut_from_witness = true;
    roles_run(MOMENT_MS);
    ck_assert(roles_protected(a));
}
END_TEST

/* A wiped witness */

START_TEST(a_wiped_witness_issues_a_new_ticket_that_works)
{
    roles_begin_in_sync();
    roles_wipe_witness();
    roles_await(roles_protected(a), POLL_MS);
    roles_crash(a);
    roles_await(serves_alone(b), TAKEOVER_MS);
}
END_TEST

START_TEST(a_wiped_witness_honours_no_ticket_of_its_past)
{
    roles_begin_in_sync();
    roles.link_cut = true;
    roles_wipe_witness();
    roles_run(TIMEOUT_MS);
    nobody_serves_for(LONG_MS);
    ck_assert(role_ticket_is_spent(&a->role) && role_ticket_is_spent(&b->role));
    ck_assert(role_witness_is_another(&b->role));
    roles.link_cut = false;
    roles_await(roles_protected(a), POLL_MS);
}
END_TEST

START_TEST(an_empty_register_vouches_for_no_restarted_primary)
{
    roles_begin_in_sync();
    roles_crash(b);
    roles_await(serves_alone(a), TAKEOVER_MS);
    roles_wipe_witness();
    restart(a);
    nobody_serves_for(LONG_MS);
    roles_start(b);
    roles_await(roles_protected(a), POLL_MS);
}
END_TEST

/* Restarts */

START_TEST(a_restarted_primary_waits_one_timeout_for_a_peer_that_was_in_sync)
{
    roles_begin_in_sync();
    roles_crash(b);
    restart(a);
    nobody_serves_for(TIMEOUT_MS);
    roles_await(serves_alone(a), MOMENT_MS);
}
END_TEST

START_TEST(a_restarted_secondary_can_start_without_its_primary)
{
    roles_begin_in_sync();
    roles_crash(a);
    restart(b);
    nobody_serves_for(TIMEOUT_MS + TIMEOUT_MS / 4);
    roles_await(serves_alone(b), MOMENT_MS);
}
END_TEST

START_TEST(a_primary_that_was_alone_restarts_on_the_word_of_the_witness_in_a_new_epoch)
{
    roles_begin_in_sync();
    roles_crash(b);
    roles_await(serves_alone(a), TAKEOVER_MS);
    uint64_t epoch = a->stored.rank.epoch;
    a->cut_from_witness = true;
    restart(a);
    nobody_serves_for(LONG_MS);
    a->cut_from_witness = false;
    roles_await(serves_alone(a), MOMENT_MS);
    ck_assert_uint_eq(a->stored.rank.epoch, epoch + 1);
}
END_TEST

START_TEST(a_primary_whose_peer_never_came_gives_the_witness_one_timeout_to_object)
{
    roles.link_cut = true;
    roles_begin();
    nobody_serves_for(TIMEOUT_MS - TICK_MS);
    roles_await(serves_alone(a), MOMENT_MS);
}
END_TEST

START_TEST(a_quick_restart_keeps_the_epoch_and_voids_a_claim_that_is_still_on_its_way)
{
    roles_begin_in_sync();
    struct role_record before = a->stored;
    restart(a);
    roles_await(role_failover_is_settled(&a->role), MOMENT_MS);
    ck_assert_uint_eq(a->stored.rank.epoch, before.rank.epoch);

    struct witness_request claim = {
        .swap = true, .expected = before.ticket, .members = {before.rank, b->self}};
    ck_assert(!witness_execute(&roles.ticket, &roles.members, &claim, &(struct witness_reply){0}));
    roles_await(roles_protected(a), MOMENT_MS);
}
END_TEST

/* Handing over by a swap */

START_TEST(a_handover_by_swap_leaves_both_nodes_a_ticket_throughout)
{
    roles_begin_in_sync();
    a->handing_over = true;
    for (uint64_t waited_ms = 0; waited_ms < LONG_MS; waited_ms += TICK_MS) {
        roles_tick();
        ck_assert(has_ticket(a) && has_ticket(b));
    }
    ck_assert(roles_protected(b) && !a->stored.yielded);
}
END_TEST

START_TEST(a_former_primary_claims_if_its_heir_does_not_show_up)
{
    roles_begin_in_sync();
    roles_crash(b);
    a->handing_over = true;
    roles_await(!a->stored.primary, MOMENT_MS);
    nobody_serves_for(TIMEOUT_MS);
    roles_await(serves_alone(a), POLL_MS);
    roles_write(a);

    roles_crash(a);
    roles_start(b);
    nobody_serves_for(LONG_MS);
}
END_TEST

START_TEST(an_heir_learns_of_the_handover_from_the_witness_alone)
{
    roles_begin_in_sync();
    a->handing_over = true;
    await_swap(MOMENT_MS);
    roles_crash(a);
    roles_await(serves_alone(b), TAKEOVER_MS);
}
END_TEST

START_TEST(an_heir_learns_of_the_handover_from_its_peer_alone)
{
    roles_begin_in_sync();
    a->handing_over = b->cut_from_witness = true;
    roles_await(roles_serves(b), MOMENT_MS);
    roles_run(MOMENT_MS);
    ck_assert(has_ticket(a) && has_ticket(b));
}
END_TEST

START_TEST(a_role_is_taken_back_from_an_heir_that_is_not_whole)
{
    roles_begin_in_sync();
    a->handing_over = b->partial = true;
    await_swap(MOMENT_MS);
    cut_witness(true);
    nobody_serves_for(TIMEOUT_MS);
    roles_await(roles_serves(a), POLL_MS);
}
END_TEST

/* Handing over by yielding */

START_TEST(the_peer_of_a_node_that_yields_serves_with_no_witness)
{
    roles_begin_in_sync();
    cut_witness(true);
    ck_assert(role_step_down(&a->role, true, NULL));
    ck_assert(!roles_serves(a));
    uint64_t epoch = a->stored.rank.epoch;
    roles_await(b->streaming, MOMENT_MS);
    ck_assert(roles_serves(b));
    ck_assert_uint_eq(b->stored.rank.epoch, epoch + 1); /* it never went on alone */
}
END_TEST

START_TEST(a_yielded_role_is_taken_back_from_a_peer_that_is_not_whole)
{
    roles_begin_in_sync();
    b->partial = true;
    ck_assert(role_step_down(&a->role, true, NULL));
    roles_await(roles_protected(a), LONG_MS);
}
END_TEST

START_TEST(a_node_that_has_yielded_needs_its_peer_to_serve_again)
{
    roles_begin_in_sync();
    roles_crash(b);
    ck_assert(role_step_down(&a->role, true, NULL));
    nobody_serves_for(LONG_MS);

    b->last_osn--;
    roles_start(b);
    roles_await(roles_protected(a), POLL_MS);
}
END_TEST

START_TEST(a_copy_that_wrote_alone_cannot_yield)
{
    roles_begin_in_sync();
    roles_crash(b);
    roles_await(serves_alone(a), TAKEOVER_MS);
    roles_write(a);
    ck_assert(role_step_down(&a->role, true, NULL));
    ck_assert(!a->stored.yielded && a->stored.wrote_alone);
    roles_start(b);
    nobody_serves_for(LONG_MS);
}
END_TEST

/* Successors */

START_TEST(an_old_ticket_is_renewed_twice_and_never_leaves_a_gap)
{
    roles_begin_in_sync();
    uint64_t generation = roles.ticket.generation;
    await_swap(TICKET_LIFE_MS);
    for (uint64_t waited_ms = 0; waited_ms < LONG_MS; waited_ms += TICK_MS) {
        roles_tick();
        ck_assert(roles_serves(a) && has_ticket(b) && role_peer_holds_ticket(&a->role));
    }
    ck_assert(roles_protected(a));
    ck_assert_uint_eq(roles.ticket.generation, generation + 2);

    roles_run(2 * TICKET_LIFE_MS); /* with no change, no backup can be out of date */
    ck_assert_uint_eq(roles.ticket.generation, generation + 2);
}
END_TEST

START_TEST(a_secondary_adopts_the_successor_that_it_was_never_given)
{
    roles_begin_in_sync();
    roles.updates_stall = true;
    await_swap(TICKET_LIFE_MS);
    roles_run(LONG_MS);
    ck_assert_uint_eq(roles.ticket.generation, b->stored.ticket.generation + 1);
    roles_crash(a);
    roles_await(serves_alone(b), TAKEOVER_MS);
}
END_TEST

START_TEST(a_primary_adopts_the_successor_that_it_did_not_live_to_store)
{
    roles_begin_in_sync();
    await_swap(TICKET_LIFE_MS);
    roles_crash(b);
    restart(a);
    roles_await(serves_alone(a), TAKEOVER_MS);
}
END_TEST

/* The primary has stored the successor, and restarts before the secondary has heard of it. */
static void interrupt_renewal(void)
{
    roles_begin_in_sync();
    roles.updates_stall = true;
    await_swap(TICKET_LIFE_MS);
    roles_await(ticket_equal(a->stored.ticket, roles.ticket), MOMENT_MS);
    restart(a);
    roles.updates_stall = false;
}

START_TEST(a_secondary_that_holds_the_predecessor_is_not_recalled_in_a_new_session)
{
    interrupt_renewal();
    roles_await(a->in_session, MOMENT_MS);
    ck_assert(has_ticket(b));
    roles_crash(a);
    roles_await(serves_alone(b), TAKEOVER_MS);
}
END_TEST

START_TEST(a_predecessor_is_recalled_from_a_peer_that_cannot_adopt)
{
    interrupt_renewal();
    roles.old_release = true;
    roles_await(a->in_session, MOMENT_MS);
    ck_assert(!has_ticket(b));
}
END_TEST

START_TEST(a_predecessor_is_recalled_from_a_peer_of_another_rank)
{
    interrupt_renewal();
    struct role_record peer = b->stored;
    peer.rank.epoch--;
    a->role.inputs.peer_adopts = true;
    role_lead(&a->role, &peer);
    ck_assert_uint_eq(role_offer(&a->role).generation, 0);
}
END_TEST

START_TEST(a_peer_of_the_first_release_has_its_ticket_renewed_by_a_recall)
{
    roles.old_release = true;
    roles_begin_in_sync();
    struct ticket old = roles.ticket;
    roles_await(!has_ticket(b), TICKET_LIFE_MS);
    roles_await(roles_protected(a), MOMENT_MS);
    ck_assert_uint_gt(roles.ticket.generation, old.generation);
}
END_TEST

START_TEST(a_peer_of_the_first_release_is_never_handed_the_role_by_a_swap)
{
    roles.old_release = true;
    roles_begin_in_sync();
    a->handing_over = true;
    roles_run(LONG_MS);
    ck_assert(roles_protected(a));
}
END_TEST

/* A role that cannot be made durable */

START_TEST(a_takeover_that_cannot_be_stored_is_not_acted_on)
{
    roles_begin_in_sync();
    roles_crash(a);
    b->persist_fails = true;
    nobody_serves_for(LONG_MS);
    ck_assert(!role_force(&b->role));
    nobody_serves_for(LONG_MS);
    b->persist_fails = false;
    roles_await(serves_alone(b), MOMENT_MS);
}
END_TEST

START_TEST(a_ticket_that_cannot_be_stored_is_not_offered)
{
    roles_begin();
    roles_await(id_is_set(roles.members.secondary), MOMENT_MS);
    a->persist_fails = true;
    roles_run(LONG_MS);
    ck_assert(!has_ticket(b));
    a->persist_fails = false;
    roles_await(roles_protected(a), MOMENT_MS);
}
END_TEST

START_TEST(a_ticket_that_cannot_be_dropped_is_not_given_back)
{
    roles_begin_in_sync();
    a->parting = b->persist_fails = true;
    roles_run(LONG_MS);
    ck_assert(has_ticket(a) && has_ticket(b));
}
END_TEST

/* Forced promotion */

START_TEST(a_promoted_node_gives_a_running_primary_one_timeout_to_step_down)
{
    roles_begin_in_sync();
    roles.link_cut = true;
    roles_await(serves_alone(a), TAKEOVER_MS);
    ck_assert(role_force(&b->role));
    uint64_t forced_ms = roles.now_ms;
    roles_await(roles_serves(b), TAKEOVER_MS);
    ck_assert_uint_eq(roles.now_ms, forced_ms + TIMEOUT_MS);
    ck_assert(!a->stored.primary && a->stored.wrote_alone);
}
END_TEST

START_TEST(a_forced_promotion_outranks_any_number_of_epochs)
{
    roles.no_witness = true;
    roles_begin_in_sync();
    roles_crash(a);
    a->stored.rank.epoch += 1000;
    ck_assert(role_force(&b->role));
    roles_await(serves_alone(b), TAKEOVER_MS);
    roles_start(a);
    roles_run(MOMENT_MS);
    ck_assert(roles_serves(b) && b->streaming);
}
END_TEST

START_TEST(a_forced_promotion_outranks_an_earlier_one_that_the_witness_shows)
{
    roles_begin_in_sync();
    roles.link_cut = true;
    ck_assert(role_force(&a->role));
    roles_run(LONG_MS);
    roles_crash(a);
    ck_assert(role_force(&b->role));
    ck_assert_uint_eq(b->stored.rank.forced, a->stored.rank.forced + 1);
}
END_TEST

START_TEST(a_secondary_drops_its_ticket_as_it_follows_a_primary_of_another_rank)
{
    roles_begin_in_sync();
    ck_assert(role_follow(&b->role, b->stored.rank) && has_ticket(b));
    ck_assert(role_follow(&b->role, (struct rank){.forced = 1}) && !has_ticket(b));
}
END_TEST

START_TEST(of_two_primaries_of_one_rank_exactly_one_stays)
{
    roles.no_witness = true;
    roles_begin_in_sync();
    roles.link_cut = roles.forced = true;
    restart(a);
    restart(b);
    ck_assert(role_force(&a->role) && role_force(&b->role));
    roles_run(LONG_MS);
    ck_assert(roles_serves(a) && roles_serves(b));
    ck_assert_int_eq(rank_compare(a->stored.rank, b->stored.rank), 0);
    roles.link_cut = roles.forced = false;
    roles_run(MOMENT_MS);
    ck_assert(roles_serves(a) != roles_serves(b));
}
END_TEST

/* Restored backups */

static void restore(struct role_node *node, const struct role_node *backup)
{
    roles_crash(node);
    node->stored = backup->stored;
    node->last_osn = backup->last_osn;
    roles_start(node);
}

START_TEST(a_backup_from_before_a_renewal_cannot_win_the_witness)
{
    roles_begin_in_sync();
    struct role_node backup_a = *a, backup_b = *b;
    roles_write(a);
    roles_run(TICKET_LIFE_MS);
    roles.link_cut = true;
    restore(a, &backup_a);
    restore(b, &backup_b);
    nobody_serves_for(LONG_MS);
}
END_TEST

START_TEST(a_backup_does_not_take_a_later_recall_for_a_win_of_its_own)
{
    roles_begin_in_sync();
    struct role_node backup = *a;
    roles_write(a);
    roles_run(TICKET_LIFE_MS);
    a->parting = true;
    roles_await(!id_is_set(roles.members.secondary), MOMENT_MS);
    roles_crash(b);
    restore(a, &backup);
    nobody_serves_for(LONG_MS);
}
END_TEST

START_TEST(a_backup_from_before_a_handover_cannot_win_the_witness)
{
    roles_begin_in_sync();
    struct role_node backup = *b;
    a->handing_over = true;
    roles_run(POLL_MS);
    roles_write(b);
    roles_crash(a);
    restore(b, &backup);
    nobody_serves_for(LONG_MS);
}
END_TEST

START_TEST(a_backup_from_an_outage_steps_down_at_a_later_state_of_its_epoch)
{
    roles_begin_in_sync();
    roles_crash(b);
    roles_await(serves_alone(a), TAKEOVER_MS);
    struct role_node backup = *a;
    roles_start(b);
    roles_await(roles_protected(a), POLL_MS);
    roles_write(a);

    roles_crash(b);
    restore(a, &backup);
    nobody_serves_for(LONG_MS);
    ck_assert(!a->stored.primary);
    roles_start(b);
    roles_await(roles_protected(b), TAKEOVER_MS);
}
END_TEST

/* A primary whose storage has failed */

START_TEST(with_no_witness_only_a_primary_that_says_it_has_failed_is_replaced)
{
    roles.no_witness = true;
    roles_begin_in_sync();
    uint64_t epoch = a->stored.rank.epoch;
    roles_crash(a);
    nobody_serves_for(LONG_MS);
    roles_start(a);
    roles_await(a->streaming, MOMENT_MS);

    a->failed = true;
    nobody_serves_for(TIMEOUT_MS);
    roles_await(serves_alone(b), POLL_MS);
    ck_assert_uint_eq(b->stored.rank.epoch, epoch + 2);
}
END_TEST

START_TEST(a_failed_primary_that_wrote_alone_is_not_replaced)
{
    roles.no_witness = roles.unverified = true;
    roles_begin();
    roles_await(a->streaming, MOMENT_MS);
    a->failed = true;
    nobody_serves_for(LONG_MS);
}
END_TEST

START_TEST(a_failed_primary_that_still_holds_a_ticket_of_a_former_witness_is_not_replaced)
{
    roles_begin_in_sync();
    roles.no_witness = a->failed = true;
    nobody_serves_for(LONG_MS);
}
END_TEST

START_TEST(with_a_witness_a_failed_primary_is_replaced_only_by_a_ticket)
{
    roles_begin_in_sync();
    cut_witness(true);
    roles_await(!has_ticket(a), LONG_MS);
    a->failed = true;
    nobody_serves_for(LONG_MS);

    a->failed = false;
    cut_witness(false);
    roles_await(roles_protected(a), POLL_MS);
    a->failed = true;
    roles_await(serves_alone(b), TAKEOVER_MS);
}
END_TEST

UNIT_MAIN(
    "role_state", a_ticket_is_issued_only_to_a_verified_secondary,
    a_ticket_waits_for_the_first_lease_so_that_clients_do_not,
    a_lost_witness_has_the_ticket_recalled_and_the_primary_needs_nobody,
    a_recalled_ticket_counts_until_the_secondary_has_given_it_back,
    a_secondary_that_has_given_its_ticket_back_never_takes_over,
    the_secondary_claims_a_quarter_timeout_after_its_promise_ends,
    a_primary_that_is_cut_off_stops_with_its_lease_and_later_follows,
    the_primary_wins_when_only_the_link_fails, a_race_goes_to_the_primary_if_its_swap_is_first,
    a_race_goes_to_the_secondary_if_its_swap_is_first,
    a_secondary_that_is_partial_or_hung_does_not_claim,
    a_secondary_that_follows_again_does_not_claim_before_the_first_heartbeat,
    an_unfit_primary_leaves_the_witness_to_its_peer,
    a_reply_that_is_late_or_was_never_asked_for_is_ignored,
    a_wiped_witness_issues_a_new_ticket_that_works, a_wiped_witness_honours_no_ticket_of_its_past,
    an_empty_register_vouches_for_no_restarted_primary,
    a_restarted_primary_waits_one_timeout_for_a_peer_that_was_in_sync,
    a_restarted_secondary_can_start_without_its_primary,
    a_primary_that_was_alone_restarts_on_the_word_of_the_witness_in_a_new_epoch,
    a_primary_whose_peer_never_came_gives_the_witness_one_timeout_to_object,
    a_quick_restart_keeps_the_epoch_and_voids_a_claim_that_is_still_on_its_way,
    a_handover_by_swap_leaves_both_nodes_a_ticket_throughout,
    a_former_primary_claims_if_its_heir_does_not_show_up,
    an_heir_learns_of_the_handover_from_the_witness_alone,
    an_heir_learns_of_the_handover_from_its_peer_alone,
    a_role_is_taken_back_from_an_heir_that_is_not_whole,
    the_peer_of_a_node_that_yields_serves_with_no_witness,
    a_yielded_role_is_taken_back_from_a_peer_that_is_not_whole,
    a_node_that_has_yielded_needs_its_peer_to_serve_again, a_copy_that_wrote_alone_cannot_yield,
    an_old_ticket_is_renewed_twice_and_never_leaves_a_gap,
    a_secondary_adopts_the_successor_that_it_was_never_given,
    a_primary_adopts_the_successor_that_it_did_not_live_to_store,
    a_secondary_that_holds_the_predecessor_is_not_recalled_in_a_new_session,
    a_predecessor_is_recalled_from_a_peer_that_cannot_adopt,
    a_predecessor_is_recalled_from_a_peer_of_another_rank,
    a_peer_of_the_first_release_has_its_ticket_renewed_by_a_recall,
    a_peer_of_the_first_release_is_never_handed_the_role_by_a_swap,
    a_takeover_that_cannot_be_stored_is_not_acted_on, a_ticket_that_cannot_be_stored_is_not_offered,
    a_ticket_that_cannot_be_dropped_is_not_given_back,
    a_promoted_node_gives_a_running_primary_one_timeout_to_step_down,
    a_forced_promotion_outranks_any_number_of_epochs,
    a_forced_promotion_outranks_an_earlier_one_that_the_witness_shows,
    a_secondary_drops_its_ticket_as_it_follows_a_primary_of_another_rank,
    of_two_primaries_of_one_rank_exactly_one_stays,
    a_backup_from_before_a_renewal_cannot_win_the_witness,
    a_backup_does_not_take_a_later_recall_for_a_win_of_its_own,
    a_backup_from_before_a_handover_cannot_win_the_witness,
    a_backup_from_an_outage_steps_down_at_a_later_state_of_its_epoch,
    with_no_witness_only_a_primary_that_says_it_has_failed_is_replaced,
    a_failed_primary_that_wrote_alone_is_not_replaced,
    a_failed_primary_that_still_holds_a_ticket_of_a_former_witness_is_not_replaced,
    with_a_witness_a_failed_primary_is_replaced_only_by_a_ticket)

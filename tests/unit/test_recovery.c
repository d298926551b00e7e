#include "repl/peer/messages.h"
#include "repl/recovery.h"
#include "tests/unit/unit.h"

static const struct epoch first = {1, 11, 1};

static struct position at(uint64_t applied, uint64_t last)
{
    struct position position = {.applied_osn = applied, .last_osn = last};
    history_begin(&position.history, first, false);
    return position;
}

/* A primary that began epoch 2 after `fork`, and has committed alone since. */
static struct position went_on(uint64_t fork, uint64_t last)
{
    struct position position = at(last, last);
    history_begin(&position.history, (struct epoch){2, 22, fork + 1}, false);
    position.wrote_alone = true;
    return position;
}

static void expect(struct position primary, struct position secondary, bool same_rank,
                   enum outcome outcome, uint64_t keep_osn)
{
    struct recovery recovery = recovery_decide(&primary, &secondary, same_rank);
    ck_assert_str_eq(outcome_name(recovery.outcome), outcome_name(outcome));
    ck_assert_uint_eq(recovery.keep_osn, keep_osn);
}

START_TEST(the_longer_log_wins_within_an_epoch)
{
    expect(at(8, 10), at(7, 10), true, OUTCOME_UP_TO_DATE, 10);
    expect(at(8, 10), at(7, 9), true, OUTCOME_LOG_CATCH_UP, 9);
    expect(at(8, 10), at(7, 12), true, OUTCOME_LOG_CATCH_UP, 12);
}
END_TEST

START_TEST(a_copy_behind_what_its_peer_applied_is_stale)
{
    expect(at(8, 10), at(5, 7), true, OUTCOME_SNAPSHOT_RESYNC, 7);
    expect(at(8, 10), at(11, 12), true, OUTCOME_PRIMARY_BEHIND, 10);
}
END_TEST

START_TEST(an_unacknowledged_suffix_is_dropped)
{
    expect(went_on(10, 10), at(9, 13), false, OUTCOME_UP_TO_DATE, 10);
    expect(went_on(10, 50), at(9, 13), false, OUTCOME_SNAPSHOT_RESYNC, 10);
}
END_TEST

START_TEST(a_suffix_that_may_have_been_acknowledged_is_kept)
{
    expect(went_on(10, 50), at(11, 13), false, OUTCOME_DIVERGED, 13);
    struct position alone = at(10, 13);
    alone.wrote_alone = true;
    expect(went_on(10, 50), alone, false, OUTCOME_DIVERGED, 13);
}
END_TEST

START_TEST(a_suffix_that_the_primary_lost_to_a_torn_batch_is_kept)
{
    struct position torn = went_on(10, 50);
    torn.torn_osn = 11;
    expect(torn, at(9, 13), false, OUTCOME_DIVERGED, 13);
    expect(torn, at(9, 10), false, OUTCOME_SNAPSHOT_RESYNC, 10);
    /* The peer cannot have what was torn later, in the time alone. */
    torn.torn_osn = 12;
    expect(torn, at(9, 13), false, OUTCOME_SNAPSHOT_RESYNC, 10);
}
END_TEST

START_TEST(a_copy_that_is_not_whole_is_never_caught_up_from_the_log)
{
    struct position damaged = at(10, 10), partial = at(10, 10);
    damaged.damaged = partial.partial = true;
    expect(at(10, 10), damaged, true, OUTCOME_SNAPSHOT_RESYNC, 10);
    expect(at(10, 10), partial, true, OUTCOME_SNAPSHOT_RESYNC, 10);
}
END_TEST

START_TEST(epochs_of_one_number_differ_by_their_nonce)
{
    struct position left = went_on(10, 20), right = at(20, 20);
    history_begin(&right.history, (struct epoch){2, 99, 11}, false);
    ck_assert_uint_eq(history_fork(&left.history, &right.history, 20), 10);
}
END_TEST

START_TEST(a_forgotten_epoch_gives_no_fork)
{
    struct position old = at(5, 5), recent = at(5, 5);
    for (uint64_t number = 2; number <= HISTORY_EPOCHS_MAX + 1; number++)
        history_begin(&recent.history, (struct epoch){number, number, number * 10}, false);
    ck_assert_uint_le(recent.history.count, HISTORY_EPOCHS_MAX);
    ck_assert_uint_eq(history_fork(&old.history, &recent.history, 5), 0);
}
END_TEST

/* Epoch N starts at OSN 10 N, and an outage began with epoch 101. */
static struct history after_epochs(uint64_t count)
{
    struct history history = {0};
    for (uint64_t number = 1; number <= count; number++)
        history_begin(&history, (struct epoch){number, number * 77, number * 10}, number > 101);
    return history;
}

START_TEST(the_epoch_of_an_absent_peer_is_never_forgotten)
{
    struct history peer = after_epochs(100), primary = after_epochs(1000);
    ck_assert_uint_eq(primary.count, HISTORY_EPOCHS_MAX);
    ck_assert_uint_eq(history_fork(&primary, &peer, OSN_MAX), 1009);
}
END_TEST

START_TEST(forgetting_never_moves_a_fork_later)
{
    struct history primary = after_epochs(300);
    for (uint64_t count = 1; count < 300; count++) {
        struct history peer = after_epochs(count);
        ck_assert_uint_le(history_fork(&primary, &peer, OSN_MAX), count * 10 + 9);
    }
}
END_TEST

START_TEST(a_history_out_of_order_is_refused)
{
    struct history history = {2, {{1, 1, 10}, {2, 2, 10}}};
    struct buffer buffer = {0};
    put_history(&buffer, &history);
    struct reader reader = reader_of(buffer_bytes(&buffer));
    get_history(&reader, &history);
    ck_assert(reader.failed);
    buffer_free(&buffer);
}
END_TEST

static bool plan_passes(struct rank rank)
{
    struct recovery_plan plan = {.rank = rank};
    struct buffer buffer = {0};
    put_recovery_plan(&buffer, &plan);
    struct reader reader = reader_of(buffer_bytes(&buffer));
    bool passes = get_recovery_plan(&reader, &plan);
    buffer_free(&buffer);
    return passes;
}

/* The secondary would store it, and its next takeover would count round to a lower rank. */
START_TEST(a_rank_that_leaves_no_room_to_count_on_is_refused)
{
    ck_assert(plan_passes((struct rank){1000, 1000000}));
    ck_assert(!plan_passes((struct rank){0, UINT64_MAX}));
    ck_assert(!plan_passes((struct rank){UINT64_MAX, 1}));
}
END_TEST

UNIT_MAIN("recovery", the_longer_log_wins_within_an_epoch,
          a_copy_behind_what_its_peer_applied_is_stale, an_unacknowledged_suffix_is_dropped,
          a_suffix_that_may_have_been_acknowledged_is_kept,
          a_suffix_that_the_primary_lost_to_a_torn_batch_is_kept,
          a_copy_that_is_not_whole_is_never_caught_up_from_the_log,
          epochs_of_one_number_differ_by_their_nonce, a_forgotten_epoch_gives_no_fork,
          the_epoch_of_an_absent_peer_is_never_forgotten, forgetting_never_moves_a_fork_later,
          a_history_out_of_order_is_refused, a_rank_that_leaves_no_room_to_count_on_is_refused)

#include "tests/unit/commit_rig.h"
#include "tests/unit/copy.h"
#include "tests/unit/unit.h"

#define EPOCH 1
#define FILE_ID 7
#define LARGE_BLOCKS 16
#define LARGE_BYTES ((uint64_t)LARGE_BLOCKS * FS_BLOCK_SIZE)
#define UNANSWERED 1

static struct commit_node *const a = &commits.a, *const b = &commits.b;
static struct fs_request requests[2 * PIPELINE_WINDOW_RECORDS];
static size_t request_count;
static uint64_t answer_count;

/* Notes the order of the answers in `offset`. */
static void answered(struct fs_request *request)
{
    ck_assert_uint_eq(request->offset, 0);
    request->offset = ++answer_count;
}

static struct fs_request *new_request(void)
{
    ck_assert_uint_lt(request_count, ARRAY_SIZE(requests));
    struct fs_request *request = &requests[request_count++];
    *request = (struct fs_request){.op = FS_WRITE, .done = answered, .result = UNANSWERED};
    return request;
}

static struct buffer row_change(uint64_t row, uint64_t expect)
{
    struct buffer change = {0};
    change_add(&change, &(struct item){.kind = ITEM_PUT,
                                       .key = FILE_KEY(TABLE_NAMESPACE, row),
                                       .value = {(const uint8_t *)"set", 3},
                                       .expect = expect});
    return change;
}

static struct fs_request *propose(struct commit_node *node, struct buffer change)
{
    struct fs_request *request = new_request();
    ck_assert(pipeline_has_room(&node->pipeline));
    ck_assert_int_eq(pipeline_propose(&node->pipeline, EPOCH, &change, request), 0);
    return request;
}

static struct fs_request *add_row(struct commit_node *node, uint64_t row)
{
    return propose(node, row_change(row, EXPECT_ABSENT));
}

static struct buffer large_change(uint64_t place)
{
    struct buffer change = {0};
    copy_add_write(&change, FILE_ID, place * LARGE_BLOCKS, LARGE_BLOCKS, 1);
    return change;
}

static bool view_has(struct view *view, uint64_t row)
{
    struct bytes value;
    return view_get(view, FILE_KEY(TABLE_NAMESPACE, row), &value) == 0;
}

static bool has_applied(struct commit_node *node, uint64_t row)
{
    return view_has(store_committed(node->store), row);
}

static bool holds_back(struct commit_node *node, uint64_t row)
{
    return view_has(store_staged(node->store), row) && !has_applied(node, row);
}

static void begin_paired(void)
{
    commits_begin();
    commits_connect(a);
    commits_settle();
}

static void begin_alone(void)
{
    commits_begin();
    pipeline_go_alone(&a->pipeline);
}

/* Committing */

START_TEST(no_answer_comes_before_the_log_of_the_secondary_is_durable)
{
    begin_paired();
    commits_hang_log(b, true);
    struct fs_request *request = add_row(a, 1);
    commits_run(SECOND_MS);
    ck_assert_int_eq(request->result, UNANSWERED);
    ck_assert(holds_back(a, 1) && holds_back(b, 1));
    ck_assert_uint_gt(pipeline_peer_wait_ms(&a->pipeline), SECOND_MS / 2);
    ck_assert_uint_eq(pipeline_disk_wait_ms(&a->pipeline), 0);

    commits_hang_log(b, false);
    commits_settle();
    ck_assert_int_eq(request->result, 0);
    ck_assert(has_applied(a, 1) && has_applied(b, 1));
}
END_TEST

START_TEST(no_answer_comes_before_the_log_of_the_primary_is_durable)
{
    begin_paired();
    commits_hang_log(a, true);
    struct fs_request *request = add_row(a, 1);
    commits_run(SECOND_MS);
    ck_assert_int_eq(request->result, UNANSWERED);
    ck_assert(holds_back(a, 1) && holds_back(b, 1));
    ck_assert_uint_eq(pipeline_disk_wait_ms(&a->pipeline), SECOND_MS);
    ck_assert_uint_eq(pipeline_peer_wait_ms(&a->pipeline), 0);

    commits_hang_log(a, false);
    commits_settle();
    ck_assert_int_eq(request->result, 0);
}
END_TEST

START_TEST(what_was_answered_survives_a_power_cut_of_both_nodes)
{
    begin_paired();
    struct fs_request *request = add_row(a, 1);
    for (unsigned ms = 0; ms < SETTLE_MS && request->result == UNANSWERED; ms++)
        commits_run(1);
    ck_assert_int_eq(request->result, 0);
    commits_power_cut(a);
    commits_power_cut(b);
    pipeline_go_alone(&a->pipeline);
    pipeline_go_alone(&b->pipeline);
    commits_settle();
    ck_assert(has_applied(a, 1) && has_applied(b, 1));
}
END_TEST

START_TEST(a_full_window_takes_nothing_more_and_is_answered_in_order)
{
    begin_paired();
    b->mute = true;
    for (uint64_t row = 0; row < PIPELINE_WINDOW_RECORDS; row++)
        add_row(a, row);
    commits_settle();
    ck_assert(!pipeline_has_room(&a->pipeline));
    b->mute = false;
    commits_settle();
    for (size_t i = 0; i < PIPELINE_WINDOW_RECORDS; i++)
        ck_assert(requests[i].result == 0 && requests[i].offset == i + 1);
    ck_assert(pipeline_has_room(&a->pipeline));
}
END_TEST

START_TEST(the_window_is_bounded_in_bytes_too)
{
    commits.log_bytes = 2 * PIPELINE_WINDOW_BYTES;
    begin_paired();
    a->mute = true;
    for (uint64_t bytes = 0; bytes < PIPELINE_WINDOW_BYTES; bytes += LARGE_BYTES) {
        propose(a, large_change(0));
        commits_run(1);
    }
    commits_settle();
    ck_assert(!pipeline_has_room(&a->pipeline));
}
END_TEST

START_TEST(alone_a_change_waits_for_its_own_log_only)
{
    begin_alone();
    commits_hang_log(a, true);
    a->mute = true;
    struct fs_request *request = add_row(a, 1);
    commits_settle();
    ck_assert_int_eq(request->result, UNANSWERED);
    commits_hang_log(a, false);
    commits_settle();
    ck_assert_int_eq(request->result, 0);
    ck_assert_uint_eq(a->outbox.size, 0);
}
END_TEST

START_TEST(a_held_pipeline_commits_nothing_until_it_goes_on_alone)
{
    begin_paired();
    commits_hang_log(a, true);
    struct fs_request *request = add_row(a, 1);
    commits_settle();
    commits_disconnect();
    commits_hang_log(a, false);
    commits_settle();
    ck_assert_int_eq(request->result, UNANSWERED);

    pipeline_go_alone(&a->pipeline);
    commits_settle();
    ck_assert_int_eq(request->result, 0);
}
END_TEST

START_TEST(an_answer_decided_from_records_in_flight_waits_for_them)
{
    begin_paired();
    struct fs_request *at_once = new_request(), *dependent = new_request();
    pipeline_answer_after(&a->pipeline, at_once, -ENOENT);
    ck_assert_int_eq(at_once->result, -ENOENT);

    b->mute = true;
    add_row(a, 1);
    struct fs_request *newest = add_row(a, 2);
    pipeline_answer_after(&a->pipeline, dependent, -EEXIST);
    commits_settle();
    ck_assert_uint_eq(answer_count, 1);
    b->mute = false;
    commits_settle();
    ck_assert_int_eq(dependent->result, -EEXIST);
    ck_assert_uint_gt(dependent->offset, newest->offset);
}
END_TEST

START_TEST(abandoned_requests_are_answered_once_and_their_records_stay)
{
    begin_paired();
    b->mute = true;
    struct fs_request *request = add_row(a, 1), *dependent = new_request();
    pipeline_answer_after(&a->pipeline, dependent, -EEXIST);
    pipeline_abandon_requests(&a->pipeline);
    ck_assert_int_eq(request->result, FS_NOT_SERVING);
    ck_assert_int_eq(dependent->result, FS_NOT_SERVING);
    b->mute = false;
    commits_settle();
    ck_assert(has_applied(a, 1) && has_applied(b, 1));
    ck_assert_uint_eq(answer_count, 2);
}
END_TEST

/* A new session */

START_TEST(a_new_session_sends_what_the_secondary_has_missed)
{
    begin_paired();
    add_row(a, 1);
    commits_settle();
    a->mute = true;
    struct fs_request *missed = add_row(a, 2);
    commits_settle();
    commits_disconnect();
    commits_connect(a);
    commits_settle();
    ck_assert_int_eq(missed->result, 0);
    ck_assert(has_applied(b, 1) && has_applied(b, 2));
}
END_TEST

START_TEST(a_lost_acknowledgement_is_repeated_in_the_next_session)
{
    begin_paired();
    b->mute = true;
    struct fs_request *request = add_row(a, 1);
    commits_settle();
    commits_disconnect();
    commits_connect(a);
    commits_settle();
    ck_assert_int_eq(request->result, 0);
}
END_TEST

START_TEST(an_acknowledgement_does_not_outlive_its_session)
{
    begin_paired();
    commits_hang_log(a, true);
    struct fs_request *request = add_row(a, 1);
    commits_settle();
    commits_disconnect();
    struct error error;
    ck_assert_int_eq(pipeline_truncate(&b->pipeline, 0, &error), 0);

    commits_hang_log(a, false);
    commits_hang_log(b, true);
    commits_connect(a);
    commits_settle();
    ck_assert_int_eq(request->result, UNANSWERED);
    commits_hang_log(b, false);
    commits_settle();
    ck_assert_int_eq(request->result, 0);
}
END_TEST

START_TEST(a_primary_pulls_the_records_that_it_lost_before_it_takes_new_ones)
{
    begin_paired();
    commits_hang_log(a, true);
    add_row(a, 1);
    add_row(a, 2);
    commits_settle();
    commits_power_cut(a);
    ck_assert_uint_eq(a->pipeline.last, 0);

    commits_connect(a);
    ck_assert(!pipeline_has_room(&a->pipeline));
    commits_settle();
    ck_assert(has_applied(a, 1) && has_applied(a, 2) && has_applied(b, 2));
    struct fs_request *request = add_row(a, 3);
    commits_settle();
    ck_assert_int_eq(request->result, 0);
}
END_TEST

START_TEST(a_full_disk_does_not_make_a_primary_refuse_a_pulled_record)
{
    begin_paired();
    commits_hang_log(a, true);
    propose(a, large_change(0));
    commits_settle();
    commits_power_cut(a);
    commits_fill_disk(a);
    commits_connect(a);
    commits_settle();
    ck_assert_int_eq(a->refusal, 0);
    commits_make_room(a);
    commits_run(5 * SECOND_MS);
    ck_assert_uint_eq(a->pipeline.applied, 1);
}
END_TEST

START_TEST(truncated_records_stay_gone_after_a_power_cut)
{
    begin_paired();
    b->mute = true;
    add_row(a, 1);
    add_row(a, 2);
    commits_settle();
    commits_disconnect();
    struct error error;
    ck_assert_int_eq(pipeline_truncate(&b->pipeline, 1, &error), 0);
    ck_assert(holds_back(b, 1) && !holds_back(b, 2));
    commits_power_cut(b);
    ck_assert(holds_back(b, 1) && !holds_back(b, 2));

    pipeline_go_alone(&b->pipeline);
    add_row(b, 3);
    commits_settle();
    ck_assert(has_applied(b, 1) && !has_applied(b, 2) && has_applied(b, 3));
}
END_TEST

START_TEST(a_record_that_reuses_a_truncated_osn_is_not_taken_for_durable)
{
    begin_paired();
    b->mute = true;
    add_row(a, 1);
    commits_settle();
    commits_disconnect();
    struct error error;
    ck_assert_int_eq(pipeline_truncate(&b->pipeline, 0, &error), 0);
    pipeline_go_alone(&b->pipeline);
    commits_hang_log(b, true);
    struct fs_request *request = add_row(b, 2);
    commits_settle();
    ck_assert_int_eq(request->result, UNANSWERED);
}
END_TEST

/* Recovery */

START_TEST(recovery_applies_what_the_log_shows_committed_and_holds_back_the_rest)
{
    begin_paired();
    add_row(a, 1);
    commits_settle();
    b->mute = true;
    add_row(a, 2);
    add_row(a, 3);
    commits_settle();
    commits_power_cut(a);
    commits_power_cut(b);
    commits_settle();
    ck_assert(has_applied(a, 1) && holds_back(a, 2) && holds_back(a, 3));
    ck_assert(has_applied(b, 1) && holds_back(b, 2) && holds_back(b, 3));

    commits_connect(a);
    commits_settle();
    ck_assert(has_applied(a, 3) && has_applied(b, 3));
}
END_TEST

START_TEST(a_bad_block_shows_that_the_record_which_replaces_it_was_committed)
{
    begin_paired();
    propose(a, large_change(0));
    commits_settle();
    b->mute = true;
    propose(a, large_change(0));
    add_row(a, 3);
    commits_settle();
    commits_disconnect();
    ck_assert(!pipeline_commit_traced(&b->pipeline, 1, 3));
    commits_damage_block(b, FILE_ID, 5);
    ck_assert(pipeline_commit_traced(&b->pipeline, 1, 3));
    commits_settle();
    ck_assert_uint_eq(b->pipeline.applied, 2);
}
END_TEST

START_TEST(a_restart_drops_the_log_and_goes_on_from_the_number_of_the_store)
{
    begin_paired();
    b->mute = true;
    add_row(a, 1);
    commits_settle();
    commits_disconnect();
    struct error error;
    ck_assert_int_eq(pipeline_truncate(&b->pipeline, 0, &error), 0);
    store_set_applied_osn(b->store, 100);
    commits_destage(b);
    ck_assert_int_eq(pipeline_restart(&b->pipeline, &error), 0);
    pipeline_go_alone(&b->pipeline);
    add_row(b, 2);
    commits_settle();
    commits_power_cut(b);
    ck_assert(!holds_back(b, 1) && holds_back(b, 2));
    ck_assert_uint_eq(b->pipeline.last, 101);
}
END_TEST

/* Running out of room */

START_TEST(a_full_log_refuses_a_change_untouched_until_a_destage_makes_room)
{
    begin_alone();
    commits_hang_store(a, true);
    struct buffer change;
    int result = 0;
    for (uint64_t place = 0; result == 0; place++) {
        ck_assert_uint_le(place * LARGE_BYTES, COMMIT_LOG_BYTES);
        commits_settle();
        change = large_change(place);
        result = pipeline_propose(&a->pipeline, EPOCH, &change, NULL);
    }
    ck_assert_int_eq(result, -EAGAIN);
    ck_assert_uint_eq(a->pipeline.last, a->pipeline.applied);
    commits_run(SECOND_MS);
    ck_assert(!pipeline_has_room(&a->pipeline));
    ck_assert_uint_ge(pipeline_disk_wait_ms(&a->pipeline), SECOND_MS);

    commits_hang_store(a, false);
    commits_settle();
    ck_assert_uint_gt(change.size, LARGE_BYTES);
    struct fs_request *request = propose(a, change);
    commits_settle();
    ck_assert_int_eq(request->result, 0);
}
END_TEST

static struct fs_request *write_until_one_waits(void)
{
    for (uint64_t place = 0;; place++) {
        ck_assert_uint_le(place * LARGE_BYTES, COMMIT_LOG_BYTES);
        struct fs_request *request = propose(a, large_change(place));
        commits_settle();
        if (request->result == UNANSWERED)
            return request;
    }
}

static void fill_log(void)
{
    for (int result = 0; result == 0;) {
        ck_assert_uint_le(a->pipeline.last * LARGE_BYTES, 2 * COMMIT_LOG_BYTES);
        struct buffer change = large_change(a->pipeline.last);
        result = pipeline_propose(&a->pipeline, EPOCH, &change, NULL);
        buffer_free(&change);
        commits_settle();
    }
}

START_TEST(the_log_keeps_what_was_applied_while_a_destage_ran)
{
    begin_alone();
    commits_hang_store(a, true);
    fill_log();
    commits_hang_store(a, false);
    for (unsigned ms = 0; ms < SETTLE_MS && store_destaged_osn(a->store) == 0; ms++)
        commits_run(1);
    commits_hang_store(a, true);
    ck_assert_uint_gt(store_destaged_osn(a->store), 0);
    fill_log();
    uint64_t last = a->pipeline.last;
    commits_power_cut(a);
    ck_assert_uint_eq(a->pipeline.last, last);
}
END_TEST

START_TEST(a_record_that_the_store_cannot_take_yet_is_answered_after_the_destage)
{
    begin_alone();
    propose(a, large_change(0));
    commits_settle();
    snapshot_take(a->store, SNAPSHOT_DIVERGED, 0);
    commits_destage(a);
    struct fs_request *request = propose(a, large_change(0));
    commits_settle();
    ck_assert_int_eq(request->result, 0);
}
END_TEST

START_TEST(a_secondary_with_a_full_log_makes_the_primary_wait)
{
    begin_paired();
    commits_hang_store(b, true);
    struct fs_request *request = write_until_one_waits();
    commits_hang_store(b, false);
    commits_settle();
    ck_assert_int_eq(request->result, 0);
    ck_assert_uint_eq(b->pipeline.applied, a->pipeline.applied);
}
END_TEST

START_TEST(a_secondary_forgets_what_it_had_not_logged_when_the_session_ends)
{
    begin_paired();
    commits_hang_store(b, true);
    write_until_one_waits();
    commits_disconnect();
    ck_assert_uint_eq(b->pipeline.last, a->pipeline.last - 1);
}
END_TEST

START_TEST(a_secondary_with_a_full_disk_votes_no_and_the_primary_commits_alone)
{
    begin_paired();
    commits_fill_disk(b);
    struct fs_request *request = propose(a, large_change(0));
    commits_settle();
    ck_assert_int_eq(b->refusal, -ENOSPC);
    ck_assert_uint_eq(b->pipeline.last, 0);
    ck_assert_int_eq(request->result, UNANSWERED);
    pipeline_go_alone(&a->pipeline);
    commits_settle();
    ck_assert_int_eq(request->result, 0);
}
END_TEST

/* Messages that a test writes itself */

static int receive(struct commit_node *node, uint8_t type, struct buffer message)
{
    struct reader body = reader_of(buffer_bytes(&message));
    int result = pipeline_receive(&node->pipeline, type, &body);
    buffer_free(&message);
    return result;
}

static struct buffer numbers(size_t count, uint64_t first, uint64_t second, uint64_t third)
{
    const uint64_t values[] = {first, second, third};
    struct buffer message = {0};
    for (size_t i = 0; i < count; i++)
        put_u64(&message, values[i]);
    return message;
}

static struct buffer record(uint64_t osn, uint64_t commit, uint64_t row)
{
    struct buffer message = numbers(3, EPOCH, osn, commit);
    struct buffer change = row_change(row, EXPECT_ABSENT);
    put_raw(&message, change.data, change.size);
    buffer_free(&change);
    return message;
}

static struct buffer ack(uint64_t osn)
{
    return numbers(2, osn, 0, 0);
}

static struct buffer commit(uint64_t osn)
{
    return numbers(1, osn, 0, 0);
}

static struct buffer resized(struct buffer message, int by)
{
    put_u8(&message, 0);
    message.size += by - 1;
    return message;
}

START_TEST(a_secondary_whose_row_is_not_as_expected_votes_no)
{
    begin_paired();
    ck_assert_int_eq(receive(b, MESSAGE_RECORD, record(1, 0, 1)), 0);
    ck_assert_int_eq(receive(b, MESSAGE_RECORD, record(2, 1, 1)), -EUCLEAN);
    ck_assert_uint_eq(b->pipeline.last, 1);
    ck_assert_uint_eq(b->pipeline.commit, 0);
}
END_TEST

START_TEST(a_commit_point_counts_only_for_records_that_are_durable_here)
{
    begin_paired();
    b->mute = true;
    commits_hang_log(b, true);
    ck_assert_int_eq(receive(b, MESSAGE_RECORD, record(1, UINT64_MAX, 1)), 0);
    ck_assert_int_eq(receive(b, MESSAGE_RECORD, record(2, 0, 2)), 0);
    commits_settle();
    ck_assert(holds_back(b, 1));
    commits_hang_log(b, false);
    commits_settle();
    ck_assert(has_applied(b, 1) && holds_back(b, 2));
    commits_power_cut(b);
    ck_assert(has_applied(b, 1) && holds_back(b, 2));
}
END_TEST

START_TEST(a_commit_point_goes_with_the_record_that_is_dropped)
{
    begin_paired();
    ck_assert_int_eq(receive(b, MESSAGE_RECORD, record(1, 1, 9)), 0);
    commits_disconnect();
    commits_connect(a);
    commits_hang_log(a, true);
    add_row(a, 1);
    commits_settle();
    ck_assert(holds_back(b, 1));
}
END_TEST

START_TEST(a_message_out_of_turn_is_refused_and_changes_nothing)
{
    begin_paired();
    add_row(a, 1);
    commits_settle();
    ck_assert_int_eq(receive(b, MESSAGE_RECORD, record(1, 0, 9)), -EPROTO);
    ck_assert_int_eq(receive(b, MESSAGE_RECORD, record(3, 0, 9)), -EPROTO);
    ck_assert_int_eq(receive(b, MESSAGE_COMMIT, commit(2)), -EPROTO);
    ck_assert_int_eq(receive(b, MESSAGE_ACK, ack(0)), -EPROTO);
    ck_assert_int_eq(receive(a, MESSAGE_RECORD, record(2, 0, 9)), -EPROTO);
    ck_assert_int_eq(receive(a, MESSAGE_COMMIT, commit(1)), -EPROTO);
    ck_assert_int_eq(receive(a, MESSAGE_ACK, ack(0)), -EPROTO);
    ck_assert_int_eq(receive(a, MESSAGE_ACK, ack(UINT64_MAX)), -EPROTO);
    struct fs_request *unsent = add_row(a, 2);
    ck_assert_int_eq(receive(a, MESSAGE_ACK, ack(2)), -EPROTO);

    commits_settle();
    ck_assert_int_eq(unsent->result, 0);
    ck_assert(has_applied(b, 2) && !has_applied(a, 9) && !has_applied(b, 9));
}
END_TEST

START_TEST(a_malformed_message_is_refused_and_changes_nothing)
{
    begin_paired();
    ck_assert_int_eq(receive(b, MESSAGE_RECORD, numbers(2, EPOCH, 1, 0)), -EPROTO);
    ck_assert_int_eq(receive(b, MESSAGE_RECORD, resized(record(1, 0, 9), -1)), -EPROTO);
    ck_assert_int_eq(receive(b, MESSAGE_RECORD, resized(record(1, 0, 9), 1)), -EPROTO);
    ck_assert_int_eq(receive(b, MESSAGE_COMMIT, resized(commit(0), -1)), -EPROTO);
    ck_assert_int_eq(receive(b, MESSAGE_COMMIT, resized(commit(0), 1)), -EPROTO);
    ck_assert_int_eq(receive(a, MESSAGE_ACK, resized(ack(0), -1)), -EPROTO);
    ck_assert_int_eq(receive(a, MESSAGE_ACK, resized(ack(0), 1)), -EPROTO);

    struct fs_request *request = add_row(a, 1);
    commits_settle();
    ck_assert_int_eq(request->result, 0);
    ck_assert(has_applied(b, 1) && !has_applied(b, 9));
}
END_TEST

START_TEST(a_primary_that_ignores_the_window_is_refused_before_memory_runs_out)
{
    begin_paired();
    int result = 0;
    for (uint64_t osn = 1; osn <= UINT64_C(8) * PIPELINE_WINDOW_RECORDS && result == 0; osn++)
        result = receive(b, MESSAGE_RECORD, record(osn, 0, osn));
    ck_assert_int_eq(result, -EPROTO);
    ck_assert_uint_gt(b->pipeline.last, PIPELINE_WINDOW_RECORDS);
}
END_TEST

UNIT_MAIN("pipeline", no_answer_comes_before_the_log_of_the_secondary_is_durable,
          no_answer_comes_before_the_log_of_the_primary_is_durable,
          what_was_answered_survives_a_power_cut_of_both_nodes,
          a_full_window_takes_nothing_more_and_is_answered_in_order,
          the_window_is_bounded_in_bytes_too, alone_a_change_waits_for_its_own_log_only,
          a_held_pipeline_commits_nothing_until_it_goes_on_alone,
          an_answer_decided_from_records_in_flight_waits_for_them,
          abandoned_requests_are_answered_once_and_their_records_stay,
          a_new_session_sends_what_the_secondary_has_missed,
          a_lost_acknowledgement_is_repeated_in_the_next_session,
          an_acknowledgement_does_not_outlive_its_session,
          a_primary_pulls_the_records_that_it_lost_before_it_takes_new_ones,
          a_full_disk_does_not_make_a_primary_refuse_a_pulled_record,
          truncated_records_stay_gone_after_a_power_cut,
          a_record_that_reuses_a_truncated_osn_is_not_taken_for_durable,
          recovery_applies_what_the_log_shows_committed_and_holds_back_the_rest,
          a_bad_block_shows_that_the_record_which_replaces_it_was_committed,
          a_restart_drops_the_log_and_goes_on_from_the_number_of_the_store,
          a_full_log_refuses_a_change_untouched_until_a_destage_makes_room,
          the_log_keeps_what_was_applied_while_a_destage_ran,
          a_record_that_the_store_cannot_take_yet_is_answered_after_the_destage,
          a_secondary_with_a_full_log_makes_the_primary_wait,
          a_secondary_forgets_what_it_had_not_logged_when_the_session_ends,
          a_secondary_with_a_full_disk_votes_no_and_the_primary_commits_alone,
          a_secondary_whose_row_is_not_as_expected_votes_no,
          a_commit_point_counts_only_for_records_that_are_durable_here,
          a_commit_point_goes_with_the_record_that_is_dropped,
          a_message_out_of_turn_is_refused_and_changes_nothing,
          a_malformed_message_is_refused_and_changes_nothing,
          a_primary_that_ignores_the_window_is_refused_before_memory_runs_out)

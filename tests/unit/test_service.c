#include <sys/stat.h>

#include "tests/unit/commit_rig.h"
#include "tests/unit/unit.h"

#define FOR_EVER UINT64_MAX

/* A request, and how often it was answered. */
struct call {
    struct fs_request request;
    unsigned answers;
    uint8_t data[FS_BLOCK_SIZE];
};

static struct commit_node *const a = &commits.a, *const b = &commits.b;
static struct commit_node *server;
static struct call calls[1024];
static size_t call_count;
static file_id file; /* "file", whose one block is full of 'a' at first */

static void answered(struct fs_request *request)
{
    ck_assert_uint_eq(++container_of(request, struct call, request)->answers, 1);
}

/* A `retry` other than zero names the call, as NFS does. */
static struct call *submit(struct fs_request request, uint8_t retry, char fill)
{
    ck_assert_uint_lt(call_count, ARRAY_SIZE(calls));
    struct call *call = &calls[call_count++];
    memset(call->data, fill, sizeof(call->data));
    if (request.op == FS_WRITE)
        request.data = (struct bytes){call->data, request.length};
    request.out = call->data;
    request.out_size = sizeof(call->data);
    request.retry_id.bytes[0] = retry;
    request.done = answered;
    call->request = request;
    server->service.fs.submit(&server->service.fs, &call->request);
    return call;
}

static struct call *on_name(enum fs_op op, const char *name, uint8_t retry)
{
    return submit(
        (struct fs_request){.op = op, .dir = FS_ROOT, .name = name, .values.mode = S_IFREG | 0644},
        retry, 0);
}

static struct call *write_at(uint64_t offset, size_t size, char fill, uint8_t retry)
{
    return submit(
        (struct fs_request){.op = FS_WRITE, .file = file, .offset = offset, .length = size}, retry,
        fill);
}

static struct call *write_file(char fill, uint8_t retry)
{
    return write_at(0, FS_BLOCK_SIZE, fill, retry);
}

static struct call *read_file(void)
{
    return submit((struct fs_request){.op = FS_READ, .file = file}, 0, 0);
}

static bool waits(const struct call *call)
{
    commits_settle();
    return call->answers == 0;
}

static int result_of(const struct call *call)
{
    ck_assert_msg(!waits(call), "no answer");
    return call->request.result;
}

static char content(void)
{
    struct call *call = read_file();
    ck_assert_int_eq(result_of(call), 0);
    return (char)call->data[0];
}

static void serve_from(struct commit_node *node)
{
    server = node;
    node->serve_until_ms = FOR_EVER;
    service_set_epoch(&node->service, 1);
    service_start(&node->service, &node->pipeline);
}

static void begin(void)
{
    commits_begin();
    commits_connect(a);
    struct buffer root = {0};
    posix_format(&root, 0, 0, 0);
    ck_assert_int_eq(pipeline_propose(&a->pipeline, 1, &root, NULL), 0);
    serve_from(a);
    struct call *created = on_name(FS_CREATE, "file", 0);
    ck_assert_int_eq(result_of(created), 0);
    file = created->request.attr.id;
    ck_assert_int_eq(result_of(write_file('a', 0)), 0);
}

static void fail_over(void)
{
    commits_power_cut(a);
    pipeline_go_alone(&b->pipeline);
    commits_settle();
    serve_from(b);
}

/* The right to serve */

START_TEST(nothing_is_answered_or_changed_without_the_right_to_serve)
{
    begin();
    uint64_t osn = a->pipeline.last;
    a->serve_until_ms = commits_now_ms();
    struct call *query = read_file(), *change = write_file('b', 0);
    struct call *refusal = on_name(FS_UNLINK, "missing", 0);
    ck_assert(waits(query) && waits(change) && waits(refusal) && service_waits(&a->service));
    ck_assert_uint_eq(a->pipeline.last, osn);

    a->serve_until_ms = FOR_EVER;
    ck_assert(result_of(query) == 0 && result_of(change) == 0 && result_of(refusal) == -ENOENT);
    ck_assert(!service_waits(&a->service));
}
END_TEST

START_TEST(the_reply_cache_makes_no_change_without_the_right_to_serve)
{
    begin();
    uint64_t osn = a->pipeline.last;
    a->serve_until_ms = 0;
    ck_assert(waits(write_file('b', 1)));
    ck_assert_uint_eq(a->pipeline.last, osn);
}
END_TEST

START_TEST(new_files_get_no_id_that_another_primary_may_have_used)
{
    begin();
    service_skip_ids(&a->service, 5000);
    struct call *created = on_name(FS_CREATE, "new", 0);
    ck_assert_int_eq(result_of(created), 0);
    ck_assert_uint_ge(created->request.attr.id, 5000);
}
END_TEST

START_TEST(a_pause_holds_changes_back_and_lets_reads_through)
{
    begin();
    a->paused = true;
    struct call *change = write_file('b', 0);
    ck_assert(waits(change));
    ck_assert_int_eq(content(), 'a');
    a->paused = false;
    ck_assert_int_eq(result_of(change), 0);
}
END_TEST

START_TEST(changes_that_find_the_log_full_wait_and_keep_their_order)
{
    begin();
    commits_hang_store(a, true);
    for (size_t bytes = 0; bytes < COMMIT_LOG_BYTES; bytes += FS_BLOCK_SIZE) {
        write_file('b', 0);
        commits_run(5);
    }
    struct call *last = write_file('c', 0);
    ck_assert(waits(last));
    commits_hang_store(a, false);
    commits_settle();
    ck_assert_int_eq(result_of(last), 0);
    for (size_t i = 0; i < call_count; i++)
        ck_assert(calls[i].answers == 1 && calls[i].request.result == 0);
    ck_assert_int_eq(content(), 'c');
}
END_TEST

/* What is staged, and what is committed */

START_TEST(a_read_sees_only_what_is_committed)
{
    begin();
    b->mute = true;
    struct call *written = write_file('b', 0), *created = on_name(FS_CREATE, "new", 0);
    ck_assert(waits(written) && waits(created));
    ck_assert_int_eq(content(), 'a');
    ck_assert_int_eq(result_of(on_name(FS_LOOKUP, "new", 0)), -ENOENT);

    b->mute = false;
    ck_assert_int_eq(result_of(written), 0);
    ck_assert_int_eq(content(), 'b');
    ck_assert_int_eq(result_of(on_name(FS_LOOKUP, "new", 0)), 0);
}
END_TEST

START_TEST(a_refusal_decided_from_a_staged_change_waits_for_its_commit)
{
    begin();
    b->mute = true;
    struct call *first = on_name(FS_CREATE, "new", 0), *second = on_name(FS_CREATE, "new", 0);
    ck_assert(waits(second));
    b->mute = false;
    ck_assert_int_eq(result_of(first), 0);
    ck_assert_int_eq(result_of(second), -EEXIST);
}
END_TEST

/* Caching */

START_TEST(an_answer_may_be_cached_no_longer_than_the_lease)
{
    begin();
    ck_assert_uint_eq(read_file()->request.cache_ms, FS_CACHE_MS);
    uint64_t cached_until_ms = commits_now_ms() + FS_CACHE_MS;
    a->serve_until_ms = commits_now_ms() + 40;
    ck_assert_uint_eq(read_file()->request.cache_ms, 40);
    ck_assert_uint_eq(a->service.cached_until_ms, cached_until_ms);
}
END_TEST

START_TEST(a_change_that_commits_after_the_lease_has_ended_is_not_cached)
{
    begin();
    b->mute = true;
    a->serve_until_ms = commits_now_ms() + SETTLE_MS / 2;
    struct call *change = write_file('b', 0);
    ck_assert(waits(change));
    b->mute = false;
    ck_assert_int_eq(result_of(change), 0);
    ck_assert_uint_eq(change->request.cache_ms, 0);
}
END_TEST

START_TEST(before_a_handover_nothing_is_cached)
{
    begin();
    uint64_t cached_until_ms = a->service.cached_until_ms;
    service_allow_caching(&a->service, false);
    struct call *query = read_file(), *change = write_file('b', 0);
    ck_assert(result_of(query) == 0 && result_of(change) == 0);
    ck_assert(query->request.cache_ms == 0 && change->request.cache_ms == 0);
    ck_assert_uint_eq(a->service.cached_until_ms, cached_until_ms);
}
END_TEST

/* Stopping and cancelling */

START_TEST(a_stop_ends_every_request_wherever_it_waits)
{
    begin();
    commits_damage_block(a, file, 0);
    commits_fill_disk(a);
    size_t first = call_count;
    a->heals_wait = b->mute = true;
    /* For a good block, for space, for the secondary, and for the change before it. */
    read_file();
    write_at(MIB, FS_BLOCK_SIZE, 'b', 0);
    write_file('b', 0);
    on_name(FS_UNLINK, "missing", 0);
    /* For the lease. */
    a->serve_until_ms = 0;
    on_name(FS_LOOKUP, "file", 0);
    on_name(FS_CREATE, "new", 0);
    for (size_t i = first; i < call_count; i++)
        ck_assert_uint_eq(calls[i].answers, 0);

    service_stop(&a->service);
    read_file();
    for (size_t i = first; i < call_count; i++)
        ck_assert(calls[i].answers == 1 && calls[i].request.result == FS_NOT_SERVING);
    a->heals_wait = b->mute = false;
    commits_settle(); /* what they waited for comes, and answers none of them again */
}
END_TEST

START_TEST(a_request_that_waits_can_be_cancelled_and_has_no_effect)
{
    begin();
    a->paused = true;
    struct call *change = write_file('b', 0);
    a->service.fs.cancel(&a->service.fs, &change->request);
    a->paused = false;
    ck_assert_int_eq(result_of(change), -EINTR);
    ck_assert_int_eq(content(), 'a');
}
END_TEST

START_TEST(a_change_in_flight_cannot_be_cancelled)
{
    begin();
    b->mute = true;
    struct call *change = write_file('b', 0);
    a->service.fs.cancel(&a->service.fs, &change->request);
    ck_assert(waits(change));
    b->mute = false;
    ck_assert_int_eq(result_of(change), 0);
}
END_TEST

/* Blocks that cannot be read at once */

START_TEST(a_cold_block_is_read_in_the_background_while_others_are_served)
{
    begin();
    commits_destage(a);
    a->box.data->uncached_percent = 100;
    commits_hang_store(a, true);
    struct call *cold = read_file();
    ck_assert_int_eq(result_of(on_name(FS_LOOKUP, "file", 0)), 0);
    ck_assert(waits(cold));
    commits_hang_store(a, false);
    ck_assert_int_eq(result_of(cold), 0);
    ck_assert_int_eq(cold->data[0], 'a');
    ck_assert_uint_eq(a->heals, 0);
}
END_TEST

START_TEST(a_damaged_block_is_healed_for_a_read_and_for_a_partial_write)
{
    begin();
    commits_damage_block(a, file, 0);
    ck_assert_int_eq(content(), 'a');
    commits_damage_block(a, file, 0);
    ck_assert_int_eq(result_of(write_at(1, 1, 'b', 0)), 0);
    ck_assert_int_eq(content(), 'a');
    ck_assert_uint_eq(a->heals, 2);
}
END_TEST

START_TEST(a_block_with_no_good_copy_gives_eio_until_it_is_overwritten)
{
    begin();
    commits_damage_block(a, file, 0);
    commits_damage_block(b, file, 0);
    ck_assert_int_eq(result_of(read_file()), -EIO);
    ck_assert_int_eq(result_of(write_file('b', 0)), 0);
    ck_assert_int_eq(content(), 'b');
}
END_TEST

START_TEST(a_block_that_no_repair_helps_gives_eio_in_the_end)
{
    begin();
    commits_damage_block(a, file, 0);
    a->heals_in_vain = true;
    struct call *query = read_file();
    commits_run(SECOND_MS);
    ck_assert_int_eq(result_of(query), -EIO);
}
END_TEST

START_TEST(a_node_that_has_lost_its_lease_does_not_say_that_a_block_is_lost)
{
    begin();
    commits_damage_block(a, file, 0);
    commits_damage_block(b, file, 0);
    struct call *query = read_file();
    a->serve_until_ms = commits_now_ms();
    ck_assert(waits(query));
    a->serve_until_ms = FOR_EVER;
    ck_assert_int_eq(result_of(query), -EIO);
}
END_TEST

/* A full disk */

START_TEST(a_write_to_a_full_disk_waits_only_while_space_may_come_back)
{
    begin();
    commits_fill_disk(a);
    a->service.fs.released(&a->service.fs);
    struct call *early = write_at(MIB, FS_BLOCK_SIZE, 'b', 0);
    ck_assert(waits(early));
    commits_run(3 * SECOND_MS);
    ck_assert_int_eq(result_of(early), -ENOSPC);

    struct call *late = write_at(MIB, FS_BLOCK_SIZE, 'b', 0);
    ck_assert(waits(late));
    service_reap(&a->service);
    ck_assert_int_eq(result_of(late), -ENOSPC);
}
END_TEST

/* Copies of a call */

START_TEST(a_late_copy_of_a_write_does_not_undo_a_later_one)
{
    begin();
    ck_assert_int_eq(result_of(write_file('b', 1)), 0);
    ck_assert_int_eq(result_of(write_file('c', 2)), 0);
    struct call *copy = write_file('b', 1);
    ck_assert_int_eq(result_of(copy), 0);
    ck_assert(copy->request.replayed);
    ck_assert_int_eq(content(), 'c');
}
END_TEST

START_TEST(a_copy_of_a_call_in_flight_waits_for_it_and_gets_its_result)
{
    begin();
    b->mute = true;
    struct call *first = on_name(FS_CREATE, "new", 1), *copy = on_name(FS_CREATE, "new", 1);
    ck_assert(waits(copy));
    b->mute = false;
    ck_assert(result_of(first) == 0 && result_of(copy) == 0);
    ck_assert_uint_eq(copy->request.attr.id, first->request.attr.id);
}
END_TEST

START_TEST(the_next_primary_knows_a_call_that_was_never_answered)
{
    begin();
    b->mute = true;
    ck_assert(waits(on_name(FS_UNLINK, "file", 1)));
    fail_over();
    ck_assert_int_eq(result_of(on_name(FS_CREATE, "file", 2)), 0);
    ck_assert_int_eq(result_of(on_name(FS_UNLINK, "file", 1)), 0);
    ck_assert_int_eq(result_of(on_name(FS_LOOKUP, "file", 0)), 0);
}
END_TEST

START_TEST(a_copy_of_a_call_that_failed_fails_too)
{
    begin();
    ck_assert_int_eq(result_of(on_name(FS_UNLINK, "new", 1)), -ENOENT);
    ck_assert_int_eq(result_of(on_name(FS_CREATE, "new", 2)), 0);
    ck_assert_int_eq(result_of(on_name(FS_UNLINK, "new", 1)), -ENOENT);
    ck_assert_int_eq(result_of(on_name(FS_LOOKUP, "new", 0)), 0);
}
END_TEST

START_TEST(a_copy_of_a_write_that_met_a_lost_block_fails_too)
{
    begin();
    commits_damage_block(a, file, 0);
    commits_damage_block(b, file, 0);
    ck_assert_int_eq(result_of(write_at(0, 1, 'b', 1)), -EIO);
    ck_assert_int_eq(result_of(write_file('c', 2)), 0);
    ck_assert_int_eq(result_of(write_at(0, 1, 'b', 1)), -EIO);
    ck_assert_int_eq(content(), 'c');
}
END_TEST

START_TEST(a_copy_of_a_write_that_met_a_full_disk_fails_too)
{
    begin();
    service_reap(&a->service);
    commits_fill_disk(a);
    ck_assert_int_eq(result_of(write_at(MIB, FS_BLOCK_SIZE, 'b', 1)), -ENOSPC);
    commits_make_room(a);
    ck_assert_int_eq(result_of(write_at(MIB, FS_BLOCK_SIZE, 'c', 2)), 0);
    ck_assert_int_eq(result_of(write_at(MIB, FS_BLOCK_SIZE, 'b', 1)), -ENOSPC);
}
END_TEST

START_TEST(a_call_is_forgotten_in_time_but_not_while_its_copy_is_kept_waiting)
{
    begin();
    ck_assert_int_eq(result_of(write_file('b', 1)), 0);
    ck_assert_int_eq(result_of(write_file('c', 2)), 0);
    commits_run(MINUTE_MS);
    a->serve_until_ms = 0; /* the copy may be waiting in a socket */
    commits_run(REPLY_FORGOTTEN_MS);
    a->serve_until_ms = FOR_EVER;
    a->paused = true;
    struct call *copy = write_file('b', 1);
    commits_run(REPLY_FORGOTTEN_MS);
    a->paused = false;
    ck_assert_int_eq(result_of(copy), 0);
    ck_assert_int_eq(content(), 'c');

    commits_run(REPLY_FORGOTTEN_MS);
    ck_assert_int_eq(result_of(write_file('b', 1)), 0);
    ck_assert_int_eq(content(), 'b');
}
END_TEST

/* A snapshot */

START_TEST(a_change_to_a_served_snapshot_stays_in_the_snapshot)
{
    begin();
    snapshot_take(b->store, SNAPSHOT_STANDBY, 0);
    b->serve_until_ms = FOR_EVER;
    service_start_on_snapshot(&b->service, b->store, SNAPSHOT_STANDBY);
    ck_assert_int_eq(result_of(write_file('b', 0)), 0);

    server = b;
    ck_assert_int_eq(content(), 'a');
    ck_assert_int_eq(result_of(write_file('c', 0)), 0);
    ck_assert_int_eq(content(), 'c');
    service_stop(&b->service);
    fail_over();
    ck_assert_int_eq(content(), 'b');
}
END_TEST

UNIT_MAIN("service", nothing_is_answered_or_changed_without_the_right_to_serve,
          the_reply_cache_makes_no_change_without_the_right_to_serve,
          new_files_get_no_id_that_another_primary_may_have_used,
          a_pause_holds_changes_back_and_lets_reads_through,
          changes_that_find_the_log_full_wait_and_keep_their_order,
          a_read_sees_only_what_is_committed,
          a_refusal_decided_from_a_staged_change_waits_for_its_commit,
          an_answer_may_be_cached_no_longer_than_the_lease,
          a_change_that_commits_after_the_lease_has_ended_is_not_cached,
          before_a_handover_nothing_is_cached, a_stop_ends_every_request_wherever_it_waits,
          a_request_that_waits_can_be_cancelled_and_has_no_effect,
          a_change_in_flight_cannot_be_cancelled,
          a_cold_block_is_read_in_the_background_while_others_are_served,
          a_damaged_block_is_healed_for_a_read_and_for_a_partial_write,
          a_block_with_no_good_copy_gives_eio_until_it_is_overwritten,
          a_block_that_no_repair_helps_gives_eio_in_the_end,
          a_node_that_has_lost_its_lease_does_not_say_that_a_block_is_lost,
          a_write_to_a_full_disk_waits_only_while_space_may_come_back,
          a_late_copy_of_a_write_does_not_undo_a_later_one,
          a_copy_of_a_call_in_flight_waits_for_it_and_gets_its_result,
          the_next_primary_knows_a_call_that_was_never_answered,
          a_copy_of_a_call_that_failed_fails_too, a_copy_of_a_write_that_met_a_lost_block_fails_too,
          a_copy_of_a_write_that_met_a_full_disk_fails_too,
          a_call_is_forgotten_in_time_but_not_while_its_copy_is_kept_waiting,
          a_change_to_a_served_snapshot_stays_in_the_snapshot)

#include "fs/lock.h"
#include "tests/support/random.h"
#include "tests/unit/scripted_fs.h"
#include "tests/unit/unit.h"

#define PENDING 1
#define NONE LOCK_TYPE_NONE
#define SHARED LOCK_TYPE_SHARED
#define EXCLUSIVE LOCK_TYPE_EXCLUSIVE

static const struct lock_owner ann = {"192.0.2.1", "ann", .id = 1, .pid = 1};
static const struct lock_owner bob = {"192.0.2.2", "bob", .id = 1, .pid = 1};
/* Two programs on ann that use two addresses of ours, and got the same number. */
static const struct lock_owner ann_here = {"192.0.2.1", "ann", "192.0.2.100", .id = 1, .pid = 1};
static const struct lock_owner ann_there = {"192.0.2.1", "ann", "192.0.2.101", .id = 1, .pid = 1};
static const struct lock_owner local = {.id = 1}, other_local = {.id = 2};
static const struct lock_owner flocker = {.id = 1, .flock = true};
static const struct lock_owner other_flocker = {.id = 2, .flock = true};

static struct scripted_fs fs;
static struct lock_table *table;

static void start(void)
{
    scripted_fs_init(&fs);
    table = lock_table_new(&fs.fs);
}

static void fail_over(void)
{
    lock_table_free(table);
    table = lock_table_new(&fs.fs);
}

static void ignore(struct lock_request *request)
{
    (void)request;
}

static int submit(struct lock_request *request)
{
    request->done = ignore;
    request->result = PENDING;
    lock_submit(table, request);
    return request->result;
}

static int set(struct lock_owner owner, enum lock_type type, uint64_t first, uint64_t last)
{
    return submit(&(struct lock_request){LOCK_OP_SET, .lock = {7, first, last, type, owner}});
}

static int wait_for(struct lock_request *request, struct lock_owner owner, uint64_t byte)
{
    *request = (struct lock_request){
        LOCK_OP_SET, {7, byte, byte, EXCLUSIVE, .owner = owner}, .wait = true};
    return submit(request);
}

static bool any(struct lock_request *request, const struct lock *lock)
{
    (void)request;
    (void)lock;
    return true;
}

static size_t count_locks(void)
{
    struct lock_request request = {LOCK_OP_LIST, .each = any};
    ck_assert_int_eq(submit(&request), 0);
    return request.count;
}

enum {
    MODEL_OWNERS = 3,
    MODEL_BYTES = 24
};

/* The last byte of the model stands for all from there on. */
static int model_set(enum lock_type held[MODEL_OWNERS][MODEL_BYTES], size_t who,
                     enum lock_type type, size_t first, size_t last)
{
    for (size_t other = 0; other < MODEL_OWNERS && type != NONE; other++) {
        for (size_t at = first; at <= last && other != who; at++) {
            if (held[other][at] == EXCLUSIVE || (held[other][at] == SHARED && type == EXCLUSIVE))
                return -EAGAIN;
        }
    }
    for (size_t at = first; at <= last; at++)
        held[who][at] = type;
    return 0;
}

START_TEST(ranges_split_and_merge_like_a_map_of_bytes_across_failovers)
{
    const struct lock_owner owners[MODEL_OWNERS] = {ann, bob, local};
    enum lock_type held[MODEL_OWNERS][MODEL_BYTES] = {{NONE}};
    struct random random = {1};
    start();
    for (int step = 0; step < 20000; step++) {
        size_t who = random_below(&random, MODEL_OWNERS),
               first = random_below(&random, MODEL_BYTES);
        size_t last = first + random_below(&random, MODEL_BYTES - first);
        enum lock_type type = random_below(&random, 3);
        ck_assert_int_eq(
            set(owners[who], type, first, last == MODEL_BYTES - 1 ? LOCK_TO_END : last),
            model_set(held, who, type, first, last));
        if (step % 50 == 0) {
            fail_over();
            memset(held[2], 0, sizeof(held[2]));
            ck_assert_uint_eq(count_locks(), fs.note_count);
        }
        size_t runs = 0;
        for (who = 0; who < MODEL_OWNERS; who++) {
            for (size_t at = 0; at < MODEL_BYTES; at++)
                runs += held[who][at] != NONE && (at == 0 || held[who][at] != held[who][at - 1]);
        }
        ck_assert_uint_eq(count_locks(), runs);
    }
}

START_TEST(a_remote_lock_is_granted_only_once_replicated)
{
    struct lock_request first, second;
    start();
    fs.hold = true;
    ck_assert_int_eq(wait_for(&first, ann, 0), PENDING);
    ck_assert(!lock_cancel(table, &first));
    ck_assert_int_eq(wait_for(&second, bob, 0), PENDING);
    scripted_fs_release(&fs);
    ck_assert_int_eq(first.result, 0);
    ck_assert_int_eq(second.result, PENDING);
    fail_over();
    ck_assert_int_eq(second.result, FS_NOT_SERVING);
    ck_assert_int_eq(set(bob, SHARED, 0, 0), -EAGAIN);
}

START_TEST(a_change_that_was_not_replicated_has_no_effect)
{
    start();
    ck_assert_int_eq(set(ann, EXCLUSIVE, 0, 9), 0);
    fs.failure = -ENOSPC;
    ck_assert_int_eq(set(ann, NONE, 3, 4), -ENOSPC);
    ck_assert_int_eq(set(bob, EXCLUSIVE, 20, 29), -ENOSPC);
    ck_assert_int_eq(set(local, SHARED, 3, 3), -EAGAIN);
    ck_assert_int_eq(set(local, SHARED, 20, 20), 0);
}

START_TEST(nothing_is_granted_before_the_locks_are_loaded)
{
    struct lock_request request;
    start();
    ck_assert_int_eq(set(ann, EXCLUSIVE, 0, 0), 0);
    fs.failure = -EIO;
    fail_over();
    ck_assert_int_eq(set(local, EXCLUSIVE, 0, 0), -ENOLCK);
    fs.failure = 0;
    fs.hold = true;
    ck_assert_int_eq(wait_for(&request, local, 0), PENDING);
    scripted_fs_release(&fs);
    ck_assert_int_eq(request.result, PENDING);
    ck_assert_int_eq(set(ann, NONE, 0, 0), 0);
    ck_assert_int_eq(request.result, 0);
}

START_TEST(a_lock_from_a_newer_version_refuses_all_locks)
{
    start();
    for (const char *prefix = "LMA"; *prefix != '\0'; prefix++) {
        uint8_t key[9] = {(uint8_t)*prefix, [8] = 99};
        scripted_fs_set_note(&fs, (struct bytes){key, 9}, (struct bytes){(const uint8_t *)"\2", 1});
        fail_over();
        ck_assert_int_eq(set(ann, SHARED, 0, 0), -ENOLCK);
        scripted_fs_set_note(&fs, (struct bytes){key, 9}, (struct bytes){0});
        fail_over();
        ck_assert_int_eq(set(ann, SHARED, 0, 0), 0);
    }
}

START_TEST(waiters_go_in_order_and_can_be_cancelled)
{
    struct lock_request first, second, third;
    start();
    ck_assert_int_eq(set(ann, EXCLUSIVE, 0, LOCK_TO_END), 0);
    wait_for(&first, local, 5);
    wait_for(&second, bob, 5);
    wait_for(&third, other_local, 5);
    ck_assert(lock_cancel(table, &first));
    ck_assert_int_eq(first.result, -EINTR);
    ck_assert_int_eq(set(ann, NONE, 0, 4), 0);
    ck_assert_int_eq(second.result, PENDING);
    ck_assert_int_eq(set(ann, NONE, 5, 5), 0);
    ck_assert_int_eq(second.result, 0);
    ck_assert_int_eq(third.result, PENDING);
    ck_assert_int_eq(set(bob, NONE, 5, 5), 0);
    ck_assert_int_eq(third.result, 0);
}

START_TEST(local_locks_cost_no_change_and_detect_deadlock)
{
    struct lock_request first, second;
    start();
    ck_assert_int_eq(set(local, EXCLUSIVE, 0, 0), 0);
    ck_assert_int_eq(set(other_local, EXCLUSIVE, 1, 1), 0);
    ck_assert_int_eq(wait_for(&first, local, 1), PENDING);
    ck_assert_int_eq(wait_for(&second, other_local, 0), -EDEADLK);
    ck_assert_uint_eq(fs.submitted[FS_SET_NOTES], 0);
    fail_over();
}

START_TEST(flock_ignores_local_ranges_but_not_remote_ones)
{
    start();
    ck_assert_int_eq(set(local, EXCLUSIVE, 0, 0), 0);
    ck_assert_int_eq(set(flocker, SHARED, 0, LOCK_TO_END), 0);
    ck_assert_int_eq(set(other_flocker, SHARED, 0, LOCK_TO_END), 0);
    ck_assert_int_eq(set(ann, EXCLUSIVE, 9, 9), -EAGAIN);
    /* A conversion that fails has given up the old lock. */
    ck_assert_int_eq(set(flocker, EXCLUSIVE, 0, LOCK_TO_END), -EAGAIN);
    ck_assert_int_eq(set(other_flocker, EXCLUSIVE, 0, LOCK_TO_END), 0);
}

START_TEST(limits_refuse_and_breaking_frees_everything)
{
    struct lock_request waiter, breaking = {LOCK_OP_BREAK, .client = "ann"};
    start();
    ck_assert_int_eq(set(local, SHARED, 100000, 100000), 0);
    for (uint64_t i = 1; i < LOCKS_PER_FILE_MAX; i++)
        ck_assert_int_eq(set(ann, EXCLUSIVE, 2 * i, 2 * i), 0);
    ck_assert_int_eq(set(bob, EXCLUSIVE, 0, 0), -ENOLCK);
    ck_assert_int_eq(wait_for(&waiter, bob, 2), PENDING);
    ck_assert_int_eq(submit(&breaking), 0);
    ck_assert_uint_eq(breaking.count, LOCKS_PER_FILE_MAX - 1);
    ck_assert_int_eq(waiter.result, 0);
    ck_assert_uint_eq(fs.note_count, 2); /* those of the offer */

    breaking.client = "";
    ck_assert_int_eq(submit(&breaking), 0);
    ck_assert_uint_eq(breaking.count, 0);
    breaking.client = bob.address;
    ck_assert_int_eq(submit(&breaking), 0);
    ck_assert_uint_eq(count_locks(), 1);
}

START_TEST(a_directory_has_room_for_so_many_ranges_and_waits)
{
    static struct lock_request waits[4096 + 1];
    start();
    ck_assert_int_eq(set(local, EXCLUSIVE, 0, 0), 0);
    for (size_t i = 0; i < 4096; i++)
        ASSERT(wait_for(&waits[i], other_local, 0) == PENDING);
    ck_assert_int_eq(wait_for(&waits[4096], other_local, 0), -ENOLCK);
    ck_assert(lock_cancel(table, &waits[0]));
    ck_assert_int_eq(wait_for(&waits[4096], other_local, 0), PENDING);

    for (file_id file = 100; file < 100 + 65535; file++)
        ASSERT(submit(&(struct lock_request){LOCK_OP_SET, .lock = {file, 0, 0, SHARED, local}}) ==
               0);
    ck_assert_int_eq(set(bob, SHARED, 9, 9), -ENOLCK);
    ck_assert_int_eq(submit(&(struct lock_request){LOCK_OP_SET, .lock = {100, 0, 0, NONE, local}}),
                     0);
    ck_assert_int_eq(set(bob, SHARED, 9, 9), 0);
}

static int act(enum lock_op op, struct lock_owner owner, uint64_t byte, uint64_t offer)
{
    return submit(
        &(struct lock_request){op, {7, byte, byte, EXCLUSIVE, .owner = owner}, .offer = offer});
}

/* Ann holds bytes 0 to 9 shared, and is offered byte 5 exclusively. */
static uint64_t offer_an_upgrade(void)
{
    struct lock_request waiter;
    ck_assert_int_eq(set(ann_here, SHARED, 0, 9), 0);
    ck_assert_int_eq(set(bob, SHARED, 5, 5), 0);
    ck_assert_int_eq(wait_for(&waiter, ann_here, 5), PENDING);
    ck_assert_int_eq(set(bob, NONE, 5, 5), 0);
    ck_assert_int_eq(waiter.result, 0);
    ck_assert(lock_offer_stands(table, 7, waiter.offer));
    ck_assert_int_eq(set(bob, SHARED, 5, 5), -EAGAIN);
    return waiter.offer;
}

START_TEST(an_offer_that_is_not_taken_leaves_what_the_owner_held)
{
    start();
    for (int round = 0; round < 2; round++) {
        uint64_t offer = offer_an_upgrade();
        fail_over();
        ck_assert_int_eq(act(round ? LOCK_OP_CANCEL : LOCK_OP_REFUSE, ann_here, 5, offer), 0);
        ck_assert(!lock_offer_stands(table, 7, offer));
        ck_assert_int_eq(set(bob, EXCLUSIVE, 5, 5), -EAGAIN);
        ck_assert_int_eq(set(bob, SHARED, 5, 5), 0);
    }
}

START_TEST(an_offer_that_was_taken_can_be_neither_refused_nor_cancelled)
{
    start();
    for (int round = 0; round < 2; round++) {
        uint64_t offer = offer_an_upgrade();
        ck_assert_int_eq(act(round ? LOCK_OP_SET : LOCK_OP_ACCEPT, ann_here, 5, offer), 0);
        ck_assert_int_eq(act(LOCK_OP_REFUSE, ann_here, 5, offer), 0);
        ck_assert_int_eq(act(LOCK_OP_CANCEL, ann_here, 5, 0), 0);
        ck_assert_int_eq(set(bob, SHARED, 5, 5), -EAGAIN);
        ck_assert_uint_eq(count_locks(), 3);
    }
    offer_an_upgrade();
    ck_assert_int_eq(set(ann_here, NONE, 0, LOCK_TO_END), 0);
    ck_assert_uint_eq(count_locks() + fs.note_count, 0);
}

START_TEST(a_cancel_that_crosses_its_grant_fails_only_if_an_unlock_would_lose_nothing)
{
    start();
    ck_assert_int_eq(set(ann, SHARED, 1, 1), 0);
    for (uint64_t byte = 0; byte < 2; byte++) {
        struct lock_request waiter,
            cancel = {LOCK_OP_CANCEL, .lock = {7, byte, byte, EXCLUSIVE, .owner = ann}};
        fs.hold = true;
        wait_for(&waiter, ann, byte);
        submit(&cancel);
        scripted_fs_release(&fs);
        ck_assert_int_eq(waiter.result, 0);
        ck_assert_int_eq(cancel.result, byte == 0 ? -EALREADY : 0);
    }
}

START_TEST(a_wait_that_is_asked_for_again_keeps_its_place)
{
    struct lock_request first, second, again;
    start();
    ck_assert_int_eq(set(local, EXCLUSIVE, 0, 0), 0);
    wait_for(&first, ann, 0);
    wait_for(&second, bob, 0);
    wait_for(&again, ann, 0);
    ck_assert_int_eq(set(local, NONE, 0, 0), 0);
    ck_assert(first.result == -EINTR && again.result == 0 && second.result == PENDING);
}

/* The ranges as release 0.1.0 reads them, which knows no other notes. */
static struct lock old_view[8];
static size_t old_count;

static bool read_as_old(struct fs_request *request, struct bytes key, struct bytes value)
{
    (void)request;
    struct reader reader = reader_of(value);
    struct lock *lock = &old_view[old_count++];
    ck_assert(key.size == 9 && get_u8(&reader) == 1 && get_u64(&reader) == 7);
    lock->first = get_u64(&reader);
    lock->last = get_u64(&reader);
    get_u8(&reader);
    get_bytes(&reader);
    get_bytes(&reader);
    lock->owner.id = get_u64(&reader);
    get_span(&reader, 8);
    ck_assert(reader_done(&reader));
    return true;
}

static void ignore_notes(struct fs_request *request)
{
    (void)request;
}

START_TEST(each_server_address_has_its_own_owners)
{
    start();
    ck_assert_int_eq(set(ann_here, SHARED, 0, 9), 0);
    fail_over();
    ck_assert_int_eq(set(ann_there, EXCLUSIVE, 0, 9), -EAGAIN);
    ck_assert_int_eq(set(ann_there, SHARED, 0, 9), 0);

    fs.fs.submit(&fs.fs, &(struct fs_request){FS_NOTES, .data = {(const uint8_t *)"L", 1},
                                              .note = read_as_old, .done = ignore_notes});
    ck_assert(old_count == 2 && old_view[0].owner.id == 1 && old_view[1].owner.id != 1);

    fail_over();
    ck_assert_int_eq(set(ann_there, NONE, 0, LOCK_TO_END), 0);
    ck_assert_int_eq(set(bob, EXCLUSIVE, 0, 0), -EAGAIN);
    ck_assert_int_eq(set(ann_here, NONE, 0, LOCK_TO_END), 0);
    ck_assert_uint_eq(fs.note_count, 0);
}

START_TEST(a_lock_of_the_first_release_belongs_to_any_server_address)
{
    start();
    ck_assert_int_eq(set(ann_here, EXCLUSIVE, 50, 50), 0);
    ck_assert_int_eq(set(ann_here, EXCLUSIVE, 60, 60), 0);
    /* That release frees both, leaves their second notes, and uses the first serial again. */
    for (uint8_t serial = 1; serial <= 2; serial++)
        scripted_fs_set_note(&fs, (struct bytes){(uint8_t[9]){'L', [8] = serial}, 9},
                             (struct bytes){0});
    struct buffer value = {0};
    put_u8(&value, 1);
    put_u64(&value, 7);
    put_u64(&value, 0);
    put_u64(&value, 9);
    put_u8(&value, true);
    put_text(&value, ann.address);
    put_text(&value, ann.client);
    put_u64(&value, 1);
    put_u32(&value, 1);
    put_u32(&value, 0);
    scripted_fs_set_note(&fs, (struct bytes){(uint8_t[9]){'L', [8] = 1}, 9}, buffer_bytes(&value));
    buffer_free(&value);
    fail_over();

    ck_assert_int_eq(set(ann_here, EXCLUSIVE, 10, 10), 0);
    ck_assert_int_eq(set(bob, SHARED, 9, 9), -EAGAIN);
    ck_assert_int_eq(set(ann_there, NONE, 0, LOCK_TO_END), 0);
    ck_assert_int_eq(set(local, SHARED, 0, 9), 0);
    ck_assert_int_eq(set(local, SHARED, 10, 10), -EAGAIN);
    ck_assert_uint_eq(fs.note_count, 2);
}

START_TEST(locks_of_two_boots_stay_apart)
{
    struct lock_owner rebooted = ann;
    rebooted.boot = 3;
    start();
    ck_assert_int_eq(set(ann, SHARED, 0, 9), 0);
    ck_assert_int_eq(set(rebooted, SHARED, 10, 19), 0);
    ck_assert_uint_eq(count_locks(), 2);
}

static uint64_t now_ms;

static uint64_t read_clock(struct host *host)
{
    (void)host;
    return now_ms * 1000;
}

static struct lock_request call_of(uint32_t xid, uint64_t time_ms, enum lock_type type)
{
    static struct host host = {.now_us = read_clock};
    struct lock_request request = {
        LOCK_OP_SET, {7, 0, 0, type, .owner = ann}, .host = &host, .arrived_ms = time_ms};
    now_ms = MAX(now_ms, time_ms);
    store_be32(request.retry_id.bytes, xid);
    return request;
}

static int call(uint32_t xid, uint64_t time_ms, enum lock_type type)
{
    struct lock_request request = call_of(xid, time_ms, type);
    return submit(&request);
}

START_TEST(a_copy_of_a_queued_or_running_request_has_no_effect)
{
    struct lock_request calls[] = {call_of(1, 0, EXCLUSIVE), call_of(2, 0, NONE),
                                   call_of(1, 0, EXCLUSIVE), call_of(3, 0, SHARED),
                                   call_of(2, 0, NONE)};
    start();
    fs.hold = true;
    for (size_t i = 0; i < ARRAY_SIZE(calls); i++)
        ck_assert_int_eq(submit(&calls[i]), PENDING);
    scripted_fs_release(&fs);
    for (size_t i = 0; i < ARRAY_SIZE(calls); i++)
        ck_assert_int_eq(calls[i].result, 0);
    ck_assert_uint_eq(fs.submitted[FS_SET_NOTES], 3);
    ck_assert_int_eq(set(bob, EXCLUSIVE, 0, 0), -EAGAIN);
}

START_TEST(a_request_that_may_not_have_been_stored_runs_again)
{
    start();
    fs.failure = FS_NOT_SERVING;
    ck_assert_int_eq(call(1, 0, EXCLUSIVE), FS_NOT_SERVING);
    fs.failure = -ENOSPC;
    ck_assert_int_eq(call(2, 0, NONE), 0);
    ck_assert_int_eq(call(3, 0, SHARED), -ENOSPC);
    fs.failure = 0;
    ck_assert_int_eq(call(3, 0, SHARED), -ENOLCK);
    ck_assert_int_eq(call(1, 0, EXCLUSIVE), 0);
    ck_assert_int_eq(call(2, 0, NONE), 0);
    ck_assert_uint_eq(count_locks(), 1);
}

START_TEST(an_answer_outlasts_any_stall_and_any_clock_of_the_next_primary)
{
    const uint64_t hour_ms = 3600000;
    struct lock_request unlock = call_of(1, 0, NONE);
    start();
    fs.hold = true;
    ck_assert_int_eq(submit(&unlock), PENDING);
    now_ms = hour_ms;
    scripted_fs_release(&fs);
    ck_assert_int_eq(call(2, hour_ms, SHARED), 0);
    now_ms = 2 * hour_ms;
    ck_assert(call(3, hour_ms, SHARED) == 0 && call(1, hour_ms, NONE) == 0 && count_locks() == 1);

    ck_assert_int_eq(call(4, now_ms, NONE), 0);
    ck_assert_int_eq(call(5, now_ms, SHARED), 0);
    fail_over();
    now_ms = 0;
    ck_assert(call(4, 300000, NONE) == 0 && count_locks() == 1);
    ck_assert(call(4, 300001, NONE) == 0 && count_locks() == 0);
}

START_TEST(answers_are_kept_for_five_minutes_and_up_to_a_number)
{
    start();
    ck_assert_int_eq(call(1, 1000, NONE), 0);
    ck_assert_int_eq(call(2, 1000, EXCLUSIVE), 0);
    ck_assert_int_eq(call(1, 301000, NONE), 0);
    ck_assert_uint_eq(count_locks(), 1);
    ck_assert_int_eq(call(1, 301001, NONE), 0);
    ck_assert_uint_eq(count_locks(), 0);
    ck_assert_uint_eq(fs.note_count, 1);

    fs.failure = -ENOSPC; /* which spares the scripted notes a long list */
    for (uint32_t xid = 2; xid <= 262144; xid++)
        ASSERT(call(xid, 301001, NONE) == 0);
    fs.failure = 0;
    ck_assert_int_eq(set(ann, SHARED, 0, 0), 0);
    ck_assert(call(1, 301001, NONE) == 0 && count_locks() == 1);
    ck_assert_int_eq(call(262145, 301001, SHARED), 0);
    ck_assert(call(1, 301001, NONE) == 0 && count_locks() == 0);
}

UNIT_MAIN("lock", an_answer_outlasts_any_stall_and_any_clock_of_the_next_primary,
          an_offer_that_is_not_taken_leaves_what_the_owner_held,
          an_offer_that_was_taken_can_be_neither_refused_nor_cancelled,
          a_cancel_that_crosses_its_grant_fails_only_if_an_unlock_would_lose_nothing,
          a_wait_that_is_asked_for_again_keeps_its_place, each_server_address_has_its_own_owners,
          a_lock_of_the_first_release_belongs_to_any_server_address, locks_of_two_boots_stay_apart,
          a_copy_of_a_queued_or_running_request_has_no_effect,
          a_request_that_may_not_have_been_stored_runs_again,
          answers_are_kept_for_five_minutes_and_up_to_a_number,
          a_directory_has_room_for_so_many_ranges_and_waits,
          ranges_split_and_merge_like_a_map_of_bytes_across_failovers,
          a_remote_lock_is_granted_only_once_replicated,
          a_change_that_was_not_replicated_has_no_effect,
          nothing_is_granted_before_the_locks_are_loaded,
          a_lock_from_a_newer_version_refuses_all_locks, waiters_go_in_order_and_can_be_cancelled,
          local_locks_cost_no_change_and_detect_deadlock,
          flock_ignores_local_ranges_but_not_remote_ones,
          limits_refuse_and_breaking_frees_everything)

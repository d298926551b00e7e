/* The reply cache on a real store, driven as the service drives it. */
#include "fs/posix/layout.h"
#include "fs/reply_cache.h"
#include "tests/unit/scratch.h"
#include "tests/unit/unit.h"

#define SECOND_US UINT64_C(1000000)
#define KEPT_SECONDS (REPLY_KEPT_MS / SECOND_MS)
#define FORGOTTEN_SECONDS (REPLY_FORGOTTEN_MS / SECOND_MS)
#define UNKNOWN 1

static struct scratch space;
static struct reply_cache *cache;
static bool disk_full;

static struct view *view(void)
{
    return store_staged(space.copy.store);
}

/* As a node does that starts to serve. */
static int take_over(void)
{
    int result;
    reply_cache_free(cache);
    cache = reply_cache_new();
    while ((result = reply_cache_load(cache, view())) == -EAGAIN)
        continue;
    return result;
}

static void start(void)
{
    scratch_init(&space);
    cache = NULL;
    disk_full = false;
    ck_assert_int_eq(take_over(), 0);
}

static void stop(void)
{
    reply_cache_free(cache);
    scratch_destroy(&space);
}

static struct id id_of(uint64_t number)
{
    struct id id = {.bytes[15] = 1};
    store_be64(id.bytes, number);
    return id;
}

static void apply(struct buffer *change)
{
    copy_apply(&space.copy, buffer_bytes(change));
    buffer_free(change);
}

static void upkeep(bool for_call)
{
    while (reply_cache_needs_upkeep(cache, for_call)) {
        struct buffer change = {0};
        ASSERT(reply_cache_plan_upkeep(cache, view(), &change) == 0);
        apply(&change);
        reply_cache_upkeep_staged(cache, disk_full);
    }
}

static void call(uint64_t number, int result)
{
    struct buffer change = {0};
    upkeep(true);
    reply_cache_plan_call(cache, id_of(number), result, &change);
    apply(&change);
    reply_cache_call_staged(cache, id_of(number), result);
}

static int result_of(uint64_t number)
{
    int result, found = reply_cache_find(cache, view(), id_of(number), &result);
    ASSERT(found == 0 || found == -ENOENT);
    return found == 0 ? result : UNKNOWN;
}

static void pass_seconds(uint64_t seconds, bool delayed)
{
    for (; seconds > 0; seconds--) {
        reply_cache_age(cache, SECOND_US, delayed);
        upkeep(false);
    }
}

START_TEST(each_call_is_kept_for_two_minutes_and_then_goes_with_its_rows_and_memory)
{
    enum {
        RATE = 37,
        SECONDS = 400
    };
    start();
    size_t idle_bytes = reply_cache_bytes(cache);
    for (uint64_t second = 0; second < SECONDS; second++) {
        for (uint64_t i = 0; i < RATE; i++)
            call(second * RATE + i, -(int)(i % 3));
        for (uint64_t i = 0; i < RATE && second >= KEPT_SECONDS; i++)
            ASSERT(result_of((second - KEPT_SECONDS + 1) * RATE + i) == -(int)(i % 3));
        for (uint64_t i = 0; i < RATE && second >= FORGOTTEN_SECONDS; i++)
            ASSERT(result_of((second - FORGOTTEN_SECONDS) * RATE + i) == UNKNOWN);
        pass_seconds(1, false);
    }
    pass_seconds(FORGOTTEN_SECONDS, false);
    ck_assert_uint_eq(scratch_rows(&space, TABLE_CALL_BATCH), 0);
    ck_assert_uint_eq(reply_cache_bytes(cache), idle_bytes);
    uint64_t osn = store_applied_osn(space.copy.store);
    pass_seconds(FORGOTTEN_SECONDS, false);
    ck_assert_uint_eq(store_applied_osn(space.copy.store), osn);
    stop();
}

START_TEST(the_next_primary_knows_every_call_and_its_age)
{
    start();
    for (uint64_t number = 0; number < 500; number++) {
        call(number, -(int)(number % 100));
        ASSERT(take_over() == 0 && result_of(number + 1) == UNKNOWN);
        ASSERT(result_of(number) == -(int)(number % 100));
    }
    pass_seconds(100, false);
    call(500, 0);
    pass_seconds(10, false);
    ck_assert_int_eq(take_over(), 0);
    for (uint64_t number = 0; number <= 500; number++)
        ASSERT(result_of(number) == -(int)(number % 100));
    pass_seconds(50, false);
    ck_assert_int_eq(take_over(), 0);
    for (uint64_t number = 0; number < 500; number++)
        ASSERT(result_of(number) == UNKNOWN);
    ck_assert_int_eq(result_of(500), 0);
    stop();
}

START_TEST(nothing_ages_while_requests_are_delayed)
{
    start();
    call(1, 0);
    pass_seconds(KEPT_SECONDS - 1, false);
    pass_seconds(HOUR_MS / SECOND_MS, true);
    ck_assert_int_eq(result_of(1), 0);
    pass_seconds(FORGOTTEN_SECONDS - KEPT_SECONDS + 1, false);
    ck_assert_int_eq(result_of(1), UNKNOWN);
    stop();
}

/* The clock must run here although requests are delayed: it is the limit that delays them. */
static uint64_t flood(uint64_t seconds)
{
    uint64_t count = 0;
    for (; seconds > 0; seconds--) {
        while (reply_cache_admits(cache))
            call(count++, 0);
        pass_seconds(1, true);
    }
    return count;
}

START_TEST(past_the_rate_limit_calls_wait_and_none_is_forgotten)
{
    start();
    uint64_t count = flood(4);
    ck_assert_uint_eq(count, (uint64_t)4 * REPLY_CALLS_PER_SECOND);
    ck_assert_uint_le(reply_cache_bytes(cache), 26 * count);

    /* So many are read in several steps. */
    struct reply_cache *next = reply_cache_new();
    ck_assert_int_eq(reply_cache_load(next, view()), -EAGAIN);
    reply_cache_free(next);
    ck_assert_int_eq(take_over(), 0);
    for (uint64_t number = 0; number < count; number++)
        ASSERT(result_of(number) == 0 && result_of(count + number) == UNKNOWN);
    stop();
}

START_TEST(on_a_full_disk_the_rate_is_lower)
{
    start();
    disk_full = true;
    ck_assert_uint_eq(flood(5), (uint64_t)5 * REPLY_CALLS_PER_SECOND_WHEN_FULL);
    stop();
}

static bool unlink_is_replayed(void)
{
    struct posix_context context = {.view = view(),
                                    .first_answer = reply_cache_first_answer(cache)};
    struct fs_request request = {FS_UNLINK, .dir = FS_ROOT, .name = "a", .retry_id = id_of(1)};
    struct buffer change = {0};
    ck_assert_int_eq(posix_plan(&context, &request, &change), 0);
    buffer_free(&change);
    return request.replayed;
}

START_TEST(answers_that_an_older_primary_stored_expire_too)
{
    start();
    for (int spell = 0; spell < 2; spell++) {
        /* With no part for the cache, as in release 0.1.0. */
        const char *name = spell == 0 ? "a" : "b";
        scratch_make(&space, FS_ROOT, name, S_IFREG);
        ASSERT(DO(&space, FS_UNLINK, .dir = FS_ROOT, .name = name, .retry_id = id_of(1 - spell)) ==
               0);
        if (spell == 0)
            scratch_make(&space, FS_ROOT, "a", S_IFREG);
        ck_assert_int_eq(take_over(), 0);
        pass_seconds(KEPT_SECONDS, false);
        ck_assert_uint_eq(reply_cache_first_answer(cache), spell);
        ck_assert(unlink_is_replayed() == (spell == 0));
        pass_seconds(FORGOTTEN_SECONDS - KEPT_SECONDS, false);
        ck_assert_int_eq(take_over(), 0);
        ck_assert_uint_eq(reply_cache_first_answer(cache), spell + 1);
        ck_assert(!unlink_is_replayed());
    }
    stop();
}

START_TEST(a_replay_without_a_stored_answer_still_names_the_file)
{
    start();
    file_id file = scratch_make(&space, FS_ROOT, "a", S_IFREG);
    struct posix_context context = {.view = view()};
    struct fs_request create = {FS_CREATE, .dir = FS_ROOT, .name = "a", .retry_id = id_of(1)};
    struct fs_request write = {FS_WRITE, .file = file, .retry_id = id_of(2)};
    posix_replay(&context, &create);
    posix_replay(&context, &write);
    ck_assert(create.attr.id == file && write.attr.id == file && write.before.id == 0);
    stop();
}

START_TEST(a_newer_format_and_a_malformed_row_are_refused)
{
    struct row_key key;
    start();
    for (uint64_t number = 0; number < 200; number++)
        call(number, 0);
    copy_put(&space.copy, key_of(&key, TABLE_CALL_BATCH, 1), bytes_of("short"));
    ck_assert_int_eq(take_over(), -EIO);
    copy_put(&space.copy, key_of(&key, TABLE_CALL_SLOT, 0), bytes_of("\2"));
    ck_assert_int_eq(take_over(), -EPROTONOSUPPORT);
    stop();
}

UNIT_MAIN("reply_cache", each_call_is_kept_for_two_minutes_and_then_goes_with_its_rows_and_memory,
          the_next_primary_knows_every_call_and_its_age, nothing_ages_while_requests_are_delayed,
          past_the_rate_limit_calls_wait_and_none_is_forgotten, on_a_full_disk_the_rate_is_lower,
          answers_that_an_older_primary_stored_expire_too,
          a_replay_without_a_stored_answer_still_names_the_file,
          a_newer_format_and_a_malformed_row_are_refused)

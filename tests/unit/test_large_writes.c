/* Large writes through a real pipeline and log, whose record and data reach the disk apart. */
#include "fs/records.h"
#include "tests/unit/commit_rig.h"
#include "tests/unit/store_bed.h"

#define EPOCH 1
#define FILE_ID 7
#define BLOCKS 16

static struct commit_node *const a = &commits.a;
static struct fs_request request;
static bool acknowledged;

static void answered(struct fs_request *done)
{
    acknowledged = done->result == 0 && !a->box.machine.crashed;
}

static struct view *committed(void)
{
    return store_committed(a->store);
}

/* Two writes, so that the data takes more than one call. */
static void propose_write(uint8_t fill)
{
    struct buffer change = {0};
    add_filled(&change, FILE_ID, 0, BLOCKS / 2, fill);
    add_filled(&change, FILE_ID, BLOCKS / 2, BLOCKS / 2, fill);
    request = (struct fs_request){.op = FS_WRITE, .done = answered};
    acknowledged = false;
    ck_assert_int_eq(pipeline_propose(&a->pipeline, EPOCH, &change, &request), 0);
}

/* In a batch of its own, which says what was durable before it. */
static void log_row(const char *key)
{
    struct buffer change = {0};
    change_add(&change, &(struct item){.kind = ITEM_PUT, .key = text_bytes(key)});
    ck_assert_int_eq(pipeline_propose(&a->pipeline, EPOCH, &change, NULL), 0);
    commits_settle();
}

/* The file is filled with 1, at OSN 1. */
static void begin(void)
{
    commits.large_write_bytes = (uint64_t)BLOCKS * FS_BLOCK_SIZE;
    commits_begin();
    pipeline_go_alone(&a->pipeline);
    commits_settle();
    propose_write(1);
    commits_settle();
    commits_destage(a);
}

static void cut_power(void)
{
    commits_power_cut(a);
    commits_hang_store(a, false);
    pipeline_go_alone(&a->pipeline);
    commits_settle();
}

static int whole_fill(void)
{
    int fill = block_fill(committed(), FILE_ID, 0);
    for (uint64_t block = 1; block < BLOCKS; block++)
        ck_assert_int_eq(block_fill(committed(), FILE_ID, block), fill);
    ck_assert_uint_eq(require_sound(a->store), BLOCKS);
    return fill;
}

START_TEST(the_data_is_written_once)
{
    begin();
    uint64_t data_bytes = a->box.data->written_bytes, log_bytes = a->box.log->written_bytes;
    propose_write(2);
    commits_settle();
    ck_assert(acknowledged);
    ck_assert_uint_eq(a->box.log->written_bytes - log_bytes, DISK_ALIGNMENT);
    commits_destage(a);
    ck_assert_uint_eq(a->box.data->written_bytes - data_bytes, BLOCKS * FS_BLOCK_SIZE);
    cut_power();
    ck_assert_int_eq(whole_fill(), 2);
}
END_TEST

START_TEST(a_whole_record_without_its_data_is_a_torn_tail)
{
    begin();
    commits_hang_store(a, true);
    propose_write(2);
    commits_settle();
    ck_assert(a->pipeline.log_durable == 2 && a->pipeline.durable == 1 && !acknowledged);
    cut_power();
    ck_assert(a->pipeline.last == 1 && whole_fill() == 1);

    /* Nor does it come back when its places hold the right bytes after all. */
    commits_hang_log(a, true);
    propose_write(2);
    commits_settle();
    cut_power();
    ck_assert(a->pipeline.last == 1 && whole_fill() == 1);
}
END_TEST

START_TEST(whole_data_without_its_record_leaves_no_trace)
{
    begin();
    commits_hang_log(a, true);
    propose_write(2);
    commits_settle();
    ck_assert(records_written_osn(a->store) == UINT64_MAX && !acknowledged);
    commits_destage(a);
    cut_power();
    ck_assert(a->pipeline.last == 1 && whole_fill() == 1);
}
END_TEST

START_TEST(no_batch_vouches_for_a_record_whose_data_is_not_durable)
{
    begin();
    commits_hang_store(a, true);
    propose_write(2);
    commits_settle();
    log_row("a");
    log_row("b");
    ck_assert(a->pipeline.log_durable == 4 && a->pipeline.applied == 1);
    cut_power();
    ck_assert(a->pipeline.last == 1 && whole_fill() == 1);
    ck_assert(row_is(committed(), "a", NULL));
}
END_TEST

START_TEST(rot_in_the_data_of_a_proven_record_loses_that_block_alone)
{
    uint8_t data[FS_BLOCK_SIZE];
    begin();
    propose_write(2);
    commits_settle();
    log_row("a");
    ck_assert(rot_file_block(a->box.data, committed(), FILE_ID, 3));
    ck_assert_uint_eq(store_destaged_osn(a->store), 1);
    cut_power();
    ck_assert(a->pipeline.applied == 3 && row_is(committed(), "a", ""));
    for (uint64_t block = 0; block < BLOCKS; block++)
        ck_assert_int_eq(block_fill(committed(), FILE_ID, block), block == 3 ? -EBADMSG : 2);
    require_sound(a->store);

    ck_assert_int_eq(store_repair(a->store, FILE_ID, 3, memset(data, 2, sizeof(data))), 0);
    commits_destage(a);
    cut_power();
    ck_assert_int_eq(whole_fill(), 2);
}
END_TEST

/* With no job, which tells it from a write through the page cache. */
static bool lone_write_is_direct(void)
{
    struct buffer change = {0};
    add_filled(&change, FILE_ID, 0, BLOCKS, 2);
    commits_hang_store(a, true);
    ck_assert_int_eq(pipeline_propose(&a->pipeline, EPOCH, &change, NULL), 0);
    commits_run(50);
    bool direct = a->pipeline.durable == a->pipeline.last;
    commits_hang_store(a, false);
    commits_run(500);
    return direct;
}

START_TEST(writes_bypass_the_cache_until_blocks_are_read)
{
    commits.uncached_after_bytes = (uint64_t)2 * BLOCKS * FS_BLOCK_SIZE;
    begin();
    ck_assert(!lone_write_is_direct());
    ck_assert(lone_write_is_direct());
    ck_assert(lone_write_is_direct());
    a->box.data->keep_percent = 0;
    cut_power();
    for (unsigned round = 0; round < 5; round++) {
        ck_assert_int_eq(whole_fill(), 2);
        ck_assert(!lone_write_is_direct());
    }
}
END_TEST

START_TEST(a_write_is_whole_or_absent_after_any_power_cut)
{
    unsigned absent = 0, unacknowledged_but_whole = 0;
    int fill = 1;
    begin();
    for (unsigned round = 0; round < 120; round++) {
        uint8_t next = (uint8_t)(round + 2);
        a->box.data->keep_percent = (int)(round / 8 % 3 * 50);
        a->box.log->keep_percent = (int)(round / 24 % 3 * 50);
        machine_crash_after(&a->box.machine, round % 8, CRASH_POWER);
        propose_write(next);
        commits_run(50);
        bool promised = acknowledged;
        cut_power();
        int found = whole_fill();
        ck_assert(found == next || (found == fill && !promised));
        absent += found == fill;
        unacknowledged_but_whole += found == next && !promised;
        fill = found;
        commits_destage(a);
    }
    ck_assert(absent > 0 && unacknowledged_but_whole > 0 &&
              absent + unacknowledged_but_whole < 120);
}
END_TEST

UNIT_MAIN("large writes", the_data_is_written_once, a_whole_record_without_its_data_is_a_torn_tail,
          whole_data_without_its_record_leaves_no_trace,
          no_batch_vouches_for_a_record_whose_data_is_not_durable,
          rot_in_the_data_of_a_proven_record_loses_that_block_alone,
          writes_bypass_the_cache_until_blocks_are_read,
          a_write_is_whole_or_absent_after_any_power_cut)

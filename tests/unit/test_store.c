/* Staging, destaging, damage and failure, on a simulated machine. */
#include <stdio.h>

#include "tests/unit/store_bed.h"

#define POOL "pool-0"

static struct bed bed;

static struct view *committed(void)
{
    return store_committed(bed.store);
}

START_TEST(an_unexpected_row_refuses_the_whole_change)
{
    bed_start(&bed);
    ck_assert_int_eq(bed_put(&bed, "a", "old"), 0);
    struct buffer change = {0};
    add_filled(&change, 1, 0, 1, 7);
    change_add(&change, &(struct item){.kind = ITEM_PUT, .key = text_bytes("b")});
    change_add(&change, &(struct item){
                            .kind = ITEM_DELETE, .key = text_bytes("a"), .expect = EXPECT_ABSENT});
    ck_assert_int_eq(store_stage(bed.store, buffer_bytes(&change), STAGE_CHECKED), -EUCLEAN);
    ck_assert(row_is(store_staged(bed.store), "a", "old"));
    ck_assert(row_is(store_staged(bed.store), "b", NULL));
    ck_assert_int_eq(block_fill(store_staged(bed.store), 1, 0), 0);

    ck_assert_int_eq(store_stage(bed.store, text_bytes("nonsense"), STAGE_LOGGED), -EINVAL);
    ck_assert_int_eq(store_stage(bed.store, buffer_bytes(&change), STAGE_LOGGED), 0);
    ck_assert(row_is(store_staged(bed.store), "a", NULL));
    bed_stop(&bed);
    buffer_free(&change);
}
END_TEST

START_TEST(a_destage_covers_what_came_before_it)
{
    bed_start(&bed);
    bed_write(&bed, 1, 0, 1, 1);
    store_slot_set(bed.store, SLOT_VERIFY, text_bytes("early"));
    uint64_t first = store_destage(bed.store);
    bed_write(&bed, 2, 0, 1, 2);
    store_slot_set(bed.store, SLOT_VERIFY, text_bytes("late"));
    uint64_t second = store_destage(bed.store);
    while (!store_is_destaged(bed.store, first))
        ck_assert(world_step(&bed.world, UINT64_MAX));
    ck_assert(!store_is_destaged(bed.store, second) && store_dirty(bed.store));
    ck_assert_uint_eq(store_destaged_osn(bed.store), 1);

    bed.disk->keep_percent = 0;
    bed_crash(&bed, CRASH_POWER);
    ck_assert_uint_eq(store_applied_osn(bed.store), 1);
    ck_assert_int_eq(bytes_compare(store_slot_get(bed.store, SLOT_VERIFY), text_bytes("early")), 0);
    ck_assert_int_eq(block_fill(committed(), 1, 0), 1);
    ck_assert_int_eq(block_fill(committed(), 2, 0), 0);
    ck_assert(!store_dirty(bed.store));
    bed_stop(&bed);
}
END_TEST

START_TEST(many_files_need_no_descriptors_and_one_sync)
{
    bed_start(&bed);
    unsigned open_files = bed.disk->open_files;
    bed.disk->syncs = 0;
    for (file_id file = 1; file <= 500; file++)
        require(bed_write(&bed, file, 0, 1, file % 251) == 0 && bed.disk->open_files == open_files);
    bed_destage(&bed);
    ck_assert_uint_eq(bed.disk->syncs, 1);
    bed.disk->keep_percent = 0;
    bed_crash(&bed, CRASH_POWER);
    for (file_id file = 1; file <= 500; file++)
        require(block_fill(committed(), file, 0) == (int)(file % 251));
    bed_stop(&bed);
}
END_TEST

START_TEST(memory_is_bounded_by_destages_and_congestion)
{
    bed_start(&bed);
    for (unsigned i = 0; i < 50000; i++)
        require(bed_put(&bed, "same", "value") == 0 && !store_destaging(bed.store));
    unsigned rows = 0;
    while (!store_congested(bed.store)) {
        char key[16];
        snprintf(key, sizeof(key), "k%u", rows++);
        require(bed_put(&bed, key, "value") == 0 && rows < 100000);
    }
    ck_assert(store_destaging(bed.store));
    world_settle(&bed.world);
    ck_assert(!store_congested(bed.store));
    ck_assert_uint_gt(memory_database_rows(bed.database), rows);
    bed_stop(&bed);
}
END_TEST

START_TEST(a_damaged_block_is_named_and_mended)
{
    static uint8_t data[4 * FS_BLOCK_SIZE];
    struct miss miss;
    bed_start(&bed);
    bed_write(&bed, 1, 0, 4, 5);
    bed_destage(&bed);
    ck_assert(rot_file_block(bed.disk, committed(), 1, 2));
    ck_assert_int_eq(view_read(committed(), 1, 0, 4, data, READ_BLOCKING, &miss), -EBADMSG);
    ck_assert(miss.file == 1 && miss.block == 2 && miss.count == 1);
    ck_assert_int_eq(store_repair(bed.store, 1, 2, data + 2 * FS_BLOCK_SIZE), -ESTALE);
    ck_assert_int_eq(store_repair(bed.store, 1, 9, data), -ESTALE);
    ck_assert_int_eq(store_repair(bed.store, 1, 2, data), 0);
    ck_assert_int_eq(block_fill(committed(), 1, 2), 5);

    bed.disk->fault = (struct disk_fault){.operations = DISK_READ, .error = -EIO};
    ck_assert_int_eq(block_fill(committed(), 1, 0), -EBADMSG);
    bed.disk->fault = (struct disk_fault){0};

    bed_destage(&bed);
    bed.disk->disk.ops->remove(&bed.disk->disk, POOL);
    bed_crash(&bed, CRASH_PROCESS);
    ck_assert_int_eq(block_fill(committed(), 1, 1), -EBADMSG);
    ck_assert_int_eq(store_repair(bed.store, 1, 1, data), 0);
    ck_assert_int_eq(block_fill(committed(), 1, 1), 5);
    ck_assert_int_eq(block_fill(committed(), 1, 3), -EBADMSG);
    ck_assert_uint_eq(bed.failures, 0);
    bed_stop(&bed);
}
END_TEST

static unsigned prefetches;

static void on_prefetched(struct prefetch *prefetch)
{
    (void)prefetch;
    prefetches++;
}

START_TEST(a_cold_read_asks_for_a_prefetch)
{
    static uint8_t data[4 * FS_BLOCK_SIZE];
    struct prefetch prefetch = {.done = on_prefetched};
    bed_start(&bed);
    bed_write(&bed, 1, 1, 3, 5);
    bed_destage(&bed);
    bed.disk->uncached_percent = 100;
    ck_assert_int_eq(view_read(committed(), 1, 0, 4, data, READ_CACHED, &prefetch.range), -EAGAIN);
    ck_assert(prefetch.range.block == 1 && prefetch.range.count == 3);
    store_prefetch(committed(), &prefetch);
    ck_assert(!store_idle(bed.store));
    bed_punch(&bed, 1, 0, FILE_BLOCKS_MAX);
    world_settle(&bed.world);
    ck_assert(prefetches == 1 && store_idle(bed.store));
    store_prefetch(committed(), &prefetch);
    bed_stop(&bed);
    ck_assert_uint_eq(prefetches, 1);
}
END_TEST

static void expect_failed(const char *cause)
{
    ck_assert_uint_eq(bed.failures, 1);
    assert_contains(bed.failure.text, cause);
    bed.disk->fault = (struct disk_fault){0};
    bed.database->commit_error = 0;
    uint64_t calls = bed.machine.calls;
    ck_assert_int_eq(bed_write(&bed, 1, 0, 1, 9), -EIO);
    ck_assert_int_eq(block_fill(committed(), 1, 0), -EIO);
    ck_assert(!store_is_destaged(bed.store, store_destage(bed.store)));
    world_settle(&bed.world);
    ck_assert(bed.machine.calls == calls && bed.failures == 1);
    bed_stop(&bed);
}

START_TEST(a_failed_write_sync_or_commit_is_final)
{
    bed_start(&bed);
    bed.disk->fault = (struct disk_fault){.operations = DISK_WRITE, .error = -EIO};
    bed_write(&bed, 1, 0, 1, 1);
    store_destage(bed.store);
    world_settle(&bed.world);
    ck_assert_uint_eq(bed.database->commits, 0);
    expect_failed("cannot write data file " POOL);

    bed_start(&bed);
    bed_write(&bed, 1, 0, 1, 1);
    bed.disk->fault = (struct disk_fault){.operations = DISK_SYNC, .error = -ENOSPC};
    store_destage(bed.store);
    world_settle(&bed.world);
    ck_assert_uint_eq(bed.database->commits, 0);
    expect_failed("cannot sync data file " POOL);

    bed_start(&bed);
    bed_write(&bed, 1, 0, 1, 1);
    bed.database->commit_error = -EIO;
    store_destage(bed.store);
    world_settle(&bed.world);
    expect_failed("cannot commit");
}
END_TEST

START_TEST(a_damaged_row_fails_the_store)
{
    struct bytes value;
    bed_start(&bed);
    bed_put(&bed, "a", "value");
    bed_destage(&bed);
    bed.database->read_error = -EIO;
    ck_assert_int_eq(view_get(committed(), text_bytes("a"), &value), -EIO);
    expect_failed("the database is damaged");
}
END_TEST

START_TEST(a_newer_format_is_refused)
{
    static const uint8_t key[] = {1, 1, 0}, value[] = {0, 0, 0, 3};
    struct error error;
    bed_init(&bed, 1);
    struct database *database = bed.config.database;
    database->ops->begin(database);
    database->ops->put(database, (struct bytes){key, 3}, (struct bytes){value, 4});
    database->ops->commit(database);
    ck_assert_int_eq(store_open(&bed.config, &bed.store, &error), -EPROTONOSUPPORT);
    assert_contains(error.text, "newer format 3");
    bed_stop(&bed);
}
END_TEST

START_TEST(a_read_only_store_stages_and_writes_nothing)
{
    struct buffer change = {0};
    bed_start(&bed);
    bed_write(&bed, 1, 0, 2, 1);
    bed_destage(&bed);
    bed.config.read_only = true;
    bed.config.reserve_bytes = MIB;
    uint64_t calls = bed.machine.calls;
    bed_crash(&bed, CRASH_PROCESS);
    add_filled(&change, 1, 1, 1, 2);
    ck_assert_int_eq(store_stage(bed.store, buffer_bytes(&change), STAGE_LOGGED), 0);
    ck_assert_int_eq(block_fill(store_staged(bed.store), 1, 0), 1);
    ck_assert_int_eq(block_fill(store_staged(bed.store), 1, 1), 2);
    ck_assert_int_eq(store_apply(bed.store, 2), -EROFS);
    bed_destage(&bed);
    ck_assert_uint_eq(bed.machine.calls, calls);
    bed_stop(&bed);
    buffer_free(&change);
}
END_TEST

START_TEST(the_change_map_is_durable_and_compact)
{
    struct marked_blocks blocks;
    bed_start(&bed);
    changemap_start(bed.store);
    bed_punch(&bed, 1, 0, FILE_BLOCKS_MAX);
    bed_write(&bed, 2, 5, 2, 1);
    bed_destage(&bed);
    ck_assert_uint_lt(memory_database_rows(bed.database), 10);
    bed_crash(&bed, CRASH_POWER);
    ck_assert(changemap_active(bed.store));
    ck_assert_int_eq(changemap_next_blocks(bed.store, 0, 0, &blocks), 0);
    ck_assert(blocks.file == 1 && blocks.count == FILE_BLOCKS_MAX && blocks.stamp == 1);
    ck_assert_int_eq(changemap_next_blocks(bed.store, 1, FILE_BLOCKS_MAX, &blocks), 0);
    ck_assert(blocks.file == 2 && blocks.block == 5 && blocks.count == 2 && blocks.stamp == 2);
    changemap_stop(bed.store);
    bed_destage(&bed);
    bed_crash(&bed, CRASH_POWER);
    ck_assert(!changemap_active(bed.store));
    ck_assert_int_eq(changemap_next_blocks(bed.store, 0, 0, &blocks), -ENOENT);
    bed_stop(&bed);
}
END_TEST

START_TEST(only_what_the_peer_never_saw_leaves_no_mark)
{
    struct marked_row row;
    struct marked_blocks blocks;
    bed_start(&bed);
    changemap_start(bed.store);
    changemap_set_unseen(bed.store, 0);
    bed_put(&bed, "seen", "value");
    bed_write(&bed, 1, 0, 1, 1);
    changemap_set_seen(bed.store);
    changemap_set_unseen(bed.store, store_applied_osn(bed.store));
    bed_put(&bed, "unseen", "value");
    bed_write(&bed, 2, 0, 1, 1);
    changemap_set_unseen(bed.store, store_applied_osn(bed.store));
    bed_delete(&bed, "seen");
    bed_delete(&bed, "unseen");
    bed_punch(&bed, 1, 0, FILE_BLOCKS_MAX);
    bed_punch(&bed, 2, 0, FILE_BLOCKS_MAX);
    ck_assert_int_eq(changemap_next_row(bed.store, text_bytes(""), &row), 0);
    ck_assert_int_eq(bytes_compare(row.key, text_bytes("seen")), 0);
    ck_assert_int_eq(changemap_next_row(bed.store, row.key, &row), -ENOENT);
    ck_assert_int_eq(changemap_next_blocks(bed.store, 0, 0, &blocks), 0);
    ck_assert(blocks.file == 1 && blocks.count == FILE_BLOCKS_MAX);
    ck_assert_int_eq(changemap_next_blocks(bed.store, 2, 0, &blocks), -ENOENT);
    bed_stop(&bed);
}
END_TEST

START_TEST(no_write_to_a_pool_that_was_removed_counts_as_durable)
{
    bed_start(&bed);
    ck_assert_int_eq(bed.disk->disk.ops->remove(&bed.disk->disk, POOL), 0);
    ck_assert_int_eq(bed_write(&bed, 1, 1, 1, 6), 0);
    store_destage(bed.store);
    world_settle(&bed.world);
    ck_assert_uint_eq(bed.database->commits, 0);
    expect_failed(POOL " was removed");
}
END_TEST

UNIT_MAIN("store", an_unexpected_row_refuses_the_whole_change, a_destage_covers_what_came_before_it,
          many_files_need_no_descriptors_and_one_sync, memory_is_bounded_by_destages_and_congestion,
          a_damaged_block_is_named_and_mended, a_cold_read_asks_for_a_prefetch,
          a_failed_write_sync_or_commit_is_final, a_damaged_row_fails_the_store,
          a_newer_format_is_refused, a_read_only_store_stages_and_writes_nothing,
          the_change_map_is_durable_and_compact, only_what_the_peer_never_saw_leaves_no_mark,
          no_write_to_a_pool_that_was_removed_counts_as_durable)

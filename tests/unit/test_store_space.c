/* A store on a disk that fills up, by its own writes or by those of other programs. */
#include "tests/unit/store_bed.h"

static struct bed bed;

static void start_small(void)
{
    bed_init(&bed, 1);
    bed.disk->capacity_bytes = 8 * MIB;
    bed.config.reserve_bytes = MIB;
    bed_open(&bed);
}

static uint64_t fill(file_id file)
{
    uint64_t block = 0;
    int result;
    while ((result = bed_write(&bed, file, block, 1, 1)) == 0)
        block++;
    ck_assert_int_eq(result, -ENOSPC);
    return block;
}

/* Lets the time pass that the store asks for. */
static void tick(void)
{
    uint32_t wait_ms = store_tick(bed.store);
    ck_assert(wait_ms > 0 && wait_ms <= 1000);
    world_run(&bed.world, wait_ms * 1000);
    store_tick(bed.store);
    world_settle(&bed.world);
}

START_TEST(a_full_disk_takes_overwrites_and_deletions)
{
    struct disk_space space;
    start_small();
    bed_put(&bed, "a", "old");
    struct item allocation = {.kind = ITEM_ALLOCATE, .file = 2, .count = 256};
    ck_assert_int_eq(bed_item(&bed, allocation), 0);
    ck_assert_uint_eq(view_used_bytes(store_committed(bed.store), 2), MIB);
    uint64_t blocks = fill(1);
    ck_assert(blocks * FS_BLOCK_SIZE > 5 * MIB && blocks * FS_BLOCK_SIZE <= 6 * MIB);
    ck_assert(store_space(bed.store, &space) == 0 && space.free_bytes < FS_BLOCK_SIZE);
    ck_assert_int_eq(bed_write(&bed, 2, 0, 100, 2), 0);

    bed_others_fill_the_disk(&bed);
    ck_assert_int_eq(bed_put(&bed, "b", "new"), -ENOSPC);
    ck_assert_int_eq(bed_put(&bed, "a", "new"), 0);
    ck_assert_int_eq(bed_write(&bed, 1, 0, 100, 2), 0);
    ck_assert_int_eq(bed_write(&bed, 2, 0, 100, 2), 0);
    ck_assert_int_eq(bed_item(&bed, allocation), 0);
    ck_assert_int_eq(bed_write(&bed, 2, 250, 10, 2), -ENOSPC);
    ck_assert_int_eq(bed_delete(&bed, "a"), 0);
    ck_assert_int_eq(bed_punch(&bed, 1, 0, FILE_BLOCKS_MAX), 0);
    bed_run(&bed, 100);
    ck_assert_uint_gt(fill(3) * FS_BLOCK_SIZE, 4 * MIB);
    ck_assert_uint_eq(bed.failures, 0);
    bed_stop(&bed);
}
END_TEST

START_TEST(a_write_to_promised_space_that_others_have_taken_holds_up_no_deletion)
{
    start_small();
    struct item promise = {.kind = ITEM_ALLOCATE, .file = 2, .count = 256};
    ck_assert_int_eq(bed_item(&bed, promise), 0);
    fill(1);
    bed_others_fill_the_disk(&bed);
    ck_assert_int_eq(bed_write(&bed, 2, 0, 200, 2), -ENOSPC);
    ck_assert_int_eq(bed_punch(&bed, 1, 0, FILE_BLOCKS_MAX), 0);
    bed_run(&bed, 100);
    ck_assert_int_eq(bed_write(&bed, 2, 0, 200, 2), 0);
    bed_stop(&bed);
}
END_TEST

START_TEST(staged_changes_count_against_the_room)
{
    struct buffer changes[8] = {0};
    size_t staged = 0;
    start_small();
    for (int result = 0; result == 0; staged += result == 0) {
        ck_assert_uint_lt(staged, ARRAY_SIZE(changes));
        add_filled(&changes[staged], staged + 1, 0, 256, 1);
        result = store_stage(bed.store, buffer_bytes(&changes[staged]), STAGE_CHECKED);
        ck_assert(result == 0 || result == -ENOSPC);
    }
    ck_assert_uint_ge(staged, 6);
    for (size_t i = 0; i < staged; i++)
        ck_assert_int_eq(store_apply(bed.store, i + 1), 0);
    bed_destage(&bed);
    ck_assert_uint_eq(bed_count_files(&bed, "."), 1);
    bed_stop(&bed);
    for (size_t i = 0; i < ARRAY_SIZE(changes); i++)
        buffer_free(&changes[i]);
}
END_TEST

START_TEST(an_urgent_change_may_use_half_of_the_reserve)
{
    struct buffer change = {0};
    start_small();
    uint64_t first = fill(1), block = first;
    for (int result = 0; result == 0; block += result == 0) {
        change.size = 0;
        add_filled(&change, 1, block, 1, 1);
        result = store_stage(bed.store, buffer_bytes(&change), STAGE_URGENT);
        require(result == 0 ? bed_apply(&bed) == 0 : result == -ENOSPC);
    }
    ck_assert_uint_ge((block - first) * FS_BLOCK_SIZE, MIB / 4);
    bed_destage(&bed);
    ck_assert_uint_le(memory_disk_used_bytes(bed.disk), 8 * MIB - MIB / 4);
    bed_stop(&bed);
    buffer_free(&change);
}
END_TEST

START_TEST(a_store_without_room_spends_the_ballast_and_then_waits)
{
    struct buffer small = {0}, large = {0};
    bed_init(&bed, 1);
    bed.config.reserve_bytes = MIB;
    bed_open(&bed);
    add_filled(&small, 1, 0, 16, 1);
    change_add(&large, &(struct item){.kind = ITEM_PUT, .key = text_bytes("a")});
    add_filled(&large, 2, 0, 256, 2);
    ck_assert_int_eq(store_stage(bed.store, buffer_bytes(&small), STAGE_CHECKED), 0);
    ck_assert_int_eq(store_stage(bed.store, buffer_bytes(&large), STAGE_CHECKED), 0);
    ck_assert_int_eq(store_apply(bed.store, 1), 0);
    /* Before the job that takes the space from the host has run. */
    bed.disk->capacity_bytes = memory_disk_used_bytes(bed.disk);
    world_run(&bed.world, 10000);
    ck_assert_int_eq(bed_apply(&bed), -EAGAIN);
    ck_assert_uint_eq(bed_count_files(&bed, "."), 0);
    ck_assert_uint_eq(store_destaged_osn(bed.store), 1);
    ck_assert(row_is(store_committed(bed.store), "a", NULL));

    bed.disk->capacity_bytes = GIB;
    ck_assert_int_eq(store_apply(bed.store, 2), 0);
    ck_assert_int_eq(block_fill(store_committed(bed.store), 2, 255), 2);
    bed_rest(&bed);
    ck_assert(bed_count_files(&bed, ".") == 1 && bed.failures == 0);
    bed_stop(&bed);
    buffer_free(&small);
    buffer_free(&large);
}
END_TEST

START_TEST(a_write_that_waits_for_room_leaves_the_old_blocks_readable)
{
    struct buffer change = {0};
    bed_start(&bed);
    bed_write(&bed, 1, 0, 1, 1);
    bed_write(&bed, 1, 2, 1, 1);
    add_filled(&change, 1, 0, 200, 2);
    ck_assert_int_eq(store_stage(bed.store, buffer_bytes(&change), STAGE_CHECKED), 0);
    bed_others_fill_the_disk(&bed);
    ck_assert_int_eq(store_apply(bed.store, 3), -EAGAIN);
    for (uint64_t block = 0; block < 5; block++)
        ck_assert_int_eq(block_fill(store_committed(bed.store), 1, block),
                         block == 0 || block == 2);

    bed.disk->capacity_bytes = GIB;
    ck_assert_int_eq(store_apply(bed.store, 3), 0);
    for (uint64_t block = 0; block < 5; block++)
        ck_assert_int_eq(block_fill(store_committed(bed.store), 1, block), 2);
    bed_stop(&bed);
    buffer_free(&change);
}
END_TEST

START_TEST(a_commit_without_room_is_made_again)
{
    bed_start(&bed);
    bed_put(&bed, "a", "value");
    bed.database->commit_error = -ENOSPC;
    uint64_t number = store_destage(bed.store);
    world_settle(&bed.world);
    tick();
    ck_assert(!store_is_destaged(bed.store, number) && store_dirty(bed.store));
    ck_assert_int_eq(bed_put(&bed, "b", "value"), 0);
    bed.database->commit_error = 0;
    tick();
    ck_assert(store_is_destaged(bed.store, number) && bed.failures == 0);
    ck_assert_uint_eq(store_tick(bed.store), UINT32_MAX);
    bed_crash(&bed, CRASH_POWER);
    ck_assert(row_is(store_committed(bed.store), "a", "value"));
    ck_assert(row_is(store_committed(bed.store), "b", "value"));
    bed_stop(&bed);
}
END_TEST

START_TEST(commits_that_keep_finding_no_room_do_not_pile_up)
{
    bed_start(&bed);
    bed_put(&bed, "a", "durable");
    bed_destage(&bed);
    bed_put(&bed, "b", "pinned");
    struct view *pinned = store_pin(bed.store);
    bed_delete(&bed, "a");
    bed_delete(&bed, "b");
    bed.database->commit_error = -ENOSPC;
    store_destage(bed.store);
    world_settle(&bed.world);
    /* The same row, a thousand times, weighs more than the store may hold. */
    static uint8_t value[64 * KIB];
    struct item item = {.kind = ITEM_PUT, .key = text_bytes("c"), .value = {value, sizeof(value)}};
    for (unsigned i = 0; i < 1000; i++) {
        require(bed_item(&bed, item) == 0);
        tick();
        require(!store_congested(bed.store));
    }
    ck_assert(row_is(pinned, "a", "durable") && row_is(pinned, "b", "pinned"));
    store_unpin(pinned);
    bed_put(&bed, "c", "last");
    tick();

    bed.database->commit_error = 0;
    tick();
    bed_crash(&bed, CRASH_POWER);
    struct view *view = store_committed(bed.store);
    ck_assert(row_is(view, "a", NULL) && row_is(view, "b", NULL) && row_is(view, "c", "last"));
    bed_stop(&bed);
}
END_TEST

START_TEST(a_durable_snapshot_needs_room_for_what_replaces_its_blocks)
{
    start_small();
    fill(1);
    snapshot_take(bed.store, SNAPSHOT_RESYNC, 0);
    ck_assert_int_eq(bed_write(&bed, 1, 0, 16, 2), -ENOSPC);
    ck_assert_int_eq(bed_punch(&bed, 1, 0, FILE_BLOCKS_MAX), 0);
    ck_assert_int_eq(block_fill(snapshot_view(bed.store, SNAPSHOT_RESYNC), 1, 0), 1);
    snapshot_drop(bed.store, SNAPSHOT_RESYNC);
    bed_destage(&bed);
    ck_assert_int_eq(bed_write(&bed, 1, 0, 16, 2), 0);
    bed_stop(&bed);
}
END_TEST

START_TEST(overwriting_what_a_durable_snapshot_shares_waits_for_room)
{
    struct buffer change = {0};
    bed_start(&bed);
    bed_write(&bed, 1, 0, 200, 1);
    snapshot_take(bed.store, SNAPSHOT_RESYNC, 0);
    add_filled(&change, 1, 0, 200, 2);
    ck_assert_int_eq(store_stage(bed.store, buffer_bytes(&change), STAGE_CHECKED), 0);
    bed_others_fill_the_disk(&bed);
    ck_assert_int_eq(store_apply(bed.store, 2), -EAGAIN);
    bed.disk->capacity_bytes = GIB;
    tick();
    ck_assert_int_eq(bed_apply(&bed), 0);
    ck_assert_int_eq(block_fill(snapshot_view(bed.store, SNAPSHOT_RESYNC), 1, 3), 1);
    bed_stop(&bed);
    buffer_free(&change);
}
END_TEST

START_TEST(a_punch_that_a_snapshot_keeps_needs_no_room)
{
    bed_start(&bed);
    bed_write(&bed, 1, 0, 200, 1);
    bed_write(&bed, 2, 0, 200, 1);
    snapshot_take(bed.store, SNAPSHOT_RESYNC, 0);
    bed_others_fill_the_disk(&bed);
    ck_assert_int_eq(bed_punch(&bed, 1, 0, FILE_BLOCKS_MAX), 0);
    ck_assert_int_eq(bed_punch(&bed, 2, 1, 198), 0);
    bed_rest(&bed);
    ck_assert_int_eq(block_fill(snapshot_view(bed.store, SNAPSHOT_RESYNC), 1, 3), 1);
    ck_assert_int_eq(block_fill(snapshot_view(bed.store, SNAPSHOT_RESYNC), 2, 3), 1);
    struct snapshot_info info;
    snapshot_describe(bed.store, SNAPSHOT_RESYNC, &info);
    ck_assert(info.used_bytes / FS_BLOCK_SIZE >= 398 && info.used_bytes / FS_BLOCK_SIZE <= 400);
    bed_stop(&bed);
}
END_TEST

START_TEST(a_punch_passes_an_exhausted_quota)
{
    bed_start(&bed);
    bed_write(&bed, 1, 0, 4, 1);
    bed.disk->fault = (struct disk_fault){DISK_WRITE, .error = -EDQUOT};
    ck_assert_int_eq(bed_punch(&bed, 1, 1, 1), 0);
    ck_assert_int_eq(block_fill(store_committed(bed.store), 1, 1), 0);
    bed_stop(&bed);
}
END_TEST

START_TEST(the_standby_view_gives_way_before_the_disk_is_full)
{
    struct snapshot_info info;
    start_small();
    bed_write(&bed, 1, 0, 256, 1);
    snapshot_take(bed.store, SNAPSHOT_STANDBY, 0);
    bed_write(&bed, 1, 0, 256, 2);
    for (uint64_t block = 0; block < 1400; block++) {
        require(bed_write(&bed, 2, block, 1, 1) == 0);
        world_settle(&bed.world);
    }
    snapshot_describe(bed.store, SNAPSHOT_STANDBY, &info);
    ck_assert_int_eq(info.ended, -ENOSPC);
    assert_contains(info.cause.text, "the disk is too full");
    bed_stop(&bed);
}
END_TEST

START_TEST(neither_the_number_nor_the_size_of_files_shows_on_the_host)
{
    uint64_t size, allocated;
    struct file *pool;
    bed_start(&bed);
    for (file_id file = 1; file <= 100; file++)
        require(bed_write(&bed, file, FILE_BLOCKS_MAX - 1, 1, 1) == 0);
    bed_destage(&bed);
    ck_assert_uint_eq(bed_count_files(&bed, "0p"), 1);
    ck_assert_int_eq(bed.config.data->ops->open(bed.config.data, "pool-0", 0, &pool), 0);
    ck_assert(pool->ops->measure(pool, &size, &allocated) == 0 && allocated <= MIB);
    ck_assert_uint_le(size, 64 * MIB);
    pool->ops->close(pool);
    bed_stop(&bed);
}
END_TEST

START_TEST(zeros_and_promises_take_nothing_from_the_host)
{
    struct disk_space before, after;
    bed_start(&bed);
    ck_assert_int_eq(store_space(bed.store, &before), 0);
    struct item promise = {.kind = ITEM_ALLOCATE, .file = 1, .count = 100 * GIB / FS_BLOCK_SIZE};
    ck_assert_int_eq(bed_item(&bed, promise), 0);
    ck_assert_int_eq(bed_write(&bed, 1, 0, 256, 0), 0);
    ck_assert_int_eq(bed_write(&bed, 2, 0, 256, 0), 0);
    bed_destage(&bed);
    ck_assert_uint_eq(memory_disk_used_bytes(bed.disk), 0);
    ck_assert_uint_lt(memory_database_rows(bed.database), 10);
    bed_crash(&bed, CRASH_POWER);
    ck_assert_int_eq(store_space(bed.store, &after), 0);
    ck_assert_uint_eq(before.free_bytes - after.free_bytes, 100 * GIB);
    ck_assert_uint_eq(view_used_bytes(store_committed(bed.store), 1), 100 * GIB);
    ck_assert_uint_eq(view_used_bytes(store_committed(bed.store), 2), 0);
    bed_stop(&bed);
}
END_TEST

UNIT_MAIN("store space", a_full_disk_takes_overwrites_and_deletions,
          a_write_to_promised_space_that_others_have_taken_holds_up_no_deletion,
          staged_changes_count_against_the_room, an_urgent_change_may_use_half_of_the_reserve,
          a_store_without_room_spends_the_ballast_and_then_waits,
          a_write_that_waits_for_room_leaves_the_old_blocks_readable,
          a_commit_without_room_is_made_again, commits_that_keep_finding_no_room_do_not_pile_up,
          a_durable_snapshot_needs_room_for_what_replaces_its_blocks,
          overwriting_what_a_durable_snapshot_shares_waits_for_room,
          a_punch_that_a_snapshot_keeps_needs_no_room, a_punch_passes_an_exhausted_quota,
          the_standby_view_gives_way_before_the_disk_is_full,
          neither_the_number_nor_the_size_of_files_shows_on_the_host,
          zeros_and_promises_take_nothing_from_the_host)

/* When a place in the pool may be overwritten or used again, and the jobs that write to places. */
#include "fs/records.h"
#include "tests/unit/store_bed.h"

#define BLOCKS 16

static struct bed bed;
static struct buffer changes[2], records[2];

static void start(void)
{
    bed_init(&bed, 1);
    bed.config.large_write_bytes = (uint64_t)BLOCKS * FS_BLOCK_SIZE;
    bed.disk->keep_percent = 100;
    bed_open(&bed);
    bed_run(&bed, 100);
}

static void stop(void)
{
    bed_stop(&bed);
    for (size_t i = 0; i < ARRAY_SIZE(changes); i++) {
        buffer_free(&changes[i]);
        buffer_free(&records[i]);
    }
}

/* Logs the change that is `ahead` of the next to be applied, and starts writing its data. */
static void log_large(unsigned ahead, file_id file, uint8_t fill)
{
    changes[ahead].size = records[ahead].size = 0;
    add_filled(&changes[ahead], file, 0, BLOCKS, fill);
    ck_assert_int_eq(store_stage(bed.store, buffer_bytes(&changes[ahead]), STAGE_CHECKED), 0);
    struct bytes payload = record_payload(bed.store, store_newest(bed.store));
    ck_assert_uint_lt(payload.size, FS_BLOCK_SIZE);
    put_raw(&records[ahead], payload.data, payload.size);
    record_logged(bed.store, store_newest(bed.store), store_applied_osn(bed.store) + 1 + ahead);
    records_flush(bed.store);
}

static void write_large(file_id file, uint8_t fill)
{
    log_large(0, file, fill);
    world_settle(&bed.world);
    ck_assert_int_eq(bed_apply(&bed), 0);
}

static uint64_t offset_of(file_id file, uint64_t block)
{
    return bed_home(&bed, file, block).offset;
}

/* A destage gets its blocks to the disk, and not its rows. */
static void cut_power_before_the_commit(void)
{
    bed.database->commit_error = -ENOSPC;
    store_destage(bed.store);
    world_settle(&bed.world);
    bed.database->commit_error = 0;
    bed_crash(&bed, CRASH_POWER);
}

static void expect_filled(struct view *view, file_id file, int fill)
{
    for (uint64_t block = 0; block < BLOCKS; block++)
        ck_assert_int_eq(block_fill(view, file, block), fill);
}

static void expect_overwritten_in_place(file_id file, uint64_t block)
{
    uint64_t offset = offset_of(file, block);
    ck_assert_int_eq(bed_write(&bed, file, block, 1, 9), 0);
    ck_assert_uint_eq(offset_of(file, block), offset);
}

START_TEST(a_place_that_a_record_names_is_not_overwritten_until_the_destage)
{
    start();
    write_large(1, 1);
    bed_write(&bed, 1, 3, 1, 2);
    cut_power_before_the_commit();
    ck_assert_int_eq(record_claim(bed.store, buffer_bytes(&records[0]), false), 0);
    changes[0].size = 0;
    ck_assert_int_eq(record_stage(bed.store, buffer_bytes(&records[0]), &changes[0]), 0);
    ck_assert_int_eq(bed_apply(&bed), 0);
    expect_filled(store_committed(bed.store), 1, 1);

    /* The same holds for a record that was replayed. */
    uint64_t offset = offset_of(1, 4);
    bed_write(&bed, 1, 4, 1, 2);
    ck_assert_uint_ne(offset_of(1, 4), offset);
    bed_destage(&bed);
    expect_overwritten_in_place(1, 5);
    stop();
}
END_TEST

START_TEST(a_destage_that_began_before_a_record_does_not_unpin_its_places)
{
    start();
    log_large(0, 1, 1);
    world_settle(&bed.world);
    store_slot_set(bed.store, SLOT_VERIFY, text_bytes("dirty"));
    store_destage(bed.store);
    ck_assert_int_eq(bed_apply(&bed), 0);
    world_settle(&bed.world);
    uint64_t offset = offset_of(1, 0);
    bed_write(&bed, 1, 0, 1, 2);
    ck_assert_uint_ne(offset_of(1, 0), offset);
    stop();
}
END_TEST

START_TEST(a_dropped_snapshot_keeps_its_blocks_until_the_drop_is_destaged)
{
    start();
    write_large(1, 1);
    snapshot_take(bed.store, SNAPSHOT_RESYNC, 0);
    bed_destage(&bed);
    snapshot_drop(bed.store, SNAPSHOT_RESYNC);
    bed_write(&bed, 1, 0, 4, 2);
    cut_power_before_the_commit();
    expect_filled(snapshot_view(bed.store, SNAPSHOT_RESYNC), 1, 1);

    snapshot_drop(bed.store, SNAPSHOT_RESYNC);
    bed_destage(&bed);
    expect_overwritten_in_place(1, 0);
    stop();
}
END_TEST

START_TEST(freed_places_are_not_used_or_given_back_before_the_destage)
{
    start();
    bed_write(&bed, 1, 0, 64, 1);
    bed_destage(&bed);
    bed_punch(&bed, 1, 0, FILE_BLOCKS_MAX);
    bed_run(&bed, 10000);
    write_large(2, 2);
    bed_write(&bed, 3, 0, 4, 3);
    cut_power_before_the_commit();
    expect_filled(store_committed(bed.store), 1, 1);
    ck_assert_uint_eq(bed_audit(&bed), 64);
    stop();
}
END_TEST

START_TEST(places_freed_during_a_destage_wait_for_the_next)
{
    start();
    bed_write(&bed, 1, 0, BLOCKS, 1);
    uint64_t offset = offset_of(1, 0);
    store_destage(bed.store);
    bed_punch(&bed, 1, 0, FILE_BLOCKS_MAX);
    world_settle(&bed.world);
    write_large(2, 2);
    ck_assert_uint_ne(offset_of(2, 0), offset);
    bed_destage(&bed);
    write_large(3, 3);
    ck_assert_uint_eq(offset_of(3, 0), offset);
    stop();
}
END_TEST

START_TEST(a_change_that_is_withdrawn_gives_its_places_back)
{
    start();
    log_large(0, 1, 1);
    world_settle(&bed.world);
    store_unstage(bed.store);
    ck_assert_uint_eq(bed_audit(&bed), 0);
    bed_rest(&bed);
    ck_assert_uint_eq(memory_disk_used_bytes(bed.disk), 0);
    stop();
}
END_TEST

START_TEST(a_failed_sync_of_any_lane_fails_the_store)
{
    /* Two records and a destage, side by side. */
    for (unsigned skip = 0; skip < 3; skip++) {
        start();
        bed_write(&bed, 3, 0, 1, 3);
        bed.disk->fault = (struct disk_fault){DISK_SYNC, "pool", -ENOSPC, skip, .once = true};
        log_large(0, 1, 1);
        log_large(1, 2, 2);
        uint64_t number = store_destage(bed.store);
        bed_run(&bed, 1000);
        ck_assert(bed.disk->fault.struck == 1 && bed.failures == 1);
        assert_contains(bed.failure.text, "cannot sync data file pool-0");
        ck_assert(records_written_osn(bed.store) < 3 || !store_is_destaged(bed.store, number));
        ck_assert_int_lt(store_apply(bed.store, 2), 0);
        stop();
    }
}
END_TEST

START_TEST(data_that_finds_the_disk_full_is_written_later_and_other_errors_are_final)
{
    start();
    bed.disk->fault = (struct disk_fault){DISK_WRITE, "pool", .error = -ENOSPC};
    log_large(0, 1, 1);
    bed_run(&bed, 1000);
    ck_assert(records_written_osn(bed.store) == 0 && bed.failures == 0);
    bed.disk->fault = (struct disk_fault){0};
    bed_run(&bed, 1000);
    ck_assert(records_written_osn(bed.store) == UINT64_MAX && bed_apply(&bed) == 0);
    expect_filled(store_committed(bed.store), 1, 1);

    bed.disk->fault = (struct disk_fault){DISK_WRITE, "pool", .error = -EIO};
    log_large(0, 1, 2);
    bed_run(&bed, 1000);
    ck_assert(records_written_osn(bed.store) == 1 && bed.failures == 1);
    assert_contains(bed.failure.text, "cannot write data file pool-0");
    stop();
}
END_TEST

START_TEST(a_record_that_names_a_used_place_is_refused)
{
    start();
    write_large(1, 1);
    bed_destage(&bed);
    bed_crash(&bed, CRASH_POWER);
    ck_assert_int_eq(record_claim(bed.store, buffer_bytes(&records[0]), true), -EBADMSG);
    stop();
}
END_TEST

UNIT_MAIN("store places", a_place_that_a_record_names_is_not_overwritten_until_the_destage,
          a_destage_that_began_before_a_record_does_not_unpin_its_places,
          a_dropped_snapshot_keeps_its_blocks_until_the_drop_is_destaged,
          freed_places_are_not_used_or_given_back_before_the_destage,
          places_freed_during_a_destage_wait_for_the_next,
          a_change_that_is_withdrawn_gives_its_places_back,
          a_failed_sync_of_any_lane_fails_the_store,
          data_that_finds_the_disk_full_is_written_later_and_other_errors_are_final,
          a_record_that_names_a_used_place_is_refused)

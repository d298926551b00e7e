/* A pool that outgrows its first file. */
#include "fs/records.h"
#include "fs/store/state.h"
#include "tests/unit/store_bed.h"

#define WRITE_BLOCKS 96
/* These fill the last group of the first file, and reach into the second. */
#define WRITES (GROUP_BLOCKS / WRITE_BLOCKS + 3)
#define BLOCKS (WRITES * WRITE_BLOCKS)

static struct bed bed;
static struct buffer records[WRITES];

/* As if all but the last group of the first file were taken. */
static void start_near_the_end(uint64_t uncached_after_bytes)
{
    bed_init(&bed, 1);
    bed.config.large_write_bytes = 64 * KIB;
    bed.config.uncached_after_bytes = uncached_after_bytes;
    bed.config.reserve_bytes = 64 * MIB;
    bed_open(&bed);
    bed_run(&bed, 100);
    bed.store->pool.unbacked_from = POOL_FILE_BLOCKS / GROUP_BLOCKS - 1;
    require(bed_write(&bed, 2, 0, 1, 1) == 0);
    bed_destage(&bed);
}

static void stop(void)
{
    for (size_t i = 0; i < WRITES; i++)
        buffer_free(&records[i]);
    bed_stop(&bed);
}

static void write_large(uint64_t number)
{
    struct buffer change = {0};
    add_filled(&change, 1, number * WRITE_BLOCKS, WRITE_BLOCKS, number + 1);
    require(store_stage(bed.store, buffer_bytes(&change), STAGE_CHECKED) == 0);
    struct bytes payload = record_payload(bed.store, store_newest(bed.store));
    require(payload.size < FS_BLOCK_SIZE);
    put_raw(&records[number], payload.data, payload.size);
    record_logged(bed.store, store_newest(bed.store), store_applied_osn(bed.store) + 1);
    records_flush(bed.store);
    world_settle(&bed.world);
    require(bed_apply(&bed) == 0);
    buffer_free(&change);
}

static void expect_written(void)
{
    static uint8_t data[WRITE_BLOCKS * FS_BLOCK_SIZE],
        scanned[sizeof(data)] __attribute__((aligned(DISK_ALIGNMENT)));
    for (uint64_t number = 0; number < WRITES; number++) {
        struct miss range = {1, number * WRITE_BLOCKS, WRITE_BLOCKS};
        struct file *file;
        require(view_read(store_committed(bed.store), 1, range.block, range.count, data,
                          READ_BLOCKING, NULL) == 0);
        require(data[0] == number + 1 && memcmp(data, data + 1, sizeof(data) - 1) == 0);
        require(store_open_data(bed.store, range, &file) == 0);
        require(file->ops->read(file, scanned, sizeof(data), range.block * FS_BLOCK_SIZE) == 0);
        require(memcmp(data, scanned, sizeof(data)) == 0);
        file->ops->close(file);
    }
    ck_assert_str_eq(bed_home(&bed, 1, 0).name, "pool-0");
    ck_assert_str_eq(bed_home(&bed, 1, BLOCKS - 1).name, "pool-1");
    ck_assert_uint_eq(bed_audit(&bed), BLOCKS + 1);
}

START_TEST(small_writes_go_on_in_the_second_file_and_all_space_comes_back)
{
    start_near_the_end(0);
    for (uint64_t number = 0; number < WRITES; number++)
        require(bed_write(&bed, 1, number * WRITE_BLOCKS, WRITE_BLOCKS, number + 1) == 0);
    bed_destage(&bed);
    bed_crash(&bed, CRASH_POWER);
    expect_written();
    bed_punch(&bed, 1, 0, FILE_BLOCKS_MAX);
    bed_rest(&bed);
    ck_assert_uint_eq(bed_audit(&bed), 1);
    ck_assert_uint_le(memory_disk_used_bytes(bed.disk), bed.store->ballast.bytes + SEGMENT_BYTES);
    stop();
}
END_TEST

START_TEST(records_that_name_both_files_are_replayed)
{
    for (uint64_t uncached_after_bytes = 0; uncached_after_bytes <= 1; uncached_after_bytes++) {
        struct buffer change = {0};
        start_near_the_end(uncached_after_bytes);
        for (uint64_t number = 0; number < WRITES; number++)
            write_large(number);
        bed.disk->keep_percent = 0;
        bed_crash(&bed, CRASH_POWER);
        ck_assert_uint_eq(store_applied_osn(bed.store), 1);
        for (uint64_t number = 0; number < WRITES; number++)
            require(record_claim(bed.store, buffer_bytes(&records[number]), false) == 0);
        for (uint64_t number = 0; number < WRITES; number++) {
            require(record_stage(bed.store, buffer_bytes(&records[number]), &change) == 0);
            require(bed_apply(&bed) == 0);
            buffer_free(&change);
        }
        expect_written();
        stop();
    }
}
END_TEST

START_TEST(the_next_file_is_ready_before_it_is_needed)
{
    start_near_the_end(0);
    bed.disk->fault = (struct disk_fault){DISK_OPEN, "pool-", .error = -EIO};
    for (uint64_t number = 0; number < WRITES; number++)
        write_large(number);
    ck_assert_uint_eq(bed.disk->fault.struck, 0);
    bed.disk->fault = (struct disk_fault){0};
    expect_written();
    stop();
}
END_TEST

UNIT_MAIN("store files", small_writes_go_on_in_the_second_file_and_all_space_comes_back,
          records_that_name_both_files_are_replayed, the_next_file_is_ready_before_it_is_needed)

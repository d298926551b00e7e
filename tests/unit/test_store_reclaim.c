/* Large punches and deletions: little work at once, and all the space back in the end. */
#include "tests/unit/store_bed.h"

#define REGIONS 24
#define RANGES ((uint64_t)8192)
#define REGION ((uint64_t)CHUNK_BLOCKS * REGION_CHUNKS)
#define CHUNKS ((uint64_t)REGIONS * REGION_CHUNKS)

static struct bed bed;
static const struct database_ops *plain_ops;
static uint64_t seeks;

static int count_seek(struct database_reader *reader, struct bytes key, struct row *row)
{
    seeks++;
    return plain_ops->reader_seek(reader, key, row);
}

static void start(void)
{
    static struct database_ops ops;
    bed_init(&bed, 1);
    plain_ops = bed.config.database->ops;
    ops = *plain_ops;
    ops.reader_seek = count_seek;
    bed.config.database->ops = &ops;
    bed_open(&bed);
}

/* A row for every chunk, as a full file has, but only one block in each. */
static void start_with_a_huge_file(void)
{
    start();
    for (uint64_t chunk = 0; chunk < CHUNKS; chunk++)
        require(bed_write(&bed, 1, chunk * CHUNK_BLOCKS, 1, 1) == 0);
    bed_destage(&bed);
    seeks = 0;
}

static void expect_in_the_end(uint64_t blocks)
{
    bed_rest(&bed);
    ck_assert_uint_eq(bed_audit(&bed), blocks);
    ck_assert_uint_le(memory_disk_used_bytes(bed.disk),
                      blocks * FS_BLOCK_SIZE + MIN(blocks, 1) * MIB);
    bed_stop(&bed);
}

START_TEST(a_deletion_reads_a_few_rows_and_each_tick_a_few_more)
{
    start_with_a_huge_file();
    ck_assert_int_eq(bed_punch(&bed, 1, 0, FILE_BLOCKS_MAX), 0);
    ck_assert_uint_lt(seeks, REGIONS);
    ck_assert_uint_eq(view_used_bytes(store_committed(bed.store), 1), 0);
    for (uint64_t ticks = 0; store_regains_space(bed.store); ticks++) {
        seeks = 0;
        require(store_tick(bed.store) <= 20 || !store_regains_space(bed.store));
        require(seeks < CHUNKS / 8 && ticks < CHUNKS);
        world_settle(&bed.world);
    }
    expect_in_the_end(0);
}
END_TEST

START_TEST(a_punch_reads_rows_of_regions_and_not_of_chunks_even_under_a_snapshot)
{
    start_with_a_huge_file();
    snapshot_take(bed.store, SNAPSHOT_RESYNC, 0);
    ck_assert_int_eq(bed_punch(&bed, 1, REGION, (REGIONS - 2) * REGION), 0);
    ck_assert_uint_lt(seeks, 10 * REGIONS);
    ck_assert_int_eq(block_fill(store_committed(bed.store), 1, 5 * REGION), 0);
    bed_rest(&bed);
    ck_assert_uint_eq(bed_audit(&bed), CHUNKS);
    ck_assert_int_eq(block_fill(snapshot_view(bed.store, SNAPSHOT_RESYNC), 1, 5 * REGION), 1);
    seeks = 0;
    snapshot_drop(bed.store, SNAPSHOT_RESYNC);
    ck_assert_uint_lt(seeks, CHUNKS / 8);
    expect_in_the_end(2 * REGION_CHUNKS);
}
END_TEST

START_TEST(reclaiming_goes_on_after_a_power_cut)
{
    start_with_a_huge_file();
    bed_punch(&bed, 1, 0, FILE_BLOCKS_MAX);
    bed_run(&bed, 10);
    bed_destage(&bed);
    bed_crash(&bed, CRASH_POWER);
    uint64_t left = bed_audit(&bed);
    ck_assert(left > 0 && left < CHUNKS && store_regains_space(bed.store));
    expect_in_the_end(0);
}
END_TEST

START_TEST(a_write_into_a_dead_region_brings_back_nothing)
{
    uint64_t found;
    start_with_a_huge_file();
    bed_punch(&bed, 1, 0, FILE_BLOCKS_MAX);
    bed_write(&bed, 1, 3 * REGION + 1, 1, 2);
    struct view *view = store_committed(bed.store);
    ck_assert(view_find(view, 1, 0, FILE_BLOCKS_MAX, true, &found) == 0 && found == 3 * REGION + 1);
    ck_assert_int_eq(view_find(view, 1, found + 1, FILE_BLOCKS_MAX, true, &found), 0);
    ck_assert_uint_eq(found, FILE_BLOCKS_MAX);
    bed_rest(&bed);
    ck_assert_int_eq(block_fill(view, 1, 3 * REGION + 1), 2);
    expect_in_the_end(1);
}
END_TEST

static void promise(uint64_t block, uint64_t count)
{
    struct item item = {.kind = ITEM_ALLOCATE, .file = 1, .block = block, .count = count};
    require(bed_item(&bed, item) == 0);
}

/* Every other block, of which the second half is then punched. */
static void start_with_many_promises(void)
{
    start();
    for (uint64_t range = 0; range < RANGES; range++)
        promise(2 * range, 1);
    bed_destage(&bed);
    seeks = 0;
    require(bed_punch(&bed, 1, RANGES, RANGES) == 0);
}

static uint64_t used_blocks(void)
{
    return view_used_bytes(store_committed(bed.store), 1) / FS_BLOCK_SIZE;
}

START_TEST(a_punch_of_many_promises_is_counted_in_steps_also_after_a_power_cut)
{
    start_with_many_promises();
    ck_assert_uint_lt(seeks, RANGES / 4);
    store_tick(bed.store);
    bed_destage(&bed);
    bed_crash(&bed, CRASH_POWER);
    ck_assert(used_blocks() > RANGES / 2 && bed_audit(&bed) == 0);
    while (store_regains_space(bed.store)) {
        seeks = 0;
        require(store_tick(bed.store) <= 1 || !store_regains_space(bed.store));
        require(seeks < RANGES / 4);
    }
    ck_assert_uint_eq(used_blocks(), RANGES / 2);
    expect_in_the_end(0);
}
END_TEST

START_TEST(changes_on_both_sides_of_a_recount_leave_it_exact)
{
    start_with_many_promises();
    struct random random = {1};
    for (unsigned step = 0; store_regains_space(bed.store); step++) {
        require(step < RANGES);
        store_tick(bed.store);
        uint64_t block = random_below(&random, RANGES);
        require(bed_write(&bed, 1, block, 3, step % 2) == 0);
        promise(random_below(&random, RANGES), 3);
        require(bed_punch(&bed, 1, random_below(&random, RANGES), step == 6 ? 700 : 3) == 0);
        bed_audit(&bed);
    }
    bed_audit(&bed);
    bed_stop(&bed);
}
END_TEST

UNIT_MAIN("store reclaim", a_deletion_reads_a_few_rows_and_each_tick_a_few_more,
          a_punch_reads_rows_of_regions_and_not_of_chunks_even_under_a_snapshot,
          reclaiming_goes_on_after_a_power_cut,
          a_punch_of_many_promises_is_counted_in_steps_also_after_a_power_cut,
          changes_on_both_sides_of_a_recount_leave_it_exact,
          a_write_into_a_dead_region_brings_back_nothing)

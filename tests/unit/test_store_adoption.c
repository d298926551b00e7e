/* A store of format 1 is used where it lies, and its files go as their blocks are let go. */
#include "fs/records.h"
#include "tests/unit/old_store.h"

#define OSN 100
#define SNAPSHOT_ID 0xabc
#define BLOCKS_MAX 300
#define PREALLOCATED_BLOCKS 64

/* By what has happened to them since the snapshot. */
enum {
    CHANGED = 1,
    DELETED,
    CREATED,
    LARGE,
    PREALLOCATED,
    ABOUT_TO_MOVE,
    REBORN, /* deleted, and written again */
    FILES_END,
};

struct content {
    char files[FILES_END][BLOCKS_MAX + 1];
    const char *row;
};

static struct bed bed;
static struct content live, older;

static void describe(void)
{
    live = (struct content){{[CHANGED] = "abb.c0",
                             [CREATED] = "nn",
                             [PREALLOCATED] = "p",
                             [ABOUT_TO_MOVE] = "vv",
                             [REBORN] = "r"},
                            "new"};
    older = (struct content){{[CHANGED] = "aaaa.0",
                              [DELETED] = "ddd",
                              [PREALLOCATED] = "p",
                              [ABOUT_TO_MOVE] = "vv",
                              [REBORN] = "qq"},
                             "old"};
    memset(live.files[LARGE], 'l', BLOCKS_MAX);
    memset(older.files[LARGE], 'l', BLOCKS_MAX);
}

static void lay_out_files(uint64_t seed)
{
    describe();
    bed_init(&bed, seed);
    old_state(&bed, OSN);
    old_put(&bed, text_bytes("a"), text_bytes(live.row));
    for (file_id file = 1; file < FILES_END; file++)
        if (live.files[file][0] != 0)
            old_file(&bed, file, live.files[file]);
    old_preallocate(&bed, PREALLOCATED, PREALLOCATED_BLOCKS);
}

static void lay_out_snapshot(bool restoring)
{
    old_snapshot(&bed, SNAPSHOT_ID, OSN / 2, restoring);
    old_snapshot_put(&bed, text_bytes("a"), text_bytes(older.row));
    old_snapshot_file(&bed, CHANGED, older.files[CHANGED], OLD_FLAG_TOUCHED, 0xe);
    old_data(&bed, old_name('k', SNAPSHOT_ID, CHANGED), ".aaa");
    old_snapshot_file(&bed, CREATED, "", OLD_FLAG_TOUCHED | OLD_FLAG_DETACHED, 0);
    static const file_id moving[] = {DELETED, ABOUT_TO_MOVE, REBORN};
    for (size_t i = 0; i < ARRAY_SIZE(moving); i++) {
        const char *content = older.files[moving[i]];
        old_snapshot_file(&bed, moving[i], content, OLD_FLAG_TOUCHED | OLD_FLAG_MAY_MOVE, 0);
        if (moving[i] != ABOUT_TO_MOVE)
            old_data(&bed, old_name('m', SNAPSHOT_ID, moving[i]), content);
    }
    /* Of a snapshot that was not durable. */
    old_data(&bed, old_name('k', SNAPSHOT_ID + 1, LARGE), "x");
    if (!restoring)
        return;
    /* The restore had reached the data files, and not the rows. */
    old_data(&bed, old_name(0, 0, CHANGED), ".a.a");
    old_data(&bed, old_name(0, 0, DELETED), "d");
    require(bed.config.data->ops->remove(bed.config.data, old_name(0, 0, CREATED)) == 0);
}

static void expect_content(struct view *view, const struct content *content)
{
    require(row_is(view, "a", content->row));
    for (file_id file = 1; file < FILES_END; file++) {
        for (uint64_t block = 0; block < (file == LARGE ? BLOCKS_MAX : 10); block++) {
            char fill = content->files[file][block];
            int expected = fill == OLD_HOLE || fill == OLD_ZEROS ? 0 : fill;
            int found = block_fill(view, file, block);
            if (found != expected)
                ck_abort_msg("block %d of file %d gives %d, not %d", (int)block, (int)file, found,
                             expected);
        }
    }
}

static bool has_snapshot(void)
{
    struct snapshot_info info;
    snapshot_describe(bed.store, SNAPSHOT_RESYNC, &info);
    return info.exists;
}

static uint64_t old_blocks(file_id id)
{
    struct file *file;
    uint64_t size, allocated;
    require(bed.config.data->ops->open(bed.config.data, old_name(0, 0, id), 0, &file) == 0);
    require(file->ops->measure(file, &size, &allocated) == 0);
    file->ops->close(file);
    return allocated / FS_BLOCK_SIZE;
}

static void delete_everything(void)
{
    snapshot_drop(bed.store, SNAPSHOT_RESYNC);
    for (file_id file = 1; file < FILES_END; file++)
        require(bed_punch(&bed, file, 0, FILE_BLOCKS_MAX) == 0);
    bed_rest(&bed);
    require(bed_audit(&bed) == 0 && bed.failures == 0);
    require(bed_count_files(&bed, "0km") == 0 && memory_disk_used_bytes(bed.disk) == 0);
    bed_stop(&bed);
}

START_TEST(it_opens_on_a_full_disk_and_no_data_is_read_or_written)
{
    lay_out_files(1);
    lay_out_snapshot(false);
    bed_others_fill_the_disk(&bed);
    bed.disk->written_bytes = 0;
    bed_open(&bed);
    bed_rest(&bed);
    ck_assert(bed.disk->read_bytes == 0 && bed.disk->written_bytes == 0);
    ck_assert(store_applied_osn(bed.store) == OSN && bed_audit(&bed) == 0);
    expect_content(store_committed(bed.store), &live);
    expect_content(snapshot_view(bed.store, SNAPSHOT_RESYNC), &older);
    ck_assert_uint_eq(bed_count_files(&bed, "km"), 3);
    delete_everything();
}
END_TEST

START_TEST(reading_alone_leaves_it_in_format_1)
{
    lay_out_files(1);
    lay_out_snapshot(false);
    uint64_t calls = bed.machine.calls;
    bed.config.read_only = true;
    bed_open(&bed);
    bed_run(&bed, 1000);
    expect_content(store_committed(bed.store), &live);
    expect_content(snapshot_view(bed.store, SNAPSHOT_RESYNC), &older);
    ck_assert_uint_eq(bed.machine.calls, calls);
    bed_stop(&bed);
}
END_TEST

START_TEST(overwrites_and_preallocated_space_need_no_room)
{
    lay_out_files(1);
    bed_others_fill_the_disk(&bed);
    bed_open(&bed);
    ck_assert_int_eq(bed_write(&bed, LARGE, 100, 100, 'x'), 0);
    ck_assert_int_eq(bed_write(&bed, CREATED, 2, 1, 'x'), -ENOSPC);
    ck_assert_uint_eq(view_used_bytes(store_committed(bed.store), PREALLOCATED),
                      PREALLOCATED_BLOCKS * FS_BLOCK_SIZE);
    ck_assert_int_eq(bed_write(&bed, PREALLOCATED, 1, PREALLOCATED_BLOCKS - 1, 'x'), 0);
    bed_destage(&bed);
    bed_crash(&bed, CRASH_POWER);
    memset(live.files[LARGE] + 100, 'x', 100);
    memset(live.files[PREALLOCATED] + 1, 'x', PREALLOCATED_BLOCKS - 1);
    expect_content(store_committed(bed.store), &live);
    delete_everything();
}
END_TEST

START_TEST(zeros_do_not_give_preallocated_space_away)
{
    lay_out_files(1);
    bed_open(&bed);
    ck_assert_int_eq(bed_write(&bed, PREALLOCATED, 0, 1, 0), 0);
    bed_rest(&bed);
    ck_assert_uint_eq(old_blocks(PREALLOCATED), PREALLOCATED_BLOCKS);
    ck_assert_int_eq(block_fill(store_committed(bed.store), PREALLOCATED, 0), 0);
    bed_others_fill_the_disk(&bed);
    ck_assert_int_eq(bed_write(&bed, PREALLOCATED, 0, PREALLOCATED_BLOCKS, 'x'), 0);
    bed_destage(&bed);
    bed_crash(&bed, CRASH_POWER);
    memset(live.files[PREALLOCATED], 'x', PREALLOCATED_BLOCKS);
    expect_content(store_committed(bed.store), &live);
    delete_everything();
}
END_TEST

static void on_fetched(struct prefetch *prefetch)
{
    prefetch->range.count = 0;
}

START_TEST(a_file_that_is_not_found_at_once_is_opened_by_a_job)
{
    uint8_t data[2 * FS_BLOCK_SIZE];
    struct prefetch prefetch = {.done = on_fetched};
    lay_out_files(1);
    bed_open(&bed);
    bed.disk->uncached_percent = 100;
    unsigned open_files = bed.disk->open_files;
    struct view *view = store_committed(bed.store);
    ck_assert_int_eq(view_read(view, LARGE, 0, 2, data, READ_CACHED, &prefetch.range), -EAGAIN);
    store_prefetch(view, &prefetch);
    ck_assert_uint_eq(bed.disk->open_files, open_files);
    world_settle(&bed.world);
    ck_assert(prefetch.range.count == 0 && bed.disk->read_bytes == sizeof(data));
    bed_stop(&bed);
}
END_TEST

/* Release 0.1.0 could not replay such a record, so it must refuse the store by then. */
START_TEST(no_record_has_places_before_the_new_format_is_durable)
{
    struct buffer change = {0};
    lay_out_files(1);
    bed.config.large_write_bytes = 64 * KIB;
    bed_open(&bed);
    add_filled(&change, LARGE, 0, 16, 'x');
    ck_assert_int_eq(store_stage(bed.store, buffer_bytes(&change), STAGE_CHECKED), 0);
    store_tick(bed.store);
    ck_assert_uint_eq(record_payload(bed.store, store_newest(bed.store)).size, change.size);
    world_settle(&bed.world);
    ck_assert_uint_lt(record_payload(bed.store, store_newest(bed.store)).size, FS_BLOCK_SIZE);
    bed_stop(&bed);
    buffer_free(&change);
}
END_TEST

START_TEST(old_blocks_are_punched_once_nothing_holds_them)
{
    lay_out_files(1);
    lay_out_snapshot(false);
    bed_open(&bed);
    bed_punch(&bed, LARGE, 100, 100);
    bed_write(&bed, LARGE, 0, 10, 'x');
    bed_rest(&bed);
    ck_assert_uint_eq(old_blocks(LARGE), BLOCKS_MAX);
    snapshot_drop(bed.store, SNAPSHOT_RESYNC);
    bed_run(&bed, 1000);
    ck_assert(old_blocks(LARGE) == BLOCKS_MAX && bed_count_files(&bed, "km") == 3);
    bed_rest(&bed);
    ck_assert(old_blocks(LARGE) == BLOCKS_MAX - 110 && bed_count_files(&bed, "km") == 0);
    delete_everything();
}
END_TEST

/* Power cuts */

/* The log, from OSN + 1 on. A fill of OLD_HOLE punches. */
static const struct step {
    file_id file;
    uint64_t block, count;
    char fill;
} steps[] = {
    {LARGE, 0, 2, 'x'},
    {CHANGED, 0, 5, 'y'},
    {PREALLOCATED, 0, 4, 'z'},
    {LARGE, 120, 100, OLD_HOLE},
    {ABOUT_TO_MOVE, 0, FILE_BLOCKS_MAX, OLD_HOLE},
    {REBORN, 0, 2, 's'},
    {LARGE, 1, 3, 'w'}, /* the snapshot is dropped before this one */
    {CREATED, 0, FILE_BLOCKS_MAX, OLD_HOLE},
    {PREALLOCATED, 1, 1, OLD_HOLE},
    {PREALLOCATED, 1, 6, 't'},
};
#define DROP_STEP 6

/* Those before `first` are durable already. */
static void take_steps(size_t first, enum stage_mode mode, struct content *content)
{
    for (size_t i = 0; i < ARRAY_SIZE(steps); i++) {
        struct step step = steps[i];
        memset(content->files[step.file] + step.block, step.fill, MIN(step.count, BLOCKS_MAX));
        if (i < first)
            continue;
        if (i == DROP_STEP)
            snapshot_drop(bed.store, SNAPSHOT_RESYNC);
        struct buffer change = {0};
        struct item punch = {ITEM_PUNCH, .file = step.file, .block = step.block,
                             .count = step.count};
        if (step.fill == OLD_HOLE)
            change_add(&change, &punch);
        else
            add_filled(&change, step.file, step.block, step.count, step.fill);
        require(store_stage(bed.store, buffer_bytes(&change), mode) == 0 && bed_apply(&bed) == 0);
        buffer_free(&change);
        if (i % 3 == 2)
            store_destage(bed.store);
        bed_run(&bed, i % 2 * 100);
    }
}

static bool upgrade(uint64_t seed, uint64_t calls, bool restoring)
{
    lay_out_files(seed);
    lay_out_snapshot(restoring);
    struct content content = restoring ? older : live;
    machine_crash_after(&bed.machine, calls, CRASH_POWER);
    bed_open(&bed);
    take_steps(0, STAGE_CHECKED, &content);
    bed_rest(&bed);
    bool reached = bed.machine.crashed;
    bed_crash(&bed, CRASH_POWER);

    uint64_t durable_steps = store_applied_osn(bed.store) - OSN;
    require(has_snapshot() == (!restoring && durable_steps <= DROP_STEP));
    if (has_snapshot())
        expect_content(snapshot_view(bed.store, SNAPSHOT_RESYNC), &older);
    bed_audit(&bed);
    content = restoring ? older : live;
    take_steps(durable_steps, STAGE_LOGGED, &content);
    expect_content(store_committed(bed.store), &content);
    bed_rest(&bed);
    expect_content(store_committed(bed.store), &content);
    require(bed_count_files(&bed, "km") == 0);
    delete_everything();
    return reached;
}

static void cut_everywhere(bool restoring)
{
    for (uint64_t seed = 1; seed <= 4; seed++) {
        uint64_t calls = 0;
        while (upgrade(seed, calls, restoring))
            calls++;
        ck_assert_uint_gt(calls, 20);
    }
}

START_TEST(an_upgrade_loses_nothing_to_any_power_cut)
{
    cut_everywhere(false);
}
END_TEST

START_TEST(a_restore_that_format_1_began_is_finished_across_any_power_cut)
{
    cut_everywhere(true);
}
END_TEST

START_TEST(a_snapshot_of_format_1_can_be_restored_later)
{
    lay_out_files(1);
    lay_out_snapshot(false);
    bed_open(&bed);
    bed_write(&bed, CREATED, 0, 3, 'x');
    bed_write(&bed, CHANGED, 0, 6, 'x');
    bed_punch(&bed, LARGE, 0, FILE_BLOCKS_MAX);
    bed_punch(&bed, ABOUT_TO_MOVE, 0, FILE_BLOCKS_MAX);
    bed_rest(&bed);
    ck_assert_int_eq(snapshot_restore(bed.store, SNAPSHOT_RESYNC, OSN / 2, NULL), 0);
    bed_rest(&bed);
    bed_crash(&bed, CRASH_POWER);
    expect_content(store_committed(bed.store), &older);
    bed_audit(&bed);
    delete_everything();
}
END_TEST

UNIT_MAIN("store adoption", it_opens_on_a_full_disk_and_no_data_is_read_or_written,
          reading_alone_leaves_it_in_format_1, overwrites_and_preallocated_space_need_no_room,
          zeros_do_not_give_preallocated_space_away,
          a_file_that_is_not_found_at_once_is_opened_by_a_job,
          no_record_has_places_before_the_new_format_is_durable,
          old_blocks_are_punched_once_nothing_holds_them, an_upgrade_loses_nothing_to_any_power_cut,
          a_restore_that_format_1_began_is_finished_across_any_power_cut,
          a_snapshot_of_format_1_can_be_restored_later)

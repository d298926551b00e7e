/* What snapshots cost, how they end, and power cuts at every step of their lives. */
#include "tests/unit/store_bed.h"

static struct bed bed;

static struct view *view_of(enum snapshot_kind kind)
{
    return snapshot_view(bed.store, kind);
}

static struct snapshot_info info_of(enum snapshot_kind kind)
{
    struct snapshot_info info;
    snapshot_describe(bed.store, kind, &info);
    return info;
}

static void start_with_data(uint64_t seed, enum snapshot_kind kind, uint64_t limit_bytes)
{
    bed_init(&bed, seed);
    bed_open(&bed);
    bed_put(&bed, "a", "old");
    bed_write(&bed, 1, 0, 64, 1);
    bed_write(&bed, 2, 0, 4, 1);
    bed_destage(&bed);
    snapshot_take(bed.store, kind, limit_bytes);
}

static int write_to_view(file_id file, uint64_t block, uint64_t count, uint8_t fill)
{
    struct buffer change = {0};
    add_filled(&change, file, block, count, fill);
    int result = snapshot_write(bed.store, SNAPSHOT_STANDBY, buffer_bytes(&change));
    buffer_free(&change);
    return result;
}

START_TEST(no_change_waits_for_a_snapshot)
{
    struct buffer changes[32] = {0};
    start_with_data(1, SNAPSHOT_RESYNC, 0);
    for (size_t i = 0; i < ARRAY_SIZE(changes); i++) {
        add_filled(&changes[i], 1, 2 * i, 1, 2);
        ck_assert_int_eq(store_stage(bed.store, buffer_bytes(&changes[i]), STAGE_CHECKED), 0);
    }
    for (size_t i = 0; i < ARRAY_SIZE(changes); i++) {
        ck_assert_int_eq(store_apply(bed.store, 3), 0);
        buffer_free(&changes[i]);
    }
    ck_assert(bed.database->commits == 1 && !store_destaging(bed.store));
    for (uint64_t block = 0; block < 64; block++)
        require(block_fill(view_of(SNAPSHOT_RESYNC), 1, block) == 1);
    bed_stop(&bed);
}
END_TEST

START_TEST(no_block_is_copied)
{
    start_with_data(1, SNAPSHOT_RESYNC, 0);
    uint64_t written = bed.disk->written_bytes;
    bed_write(&bed, 1, 100, 1, 2);
    bed_write(&bed, 3, 0, 1, 2);
    bed_write(&bed, 3, 0, 1, 3);
    bed_write(&bed, 2, 0, 1, 2);
    bed_punch(&bed, 1, 0, FILE_BLOCKS_MAX);
    bed_rest(&bed);
    ck_assert_uint_eq(bed.disk->written_bytes - written, 3 * FS_BLOCK_SIZE);
    ck_assert_int_eq(block_fill(view_of(SNAPSHOT_RESYNC), 1, 63), 1);
    ck_assert_int_eq(block_fill(view_of(SNAPSHOT_RESYNC), 1, 100), 0);
    ck_assert_uint_ge(info_of(SNAPSHOT_RESYNC).used_bytes, 64 * FS_BLOCK_SIZE);
    bed_stop(&bed);
}
END_TEST

START_TEST(a_huge_punch_leaves_its_blocks_to_the_snapshot)
{
    enum {
        BLOCKS = 80 * 256
    };
    struct buffer change = {0};
    bed_start(&bed);
    for (uint64_t block = 0; block < BLOCKS; block += 256)
        bed_write(&bed, 1, block, 256, 1);
    uint64_t hole;
    ck_assert(view_find(store_staged(bed.store), 1, 0, FILE_BLOCKS_MAX, false, &hole) == 0);
    ck_assert_uint_eq(hole, BLOCKS);
    snapshot_take(bed.store, SNAPSHOT_DIVERGED, 0);
    change_add(&change, &(struct item){.kind = ITEM_PUNCH, .file = 1, .block = 1, .count = GIB});
    ck_assert_int_eq(store_stage(bed.store, buffer_bytes(&change), STAGE_CHECKED), 0);
    bed_destage(&bed);
    uint64_t written = bed.disk->written_bytes;
    ck_assert_int_eq(store_apply(bed.store, store_applied_osn(bed.store) + 1), 0);
    bed_rest(&bed);
    ck_assert(bed.disk->written_bytes == written && bed_audit(&bed) == BLOCKS);
    ck_assert_uint_eq(view_used_bytes(store_committed(bed.store), 1), FS_BLOCK_SIZE);
    for (uint64_t block = 0; block < BLOCKS; block += 97)
        require(block_fill(view_of(SNAPSHOT_DIVERGED), 1, block) == 1);
    bed_stop(&bed);
    buffer_free(&change);
}
END_TEST

START_TEST(a_damaged_block_stays_damaged)
{
    start_with_data(1, SNAPSHOT_RESYNC, 0);
    ck_assert(rot_file_block(bed.disk, store_committed(bed.store), 1, 1));
    bed_write(&bed, 1, 0, 3, 2);
    ck_assert_int_eq(block_fill(view_of(SNAPSHOT_RESYNC), 1, 1), -EBADMSG);
    ck_assert_int_eq(snapshot_restore(bed.store, SNAPSHOT_RESYNC, 9, NULL), 0);
    ck_assert_int_eq(block_fill(store_committed(bed.store), 1, 1), -EBADMSG);
    ck_assert_int_eq(block_fill(store_committed(bed.store), 1, 2), 1);
    bed_stop(&bed);
}
END_TEST

/* Each call is made with every seed, and the power fails before each changing call in turn. */
static void cut_everywhere(void (*scenario)(uint64_t seed, uint64_t calls, bool *reached))
{
    for (uint64_t seed = 1; seed <= 12; seed++) {
        bool reached = true;
        uint64_t calls = 0;
        while (reached)
            scenario(seed, calls++, &reached);
        /* At least a write, a sync and two commits, and the run without a cut. */
        ck_assert_uint_ge(calls, 5);
    }
}

static unsigned snapshots_that_survived;

static void patch_without_a_log(uint64_t seed, uint64_t calls, bool *reached)
{
    start_with_data(seed, SNAPSHOT_RESYNC, 0);
    machine_crash_after(&bed.machine, calls, CRASH_POWER);
    bed_write(&bed, 1, 0, 2, 2);
    bed_destage(&bed);
    bed_punch(&bed, 1, 2, 2);
    bed_punch(&bed, 2, 0, FILE_BLOCKS_MAX);
    bed_write(&bed, 2, 0, 1, 2);
    bed_put(&bed, "a", "new");
    bed_destage(&bed);
    snapshot_drop(bed.store, SNAPSHOT_RESYNC);
    bed_write(&bed, 1, 4, 1, 2);
    bed_rest(&bed);
    *reached = bed.machine.crashed;
    bed_crash(&bed, CRASH_POWER);
    /* Until the snapshot is durable, the committed state must be the whole older copy. */
    struct view *whole = info_of(SNAPSHOT_RESYNC).exists     ? view_of(SNAPSHOT_RESYNC)
                         : store_applied_osn(bed.store) == 3 ? store_committed(bed.store)
                                                             : NULL;
    snapshots_that_survived += info_of(SNAPSHOT_RESYNC).exists;
    require(whole == NULL || row_is(whole, "a", "old"));
    for (uint64_t block = 0; whole != NULL && block < 5; block++)
        require(block_fill(whole, 1, block) == 1 && block_fill(whole, 2, block) == (block < 4));
    bed_audit(&bed);
    bed_stop(&bed);
}

START_TEST(a_durable_snapshot_is_whole_after_any_power_cut)
{
    cut_everywhere(patch_without_a_log);
    ck_assert_uint_ge(snapshots_that_survived, 12);
}
END_TEST

static void promote_the_view(uint64_t seed, uint64_t calls, bool *reached)
{
    start_with_data(seed, SNAPSHOT_STANDBY, 0);
    bed_write(&bed, 1, 0, 2, 2);
    bed_punch(&bed, 2, 0, FILE_BLOCKS_MAX);
    bed_write(&bed, 3, 0, 2, 2);
    bed_put(&bed, "a", "new");
    bed_destage(&bed);
    write_to_view(1, 1, 2, 3);
    write_to_view(3, 1, 1, 3);
    machine_crash_after(&bed.machine, calls, CRASH_POWER);
    require(snapshot_restore(bed.store, SNAPSHOT_STANDBY, 50, NULL) == 0);
    *reached = bed.machine.crashed;
    bed_crash(&bed, CRASH_POWER);

    bool restored = store_applied_osn(bed.store) == 50;
    static const int fills[2][3][3] = {{{2, 2, 1}, {0, 0, 0}, {2, 2, 0}},
                                       {{1, 3, 3}, {1, 1, 1}, {0, 3, 0}}};
    struct view *view = store_committed(bed.store);
    require(restored || *reached);
    require(row_is(view, "a", restored ? "old" : "new"));
    for (unsigned at = 0; at < 9; at++)
        require(block_fill(view, at / 3 + 1, at % 3) == fills[restored][at / 3][at % 3]);
    bed_rest(&bed);
    require(bed_audit(&bed) == (restored ? 69 : 66));
    bed_stop(&bed);
}

START_TEST(a_restore_is_atomic_across_any_power_cut)
{
    cut_everywhere(promote_the_view);
}
END_TEST

START_TEST(a_restore_frees_what_was_preallocated_for_files_that_it_removes)
{
    struct buffer change = {0};
    bed_start(&bed);
    bed_item(&bed, (struct item){.kind = ITEM_ALLOCATE, .file = 1, .count = 16});
    snapshot_take(bed.store, SNAPSHOT_STANDBY, 0);
    bed_item(&bed, (struct item){.kind = ITEM_ALLOCATE, .file = 2, .count = 32});
    change_add(&change, &(struct item){.kind = ITEM_PUNCH, .file = 1, .count = FILE_BLOCKS_MAX});
    ck_assert_int_eq(snapshot_write(bed.store, SNAPSHOT_STANDBY, buffer_bytes(&change)), 0);
    struct view *view = store_committed(bed.store);
    ck_assert_uint_eq(view_used_bytes(view, 1) + view_used_bytes(view, 2), 48 * FS_BLOCK_SIZE);
    ck_assert_int_eq(snapshot_restore(bed.store, SNAPSHOT_STANDBY, 9, NULL), 0);
    ck_assert_uint_eq(view_used_bytes(view, 1) + view_used_bytes(view, 2), 0);
    bed_stop(&bed);
    buffer_free(&change);
}
END_TEST

START_TEST(a_restore_that_cannot_fit_changes_nothing)
{
    struct error error;
    start_with_data(1, SNAPSHOT_STANDBY, 0);
    write_to_view(5, 0, 256, 3);
    bed.disk->capacity_bytes = memory_disk_used_bytes(bed.disk) + MIB / 2;
    ck_assert_int_eq(snapshot_restore(bed.store, SNAPSHOT_STANDBY, 9, &error), -ENOSPC);
    assert_contains(error.text, "MiB of free space");
    ck_assert_int_eq(block_fill(view_of(SNAPSHOT_STANDBY), 5, 0), 3);
    ck_assert_int_eq(block_fill(store_committed(bed.store), 5, 0), 0);
    bed_stop(&bed);
}
END_TEST

static const struct database_ops *plain_ops;

static int begin_only_once(struct database *database)
{
    static unsigned calls;
    return calls++ == 0 ? plain_ops->begin(database) : -EIO;
}

START_TEST(a_restore_that_meets_an_error_is_finished_at_the_next_open)
{
    struct error error;
    start_with_data(1, SNAPSHOT_STANDBY, 0);
    write_to_view(1, 0, 1, 3);
    plain_ops = bed.config.database->ops;
    struct database_ops ops = *plain_ops;
    ops.begin = begin_only_once;
    bed.config.database->ops = &ops;
    ck_assert_int_eq(snapshot_restore(bed.store, SNAPSHOT_STANDBY, 9, &error), -EIO);
    ck_assert_uint_eq(bed.failures, 1);
    bed.config.database->ops = plain_ops;
    bed_crash(&bed, CRASH_PROCESS);
    ck_assert_int_eq(block_fill(store_committed(bed.store), 1, 0), 3);
    bed_stop(&bed);
}
END_TEST

static void expect_ended(int code, const char *cause)
{
    struct snapshot_info info = info_of(SNAPSHOT_STANDBY);
    ck_assert_int_eq(info.ended, code);
    assert_contains(info.cause.text, cause);
    ck_assert_int_eq(block_fill(view_of(SNAPSHOT_STANDBY), 1, 0), -ESTALE);
    ck_assert_int_eq(snapshot_restore(bed.store, SNAPSHOT_STANDBY, 9, NULL), -ESTALE);
    ck_assert_int_eq(bed_write(&bed, 1, 0, 1, 7), 0);
    bed_destage(&bed);
    ck_assert_uint_eq(bed.failures, 0);
    bed_crash(&bed, CRASH_PROCESS);
    ck_assert_int_eq(block_fill(store_committed(bed.store), 1, 0), 7);
    ck_assert_uint_eq(bed_audit(&bed), 68);
    bed_stop(&bed);
}

START_TEST(trouble_ends_the_view_and_not_the_store)
{
    start_with_data(1, SNAPSHOT_STANDBY, 8 * FS_BLOCK_SIZE);
    ck_assert_int_eq(bed_write(&bed, 1, 0, 16, 2), 0);
    expect_ended(-EDQUOT, "space limit");

    start_with_data(1, SNAPSHOT_STANDBY, 8 * FS_BLOCK_SIZE);
    ck_assert_int_eq(write_to_view(1, 0, 16, 2), -EDQUOT);
    expect_ended(-EDQUOT, "space limit");

    start_with_data(1, SNAPSHOT_STANDBY, 0);
    bed_others_fill_the_disk(&bed);
    ck_assert_int_eq(write_to_view(1, 0, 200, 2), -ENOSPC);
    expect_ended(-ENOSPC, "the disk is too full");
}
END_TEST

START_TEST(files_that_come_and_go_in_the_view_do_not_use_up_its_limit)
{
    start_with_data(1, SNAPSHOT_STANDBY, MIB);
    for (file_id file = 10; file < 30; file++) {
        struct buffer change = {0};
        add_filled(&change, file, 0, 128, 1);
        change_add(&change,
                   &(struct item){.kind = ITEM_PUNCH, .file = file, .count = FILE_BLOCKS_MAX});
        ck_assert_int_eq(snapshot_write(bed.store, SNAPSHOT_STANDBY, buffer_bytes(&change)), 0);
        buffer_free(&change);
    }
    ck_assert_uint_eq(bed_audit(&bed), 68);
    bed_stop(&bed);
}
END_TEST

UNIT_MAIN("snapshot", no_change_waits_for_a_snapshot, no_block_is_copied,
          a_huge_punch_leaves_its_blocks_to_the_snapshot, a_damaged_block_stays_damaged,
          a_durable_snapshot_is_whole_after_any_power_cut, a_restore_is_atomic_across_any_power_cut,
          a_restore_frees_what_was_preallocated_for_files_that_it_removes,
          a_restore_that_cannot_fit_changes_nothing,
          a_restore_that_meets_an_error_is_finished_at_the_next_open,
          trouble_ends_the_view_and_not_the_store,
          files_that_come_and_go_in_the_view_do_not_use_up_its_limit)

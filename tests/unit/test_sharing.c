/* Snapshots and clones at their limits, and what they cost. test_sharing_model.c has their meaning.
 */
#include <fcntl.h>
#include <stdio.h>

#include "fs/posix/layout.h"
#include "tests/unit/sharing_rig.h"
#include "tests/unit/store_bed.h"

#define BLOCK ((uint64_t)FS_BLOCK_SIZE)
#define JOB(...) require(sharing_rig_job(&rig, __VA_ARGS__) == 0)

static struct sharing_rig rig;

static const char *numbered(const char *stem, unsigned number)
{
    static char names[2][32];
    static unsigned turn;
    char *name = names[turn++ % 2];
    (void)snprintf(name, sizeof(names[0]), "%s%u", stem, number);
    return name;
}

static file_id make(file_id dir, const char *name, uint32_t type)
{
    require(RUN(&rig, .op = FS_CREATE, .dir = dir, .name = name, .values.mode = type | 0755) == 0);
    return rig.last.attr.id;
}

static void fill(file_id file, uint64_t block, uint64_t count, uint8_t byte)
{
    static uint8_t data[FS_IO_MAX];
    memset(data, byte, count * BLOCK);
    require(RUN(&rig, .op = FS_WRITE, .file = file, .offset = block * BLOCK,
                .data = {data, count * BLOCK}) == 0);
}

static uint8_t byte_at(const char *path, uint64_t block)
{
    uint8_t byte;
    file_id file = sharing_rig_find(&rig, path);
    require(RUN(&rig, .op = FS_READ, .file = file, .offset = block * BLOCK, .out = &byte,
                .out_size = 1) == 0 &&
            rig.last.done_size == 1);
    return byte;
}

static uint64_t blocks_when_tidy(void)
{
    sharing_rig_tidy(&rig);
    sharing_rig_check(&rig);
    return sharing_rig_stored_blocks(&rig);
}

START_TEST(the_most_snapshots_each_keep_their_block)
{
    sharing_rig_init(&rig);
    file_id file = make(FS_ROOT, "disk", S_IFREG);
    for (unsigned i = 0; i < SNAPSHOTS_MAX; i++) {
        fill(file, i % 2, 1, 1 + i % 250);
        JOB(WORK_CREATE, numbered("s", i), "");
    }
    ck_assert_int_eq(sharing_rig_job(&rig, WORK_CREATE, "more", ""), -EMLINK);
    assert_contains(rig.error.text, "at most 2048 snapshots");
    for (unsigned i = 0; i < SNAPSHOTS_MAX; i++) {
        char path[64];
        (void)snprintf(path, sizeof(path), ".snapshot/s%u/disk", i);
        require(byte_at(path, i % 2) == 1 + i % 250);
    }
    for (unsigned i = 0; i < SNAPSHOTS_MAX; i++)
        JOB(WORK_DELETE, numbered("s", i * 7 % SNAPSHOTS_MAX), "");
    ck_assert_uint_eq(blocks_when_tidy(), 2);
    ck_assert_uint_eq(
        scratch_rows(&rig.space, TABLE_RANGE) + scratch_rows(&rig.space, TABLE_HOLDER), 0);
    sharing_rig_destroy(&rig);
}

START_TEST(clones_outlive_their_source_and_cost_what_they_write)
{
    const unsigned count = (unsigned)unit_setting("SHARING_CLONES", 500);
    sharing_rig_init(&rig);
    fill(make(FS_ROOT, "template", S_IFREG), 0, 200, 1);
    for (unsigned i = 0; i < count; i++) {
        JOB(WORK_CLONE, "template", numbered("c", i));
        fill(sharing_rig_find(&rig, numbered("c", i)), 0, 1, 2 + i % 200);
    }
    require(RUN(&rig, .op = FS_UNLINK, .dir = FS_ROOT, .name = "template") == 0);
    ck_assert_uint_eq(blocks_when_tidy(), 199 + count);
    for (unsigned i = 0; i < count; i++) {
        require(byte_at(numbered("c", i), 0) == 2 + i % 200 && byte_at(numbered("c", i), 199) == 1);
        require(RUN(&rig, .op = FS_UNLINK, .dir = FS_ROOT, .name = numbered("c", i)) == 0);
    }
    ck_assert_uint_eq(blocks_when_tidy(), 0);
    sharing_rig_destroy(&rig);
}

START_TEST(a_snapshot_of_a_path_holds_nothing_else)
{
    sharing_rig_init(&rig);
    file_id vm = make(FS_ROOT, "vm", S_IFDIR), other = make(FS_ROOT, "other", S_IFREG);
    file_id moved = make(FS_ROOT, "moved", S_IFREG);
    fill(other, 0, 10, 1);
    fill(moved, 0, 10, 1);
    JOB(WORK_CREATE, "s", "vm");
    require(RUN(&rig, .op = FS_RENAME, .dir = FS_ROOT, .name = "moved", .new_dir = vm,
                .new_name = "moved") == 0);
    fill(other, 0, 10, 2);
    fill(moved, 0, 10, 2);
    ck_assert_uint_eq(blocks_when_tidy(), 20);
    ck_assert_uint_eq(sharing_rig_find(&rig, ".snapshot/s/other") +
                          sharing_rig_find(&rig, ".snapshot/s/vm/moved"),
                      0);
    sharing_rig_destroy(&rig);
}

START_TEST(a_restore_keeps_only_what_it_has_replaced)
{
    sharing_rig_init(&rig);
    file_id file = make(FS_ROOT, "disk", S_IFREG);
    fill(file, 0, 10, 1);
    JOB(WORK_CREATE, "good", "");
    fill(file, 0, 10, 2);
    JOB(WORK_RESTORE, "good", "disk");
    JOB(WORK_DELETE, "good", "");
    ck_assert_uint_eq(byte_at("disk", 9), 1);
    fill(sharing_rig_find(&rig, "disk"), 0, 10, 3);
    ck_assert_uint_eq(blocks_when_tidy(), 20);
    ck_assert_uint_eq(byte_at(".snapshot/before-restore-20231114T221320Z/disk", 9), 2);
    sharing_rig_destroy(&rig);
}

START_TEST(an_abandoned_copy_leaves_nothing)
{
    sharing_rig_init(&rig);
    file_id folder = make(FS_ROOT, "tree", S_IFDIR);
    for (unsigned i = 0; i < 1000; i++)
        fill(make(i % 100 == 0 ? folder = make(folder, "deeper", S_IFDIR) : folder,
                  numbered("f", i), S_IFREG),
             0, 1, 1);
    size_t inodes = scratch_rows(&rig.space, TABLE_INODE);
    struct sharing_job *job = sharing_job_new(WORK_CLONE, "tree", "copy", 0);
    for (unsigned step = 0; step < 3; step++)
        ck_assert_int_eq(sharing_rig_step(&rig, job), 1);
    sharing_job_free(job);
    ck_assert_uint_gt(scratch_rows(&rig.space, TABLE_INODE), inodes + 100);
    ck_assert_uint_eq(sharing_rig_find(&rig, "copy"), 0);
    ck_assert_uint_eq(blocks_when_tidy(), 1000);
    ck_assert_uint_eq(scratch_rows(&rig.space, TABLE_INODE), inodes + 1);
    ck_assert_uint_eq(scratch_rows(&rig.space, TABLE_HOLDER), 0);
    sharing_rig_destroy(&rig);
}

/* Either would overflow one change if it were done at once. */
START_TEST(many_ranges_and_bulky_xattrs_go_in_steps)
{
    static uint8_t value[60 * KIB];
    sharing_rig_init(&rig);
    file_id source = make(FS_ROOT, "source", S_IFREG), file = make(FS_ROOT, "file", S_IFREG);
    fill(source, 0, 1, 7);
    for (uint64_t i = 0; i < 20000; i++)
        require(RUN(&rig, .op = FS_CLONE, .file = file, .offset = i * BLOCK, .source = source,
                    .length = BLOCK) == 0);
    require(RUN(&rig, .op = FS_SETATTR, .file = file, .set = FS_SET_SIZE, .values.size = BLOCK) ==
            0);
    ck_assert_uint_lt(rig.space.change_size, 4 * KIB);
    for (unsigned i = 0; i < 40; i++)
        require(RUN(&rig, .op = FS_SETXATTR, .file = file, .name = numbered("user.", i),
                    .data = {value, sizeof(value)}) == 0);
    JOB(WORK_CREATE, "s", "");
    require(RUN(&rig, .op = FS_UNLINK, .dir = FS_ROOT, .name = "file") == 0);
    do
        require(RUN(&rig, .op = FS_REAP) == 0);
    while (!rig.last.at_end);
    JOB(WORK_RESTORE, "s", "file");
    JOB(WORK_DELETE, "s", "");
    ck_assert_uint_eq(blocks_when_tidy(), 1);
    ck_assert_uint_eq(byte_at("file", 0), 7);
    ck_assert_uint_eq(scratch_rows(&rig.space, TABLE_XATTR), 40);
    ck_assert_uint_le(scratch_rows(&rig.space, TABLE_RANGE), 1);
    sharing_rig_destroy(&rig);
}

START_TEST(a_merge_keeps_up_with_a_writer)
{
    sharing_rig_init(&rig);
    rig.lag = 3;
    file_id file = make(FS_ROOT, "disk", S_IFREG);
    for (uint8_t byte = 1; byte <= 2; byte++) {
        for (uint64_t chunk = 0; chunk < 400; chunk++)
            fill(file, chunk * CHUNK_BLOCKS, 1, byte);
        JOB(byte == 1 ? WORK_CREATE : WORK_DELETE, "s", "");
    }
    for (uint64_t step = 0; step < 40; step++) {
        sharing_rig_tidy_step(&rig);
        fill(file, step * 37 % 400 * CHUNK_BLOCKS, 1, 3);
    }
    sharing_rig_apply(&rig, 0);
    ck_assert_uint_eq(scratch_rows(&rig.space, TABLE_RANGE), 0);
    for (uint64_t step = 0; step < 400; step++)
        require(byte_at("disk", step * 37 % 400 * CHUNK_BLOCKS) == (step < 40 ? 3 : 2));
    ck_assert_uint_eq(blocks_when_tidy(), 400);
    sharing_rig_destroy(&rig);
}

static void rename_to(file_id dir, const char *name, file_id new_dir, const char *new_name)
{
    require(RUN(&rig, .op = FS_RENAME, .dir = dir, .name = name, .new_dir = new_dir,
                .new_name = new_name) == 0);
}

START_TEST(a_file_that_gets_a_lost_name_back_stays_in_its_snapshot)
{
    sharing_rig_init(&rig);
    file_id vm = make(FS_ROOT, "vm", S_IFDIR), other = make(FS_ROOT, "other", S_IFDIR);
    file_id file = make(vm, "a", S_IFREG);
    fill(file, 0, 1, 1);
    make(other, "y", S_IFREG);
    require(RUN(&rig, .op = FS_LINK, .file = file, .dir = other, .name = "b") == 0);
    rename_to(other, "y", other, "b");
    JOB(WORK_CREATE, "s1", "vm");
    JOB(WORK_CREATE, "s2", "vm");
    rename_to(vm, "a", other, "b");
    JOB(WORK_DELETE, "s2", "");
    sharing_rig_tidy(&rig);
    fill(file, 0, 1, 2);
    ck_assert_uint_eq(byte_at(".snapshot/s1/vm/a", 0), 1);
    sharing_rig_destroy(&rig);
}

START_TEST(a_forced_promotion_gives_out_no_handle_again)
{
    file_id roots[2];
    for (file_id forced = 0; forced < 2; forced++) {
        sharing_rig_init(&rig);
        JOB(WORK_CREATE, "common", "");
        rig.space.first_free_id = forced << 40;
        JOB(WORK_CREATE, "s", "");
        roots[forced] = sharing_rig_find(&rig, ".snapshot/s");
        ck_assert_int_eq(RUN(&rig, .op = FS_GETATTR, .file = roots[0]), forced ? -ESTALE : 0);
        sharing_rig_destroy(&rig);
    }
}

START_TEST(a_write_to_a_clone_does_not_pass_for_a_deletion)
{
    static uint8_t data[2 * BLOCK] = {[BLOCK] = 1};
    sharing_rig_init(&rig);
    fill(make(FS_ROOT, "template", S_IFREG), 0, 100, 1);
    JOB(WORK_CLONE, "template", "clone");
    struct store *store = rig.space.copy.store;
    struct buffer change = {0};
    struct fs_request write = {FS_WRITE, .file = sharing_rig_find(&rig, "clone"),
                               .data = {data, sizeof(data)}};
    store_set_quota(store, 100 * BLOCK);
    require(posix_plan(&(struct posix_context){.view = store_staged(store)}, &write, &change) == 0);
    ck_assert_int_eq(store_stage(store, buffer_bytes(&change), STAGE_CHECKED), -ENOSPC);
    buffer_free(&change);
    sharing_rig_destroy(&rig);
}

START_TEST(a_cold_read_names_the_blocks_of_all_layers)
{
    static uint8_t data[16 * BLOCK];
    sharing_rig_init(&rig);
    file_id file = make(FS_ROOT, "disk", S_IFREG);
    fill(file, 0, 16, 1);
    JOB(WORK_CREATE, "s", "");
    for (uint64_t block = 0; block < 16; block += 2)
        fill(file, block, 1, 2);
    copy_destage(&rig.space.copy);
    rig.space.copy.data->uncached_percent = 100;
    struct buffer more = {0};
    struct posix_context context = {store_committed(rig.space.copy.store), READ_CACHED,
                                    .more_misses = &more};
    ck_assert_int_eq(posix_query(&context, &(struct fs_request){FS_READ, .file = file, .out = data,
                                                                .out_size = sizeof(data)}),
                     -EAGAIN);
    ck_assert_uint_eq(context.miss.block, 0);
    ck_assert_uint_eq(more.size, sizeof(struct miss));
    ck_assert_uint_eq(context.miss.count + ((struct miss *)more.data)->count, 30);
    buffer_free(&more);
    sharing_rig_destroy(&rig);
}

static void count_problem(void *count, file_id file, const char *text)
{
    (void)file, (void)text;
    ++*(unsigned *)count;
}

static void pass_over(void *context, file_id file)
{
    (void)context, (void)file;
}

START_TEST(the_check_misses_no_lost_row)
{
    static const uint8_t tables[] = {TABLE_SNAPSHOT, TABLE_SNAPSHOT_NAME, TABLE_SNAPSHOT_SLOT,
                                     TABLE_KEPT,     TABLE_KEPT_INDEX,    TABLE_RANGE,
                                     TABLE_HOLDER};
    sharing_rig_init(&rig);
    file_id file = make(FS_ROOT, "disk", S_IFREG);
    fill(file, 0, 2, 1);
    JOB(WORK_CREATE, "s", "");
    fill(file, 0, 1, 2);
    struct view *view = store_committed(rig.space.copy.store);
    for (size_t i = 0; i < ARRAY_SIZE(tables); i++) {
        struct row row;
        struct buffer key = {0}, value = {0};
        unsigned problems = 0;
        require(view_seek(view, (struct bytes){&tables[i], 1}, 1, &row) == 0);
        put_raw(&key, row.key.data, row.key.size);
        put_raw(&value, row.value.data, row.value.size);
        copy_change(&rig.space.copy,
                    &(struct item){.kind = ITEM_DELETE, .key = buffer_bytes(&key)});
        require(posix_check(view, &(struct posix_checker){&problems, count_problem, pass_over}) ==
                0);
        ck_assert_msg(problems > 0, "a lost row of table %x is not noticed", tables[i]);
        copy_put(&rig.space.copy, buffer_bytes(&key), buffer_bytes(&value));
        sharing_rig_check(&rig);
        buffer_free(&key);
        buffer_free(&value);
    }
    sharing_rig_destroy(&rig);
}

START_TEST(layers_and_files_in_snapshots_have_paths)
{
    sharing_rig_init(&rig);
    file_id file = make(make(FS_ROOT, "vm", S_IFDIR), "disk", S_IFREG);
    fill(file, 0, 2, 1);
    JOB(WORK_CREATE, "s", "");
    fill(file, 0, 1, 2);
    struct view *view = store_committed(rig.space.copy.store);
    struct buffer path = {0};
    require(posix_path(view, file + 1, &path) == 0);
    ck_assert_str_eq((char *)path.data, "/vm/disk");
    require(RUN(&rig, .op = FS_UNLINK, .dir = file - 1, .name = "disk") == 0);
    const file_id ids[] = {file, sharing_rig_find(&rig, ".snapshot/s/vm/disk")};
    for (size_t i = 0; i < ARRAY_SIZE(ids); i++) {
        path.size = 0;
        require(posix_path(view, ids[i], &path) == 0);
        ck_assert_str_eq((char *)path.data, "/.snapshot/s/vm/disk");
    }
    buffer_free(&path);
    sharing_rig_destroy(&rig);
}

UNIT_MAIN("sharing", the_most_snapshots_each_keep_their_block,
          clones_outlive_their_source_and_cost_what_they_write,
          a_snapshot_of_a_path_holds_nothing_else, a_restore_keeps_only_what_it_has_replaced,
          an_abandoned_copy_leaves_nothing, many_ranges_and_bulky_xattrs_go_in_steps,
          a_merge_keeps_up_with_a_writer, a_file_that_gets_a_lost_name_back_stays_in_its_snapshot,
          a_forced_promotion_gives_out_no_handle_again,
          a_write_to_a_clone_does_not_pass_for_a_deletion,
          a_cold_read_names_the_blocks_of_all_layers, the_check_misses_no_lost_row,
          layers_and_files_in_snapshots_have_paths)

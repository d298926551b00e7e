#include <fcntl.h>
#include <stdio.h>
#include <unistd.h>

#include "fs/posix/layout.h"
#include "fs/tree/export.h"
#include "fs/tree/import.h"
#include "tests/unit/scratch.h"
#include "tests/unit/unit.h"

#define BLOCK ((off_t)FS_BLOCK_SIZE)

static struct scratch space;
static struct tree_totals totals;
static struct error error;
static char problems[4096];
static unsigned round_trips;
static uint8_t data[3 * MIB];

static void call_all(void *context, struct fs_request *requests, size_t count)
{
    round_trips++;
    for (size_t i = 0; i < count; i++)
        requests[i].result = scratch_call(context, &requests[i]);
}

static void note_problem(void *context, const char *text)
{
    (void)context;
    size_t used = strlen(problems);
    snprintf(problems + used, sizeof(problems) - used, "%s\n", text);
}

static const struct tree_access access_to_space = {&space, scratch_call, call_all, note_problem};

static void start(void)
{
    scratch_init(&space);
    ck_assert_int_eq(mkdir(unit_path("source"), 0750), 0);
    random_fill(&(struct random){1}, data, sizeof(data));
}

static int import(void)
{
    return tree_import(&access_to_space, unit_path("source"), &totals, &error);
}

static int export(void)
{
    return tree_export(&access_to_space, FS_ROOT, unit_path("target"), &totals, &error);
}

static struct stat status_of(const char *name)
{
    struct stat status;
    ck_assert_int_eq(lstat(unit_path(name), &status), 0);
    return status;
}

static void assert_content(const char *name, const void *expected, size_t size)
{
    static uint8_t found[sizeof(data) + 1];
    int file = open(unit_path(name), O_RDONLY);
    ck_assert_int_eq(read(file, found, sizeof(found)), size);
    ck_assert(memcmp(found, expected, size) == 0);
    close(file);
}

START_TEST(a_tree_comes_back_as_it_went_in)
{
    start();
    const struct timespec times[] = {{-5, 1}, {1234567890, 987654321}};
    ck_assert_int_eq(mkdir(unit_path("source/folder"), 0700), 0);
    unit_write_file(unit_path("source/folder/data"), data, sizeof(data) - 1);
    ck_assert_int_eq(link(unit_path("source/folder/data"), unit_path("source/second")), 0);
    ck_assert_int_eq(link(unit_path("source/folder/data"), unit_path("source/third")), 0);
    ck_assert_int_eq(symlink("/no/where", unit_path("source/symlink")), 0);
    ck_assert_int_eq(mkfifo(unit_path("source/fifo"), 0640), 0);
    ck_assert_int_eq(chmod(unit_path("source/second"), 04511), 0);
    ck_assert_int_eq(utimensat(AT_FDCWD, unit_path("source/folder"), times, 0), 0);
    int sparse = open(unit_path("source/sparse"), O_WRONLY | O_CREAT, 0644);
    ck_assert_int_eq(pwrite(sparse, "x", 1, 100 * GIB), 1);
    ck_assert_int_eq(ftruncate(sparse, 200 * GIB), 0);
    close(sparse);

    ck_assert_msg(import() == 0, "%s", error.text);
    ck_assert_uint_le(round_trips, 3);
    ck_assert_msg(export() == 0, "%s\n%s", error.text, problems);
    ck_assert(totals.files == 8 && totals.bytes == sizeof(data) - 1 + BLOCK);
    const char *names[] = {".", "folder", "folder/data", "second", "symlink", "fifo", "sparse"};
    for (size_t i = 0; i < ARRAY_SIZE(names); i++) {
        char name[64];
        snprintf(name, sizeof(name), "source/%s", names[i]);
        struct stat source = status_of(name);
        snprintf(name, sizeof(name), "target/%s", names[i]);
        struct stat target = status_of(name);
        ck_assert_msg(source.st_mode == target.st_mode && source.st_nlink == target.st_nlink &&
                          source.st_mtim.tv_sec == target.st_mtim.tv_sec &&
                          source.st_mtim.tv_nsec == target.st_mtim.tv_nsec &&
                          (S_ISDIR(source.st_mode) || source.st_size == target.st_size),
                      "%s differs", name);
    }
    assert_content("target/third", data, sizeof(data) - 1);
    ck_assert_int_lt(status_of("target/sparse").st_blocks, 100);

    ck_assert_int_eq(export(), -ENOTEMPTY);
    assert_contains(error.text, "target is not empty");
    ck_assert_int_eq(tree_import_check(unit_path("source/fifo"), &error), -ENOTDIR);
    scratch_destroy(&space);
}

enum {
    DEPTH = 2500
};

/* Returns the lowest folder. */
static int descend(const char *top, bool making)
{
    int folder = open(unit_path(top), O_RDONLY);
    for (int i = 0; i < DEPTH; i++) {
        ck_assert(!making || mkdirat(folder, "deep", 0755) == 0);
        int below = openat(folder, "deep", O_RDONLY);
        ck_assert_int_ge(below, 0);
        close(folder);
        folder = below;
    }
    return folder;
}

static void remove_depths(int folder)
{
    ck_assert_int_eq(unlinkat(folder, "link", 0), 0);
    for (int i = 0; i < DEPTH; i++) {
        int above = openat(folder, "..", O_RDONLY);
        close(folder);
        folder = above;
        ck_assert_int_eq(unlinkat(folder, "deep", AT_REMOVEDIR), 0);
    }
    close(folder);
}

START_TEST(depth_is_no_limit)
{
    start();
    int source = descend("source", true);
    unit_write_file(unit_path("source/file"), "x", 1);
    ck_assert_int_eq(linkat(AT_FDCWD, unit_path("source/file"), source, "link", 0), 0);
    ck_assert_msg(import() == 0 && export() == 0, "%s", error.text);
    int target = descend("target", false);
    struct stat status;
    ck_assert_int_eq(fstatat(target, "link", &status, 0), 0);
    ck_assert_uint_eq(status.st_ino, status_of("target/file").st_ino);
    remove_depths(source);
    remove_depths(target);
    scratch_destroy(&space);
}

START_TEST(export_names_damage_and_saves_the_rest)
{
    start();
    unit_write_file(unit_path("source/image"), data, sizeof(data));
    unit_write_file(unit_path("source/lost"), "x", 1);
    unit_write_file(unit_path("source/sound"), "sound", 5);
    ck_assert_int_eq(import(), 0);
    copy_destage(&space.copy);
    file_id image = scratch_find(&space, FS_ROOT, "image");
    const off_t damaged[] = {3, 4, 600};
    for (size_t i = 0; i < ARRAY_SIZE(damaged); i++) {
        copy_rot(&space.copy, image, damaged[i]);
        memset(data + damaged[i] * BLOCK, 0, BLOCK);
    }
    struct row_key key;
    copy_put(&space.copy, key_of(&key, TABLE_INODE, scratch_find(&space, FS_ROOT, "lost")),
             bytes_of("\1?"));

    ck_assert_int_eq(export(), -EBADMSG);
    ck_assert_uint_eq(totals.problems, 3);
    assert_contains(problems, "target/image: 8192 bytes at offset 12288 are damaged");
    assert_contains(problems, "target/image: 4096 bytes at offset 2457600 are damaged");
    assert_contains(problems, "target/lost: damage");
    assert_content("target/image", data, sizeof(data));
    assert_content("target/sound", "sound", 5);
    scratch_destroy(&space);
}

START_TEST(import_names_the_file_that_fails)
{
    start();
    unit_write_file(unit_path("source/twice"), "x", 1);
    ck_assert_int_eq(import(), 0);
    ck_assert_int_eq(import(), -EEXIST);
    assert_contains(error.text, "source/twice");
    scratch_destroy(&space);
}

UNIT_MAIN("tree", a_tree_comes_back_as_it_went_in, depth_is_no_limit,
          export_names_damage_and_saves_the_rest, import_names_the_file_that_fails)

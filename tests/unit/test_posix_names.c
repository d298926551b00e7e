#include <stdio.h>
#include <sys/xattr.h>

#include "fs/posix/answers.h"
#include "fs/posix/names.h"
#include "tests/unit/scratch.h"
#include "tests/unit/unit.h"

#define REGULAR (S_IFREG | 0644)
#define FOLDER (S_IFDIR | 0755)
#define EXPECT(result, ...) ck_assert_int_eq(DO(&space, __VA_ARGS__), result)

static struct scratch space;

static file_id make(file_id dir, const char *name, uint32_t mode)
{
    return scratch_make(&space, dir, name, mode);
}

static int move(file_id dir, const char *name, file_id new_dir, const char *new_name,
                unsigned flags)
{
    return DO(&space, .op = FS_RENAME, .dir = dir, .name = name, .new_dir = new_dir,
              .new_name = new_name, .flags = flags);
}

static struct {
    struct fs_entry entries[512];
    char names[512][16];
    size_t count, limit;
} listing;

static bool collect(struct fs_request *request, const struct fs_entry *entry)
{
    (void)request;
    if (listing.count == listing.limit)
        return false;
    text_copy(listing.names[listing.count], sizeof(listing.names[0]), entry->name);
    listing.entries[listing.count++] = *entry;
    return true;
}

static int list(file_id dir, uint64_t cookie, size_t limit)
{
    listing.count = 0;
    listing.limit = limit;
    return DO(&space, .op = FS_READDIR, .file = dir, .offset = cookie, .entry = collect,
              .with_attrs = true);
}

static void assert_path(file_id file, const char *expected)
{
    struct buffer path = {0};
    ck_assert_int_eq(posix_path(store_committed(space.copy.store), file, &path), 0);
    ck_assert_str_eq((char *)path.data, expected);
    buffer_free(&path);
}

START_TEST(bad_names_and_places_are_refused)
{
    scratch_init(&space);
    char name[FS_NAME_MAX + 2] = {0};
    memset(name, 'n', FS_NAME_MAX);
    file_id file = make(FS_ROOT, name, REGULAR), dir = make(FS_ROOT, "dir", FOLDER);
    make(dir, "inner", REGULAR);
    EXPECT(-EEXIST, .op = FS_CREATE, .dir = FS_ROOT, .name = name, .values.mode = REGULAR);
    EXPECT(-ENOTDIR, .op = FS_RMDIR, .dir = FS_ROOT, .name = name);
    name[FS_NAME_MAX] = 'n';
    EXPECT(-ENAMETOOLONG, .op = FS_CREATE, .dir = FS_ROOT, .name = name, .values.mode = REGULAR);
    EXPECT(-EINVAL, .op = FS_CREATE, .dir = FS_ROOT, .name = "a/b", .values.mode = REGULAR);
    EXPECT(-EINVAL, .op = FS_CREATE, .dir = FS_ROOT, .name = "untyped", .values.mode = 0644);
    EXPECT(-EEXIST, .op = FS_CREATE, .dir = FS_ROOT, .name = "..", .values.mode = FOLDER);
    EXPECT(-ENOTDIR, .op = FS_CREATE, .dir = file, .name = "x", .values.mode = REGULAR);
    EXPECT(-ESTALE, .op = FS_LOOKUP, .dir = 999, .name = "x");
    EXPECT(-EISDIR, .op = FS_UNLINK, .dir = FS_ROOT, .name = "dir");
    EXPECT(-ENOTEMPTY, .op = FS_RMDIR, .dir = FS_ROOT, .name = "dir");
    EXPECT(-EPERM, .op = FS_LINK, .file = dir, .dir = FS_ROOT, .name = "again");
    scratch_destroy(&space);
}

START_TEST(file_ids_rise_and_are_never_reused)
{
    scratch_init(&space);
    file_id first = make(FS_ROOT, "a", REGULAR);
    EXPECT(0, .op = FS_UNLINK, .dir = FS_ROOT, .name = "a");
    ck_assert_uint_gt(make(FS_ROOT, "a", REGULAR), first);
    space.first_free_id = 1000;
    ck_assert_uint_eq(make(FS_ROOT, "b", REGULAR), 1000);
    space.first_free_id = 0;
    ck_assert_uint_eq(make(FS_ROOT, "c", REGULAR), 1001);
    scratch_destroy(&space);
}

START_TEST(rename_follows_its_flags_and_makes_no_loop)
{
    scratch_init(&space);
    file_id a = make(FS_ROOT, "a", FOLDER), b = make(a, "b", FOLDER), c = make(b, "c", FOLDER);
    file_id file = make(FS_ROOT, "file", REGULAR), other = make(FS_ROOT, "other", REGULAR);
    ck_assert_int_eq(move(FS_ROOT, "a", c, "a", 0), -EINVAL);
    ck_assert_int_eq(move(b, "c", FS_ROOT, "a", 0), -ENOTEMPTY);
    ck_assert_int_eq(move(b, "c", FS_ROOT, "a", RENAME_EXCHANGE), -EINVAL);
    ck_assert_int_eq(move(FS_ROOT, "file", b, "c", 0), -EISDIR);
    ck_assert_int_eq(move(b, "c", FS_ROOT, "file", 0), -ENOTDIR);
    ck_assert_int_eq(move(FS_ROOT, "file", FS_ROOT, "other", RENAME_NOREPLACE), -EEXIST);
    ck_assert_int_eq(move(FS_ROOT, "file", FS_ROOT, "none", RENAME_EXCHANGE), -ENOENT);
    ck_assert_int_eq(move(FS_ROOT, "file", FS_ROOT, "none", RENAME_WHITEOUT), -EINVAL);

    ck_assert_int_eq(move(b, "c", FS_ROOT, "file", RENAME_EXCHANGE), 0);
    assert_path(file, "/a/b/c");
    ck_assert_uint_eq(scratch_find(&space, c, ".."), FS_ROOT);
    ck_assert_int_eq(move(b, "c", FS_ROOT, "other", 0), 0);
    ck_assert_uint_eq(space.last.replaced, other);
    EXPECT(-ESTALE, .op = FS_GETATTR, .file = other);

    EXPECT(0, .op = FS_LINK, .file = file, .dir = a, .name = "link");
    ck_assert_int_eq(move(a, "link", FS_ROOT, "other", 0), 0);
    ck_assert_uint_eq(scratch_stat(&space, file).nlink, 2);
    EXPECT(0, .op = FS_UNLINK, .dir = a, .name = "link");
    assert_path(file, "/other");
    scratch_destroy(&space);
}

START_TEST(a_listing_under_change_meets_each_file_once)
{
    scratch_init(&space);
    char name[16], new_name[32];
    for (int i = 0; i < 100; i++) {
        snprintf(name, sizeof(name), "%d", i);
        make(FS_ROOT, name, REGULAR);
    }
    uint64_t cookie = COOKIE_DOT_DOT;
    for (int i = 0; i < 100; i++) {
        ck_assert_int_eq(list(FS_ROOT, cookie, 1), 0);
        snprintf(name, sizeof(name), "%d", i);
        ck_assert_str_eq(listing.names[0], name);
        cookie = listing.entries[0].cookie;
        snprintf(new_name, sizeof(new_name), "renamed-%d", i);
        if (i % 2 == 0)
            ck_assert_int_eq(move(FS_ROOT, name, FS_ROOT, new_name, 0), 0);
        else
            EXPECT(0, .op = FS_UNLINK, .dir = FS_ROOT, .name = name);
    }
    ck_assert_int_eq(list(FS_ROOT, cookie, 1), 0);
    ck_assert(listing.count == 0 && space.last.at_end);
    scratch_destroy(&space);
}

static bool holding;

static bool holds(struct fs_observer *observer, file_id file)
{
    (void)observer;
    (void)file;
    return holding;
}

START_TEST(held_files_outlive_their_names_and_are_reaped_in_batches)
{
    scratch_init(&space);
    struct fs_observer observer = {.holds = holds};
    list_append(&space.observers, &observer.link);
    holding = true;
    file_id file = 0;
    for (int i = 0; i < 600; i++) {
        file = make(FS_ROOT, "file", REGULAR);
        EXPECT(0, .op = FS_SETXATTR, .file = file, .name = "user.a", .data = bytes_of("b"));
        EXPECT(0, .op = FS_UNLINK, .dir = FS_ROOT, .name = "file");
        scratch_write(&space, file, 0, bytes_of("still here"));
    }
    EXPECT(-ENOENT, .op = FS_LINK, .file = file, .dir = FS_ROOT, .name = "back");
    EXPECT(0, .op = FS_REAP);
    ck_assert(space.last.at_end && space.change_size == 0);

    holding = false;
    space.caller.permitted = true;
    EXPECT(0, .op = FS_LOOKUP, .dir = FS_ROOT, .name = ".");
    EXPECT(-ESTALE, .op = FS_LOOKUP, .dir = file, .name = "."); /* a handle cannot revive it */
    int batches = 0;
    do {
        EXPECT(0, .op = FS_REAP);
        batches++;
    } while (!space.last.at_end);
    ck_assert_int_gt(batches, 1);
    ck_assert_uint_eq(scratch_rows(&space, TABLE_INODE), 1);
    ck_assert_uint_eq(scratch_rows(&space, TABLE_ORPHAN) + scratch_rows(&space, TABLE_XATTR) +
                          scratch_rows(&space, TABLE_BLOCK_SUMS),
                      0);
    scratch_destroy(&space);
}

static void set_link_count(file_id file, uint32_t count)
{
    struct inode inode;
    struct buffer change = {0};
    ck_assert_int_eq(inode_get(store_committed(space.copy.store), file, &inode), 0);
    inode.attr.nlink = count;
    inode_put(&change, &inode);
    copy_apply(&space.copy, buffer_bytes(&change));
    buffer_free(&change);
}

START_TEST(subfolders_and_the_targets_of_links_are_limited)
{
    scratch_init(&space);
    file_id full = make(FS_ROOT, "full", FOLDER);
    make(FS_ROOT, "outside", FOLDER);
    set_link_count(full, 2 + ((1U << 31) - 3) - 1);
    make(full, "last", FOLDER);
    EXPECT(-EMLINK, .op = FS_CREATE, .dir = full, .name = "more", .values.mode = FOLDER);
    ck_assert_int_eq(move(FS_ROOT, "outside", full, "more", 0), -EMLINK);
    ck_assert_int_eq(move(FS_ROOT, "outside", full, "last", 0), 0);
    make(full, "file", REGULAR);

    uint8_t target[4096];
    memset(target, 't', sizeof(target));
    for (size_t size = 4096; size >= 4095; size--)
        EXPECT(size == 4096 ? -ENAMETOOLONG : 0, .op = FS_CREATE, .dir = FS_ROOT, .name = "link",
               .values.mode = S_IFLNK, .data = {target, size});
    scratch_destroy(&space);
}

START_TEST(a_file_at_its_limits_can_still_be_removed)
{
    scratch_init(&space);
    file_id file = make(FS_ROOT, "file", REGULAR);
    char name[FS_NAME_MAX + 1];
    int result = 0, count = 0;
    while (result == 0) {
        snprintf(name, sizeof(name), "user.%058d", count++);
        result = DO(&space, .op = FS_SETXATTR, .file = file, .name = name, .flags = XATTR_CREATE);
    }
    ck_assert_int_eq(result, -ENOSPC);
    EXPECT(0, .op = FS_LISTXATTR, .file = file);
    ck_assert_uint_eq(space.last.done_size, 64 * KIB);

    set_link_count(file, 65000 - 1);
    EXPECT(0, .op = FS_LINK, .file = file, .dir = FS_ROOT, .name = "last");
    EXPECT(-EMLINK, .op = FS_LINK, .file = file, .dir = FS_ROOT, .name = "more");
    EXPECT(0, .op = FS_UNLINK, .dir = FS_ROOT, .name = "last");
    set_link_count(file, 1);

    EXPECT(0, .op = FS_UNLINK, .dir = FS_ROOT, .name = "file");
    ck_assert_uint_eq(scratch_rows(&space, TABLE_XATTR), 0);
    scratch_destroy(&space);
}

static struct id id_of(uint64_t number)
{
    struct id id = {.bytes[15] = 1};
    store_be64(id.bytes, number);
    return id;
}

START_TEST(a_retried_request_gets_its_first_answer)
{
    scratch_init(&space);
    make(FS_ROOT, "a", REGULAR);
    EXPECT(0, .op = FS_UNLINK, .dir = FS_ROOT, .name = "a", .retry_id = id_of(0));
    struct fs_request first = space.last;
    file_id successor = make(FS_ROOT, "a", REGULAR);
    for (uint64_t i = 1; i <= ANSWERS_KEPT; i++)
        ASSERT(DO(&space, .op = FS_SETATTR, .file = successor, .retry_id = id_of(i)) == 0);
    EXPECT(0, .op = FS_UNLINK, .dir = FS_ROOT, .name = "a", .retry_id = id_of(0));
    ck_assert_uint_eq(space.change_size, 0);
    ck_assert_uint_eq(space.last.attr.id, first.attr.id);
    ck_assert_int_eq(space.last.dir_attr.ctime.tv_nsec, first.dir_attr.ctime.tv_nsec);
    ck_assert_uint_eq(scratch_find(&space, FS_ROOT, "a"), successor);

    /* Past the limit, an answer goes when another comes to its row. */
    for (uint64_t i = ANSWERS_KEPT + 1;
         answer_recall(&(struct posix_context){.view = store_committed(space.copy.store)},
                       &first) == 0;
         i++) {
        ASSERT(i < 4 * ANSWERS_KEPT);
        ASSERT(DO(&space, .op = FS_SETATTR, .file = successor, .retry_id = id_of(i)) == 0);
    }
    EXPECT(0, .op = FS_UNLINK, .dir = FS_ROOT, .name = "a", .retry_id = id_of(0));
    EXPECT(-ENOENT, .op = FS_LOOKUP, .dir = FS_ROOT, .name = "a");

    struct fs_request create = {.op = FS_CREATE,
                                .dir = FS_ROOT,
                                .name = "x",
                                .values.mode = REGULAR,
                                .flags = FS_VERIFIED,
                                .verifier = 7};
    ck_assert_int_eq(scratch_run(&space, create), 0);
    ck_assert_int_eq(scratch_run(&space, create), 0);
    create.verifier++;
    ck_assert_int_eq(scratch_run(&space, create), -EEXIST);
    scratch_destroy(&space);
}

static struct buffer seen_notes;

static bool see_note(struct fs_request *request, struct bytes key, struct bytes value)
{
    (void)request;
    put_raw(&seen_notes, key.data, key.size);
    put_raw(&seen_notes, value.data, value.size);
    return true;
}

START_TEST(notes_are_set_all_or_none)
{
    scratch_init(&space);
    const char *words[] = {"Lb", "1", "La", "2", "M", "3", "Lb", "4", "Lc", "5", "Lc", ""};
    struct buffer notes = {0};
    for (size_t i = 0; i < ARRAY_SIZE(words); i++)
        put_text(&notes, words[i]);
    EXPECT(-EINVAL, .op = FS_SET_NOTES, .data = {notes.data, notes.size - 1});
    ck_assert_uint_eq(scratch_rows(&space, TABLE_NOTE), 0);
    EXPECT(0, .op = FS_SET_NOTES, .data = buffer_bytes(&notes));
    EXPECT(0, .op = FS_NOTES, .data = bytes_of("L"), .note = see_note);
    put_u8(&seen_notes, 0);
    ck_assert_str_eq((char *)seen_notes.data, "La2Lb4");
    buffer_free(&notes);
    buffer_free(&seen_notes);
    scratch_destroy(&space);
}

static const char *const few_names[] = {"a", "b", "c", "d"};

static int random_operation(struct random *random, file_id *known, size_t count)
{
    static const enum fs_op ops[] = {FS_CREATE, FS_CREATE, FS_CREATE, FS_LINK,   FS_UNLINK,
                                     FS_RMDIR,  FS_RENAME, FS_RENAME, FS_RENAME, FS_LOOKUP};
    static const uint32_t modes[] = {FOLDER, FOLDER, REGULAR, S_IFLNK};
    enum fs_op op = ops[random_below(random, ARRAY_SIZE(ops))];
    int result = DO(
        &space, .op = op, .file = known[random_below(random, count)],
        .dir = known[random_below(random, count)], .new_dir = known[random_below(random, count)],
        .name = few_names[random_below(random, 4)], .new_name = few_names[random_below(random, 4)],
        .values.mode = modes[random_below(random, 4)], .data = bytes_of("target"),
        .flags = op == FS_RENAME ? random_below(random, 3) : 0);
    if (result == 0 && space.last.attr.id != 0 &&
        (S_ISDIR(space.last.attr.mode) || random_percent(random, 10)))
        known[random_between(random, 1, count - 1)] = space.last.attr.id;
    return result;
}

/* Walks the tree, and compares it with the link counts and with the rows. */
static void check_tree(void)
{
    enum {
        FILES_MAX = 8192
    };
    static file_id folders[FILES_MAX];
    static uint32_t links[FILES_MAX];
    size_t folder_count = 1, entries = 0, files = 1;
    folders[0] = FS_ROOT;
    for (size_t next = 0; next < folder_count; next++) {
        file_id dir = folders[next];
        uint32_t nlink = 2;
        ck_assert_int_eq(list(dir, COOKIE_DOT_DOT, ARRAY_SIZE(listing.entries)), 0);
        for (size_t i = 0; i < listing.count; i++, entries++) {
            const struct fs_attr *attr = &listing.entries[i].attr;
            ck_assert_uint_lt(attr->id, FILES_MAX);
            ck_assert_uint_eq(scratch_find(&space, dir, listing.names[i]), attr->id);
            files += links[attr->id]++ == 0;
            if (S_ISDIR(attr->mode)) {
                ck_assert_uint_eq(scratch_find(&space, attr->id, ".."), dir);
                folders[folder_count++] = attr->id;
                nlink++;
            }
        }
        ck_assert_uint_eq(scratch_stat(&space, dir).nlink, nlink);
    }
    for (file_id file = 0; file < FILES_MAX; file++) {
        if (links[file] > 0) {
            struct fs_attr attr = scratch_stat(&space, file);
            ck_assert_uint_eq(links[file], S_ISDIR(attr.mode) ? 1 : attr.nlink);
        }
    }
    ck_assert_uint_gt(files, 100);
    ck_assert_uint_eq(scratch_rows(&space, TABLE_INODE), files);
    ck_assert_uint_eq(scratch_rows(&space, TABLE_NAME), entries);
    ck_assert_uint_eq(scratch_rows(&space, TABLE_COOKIE), entries);
}

START_TEST(random_operations_keep_the_tree_whole)
{
    scratch_init(&space);
    struct random random = {1};
    file_id known[] = {FS_ROOT, FS_ROOT, FS_ROOT, FS_ROOT, FS_ROOT, FS_ROOT};
    for (int i = 0; i < 30000; i++)
        ASSERT(random_operation(&random, known, ARRAY_SIZE(known)) != -EIO);
    check_tree();
    scratch_destroy(&space);
}

static void damage_a_row(struct random *random)
{
    struct row_key key;
    struct row row;
    enum namespace_table table = random_between(random, TABLE_INODE, TABLE_SYMLINK);
    if (view_seek(store_committed(space.copy.store), key_of(&key, table, random_below(random, 12)),
                  1, &row) != 0 ||
        row.value.size == 0)
        return;
    struct buffer value = {0};
    put_raw(&value, row.value.data, row.value.size);
    if (random_percent(random, 20))
        value.size = random_below(random, value.size);
    else
        value.data[random_below(random, value.size)] =
            random_percent(random, 50) ? random_below(random, 12) : random_next(random);
    copy_put(&space.copy, row.key, buffer_bytes(&value));
    buffer_free(&value);
}

START_TEST(malformed_rows_give_errors)
{
    unsigned noticed = 0;
    for (uint64_t seed = 0; seed < 100; seed++) {
        scratch_init(&space);
        struct random random = {seed};
        file_id known[] = {FS_ROOT, FS_ROOT, FS_ROOT, FS_ROOT};
        for (int i = 0; i < 300; i++) {
            if (i > 50 && i % 10 == 0)
                damage_a_row(&random);
            noticed += random_operation(&random, known, ARRAY_SIZE(known)) == -EIO;
            list(known[i % ARRAY_SIZE(known)], 0, ARRAY_SIZE(listing.entries));
            struct buffer path = {0};
            posix_path(store_committed(space.copy.store), known[i % ARRAY_SIZE(known)], &path);
            buffer_free(&path);
        }
        scratch_destroy(&space);
    }
    ck_assert_uint_gt(noticed, 100);
}

UNIT_MAIN("posix_names", subfolders_and_the_targets_of_links_are_limited,
          bad_names_and_places_are_refused, file_ids_rise_and_are_never_reused,
          rename_follows_its_flags_and_makes_no_loop, a_listing_under_change_meets_each_file_once,
          held_files_outlive_their_names_and_are_reaped_in_batches,
          a_file_at_its_limits_can_still_be_removed, a_retried_request_gets_its_first_answer,
          notes_are_set_all_or_none, random_operations_keep_the_tree_whole,
          malformed_rows_give_errors)

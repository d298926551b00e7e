/* Rows that are sound one by one and contradict each other. */
#include "fs/posix/entry.h"
#include "fs/store/state.h"
#include "tests/unit/copy.h"
#include "tests/unit/unit.h"

static struct world world;
static struct copy copy;
static struct buffer problems;
static file_id folder, file, link_to_file;
static struct row_key key;

static file_id run(struct fs_request request)
{
    struct buffer change = {0};
    struct posix_context context = {.view = store_staged(copy.store), .now_ns = 2};
    ck_assert_int_eq(posix_plan(&context, &request, &change), 0);
    copy_apply(&copy, buffer_bytes(&change));
    buffer_free(&change);
    return request.attr.id;
}

static file_id create(file_id dir, const char *name, uint32_t type)
{
    return run((struct fs_request){.op = FS_CREATE,
                                   .dir = dir,
                                   .name = name,
                                   .values.mode = type | 0755,
                                   .data = {(const uint8_t *)"file", S_ISLNK(type) ? 4 : 0}});
}

static void set_up(void)
{
    world_init(&world, 1);
    copy_init(&copy, &world);
    struct buffer root = {0};
    posix_format(&root, 0, 0, 1);
    copy_apply(&copy, buffer_bytes(&root));
    buffer_free(&root);
    folder = create(FS_ROOT, "folder", S_IFDIR);
    file = create(folder, "file", S_IFREG);
    link_to_file = create(folder, "link", S_IFLNK);
    run((struct fs_request){.op = FS_LINK, .file = file, .dir = FS_ROOT, .name = "hard"});
    run((struct fs_request){.op = FS_SETXATTR, .file = file, .name = "user.a"});
    run((struct fs_request){
        .op = FS_WRITE, .file = file, .offset = GIB, .data = {(const uint8_t *)"data", 4}});
}

static void note_problem(void *context, file_id owner, const char *text)
{
    (void)context;
    (void)owner;
    put_raw(&problems, text, strlen(text));
}

static void note_digest(void *context, file_id owner)
{
    note_problem(context, owner, owner == file ? "digest" : "another file");
}

static void skip_file(void *context, file_id regular)
{
    (void)context;
    ck_assert_uint_eq(regular, file);
}

/* Also ends the scene. */
static void expect(const char *words)
{
    struct posix_checker checker = {NULL, note_problem, skip_file};
    ck_assert_int_eq(posix_check(store_committed(copy.store), &checker), 0);
    ck_assert_int_eq(store_check(copy.store, note_digest, NULL), 0);
    put_u8(&problems, 0);
    if (words == NULL)
        ck_assert_str_eq((char *)problems.data, "");
    else
        assert_contains((char *)problems.data, words);
    buffer_free(&problems);
    copy_destroy(&copy);
    world_destroy(&world);
}

static void set_up_without(struct bytes row)
{
    struct bytes value;
    set_up();
    ck_assert_int_eq(table_get(copy.store, row, &value), 0);
    table_delete(copy.store, row);
}

START_TEST(each_missing_row_is_noticed)
{
    set_up();
    expect(NULL);
    set_up_without(key_of(&key, TABLE_INODE, FS_ROOT));
    expect("the root folder is missing");
    set_up_without(key_of(&key, TABLE_INODE, file));
    expect("there is no such file, but its xattr 'user.a' is left");
    set_up_without(key_of_name(&key, TABLE_NAME, folder, "file"));
    expect("it lists 'file', which cannot be looked up");
    set_up_without(key_of_pair(&key, TABLE_COOKIE, folder, COOKIE_FIRST));
    expect("its entry 'file' is missing from its listingits link count is 2, but it has 1");
    set_up_without(key_of_name(&key, TABLE_XATTR, file, "user.a"));
    expect("it counts 1 xattrs, but has 0");
    set_up_without(key_of(&key, TABLE_SYMLINK, link_to_file));
    expect("the symbolic link has no target");
    set_up_without(key_of(&key, TABLE_COUNTER, COUNTER_FILE_ID));
    expect("would be given out again");
    set_up_without(FILE_KEY(TABLE_FILE_DIGEST, file));
    expect("digest");
    set_up_without(PART_KEY(TABLE_REGION_DIGEST, file, GIB / FS_BLOCK_SIZE / REGION_BLOCKS));
    expect("digest");
    set_up_without(PART_KEY(TABLE_BLOCK_SUMS, file, GIB / FS_BLOCK_SIZE / CHUNK_BLOCKS));
    expect("digest");
}

START_TEST(each_wrong_row_is_noticed)
{
    set_up();
    copy_put(&copy, key_of(&key, TABLE_ORPHAN, file), NO_BYTES);
    expect("it has a name, but is due to be freed");
    set_up();
    copy_put(&copy, key_of(&key, TABLE_INODE, link_to_file), NO_BYTES);
    expect("its attributes are malformed");
    set_up();
    copy_write(&copy, folder, 0, 1, 1);
    expect("it has data past its end");
    set_up();
    table_put(copy.store, PART_KEY(TABLE_BLOCK_SUMS, file, GIB / FS_BLOCK_SIZE / CHUNK_BLOCKS),
              (struct bytes){(const uint8_t *)"checksum", 8});
    expect("digest");

    set_up();
    struct inode inode;
    struct buffer change = {0};
    ck_assert_int_eq(inode_get(store_committed(copy.store), folder, &inode), 0);
    inode.parent = folder;
    inode_put(&change, &inode);
    copy_apply(&copy, buffer_bytes(&change));
    buffer_free(&change);
    expect("the folder cannot be reached from the root");
}

UNIT_MAIN("check", each_missing_row_is_noticed, each_wrong_row_is_noticed)

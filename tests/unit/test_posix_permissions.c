#include <endian.h>
#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>
#include <unistd.h>

#include "fs/posix/acl.h"
#include "tests/unit/scratch.h"
#include "tests/unit/unit.h"

#define EXPECT(result, ...) ck_assert_int_eq(DO(&space, __VA_ARGS__), result)

enum {
    ROOT,
    ALICE = 1000,
    BOB,
    CAROL,
    STAFF = 50
};

static struct scratch space;
static file_id shared;
static uint8_t out[256];

/* Each user has a group of their own, and Alice and Bob are staff. */
static void become(uint32_t uid)
{
    space.caller = (struct fs_caller){
        .uid = uid, .gid = uid, .groups = {STAFF}, .group_count = uid == ALICE || uid == BOB};
}

static void start(uint32_t shared_mode)
{
    scratch_init(&space);
    shared = scratch_make(&space, FS_ROOT, "shared", S_IFDIR | shared_mode);
    become(ALICE);
}

static int set_mode(file_id file, uint32_t mode)
{
    return DO(&space, .op = FS_SETATTR, .file = file, .set = FS_SET_MODE, .values.mode = mode);
}

static int set_group(file_id file, uint32_t gid)
{
    return DO(&space, .op = FS_SETATTR, .file = file, .set = FS_SET_GID, .values.gid = gid);
}

static uint32_t mode_of(file_id file)
{
    return scratch_stat(&space, file).mode & ALLPERMS;
}

static unsigned access_of(uint32_t uid, file_id file)
{
    become(uid);
    EXPECT(0, .op = FS_ACCESS, .file = file);
    return space.last.access;
}

START_TEST(the_mode_decides_except_for_the_owners_data)
{
    start(0777);
    file_id file = scratch_make(&space, shared, "file", S_IFREG | 0041);
    ck_assert_int_eq(set_group(file, STAFF), 0);
    ck_assert_uint_eq(access_of(ROOT, file), R_OK | W_OK | X_OK);
    ck_assert_uint_eq(access_of(ALICE, file), 0);
    scratch_write(&space, file, 0, bytes_of("x"));
    ck_assert_uint_eq(access_of(BOB, file), R_OK);
    EXPECT(-EACCES, .op = FS_WRITE, .file = file, .data = bytes_of("x"));
    EXPECT(-EACCES, .op = FS_SETATTR, .file = file, .set = FS_SET_SIZE);
    EXPECT(-EACCES, .op = FS_CREATE, .dir = shared, .name = "file", .values.mode = S_IFREG,
           .flags = FS_OR_OPEN, .set = FS_SET_SIZE);
    EXPECT(-EACCES, .op = FS_SETXATTR, .file = file, .name = "user.a");
    EXPECT(-EPERM, .op = FS_SETXATTR, .file = file, .name = "trusted.a");
    EXPECT(-EACCES, .op = FS_CREATE, .dir = FS_ROOT, .name = "x", .values.mode = S_IFREG);
    EXPECT(-EPERM, .op = FS_CREATE, .dir = shared, .name = "disk", .values.mode = S_IFBLK);
    ck_assert_uint_eq(access_of(CAROL, file), X_OK);
    EXPECT(0, .op = FS_READ, .file = file, .out = out, .out_size = 1);

    file_id private = scratch_make(&space, shared, "private", S_IFDIR | 0700);
    become(BOB);
    EXPECT(-EACCES, .op = FS_LOOKUP, .dir = private, .name = "x");
    EXPECT(-EACCES, .op = FS_READDIR, .file = private);
    space.caller.permitted = true;
    EXPECT(-ENOENT, .op = FS_LOOKUP, .dir = private, .name = "x");
    scratch_destroy(&space);
}

START_TEST(only_the_owner_sets_attributes)
{
    start(0777);
    file_id file = scratch_make(&space, shared, "file", S_IFREG | 0666);
    EXPECT(-EPERM, .op = FS_SETATTR, .file = file, .set = FS_SET_UID, .values.uid = BOB);
    ck_assert_int_eq(set_group(file, CAROL), -EPERM);
    become(BOB);
    ck_assert_int_eq(set_mode(file, 0777), -EPERM);
    ck_assert_int_eq(set_group(file, STAFF), -EPERM);
    EXPECT(-EPERM, .op = FS_SETATTR, .file = file, .set = FS_SET_MTIME);
    EXPECT(0, .op = FS_SETATTR, .file = file, .set = FS_SET_ATIME_NOW | FS_SET_MTIME_NOW);
    EXPECT(0, .op = FS_CREATE, .dir = shared, .name = "gift",
           .values = {.mode = S_IFREG | 04755, .uid = ROOT, .gid = ROOT},
           .set = FS_SET_UID | FS_SET_GID);
    ck_assert(space.last.attr.uid == BOB && space.last.attr.gid == BOB);
    scratch_destroy(&space);
}

START_TEST(a_sticky_folder_protects_its_entries)
{
    start(01777);
    scratch_make(&space, shared, "hers", S_IFREG | 0666);
    become(BOB);
    scratch_make(&space, shared, "his", S_IFREG | 0666);
    EXPECT(-EPERM, .op = FS_UNLINK, .dir = shared, .name = "hers");
    EXPECT(-EPERM, .op = FS_RENAME, .dir = shared, .name = "hers", .new_dir = shared,
           .new_name = "x");
    EXPECT(-EPERM, .op = FS_RENAME, .dir = shared, .name = "his", .new_dir = shared,
           .new_name = "hers");
    EXPECT(0, .op = FS_UNLINK, .dir = shared, .name = "his");
    scratch_destroy(&space);
}

START_TEST(set_id_bits_are_inherited_and_dropped)
{
    start(02777);
    file_id dir = scratch_make(&space, shared, "dir", S_IFDIR | 0755);
    ck_assert(space.last.attr.gid == ROOT && mode_of(dir) == 02755);
    file_id file = scratch_make(&space, shared, "file", S_IFREG | 06777);
    ck_assert_uint_eq(mode_of(file), 04777);
    ck_assert_int_eq(set_group(file, STAFF), 0);
    ck_assert_uint_eq(mode_of(file), 0777);

    ck_assert_int_eq(set_mode(file, 06777), 0);
    become(ROOT);
    EXPECT(0, .op = FS_SETXATTR, .file = file, .name = "security.capability",
           .data = bytes_of("x"));
    scratch_write(&space, file, 0, bytes_of("x"));
    ck_assert_uint_eq(mode_of(file), 06777);
    EXPECT(-ENODATA, .op = FS_GETXATTR, .file = file, .name = "security.capability");
    become(CAROL);
    scratch_write(&space, file, 0, bytes_of("x"));
    ck_assert_uint_eq(mode_of(file), 0777);

    become(ALICE);
    ck_assert_int_eq(set_mode(file, 04755), 0);
    space.caller = (struct fs_caller){.uid = CAROL, .gid = CAROL, .permitted = true};
    EXPECT(0, .op = FS_SETATTR, .file = file, .flags = FS_KILL_SETID);
    ck_assert_uint_eq(mode_of(file), 04755);
    scratch_destroy(&space);
}

struct acl {
    struct posix_acl_xattr_header header;
    struct posix_acl_xattr_entry rules[5];
};

static struct posix_acl_xattr_entry rule(uint16_t tag, uint16_t access, uint32_t id)
{
    return (struct posix_acl_xattr_entry){htole16(tag), htole16(access), htole32(id)};
}

static struct acl carol_may_write(void)
{
    return (struct acl){{htole32(POSIX_ACL_XATTR_VERSION)},
                        {rule(ACL_USER_OBJ, 7, 0), rule(ACL_USER, 6, CAROL),
                         rule(ACL_GROUP_OBJ, 0, 0), rule(ACL_MASK, 7, 0), rule(ACL_OTHER, 4, 0)}};
}

static int set_acl(file_id file, const char *name, struct acl acl)
{
    return DO(&space, .op = FS_SETXATTR, .file = file, .name = name,
              .data = {(uint8_t *)&acl, sizeof(acl)});
}

START_TEST(an_acl_is_enforced_and_follows_the_mode)
{
    start(0777);
    file_id file = scratch_make(&space, shared, "file", S_IFREG | 0600);
    ck_assert_int_eq(set_group(file, STAFF), 0);
    struct acl unmasked = carol_may_write();
    unmasked.rules[3].e_tag = htole16(ACL_GROUP);
    ck_assert_int_eq(set_acl(file, ACL_ACCESS_NAME, unmasked), -EINVAL);
    ck_assert_int_eq(set_acl(file, ACL_DEFAULT_NAME, carol_may_write()), -EACCES);
    ck_assert_int_eq(set_acl(file, ACL_ACCESS_NAME, carol_may_write()), 0);
    ck_assert_uint_eq(mode_of(file), 0774);
    ck_assert_uint_eq(access_of(BOB, file), 0);
    ck_assert_uint_eq(access_of(CAROL, file), R_OK | W_OK);
    EXPECT(-EPERM, .op = FS_REMOVEXATTR, .file = file, .name = ACL_ACCESS_NAME);

    become(ALICE);
    ck_assert_int_eq(set_mode(file, 0640), 0);
    ck_assert_uint_eq(access_of(CAROL, file), R_OK);
    EXPECT(0, .op = FS_GETXATTR, .file = file, .name = ACL_ACCESS_NAME, .out = out,
           .out_size = sizeof(out));
    ck_assert_uint_eq(acl_mode((struct bytes){out, space.last.done_size}), 0640);
    scratch_destroy(&space);
}

START_TEST(a_default_acl_takes_the_place_of_the_umask)
{
    start(0777);
    struct fs_request create = {
        .op = FS_CREATE, .dir = shared, .name = "a", .values.mode = S_IFDIR | 0777, .umask = 077};
    ck_assert_int_eq(scratch_run(&space, create), 0);
    create.dir = space.last.attr.id;
    ck_assert_uint_eq(mode_of(create.dir), 0700);
    ck_assert_int_eq(set_acl(create.dir, ACL_DEFAULT_NAME, carol_may_write()), 0);
    ck_assert_int_eq(scratch_run(&space, create), 0);
    create.dir = space.last.attr.id;
    create.values.mode = S_IFREG | 0666;
    ck_assert_int_eq(scratch_run(&space, create), 0);
    file_id file = space.last.attr.id;
    ck_assert_uint_eq(mode_of(file), 0664);
    ck_assert_uint_eq(access_of(CAROL, file), R_OK | W_OK);
    EXPECT(-ENODATA, .op = FS_GETXATTR, .file = file, .name = ACL_DEFAULT_NAME);
    scratch_destroy(&space);
}

UNIT_MAIN("posix_permissions", the_mode_decides_except_for_the_owners_data,
          only_the_owner_sets_attributes, a_sticky_folder_protects_its_entries,
          set_id_bits_are_inherited_and_dropped, an_acl_is_enforced_and_follows_the_mode,
          a_default_acl_takes_the_place_of_the_umask)

#include <fcntl.h>
#include <unistd.h>

#include "tests/unit/scratch.h"
#include "tests/unit/unit.h"

#define EXPECT(result, ...) ck_assert_int_eq(DO(&space, .file = file, __VA_ARGS__), result)
#define BLOCK ((uint64_t)FS_BLOCK_SIZE)
#define PUNCH (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE)
#define MODEL_SIZE (12 * BLOCK)

static struct scratch space;
static file_id file;
static uint8_t model[2 * MODEL_SIZE], data[2 * MODEL_SIZE];

static void start(void)
{
    scratch_init(&space);
    file = scratch_make(&space, FS_ROOT, "file", S_IFREG | 0644);
}

/* Often at the edge of a block. */
static uint64_t random_place(struct random *random)
{
    uint64_t edge = random_between(random, 1, MODEL_SIZE / BLOCK - 1) * BLOCK;
    return random_percent(random, 50) ? edge + random_below(random, 3) - 1
                                      : random_below(random, MODEL_SIZE);
}

static uint64_t change_at_random(struct random *random, uint64_t size)
{
    static const unsigned modes[] = {0, FALLOC_FL_KEEP_SIZE, PUNCH, FALLOC_FL_ZERO_RANGE,
                                     FALLOC_FL_ZERO_RANGE | FALLOC_FL_KEEP_SIZE};
    uint64_t offset = random_place(random);
    uint64_t length =
        1 + (random_percent(random, 50) ? random_place(random) : random_below(random, 300));
    unsigned kind = random_below(random, 10);
    if (kind < 5) {
        bool append = kind == 0 && size <= MODEL_SIZE;
        random_fill(random, data, length);
        EXPECT(0, .op = FS_WRITE, .offset = offset, .data = {data, length},
               .flags = append ? FS_APPEND : 0);
        offset = append ? size : offset;
        memcpy(model + offset, data, length);
        return MAX(size, offset + length);
    }
    if (kind < 7) {
        EXPECT(0, .op = FS_SETATTR, .set = FS_SET_SIZE, .values.size = offset);
        memset(model + offset, 0, sizeof(model) - offset);
        return offset;
    }
    unsigned mode = modes[random_below(random, ARRAY_SIZE(modes))];
    EXPECT(0, .op = FS_FALLOCATE, .offset = offset, .length = length, .flags = mode);
    if (mode & ~FALLOC_FL_KEEP_SIZE)
        memset(model + offset, 0, length);
    return mode & FALLOC_FL_KEEP_SIZE ? size : MAX(size, offset + length);
}

START_TEST(random_changes_match_a_plain_model)
{
    start();
    struct random random = {1};
    uint64_t size = 0;
    for (int i = 0; i < 5000; i++) {
        size = change_at_random(&random, size);
        ck_assert_uint_eq(space.last.attr.size, size);
        uint64_t offset = random_place(&random), length = random_place(&random);
        EXPECT(0, .op = FS_READ, .offset = offset, .out = data, .out_size = length);
        ck_assert_uint_eq(space.last.done_size, offset < size ? MIN(length, size - offset) : 0);
        ck_assert(memcmp(data, model + offset, space.last.done_size) == 0);

        /* Past the end as well, where all must be zero. */
        struct miss miss;
        ck_assert_int_eq(view_read(store_committed(space.copy.store), file, 0, sizeof(data) / BLOCK,
                                   data, READ_BLOCKING, &miss),
                         0);
        ck_assert(memcmp(data, model, sizeof(model)) == 0);
    }
    scratch_destroy(&space);
}

static void assert_seek(int whence, uint64_t from, uint64_t found)
{
    EXPECT(0, .op = FS_SEEK, .flags = whence, .offset = from);
    ck_assert_uint_eq(space.last.offset, found);
}

START_TEST(holes_are_found_and_stay_holes)
{
    start();
    scratch_write(&space, file, GIB + 10, bytes_of("x"));
    assert_seek(SEEK_DATA, 5, GIB);
    assert_seek(SEEK_HOLE, 5, 5);
    assert_seek(SEEK_HOLE, GIB, GIB + 11);
    EXPECT(-ENXIO, .op = FS_SEEK, .flags = SEEK_HOLE, .offset = GIB + 11);
    EXPECT(0, .op = FS_FALLOCATE, .flags = PUNCH, .offset = 100, .length = 2 * BLOCK);
    assert_seek(SEEK_DATA, 0, GIB);
    EXPECT(0, .op = FS_SETATTR, .set = FS_SET_SIZE, .values.size = 100);
    EXPECT(-ENXIO, .op = FS_SEEK, .flags = SEEK_DATA);
    ck_assert_uint_eq(scratch_stat(&space, file).used_bytes, 0);
    scratch_destroy(&space);
}

START_TEST(the_largest_size_is_a_limit)
{
    start();
    scratch_write(&space, file, FILE_SIZE_MAX - 1, bytes_of("x"));
    EXPECT(-EFBIG, .op = FS_WRITE, .flags = FS_APPEND, .data = bytes_of("x"));
    EXPECT(-EFBIG, .op = FS_WRITE, .offset = UINT64_MAX, .data = bytes_of("xx"));
    EXPECT(-EFBIG, .op = FS_SETATTR, .set = FS_SET_SIZE, .values.size = FILE_SIZE_MAX + 1);
    EXPECT(-EFBIG, .op = FS_FALLOCATE, .offset = 1, .length = UINT64_MAX);
    EXPECT(-EOPNOTSUPP, .op = FS_FALLOCATE, .flags = FALLOC_FL_COLLAPSE_RANGE, .length = BLOCK);
    EXPECT(0, .op = FS_FALLOCATE, .flags = PUNCH, .offset = 1, .length = UINT64_MAX);
    EXPECT(-ENXIO, .op = FS_SEEK, .flags = SEEK_DATA);
    ck_assert_uint_eq(scratch_stat(&space, file).size, FILE_SIZE_MAX);
    scratch_destroy(&space);
}

START_TEST(damage_is_never_carried_into_a_change)
{
    start();
    memset(data, 'x', 2 * BLOCK);
    scratch_write(&space, file, 0, (struct bytes){data, 2 * BLOCK});
    copy_destage(&space.copy);
    copy_rot(&space.copy, file, 1);
    EXPECT(-EBADMSG, .op = FS_WRITE, .offset = BLOCK, .data = bytes_of("edge"));
    EXPECT(-EBADMSG, .op = FS_SETATTR, .set = FS_SET_SIZE, .values.size = BLOCK + 1);
    EXPECT(-EBADMSG, .op = FS_READ, .offset = BLOCK - 1, .out = data, .out_size = 2);
    /* A whole block needs nothing of the old one. */
    scratch_write(&space, file, BLOCK, (struct bytes){data, BLOCK});
    EXPECT(0, .op = FS_READ, .out = data, .out_size = 2 * BLOCK);
    scratch_destroy(&space);
}

START_TEST(ctime_rises_whatever_the_clock_does)
{
    start();
    struct fs_attr created = space.last.attr, before = created;
    for (int i = 0; i < 3; i++, space.now_ns -= 1000) {
        scratch_write(&space, file, 0, bytes_of("x"));
        ck_assert_int_gt(space.last.attr.ctime.tv_nsec, before.ctime.tv_nsec);
        ck_assert_int_gt(space.last.attr.mtime.tv_nsec, before.mtime.tv_nsec);
        before = space.last.attr;
    }
    EXPECT(-ECANCELED, .op = FS_SETATTR, .set = FS_IF_CTIME | FS_SET_MODE, .values = created);
    EXPECT(-EINVAL, .op = FS_SETATTR, .set = FS_SET_MTIME, .values.mtime.tv_nsec = 1000000000);
    EXPECT(0, .op = FS_SETATTR, .set = FS_IF_CTIME | FS_SET_MODE, .values = before);
    scratch_destroy(&space);
}

UNIT_MAIN("posix_data", random_changes_match_a_plain_model, holes_are_found_and_stay_holes,
          the_largest_size_is_a_limit, damage_is_never_carried_into_a_change,
          ctime_rises_whatever_the_clock_does)

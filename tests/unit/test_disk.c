#include <signal.h>
#include <stdlib.h>
#include <sys/resource.h>

#include "base/disk.h"
#include "base/uring.h"
#include "tests/unit/loop_helpers.h"

#define BLOCK ((uint64_t)DISK_ALIGNMENT)

static struct loop *loop;
static struct disk *disk;
static struct file *file;
static unsigned completed;
static int last_result;

static void start(unsigned flags)
{
    loop = test_loop();
    ck_assert_int_eq(disk_open(unit_folder(), loop, &disk, NULL), 0);
    ck_assert_int_eq(disk->ops->open(disk, "file", FILE_CREATE | flags, &file), 0);
}

static void finish(void)
{
    loop_free(loop);
    file->ops->close(file);
    disk->ops->close(disk);
}

START_TEST(holes_and_the_end_read_as_zeros)
{
    start(0);
    char data[8];
    uint64_t size, allocated;
    ck_assert_int_eq(file->ops->write(file, "abcd", 4, MIB - 2), 0);
    ck_assert_int_eq(file->ops->read(file, data, 8, MIB - 4), 0);
    ck_assert_mem_eq(data, "\0\0abcd\0\0", 8);
    ck_assert_int_eq(file->ops->punch(file, MIB + 1, INT64_MAX), 0);
    memset(data, 1, sizeof(data));
    int result = file->ops->read_cached(file, data, 8, MIB - 4);
    ck_assert(result == -EAGAIN || (result == 0 && memcmp(data, "\0\0abc\0\0\0", 8) == 0));
    ck_assert_int_eq(file->ops->read(file, data, 8, MIB - 4), 0);
    ck_assert_mem_eq(data, "\0\0abc\0\0\0", 8);
    ck_assert_int_eq(file->ops->measure(file, &size, &allocated), 0);
    ck_assert(size == MIB + 2 && allocated < MIB / 2);
    finish();
}
END_TEST

START_TEST(it_knows_what_has_space)
{
    start(0);
    static const uint8_t data[2 * BLOCK] = {1};
    ck_assert(!file->ops->is_allocated(file, 0, BLOCK));
    ck_assert_int_eq(file->ops->allocate(file, 0, 100 * BLOCK), 0);
    for (uint64_t block = 0; block < 100; block += 2)
        ck_assert_int_eq(file->ops->write(file, data, sizeof(data), block * BLOCK), 0);
    ck_assert(file->ops->is_allocated(file, 1, 100 * BLOCK - 1));
    ck_assert(!file->ops->is_allocated(file, 0, 101 * BLOCK));
    ck_assert_int_eq(file->ops->sync(file), 0);
    ck_assert_int_eq(file->ops->punch(file, 50 * BLOCK, BLOCK), 0);
    ck_assert(!file->ops->is_allocated(file, 0, 100 * BLOCK));
    ck_assert(file->ops->is_allocated(file, 51 * BLOCK, BLOCK));
    finish();
}
END_TEST

/* Runs of three and gaps, more than go to the device at once, and one piece larger than that. */
START_TEST(pieces_reach_their_places_and_replace_what_is_cached)
{
    enum {
        SMALL = 300,
        LARGE_BLOCKS = 600,
        BLOCKS = SMALL / 3 * 4 + LARGE_BLOCKS
    };
    static uint8_t wanted[BLOCKS * BLOCK + 1], found[BLOCKS * BLOCK];
    struct write_piece pieces[SMALL + 1];
    uint8_t *unaligned = wanted + 1;
    for (size_t i = 0; i <= SMALL; i++) {
        uint64_t offset = (i + i / 3) * BLOCK;
        pieces[i] = (struct write_piece){unaligned + offset,
                                         i < SMALL ? BLOCK : LARGE_BLOCKS * BLOCK, offset};
    }
    start(0);
    for (unsigned flags = 0; flags <= FILE_DIRECT; flags += FILE_DIRECT) {
        struct file *writer;
        for (size_t i = 0; i <= SMALL; i++)
            for (size_t at = 0; at < pieces[i].size; at++)
                unaligned[pieces[i].offset + at] = (uint8_t)((pieces[i].offset + at) % 251 + flags);
        ck_assert_int_eq(disk->ops->open(disk, "file", flags, &writer), 0);
        ck_assert_int_eq(writer->ops->write_pieces(writer, pieces, ARRAY_SIZE(pieces)), 0);
        writer->ops->close(writer);
        ck_assert_int_eq(file->ops->read(file, found, sizeof(found), 0), 0);
        ck_assert(memcmp(found, unaligned, sizeof(found)) == 0);
    }
    finish();
}
END_TEST

START_TEST(pieces_that_are_cut_short_fail)
{
    static const uint8_t data[2 * BLOCK];
    const struct write_piece pieces[] = {{data, BLOCK, 0}, {data, 2 * BLOCK, 3 * BLOCK}};
    struct rlimit before;
    signal(SIGXFSZ, SIG_IGN);
    getrlimit(RLIMIT_FSIZE, &before);
    for (unsigned flags = 0; flags <= FILE_DIRECT; flags += FILE_DIRECT) {
        start(flags);
        setrlimit(RLIMIT_FSIZE, &(struct rlimit){4 * BLOCK, before.rlim_max});
        int result = file->ops->write_pieces(file, pieces, ARRAY_SIZE(pieces));
        setrlimit(RLIMIT_FSIZE, &before);
        ck_assert_int_eq(result, -EFBIG);
        finish();
    }
}
END_TEST

static void on_written(struct durable_write *write, int result)
{
    (void)write;
    completed++;
    last_result = MIN(last_result, result);
}

/* More at once than io_uring takes, so that both ways are used. */
START_TEST(durable_writes_complete_on_the_loop)
{
    for (unsigned flags = 0; flags <= FILE_DIRECT; flags += FILE_DIRECT) {
        struct durable_write writes[40];
        static _Alignas(BLOCK) uint8_t data[40][BLOCK], back[41][BLOCK];
        start(flags);
        completed = 0;
        for (unsigned i = 0; i < 40; i++) {
            memset(data[i], (int)(i + flags + 1), BLOCK);
            writes[i] = (struct durable_write){
                .data = data[i], .size = BLOCK, .offset = i * BLOCK, .done = on_written};
            file->ops->write_durable(file, &writes[i]);
        }
        ck_assert_uint_eq(completed, 0);
        run_until(loop, completed == 40);
        ck_assert_int_eq(file->ops->read(file, back, sizeof(back), 0), 0);
        ck_assert(last_result == 0 && memcmp(back, data, sizeof(data)) == 0 && back[40][0] == 0);
        file->ops->write_durable(file, &writes[0]);
        finish();
        ck_assert_uint_eq(completed, 41);
    }
}
END_TEST

static void on_read(struct early_read *read)
{
    ck_assert_uint_eq(*(uint8_t *)read->data, read->offset / BLOCK + 1);
    completed++;
}

/* Where the kernel offers no io_uring, it takes none. */
START_TEST(early_reads_complete_on_the_loop)
{
    start(0);
    static uint8_t data[100][BLOCK];
    struct early_read reads[100];
    unsigned taken = 0;
    for (unsigned i = 0; i < 100; i++) {
        uint8_t byte = i + 1;
        ck_assert_int_eq(file->ops->write(file, &byte, 1, i * BLOCK), 0);
        reads[i] = (struct early_read){data[i], BLOCK, i * BLOCK, on_read};
        taken += file->ops->read_early(file, &reads[i]);
    }
    ck_assert(completed == 0 && taken < 100 && (taken > 0) == (loop_uring(loop) != NULL));
    struct durable_write write = {.data = "x", .size = 1, .offset = MIB, .done = on_written};
    file->ops->write_durable(file, &write);
    finish();
    ck_assert_uint_eq(completed, taken + 1);
}
END_TEST

START_TEST(a_durable_write_that_is_cut_short_fails)
{
    start(FILE_DIRECT);
    static _Alignas(BLOCK) uint8_t data[2 * BLOCK];
    struct durable_write write = {.data = data, .size = 2 * BLOCK, .offset = GIB - BLOCK};
    write.done = on_written;
    signal(SIGXFSZ, SIG_IGN);
    ck_assert_int_eq(setrlimit(RLIMIT_FSIZE, &(struct rlimit){GIB, GIB}), 0);
    file->ops->write_durable(file, &write);
    run_until(loop, completed == 1);
    ck_assert_int_eq(last_result, -EFBIG);
    finish();
}
END_TEST

static int note_name(void *context, const char *name)
{
    ck_assert_str_eq(name, "moved");
    return ++*(int *)context;
}

START_TEST(names_change_and_are_listed)
{
    start(0);
    struct file *other;
    struct disk *missing;
    struct error error;
    int calls = 0;
    ck_assert_int_eq(disk->ops->rename(disk, "file", "moved"), 0);
    ck_assert_int_eq(disk->ops->sync_names(disk), 0);
    ck_assert_int_eq(disk->ops->open(disk, "file", 0, &other), -ENOENT);
    ck_assert_int_eq(disk->ops->list(disk, note_name, &calls), 1);
    ck_assert_int_eq(disk->ops->list(disk, note_name, &calls), 2);
    ck_assert_int_eq(disk->ops->remove(disk, "moved"), 0);
    ck_assert_int_eq(disk->ops->list(disk, note_name, &calls), 0);
    ck_assert_int_eq(disk_open(unit_path("nowhere"), NULL, &missing, &error), -ENOENT);
    assert_contains(error.text, "nowhere");
    finish();
}
END_TEST

START_TEST(it_knows_the_largest_file_and_a_removed_one)
{
    start(0);
    signal(SIGXFSZ, SIG_IGN);
    uint64_t largest = disk->ops->largest_file(disk);
    ck_assert_int_eq(file->ops->resize(file, largest), 0);
    ck_assert_int_lt(file->ops->write(file, "x", 1, largest), 0);
    ck_assert(!file->ops->is_removed(file));
    ck_assert_int_eq(disk->ops->remove(disk, "file"), 0);
    ck_assert(file->ops->is_removed(file));
    finish();
}
END_TEST

UNIT_MAIN("disk", holes_and_the_end_read_as_zeros, it_knows_what_has_space,
          pieces_reach_their_places_and_replace_what_is_cached, pieces_that_are_cut_short_fail,
          durable_writes_complete_on_the_loop, early_reads_complete_on_the_loop,
          a_durable_write_that_is_cut_short_fails, names_change_and_are_listed,
          it_knows_the_largest_file_and_a_removed_one)

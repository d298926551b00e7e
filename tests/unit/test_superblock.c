#include "base/superblock.h"
#include "tests/support/memory_disk.h"
#include "tests/unit/unit.h"

static const struct superblock_format format = {"TESTING", 3};

static struct world world;
static struct machine machine;
static struct memory_disk *memory;
static struct superblock *superblock;
static struct error error;

/* Long, so that it can tear. */
static struct bytes value_of(uint8_t number)
{
    static uint8_t data[SUPERBLOCK_VALUE_MAX];
    memset(data, number, sizeof(data));
    return (struct bytes){data, sizeof(data) - number};
}

/* Returns the value's number, or a negative errno. */
static int reopen(void)
{
    superblock_close(superblock);
    superblock = NULL;
    if (machine.crashed)
        machine_restart(&machine);
    struct buffer value = {0};
    int result = superblock_open(&memory->disk, "meta", &format, &superblock, &value, &error);
    if (result == 0) {
        result = value.data[0];
        ck_assert_int_eq(bytes_compare(buffer_bytes(&value), value_of(result)), 0);
    }
    buffer_free(&value);
    return result;
}

static void start(uint64_t seed)
{
    world_init(&world, seed);
    machine_init(&machine, &world);
    memory = memory_disk_new(&machine);
    ck_assert_int_eq(reopen(), -ENOENT);
    ck_assert_int_eq(superblock_create(&memory->disk, "meta", &format, value_of(1), &error), 0);
    ck_assert_int_eq(reopen(), 1);
}

static void finish(void)
{
    superblock_close(superblock);
    superblock = NULL;
    machine_destroy(&machine);
    world_destroy(&world);
}

static void rot_slot(unsigned slot, unsigned at)
{
    ck_assert(memory_disk_rot(memory, "meta", slot * SUPERBLOCK_SIZE / 2 + at));
}

START_TEST(rot_in_one_copy_never_brings_back_an_older_value)
{
    start(1);
    for (uint8_t number = 2; number < 100; number++) {
        ck_assert_int_eq(superblock_save(superblock, value_of(number), &error), 0);
        rot_slot(number % 2, number / 2 - 1);
        ck_assert_int_eq(reopen(), number);
        rot_slot(!(number % 2), number); /* the open has mended the first */
        ck_assert_int_eq(reopen(), number);
    }
    rot_slot(0, 40);
    rot_slot(1, 40);
    ck_assert_int_eq(reopen(), -EBADMSG);
    finish();
}
END_TEST

START_TEST(a_crash_leaves_either_value_and_what_was_seen_stays)
{
    unsigned seen_new = 0;
    for (uint64_t seed = 0; seed < 400; seed++) {
        start(seed);
        machine_crash_after(&machine, seed / 4 % 5, seed & 1 ? CRASH_POWER : CRASH_PROCESS);
        superblock_save(superblock, value_of(2), &error);
        bool returned = !machine.crashed;
        machine_crash(&machine, CRASH_POWER);
        int seen = reopen();
        ck_assert(seen == 2 || (seen == 1 && !returned));
        seen_new += seen == 2;
        machine_crash(&machine, CRASH_POWER);
        machine_restart(&machine);
        rot_slot(seed >> 1 & 1, 100);
        ck_assert_int_eq(reopen(), seen);
        finish();
    }
    ck_assert(seen_new > 100 && seen_new < 400);
}
END_TEST

START_TEST(creating_replaces_atomically)
{
    unsigned seen_new = 0;
    for (uint64_t seed = 0; seed < 200; seed++) {
        start(seed);
        machine_crash_after(&machine, seed % 10, CRASH_POWER);
        superblock_create(&memory->disk, "meta", &format, value_of(2), &error);
        bool returned = !machine.crashed;
        machine_crash(&machine, CRASH_POWER);
        int seen = reopen();
        ck_assert(seen == 2 || (seen == 1 && !returned));
        seen_new += seen == 2;
        finish();
    }
    ck_assert_uint_gt(seen_new, 0);
    ck_assert_uint_lt(seen_new, 200);
}
END_TEST

START_TEST(a_save_after_a_failed_one_spares_the_whole_copy)
{
    for (uint64_t seed = 0; seed < 100; seed++) {
        start(seed);
        memory->fault =
            (struct disk_fault){DISK_SYNC, .error = -EIO, .skip = seed % 2, .once = true};
        ck_assert_int_eq(superblock_save(superblock, value_of(2), &error), -EIO);
        machine_crash_after(&machine, 1, CRASH_POWER);
        superblock_save(superblock, value_of(3), &error);
        ck_assert_int_gt(reopen(), 0);
        finish();
    }
}
END_TEST

START_TEST(saving_works_on_a_full_disk)
{
    start(1);
    memory->capacity_bytes = memory_disk_used_bytes(memory);
    ck_assert_int_eq(superblock_save(superblock, value_of(2), &error), 0);
    ck_assert_int_eq(superblock_create(&memory->disk, "meta", &format, value_of(3), &error),
                     -ENOSPC);
    ck_assert_int_eq(reopen(), 2);
    finish();
}
END_TEST

START_TEST(other_formats_and_sizes_are_refused)
{
    start(1);
    struct bytes huge = {value_of(0).data, SUPERBLOCK_VALUE_MAX + 1};
    ck_assert_int_eq(superblock_save(superblock, huge, &error), -EFBIG);
    struct superblock_format newer = {"TESTING", 4}, other = {"ANOTHER", 3};
    ck_assert_int_eq(superblock_create(&memory->disk, "meta", &newer, value_of(1), &error), 0);
    ck_assert_int_eq(reopen(), -EPROTONOSUPPORT);
    assert_contains(error.text, "version 4, newer");
    ck_assert_int_eq(superblock_create(&memory->disk, "meta", &other, value_of(1), &error), 0);
    ck_assert_int_eq(reopen(), -EBADMSG);
    finish();
}
END_TEST

UNIT_MAIN("superblock", rot_in_one_copy_never_brings_back_an_older_value,
          a_crash_leaves_either_value_and_what_was_seen_stays, creating_replaces_atomically,
          a_save_after_a_failed_one_spares_the_whole_copy, saving_works_on_a_full_disk,
          other_formats_and_sizes_are_refused)

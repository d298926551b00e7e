/* Crash tests prove nothing unless the simulated disk really loses what was not synced. */
#include "tests/support/memory_database.h"
#include "tests/support/memory_disk.h"
#include "tests/unit/unit.h"

#define SECTOR 512

static struct world world;
static struct machine machine;
static struct memory_disk *disk;

static void start(uint64_t seed)
{
    world_init(&world, seed);
    machine_init(&machine, &world);
    disk = memory_disk_new(&machine);
}

static void stop(void)
{
    machine_destroy(&machine);
    world_destroy(&world);
}

static void fill(const char *name, uint8_t value, bool sync)
{
    uint8_t page[DISK_ALIGNMENT];
    memset(page, value, sizeof(page));
    struct file *file;
    ck_assert_int_eq(disk->disk.ops->open(&disk->disk, name, FILE_CREATE, &file), 0);
    ck_assert_int_eq(file->ops->write(file, page, sizeof(page), 0), 0);
    if (sync)
        ck_assert_int_eq(file->ops->sync(file), 0);
    file->ops->close(file);
}

/* How many sectors hold the value, or a negative errno. */
static int count_sectors(const char *name, uint8_t value)
{
    uint8_t page[DISK_ALIGNMENT];
    struct file *file;
    int count = disk->disk.ops->open(&disk->disk, name, 0, &file);
    if (count < 0)
        return count;
    ck_assert_int_eq(file->ops->read(file, page, sizeof(page), 0), 0);
    file->ops->close(file);
    for (size_t at = 0; at < sizeof(page); at += SECTOR)
        count += page[at] == value;
    return count;
}

static void crash(enum crash how)
{
    machine_crash(&machine, how);
    machine_restart(&machine);
}

START_TEST(a_power_cut_keeps_drops_or_tears_what_is_not_synced)
{
    unsigned kept = 0, dropped = 0, torn = 0, names_lost = 0;
    for (uint64_t seed = 1; seed <= 100; seed++) {
        start(seed);
        fill("old", 1, true);
        ck_assert_int_eq(disk->disk.ops->sync_names(&disk->disk), 0);
        fill("old", 2, false);
        fill("new", 3, true);
        crash(CRASH_PROCESS);
        ck_assert_int_eq(count_sectors("old", 2), 8);
        crash(CRASH_POWER);
        int count = count_sectors("old", 2);
        ck_assert_int_eq(count + count_sectors("old", 1), 8);
        kept += count == 8;
        dropped += count == 0;
        torn += count % 8 != 0;
        count = count_sectors("new", 3);
        ck_assert(count == 8 || count == -ENOENT);
        names_lost += count == -ENOENT;
        stop();
    }
    ck_assert(kept > 0 && dropped > 0 && torn > 0 && names_lost > 0);
}
END_TEST

START_TEST(nothing_after_a_crash_between_calls_lasts)
{
    start(1);
    fill("file", 1, true);
    ck_assert_int_eq(disk->disk.ops->sync_names(&disk->disk), 0);
    disk->keep_percent = 0;
    machine_crash_after(&machine, 3, CRASH_POWER);
    fill("file", 2, true);
    ck_assert(!machine.crashed);
    fill("file", 3, true);
    ck_assert(machine.crashed);
    machine_restart(&machine);
    ck_assert_int_eq(count_sectors("file", 2), 8);
    stop();
}
END_TEST

START_TEST(a_reader_does_not_see_later_commits)
{
    start(1);
    struct database *database = &memory_database_new(&machine)->database;
    struct bytes key = {(const uint8_t *)"k", 1};
    struct database_reader *before, *after;
    struct row row;
    ck_assert_int_eq(database->ops->reader_open(database, &before), 0);
    ck_assert_int_eq(database->ops->begin(database), 0);
    ck_assert_int_eq(database->ops->put(database, key, key), 0);
    ck_assert_int_eq(database->ops->commit(database), 0);
    ck_assert_int_eq(database->ops->reader_open(database, &after), 0);
    ck_assert_int_eq(database->ops->reader_seek(before, key, &row), -ENOENT);
    ck_assert_int_eq(database->ops->reader_seek(after, key, &row), 0);
    database->ops->reader_close(before);
    database->ops->reader_close(after);
    stop();
}
END_TEST

UNIT_MAIN("support", a_power_cut_keeps_drops_or_tears_what_is_not_synced,
          nothing_after_a_crash_between_calls_lasts, a_reader_does_not_see_later_commits)

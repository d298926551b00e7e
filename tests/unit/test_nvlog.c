#include <stdlib.h>

#include "nvlog/format.h"
#include "tests/support/memory_disk.h"
#include "tests/unit/loop_helpers.h"

#define RING_SIZE (64 * KIB)
#define OSN_MAX 8192

static const struct id owner = {{1, 2, 3}};

static struct world world;
static struct machine machine;
static struct memory_disk *memory;
static struct disk *disk;
static struct nvlog *nvlog;
static struct error error;

/* The model: what was last logged under each OSN. A stamp is unique, and decides the payload. */
static struct {
    uint64_t stamp;
    size_t size;
} logged[OSN_MAX];
static uint64_t stamps, last, durable, visited, torn_osn;
static unsigned failures;
static uint8_t payload[NVLOG_PAYLOAD_MAX];

static struct bytes payload_of(uint64_t osn)
{
    random_fill(&(struct random){logged[osn].stamp}, payload, logged[osn].size);
    return (struct bytes){payload, logged[osn].size};
}

static void on_durable(void *context, uint64_t osn)
{
    (void)context;
    ASSERT(osn <= last);
    if (!machine.crashed)
        durable = osn;
}

static void on_failed(void *context, const struct error *cause)
{
    (void)context;
    error = *cause;
    failures++;
}

static void on_torn(void *context, uint64_t osn)
{
    (void)context;
    torn_osn = osn;
}

static int check_record(void *context, const struct nvlog_record *record)
{
    (void)context;
    ck_assert(record->osn == ++visited && record->osn <= last &&
              record->epoch == logged[record->osn].stamp && record->commit == record->osn / 2 &&
              bytes_compare(record->payload, payload_of(record->osn)) == 0);
    return 0;
}

static int open_log(struct id as, bool read_only)
{
    struct nvlog_config config = {disk, "log", as, read_only, NULL, on_durable, on_failed, on_torn};
    nvlog = NULL;
    return nvlog_open(&config, &nvlog, &error);
}

static int recover(uint64_t destaged)
{
    visited = destaged;
    torn_osn = 0;
    return nvlog_recover(nvlog, destaged, &(struct nvlog_visitor){.visit = check_record}, &error);
}

static void start(uint64_t seed, uint64_t size)
{
    world_init(&world, seed);
    machine_init(&machine, &world);
    memory = memory_disk_new(&machine);
    disk = &memory->disk;
    last = durable = 0;
    ck_assert_int_eq(nvlog_create(disk, "log", owner, size, &error), 0);
    ck_assert_int_eq(open_log(owner, false), 0);
    ck_assert_int_eq(recover(0), 0);
}

static void finish(void)
{
    nvlog_close(nvlog);
    machine_destroy(&machine);
    world_destroy(&world);
}

static void crash(enum crash kind)
{
    machine_crash(&machine, kind);
    nvlog_close(nvlog);
    nvlog = NULL;
    machine_restart(&machine);
}

static int restart(uint64_t destaged)
{
    crash(CRASH_POWER);
    ck_assert_int_eq(open_log(owner, false), 0);
    return recover(destaged);
}

static bool append(size_t size)
{
    uint64_t osn = last + 1;
    ASSERT(osn < OSN_MAX);
    logged[osn].stamp = ++stamps;
    logged[osn].size = size;
    bool taken = nvlog_append(nvlog, &(struct nvlog_record){stamps, osn, osn / 2, payload_of(osn)});
    last += taken;
    return taken;
}

/* Each in a batch of one block. */
static void log_singly(unsigned count)
{
    while (count-- > 0) {
        ck_assert(append(100));
        nvlog_flush(nvlog);
        world_settle(&world);
        ck_assert_uint_eq(durable, last);
    }
}

static void rot_block(unsigned block, unsigned at)
{
    ck_assert(memory_disk_rot(memory, "log", RING_OFFSET + block * DISK_ALIGNMENT + at));
}

START_TEST(many_records_share_one_write)
{
    start(1, RING_SIZE);
    uint64_t written = memory->written_bytes;
    for (unsigned i = 0; i < 30; i++)
        ck_assert(append(i));
    ck_assert(!nvlog_idle(nvlog));
    nvlog_flush(nvlog);
    ck_assert_uint_eq(durable, 0);
    world_settle(&world);
    ck_assert(nvlog_idle(nvlog));
    ck_assert_uint_eq(durable, 30);
    ck_assert_uint_eq(memory->written_bytes - written, DISK_ALIGNMENT);
    ck_assert_int_eq(restart(12), 0);
    ck_assert_uint_eq(visited, 30);
    finish();
}
END_TEST

START_TEST(the_memory_of_large_batches_goes_back_once_they_have_ceased)
{
    start(1, 16 * MIB);
    for (unsigned i = 0; i < 3; i++) {
        ck_assert(append(NVLOG_PAYLOAD_MAX));
        nvlog_flush(nvlog);
    }
    /* Two are in flight, and one is open. */
    nvlog_release(nvlog, 0);
    nvlog_release(nvlog, 0);
    world_settle(&world);
    nvlog_flush(nvlog);
    world_settle(&world);
    nvlog_release(nvlog, 0);

    log_singly(3);
    size_t before = unit_resident_bytes();
    nvlog_release(nvlog, 0);
    ck_assert_uint_lt(unit_resident_bytes(), before - 5 * MIB);
    ck_assert_int_eq(restart(0), 0);
    ck_assert_uint_eq(visited, 6);
    finish();
}
END_TEST

START_TEST(a_full_ring_waits_for_a_release)
{
    start(1, RING_SIZE);
    log_singly(16);
    ck_assert_uint_eq(nvlog_used_percent(nvlog), 100);
    ck_assert(!append(0));
    nvlog_release(nvlog, 4);
    ck_assert_uint_eq(nvlog_used_percent(nvlog), 75);
    ck_assert(!append(RING_SIZE / 4));
    nvlog_release(nvlog, 5);
    ck_assert(append(RING_SIZE / 4));
    nvlog_flush(nvlog);
    world_settle(&world);
    ck_assert_int_eq(restart(5), 0);
    ck_assert_uint_eq(visited, 17);
    finish();
}
END_TEST

START_TEST(damage_in_the_middle_is_reported)
{
    for (unsigned at = 0; at < BATCH_HEADER_SIZE + RECORD_HEADER_SIZE + 100; at++) {
        start(at, RING_SIZE);
        log_singly(5);
        rot_block(2, at);
        ck_assert_int_eq(restart(0), -EBADMSG);
        ck_assert_uint_eq(visited, 2);
        assert_contains(error.text, at < BATCH_HEADER_SIZE ? "OSN 3 is gone" : "OSN 3 is damaged");
        ck_assert_int_eq(restart(0), -EBADMSG);

        ck_assert_int_eq(nvlog_reset(nvlog, 2, &error), 0);
        last = 2;
        log_singly(1);
        ck_assert_int_eq(restart(2), 0);
        ck_assert_uint_eq(visited, 3);
        finish();
    }
}
END_TEST

START_TEST(damage_to_destaged_records_is_harmless)
{
    start(1, RING_SIZE);
    log_singly(5);
    rot_block(2, 80);
    ck_assert_int_eq(restart(3), 0);
    ck_assert_uint_eq(visited, 5);
    finish();
}
END_TEST

START_TEST(rot_anywhere_in_the_last_batch_is_told_as_a_tear)
{
    for (unsigned at = 0; at < BATCH_HEADER_SIZE + RECORD_HEADER_SIZE + 100; at++) {
        start(1, RING_SIZE);
        log_singly(2);
        ck_assert(restart(0) == 0 && torn_osn == 0);
        log_singly(1);
        rot_block(2, at);
        ck_assert(restart(0) == 0 && visited == 2 && torn_osn == 3);
        finish();
    }
}
END_TEST

START_TEST(a_recovered_tail_counts_as_durable)
{
    start(1, RING_SIZE);
    log_singly(3);
    ck_assert_int_eq(restart(0), 0);
    rot_block(2, 80);
    ck_assert_int_eq(restart(0), -EBADMSG);
    finish();
}
END_TEST

START_TEST(a_whole_batch_after_a_torn_one_never_comes_back)
{
    start(1, RING_SIZE);
    log_singly(1);
    for (unsigned i = 0; i < 2; i++) {
        ck_assert(append(100));
        nvlog_flush(nvlog);
    }
    world_settle(&world);
    rot_block(1, 80); /* as if both had been in flight, and only the second had landed */
    ck_assert_int_eq(restart(0), 0);
    ck_assert_uint_eq(visited, 1);
    last = 1;
    log_singly(1);
    last = 3; /* the model would now accept the old record 3 */
    ck_assert_int_eq(restart(0), 0);
    ck_assert_uint_eq(visited, 2);
    finish();
}
END_TEST

START_TEST(a_store_older_than_the_log_is_reported)
{
    start(1, RING_SIZE);
    log_singly(16);
    nvlog_release(nvlog, 16);
    log_singly(2);
    ck_assert_int_eq(restart(0), -EBADMSG);
    ck_assert_uint_eq(visited, 0);
    ck_assert_int_eq(restart(16), 0);
    ck_assert_uint_eq(visited, 18);
    finish();
}
END_TEST

START_TEST(a_store_ahead_of_the_log_sets_the_next_osn)
{
    start(1, RING_SIZE);
    log_singly(2);
    ck_assert_int_eq(restart(500), 0);
    last = 500;
    log_singly(1);
    ck_assert_int_eq(restart(500), 0);
    ck_assert_uint_eq(visited, 501);
    finish();
}
END_TEST

static int count_record(void *context, const struct nvlog_record *record)
{
    (void)record;
    ++*(unsigned *)context;
    return 0;
}

START_TEST(a_payload_cannot_pass_for_a_batch)
{
    /* A forger who knows all but the owner, and one who copies a true batch to another place. */
    for (unsigned copied = 0; copied < 2; copied++) {
        start(1, RING_SIZE);
        static struct label label;
        label.owner = copied ? owner : (struct id){{9}};
        static uint8_t data[3 * DISK_ALIGNMENT];
        uint8_t *forged = data + DISK_ALIGNMENT - BATCH_HEADER_SIZE - RECORD_HEADER_SIZE;
        struct batch_header header = {.incarnation = 2,
                                      .first_osn = 2,
                                      .durable_osn = 9,
                                      .count = 1,
                                      .body_size = RECORD_HEADER_SIZE};
        batch_seal(&label, copied ? 0 : DISK_ALIGNMENT, &header, forged);
        ck_assert(nvlog_append(nvlog, &(struct nvlog_record){1, ++last, 0, {data, sizeof(data)}}));
        nvlog_flush(nvlog);
        world_settle(&world);

        crash(CRASH_POWER);
        unsigned count = 0;
        ck_assert_int_eq(open_log(owner, false), 0);
        struct nvlog_visitor visitor = {&count, .visit = count_record};
        ck_assert_int_eq(nvlog_recover(nvlog, 0, &visitor, &error), 0);
        ck_assert_uint_eq(count, 1);
        finish();
    }
}
END_TEST

START_TEST(nothing_is_durable_after_a_failed_write)
{
    for (uint64_t seed = 0; seed < 20; seed++) {
        start(seed, RING_SIZE);
        failures = 0;
        log_singly(1);
        memory->fault = (struct disk_fault){DISK_WRITE_DURABLE, .error = -EIO, .once = true};
        ck_assert(append(10));
        nvlog_flush(nvlog);
        ck_assert(append(10));
        nvlog_flush(nvlog);
        ck_assert(append(10));
        world_settle(&world);
        nvlog_flush(nvlog);
        world_settle(&world);
        ck_assert_uint_eq(failures, 1);
        ck_assert_uint_le(durable, 2);
        ck_assert(nvlog_idle(nvlog) && !append(10));
        ck_assert_int_eq(nvlog_reset(nvlog, 0, &error), -EIO);
        ck_assert_int_eq(restart(0), 0);
        ck_assert_uint_ge(visited, durable);
        finish();
    }
}
END_TEST

START_TEST(a_log_that_is_not_ours_is_refused)
{
    start(1, RING_SIZE);
    crash(CRASH_PROCESS);
    ck_assert_int_eq(open_log((struct id){{7}}, false), -EBADMSG);
    assert_contains(error.text, "another copy");

    struct file *file;
    ck_assert_int_eq(disk->ops->open(disk, "log", 0, &file), 0);
    ck_assert_int_eq(file->ops->resize(file, RING_SIZE), 0);
    file->ops->close(file);
    ck_assert_int_eq(open_log(owner, false), -EBADMSG);
    assert_contains(error.text, "cut short");

    struct superblock_format newer = nvlog_format;
    newer.version++;
    ck_assert_int_eq(superblock_create(disk, "log", &newer, (struct bytes){0}, &error), 0);
    ck_assert_int_eq(open_log(owner, false), -EPROTONOSUPPORT);
    ck_assert_int_eq(nvlog_create(disk, "log", owner, 4096, &error), -EINVAL);
    ck_assert_uint_eq(memory->open_files, 0);
    finish();
}
END_TEST

START_TEST(reading_only_changes_nothing)
{
    start(1, RING_SIZE);
    log_singly(3);
    crash(CRASH_PROCESS);
    uint64_t calls = machine.calls;
    ck_assert_int_eq(open_log(owner, true), 0);
    ck_assert_int_eq(recover(0), 0);
    ck_assert_uint_eq(visited, 3);
    ck_assert_int_eq(nvlog_reset(nvlog, 0, &error), -EROFS);
    ck_assert_uint_eq(machine.calls, calls);
    finish();
}
END_TEST

START_TEST(restarts_do_not_fill_the_label)
{
    start(1, RING_SIZE);
    for (unsigned i = 0; i < INCARNATIONS_MAX + 10; i++) {
        log_singly(1);
        ck_assert_int_eq(restart(last - MIN(last, 3)), 0);
        ck_assert_uint_eq(visited, last);
    }
    finish();
}
END_TEST

/* Returns the OSN that a truncation was cutting back to when the crash came, or `last`. */
static uint64_t work_until_crash(struct random *random, uint64_t *destaged)
{
    for (unsigned step = 0; step < 150 && !machine.crashed; step++) {
        uint64_t dice = random_below(random, 100);
        if (dice < 45) {
            append(random_below(random, random_percent(random, 10) ? RING_SIZE / 4 + 1 : 2000));
        } else if (dice < 65) {
            nvlog_flush(nvlog);
        } else if (dice < 88) {
            world_step(&world, UINT64_MAX);
        } else if (dice < 95) {
            *destaged = random_between(random, *destaged, durable);
            nvlog_release(nvlog, *destaged);
        } else if (nvlog_idle(nvlog)) {
            uint64_t osn = random_between(random, *destaged, last);
            if (dice == 99)
                *destaged = osn;
            ck_assert_int_eq((dice == 99 ? nvlog_reset : nvlog_truncate)(nvlog, osn, &error), 0);
            if (machine.crashed)
                return osn;
            last = durable = osn;
        }
    }
    return last;
}

START_TEST(crashes_lose_nothing_durable_and_revive_nothing)
{
    unsigned torn = 0;
    for (uint64_t seed = 0; seed < 150; seed++) {
        start(seed, RING_SIZE << (seed % 3));
        struct random *random = &world.random;
        uint64_t destaged = 0;
        for (unsigned round = 0; round < 25; round++) {
            enum crash kind = random_percent(random, 75) ? CRASH_POWER : CRASH_PROCESS;
            machine_crash_after(&machine, random_below(random, 30), kind);
            uint64_t cut = work_until_crash(random, &destaged);
            crash(kind);
            if (random_percent(random, 30)) {
                machine_crash_after(&machine, random_below(random, 6), CRASH_POWER);
                ck_assert_int_eq(open_log(owner, false), 0);
                ck_assert_int_eq(recover(destaged), 0);
                crash(CRASH_POWER);
            }
            ck_assert_int_eq(open_log(owner, false), 0);
            ck_assert_msg(recover(destaged) == 0, "seed %lu: %s", seed, error.text);
            ck_assert_msg(visited >= durable || visited == cut, "seed %lu lost a record", seed);
            torn += visited < last;
            last = durable = visited;
        }
        finish();
    }
    ck_assert_uint_gt(torn, 500);
}
END_TEST

START_TEST(laps_on_a_real_disk)
{
    struct loop *loop = test_loop();
    ck_assert_int_eq(disk_open(unit_folder(), loop, &disk, &error), 0);
    ck_assert_int_eq(nvlog_create(disk, "log", owner, 8 * MIB, &error), 0);
    ck_assert_int_eq(open_log(owner, false), 0);
    ck_assert_int_eq(recover(0), 0);
    uint64_t destaged = 0;
    while (last < 200) {
        if (!append(last % 20 == 0 ? NVLOG_PAYLOAD_MAX : last * 99)) {
            nvlog_release(nvlog, destaged = durable);
            run_for(loop, 1);
        }
        nvlog_flush(nvlog);
    }
    run_until(loop, (nvlog_flush(nvlog), nvlog_idle(nvlog)));
    nvlog_close(nvlog);
    ck_assert_int_eq(open_log(owner, false), 0);
    ck_assert_int_eq(recover(destaged), 0);
    ck_assert_uint_eq(visited, 200);
    nvlog_close(nvlog);
    disk->ops->close(disk);
    loop_free(loop);
}
END_TEST

static const struct disk_ops *plain_disk;
static const struct file_ops *plain_file;
static uint64_t bad_offset;

static int read_around_bad_block(struct file *file, void *data, size_t size, uint64_t offset)
{
    if (offset <= bad_offset && bad_offset < offset + size)
        return -EIO;
    return plain_file->read(file, data, size, offset);
}

static int open_with_bad_block(struct disk *base, const char *name, unsigned flags,
                               struct file **file)
{
    static struct file_ops ops;
    ck_assert_int_eq(plain_disk->open(base, name, flags, file), 0);
    plain_file = (*file)->ops;
    ops = *plain_file;
    ops.read = read_around_bad_block;
    (*file)->ops = &ops;
    return 0;
}

START_TEST(an_unreadable_block_matters_only_where_records_may_be)
{
    for (unsigned block = 0; block < 6; block++) {
        for (uint64_t destaged = 2; destaged <= 3; destaged++) {
            start(1, RING_SIZE);
            log_singly(3);
            plain_disk = disk->ops;
            struct disk_ops ops = *plain_disk;
            ops.open = open_with_bad_block;
            disk->ops = &ops;
            bad_offset = RING_OFFSET + block * DISK_ALIGNMENT;
            bool matters = block == 3 || block == (destaged == 2 ? 2 : 0);
            ck_assert_int_eq(restart(destaged), matters ? -EBADMSG : 0);
            ck_assert(matters || visited == 3);
            finish();
        }
    }
}
END_TEST

static int open_buffered(struct disk *base, const char *name, unsigned flags, struct file **file)
{
    ck_assert_int_eq(plain_disk->open(base, name, flags, file), 0);
    (*file)->shares_errors = true;
    return 0;
}

START_TEST(batches_that_could_swap_their_errors_go_one_at_a_time)
{
    start(1, RING_SIZE);
    plain_disk = disk->ops;
    struct disk_ops ops = *plain_disk;
    ops.open = open_buffered;
    disk->ops = &ops;
    ck_assert_int_eq(restart(0), 0);
    for (unsigned i = 0; i < 2; i++) {
        ck_assert(append(100));
        nvlog_flush(nvlog);
    }
    for (uint64_t osn = 1; osn <= 2; osn++) {
        world_settle(&world);
        ck_assert_uint_eq(durable, osn);
        nvlog_flush(nvlog);
    }
    finish();
}
END_TEST

UNIT_MAIN("nvlog", batches_that_could_swap_their_errors_go_one_at_a_time,
          the_memory_of_large_batches_goes_back_once_they_have_ceased, many_records_share_one_write,
          a_full_ring_waits_for_a_release, damage_in_the_middle_is_reported,
          damage_to_destaged_records_is_harmless, rot_anywhere_in_the_last_batch_is_told_as_a_tear,
          a_recovered_tail_counts_as_durable, a_whole_batch_after_a_torn_one_never_comes_back,
          a_store_older_than_the_log_is_reported, a_store_ahead_of_the_log_sets_the_next_osn,
          a_payload_cannot_pass_for_a_batch, nothing_is_durable_after_a_failed_write,
          a_log_that_is_not_ours_is_refused, reading_only_changes_nothing,
          restarts_do_not_fill_the_label, crashes_lose_nothing_durable_and_revive_nothing,
          laps_on_a_real_disk, an_unreadable_block_matters_only_where_records_may_be)

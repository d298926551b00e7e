#include "base/log.h"
#include "base/superblock.h"
#include "quorum/witness_state.h"
#include "tests/support/memory_disk.h"
#include "tests/unit/unit.h"

#define REGISTER_1 "01000000000000000000000000000000"

struct test_call {
    struct witness_call call;
    bool answered; /* before any crash */
};

static struct world world;
static struct machine machine;
static struct memory_disk *memory;
static struct witness_state *state;
static struct error error;
static unsigned failures;
static char last_line[ERROR_TEXT_SIZE];

static void on_failed(void *context, const struct error *cause)
{
    (void)context, (void)cause;
    failures++;
}

static void on_done(struct witness_call *call, int result)
{
    container_of(call, struct test_call, call)->answered = result == 0 && !machine.crashed;
}

static void keep_line(const char *line)
{
    text_copy(last_line, sizeof(last_line), line);
}

static int restart(enum crash crash)
{
    machine_crash(&machine, crash);
    machine_restart(&machine);
    witness_state_close(state);
    state = NULL;
    struct witness_state_config config = {&machine.host.host, &memory->disk, 3, NULL, on_failed};
    return witness_state_open(&config, &state, &error);
}

static void start(uint64_t seed)
{
    log_set_sink(keep_line);
    world_init(&world, seed);
    machine_init(&machine, &world);
    memory = memory_disk_new(&machine);
    ck_assert_int_eq(restart(CRASH_POWER), 0);
}

static void finish(void)
{
    witness_state_close(state);
    state = NULL;
    machine_destroy(&machine);
    world_destroy(&world);
}

/* Only reads if `expected` is NULL. */
static void submit(struct test_call *test, uint8_t directory, const struct ticket *expected,
                   uint8_t primary)
{
    *test = (struct test_call){.call.done = on_done, .call.request.directory = {{directory}}};
    test->call.request.swap = expected != NULL;
    test->call.request.expected = expected != NULL ? *expected : (struct ticket){0};
    test->call.request.members.primary.bytes[0] = primary;
    witness_state_call(state, &test->call);
}

static struct ticket ask(uint8_t directory, const struct ticket *expected)
{
    struct test_call test;
    submit(&test, directory, expected, 1);
    world_settle(&world);
    ck_assert(test.answered);
    return test.call.reply.ticket;
}

static uint64_t advance(uint8_t directory)
{
    struct ticket ticket = ask(directory, NULL);
    return ask(directory, &ticket).generation;
}

START_TEST(of_two_swaps_one_wins_and_nobody_hears_before_it_is_durable)
{
    start(1);
    struct ticket ticket = ask(1, NULL);
    struct test_call first, second, reader, other;
    submit(&first, 1, &ticket, 'a');
    submit(&second, 1, &ticket, 'b');
    submit(&reader, 1, NULL, 0);
    submit(&other, 2, NULL, 0);
    ck_assert(!first.answered && !second.answered && !reader.answered && other.answered);
    world_settle(&world);
    ck_assert(first.answered && second.answered && reader.answered);
    ck_assert(second.call.reply.members.primary.bytes[0] == 'a');
    ck_assert_uint_eq(reader.call.reply.ticket.generation, 1);
    finish();
}
END_TEST

START_TEST(what_a_reply_showed_survives_every_crash)
{
    for (uint64_t seed = 0; seed < 600; seed++) {
        start(seed);
        struct ticket shown = ask(1, NULL);
        machine_crash_after(&machine, seed % 20, seed / 20 % 2 ? CRASH_POWER : CRASH_PROCESS);
        while (!machine.crashed) {
            struct test_call test;
            submit(&test, 1, &shown, 1);
            world_settle(&world);
            if (test.answered)
                shown = test.call.reply.ticket;
        }
        ck_assert_int_eq(restart(CRASH_POWER), 0);
        struct ticket found = ask(1, NULL);
        ck_assert(id_equal(found.witness, shown.witness) &&
                  found.generation - shown.generation <= 1);
        ck_assert_int_eq(restart(CRASH_POWER), 0);
        ck_assert(ticket_equal(ask(1, NULL), found));
        finish();
    }
}
END_TEST

START_TEST(a_wiped_witness_honours_no_old_ticket)
{
    start(1);
    struct ticket old = ask(1, NULL);
    memory_disk_assign(memory, NULL);
    ck_assert_int_eq(restart(CRASH_PROCESS), 0);
    struct ticket now = ask(1, &old);
    ck_assert(now.generation == 0 && !id_equal(now.witness, old.witness));
    ck_assert_uint_eq(witness_state_registers(state), 0);
    finish();
}
END_TEST

START_TEST(damage_stops_the_start)
{
    start(1);
    ck_assert_uint_eq(advance(1), 1);
    ck_assert(memory_disk_rot(memory, REGISTER_1, 40));
    ck_assert_int_eq(restart(CRASH_PROCESS), 0);
    ck_assert_uint_eq(ask(1, NULL).generation, 1);
    ck_assert(memory_disk_rot(memory, REGISTER_1, 40));
    ck_assert(memory_disk_rot(memory, REGISTER_1, SUPERBLOCK_SIZE / 2 + 40));
    ck_assert_int_eq(restart(CRASH_PROCESS), -EBADMSG);
    assert_contains(error.text, REGISTER_1 " is damaged");
    ck_assert_int_eq(memory->disk.ops->remove(&memory->disk, "identity"), 0);
    ck_assert_int_eq(restart(CRASH_PROCESS), -EBADMSG);
    assert_contains(error.text, "identity is missing");
    finish();
}
END_TEST

START_TEST(a_full_witness_refuses_only_new_directories)
{
    start(1);
    ck_assert_uint_eq(advance(1), 1);
    memory->capacity_bytes = memory_disk_used_bytes(memory);
    ck_assert(advance(2) == 0 && advance(1) == 2);
    memory->capacity_bytes = GIB;
    ck_assert(advance(2) == 1 && advance(3) == 1);
    ck_assert(advance(4) == 0 && advance(3) == 2 && failures == 0);
    assert_contains(last_line, "as many as it can hold");
    finish();
}
END_TEST

START_TEST(after_a_failed_write_nothing_is_answered)
{
    start(1);
    ck_assert_uint_eq(advance(1), 1);
    struct ticket ticket = ask(1, NULL);
    struct test_call swap, reader;
    memory->fault = (struct disk_fault){DISK_SYNC, .error = -EIO, .skip = 2, .once = true};
    submit(&swap, 1, &ticket, 1);
    world_settle(&world);
    submit(&reader, 1, NULL, 0);
    world_settle(&world);
    ck_assert(failures == 1 && !swap.answered && !reader.answered);
    finish();
}
END_TEST

static bool is_answered_after(uint64_t delay_ms)
{
    struct test_call reader;
    world.now_us += 1000 * delay_ms;
    submit(&reader, 1, NULL, 0);
    return reader.answered;
}

START_TEST(a_disk_that_takes_no_writes_is_found_before_a_swap_needs_it)
{
    start(1);
    ck_assert(is_answered_after(WITNESS_PROBE_INTERVAL_MS));
    /* The write has been started, and does not end until the world settles. */
    ck_assert(is_answered_after(4999) && !is_answered_after(1));
    world_settle(&world);
    ck_assert(is_answered_after(0));

    memory->fault = (struct disk_fault){DISK_SYNC, .error = -EIO};
    is_answered_after(WITNESS_PROBE_INTERVAL_MS);
    world_settle(&world);
    ck_assert(failures == 1 && !is_answered_after(0));
    finish();
}
END_TEST

START_TEST(a_power_cut_in_a_trial_write_loses_nothing)
{
    for (uint64_t seed = 0; seed < 200; seed++) {
        start(seed);
        ck_assert_uint_eq(advance(1), 1);
        struct ticket before = ask(1, NULL);
        machine_crash_after(&machine, seed % 20, CRASH_POWER);
        for (unsigned i = 0; i < 20 && !machine.crashed; i++) {
            is_answered_after(WITNESS_PROBE_INTERVAL_MS);
            world_settle(&world);
        }
        ck_assert(machine.crashed);
        ck_assert_int_eq(restart(CRASH_POWER), 0);
        ck_assert(ticket_equal(ask(1, NULL), before));
        finish();
    }
}
END_TEST

UNIT_MAIN("witness_state", of_two_swaps_one_wins_and_nobody_hears_before_it_is_durable,
          what_a_reply_showed_survives_every_crash, a_wiped_witness_honours_no_old_ticket,
          damage_stops_the_start, a_full_witness_refuses_only_new_directories,
          after_a_failed_write_nothing_is_answered,
          a_disk_that_takes_no_writes_is_found_before_a_swap_needs_it,
          a_power_cut_in_a_trial_write_loses_nothing)

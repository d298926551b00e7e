#include "quorum/stall.h"
#include "tests/unit/unit.h"

#define STEP_MS 100

static const struct stall_rules rules = {.grace_ms = 500, .limit_ms = 6000, .calm_ms = 5000};
static struct stall_meter meter;
static uint64_t now_ms = 1000, done_bytes;

/* One piece of work takes this long, and then `bytes` are done. */
static void work(uint64_t duration_ms, uint64_t bytes)
{
    for (uint64_t waited_ms = STEP_MS; waited_ms <= duration_ms; waited_ms += STEP_MS)
        stall_sample(&meter, &rules, now_ms += STEP_MS, waited_ms, done_bytes);
    done_bytes += bytes;
}

static uint64_t time_to_recover_ms(void)
{
    uint64_t start_ms = now_ms;
    while (meter.sick)
        work(STEP_MS, 0);
    return now_ms - start_ms;
}

START_TEST(a_hang_makes_a_part_sick_at_the_limit)
{
    work(5500, 0);
    ck_assert(!meter.sick);
    meter = (struct stall_meter){0};
    work(6000, 0);
    ck_assert(meter.sick);
}
END_TEST

START_TEST(a_part_that_answers_now_and_then_is_sick_too)
{
    for (unsigned count = 0; count < 4; count++)
        work(2000, 64 * KIB);
    ck_assert(meter.sick);
}
END_TEST

START_TEST(waits_within_the_grace_never_count)
{
    for (unsigned count = 0; count < 1000; count++)
        work(500, 0);
    ck_assert(!meter.sick && !stall_is_recent(&meter, now_ms, now_ms));
}
END_TEST

START_TEST(a_busy_part_pays_for_its_waits_with_work)
{
    for (unsigned count = 0; count < 1000; count++)
        work(2000, 24 * MIB);
    ck_assert(!meter.sick && stall_is_recent(&meter, now_ms, 1));
}
END_TEST

START_TEST(one_late_sample_is_not_enough)
{
    work(STEP_MS, 0);
    stall_sample(&meter, &rules, now_ms += 60000, 60000, done_bytes);
    ck_assert(!meter.sick);
}
END_TEST

START_TEST(each_relapse_doubles_the_time_to_recover)
{
    for (uint64_t calm_ms = 5000; calm_ms <= 20000; calm_ms *= 2) {
        work(7000, 0);
        ck_assert_uint_eq(time_to_recover_ms(), calm_ms);
    }
    for (unsigned count = 0; count < 3000; count++)
        work(STEP_MS, 0);
    work(7000, 0);
    ck_assert_uint_eq(time_to_recover_ms(), 5000);
}
END_TEST

UNIT_MAIN("stall", a_hang_makes_a_part_sick_at_the_limit,
          a_part_that_answers_now_and_then_is_sick_too, waits_within_the_grace_never_count,
          a_busy_part_pays_for_its_waits_with_work, one_late_sample_is_not_enough,
          each_relapse_doubles_the_time_to_recover)

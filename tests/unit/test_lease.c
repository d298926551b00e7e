#include "quorum/lease.h"
#include "tests/unit/unit.h"

static const struct id session = {{1}}, other_session = {{2}};
static struct lease primary, secondary;

static void connect_with(uint32_t granted_ms)
{
    lease_init(&primary, 0);
    lease_init(&secondary, 0);
    lease_take_part(&primary, LEASE_ASKING, session, 2000);
    lease_take_part(&secondary, LEASE_GRANTING, session, granted_ms);
    lease_keep_alive(&primary, 1000);
    lease_keep_alive(&secondary, 1000);
}

/* One heartbeat and its answer. `meanwhile` runs before the answer arrives. */
static void beat(uint64_t asked_ms, uint64_t granted_ms, uint64_t answered_ms,
                 void (*meanwhile)(void))
{
    struct buffer ask = {0}, grant = {0}, nothing = {0};
    lease_ask(&primary, asked_ms, &ask);
    lease_receive(&secondary, granted_ms, buffer_bytes(&ask), &grant);
    if (meanwhile != NULL)
        meanwhile();
    lease_receive(&primary, answered_ms, buffer_bytes(&grant), &nothing);
    ck_assert_uint_eq(nothing.size, 0);
    buffer_free(&ask);
    buffer_free(&grant);
}

START_TEST(a_lease_counts_from_the_asking_and_a_promise_from_the_granting)
{
    connect_with(2000);
    beat(1000, 1300, 2900, NULL);
    ck_assert_uint_eq(lease_held_until_ms(&primary), 3000);
    ck_assert_uint_eq(lease_promised_until_ms(&secondary), 3300);
}
END_TEST

START_TEST(the_shorter_timeout_holds)
{
    connect_with(500);
    beat(1000, 1000, 1000, NULL);
    ck_assert_uint_eq(lease_held_until_ms(&primary), 1500);
    struct buffer ask = {0};
    ck_assert_uint_lt(lease_ask(&primary, 1100, &ask), 500 / 4);
    buffer_free(&ask);
}
END_TEST

static void start_other_session(void)
{
    lease_take_part(&primary, LEASE_ASKING, other_session, 2000);
}

START_TEST(a_grant_of_an_earlier_session_is_ignored)
{
    connect_with(2000);
    beat(1000, 1000, 1000, start_other_session);
    ck_assert_uint_eq(lease_held_until_ms(&primary), 0);
}
END_TEST

START_TEST(a_promise_outlives_its_session)
{
    connect_with(2000);
    beat(1000, 1000, 1000, NULL);
    lease_take_part(&secondary, LEASE_IDLE, (struct id){0}, 0);
    beat(2000, 2000, 2000, NULL);
    ck_assert_uint_eq(lease_promised_until_ms(&secondary), 3000);
    ck_assert_uint_eq(lease_held_until_ms(&primary), 3000);
}
END_TEST

START_TEST(a_hung_node_stops_its_heartbeats)
{
    connect_with(2000);
    uint64_t later_ms = 1000 + STALL_LIMIT_MS;
    lease_keep_alive(&secondary, later_ms);
    beat(later_ms, later_ms, later_ms, NULL);
    ck_assert_uint_eq(lease_promised_until_ms(&secondary), 0);
    lease_keep_alive(&primary, later_ms);
    beat(later_ms, later_ms, later_ms, NULL);
    ck_assert_uint_eq(lease_held_until_ms(&primary), later_ms + 2000);
}
END_TEST

UNIT_MAIN("lease", a_lease_counts_from_the_asking_and_a_promise_from_the_granting,
          the_shorter_timeout_holds, a_grant_of_an_earlier_session_is_ignored,
          a_promise_outlives_its_session, a_hung_node_stops_its_heartbeats)

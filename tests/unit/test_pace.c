#include <stdlib.h>

#include "quorum/lease.h"
#include "repl/peer/pace.h"
#include "tests/unit/unit.h"

#define TICK_MS 10
#define ETHERNET_BYTES 1500

static struct pace pace;
static struct pace_inputs inputs;
static size_t path_bytes; /* a larger message is lost */
static bool stalled;      /* the secondary acknowledges no record */
static struct buffer probe, reply;

static void send_probe(struct wire *wire, uint8_t type, struct bytes head, struct bytes tail)
{
    (void)wire;
    struct buffer *message = type == MESSAGE_PROBE ? &probe : &reply;
    if (head.size + tail.size > path_bytes)
        return;
    put_raw(message, head.data, head.size);
    put_raw(message, tail.data, tail.size);
}

static struct wire wire = {.send = send_probe};

static void carry_probe(void)
{
    struct reader body = reader_of(buffer_bytes(&probe));
    if (probe.size == 0)
        return;
    ck_assert_int_eq(pace_answer_probe(&wire, &body), 0);
    body = reader_of(buffer_bytes(&reply));
    ck_assert_int_eq(pace_receive_reply(&pace, inputs.now_ms, &body), 0);
    buffer_free(&probe);
    buffer_free(&reply);
}

static void begin_session(bool streaming)
{
    inputs.sending = inputs.streaming = streaming;
    inputs.alone = !streaming;
    inputs.waited_ms = 0;
    pace_begin_session(&pace, inputs.now_ms);
}

static void begin(void)
{
    inputs = (struct pace_inputs){
        .now_ms = 1000, .timeout_ms = 2000, .answers_probes = true, .may_leave = true};
    path_bytes = SIZE_MAX;
    begin_session(true);
}

/* Runs until the session ends or the secondary is admitted, and returns how long that took. After
 * an end, the next session has begun. */
static uint64_t run(uint64_t limit_ms)
{
    uint64_t start_ms = inputs.now_ms;
    while (inputs.now_ms < start_ms + limit_ms) {
        inputs.now_ms += TICK_MS;
        inputs.waited_ms = stalled && inputs.sending ? inputs.waited_ms + TICK_MS : 0;
        carry_probe();
        if (pace_step(&pace, &inputs, &wire) != NULL) {
            carry_probe();
            begin_session(false);
            break;
        }
        if (!inputs.sending && pace_admit(&pace, &inputs)) {
            inputs.sending = inputs.streaming = true;
            inputs.alone = false;
            break;
        }
    }
    return inputs.now_ms - start_ms;
}

#define assert_about(duration_ms, expected_ms) \
    ck_assert_int_le(llabs((long long)(duration_ms) - (expected_ms)), 300)

START_TEST(a_secondary_whose_waits_stay_within_the_grace_keeps_up)
{
    begin();
    for (unsigned round = 0; round < 200; round++) {
        stalled = true;
        run(500);
        stalled = false;
        run(TICK_MS);
        ck_assert_int_eq(pace.verdict, PACE_KEEPS_UP);
    }
}
END_TEST

START_TEST(a_secondary_that_stalls_is_left_behind_and_then_tried_with_less_patience)
{
    begin();
    stalled = true;
    assert_about(run(60000), 5500);
    ck_assert_int_eq(pace.verdict, PACE_LEFT_BEHIND);
    assert_about(run(60000), 3000);
    ck_assert_int_eq(pace.verdict, PACE_ON_TRIAL);
    assert_about(run(60000), 1300);
    ck_assert_int_eq(pace.verdict, PACE_LEFT_BEHIND);

    assert_about(run(60000), 4000);
    stalled = false;
    run(29000);
    ck_assert_int_eq(pace.verdict, PACE_ON_TRIAL);
    run(2000);
    ck_assert_int_eq(pace.verdict, PACE_KEEPS_UP);
}
END_TEST

START_TEST(the_pause_doubles_with_each_setback_until_the_operator_forgives)
{
    begin();
    stalled = true;
    run(60000);
    run(60000);
    for (long long pause_ms = 4000; pause_ms <= 32000; pause_ms *= 2) {
        run(60000);
        assert_about(run(60000), pause_ms);
    }
    run(60000);
    pace_forgive(&pace);
    assert_about(run(60000), 0);
}
END_TEST

START_TEST(a_secondary_that_may_not_be_left_is_kept_until_it_counts_as_hung)
{
    begin();
    inputs.may_leave = false;
    stalled = true;
    assert_about(run(60000), STALL_LIMIT_MS);
}
END_TEST

START_TEST(a_secondary_whose_disk_is_slow_is_not_caught_up)
{
    begin();
    begin_session(false);
    inputs.disk = DISK_SLOW;
    run(60000);
    ck_assert(!inputs.sending);
    inputs.disk = DISK_CALM;
    assert_about(run(60000), 0);
}
END_TEST

START_TEST(a_secondary_that_was_left_behind_waits_until_the_primary_is_alone)
{
    begin();
    stalled = true;
    run(60000);
    inputs.alone = false;
    run(60000);
    ck_assert(!inputs.sending);
    inputs.alone = true;
    assert_about(run(60000), 0);
}
END_TEST

START_TEST(a_primary_that_stood_still_does_not_blame_its_secondary)
{
    begin();
    run(1000);
    inputs.now_ms += 60000;
    inputs.woke_ms = inputs.now_ms;
    inputs.waited_ms = 60000;
    stalled = true;
    run(400);
    ck_assert_int_eq(pace.verdict, PACE_KEEPS_UP);
}
END_TEST

START_TEST(a_path_that_drops_large_packets_is_named_and_not_used_until_it_is_repaired)
{
    begin();
    path_bytes = ETHERNET_BYTES;
    run(60000);
    ck_assert_int_eq(pace.verdict, PACE_LEFT_BEHIND);
    for (unsigned session = 0; session < 3; session++) {
        run(60000);
        ck_assert(pace.loses_large_packets && !inputs.sending);
    }
    path_bytes = SIZE_MAX;
    run(60000);
    ck_assert(!pace.loses_large_packets && inputs.sending);
}
END_TEST

START_TEST(a_peer_that_is_silent_is_not_taken_for_such_a_path)
{
    begin();
    path_bytes = 0;
    run(60000);
    run(60000);
    ck_assert(pace.verdict == PACE_LEFT_BEHIND && !pace.loses_large_packets);
}
END_TEST

START_TEST(a_peer_of_the_first_release_gets_no_probe_and_is_tried_after_the_pause)
{
    begin();
    inputs.answers_probes = false;
    stalled = true;
    run(60000);
    assert_about(run(60000), 2000);
    ck_assert_uint_eq(pace.probes_sent, 0);
}
END_TEST

START_TEST(a_probe_or_reply_that_is_malformed_or_out_of_turn_is_refused)
{
    static const uint8_t zeros[64 * KIB];
    begin();
    struct reader body = reader_of((struct bytes){zeros, 7});
    ck_assert_int_eq(pace_answer_probe(&wire, &body), -EPROTO);
    body = reader_of((struct bytes){zeros, sizeof(zeros)});
    ck_assert_int_eq(pace_answer_probe(&wire, &body), -EPROTO);
    body = reader_of((struct bytes){zeros, 8});
    ck_assert_int_eq(pace_receive_reply(&pace, inputs.now_ms, &body), -EPROTO);

    path_bytes = 0;
    run(6000);
    body = reader_of((struct bytes){zeros, 8});
    ck_assert_int_eq(pace_receive_reply(&pace, inputs.now_ms, &body), -EPROTO);
}
END_TEST

UNIT_MAIN("pace", a_secondary_whose_waits_stay_within_the_grace_keeps_up,
          a_secondary_that_stalls_is_left_behind_and_then_tried_with_less_patience,
          the_pause_doubles_with_each_setback_until_the_operator_forgives,
          a_secondary_that_may_not_be_left_is_kept_until_it_counts_as_hung,
          a_secondary_whose_disk_is_slow_is_not_caught_up,
          a_secondary_that_was_left_behind_waits_until_the_primary_is_alone,
          a_primary_that_stood_still_does_not_blame_its_secondary,
          a_path_that_drops_large_packets_is_named_and_not_used_until_it_is_repaired,
          a_peer_that_is_silent_is_not_taken_for_such_a_path,
          a_peer_of_the_first_release_gets_no_probe_and_is_tried_after_the_pause,
          a_probe_or_reply_that_is_malformed_or_out_of_turn_is_refused)

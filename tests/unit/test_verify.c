#include <stdlib.h>

#include "fs/posix/layout.h"
#include "tests/unit/integrity_rig.h"
#include "tests/unit/unit.h"

static const struct verify plain = {0};

static int count_name(void *count, const char *name)
{
    (void)name;
    ++*(unsigned *)count;
    return 0;
}

static json_t *load_evidence(struct side *side, const struct verify_outcome *outcome)
{
    const char *name = json_string_value(json_object_get(outcome->report, "evidence"));
    ck_assert_ptr_nonnull(name);
    struct disk *disk = &side->copy.home->disk;
    struct file *file;
    uint64_t size, allocated;
    ck_assert_int_eq(disk->ops->open(disk, name, FILE_READ_ONLY, &file), 0);
    ck_assert_int_eq(file->ops->measure(file, &size, &allocated), 0);
    char *text = xmalloc(size);
    ck_assert_int_eq(file->ops->read(file, text, size, 0), 0);
    file->ops->close(file);
    json_t *evidence = json_loadb(text, size, 0, NULL);
    free(text);
    return evidence;
}

/* A pin holds a reader of the state that it was taken in. */
static void assert_no_pins(void)
{
    rig_run(5);
    for (struct side *side = &primary; side != NULL; side = side == &primary ? &secondary : NULL) {
        copy_write(&side->copy, 99, 0, 1, 1);
        copy_destage(&side->copy);
        ck_assert_uint_eq(side->copy.database->open_readers, 1);
        ck_assert(!rig_status(side).verifying);
    }
}

START_TEST(equal_copies_agree_and_both_remember_when)
{
    rig_start(1);
    rig_create("file", 10);
    struct verify_outcome outcome = rig_verify(plain);
    assert_json(outcome.report, "{'ok': true, 'differences': 0, 'mismatches': [], 'deep': null}");
    assert_no_pins();
    rig_restart();
    ck_assert(rig_status(&primary).last_verify_ns > 0 && rig_status(&secondary).last_verify_ns > 0);
    rig_end();
}

START_TEST(writes_and_a_lagging_secondary_give_no_false_alarm)
{
    rig_start(2);
    file_id file = rig_create("file", 300);
    for (int round = 0; round < 100; round++) {
        struct verify_outcome outcome;
        rig_begin_verify(&outcome, (struct verify){.deep = round % 4 == 0});
        while (!outcome.done) {
            secondary.lagging = random_percent(&world.random, 70);
            for (int i = 0; i < 8; i++)
                rig_write(file, random_below(&world.random, 300), 3,
                          random_below(&world.random, 3));
            rig_run(1);
        }
        assert_json(outcome.report, "{'ok': true}");
    }
    secondary.lagging = false;
    ck_assert_uint_eq(primary.events + secondary.events, 0);
    assert_no_pins();
    rig_end();
}

START_TEST(a_mismatch_names_path_and_range_and_leaves_evidence_on_both)
{
    rig_start(3);
    file_id file = rig_create("disk.img", 300);
    copy_write(&secondary.copy, file, 120, 20, 0xabcd);
    struct verify_outcome outcome = rig_verify(plain);
    ck_assert_int_eq(outcome.verify.result, 0);
    assert_contains(outcome.verify.summary.text, "/disk.img, bytes 491520-573439");
    assert_json(outcome.report, "{'ok': false, 'differences': 1, 'mismatches': [{'kind': 'data', "
                                "'path': '/disk.img', 'offset': 491520, 'length': 81920}]}");
    rig_restart();
    json_t *ours = load_evidence(&primary, &outcome), *theirs = load_evidence(&secondary, &outcome);
    ck_assert(json_equal(ours, theirs));
    const char *blocks[2];
    ck_assert_int_eq(json_unpack(ours, "{s[{s{ss} s{ss}}]}", "mismatches", "primary", "first_block",
                                 &blocks[0], "secondary", "first_block", &blocks[1]),
                     0);
    ck_assert_mem_eq(blocks[0], "0000000000000001", 16);
    ck_assert_mem_eq(blocks[1], "000000000000abcd", 16);
    json_decref(ours);
    json_decref(theirs);
    rig_end();
}

START_TEST(names_of_any_bytes_give_valid_json)
{
    rig_start(4);
    file_id file = rig_create("a\"\n\xff", 1);
    struct row_key key;
    copy_put(&secondary.copy, key_of_name(&key, TABLE_XATTR, file, "user.\xfe"),
             (struct bytes){(const uint8_t *)"x", 1});
    struct verify_outcome outcome = rig_verify(plain);
    assert_json(outcome.report, "{'mismatches': [{'kind': 'metadata', "
                                "'path': '/a\\'\\n\\\\xff', 'path_hex': '2f61220aff'}]}");
    assert_contains(outcome.verify.summary.text, "xattr 'user.\\xfe'");
    rig_end();
}

START_TEST(reports_and_evidence_are_bounded)
{
    rig_start(5);
    file_id file = rig_create("file", 1000);
    for (uint64_t block = 0; block < 1000; block += 2)
        copy_write(&primary.copy, file, block, 1, 2);
    for (int round = 0; round < 12; round++) {
        struct verify_outcome outcome = rig_verify(plain);
        ck_assert_uint_eq(outcome.verify.differences, 500);
        ck_assert_uint_eq(json_array_size(json_object_get(outcome.report, "mismatches")), 32);
        json_decref(load_evidence(&secondary, &outcome));
    }
    unsigned files = 0;
    primary.copy.home->disk.ops->list(&primary.copy.home->disk, count_name, &files);
    ck_assert_uint_eq(files, 8);
    rig_end();
}

START_TEST(a_mismatch_is_reported_even_if_no_evidence_can_be_kept)
{
    rig_start(6);
    copy_write(&secondary.copy, rig_create("file", 1), 0, 1, 2);
    primary.copy.home->capacity_bytes = secondary.copy.home->capacity_bytes = 0;
    assert_json(rig_verify(plain).report, "{'finished': true, 'differences': 1, 'evidence': null}");
    assert_contains(secondary.last_event.text, "cannot write");
    rig_end();
}

START_TEST(markers_that_nobody_announced_pin_nothing)
{
    rig_start(7);
    integrity_marker(primary.integrity, 77, true);
    integrity_marker(secondary.integrity, 77, false);
    assert_no_pins();

    struct verify_outcome outcome;
    secondary.lagging = true;
    rig_begin_verify(&outcome, plain);
    rig_run(100);
    ck_assert(!outcome.done && !list_empty(&secondary.backlog));
    rig_connect(false);
    ck_assert_int_eq(outcome.verify.result, -ENOTCONN);
    rig_connect(true);
    secondary.lagging = false;
    assert_no_pins();
    rig_end();
}

START_TEST(a_session_may_end_at_any_moment)
{
    rig_start(8);
    copy_write(&secondary.copy, rig_create("file", 600), 0, 1, 2);
    bool finished = false;
    for (uint64_t delay_ms = 0; !finished; delay_ms++) {
        struct verify_outcome outcomes[2];
        rig_begin_verify(&outcomes[0], plain);
        rig_begin_verify(&outcomes[1], (struct verify){.deep = true});
        rig_run(delay_ms);
        finished = outcomes[0].done && outcomes[1].done;
        rig_connect(false);
        for (size_t i = 0; i < 2; i++) {
            ck_assert(outcomes[i].done);
            if (outcomes[i].verify.result != -ENOTCONN)
                assert_json(outcomes[i].report, "{'mismatches': [{'path': '/file'}]}");
        }
        rig_run(50);
        rig_connect(true);
    }
    assert_no_pins();
    rig_end();
}

START_TEST(a_silent_peer_times_out)
{
    rig_start(9);
    secondary.deaf = true;
    ck_assert_int_eq(rig_verify(plain).verify.result, -ETIMEDOUT);
    ck_assert_int_eq(rig_verify((struct verify){.deep = true}).verify.result, -ETIMEDOUT);
    secondary.deaf = false;
    assert_json(rig_verify(plain).report, "{'ok': true}");
    assert_no_pins();
    rig_end();
}

START_TEST(random_messages_are_refused_or_harmless)
{
    rig_start(10);
    rig_create("file", 10);
    primary.deaf = true;
    unsigned refused = 0;
    for (int i = 0; i < 20000; i++) {
        uint8_t body[64];
        for (size_t at = 0; at < sizeof(body); at++)
            body[at] = random_percent(&world.random, 10) ? random_next(&world.random) : 0;
        store_be64(body, 5);
        struct reader reader = reader_of((struct bytes){body, random_below(&world.random, 64)});
        int result = integrity_receive(
            secondary.integrity, MESSAGE_INTEGRITY + random_below(&world.random, 20), &reader);
        ck_assert(result == 0 || result == -EPROTO);
        refused += result != 0;
        integrity_marker(secondary.integrity, 5, false);
        world_run(&world, 100);
    }
    ck_assert_uint_gt(refused, 10000);
    rig_connect(false);
    rig_connect(true);
    primary.deaf = false;
    assert_json(rig_verify((struct verify){.deep = true}).report, "{'ok': true}");
    rig_end();
}

UNIT_MAIN("verify", equal_copies_agree_and_both_remember_when,
          writes_and_a_lagging_secondary_give_no_false_alarm,
          a_mismatch_names_path_and_range_and_leaves_evidence_on_both,
          names_of_any_bytes_give_valid_json, reports_and_evidence_are_bounded,
          a_mismatch_is_reported_even_if_no_evidence_can_be_kept,
          markers_that_nobody_announced_pin_nothing, a_session_may_end_at_any_moment,
          a_silent_peer_times_out, random_messages_are_refused_or_harmless)

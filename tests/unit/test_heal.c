/* Healing on request, and deep verify. */
#include "tests/unit/integrity_rig.h"
#include "tests/unit/unit.h"

static const struct verify deep = {.deep = true};

struct healing {
    bool done;
    int result;
};

static void healed(void *context, int result)
{
    struct healing *healing = context;
    ck_assert(!healing->done);
    *healing = (struct healing){true, result};
}

static void begin_heal(struct healing *healing, struct side *side, file_id file, uint64_t block)
{
    *healing = (struct healing){0};
    integrity_heal(side->integrity, file, block, healed, healing);
    ck_assert(!healing->done);
}

static int heal(struct side *side, file_id file, uint64_t block)
{
    struct healing healing;
    begin_heal(&healing, side, file, block);
    rig_run_until(&healing.done);
    return healing.result;
}

static void remove_data(struct side *side, file_id file)
{
    struct disk *disk = &side->copy.data->disk;
    struct block_home home;
    ck_assert_int_eq(store_where(store_committed(side->copy.store), file, 0, &home), 0);
    ck_assert_int_eq(disk->ops->remove(disk, home.name), 0);
    ck_assert_int_eq(disk->ops->sync_names(disk), 0);
    rig_restart();
}

START_TEST(either_side_heals_from_the_other_even_from_a_cold_disk)
{
    rig_start(1);
    file_id file = rig_create("file", 20);
    struct side *sides[] = {&primary, &secondary};
    for (size_t i = 0; i < 2; i++) {
        sides[i]->peer->copy.data->uncached_percent = 100 * i;
        rig_rot(sides[i], file, 7);
        ck_assert_int_eq(rig_read(sides[i], file, 0, 20), -EBADMSG);
        ck_assert_int_eq(heal(sides[i], file, 7), 0);
        ck_assert_int_eq(rig_read(sides[i], file, 0, 20), 0);
        ck_assert_uint_eq(rig_status(sides[i]).blocks_repaired, 1);
        assert_contains(sides[i]->last_event.text, "/file, bytes 28672-32767");
    }
    rig_end();
}

START_TEST(a_block_that_is_bad_on_both_is_lost_until_it_is_overwritten)
{
    rig_start(2);
    file_id file = rig_create("file", 20);
    rig_rot(&primary, file, 7);
    rig_rot(&primary, file, 8);
    rig_rot(&secondary, file, 7);
    struct healing lost, saved;
    begin_heal(&lost, &primary, file, 7);
    begin_heal(&saved, &primary, file, 8);
    rig_run(100);
    ck_assert(lost.result == -EBADMSG && saved.done && saved.result == 0);
    unsigned events = primary.events;
    ck_assert_int_eq(heal(&primary, file, 7), -EBADMSG);
    ck_assert_uint_eq(primary.events, events);
    ck_assert_uint_eq(rig_status(&primary).blocks_unrepairable, 1);
    rig_write(file, 7, 1, 1);
    rig_run(500);
    ck_assert_uint_eq(rig_status(&primary).blocks_unrepairable, 0);
    rig_end();
}

START_TEST(other_content_on_the_peer_is_never_taken)
{
    rig_start(3);
    file_id file = rig_create("file", 1);
    copy_write(&secondary.copy, file, 0, 1, 2);
    rig_rot(&primary, file, 0);
    ck_assert_int_eq(heal(&primary, file, 0), -EBADMSG);
    ck_assert_int_eq(rig_read(&primary, file, 0, 1), -EBADMSG);
    rig_end();
}

START_TEST(a_peer_that_is_behind_or_ahead_is_no_loss)
{
    rig_start(4);
    file_id file = rig_create("file", 2);
    secondary.lagging = true;
    rig_write(file, 0, 2, 2);
    rig_rot(&primary, file, 0);
    ck_assert_int_eq(heal(&primary, file, 0), 0);
    ck_assert_int_eq(rig_read(&primary, file, 0, 2), 0);

    struct healing healing;
    rig_rot(&secondary, file, 1);
    begin_heal(&healing, &secondary, file, 1);
    rig_run(200);
    ck_assert(!healing.done);
    secondary.lagging = false;
    rig_run_until(&healing.done);
    ck_assert_int_eq(healing.result, 0);
    ck_assert_uint_eq(rig_status(&secondary).blocks_unrepairable, 0);
    rig_end();
}

START_TEST(healing_ends_cleanly_without_a_peer)
{
    rig_start(5);
    file_id file = rig_create("file", 1);
    rig_rot(&primary, file, 0);
    secondary.deaf = true;
    ck_assert_int_eq(heal(&primary, file, 0), -ETIMEDOUT);
    struct healing healing;
    begin_heal(&healing, &primary, file, 0);
    rig_run(10);
    rig_connect(false);
    ck_assert_int_eq(healing.result, -ENOTCONN);
    ck_assert_int_eq(heal(&primary, file, 0), -ENOTCONN);
    integrity_stop(primary.integrity);
    ck_assert_int_eq(heal(&primary, file, 0), -ENOTCONN);
    rig_end();
}

START_TEST(a_missing_data_file_is_fetched_in_runs)
{
    rig_start(6);
    file_id file = rig_create("file", 2048);
    remove_data(&primary, file);
    unsigned heals = 0;
    for (uint64_t block = 0; block < 2048; block++) {
        if (rig_read(&primary, file, block, 1) != 0) {
            ck_assert_int_eq(heal(&primary, file, block), 0);
            heals++;
        }
    }
    ck_assert_uint_eq(heals, 8);
    ck_assert_int_eq(rig_read(&primary, file, 0, 2048), 0);
    rig_end();
}

START_TEST(deep_verify_finds_names_and_repairs_on_both_sides)
{
    rig_start(7);
    file_id first = rig_create("first", 700), second = rig_create("second", 600);
    rig_write(first, 100000, 1, 1);
    rig_create("empty", 0);
    for (uint64_t block = 0; block < 600; block++)
        rig_rot(&secondary, second, block);
    rig_rot(&primary, first, 255);
    rig_rot(&primary, first, 256);
    rig_rot(&secondary, first, 100000);
    assert_json(rig_verify((struct verify){0}).report, "{'ok': true}");
    assert_json(rig_verify(deep).report,
                "{'ok': true, 'deep': {'bytes_read': 10657792, 'blocks_repaired': 603, 'damage': ["
                "{'node': 'primary', 'path': '/first', 'offset': 1044480, 'length': 8192},"
                "{'node': 'secondary', 'path': '/first', 'offset': 409600000, 'length': 4096},"
                "{'node': 'secondary', 'path': '/second', 'length': 2457600, 'repaired': true}]}}");
    rig_run(100);
    rig_restart();
    assert_json(rig_verify(deep).report, "{'deep': {'resumed': false, 'damage': []}}");
    rig_end();
}

START_TEST(deep_verify_reports_what_it_cannot_repair)
{
    rig_start(8);
    file_id file = rig_create("file", 400);
    for (uint64_t block = 0; block < 200; block += 2)
        rig_rot(&primary, file, block);
    rig_rot(&primary, file, 300);
    rig_rot(&secondary, file, 300);
    struct verify_outcome outcome = rig_verify(deep);
    assert_json(outcome.report, "{'ok': false, 'finished': true, 'differences': 0, 'deep': "
                                "{'blocks_repaired': 100, 'blocks_unrepaired': 2}}");
    assert_contains(outcome.verify.summary.text, "/file, bytes 1228800-1232895, on the primary");
    rig_connect(false);
    ck_assert_uint_eq(rig_verify((struct verify){.deep = true, .alone = true}).verify.unrepaired,
                      1);
    rig_end();
}

START_TEST(an_unreadable_block_is_rewritten)
{
    rig_start(9);
    rig_create("file", 1);
    primary.copy.data->fault = (struct disk_fault){.operations = DISK_READ, .error = -EIO};
    assert_json(rig_verify(deep).report, "{'ok': true, 'deep': {'blocks_repaired': 1}}");
    rig_end();
}

START_TEST(deep_verify_keeps_its_rate_and_lets_plain_ones_pass)
{
    rig_start(10);
    rig_create("file", 2560);
    uint64_t start_us = world.now_us;
    struct verify_outcome slow;
    rig_begin_verify(&slow, (struct verify){.deep = true, .rate_bytes = MIB});
    rig_run(5000);
    assert_json(rig_verify((struct verify){0}).report, "{'ok': true}");
    struct integrity_status status = rig_status(&primary);
    ck_assert(status.deep && status.deep_bytes_total == 20 * MIB);
    ck_assert(status.deep_bytes_done >= 9 * MIB && status.deep_bytes_done <= 12 * MIB);
    integrity_set_deep_rate(primary.integrity, 0);
    rig_run_until(&slow.done);
    ck_assert_uint_lt(world.now_us - start_us, 5500000);
    rig_end();
}

START_TEST(deep_verify_resumes_after_a_power_cut_and_forgets_no_damage)
{
    rig_start(11);
    file_id file = rig_create("file", 2560);
    rig_rot(&primary, file, 1100);
    rig_rot(&secondary, file, 1100);
    struct verify_outcome slow;
    rig_begin_verify(&slow, (struct verify){.deep = true, .rate_bytes = MIB});
    rig_run(8000);
    rig_restart();
    ck_assert(rig_status(&primary).deep_unfinished && rig_status(&secondary).deep_unfinished);
    uint64_t before[] = {primary.copy.data->read_bytes, secondary.copy.data->read_bytes};
    assert_json(rig_verify(deep).report,
                "{'deep': {'resumed': true, 'bytes_read': 20971520, 'blocks_unrepaired': 2}}");
    ck_assert_uint_lt(primary.copy.data->read_bytes - before[0], 7 * MIB);
    ck_assert_uint_lt(secondary.copy.data->read_bytes - before[1], 7 * MIB);
    rig_run(100);
    ck_assert(!rig_status(&primary).deep_unfinished && !rig_status(&secondary).deep_unfinished);
    rig_end();
}

UNIT_MAIN("heal", either_side_heals_from_the_other_even_from_a_cold_disk,
          a_block_that_is_bad_on_both_is_lost_until_it_is_overwritten,
          other_content_on_the_peer_is_never_taken, a_peer_that_is_behind_or_ahead_is_no_loss,
          healing_ends_cleanly_without_a_peer, a_missing_data_file_is_fetched_in_runs,
          deep_verify_finds_names_and_repairs_on_both_sides,
          deep_verify_reports_what_it_cannot_repair, an_unreadable_block_is_rewritten,
          deep_verify_keeps_its_rate_and_lets_plain_ones_pass,
          deep_verify_resumes_after_a_power_cut_and_forgets_no_damage)

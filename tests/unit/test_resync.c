/* A sender and a receiver, in cases that need exact content or timing. The simulator has the rest.
 */
#include "fs/changemap.h"
#include "fs/posix.h"
#include "resync/receiver.h"
#include "resync/sender.h"
#include "tests/unit/integrity_rig.h"
#include "tests/unit/unit.h"

#define BLOCKS 64

static struct sender *sender;
static struct receiver receiver;
static uint64_t sent_bytes, parted_osn;

static int to_sender(uint8_t type, struct reader *body)
{
    return sender_receive(sender, type, body);
}

static int to_receiver(uint8_t type, struct reader *body)
{
    return receiver_receive(&receiver, type, body);
}

static void wake(void *context)
{
    (void)context;
}

/* Leaves the primary alone, with a file that both copies have. */
static file_id start(uint64_t blocks)
{
    rig_start(1);
    primary.receive = to_sender;
    secondary.receive = to_receiver;
    sender = sender_new(&(struct sender_config){&primary.copy.machine.host.host, primary.copy.store,
                                                &primary.wire, primary.integrity, &sent_bytes,
                                                .wake = wake});
    return rig_create("file", blocks);
}

static void disconnect(void)
{
    sender_stop(sender);
    receiver_stop(&receiver);
    rig_connect(false);
    changemap_set_unseen(primary.copy.store, store_applied_osn(primary.copy.store));
}

static void go_alone(void)
{
    parted_osn = store_applied_osn(primary.copy.store);
    map_begin(primary.copy.store, &primary.copy.machine.host.host, parted_osn);
    disconnect();
}

static void run(uint64_t duration_ms)
{
    for (uint64_t i = 0; i < duration_ms; i++) {
        ASSERT(sender_run(sender, 0) >= 0);
        receiver_run(&receiver);
        rig_run(1);
    }
}

static void begin_resync(bool by_digests)
{
    struct progress progress;
    progress_load(secondary.copy.store, &progress);
    rig_connect(true);
    changemap_set_seen(primary.copy.store);
    sent_bytes = 0;
    sender_start(sender, by_digests || !map_covers(primary.copy.store, parted_osn, &progress),
                 &progress);
    receiver_start(&receiver, &secondary.copy.machine.host.host, secondary.copy.store,
                   &secondary.wire);
    run(200);
}

static void resync(bool by_digests)
{
    begin_resync(by_digests);
    ck_assert(sender_finished(sender) && receiver_drained(&receiver));
    disconnect();
}

static void end(void)
{
    sender_free(sender);
    rig_end();
}

static void commit_alone(struct buffer *change)
{
    copy_apply(&primary.copy, buffer_bytes(change));
    sender_forward(sender, store_applied_osn(primary.copy.store), buffer_bytes(change));
    buffer_free(change);
    run(5);
}

static void write_alone(file_id file, uint64_t count, uint64_t stamp)
{
    struct buffer change = {0};
    copy_add_write(&change, file, 0, count, stamp);
    commit_alone(&change);
}

/* The secondary's disk gets other content for a block, and its rows do not. Then the primary writes
 * the first content again, so the checksums of the two copies agree. */
static void change_a_block_and_change_it_back(file_id file)
{
    secondary.copy.database->commit_error = -ENOSPC;
    secondary.copy.data->keep_percent = 0;
    write_alone(file, 1, 2);
    store_destage(secondary.copy.store);
    run(50);
    secondary.copy.machine.host.jobs_hang_until_us = UINT64_MAX / 4;
    secondary.copy.database->commit_error = 0;
    write_alone(file, 1, 1);
}

static void cut_the_secondarys_power(void)
{
    disconnect();
    secondary.copy.machine.host.jobs_hang_until_us = 0;
    rig_restart_side(&secondary);
}

START_TEST(digests_do_not_hide_a_block_that_a_power_cut_left_ahead_of_its_checksum)
{
    file_id file = start(BLOCKS);
    go_alone();
    begin_resync(true);
    change_a_block_and_change_it_back(file);
    cut_the_secondarys_power();
    ck_assert_int_eq(rig_read(&secondary, file, 0, 1), -EBADMSG);
    resync(true);
    ck_assert_int_eq(rig_read(&secondary, file, 0, BLOCKS), 0);
    end();
}
END_TEST

START_TEST(marks_outlast_progress_that_is_not_durable)
{
    file_id file = start(BLOCKS);
    go_alone();
    begin_resync(false);
    change_a_block_and_change_it_back(file);
    disconnect();
    begin_resync(false);
    cut_the_secondarys_power();
    ck_assert_int_eq(rig_read(&secondary, file, 0, 1), -EBADMSG);
    resync(false);
    ck_assert_int_eq(rig_read(&secondary, file, 0, BLOCKS), 0);
    end();
}
END_TEST

START_TEST(a_digest_resync_does_not_send_again_what_was_delivered)
{
    file_id file = start(BLOCKS);
    go_alone();
    write_alone(file, BLOCKS, 2);
    resync(false);
    ck_assert_uint_gt(sent_bytes, BLOCKS * FS_BLOCK_SIZE);
    resync(true);
    ck_assert_uint_lt(sent_bytes, FS_BLOCK_SIZE);
    end();
}
END_TEST

static void delete_a_preallocated_file(bool by_digests)
{
    file_id file = start(0);
    struct buffer change = {0};
    change_add(&change, &(struct item){.kind = ITEM_ALLOCATE, .file = file, .count = BLOCKS});
    rig_replicate(buffer_bytes(&change));
    buffer_free(&change);
    rig_run(1);
    struct view *view = store_committed(secondary.copy.store);
    ck_assert_uint_eq(view_used_bytes(view, file), BLOCKS * FS_BLOCK_SIZE);

    go_alone();
    struct posix_context context = {.view = store_staged(primary.copy.store)};
    struct fs_request request = {.op = FS_UNLINK, .dir = FS_ROOT, .name = "file"};
    ck_assert_int_eq(posix_plan(&context, &request, &change), 0);
    commit_alone(&change);
    if (by_digests)
        go_alone();
    resync(by_digests);
    ck_assert_uint_eq(view_used_bytes(view, file), 0);
    end();
}

START_TEST(a_deleted_file_gives_back_what_was_preallocated)
{
    delete_a_preallocated_file(false);
    delete_a_preallocated_file(true);
}
END_TEST

UNIT_MAIN("resync", digests_do_not_hide_a_block_that_a_power_cut_left_ahead_of_its_checksum,
          marks_outlast_progress_that_is_not_durable,
          a_digest_resync_does_not_send_again_what_was_delivered,
          a_deleted_file_gives_back_what_was_preallocated)

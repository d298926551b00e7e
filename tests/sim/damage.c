/* Scripts in which a log or a block is damaged. */
#include "tests/sim/damage.h"

#include <sys/stat.h>

#include "fs/posix.h"
#include "fs/snapshot.h"
#include "nvlog/format.h"
#include "resync/progress.h"
#include "tests/sim/script.h"

#define FIRST_FILL 1
#define OTHER_FILL 2

static uint64_t offset_of_last_batch(struct sim_node *node)
{
    struct disk *disk = &node->box.log->disk;
    struct label label = {.owner = node->status.copy, .ring_size = node->sim->profile.log_size};
    struct file *file;
    uint64_t found = 0, newest_osn = 0;
    EXPECT(disk->ops->open(disk, "nvlog", FILE_READ_ONLY, &file) == 0);
    for (uint64_t offset = 0; offset < label.ring_size; offset += DISK_ALIGNMENT) {
        uint8_t block[DISK_ALIGNMENT];
        struct batch_header header;
        EXPECT(file->ops->read(file, block, sizeof(block), RING_OFFSET + offset) == 0);
        if (batch_header_decode(&label, offset, block, &header) && header.first_osn > newest_osn) {
            newest_osn = header.first_osn;
            found = RING_OFFSET + offset;
        }
    }
    file->ops->close(file);
    return found;
}

static bool root_has_odd_mode(struct view *view)
{
    struct fs_request request = {.op = FS_GETATTR, .caller.permitted = true, .file = FS_ROOT};
    EXPECT(posix_query(&(struct posix_context){.view = view}, &request) == 0);
    return (request.attr.mode & ALLPERMS) == ODD_MODE;
}

void last_batch_rots_and_its_node_goes_on_alone(struct sim *sim)
{
    start_pair(sim, true);
    rest(sim);
    perform(&sim->nodes[0],
            &(struct fs_request){
                .op = FS_SETATTR, .file = FS_ROOT, .set = FS_SET_MODE, .values.mode = ODD_MODE});
    struct sim_node *rotten = &sim->nodes[sim_chance(sim, 50)], *sound = node_peer(rotten);
    fault_crash(sound, CRASH_POWER, NEVER);
    fault_crash(rotten, CRASH_POWER, 0);
    EXPECT(
        memory_disk_rot(rotten->box.log, "nvlog",
                        offset_of_last_batch(rotten) + sim_between(sim, 0, 2 * BATCH_HEADER_SIZE)));
    /* The doubt must outlast a restart, which leaves no trace of the batch. */
    sim_run(sim, sim_between(sim, 0, 4 * SECOND));
    fault_crash(rotten, CRASH_POWER, 0);
    sim->clients_rest = false;
    sim_await_change(sim);

    sim_recover(sim);
    struct store *store = replica_store(sound->replica);
    EXPECT(root_has_odd_mode(store_committed(store)) ||
           (node_status(sound)->kept_diverged &&
            root_has_odd_mode(snapshot_view(store, SNAPSHOT_DIVERGED))));
}

static void write_block(struct sim *sim, file_id file, uint8_t fill)
{
    uint8_t block[FS_BLOCK_SIZE];
    memset(block, fill, sizeof(block));
    perform(&sim->nodes[0],
            &(struct fs_request){.op = FS_WRITE, .file = file, .data = {block, sizeof(block)}});
}

/* Leaves a pair at rest with a file of one block. */
static file_id make_file(struct sim *sim, bool witness)
{
    start_pair(sim, witness);
    rest(sim);
    struct fs_request create = {
        .op = FS_CREATE, .dir = FS_ROOT, .name = "block", .values.mode = S_IFREG | 0666};
    perform(&sim->nodes[0], &create);
    write_block(sim, create.attr.id, FIRST_FILL);
    sim_run(sim, 7 * SECOND);
    return create.attr.id;
}

static void rot_block(struct sim_node *node, file_id file)
{
    struct block_home home;
    EXPECT(store_where(store_committed(replica_store(node->replica)), file, 0, &home) == 0);
    EXPECT(home.is_written && memory_disk_rot(node->box.data, home.name, home.offset));
}

/* The same, and the block has rotted on the primary. */
static file_id make_rotten_file(struct sim *sim, bool witness)
{
    file_id file = make_file(sim, witness);
    rot_block(&sim->nodes[0], file);
    return file;
}

static void remove_file(struct sim *sim)
{
    perform(sim_recover(sim),
            &(struct fs_request){.op = FS_UNLINK, .dir = FS_ROOT, .name = "block"});
    sim->clients_rest = false;
}

/* The peer has the block, and may be serving by the time that the fetch fails. */
void lease_ends_during_a_heal(struct sim *sim)
{
    uint8_t block[FS_BLOCK_SIZE];
    struct fs_request read = {.op = FS_READ,
                              .file = make_rotten_file(sim, true),
                              .out = block,
                              .out_size = sizeof(block)};
    isolate(&sim->nodes[0], NEVER);
    submit(&sim->nodes[0], &read);
    sim_run(sim, 15 * SECOND);
    EXPECT(!is_answered(&read) && b_serves(sim));
    sim_recover(sim);
    EXPECT(is_answered(&read) && read.result == FS_NOT_SERVING);
    remove_file(sim);
}

/* The reset comes just before the fetch leaves, or while it is on its way. */
void connection_resets_during_a_heal(struct sim *sim)
{
    struct sim_node *primary = &sim->nodes[0];
    uint8_t block[FS_BLOCK_SIZE];
    struct fs_request read = {.op = FS_READ,
                              .file = make_rotten_file(sim, sim_chance(sim, 50)),
                              .out = block,
                              .out_size = sizeof(block)};
    fault_block(sim, 1, 0, 100 * MS);
    submit(primary, &read);
    sim_run(sim, sim_chance(sim, 50) ? 0 : 50 * MS);
    socket_reset(primary->connections[CHANNEL_DATA]);
    sim_run(sim, 5 * SECOND);
    EXPECT(is_answered(&read) && read.result == 0 && block[0] == FIRST_FILL);
    remove_file(sim);
}

/* A peer that stays away is waited for once, and not by every read. */
void peer_stays_away_from_a_heal(struct sim *sim)
{
    uint8_t block[FS_BLOCK_SIZE];
    struct fs_request read = {.op = FS_READ,
                              .file = make_rotten_file(sim, sim_chance(sim, 50)),
                              .out = block,
                              .out_size = sizeof(block)};
    fault_crash(&sim->nodes[1], CRASH_PROCESS, NEVER);
    submit(&sim->nodes[0], &read);
    sim_run(sim, 5 * SECOND);
    EXPECT(is_answered(&read) && read.result == -EIO);
    submit(&sim->nodes[0], &read);
    sim_run(sim, 500 * MS);
    EXPECT(is_answered(&read) && read.result == -EIO);
    remove_file(sim);
}

/* Blocks that are changed and then changed back, so that checksums and digests show nothing. */

static bool view_reads(struct view *view, file_id file, uint8_t fill)
{
    uint8_t block[FS_BLOCK_SIZE];
    struct miss miss;
    return view_read(view, file, 0, 1, block, READ_BLOCKING, &miss) == 0 && block[0] == fill;
}

static bool node_reads(struct sim_node *node, file_id file, uint8_t fill)
{
    return view_reads(store_committed(replica_store(node->replica)), file, fill);
}

static bool secondary_reads(struct sim *sim, file_id file, uint8_t fill)
{
    return node_reads(&sim->nodes[sim->nodes[0].tenure != NULL], file, fill);
}

/* The block reaches the pool, and nothing else of the node's store is durable. */
static void write_out_without_rows(struct sim_node *node, file_id file)
{
    struct sim *sim = node->sim;
    struct box *box = &node->box;
    struct store *store = replica_store(node->replica);
    struct block_home home;
    uint64_t end_us = sim->world.now_us + 10 * SECOND;
    box->database->commit_error = -ENOSPC;
    box->machine.host.jobs_hang_until_us = 0;
    store_destage(store);
    while (store_where(store_committed(store), file, 0, &home) != 0 || !home.is_written) {
        EXPECT(sim->world.now_us < end_us);
        sim_run(sim, MS);
    }
    box->machine.host.jobs_hang_until_us = NEVER;
    box->database->commit_error = 0;
    box->data->keep_percent = 0;
}

static void let_data_run_ahead(struct sim *sim, file_id file)
{
    uint64_t end_us = sim->world.now_us + 10 * SECOND;
    while (!secondary_reads(sim, file, OTHER_FILL)) {
        EXPECT(sim->world.now_us < end_us);
        sim_run_turns(sim, 10, 1);
    }
    write_out_without_rows(&sim->nodes[1], file);
}

static file_id resync_the_other_content(struct sim *sim)
{
    file_id file = make_file(sim, sim_chance(sim, 50));
    isolate(&sim->nodes[1], NEVER);
    write_block(sim, file, OTHER_FILL);
    faults_heal(sim);
    let_data_run_ahead(sim, file);
    return file;
}

static void expect_first_content(struct sim *sim, file_id file)
{
    sim_recover(sim);
    EXPECT(secondary_reads(sim, file, FIRST_FILL));
    remove_file(sim);
}

static void set_on(struct sim_node *node, const char *setting)
{
    operator_command(node, COMMAND_SET, 0, setting);
    sim_await(node->sim, operator_idle, "the setting");
}

static bool b_has_a_patch(struct sim *sim)
{
    struct progress progress = {0};
    if (sim->nodes[1].replica != NULL)
        progress_load(replica_store(sim->nodes[1].replica), &progress);
    return progress.map != 0;
}

/* The progress then has the primary's last OSN, and a cursor that has not come to the block. */
static void start_anew_after_the_first_patch(struct sim *sim)
{
    set_on(&sim->nodes[0], "resync-rate=4KiB");
    faults_heal(sim);
    sim_await(sim, b_has_a_patch, "the first patch");
    operator_command(&sim->nodes[0], COMMAND_RESYNC, COMMAND_FULL, "");
    operator_command(&sim->nodes[0], COMMAND_SET, 0, "resync-rate=0");
}

void digests_meet_a_block_that_changed_back(struct sim *sim)
{
    file_id file = resync_the_other_content(sim);
    fault_crash(&sim->nodes[1], CRASH_POWER, NEVER);
    write_block(sim, file, FIRST_FILL);
    operator_command(&sim->nodes[0], COMMAND_RESYNC, COMMAND_FULL, "");
    if (sim_chance(sim, 50))
        start_anew_after_the_first_patch(sim);
    expect_first_content(sim, file);
}

void resync_resumes_ahead_of_what_is_durable(struct sim *sim)
{
    struct sim_node *secondary = &sim->nodes[1];
    file_id file = resync_the_other_content(sim);
    write_block(sim, file, FIRST_FILL);
    sim_run(sim, 100 * MS);
    isolate(secondary, 3 * SECOND);
    sim_run(sim, 6 * SECOND);
    fault_crash(secondary, CRASH_POWER, 0);
    expect_first_content(sim, file);
}

/* Unpairing stops the change map, and `b` does not hear of it. */
void marks_are_lost_for_a_block_that_changed_back(struct sim *sim)
{
    struct sim_node *primary = &sim->nodes[0], *secondary = &sim->nodes[1];
    file_id file = resync_the_other_content(sim);
    fault_crash(secondary, CRASH_POWER, NEVER);
    write_block(sim, file, FIRST_FILL);
    sim_run(sim, 5 * SECOND);
    operator_command(primary, COMMAND_UNPAIR, 0, "");
    sim_await(sim, operator_idle, "the unpairing");
    operator_pair(primary, secondary, sim->profile.witness ? "witness=" WITNESS_ADDRESS : "");
    expect_first_content(sim, file);
}

/* The lost record had reached the data file, and no resync has a reason to send that block. */
static file_id lose_the_record_of_the_other_content(struct sim *sim)
{
    struct sim_node *secondary = &sim->nodes[1];
    file_id file = make_file(sim, sim_chance(sim, 50));
    secondary->box.machine.host.jobs_hang_until_us = NEVER;
    write_block(sim, file, OTHER_FILL);
    uint64_t offset = offset_of_last_batch(secondary);
    let_data_run_ahead(sim, file);
    for (unsigned count = 0; count < 4; count++)
        write_block(sim, file, FIRST_FILL);
    fault_crash(secondary, CRASH_POWER, 0);
    EXPECT(memory_disk_rot(secondary->box.log, "nvlog", offset + BATCH_HEADER_SIZE));
    return file;
}

void log_loses_the_record_of_a_block_that_changed_back(struct sim *sim)
{
    file_id file = lose_the_record_of_the_other_content(sim);
    faults_heal(sim);
    sim_run_turns(sim, 5 * SECOND, sim_between(sim, 0, 60));
    if (sim_chance(sim, 50))
        fault_crash(&sim->nodes[0], CRASH_POWER, 0);
    expect_first_content(sim, file);
}

static bool a_verifies_deeply(struct sim *sim)
{
    return node_status(&sim->nodes[0])->integrity.deep;
}

/* The resync is over, and its deep verify is too slow to come to the damaged block. */
static file_id begin_the_deep_verify_slowly(struct sim *sim)
{
    file_id file = lose_the_record_of_the_other_content(sim);
    set_on(&sim->nodes[0], "deep-verify-rate=4KiB");
    faults_heal(sim);
    sim_await(sim, a_verifies_deeply, "the deep verify");
    sim_run(sim, SECOND);
    EXPECT(!secondary_reads(sim, file, FIRST_FILL));
    EXPECT(!sim_is_in_sync(sim) && strstr(node_status(&sim->nodes[0])->problem, "deep") != NULL);
    return file;
}

/* Neither a switchover, nor a takeover, nor a restart of the primary makes the damaged copy
 * current. */
void roles_change_before_damage_is_found(struct sim *sim)
{
    struct sim_node *primary = &sim->nodes[0];
    file_id file = begin_the_deep_verify_slowly(sim);
    operator_command(&sim->nodes[1], COMMAND_SWITCHOVER, 0, "");
    sim_await(sim, operator_idle, "the refusal");
    fault_crash(primary, CRASH_POWER, 10 * SECOND);
    sim_run(sim, 9 * SECOND);
    EXPECT(!b_serves(sim));
    sim_await(sim, a_serves, "the restart");
    set_on(primary, "deep-verify-rate=0");
    sim_await(sim, sim_is_in_sync, "the pair to come into sync");
    EXPECT(secondary_reads(sim, file, FIRST_FILL));
    expect_first_content(sim, file);
}

void primary_is_verified_alone_before_damage_is_found(struct sim *sim)
{
    struct sim_node *primary = &sim->nodes[0];
    file_id file = begin_the_deep_verify_slowly(sim);
    isolate(&sim->nodes[1], NEVER);
    sim_run(sim, 10 * SECOND);
    set_on(primary, "deep-verify-rate=0");
    int64_t before_ns = node_status(primary)->integrity.last_deep_verify_ns;
    operator_command(primary, COMMAND_VERIFY, COMMAND_DEEP, "");
    sim_await(sim, operator_idle, "the deep verify");
    EXPECT(node_status(primary)->integrity.last_deep_verify_ns > before_ns);
    expect_first_content(sim, file);
}

void copy_with_a_damaged_log_is_promoted(struct sim *sim)
{
    struct sim_node *promoted = &sim->nodes[1];
    file_id file = lose_the_record_of_the_other_content(sim);
    fault_crash(&sim->nodes[0], CRASH_POWER, NEVER);
    promoted->box.machine.host.jobs_hang_until_us = 0;
    sim_run(sim, 2 * SECOND);
    operator_force(promoted, 0);
    sim_await(sim, b_serves, "the promotion");
    if (sim_chance(sim, 50))
        fault_crash(promoted, CRASH_POWER, 0);
    EXPECT(sim_recover(sim) == promoted);
    sim_run(sim, 10 * SECOND);
    EXPECT(node_reads(promoted, file, FIRST_FILL));
    expect_first_content(sim, file);
}

/* Nothing in the log of `b` says that its last record was committed, and `a` has never had it. */
void primary_lacks_a_record_that_reached_the_data_file(struct sim *sim)
{
    struct sim_node *primary = &sim->nodes[0], *secondary = &sim->nodes[1];
    file_id file = make_file(sim, true);
    box_assign(&sim->backup, &primary->box);
    secondary->box.machine.host.jobs_hang_until_us = NEVER;
    write_block(sim, file, OTHER_FILL);
    let_data_run_ahead(sim, file);
    fault_crash(secondary, CRASH_POWER, NEVER);
    fault_crash(primary, CRASH_POWER, 0);
    box_assign(&primary->box, &sim->backup);
    sim_await(sim, a_serves, "the backup to serve");
    sim_recover(sim);
    sim_run(sim, 10 * SECOND);
    EXPECT(secondary_reads(sim, file, FIRST_FILL));
    EXPECT(node_status(secondary)->kept_diverged &&
           view_reads(snapshot_view(replica_store(secondary->replica), SNAPSHOT_DIVERGED), file,
                      OTHER_FILL));
    remove_file(sim);
}

/* Both records are held back. The first has run ahead, and the second was never committed. */
void dropped_record_shares_a_block_with_a_kept_one(struct sim *sim)
{
    struct sim_node *primary = &sim->nodes[0];
    file_id file = make_file(sim, true);
    uint8_t blocks[2][FS_BLOCK_SIZE];
    struct fs_request writes[2];
    primary->box.machine.host.jobs_hang_until_us = NEVER;
    fault_block(sim, 1, 0, NEVER);
    for (unsigned at = 0; at < 2; at++) {
        memset(blocks[at], OTHER_FILL + (int)at, FS_BLOCK_SIZE);
        writes[at] =
            (struct fs_request){.op = FS_WRITE, .file = file, .data = {blocks[at], FS_BLOCK_SIZE}};
        submit(primary, &writes[at]);
        sim_run(sim, 300 * MS);
        fault_block(sim, 0, 1, NEVER);
    }
    fault_block(sim, 1, 0, 0);
    sim_run(sim, 400 * MS);
    EXPECT(is_answered(&writes[0]) && !is_answered(&writes[1]));
    write_out_without_rows(primary, file);
    fault_crash(primary, CRASH_POWER, NEVER);
    sim_await(sim, b_serves, "the takeover");
    sim_recover(sim);
    EXPECT(secondary_reads(sim, file, OTHER_FILL) && !node_status(primary)->kept_diverged);
    remove_file(sim);
}

static bool b_holds_the_other_content(struct sim *sim)
{
    struct progress progress;
    progress_load(replica_store(sim->nodes[1].replica), &progress);
    return node_status(&sim->nodes[1])->partial && progress.cursor.phase == CURSOR_END;
}

/* The secondary has a patch from a future that the restored primary never had. That one then gives
 * the same OSNs to other changes, and its map has no mark for the block. */
void restored_primary_resumes_its_old_map(struct sim *sim)
{
    struct sim_node *primary = &sim->nodes[0], *secondary = &sim->nodes[1];
    struct fs_request touch = {
        .op = FS_SETATTR, .file = FS_ROOT, .set = FS_SET_MODE, .values.mode = ODD_MODE};
    file_id file = make_file(sim, true);
    isolate(secondary, NEVER);
    perform(primary, &touch);
    sim_run(sim, 7 * SECOND);
    box_assign(&sim->backup, &primary->box);
    write_block(sim, file, OTHER_FILL);

    faults_heal(sim);
    for (uint64_t end_us = sim->world.now_us + 10 * SECOND; !b_holds_the_other_content(sim);) {
        EXPECT(sim->world.now_us < end_us);
        sim_run_turns(sim, 10, 1);
    }
    /* Either it goes on alone first, or it meets a secondary that is too slow to be planned for. */
    bool meets_first = sim_chance(sim, 50);
    fault_crash(primary, CRASH_POWER, (meets_first ? 25 : 3) * SECOND);
    box_assign(&primary->box, &sim->backup);
    fault_cut(sim, 0, meets_first ? WITNESS : 1, NEVER);
    if (meets_first)
        fault_crawl(secondary, 3 * SECOND, 40 * SECOND);
    sim_await(sim, a_serves, "the backup to serve");
    EXPECT(node_status(secondary)->partial && node_reads(secondary, file, OTHER_FILL));
    for (unsigned count = 0; count < 3; count++)
        perform(primary, &touch);
    expect_first_content(sim, file);
}

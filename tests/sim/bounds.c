#include "tests/sim/bounds.h"

#include <stdio.h>
#include <sys/stat.h>

#include "tests/sim/script.h"

/* A file that the oracle does not know. */
#define VM_NAME "noisy"
#define WRITE_BYTES (8 * KIB)
#define DEPTH 8
/* The limits are well below what the slowest simulated disks take. */
#define MEASURED_SECONDS 8

static const uint8_t data[WRITE_BYTES] = {1, [FS_BLOCK_SIZE] = 2};

/* From here on, clients may be told that there is no space. */
static void set_quota(struct sim_node *node, const char *setting)
{
    node->ran_out_of_space = true;
    operator_command(node, COMMAND_SET, 0, setting);
}

void bounds_change_limit(struct sim_node *node)
{
    static const char *const limits[] = {"iops=20", "iops=300", "rate=512KiB", "rate=4MiB",
                                         "iops=none\nrate=none"};
    struct sim *sim = node->sim;
    char text[64];
    const char *name = tree_name(sim_between(sim, 0, sim_chance(sim, 50) ? 0 : TREE_NAMES - 1));
    snprintf(text, sizeof(text), "%s/%s", name,
             limits[sim_between(sim, 0, ARRAY_SIZE(limits) - 1)]);
    operator_command(node, sim_chance(sim, 85) ? COMMAND_LIMIT : COMMAND_LOAD, 0, text);
}

void bounds_change_quota(struct sim_node *node)
{
    static const char *const quotas[] = {"quota=1MiB", "quota=1500KiB", "quota=none"};
    set_quota(node, quotas[sim_between(node->sim, 0, ARRAY_SIZE(quotas) - 1)]);
}

static struct fs_request write_to(file_id file, uint64_t offset)
{
    return (struct fs_request){
        .op = FS_WRITE, .file = file, .offset = offset, .data = {data, sizeof(data)}};
}

static file_id make_vm(struct sim_node *node)
{
    struct fs_request create = {
        .op = FS_CREATE, .dir = FS_ROOT, .name = VM_NAME, .values.mode = S_IFREG | 0666};
    perform(node, &create);
    return create.attr.id;
}

/* Keeps writes in flight, and returns how many were acknowledged in the time. With `offset` they
 * append from there, and the first refusal ends them. */
static uint64_t write_flat_out(struct sim_node *node, file_id file, uint64_t duration_us,
                               uint64_t *offset)
{
    struct sim *sim = node->sim;
    struct fs_request writes[DEPTH];
    bool flying[DEPTH] = {0};
    uint64_t done = 0, end_us = sim->world.now_us + duration_us;
    for (bool any = true; any; sim_run(sim, MS)) {
        any = false;
        for (size_t i = 0; i < DEPTH; i++) {
            if (flying[i] && is_answered(&writes[i])) {
                flying[i] = false;
                EXPECT(writes[i].result == 0 || (writes[i].result == -ENOSPC && offset != NULL));
                end_us = writes[i].result == 0 ? end_us : 0;
                done += sim->world.now_us < end_us;
            }
            if (!flying[i] && sim->world.now_us < end_us) {
                writes[i] = write_to(file, offset != NULL ? *offset += WRITE_BYTES : 0);
                flying[i] = true;
                submit(node, &writes[i]);
            }
            any |= flying[i];
        }
    }
    return done;
}

static void expect_writes_a_second(struct sim_node *node, file_id file, uint64_t wanted)
{
    uint64_t done = write_flat_out(node, file, MEASURED_SECONDS * SECOND, NULL);
    story(node->name, "has taken %u writes", (unsigned)done);
    EXPECT(10 * done >= 9 * MEASURED_SECONDS * wanted);
    EXPECT(10 * done <= 11 * MEASURED_SECONDS * wanted);
}

static void fail_over(struct sim *sim)
{
    sim_await(sim, has_settled, "automatic failover");
    fault_crash(&sim->nodes[0], CRASH_POWER, NEVER);
    sim_await(sim, b_serves, "the takeover");
}

static file_id start_with_a_vm(struct sim *sim)
{
    start_pair(sim, true);
    sim_await(sim, has_settled, "the last dial");
    return make_vm(&sim->nodes[0]);
}

void limit_holds_after_a_failover(struct sim *sim)
{
    file_id file = start_with_a_vm(sim);
    operator_command(&sim->nodes[sim_chance(sim, 50)], COMMAND_LIMIT, 0,
                     sim_chance(sim, 50) ? VM_NAME "/iops=20" : VM_NAME "/rate=160KiB");
    sim_await(sim, operator_idle, "the limit");
    expect_writes_a_second(&sim->nodes[0], file, 20);
    fail_over(sim);
    expect_writes_a_second(&sim->nodes[1], file, 20);
}

void limit_reaches_a_peer_that_was_away(struct sim *sim)
{
    file_id file = start_with_a_vm(sim);
    write_during_outage(sim);
    operator_command(&sim->nodes[0], COMMAND_LIMIT, 0, VM_NAME "/iops=15");
    sim_await(sim, operator_idle, "the limit");
    sim->clients_rest = false;
    EXPECT(sim_recover(sim) == &sim->nodes[0]);
    fail_over(sim);
    expect_writes_a_second(&sim->nodes[1], file, 15);
}

static void fill_to_the_quota(struct sim_node *node, file_id file, uint64_t *offset)
{
    write_flat_out(node, file, 60 * SECOND, offset);
    uint64_t used = store_used_bytes(replica_store(node->replica));
    EXPECT(used <= 2 * MIB && used > 2 * MIB - DEPTH * WRITE_BYTES);
    struct fs_request overwrite = write_to(file, WRITE_BYTES);
    perform(node, &overwrite);
}

void quota_holds_after_a_failover(struct sim *sim)
{
    file_id file = start_with_a_vm(sim);
    uint64_t offset = 0;
    rest(sim);
    set_quota(&sim->nodes[sim_chance(sim, 50)], "quota=2MiB");
    sim_await(sim, operator_idle, "the setting");
    fill_to_the_quota(&sim->nodes[0], file, &offset);
    EXPECT(sim_is_in_sync(sim));
    fail_over(sim);
    fill_to_the_quota(&sim->nodes[1], file, &offset);
    perform(&sim->nodes[1], &(struct fs_request){.op = FS_UNLINK, .dir = FS_ROOT, .name = VM_NAME});
    struct fs_request write = write_to(make_vm(&sim->nodes[1]), 0);
    perform(&sim->nodes[1], &write);
    sim->clients_rest = false;
}

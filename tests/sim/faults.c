#include <inttypes.h>

#include "tests/sim/sim.h"

#define CRAWL_THAW_US (40 * MS)

static uint64_t now_us(const struct sim *sim)
{
    return sim->world.now_us;
}

static const char *place_name(const struct sim *sim, unsigned place)
{
    return place == WITNESS ? "witness" : sim->nodes[place].name;
}

void fault_crash(struct sim_node *node, enum crash crash, uint64_t down_us)
{
    if (!node->up)
        return;
    node_kill(node, crash);
    node->start_due_us = now_us(node->sim) + down_us;
    if (node->status.partial)
        inspect_older_copy(node);
}

static void freeze_actor(struct actor *actor, uint64_t until_us)
{
    actor->frozen_until_us = MAX(actor->frozen_until_us, until_us);
}

void fault_freeze(struct sim_node *node, uint64_t duration_us)
{
    story(node->name, "freezes for %" PRIu64 " ms", duration_us / MS);
    freeze_actor(node_thread(node), now_us(node->sim) + duration_us);
    freeze_actor(&node->heart, now_us(node->sim) + duration_us);
}

void fault_stall(struct sim_node *node, uint64_t duration_us)
{
    story(node->name, "stalls for %" PRIu64 " ms", duration_us / MS);
    freeze_actor(node_thread(node), now_us(node->sim) + duration_us);
}

void fault_block(struct sim *sim, unsigned from, unsigned to, uint64_t duration_us)
{
    story("network", "blocks %s to %s for %" PRIu64 " ms", place_name(sim, from),
          place_name(sim, to), duration_us / MS);
    sim->blocked_until_us[from][to] = now_us(sim) + duration_us;
}

void fault_cut(struct sim *sim, unsigned first, unsigned second, uint64_t duration_us)
{
    fault_block(sim, first, second, duration_us);
    fault_block(sim, second, first, duration_us);
}

static void repair_disks(struct sim_node *node)
{
    struct box *box = &node->box;
    box->home->fault = box->log->fault = (struct disk_fault){0};
    /* A read that failed may still be on its way to the client. */
    box->data->fault.operations = 0;
    box->data->capacity_bytes = box->home->capacity_bytes;
    box->database->commit_error = 0;
}

static void repair_when_due(void *context)
{
    struct sim_node *node = context;
    if (now_us(node->sim) >= node->disk_fault_until_us)
        repair_disks(node);
}

void fault_hurt(struct sim_node *node, uint64_t duration_us)
{
    node->hurt = true;
    node->disk_fault_until_us = now_us(node->sim) + duration_us;
    world_after(&node->sim->world, NULL, duration_us, repair_when_due, node);
}

void fault_fill_disk(struct sim_node *node, uint64_t room_bytes, uint64_t duration_us)
{
    story(node->name, "has room for %" PRIu64 " KiB for %" PRIu64 " ms", room_bytes / KIB,
          duration_us / MS);
    node->box.data->capacity_bytes = memory_disk_used_bytes(node->box.data) + room_bytes;
    node->ran_out_of_space = true;
    fault_hurt(node, duration_us);
}

void fault_unplug(struct sim_node *node, uint64_t duration_us)
{
    story(node->name, "loses its link to the clients for %" PRIu64 " ms", duration_us / MS);
    node->unplugged_until_us = now_us(node->sim) + duration_us;
}

void fault_hang(struct sim_node *node, unsigned parts, uint64_t duration_us)
{
    story(node->name, "has part %u of its disk hang for %" PRIu64 " ms", parts, duration_us / MS);
    if (parts & PART_LOG)
        node->box.log->writes_hang_until_us = now_us(node->sim) + duration_us;
    if (parts & PART_DATA)
        node->box.machine.host.jobs_hang_until_us = now_us(node->sim) + duration_us;
}

static void crawl_on(void *context)
{
    struct sim_node *node = context;
    if (now_us(node->sim) >= node->crawls_until_us) {
        node->crawl_us = 0;
        return;
    }
    fault_hang(node, PART_LOG | PART_DATA, node->crawl_us);
    if (node->crawl_blocks)
        fault_stall(node, node->crawl_us);
    world_after(&node->sim->world, NULL, node->crawl_us + CRAWL_THAW_US, crawl_on, node);
}

void fault_crawl(struct sim_node *node, uint64_t pause_us, uint64_t duration_us)
{
    bool crawling = node->crawl_us != 0;
    node->crawls_until_us = now_us(node->sim) + duration_us;
    node->crawl_us = pause_us;
    node->crawl_blocks = sim_chance(node->sim, 50);
    if (!crawling)
        crawl_on(node);
}

void fault_lose_large_packets(struct sim *sim, uint64_t duration_us)
{
    story("network", "loses large packets for %" PRIu64 " ms", duration_us / MS);
    sim->large_lost_until_us = now_us(sim) + duration_us;
}

void fault_wipe_witness(struct sim *sim)
{
    story("witness", "starts empty");
    for (size_t at = 0; at < ARRAY_SIZE(sim->witnesses); at++)
        sim->witnesses[at] =
            (struct sim_witness){.ticket.witness = host_new_id(&sim->scratch.machine.host.host)};
}

void fault_lose_disk(struct sim_node *node)
{
    struct sim *sim = node->sim;
    story(node->name, "loses its disk");
    story_count(COVER_REPLACED);
    sim->survivor = node_peer(node);
    sim->survivor_idle_since_us = now_us(sim);
    sim->unsettled = true;
    fault_crash(node, CRASH_POWER, sim_between(sim, 0, 5 * SECOND));
    node_wipe(node);
}

void faults_heal(struct sim *sim)
{
    story("operator", "ends all faults");
    memset(sim->blocked_until_us, 0, sizeof(sim->blocked_until_us));
    sim->slow_until_us = sim->large_lost_until_us = 0;
    sim->profile.witness_loss_percent = 0;
    uint64_t thawed_us = now_us(sim);
    for (struct sim_node *node = sim->nodes; node < sim->nodes + NODES; node++) {
        struct box *box = &node->box;
        box->machine.crash_at_call = 0;
        box->machine.host.jobs_hang_until_us = box->log->writes_hang_until_us = 0;
        node->start_due_us = node->disk_fault_until_us = 0;
        node->unplugged_until_us = node->crawls_until_us = 0;
        node->stays_down = false;
        repair_disks(node);
        thawed_us = MAX(thawed_us, node_thread(node)->frozen_until_us);
    }
    sim_run(sim, thawed_us - now_us(sim) + MS);
}

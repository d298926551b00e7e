/* A host in a simulated world. A job's `work` runs after a seeded delay, and its `done` after
 * another, so jobs finish in any order. Drive it with world_step, world_run or world_settle. */
#pragma once

#include "base/host.h"
#include "tests/support/world.h"

struct memory_host {
    struct host host;
    struct world *world;
    struct actor thread;
    /* Tests may set these at any time. */
    uint64_t latency_us;         /* of jobs and durable writes */
    uint64_t jobs_hang_until_us; /* no job starts before this time of the world */
    int64_t wall_offset_ns;
    /* Set these before the clock is first read. */
    int64_t drift_ppm;
    uint64_t clock_offset_us;
};

void memory_host_init(struct memory_host *host, struct world *world);
/* The process has died: no job or durable write that was under way goes any further. */
void memory_host_kill(struct memory_host *host);
/* How long the world takes, at least, for `duration_us` on this host's clock. */
uint64_t memory_host_world_us(const struct memory_host *host, uint64_t duration_us);

#include "tests/support/memory_host.h"

#define MILLION 1000000
#define WALL_START_NS (1700000000 * (int64_t)1000000000)

static struct memory_host *host_of(struct host *host)
{
    return container_of(host, struct memory_host, host);
}

static uint64_t now_us(struct host *base)
{
    struct memory_host *host = host_of(base);
    int64_t elapsed = (int64_t)host->world->now_us;
    return host->clock_offset_us + (uint64_t)(elapsed + elapsed * host->drift_ppm / MILLION);
}

static int64_t wall_ns(struct host *base)
{
    struct memory_host *host = host_of(base);
    return WALL_START_NS + (int64_t)host->world->now_us * 1000 + host->wall_offset_ns;
}

static void fill_random(struct host *base, void *bytes, size_t size)
{
    random_fill(&host_of(base)->world->random, bytes, size);
}

static void finish_job(void *context)
{
    struct job *job = context;
    job->done(job);
}

static void work_job(void *context)
{
    struct job *job = context;
    struct memory_host *host = job->owner;
    struct world *world = host->world;
    if (host->jobs_hang_until_us > world->now_us) {
        uint64_t wait_us = MIN(host->jobs_hang_until_us - world->now_us, MILLION / 10);
        world_after(world, &host->thread, wait_us, work_job, job);
        return;
    }
    job->work(job);
    world_after(world, &host->thread, world_latency(world, host->latency_us), finish_job, job);
}

static void run(struct host *base, struct job *job)
{
    struct memory_host *host = host_of(base);
    job->owner = host;
    world_after(host->world, &host->thread, world_latency(host->world, host->latency_us), work_job,
                job);
}

void memory_host_init(struct memory_host *host, struct world *world)
{
    *host = (struct memory_host){
        .host = {.now_us = now_us, .wall_ns = wall_ns, .random = fill_random, .run = run},
        .world = world,
        .latency_us = 200,
        .clock_offset_us = MILLION,
    };
}

void memory_host_kill(struct memory_host *host)
{
    host->thread.incarnation++;
    host->thread.frozen_until_us = 0;
}

uint64_t memory_host_world_us(const struct memory_host *host, uint64_t duration_us)
{
    return duration_us * MILLION / (uint64_t)(MILLION + host->drift_ppm) + 2;
}

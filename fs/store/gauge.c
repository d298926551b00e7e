/* Measuring the host's free space. A file system that may have to wait for the answer is asked by a
 * job, and until that is done the last figure stands. */
#include <stdlib.h>

#include "fs/store/state.h"

#define SCARCE_BYTES (16 * MIB)
#define ASKING_INTERVAL_US 2000

struct gauge_task {
    struct store_task task;
    struct store *store;
    struct disk *disk;
    uint64_t asked_us;
    struct disk_space measured;
    int result;
};

static int take_figure(struct store *store, int result, struct disk_space measured,
                       uint64_t asked_us)
{
    struct space *space = &store->space;
    space->measuring_result = result;
    space->measured_us = asked_us;
    if (result < 0)
        return result;
    space->disk = measured;
    space->scarce = measured.free_bytes < store->config.reserve_bytes / 2 + SCARCE_BYTES;
    return 0;
}

static void gauge_work(struct store_task *task)
{
    struct gauge_task *job = container_of(task, struct gauge_task, task);
    job->result = job->disk->ops->space(job->disk, &job->measured);
}

static void gauge_finish(struct store_task *task, bool abandoned)
{
    struct gauge_task *job = container_of(task, struct gauge_task, task);
    struct space *space = &job->store->space;
    space->measuring = false;
    job->measured.free_bytes -= MIN(job->measured.free_bytes, space->taken_meanwhile_bytes);
    if (!abandoned)
        take_figure(job->store, job->result, job->measured, job->asked_us);
    free(job);
}

int space_measure_now(struct store *store)
{
    struct disk_space measured = {0};
    int result = store->config.data->ops->space(store->config.data, &measured);
    return take_figure(store, result, measured, store_now_us(store));
}

int space_measure(struct store *store)
{
    bool may_block = !store->opened || store->blocking || store->config.read_only;
    return may_block || !store->config.data->space_may_wait ? space_measure_now(store)
                                                            : store->space.measuring_result;
}

void space_note_taken(struct store *store, uint64_t bytes)
{
    struct space *space = &store->space;
    space->disk.free_bytes -= MIN(space->disk.free_bytes, bytes);
    space->taken_meanwhile_bytes += bytes;
    space_measure(store);
}

bool store_space_is_older(const struct store *store, uint64_t time_us)
{
    return store->config.data->space_may_wait && store->space.measured_us < time_us;
}

void gauge_step(struct store *store)
{
    struct space *space = &store->space;
    if (!store->config.data->space_may_wait || space->measuring ||
        store_now_us(store) < space->measured_us + ASKING_INTERVAL_US)
        return;
    struct gauge_task *job = xmalloc(sizeof(*job));
    *job = (struct gauge_task){{.work = gauge_work, .finish = gauge_finish},
                               store,
                               store->config.data,
                               .asked_us = store_now_us(store)};
    space->measuring = true;
    space->taken_meanwhile_bytes = 0;
    tasks_start(&store->tasks, &job->task);
}

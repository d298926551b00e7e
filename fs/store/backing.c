/* Taking space for the pool from the host's file system, and giving it back. A segment can be
 * written as soon as it counts as backed; a job reserves its space meanwhile. */
#include <stdlib.h>

#include "fs/store/state.h"

#define STEP_SEGMENTS_MAX 32
#define STEPS_PER_RESERVE 16
#define RETURN_SEGMENTS_MAX 128
#define RETURN_RUNS_MAX 64
#define WINDOW_US 3000000
/* Overwrites go round through free places, and the first write into new space is slow. So as much
 * as they have used in the last two of these stays backed, if the host can spare it. */
#define CHURN_WINDOW_US 30000000
#define CHURN_BLOCKS_MAX (384 * MIB / FS_BLOCK_SIZE)
/* A file is kept this much longer than it is used: XFS adds space to a write past the end. */
#define AHEAD_BLOCKS (2 * GROUP_BLOCKS)
/* The next file is made when the pool is this near to it. */
#define NEXT_FILE_BLOCKS (64 * GROUP_BLOCKS)
#define RETRY_US 200000

struct backing_task {
    struct store_task task;
    struct store *store;
    bool returns;
    struct buffer runs; /* of places */
    uint64_t ahead;     /* a place that the file is to reach, or zero */
    uint64_t next_file; /* a place whose file is to be made, or zero */
    size_t done;
    int result;
};

static chunk_bits usable_segments(const struct pool_group *group)
{
    return group->index == 0 ? ~(chunk_bits)1 : ~(chunk_bits)0;
}

/* Returns how many blocks they have. */
static uint64_t add_runs(struct buffer *runs, const struct pool_group *group, chunk_bits segments)
{
    for (uint64_t first = 0, end; first < GROUP_SEGMENTS; first = end + 1) {
        for (end = first; end < GROUP_SEGMENTS && chunk_bits_have(segments, end);)
            end++;
        struct run run = {group->index * GROUP_BLOCKS + first * SEGMENT_BLOCKS,
                          (end - first) * SEGMENT_BLOCKS};
        if (run.count > 0)
            put_raw(runs, &run, sizeof(run));
    }
    return chunk_bits_count(segments) * SEGMENT_BLOCKS;
}

static chunk_bits lowest(chunk_bits segments, uint64_t count)
{
    chunk_bits rest = segments;
    for (; count > 0 && rest != 0; count--)
        rest &= rest - 1;
    return segments & ~rest;
}

int backing_open(struct store *store, struct error *error)
{
    struct pool *pool = &store->pool;
    for (uint64_t first = 0; first < PLACE_END; first += POOL_FILE_BLOCKS) {
        bool needed = first / GROUP_BLOCKS < pool->group_count;
        int result = poolfiles_open(&store->files, first, needed || first == 0);
        /* The blocks of a file that is missing are damaged, and one that is not needed can wait. */
        if (result == -ENOENT || (is_disk_full(result) && !needed)) {
            if (needed)
                continue;
            break;
        }
        struct file *file = poolfiles_get(&store->files, first);
        uint64_t size = 0, allocated;
        if (result == 0)
            result = file->ops->measure(file, &size, &allocated);
        if (result < 0)
            return error_system(error, result, "cannot open data file %s",
                                pool_file_name(first).text);
        if (size == 0 && !store->config.read_only)
            file->ops->resize(file, AHEAD_BLOCKS * FS_BLOCK_SIZE);
        uint64_t end = first + MIN(howmany(size, FS_BLOCK_SIZE), POOL_FILE_BLOCKS);
        for (uint64_t at = first; at < end; at += GROUP_BLOCKS) {
            struct pool_group *group = pool_group(pool, at / GROUP_BLOCKS);
            group->doubtful = usable_segments(group) & ~group->backed;
        }
    }
    store->backing.unchecked_groups = pool->group_count;
    store->backing.taking.began_us = store->backing.churn.began_us = store_now_us(store);
    return 0;
}

/* The job */

static void backing_work(struct store_task *task)
{
    struct backing_task *job = container_of(task, struct backing_task, task);
    const struct run *runs = (struct run *)job->runs.data;
    if (job->next_file != 0 && poolfiles_prepare(job->store->config.data, job->next_file) < 0)
        job->next_file = 0;
    /* Unlike a resize, this can never cut off what another job has just written. */
    if (job->ahead != 0) {
        struct file *file = poolfiles_get(&job->store->files, job->ahead);
        file->ops->allocate(file, pool_offset(job->ahead), FS_BLOCK_SIZE);
    }
    for (; job->done < job->runs.size / sizeof(*runs); job->done++) {
        struct run run = runs[job->done];
        struct file *file = poolfiles_get(&job->store->files, run.first);
        job->result = (job->returns ? file->ops->punch : file->ops->allocate)(
            file, pool_offset(run.first), run.count * FS_BLOCK_SIZE);
        if (is_disk_full(job->result) && !job->returns)
            return;
    }
}

static void end_return(struct store *store, struct run run)
{
    struct pool_group *group = pool_group(&store->pool, run.first / GROUP_BLOCKS);
    group->returning = 0;
    store->pool.unbacked_from = MIN(store->pool.unbacked_from, group->index);
    store->backing.returning_blocks = 0;
}

/* No content depends on these calls, so any other error is left for a write to meet. */
static void backing_finish(struct store_task *task, bool abandoned)
{
    struct backing_task *job = container_of(task, struct backing_task, task);
    struct store *store = job->store;
    struct backing *backing = &store->backing;
    const struct run *runs = (struct run *)job->runs.data;
    uint64_t owed_before = backing->owed_blocks;
    for (size_t i = 0; i < job->runs.size / sizeof(*runs) && !abandoned; i++) {
        if (job->returns)
            end_return(store, runs[i]);
        else if (i < job->done)
            backing->owed_blocks -= runs[i].count;
        else
            put_raw(&backing->owed, &runs[i], sizeof(*runs));
    }
    if (job->ahead != 0 && !abandoned) {
        struct pool_group *group = pool_group(&store->pool, job->ahead / GROUP_BLOCKS);
        group->doubtful |= chunk_mask(GROUP_SEGMENTS - 1, 1) & ~group->backed;
    }
    if (job->next_file != 0 && !abandoned)
        poolfiles_open_prepared(&store->files, job->next_file);
    bool refused = job->done < job->runs.size / sizeof(*runs);
    buffer_free(&job->runs);
    free(job);
    if (abandoned)
        return;
    backing->running = false;
    if (refused) {
        backing->retry_us = store_now_us(store) + RETRY_US;
        ballast_drop(store);
    }
    space_note_taken(store, (owed_before - backing->owed_blocks) * FS_BLOCK_SIZE);
    backing_step(store);
}

/* The last place of the next group but one, once the pool has grown into a new group. */
static uint64_t place_ahead(struct store *store)
{
    uint64_t group = store->pool.unbacked_from,
             place = group * GROUP_BLOCKS + GROUP_BLOCKS + AHEAD_BLOCKS - 1;
    if (group <= store->backing.extended_for_group ||
        place / POOL_FILE_BLOCKS != group * GROUP_BLOCKS / POOL_FILE_BLOCKS)
        return 0;
    store->backing.extended_for_group = group;
    return poolfiles_get(&store->files, place) != NULL ? place : 0;
}

static uint64_t next_file(const struct store *store)
{
    uint64_t place = store->pool.unbacked_from * GROUP_BLOCKS + NEXT_FILE_BLOCKS;
    return place < PLACE_END && poolfiles_get(&store->files, place) == NULL ? place : 0;
}

static void start(struct store *store, struct buffer *runs, bool returns)
{
    struct backing_task *job = xmalloc(sizeof(*job));
    *job = (struct backing_task){{.work = backing_work, .finish = backing_finish},
                                 store,
                                 returns,
                                 *runs,
                                 .ahead = returns ? 0 : place_ahead(store),
                                 .next_file = returns ? 0 : next_file(store)};
    *runs = (struct buffer){0};
    store->backing.running = true;
    tasks_start(&store->tasks, &job->task);
}

static bool may_start(const struct store *store)
{
    return !store->backing.running && !store->blocking && store->failure == 0;
}

static void pay_owed(struct store *store)
{
    struct backing *backing = &store->backing;
    if (may_start(store) && backing->owed.size > 0 && store_now_us(store) >= backing->retry_us)
        start(store, &backing->owed, false);
}

/* Growing */

static bool grow(struct store *store, uint64_t segments)
{
    struct pool *pool = &store->pool;
    for (; pool->unbacked_from < PLACE_END / GROUP_BLOCKS; pool->unbacked_from++) {
        if (poolfiles_open(&store->files, pool->unbacked_from * GROUP_BLOCKS, true) < 0)
            return false;
        struct pool_group *group = pool_group(pool, pool->unbacked_from);
        chunk_bits added =
            lowest(usable_segments(group) & ~group->backed & ~group->returning, segments);
        if (added == 0)
            continue;
        pool_set_backed(pool, group, group->backed | added);
        store->backing.owed_blocks += add_runs(&store->backing.owed, group, added);
        pay_owed(store);
        return true;
    }
    return false;
}

static uint64_t step_segments(const struct store *store)
{
    uint64_t segments = store->config.reserve_bytes / STEPS_PER_RESERVE / SEGMENT_BYTES;
    return space_is_ample(store) ? MIN(MAX(segments, 1), STEP_SEGMENTS_MAX) : 1;
}

struct run backing_take(struct store *store, uint64_t count, bool long_run)
{
    struct run run;
    while ((run = pool_take(store, count, long_run)).count == 0) {
        if (store->failure < 0 || (long_run && !space_may_grow(store)) ||
            !grow(store, step_segments(store)))
            return run;
    }
    /* So that the job is usually done before the space is needed. */
    if (pool_free_blocks(&store->pool) < step_segments(store) / 2 * SEGMENT_BLOCKS)
        grow(store, step_segments(store));
    return run;
}

/* Giving back */

/* Starts the next window if it is due, and returns whether it was. */
static bool window_step(struct window *window, uint64_t total, uint64_t now_us, uint64_t length_us)
{
    if (now_us < window->began_us + length_us)
        return false;
    *window = (struct window){now_us, total, window->before_this};
    return true;
}

static uint64_t kept_blocks(struct store *store)
{
    struct backing *backing = &store->backing;
    uint64_t taken = store->pool.taken_ever, now_us = store_now_us(store);
    window_step(&backing->churn, backing->replaced_blocks, now_us, CHURN_WINDOW_US);
    if (window_step(&backing->taking, taken, now_us, WINDOW_US)) {
        backing->unchecked_groups = store->pool.group_count;
        space_measure(store);
        ballast_hold(store);
    }
    if (space_is_short(store))
        return 0;
    uint64_t churn = MIN(backing->replaced_blocks - backing->churn.before_last, CHURN_BLOCKS_MAX);
    if (taken == backing->taking.before_last)
        return space_is_ample(store) ? churn : 0;
    return churn + 2 * step_segments(store) * SEGMENT_BLOCKS;
}

static void return_idle(struct store *store)
{
    struct backing *backing = &store->backing;
    struct pool *pool = &store->pool;
    uint64_t free_blocks = pool_free_blocks(pool), kept = kept_blocks(store);
    uint64_t left =
        MIN((free_blocks - MIN(free_blocks, kept)) / SEGMENT_BLOCKS, RETURN_SEGMENTS_MAX);
    struct buffer runs = {0};
    while (backing->unchecked_groups > 0 && runs.size < RETURN_RUNS_MAX * sizeof(struct run)) {
        struct pool_group *group = pool->groups[backing->unchecked_groups - 1];
        bool has_free = group->taken_blocks + SEGMENT_BLOCKS <=
                        chunk_bits_count(group->backed) * SEGMENT_BLOCKS;
        chunk_bits idle = left > 0 && has_free ? lowest(pool_idle_segments(group), left) : 0;
        if ((idle | group->doubtful) != 0 &&
            poolfiles_get(&store->files, group->index * GROUP_BLOCKS) != NULL) {
            pool_set_backed(pool, group, group->backed & ~idle);
            group->returning = idle | group->doubtful;
            group->doubtful = 0;
            add_runs(&runs, group, group->returning);
            backing->returning_blocks += chunk_bits_count(idle) * SEGMENT_BLOCKS;
            left -= chunk_bits_count(idle);
            if (idle != 0 && left == 0)
                break;
        }
        backing->unchecked_groups--;
    }
    if (runs.size > 0)
        start(store, &runs, true);
}

void backing_step(struct store *store)
{
    /* What is owed comes first, unless it is waiting for the room that this may make. */
    pay_owed(store);
    if (may_start(store) && store->backing.may_return)
        return_idle(store);
}

void backing_retry(struct store *store)
{
    store->backing.retry_us = 0;
    backing_step(store);
}

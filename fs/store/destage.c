/* Making the applied state durable: one job writes the blocks, and the next commits the rows and
 * the OSN. The first also runs by itself, so that blocks leave memory early and in small bursts. */
#include <stdlib.h>

#include "base/log.h"
#include "fs/store/state.h"

#define STORE_FORMAT 2

#define HEAVY_WEIGHT (24 * MIB)
/* On a full disk a commit must fit into the room that the database keeps for itself. */
#define HEAVY_WEIGHT_WHEN_SCARCE MIB
#define HEAVY_LAYERS 4
#define HEAVY_UNWRITTEN_BYTES (12 * MIB)
/* A recovery reads what is pinned, and what is freed is of no use until the destage. */
#define HEAVY_POOL_BYTES (128 * MIB)
/* The first write into new space is slow. So before the pool grows, so much is freed so often. */
#define RECYCLED_BYTES (8 * MIB)
#define RECYCLE_US 400000
#define RETRY_DELAY_US 200000
#define QUIET_US 10000000 /* after which a full disk is news again */

struct destage {
    struct store_task task;
    struct store *store;
    const struct poolfiles *files;
    struct database *database;
    struct layers layers;
    uint64_t osn, end_place;
    bool synced; /* the blocks are */
    int result;
    struct error error;
};

struct block_job {
    struct store_task task;
    struct store *store;
    struct treap *blocks;
    struct pool_writer writer;
    struct destage *destage; /* that waits for it, or NULL */
    int result;
    struct error error;
};

int destage_load(struct store *store, struct error *error)
{
    struct bytes value;
    struct row row;
    if (table_get(store, META_KEY(META_STATE, 0), &value) < 0) {
        /* Format 1 writes data files before its first commit. */
        store->adoption.adopted = adopted_has_files(store->config.data);
        if (table_seek(store, TABLE_KEY(TABLE_META), key_end(), &row) == -ENOENT)
            return 0;
        return error_set(error, -EIO, "the database is damaged: its state row is unreadable");
    }
    struct reader reader = reader_of(value);
    uint32_t format = get_u32(&reader);
    if (format > STORE_FORMAT)
        return error_set(error, -EPROTONOSUPPORT,
                         "the store has the newer format %u, and this program knows format %u",
                         format, STORE_FORMAT);
    store->applied_osn = store->destaging.osn = get_u64(&reader);
    store->adoption.adopted = true;
    if (format == STORE_FORMAT) {
        store->destaging.started = store->destaging.finished = get_u64(&reader);
        store->space.promised_blocks = get_u64(&reader);
        store->adoption.adopted = get_u8(&reader) != 0;
        store->destaging.format_is_durable = true;
    }
    if (!reader_done(&reader))
        return error_set(error, -EIO, "the database is damaged: its state row is malformed");
    return 0;
}

static int commit_rows(struct destage *destage)
{
    /* Rows that name unsynced data would, after a power cut, call it damaged. */
    ASSERT(destage->synced);
    struct database *database = destage->database;
    int result = database->ops->begin(database);
    if (result < 0)
        return result;
    result = layers_write(&destage->layers, database);
    if (result == 0)
        return database->ops->commit(database);
    database->ops->abort(database);
    return result;
}

static void destage_work(struct store_task *task)
{
    struct destage *destage = container_of(task, struct destage, task);
    destage->result = poolfiles_check_names(destage->files, destage->end_place, &destage->error);
    if (destage->result < 0)
        return;
    destage->result = commit_rows(destage);
    if (destage->result < 0)
        error_system(&destage->error, destage->result, "cannot commit to the database");
}

static void destage_free(struct destage *destage)
{
    layers_close(&destage->layers);
    free(destage);
}

void destage_wait_for_room(struct store *store)
{
    struct destaging *state = &store->destaging;
    if (state->retry_us == 0 || store_now_us(store) > state->retry_us + QUIET_US)
        log_warn("the disk is full: waiting for room to store what is committed");
    if (!state->wanted)
        state->retry_us = store_now_us(store) + RETRY_DELAY_US;
    state->dirty = state->wanted = true;
}

static void back_off(struct store *store)
{
    destage_wait_for_room(store);
    store->destaging.retry_us = store_now_us(store) + RETRY_DELAY_US;
    ballast_drop(store);
}

/* Returns whether the destage took place. One that found no room is simply made again: unlike a
 * failed sync, it has lost nothing, because memory still holds all of it. */
static bool conclude(struct destage *destage)
{
    struct store *store = destage->store;
    struct destaging *state = &store->destaging;
    struct error error = destage->error;
    uint64_t osn = destage->osn;
    int result = destage->result;
    /* Only what this destage wrote may be forgotten. */
    ASSERT(state->finished < state->started && state->layer_count == destage->layers.sealed_count);
    ASSERT(layers_start_with(&store->committed.layers, &destage->layers));
    destage_free(destage);
    if (is_disk_full(result) && !store->blocking) {
        back_off(store);
        /* Each try seals one more, and the disk may stay full for days. */
        layers_merge(&store->committed.layers);
        state->layer_count = 0;
        /* Its number stays used: a caller may be waiting for the next one already. */
        return false;
    }
    if (result == 0) {
        result =
            layers_rebase(&store->committed.layers, store->config.database, state->layer_count);
        if (result < 0)
            error_system(&error, result, "cannot read the database");
    }
    state->layer_count = 0;
    if (result < 0) {
        store_fail(store, result, &error);
        return false;
    }
    state->finished = state->started;
    state->osn = osn;
    state->format_is_durable = true;
    if (store->pool.freed.sealed > 0)
        store->backing.unchecked_groups = store->pool.group_count;
    pool_destaged(store);
    return true;
}

static void start_next(struct store *store)
{
    if (store->destaging.wanted)
        store_destage(store);
    destage_if_heavy(store);
}

static void destage_finish(struct store_task *task, bool abandoned)
{
    struct destage *destage = container_of(task, struct destage, task);
    struct store *store = destage->store;
    if (abandoned) {
        destage_free(destage);
        return;
    }
    if (!conclude(destage) || store->failure < 0)
        return;
    ballast_hold(store);
    start_next(store);
    if (store->config.destaged != NULL)
        store->config.destaged(store->config.context);
}

static struct destage *seal(struct store *store)
{
    /* Two at once could commit in either order. */
    ASSERT(store->destaging.layer_count == 0 && !store->config.read_only);
    struct buffer value = {0};
    put_u32(&value, STORE_FORMAT);
    put_u64(&value, store->applied_osn);
    put_u64(&value, store->destaging.started + 1);
    put_u64(&value, store->space.promised_blocks);
    put_u8(&value, store->adoption.adopted);
    table_put(store, META_KEY(META_STATE, 0), buffer_bytes(&value));
    buffer_free(&value);
    pool_seal(store);
    snapshots_save(store);

    struct destage *destage = xmalloc(sizeof(*destage));
    *destage = (struct destage){
        .task = {.work = destage_work, .finish = destage_finish},
        .store = store,
        .files = &store->files,
        .database = store->config.database,
        .end_place = store->pool.group_count * GROUP_BLOCKS,
        .osn = store->applied_osn,
    };
    layers_copy(&store->committed.layers, &destage->layers);
    store->destaging.layer_count = destage->layers.sealed_count;
    store->destaging.dirty = store->destaging.wanted = false;
    store->destaging.started++;
    store->destaging.started_us = store_now_us(store);
    ASSERT(store_destaging(store));
    return destage;
}

static void commit(struct destage *destage)
{
    destage->synced = true;
    if (destage->store->blocking) {
        destage_work(&destage->task);
        conclude(destage);
    } else {
        tasks_start(&destage->store->tasks, &destage->task);
    }
}

static void blocks_work(struct store_task *task)
{
    struct block_job *job = container_of(task, struct block_job, task);
    job->result = unwritten_flush(job->blocks, &job->writer, &job->error);
}

static void blocks_finish(struct store_task *task, bool abandoned)
{
    struct block_job job = *container_of(task, struct block_job, task);
    struct store *store = job.store;
    free(task);
    store->destaging.writing = false;
    caching_end_write(store);
    if (abandoned || store->failure < 0) {
        if (job.destage != NULL) {
            destage_free(job.destage);
            store->destaging.layer_count = 0;
        }
        return;
    }
    if (job.result == 0)
        unwritten_drop_sealed(&store->unwritten);
    if (job.destage != NULL && job.result == 0) {
        commit(job.destage);
    } else if (job.destage != NULL) {
        job.destage->result = job.result;
        job.destage->error = job.error;
        conclude(job.destage);
    } else if (is_disk_full(job.result)) {
        back_off(store);
    } else if (job.result < 0) {
        store_fail(store, job.result, &job.error);
    }
    if (job.result == 0 && !store->blocking)
        start_next(store);
}

static void write_blocks(struct store *store, struct destage *destage)
{
    /* Two at once could write a block in either order. */
    ASSERT(!store->destaging.writing);
    unwritten_seal(&store->unwritten);
    struct block_job *job = xmalloc(sizeof(*job));
    *job = (struct block_job){
        .task = {.work = blocks_work, .finish = blocks_finish},
        .store = store,
        .blocks = store->unwritten.sealed,
        .writer = {&store->files, LANE_DESTAGE,
                   .direct = caching_begin_write(store, store->unwritten.sealed_bytes)},
        .destage = destage,
    };
    store->destaging.writing = true;
    if (store->blocking) {
        blocks_work(&job->task);
        blocks_finish(&job->task, false);
    } else {
        tasks_start(&store->tasks, &job->task);
    }
}

static void start(struct store *store)
{
    struct destage *destage = seal(store);
    if (store->unwritten.open != NULL || store->unwritten.sealed != NULL)
        write_blocks(store, destage);
    else
        commit(destage);
}

uint64_t destage_gate(struct store *store)
{
    store->destaging.dirty = true;
    return store->destaging.started + 1;
}

uint64_t store_destage(struct store *store)
{
    struct destaging *state = &store->destaging;
    if (store->failure < 0)
        return UINT64_MAX;
    if (!state->dirty || store->config.read_only)
        return state->started;
    if (state->layer_count > 0 || state->writing ||
        (store_now_us(store) < state->retry_us && !store->blocking)) {
        state->wanted = true;
        return state->started + 1;
    }
    start(store);
    return state->started;
}

uint32_t destage_tick(struct store *store)
{
    struct destaging *state = &store->destaging;
    /* Until then large writes go through the log. */
    if (!state->format_is_durable && state->started == 0)
        destage_gate(store);
    if (state->wanted || (!state->format_is_durable && state->started == 0))
        store_destage(store);
    if (!state->wanted || store_destaging(store) || store->failure < 0)
        return UINT32_MAX;
    return (uint32_t)howmany(state->retry_us - MIN(state->retry_us, store_now_us(store)), 1000);
}

bool store_is_destaged(const struct store *store, uint64_t number)
{
    ASSERT(number <= store->destaging.started + 1 || number == UINT64_MAX);
    return store->destaging.finished >= number;
}

bool store_destaging(const struct store *store)
{
    const struct destaging *state = &store->destaging;
    return state->layer_count > 0 || (state->wanted && state->writing);
}

bool store_dirty(const struct store *store)
{
    return store->destaging.dirty || store_destaging(store);
}

uint64_t store_destaged_osn(const struct store *store)
{
    return store->destaging.osn;
}

/* Whether what waits for the next destage is this many times what is worth starting one. */
static bool is_heavy(const struct store *store, unsigned times)
{
    const struct layers *layers = &store->committed.layers;
    size_t taken = store->destaging.layer_count;
    uint64_t weight = store->space.scarce ? HEAVY_WEIGHT_WHEN_SCARCE : HEAVY_WEIGHT;
    const struct pool *pool = &store->pool;
    uint64_t pinned = pool->pinned.blocks - pool->pinned.sealed_blocks;
    return layers_load(layers, taken).weight + pool->changed_count * layers->page_bytes >=
               times * weight ||
           layers->sealed_count - taken >= (size_t)times * times * HEAVY_LAYERS ||
           store->unwritten.open_bytes >= times * HEAVY_UNWRITTEN_BYTES ||
           pinned * FS_BLOCK_SIZE >= times * HEAVY_POOL_BYTES;
}

/* Freeing is no reason to hold clients back, only to stop freeing. */
static bool has_freed_much(const struct store *store)
{
    const struct waiting_runs *freed = &store->pool.freed;
    /* A host that is short of space gets it back only after the destage. */
    return (freed->blocks - freed->sealed_blocks) * FS_BLOCK_SIZE >=
           (space_is_short(store) ? 4 * SEGMENT_BYTES : HEAVY_POOL_BYTES);
}

bool destage_is_behind(const struct store *store)
{
    return is_heavy(store, 1) || has_freed_much(store);
}

static bool is_about_to_grow(const struct store *store)
{
    const struct pool *pool = &store->pool;
    return pool->freed.blocks * FS_BLOCK_SIZE >= RECYCLED_BYTES && pool->pinned.blocks > 0 &&
           pool_free_blocks(pool) * FS_BLOCK_SIZE < RECYCLED_BYTES &&
           store_now_us(store) >= store->destaging.started_us + RECYCLE_US;
}

void destage_if_heavy(struct store *store)
{
    const struct destaging *state = &store->destaging;
    uint64_t batch_bytes = store->config.write_behind_bytes;
    if (!store_destaging(store) && (destage_is_behind(store) || is_about_to_grow(store)))
        store_destage(store);
    if (batch_bytes != 0 && store->unwritten.open_bytes >= batch_bytes && !state->writing &&
        !store->blocking && store->failure == 0 && store_now_us(store) >= state->retry_us)
        write_blocks(store, NULL);
}

bool store_destage_is_due(const struct store *store)
{
    return is_heavy(store, 1);
}

bool store_congested(const struct store *store)
{
    /* While no commit finds room, deletions must still get through. */
    if (!store_destaging(store))
        return store->destaging.wanted &&
               (layers_load(&store->committed.layers, 0).weight >= 2 * HEAVY_WEIGHT ||
                store->unwritten.open_bytes + store->unwritten.sealed_bytes >=
                    4 * HEAVY_UNWRITTEN_BYTES);
    return is_heavy(store, 2);
}

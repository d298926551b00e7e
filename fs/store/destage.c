/* Making the applied state durable: the blocks first, then one commit of the rows and the OSN. */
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
#define RETRY_DELAY_US 200000
#define QUIET_US 10000000 /* after which a full disk is news again */

struct destage {
    struct store_task task;
    struct store *store;
    const struct poolfiles *files;
    struct database *database;
    struct layers layers;
    struct treap *blocks;
    uint64_t osn;
    bool synced; /* the blocks are */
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
    destage->result = unwritten_flush(destage->blocks, destage->files, &destage->error);
    if (destage->result < 0)
        return;
    destage->synced = true;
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

/* Returns whether the destage took place. One that found no room is simply made again: unlike a
 * failed sync, it has lost nothing, because memory still holds all of it. */
static bool conclude(struct destage *destage)
{
    struct store *store = destage->store;
    struct destaging *state = &store->destaging;
    struct error error = destage->error;
    uint64_t osn = destage->osn;
    int result = destage->result;
    bool synced = destage->synced;
    /* Only what this destage wrote may be forgotten. */
    ASSERT(state->finished < state->started && state->layer_count == destage->layers.sealed_count);
    ASSERT(layers_start_with(&store->committed.layers, &destage->layers));
    destage_free(destage);
    if (synced)
        unwritten_drop_sealed(&store->unwritten);
    if (is_disk_full(result) && !store->blocking) {
        destage_wait_for_room(store);
        state->retry_us = store_now_us(store) + RETRY_DELAY_US;
        space_drop_ballast(store);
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
    space_hold_ballast(store);
    if (store->destaging.wanted)
        store_destage(store);
    else
        destage_if_heavy(store);
    if (store->config.destaged != NULL)
        store->config.destaged(store->config.context);
}

static struct destage *seal(struct store *store)
{
    /* Two at once could commit in either order. */
    ASSERT(!store_destaging(store) && !store->config.read_only);
    struct buffer value = {0};
    put_u32(&value, STORE_FORMAT);
    put_u64(&value, store->applied_osn);
    put_u64(&value, store->destaging.started + 1);
    put_u64(&value, store->space.promised_blocks);
    put_u8(&value, store->adoption.adopted);
    table_put(store, META_KEY(META_STATE, 0), buffer_bytes(&value));
    buffer_free(&value);
    pool_seal(store);
    unwritten_seal(&store->unwritten);
    snapshots_save(store);

    struct destage *destage = xmalloc(sizeof(*destage));
    *destage = (struct destage){
        .task = {.work = destage_work, .finish = destage_finish},
        .store = store,
        .files = &store->files,
        .database = store->config.database,
        .blocks = store->unwritten.sealed,
        .osn = store->applied_osn,
    };
    layers_copy(&store->committed.layers, &destage->layers);
    store->destaging.layer_count = destage->layers.sealed_count;
    store->destaging.dirty = store->destaging.wanted = false;
    store->destaging.started++;
    ASSERT(store_destaging(store));
    return destage;
}

static void start(struct store *store)
{
    struct destage *destage = seal(store);
    if (store->blocking) {
        destage_work(&destage->task);
        conclude(destage);
    } else {
        tasks_start(&store->tasks, &destage->task);
    }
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
    if (store_destaging(store) || (store_now_us(store) < state->retry_us && !store->blocking)) {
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
    return store->destaging.layer_count > 0;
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

void destage_if_heavy(struct store *store)
{
    if (!store_destaging(store) && destage_is_behind(store))
        store_destage(store);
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

/* Opening a store, and the way of a change through it. */
#include <stdlib.h>

#include "fs/records.h"
#include "fs/store/state.h"

#define ROWS_PER_TICK 32
#define POLL_MS 20
#define WARMING_POLL_MS 4

int store_fail(struct store *store, int code, const struct error *cause)
{
    if (store->failure < 0)
        return code;
    store->failure = code == -EAGAIN ? -EIO : code;
    store->failure_cause = *cause;
    if (store->opened && store->config.failed != NULL)
        store->config.failed(store->config.context, cause);
    return code;
}

int store_fail_damaged(struct store *store, const char *what)
{
    struct error error;
    error_set(&error, 0, "the database is damaged: %s", what);
    return store_fail(store, -EIO, &error);
}

static int load(struct store *store, struct error *error)
{
    int result = layers_open(&store->committed.layers, store->config.database);
    if (result < 0)
        return error_system(error, result, "the database is damaged or unreadable");
    result = destage_load(store, error);
    if (result < 0)
        return result;
    store->marking.active = table_has(store, META_KEY(META_CHANGE_MAP, 0));
    store->adoption.has_notes = store->adoption.sweep_wanted = store->adoption.adopted;
    reclaim_load(store);
    aliases_load(store);
    promises_load(store);
    pool_load(store);
    result = backing_open(store, error);
    if (result == 0)
        result = snapshots_load(store, error);
    if (store->failure < 0)
        return error_set(error, store->failure, "%s", store->failure_cause.text);
    return result;
}

int store_open(const struct store_config *config, struct store **opened, struct error *error)
{
    struct store *store = xzalloc(sizeof(*store));
    store->config = *config;
    store->tasks.host = config->host;
    list_init(&store->tasks.running);
    list_init(&store->records.unwritten);
    pool_init(&store->pool);
    store->files.disk = config->data;
    store->files.read_only = config->read_only;
    oldfiles_init(&store->old, config->data);
    store_limit_room(store, UINT64_MAX, UINT64_MAX);
    store->committed.view = (struct view){.ops = &committed_ops, .store = store};
    staged_init(&store->staged, store);
    store->marking.unseen_after = UINT64_MAX;
    snapshots_init(store);
    int result = load(store, error);
    if (result < 0) {
        store_close(store);
        return result;
    }
    if (!config->read_only)
        store->space.largest_file_bytes = config->data->ops->largest_file(config->data);
    space_measure(store);
    ballast_open(store);
    store->opened = true;
    *opened = store;
    return 0;
}

bool store_idle(const struct store *store)
{
    return list_empty(&store->tasks.running);
}

void store_close(struct store *store)
{
    ASSERT(store->pin_count == 0);
    tasks_abandon(&store->tasks);
    list_each (link, &store->staged.changes)
        staged_remove(&store->staged, staged_change_of(link));
    snapshots_free(store);
    unwritten_free(&store->unwritten);
    buffer_free(&store->backing.owed);
    pool_close(&store->pool);
    oldfiles_close(&store->old);
    poolfiles_close(&store->files);
    layers_close(&store->committed.layers);
    free(store);
}

struct view *store_committed(struct store *store)
{
    return &store->committed.view;
}

struct view *store_staged(struct store *store)
{
    return &store->staged.view;
}

int store_stage(struct store *store, struct bytes change, enum stage_mode mode)
{
    if (store->failure < 0)
        return -EIO;
    struct staged_change *added;
    int result = staged_add(&store->staged, change, mode != STAGE_LOGGED, &added);
    if (result < 0)
        return result;
    added->replayed = mode == STAGE_LOGGED;
    if (mode != STAGE_LOGGED && !store->config.read_only)
        result = space_reserve(store, added, mode);
    if (result < 0)
        staged_remove(&store->staged, added);
    return result;
}

struct staged_change *store_newest(struct store *store)
{
    ASSERT(!list_empty(&store->staged.changes));
    return staged_change_of(store->staged.changes.prev);
}

void store_retire(struct store *store, struct staged_change *change)
{
    records_withdraw(store, change);
    space_release(store, change);
    staged_remove(&store->staged, change);
    /* Space that is not given back would in the end refuse every write. */
    ASSERT(!list_empty(&store->staged.changes) || store->space.reserved_bytes == 0);
}

void store_unstage(struct store *store)
{
    store_retire(store, store_newest(store));
}

uint64_t store_applied_osn(const struct store *store)
{
    return store->applied_osn;
}

void store_set_applied_osn(struct store *store, uint64_t osn)
{
    ASSERT(list_empty(&store->staged.changes));
    store->applied_osn = osn;
    destage_gate(store);
}

uint32_t store_tick(struct store *store)
{
    if (store->failure < 0 || store->config.read_only)
        return UINT32_MAX;
    gauge_step(store);
    uint32_t records_ms = records_tick(store), destage_ms = destage_tick(store);
    uint32_t delay_ms = MIN(records_ms, destage_ms);
    /* The log has claimed its places by now. */
    store->backing.may_return = true;
    backing_step(store);
    if (reclaim_is_due(store) && !destage_is_behind(store))
        reclaim_step(store, ROWS_PER_TICK);
    if (adopted_step(store) || reclaim_is_due(store))
        delay_ms = MIN(delay_ms, reclaim_is_due(store) && !destage_is_behind(store) ? 1 : POLL_MS);
    if (warming_step(store))
        delay_ms = MIN(delay_ms, WARMING_POLL_MS);
    promises_recount_step(store);
    return store->recount.is_due ? MIN(delay_ms, 1) : delay_ms;
}

/* Opening a store, and the way of a change through it. */
#include <stdlib.h>

#include "fs/store/state.h"

#define LARGE_FILE_BYTES MIB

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

static int load(struct store *store, struct error *error)
{
    int result = layers_open(&store->committed.layers, store->config.database);
    if (result < 0)
        return error_system(error, result, "cannot read the database");
    result = destage_load(store, error);
    if (result < 0)
        return result;
    store->marking.active = table_has(store, META_KEY(META_CHANGE_MAP, 0));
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
    datafiles_init(&store->files, config->data, &store->tasks, config->read_only);
    store->committed.view = (struct view){.ops = &committed_ops, .store = store};
    staged_init(&store->staged, store);
    store->marking.unseen_after = UINT64_MAX;
    snapshots_init(store);
    int result = load(store, error);
    if (result < 0) {
        store_close(store);
        return result;
    }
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
    tasks_abandon(&store->tasks);
    list_each (link, &store->staged.changes)
        staged_remove(&store->staged, staged_change_of(link));
    snapshots_free(store);
    datafiles_close(&store->files);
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

int store_stage(struct store *store, struct bytes bytes, enum stage_mode mode)
{
    if (store->failure < 0)
        return -EIO;
    struct staged_change *change;
    int result = staged_add(&store->staged, bytes, mode == STAGE_CHECKED, &change);
    if (result < 0 || mode == STAGE_LOGGED || store->config.read_only)
        return result;
    result = space_reserve(store, change);
    if (result < 0)
        staged_remove(&store->staged, change);
    return result;
}

static void retire(struct store *store, struct staged_change *change, bool applied)
{
    space_release(store, change, applied);
    staged_remove(&store->staged, change);
}

void store_unstage(struct store *store)
{
    ASSERT(!list_empty(&store->staged.changes));
    retire(store, staged_change_of(store->staged.changes.prev), false);
}

/* Passes on the result of changing a data file, which is fatal if it is an error. */
static int data_changed(struct store *store, file_id file, int result)
{
    if (result == 0) {
        store->destaging.dirty = true;
        datafiles_need_sync(&store->files, live_name(file));
        return 0;
    }
    struct error error;
    error_system(&error, result, "cannot write data file %s", data_name_text(live_name(file)).text);
    return store_fail(store, result, &error);
}

static void remove_data(struct store *store, file_id file)
{
    struct bytes key = FILE_KEY(TABLE_PREALLOCATED, file);
    bool preallocated = table_has(store, key);
    bool large = preallocated || sums_used_bytes(&store->committed.view, file) >= LARGE_FILE_BYTES;
    if (preallocated)
        table_delete(store, key);
    preserve_by_moving(store, file);
    int result = store->failure == 0 ? datafiles_remove(&store->files, live_name(file), large) : 0;
    if (result < 0)
        data_changed(store, file, result);
}

static void preallocate(struct store *store, const struct item *item)
{
    int result = datafiles_allocate(&store->files, live_name(item->file), item->block, item->count);
    table_put(store, FILE_KEY(TABLE_PREALLOCATED, item->file), NO_BYTES);
    /* No content depends on it: the writes that follow find their own space or are refused. */
    data_changed(store, item->file, result == -ENOSPC || result == -EDQUOT ? 0 : result);
}

static void apply_item(struct store *store, const struct staged_item *staged)
{
    const struct item *item = &staged->item;
    struct view *view = &store->committed.view;
    struct data_name name = live_name(item->file);
    switch (item->kind) {
    case ITEM_PUT:
        table_put(store, item->key, item->value);
        break;
    case ITEM_DELETE:
        table_delete(store, item->key);
        break;
    case ITEM_WRITE:
        data_changed(store, item->file, staged_item_write(staged, &store->files, name));
        sums_set(view, item->file, item->block, item->count, staged->sums);
        break;
    case ITEM_PUNCH:
        if (item->count == FILE_BLOCKS_MAX)
            remove_data(store, item->file);
        else
            data_changed(store, item->file,
                         datafiles_punch(&store->files, name, item->block, item->count));
        sums_punch(view, item->file, item->block, item->count);
        break;
    case ITEM_ALLOCATE:
        preallocate(store, item);
        break;
    case ITEM_LOST:
        sums_set(view, item->file, item->block, 1, &item->sum);
        break;
    case ITEM_MARKER:
        break;
    }
}

int store_apply(struct store *store, uint64_t osn)
{
    if (store->failure < 0)
        return store->failure;
    if (store->config.read_only)
        return -EROFS;
    ASSERT(!list_empty(&store->staged.changes));
    int result = preserve_for_apply(store);
    if (result < 0)
        return result;
    struct staged_change *change = staged_change_of(store->staged.changes.next);
    store_set_applied_osn(store, osn);
    for (size_t i = 0; i < change->item_count && store->failure == 0; i++) {
        changemap_note(store, &change->items[i].item);
        if (store->failure == 0)
            apply_item(store, &change->items[i]);
    }
    if (store->failure < 0)
        return store->failure;
    retire(store, change, true);
    destage_if_heavy(store);
    return store->failure;
}

uint64_t store_applied_osn(const struct store *store)
{
    return store->applied_osn;
}

void store_set_applied_osn(struct store *store, uint64_t osn)
{
    store->applied_osn = osn;
    store->destaging.dirty = true;
}

int store_mend(struct store *store, file_id file, uint64_t block, const void *data)
{
    uint64_t sum;
    int result = view_block_sum(&store->committed.view, file, block, &sum);
    if (result < 0)
        return result;
    if (sum != block_sum(data))
        return -ESTALE;
    if (store->config.read_only)
        return -EROFS;
    /* The cached descriptor may be that of a file which has lost its name. */
    datafiles_reopen(&store->files, live_name(file));
    result = datafiles_write(&store->files, live_name(file), block, 1, data);
    if (result == -ENOSPC || result == -EDQUOT)
        return result;
    return data_changed(store, file, result);
}

int store_open_data(struct store *store, file_id file, struct file **opened)
{
    struct disk *disk = store->config.data;
    int result = disk->ops->open(disk, data_name_text(live_name(file)).text,
                                 FILE_READ_ONLY | FILE_DIRECT, opened);
    /* So that reads see the loss too, instead of a file that only this process still has. */
    if (result == -ENOENT)
        datafiles_reopen(&store->files, live_name(file));
    return result;
}

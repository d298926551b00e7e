/* Opening a store, and the way of a change through it. */
#include <stdlib.h>

#include "fs/store/state.h"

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
        return error_system(error, result, "the database is damaged or unreadable");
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
    space_hold_ballast(store);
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

int store_stage(struct store *store, struct bytes change, enum stage_mode mode)
{
    if (store->failure < 0)
        return -EIO;
    struct staged_change *added;
    int result = staged_add(&store->staged, change, mode == STAGE_CHECKED, &added);
    if (result < 0 || mode == STAGE_LOGGED || store->config.read_only)
        return result;
    result = space_reserve(store, added);
    if (result < 0)
        staged_remove(&store->staged, added);
    return result;
}

static void retire(struct store *store, struct staged_change *change, bool applied)
{
    space_release(store, change, applied);
    staged_remove(&store->staged, change);
    /* Space that is not given back would in the end refuse every write. */
    ASSERT(!list_empty(&store->staged.changes) ||
           (store->space.reserved.bytes == 0 && store->space.reserved.files == 0));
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

static int remove_data(struct store *store, file_id file)
{
    bool large = table_has(store, FILE_KEY(TABLE_PREALLOCATED, file)) ||
                 sums_used_bytes(&store->committed.view, file) >= LARGE_FILE_BYTES;
    int result = preserve_by_moving(store, file);
    if (result < 0)
        return result;
    if (large)
        space_expect_return(store);
    return datafiles_remove(&store->files, live_name(file), large);
}

/* Writes the runs of an item that fall on written blocks, or those that fall on holes. */
static int write_runs(struct store *store, const struct staged_item *staged, bool written)
{
    const struct item *item = &staged->item;
    struct view *view = &store->committed.view;
    uint64_t end = item->block + item->count;
    int result = 0;
    for (uint64_t first, stop = item->block; stop < end && result == 0;) {
        result = view_find(view, item->file, stop, end, written, &first);
        if (result == 0)
            result = view_find(view, item->file, first, end, !written, &stop);
        if (result == 0 && first < stop)
            result = staged_item_write(staged, &store->files, live_name(item->file), first, stop);
    }
    return result;
}

/* Holes are filled first, which no reader sees. So a write that finds no room has replaced nothing,
 * and the old content stays readable while it waits. */
static int write_data(struct store *store, const struct staged_item *staged)
{
    const struct item *item = &staged->item;
    uint64_t end = item->block + item->count, hole = end;
    int result = item->count > 1
                     ? view_find(&store->committed.view, item->file, item->block, end, false, &hole)
                     : 0;
    if (result == 0 && hole == end)
        return staged_item_write(staged, &store->files, live_name(item->file), item->block, end);
    if (result == 0)
        result = write_runs(store, staged, false);
    return result == 0 ? write_runs(store, staged, true) : result;
}

/* It can be repeated, like a replay. */
static int apply_data(struct store *store, const struct staged_item *staged)
{
    const struct item *item = &staged->item;
    struct data_name name = live_name(item->file);
    int result;
    if (item->kind == ITEM_WRITE) {
        result = write_data(store, staged);
    } else if (item->kind == ITEM_PUNCH && item->count == FILE_BLOCKS_MAX) {
        result = remove_data(store, item->file);
        if (result == 0)
            return 0;
    } else if (item->kind == ITEM_PUNCH) {
        result = datafiles_punch(&store->files, name, item->block, item->count);
    } else if (item->kind == ITEM_ALLOCATE) {
        result = datafiles_allocate(&store->files, name, item->block, item->count);
        /* No content depends on it: the writes that follow find their own space or are refused. */
        if (is_disk_full(result))
            result = 0;
    } else {
        return 0;
    }
    if (destage_waits_for_room(store, result))
        return -EAGAIN;
    return data_changed(store, item->file, result);
}

static void apply_rows(struct store *store, const struct staged_item *staged)
{
    const struct item *item = &staged->item;
    struct view *view = &store->committed.view;
    switch (item->kind) {
    case ITEM_PUT:
        table_put(store, item->key, item->value);
        break;
    case ITEM_DELETE:
        table_delete(store, item->key);
        break;
    case ITEM_WRITE:
        sums_set(view, item->file, item->block, item->count, staged->sums);
        break;
    case ITEM_PUNCH:
        if (item->count == FILE_BLOCKS_MAX)
            table_delete(store, FILE_KEY(TABLE_PREALLOCATED, item->file));
        sums_punch(view, item->file, item->block, item->count);
        break;
    case ITEM_ALLOCATE:
        table_put(store, FILE_KEY(TABLE_PREALLOCATED, item->file), NO_BYTES);
        break;
    case ITEM_LOST:
        sums_set(view, item->file, item->block, 1, &item->sum);
        break;
    case ITEM_MARKER:
        break;
    }
}

static void set_applied_osn(struct store *store, uint64_t osn)
{
    store->applied_osn = osn;
    store->destaging.dirty = true;
}

int store_apply(struct store *store, uint64_t osn)
{
    if (store->failure < 0)
        return store->failure;
    if (store->config.read_only)
        return -EROFS;
    ASSERT(!list_empty(&store->staged.changes));
    ASSERT(osn == store->applied_osn || osn == store->applied_osn + 1);
    struct staged_change *change = staged_change_of(store->staged.changes.next);
    int result = preserve_for_apply(store);
    ASSERT(result != 0 || preserve_is_durable(store, change));
    for (size_t i = 0; i < change->item_count && result == 0; i++)
        result = apply_data(store, &change->items[i]);
    if (result < 0)
        return store->failure < 0 ? store->failure : result;
    set_applied_osn(store, osn);
    for (size_t i = 0; i < change->item_count; i++) {
        changemap_note(store, &change->items[i].item);
        apply_rows(store, &change->items[i]);
    }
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
    ASSERT(list_empty(&store->staged.changes));
    set_applied_osn(store, osn);
}

int store_repair(struct store *store, file_id file, uint64_t block, const void *data)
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
    if (is_disk_full(result))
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

/* Taking, recording, writing to, ending and dropping snapshots. */
#include <stdlib.h>

#include "fs/store/state.h"

#define OLD_RECORD_SIZE 25
#define RECORD_SIZE 26
/* Each that waits to be reclaimed costs a lookup for every place that is let go. */
#define DROPPED_MAX 8
#define ROWS_AT_DROP 16

struct snapshot *snapshot_of_kind(struct store *store, enum snapshot_kind kind)
{
    ASSERT(kind < SNAPSHOT_KINDS);
    return &store->snapshots.of[kind];
}

void snapshots_init(struct store *store)
{
    for (enum snapshot_kind kind = 0; kind < SNAPSHOT_KINDS; kind++)
        store->snapshots.of[kind] = (struct snapshot){
            .view = {.ops = &overlay_ops, .store = store, .may_have_dead_rows = true},
            .kind = kind};
    list_init(&store->snapshots.overlays);
}

void snapshots_free(struct store *store)
{
    while (!list_empty(&store->snapshots.overlays))
        free(overlay_of(list_shift(&store->snapshots.overlays)));
}

static bool is_recorded(const struct snapshot *snapshot)
{
    return snapshot_is_usable(snapshot) && (snapshot_is_durable(snapshot) || snapshot->restoring);
}

void snapshots_save(struct store *store)
{
    for (enum snapshot_kind kind = 0; kind < SNAPSHOT_KINDS; kind++) {
        const struct snapshot *snapshot = &store->snapshots.of[kind];
        if (!is_recorded(snapshot))
            continue;
        const struct overlay *overlay = snapshot->view.overlay;
        uint8_t record[RECORD_SIZE] = {[24] = snapshot->restoring};
        store_be64(record, overlay->old_id != 0 ? overlay->old_id : load_be64(overlay->prefix + 1));
        store_be64(record + 8, snapshot->info.osn);
        store_be64(record + 16, overlay->used_bytes);
        table_put(store, META_KEY(META_SNAPSHOT, kind),
                  (struct bytes){record, overlay->old_id != 0 ? OLD_RECORD_SIZE : RECORD_SIZE});
    }
}

/* Loading */

static int load_one(struct snapshot *snapshot, struct error *error)
{
    struct store *store = snapshot->view.store;
    struct bytes record;
    if (table_get(store, META_KEY(META_SNAPSHOT, snapshot->kind), &record) < 0)
        return 0;
    if ((record.size != RECORD_SIZE && record.size != OLD_RECORD_SIZE) ||
        load_be64(record.data) == 0)
        return error_set(error, -EIO, "the database is damaged: a snapshot's row is malformed");
    uint64_t id = load_be64(record.data);
    bool old = record.size == OLD_RECORD_SIZE;
    struct overlay *overlay =
        overlay_new(store, old ? TABLE_KEY(TABLE_OLD_OVERLAYS + 2 * snapshot->kind)
                               : FILE_KEY(TABLE_OVERLAYS, id));
    overlay->old_id = old ? id : 0;
    overlay->used_bytes = load_be64(record.data + 16);
    snapshot->view.overlay = overlay;
    snapshot->info = (struct snapshot_info){.exists = true, .osn = load_be64(record.data + 8)};
    snapshot->restoring = record.data[24] != 0;
    return 0;
}

static void mark_dropped(struct overlay *overlay)
{
    overlay->dropped = true;
    overlay->store->snapshots.dropped_count++;
}

/* The rows of those that were dropped, or that were not durable, still hold their places. */
static void find_dropped(struct store *store, struct bytes prefix)
{
    list_each (link, &store->snapshots.overlays) {
        const struct overlay *overlay = overlay_of(link);
        if (bytes_compare(prefix, (struct bytes){overlay->prefix, overlay->prefix_size}) == 0)
            return;
    }
    mark_dropped(overlay_new(store, prefix));
}

int snapshots_load(struct store *store, struct error *error)
{
    struct snapshot *restoring = NULL;
    struct row row;
    for (enum snapshot_kind kind = 0; kind < SNAPSHOT_KINDS; kind++) {
        int result = load_one(&store->snapshots.of[kind], error);
        if (result < 0)
            return result;
        if (store->snapshots.of[kind].restoring)
            restoring = &store->snapshots.of[kind];
        unsigned table = TABLE_OLD_OVERLAYS + 2 * kind;
        if (table_seek(store, TABLE_KEY(table), TABLE_KEY(table + 2), &row) == 0)
            find_dropped(store, TABLE_KEY(table));
    }
    struct long_key room;
    for (struct bytes from = key_copy(&room, TABLE_KEY(TABLE_OVERLAYS));
         table_seek(store, from, TABLE_KEY(TABLE_OVERLAYS + 1), &row) == 0;) {
        struct bytes prefix = {row.key.data, MIN(row.key.size, FILE_KEY_SIZE)};
        find_dropped(store, prefix);
        from = key_past(&room, prefix);
    }
    if (restoring != NULL && store->config.read_only)
        return error_set(error, -EBUSY,
                         "a snapshot is half restored: start the daemon once to finish that");
    return restoring != NULL && store->failure == 0 ? restore_finish(restoring, error) : 0;
}

/* Taking and dropping */

static void discard(struct snapshot *snapshot)
{
    struct store *store = snapshot->view.store;
    struct overlay *overlay = snapshot->view.overlay;
    ASSERT(snapshot_is_usable(snapshot) && !store->config.read_only);
    if (is_recorded(snapshot)) {
        table_delete(store, META_KEY(META_SNAPSHOT, snapshot->kind));
        store->snapshots.drop_gate = destage_gate(store);
    }
    store->adoption.sweep_wanted |= overlay->old_id != 0;
    overlay->old_id = 0;
    mark_dropped(overlay);
    snapshot->view.overlay = NULL;
    /* Most are small. If checkpoints outrun the reclaiming, they pay for it here. */
    for (unsigned rows = 0;
         store->snapshots.dropped_count > (rows < ROWS_AT_DROP ? 0 : DROPPED_MAX); rows++)
        overlays_reclaim_row(store);
}

void snapshot_drop(struct store *store, enum snapshot_kind kind)
{
    struct snapshot *snapshot = snapshot_of_kind(store, kind);
    if (snapshot_is_usable(snapshot))
        discard(snapshot);
    snapshot->info = (struct snapshot_info){0};
    snapshot->restoring = false;
}

void snapshot_take(struct store *store, enum snapshot_kind kind, uint64_t limit_bytes)
{
    struct snapshot *snapshot = snapshot_of_kind(store, kind);
    ASSERT(!store->config.read_only);
    snapshot_drop(store, kind);
    /* Random, so that no rows that an earlier run left behind can pass for its own. */
    uint64_t id = load_be64(host_new_id(store->config.host).bytes) | 1;
    snapshot->view.overlay = overlay_new(store, FILE_KEY(TABLE_OVERLAYS, id));
    snapshot->info = (struct snapshot_info){.exists = true, .osn = store->applied_osn};
    snapshot->limit_bytes = limit_bytes;
    if (snapshot_is_durable(snapshot))
        destage_gate(store);
}

void snapshot_describe(struct store *store, enum snapshot_kind kind, struct snapshot_info *info)
{
    const struct snapshot *snapshot = snapshot_of_kind(store, kind);
    *info = snapshot->info;
    info->used_bytes = snapshot_is_usable(snapshot) ? snapshot->view.overlay->used_bytes : 0;
}

struct view *snapshot_view(struct store *store, enum snapshot_kind kind)
{
    return &snapshot_of_kind(store, kind)->view;
}

/* Those that are not durable */

static bool may_end(const struct snapshot *snapshot)
{
    return snapshot_is_usable(snapshot) && !is_recorded(snapshot);
}

static int end(struct snapshot *snapshot, int code)
{
    discard(snapshot);
    snapshot->info.ended = code;
    return error_system(&snapshot->info.cause, code, "%s",
                        code == -EDQUOT ? "the snapshot has reached its space limit"
                                        : "the disk is too full to keep the snapshot");
}

void snapshots_check_limits(struct store *store)
{
    for (enum snapshot_kind kind = DURABLE_KINDS; kind < SNAPSHOT_KINDS; kind++) {
        struct snapshot *snapshot = &store->snapshots.of[kind];
        if (may_end(snapshot) && snapshot->limit_bytes != 0 &&
            snapshot->view.overlay->used_bytes > snapshot->limit_bytes)
            end(snapshot, -EDQUOT);
    }
}

bool snapshots_yield_space(struct store *store, bool all)
{
    bool any = false;
    for (enum snapshot_kind kind = DURABLE_KINDS; kind < SNAPSHOT_KINDS; kind++) {
        struct snapshot *snapshot = &store->snapshots.of[kind];
        if (may_end(snapshot) && (all || snapshot->view.overlay->used_bytes > 0))
            any |= end(snapshot, -ENOSPC) < 0;
    }
    return any;
}

static void write_blocks(struct view *view, const struct staged_item *staged)
{
    const struct item *item = &staged->item;
    uint64_t end = item->block + item->count, places[CHUNK_BLOCKS];
    for (uint64_t at = item->block; at < end; at += chunk_share(at, end)) {
        const uint64_t *sums = staged->sums + (at - item->block);
        for (uint64_t i = 0; i < chunk_share(at, end); i++) {
            bool hole = sums[i] == SUM_HOLE;
            places[i] =
                hole ? PLACE_NOWHERE : apply_new_block(view->store, staged_block(staged, at + i));
            view->overlay->used_bytes += hole ? 0 : FS_BLOCK_SIZE;
        }
        blocks_set(view, item->file, at, chunk_share(at, end), sums, places);
    }
}

/* Aliases are durable and this view is not, so the blocks are copied. It meets a move only among
 * the last records of a log. */
static void copy_blocks(struct snapshot *snapshot, const struct item *move)
{
    struct view *view = &snapshot->view;
    uint64_t block = move->block, stop = block + move->count, sum;
    while (view_find(view, move->file, block, stop, true, &block) == 0 && block < stop &&
           view_block_sum(view, move->file, block, &sum) == 0) {
        if (!space_has_spare(view->store, FS_BLOCK_SIZE)) {
            end(snapshot, -ENOSPC);
            return;
        }
        uint64_t place = blocks_copy(view, move->file, block);
        view->overlay->used_bytes += FS_BLOCK_SIZE;
        blocks_set(view, move->target, block++, 1, &sum, &place);
    }
    blocks_punch(view, move->file, move->block, move->count);
}

static void write_item(struct view *view, const struct staged_item *staged)
{
    const struct item *item = &staged->item;
    uint64_t sum;
    /* So that a restore finds the file, and ends its promises, even if it has no data. */
    if (item->kind == ITEM_PUNCH && item->count == FILE_BLOCKS_MAX)
        overlays_keep_row(view->store, FILE_KEY(TABLE_FILE_DIGEST, item->file));
    if (item->kind == ITEM_PUT)
        view->ops->put(view, item->key, item->value);
    else if (item->kind == ITEM_DELETE)
        view_delete(view, item->key);
    else if (item->kind == ITEM_PUNCH)
        blocks_punch(view, item->file, item->block, item->count);
    else if (item->kind == ITEM_MOVE)
        copy_blocks(container_of(view, struct snapshot, view), item);
    else if (item->kind == ITEM_WRITE)
        write_blocks(view, staged);
    else if (item->kind == ITEM_LOST && view_block_sum(view, item->file, item->block, &sum) == 0 &&
             sum != item->sum)
        blocks_set(view, item->file, item->block, 1, &item->sum, &(uint64_t){PLACE_NOWHERE});
}

int snapshot_write(struct store *store, enum snapshot_kind kind, struct bytes change)
{
    struct snapshot *snapshot = snapshot_of_kind(store, kind);
    if (!snapshot_is_usable(snapshot))
        return -ESTALE;
    if (snapshot_is_durable(snapshot) || store->config.read_only)
        return -EROFS;
    struct staged_change *parsed = staged_change_new(change);
    if (parsed == NULL)
        return -EINVAL;
    if (!space_has_spare(store, change.size))
        end(snapshot, -ENOSPC);
    for (size_t i = 0; i < parsed->item_count && snapshot_is_usable(snapshot); i++)
        write_item(&snapshot->view, &parsed->items[i]);
    staged_change_free(parsed);
    snapshots_check_limits(store);
    destage_if_heavy(store);
    return store->failure < 0 ? -EIO : snapshot->info.ended;
}

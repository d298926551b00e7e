/* Making a snapshot the committed state. Once the intent is durable, the differences are applied as
 * ordinary changes. Those leave the snapshot as it is, so after a crash they are made again. */
#include "fs/store/state.h"

#define BATCH_BYTES (512 * KIB)

struct restore {
    struct snapshot *snapshot;
    struct store *store;
    bool rehearsal;        /* only count */
    uint64_t needed_bytes; /* of new space */
    struct buffer change;
};

static void flush(struct restore *restore)
{
    struct store *store = restore->store;
    if (restore->change.size > 0 &&
        store_stage(store, buffer_bytes(&restore->change), STAGE_LOGGED) == 0) {
        int result;
        do
            result = store_apply(store, store->applied_osn);
        while (result == -EAGAIN);
        if (!list_empty(&store->staged.changes))
            store_unstage(store);
    }
    restore->change.size = 0;
}

static void emit(struct restore *restore, struct item item)
{
    if (restore->rehearsal)
        return;
    change_add(&restore->change, &item);
    if (restore->change.size >= BATCH_BYTES)
        flush(restore);
}

static void restore_block(struct restore *restore, file_id file, uint64_t block, uint64_t sum)
{
    uint8_t data[FS_BLOCK_SIZE];
    struct item item = {.kind = ITEM_WRITE, .file = file, .block = block, .sum = sum};
    item.data = (struct bytes){data, sizeof(data)};
    int result = view_read(&restore->snapshot->view, file, block, 1, data, READ_BLOCKING, NULL);
    if (result == -EBADMSG)
        item.kind = ITEM_LOST;
    else if (result < 0)
        snapshot_trouble(restore->snapshot, result, "cannot read the snapshot");
    emit(restore, item);
}

static unsigned other_durable_snapshots(const struct restore *restore)
{
    unsigned count = 0;
    for (enum snapshot_kind kind = 0; kind < DURABLE_KINDS; kind++)
        count += kind != restore->snapshot->kind && restore->store->snapshots.of[kind].info.exists;
    return count;
}

static void restore_chunk(struct restore *restore, file_id file, uint64_t chunk, bool emptied)
{
    struct view *view = &restore->snapshot->view;
    struct block_ref wanted[CHUNK_BLOCKS], present[CHUNK_BLOCKS];
    uint64_t first = chunk * CHUNK_BLOCKS, count = chunk_share(first, FILE_BLOCKS_MAX);
    if (view->ops->locate(view, file, first, count, wanted) < 0 ||
        sums_locate(&restore->store->committed.view, file, first, count, present) < 0)
        return;
    uint64_t doomed = 0; /* blocks just before this one that must become holes */
    for (uint64_t i = 0; i <= count; i++) {
        bool occupied = i < count && !emptied && present[i].sum != SUM_HOLE;
        bool punch = occupied && wanted[i].sum == SUM_HOLE;
        bool write = i < count && wanted[i].sum != SUM_HOLE &&
                     (wanted[i].place != PLACE_LIVE || wanted[i].sum != present[i].sum);
        if (punch || write)
            restore->needed_bytes +=
                (uint64_t)FS_BLOCK_SIZE * (occupied ? other_durable_snapshots(restore) : 1);
        if (!punch && doomed > 0)
            emit(restore, (struct item){.kind = ITEM_PUNCH,
                                        .file = file,
                                        .block = first + i - doomed,
                                        .count = doomed});
        doomed = punch ? doomed + 1 : 0;
        if (write && !restore->rehearsal)
            restore_block(restore, file, first + i, wanted[i].sum);
    }
}

static void restore_file(struct restore *restore, file_id file)
{
    struct snapshot *snapshot = restore->snapshot;
    bool detached = (overlay_flags(snapshot, file) & OVERLAY_DETACHED) != 0;
    if (detached)
        emit(restore, (struct item){.kind = ITEM_PUNCH, .file = file, .count = FILE_BLOCKS_MAX});
    unsigned table = snapshot_rows_table(snapshot);
    struct long_key from_room, to_room;
    struct bytes to = key_nest(&to_room, table, PART_KEY(TABLE_BLOCK_SUMS, file, FILE_CHUNKS));
    for (uint64_t chunk = 0;; chunk++) {
        struct row row;
        struct bytes from = key_nest(&from_room, table, PART_KEY(TABLE_BLOCK_SUMS, file, chunk));
        if (table_seek(restore->store, from, to, &row) < 0)
            return;
        chunk = key_part(key_unnest(row.key));
        restore_chunk(restore, file, chunk, detached);
    }
}

static void restore_namespace(struct restore *restore)
{
    unsigned table = snapshot_rows_table(restore->snapshot);
    struct long_key room;
    struct bytes from = key_nest(&room, table, TABLE_KEY(TABLE_NAMESPACE));
    struct row row;
    while (table_seek(restore->store, from, TABLE_KEY(table + 1), &row) == 0) {
        struct item item = {.kind = ITEM_PUT, .key = key_unnest(row.key)};
        if (view_get(&restore->snapshot->view, item.key, &item.value) == -ENOENT)
            item.kind = ITEM_DELETE;
        restore->needed_bytes += row.key.size + row.value.size;
        from = key_after(&room, row.key);
        emit(restore, item);
    }
}

static uint64_t walk(struct snapshot *snapshot, bool rehearsal)
{
    struct restore restore = {
        .snapshot = snapshot, .store = snapshot->view.store, .rehearsal = rehearsal};
    unsigned table = snapshot_files_table(snapshot);
    struct row row;
    for (file_id file = 0;
         table_seek(restore.store, FILE_KEY(table, file), TABLE_KEY(table + 1), &row) == 0;
         file++) {
        file = key_file(row.key);
        restore_file(&restore, file);
    }
    restore_namespace(&restore);
    flush(&restore);
    buffer_free(&restore.change);
    return restore.needed_bytes;
}

static void set_blocking(struct store *store, bool blocking)
{
    store->blocking = blocking;
    store->files.tasks = blocking ? NULL : &store->tasks;
}

int restore_finish(struct snapshot *snapshot, struct error *error)
{
    ASSERT(snapshot->restoring && snapshot->info.exists);
    struct store *store = snapshot->view.store;
    set_blocking(store, true);
    store_destage(store);
    /* A crash from here on must find the intent, or the store would stay half restored. */
    ASSERT(store->failure < 0 || !store_dirty(store));
    walk(snapshot, false);
    snapshot_drop(store, snapshot->kind);
    store_destage(store);
    ASSERT(store->failure < 0 || !store_dirty(store));
    set_blocking(store, false);
    if (store->failure < 0)
        return error_set(error, store->failure, "cannot restore the snapshot: %s",
                         store->failure_cause.text);
    return 0;
}

int snapshot_restore(struct store *store, enum snapshot_kind kind, uint64_t osn,
                     struct error *error)
{
    struct snapshot *snapshot = snapshot_of_kind(store, kind);
    ASSERT(list_empty(&store->staged.changes) && !store_destaging(store));
    if (store->config.read_only)
        return error_set(error, -EROFS, "the store is open for reading only");
    if (snapshot->info.ended < 0)
        return error_set(error, -ESTALE, "the snapshot has ended: %s", snapshot->info.cause.text);
    if (!snapshot->info.exists)
        return error_set(error, -ESTALE, "there is no snapshot to restore");
    uint64_t needed_bytes = walk(snapshot, true);
    if (store->failure == 0 && !space_has_room(store, needed_bytes))
        return error_set(error, -ENOSPC, "restoring the snapshot needs %llu MiB of free space",
                         (unsigned long long)howmany(needed_bytes, MIB));
    snapshot->restoring = true;
    store->snapshots.generation++;
    store->files.unsynced.everything = true;
    store_set_applied_osn(store, osn);
    int result = restore_finish(snapshot, error);
    sweeps_start_due(store);
    return result;
}

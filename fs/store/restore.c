/* Making a snapshot the committed state. Once the intent is durable, the committed rows take over
 * its rows and places. That leaves the snapshot as it is, so after a crash it is done again. */
#include "fs/store/state.h"

struct restore {
    struct store *store;
    struct view *wanted, *present;
    bool rehearsal;        /* only count */
    uint64_t needed_bytes; /* of new space */
};

static void emit(struct restore *restore, struct item item)
{
    if (restore->rehearsal)
        return;
    apply_item(restore->store, &(struct staged_item){.item = item}, false);
    destage_if_heavy(restore->store);
}

/* The files of a snapshot of format 1 go with it, so their blocks are copied. */
static uint64_t place_for(struct restore *restore, file_id file, uint64_t block, uint64_t place)
{
    if (place != PLACE_OLD_KEPT && place != PLACE_OLD_MOVED)
        return place;
    restore->needed_bytes += FS_BLOCK_SIZE;
    uint8_t data[FS_BLOCK_SIZE];
    if (restore->rehearsal)
        return place;
    int result = view_read(restore->wanted, file, block, 1, data, READ_BLOCKING, NULL);
    if (result < 0 && result != -EBADMSG) {
        struct error error;
        error_system(&error, result, "cannot read the snapshot");
        store_fail(restore->store, result, &error);
    }
    return result == 0 ? apply_new_block(restore->store, data) : PLACE_NOWHERE;
}

static void restore_chunk(struct restore *restore, file_id file, uint64_t index)
{
    struct block_ref wanted[CHUNK_BLOCKS], present[CHUNK_BLOCKS];
    uint64_t sums[CHUNK_BLOCKS], places[CHUNK_BLOCKS];
    uint64_t first = index * CHUNK_BLOCKS, count = chunk_share(first, FILE_BLOCKS_MAX);
    if (sums_locate(restore->wanted, file, first, count, wanted) < 0 ||
        sums_locate(restore->present, file, first, count, present) < 0)
        return;
    for (uint64_t i = 0; i < count; i++) {
        sums[i] = wanted[i].sum;
        places[i] = place_for(restore, file, first + i, wanted[i].place);
        if (!restore->rehearsal && sums[i] != present[i].sum)
            changemap_note(
                restore->store,
                &(struct item){.kind = ITEM_WRITE, .file = file, .block = first + i, .count = 1});
    }
    if (restore->rehearsal)
        return;
    blocks_set(restore->present, file, first, count, sums, places);
    destage_if_heavy(restore->store);
}

static void restore_region(struct restore *restore, file_id file, uint64_t region)
{
    uint64_t end = MIN((region + 1) * REGION_CHUNKS, FILE_CHUNKS), wanted, present;
    for (uint64_t index = region * REGION_CHUNKS;
         sums_next_chunk(restore->wanted, file, index, end, &wanted) == 0 &&
         sums_next_chunk(restore->present, file, index, end, &present) == 0 &&
         (index = MIN(wanted, present)) < end;
         index++)
        restore_chunk(restore, file, index);
}

static void restore_row(struct restore *restore, struct bytes key)
{
    if (key.data[0] == TABLE_FILE_DIGEST && key.size == FILE_KEY_SIZE) {
        /* That also ends what fallocate has promised to it. */
        if (sums_used_bytes(restore->wanted, key_file(key)) == 0 ||
            (adopted_flags(restore->wanted->overlay, key_file(key)) & OLD_DETACHED) != 0)
            emit(restore, (struct item){
                              .kind = ITEM_PUNCH, .file = key_file(key), .count = FILE_BLOCKS_MAX});
    } else if (key.data[0] == TABLE_REGION_DIGEST && key.size == PART_KEY_SIZE) {
        restore_region(restore, key_file(key), key_part(key));
    } else if (key.data[0] >= TABLE_NAMESPACE) {
        struct item item = {.kind = ITEM_PUT, .key = key};
        if (view_get(restore->wanted, key, &item.value) == -ENOENT)
            item.kind = ITEM_DELETE;
        restore->needed_bytes += key.size + item.value.size;
        emit(restore, item);
    }
}

static uint64_t walk(struct snapshot *snapshot, bool rehearsal)
{
    struct store *store = snapshot->view.store;
    struct restore restore = {store, &snapshot->view, &store->committed.view, rehearsal, 0};
    struct long_key room;
    struct row row;
    for (struct bytes from = key_copy(&room, TABLE_KEY(TABLE_FILE_DIGEST));
         overlay_seek_own(snapshot->view.overlay, from, key_end(), &row) == 0;) {
        struct bytes key = key_copy(&room, row.key);
        restore_row(&restore, key);
        from = key.data[0] == TABLE_BLOCK_SUMS ? key_copy(&room, TABLE_KEY(TABLE_NAMESPACE))
                                               : key_after(&room, key);
    }
    return restore.needed_bytes;
}

int restore_finish(struct snapshot *snapshot, struct error *error)
{
    struct store *store = snapshot->view.store;
    store->blocking = true;
    store_destage(store);
    walk(snapshot, false);
    snapshot_drop(store, snapshot->kind);
    store_destage(store);
    store->blocking = false;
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
    if (store->failure == 0 && !space_host_has_room(store, needed_bytes))
        return error_set(error, -ENOSPC, "restoring the snapshot needs %llu MiB of free space",
                         (unsigned long long)howmany(needed_bytes, MIB));
    snapshot->restoring = true;
    store_set_applied_osn(store, osn);
    return restore_finish(snapshot, error);
}

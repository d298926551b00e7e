/* A snapshot's view, and changes to the snapshot alone. */
#include "fs/store/state.h"

static struct snapshot *snapshot_of(struct view *view)
{
    return container_of(view, struct snapshot, view);
}

unsigned overlay_flags(struct snapshot *snapshot, file_id file)
{
    struct bytes value;
    struct bytes key = FILE_KEY(snapshot_files_table(snapshot), file);
    return table_get(snapshot->view.store, key, &value) == 0 && value.size > 0 ? value.data[0] : 0;
}

void overlay_set_flags(struct snapshot *snapshot, file_id file, unsigned flags)
{
    uint8_t value = (uint8_t)flags;
    if (snapshot_is_usable(snapshot))
        table_put(snapshot->view.store, FILE_KEY(snapshot_files_table(snapshot), file),
                  (struct bytes){&value, 1});
}

chunk_bits overlay_kept(struct snapshot *snapshot, file_id file, uint64_t chunk)
{
    struct bytes value;
    struct bytes key = PART_KEY(snapshot_files_table(snapshot), file, chunk);
    if (table_get(snapshot->view.store, key, &value) < 0 || value.size != CHUNK_BITS_SIZE)
        return 0;
    return load_chunk_bits(value.data);
}

void overlay_set_kept(struct snapshot *snapshot, file_id file, uint64_t chunk, chunk_bits bits)
{
    uint8_t value[CHUNK_BITS_SIZE];
    struct bytes key = PART_KEY(snapshot_files_table(snapshot), file, chunk);
    store_chunk_bits(value, bits);
    if (bits == 0)
        table_delete(snapshot->view.store, key);
    else if (snapshot_is_usable(snapshot))
        table_put(snapshot->view.store, key, (struct bytes){value, sizeof(value)});
}

int overlay_home(struct snapshot *snapshot, file_id file, unsigned flags)
{
    if ((flags & OVERLAY_MAY_MOVE) == 0)
        return PLACE_LIVE;
    struct datafile *moved;
    int result = datafiles_open(&snapshot->view.store->files,
                                view_data_name(&snapshot->view, PLACE_MOVED, file), false, &moved);
    if (result == 0)
        return PLACE_MOVED;
    return result == -ENOENT ? PLACE_LIVE : result;
}

/* Without a `value`, the row is absent. */
static void set_row(struct snapshot *snapshot, struct bytes key, const struct bytes *value)
{
    struct store *store = snapshot->view.store;
    struct long_key room;
    struct bytes old, nested = key_nest(&room, snapshot_rows_table(snapshot), key);
    struct buffer entry = {0};
    put_u8(&entry, value != NULL);
    if (value != NULL)
        put_raw(&entry, value->data, value->size);
    if (table_get(store, nested, &old) == 0)
        snapshot->info.used_bytes -= MIN(snapshot->info.used_bytes, nested.size + old.size);
    if (snapshot_charge(snapshot, nested.size + entry.size) == 0)
        table_put(store, nested, buffer_bytes(&entry));
    buffer_free(&entry);
}

void overlay_keep_row(struct snapshot *snapshot, struct bytes key)
{
    struct store *store = snapshot->view.store;
    struct long_key room;
    struct bytes value;
    if (table_has(store, key_nest(&room, snapshot_rows_table(snapshot), key)))
        return;
    set_row(snapshot, key, table_get(store, key, &value) == 0 ? &value : NULL);
}

unsigned overlay_touch(struct snapshot *snapshot, file_id file)
{
    unsigned flags = overlay_flags(snapshot, file);
    if (flags != 0)
        return flags;
    bool empty = sums_used_bytes(&snapshot->view, file) == 0;
    flags = OVERLAY_TOUCHED | (empty ? OVERLAY_DETACHED : 0);
    overlay_keep_row(snapshot, FILE_KEY(TABLE_FILE_DIGEST, file));
    overlay_set_flags(snapshot, file, flags);
    return flags;
}

/* Whether this committed row belongs to data that the snapshot does not share. */
static bool is_detached(struct snapshot *snapshot, struct bytes key)
{
    return (key.data[0] == TABLE_REGION_DIGEST || key.data[0] == TABLE_BLOCK_SUMS) &&
           key.size == PART_KEY_SIZE &&
           (overlay_flags(snapshot, key_file(key)) & OVERLAY_DETACHED) != 0;
}

static int entry_value(struct bytes entry, struct bytes *value)
{
    if (entry.size == 0 || entry.data[0] == 0)
        return -ENOENT;
    *value = (struct bytes){entry.data + 1, entry.size - 1};
    return 0;
}

static int overlay_get(struct view *view, struct bytes key, struct bytes *value)
{
    struct snapshot *snapshot = snapshot_of(view);
    if (!snapshot_is_usable(snapshot))
        return -ESTALE;
    struct long_key room;
    struct bytes entry;
    int result =
        table_get(view->store, key_nest(&room, snapshot_rows_table(snapshot), key), &entry);
    if (result == 0)
        return entry_value(entry, value);
    return is_detached(snapshot, key) ? -ENOENT : table_get(view->store, key, value);
}

static int seek_shared(struct snapshot *snapshot, struct bytes from, struct bytes to,
                       struct row *row)
{
    struct long_key room;
    int result;
    while ((result = table_seek(snapshot->view.store, from, to, row)) == 0 &&
           is_detached(snapshot, row->key))
        from = key_past(&room, (struct bytes){row->key.data, FILE_KEY_SIZE});
    return result;
}

static int overlay_seek(struct view *view, struct bytes from, struct bytes to, struct row *row)
{
    struct snapshot *snapshot = snapshot_of(view);
    if (!snapshot_is_usable(snapshot))
        return -ESTALE;
    unsigned table = snapshot_rows_table(snapshot);
    struct long_key room, from_room, to_room;
    struct bytes nested_to = key_nest(&to_room, table, to);
    for (;;) {
        struct row own, shared;
        int own_result =
            table_seek(view->store, key_nest(&from_room, table, from), nested_to, &own);
        if (own_result == 0)
            own.key = key_unnest(own.key);
        int result = seek_shared(snapshot, from, own_result == 0 ? own.key : to, &shared);
        if (result == 0)
            *row = shared;
        if (result != -ENOENT || own_result < 0)
            return result;
        if (entry_value(own.value, &own.value) == 0) {
            *row = own;
            return 0;
        }
        from = key_after(&room, own.key);
    }
}

static int overlay_locate(struct view *view, file_id file, uint64_t block, uint64_t count,
                          struct block_ref *refs)
{
    struct snapshot *snapshot = snapshot_of(view);
    int result = sums_locate(view, file, block, count, refs);
    unsigned flags = result == 0 ? overlay_flags(snapshot, file) : 0;
    if (flags == 0)
        return view->store->failure < 0 ? -EIO : result;
    int home = overlay_home(snapshot, file, flags);
    chunk_bits kept = overlay_kept(snapshot, file, block / CHUNK_BLOCKS);
    for (uint64_t i = 0; i < count; i++) {
        if ((kept & chunk_mask(block + i, 1)) != 0)
            refs[i].place = PLACE_KEPT;
        else
            refs[i].place = home < 0 ? PLACE_NOWHERE : (enum data_place)home;
    }
    return view->store->failure < 0 ? -EIO : 0;
}

static void overlay_put(struct view *view, struct bytes key, struct bytes value)
{
    set_row(snapshot_of(view), key, &value);
}

static void overlay_erase(struct view *view, struct bytes from, struct bytes to)
{
    struct long_key room;
    struct row row;
    while (overlay_seek(view, from, to, &row) == 0) {
        struct bytes key = key_copy(&room, row.key);
        set_row(snapshot_of(view), key, NULL);
        from = key_after(&room, key);
    }
}

static bool overlay_unreadable(struct view *view, enum data_place place, int code)
{
    struct snapshot *snapshot = snapshot_of(view);
    if (place != PLACE_KEPT || snapshot_is_durable(snapshot) || snapshot->restoring)
        return false;
    snapshot_trouble(snapshot, code, "cannot read the snapshot's buffer");
    return true;
}

const struct view_ops overlay_ops = {
    .get = overlay_get,
    .seek = overlay_seek,
    .locate = overlay_locate,
    .next_chunk = sums_next_chunk,
    .is_full = sums_is_full,
    .used_bytes = sums_used_bytes,
    .put = overlay_put,
    .erase = overlay_erase,
    .unreadable = overlay_unreadable,
};

static void buffer_changed(struct snapshot *snapshot, int result)
{
    if (result < 0)
        snapshot_trouble(snapshot, result, "cannot write to the snapshot's buffer");
}

static void write_blocks(struct snapshot *snapshot, const struct staged_item *staged)
{
    const struct item *item = &staged->item;
    struct view *view = &snapshot->view;
    struct data_name name = view_data_name(view, PLACE_KEPT, item->file);
    overlay_touch(snapshot, item->file);
    uint64_t end = item->block + item->count;
    for (uint64_t at = item->block; at < end; at += chunk_share(at, end)) {
        chunk_bits kept = overlay_kept(snapshot, item->file, at / CHUNK_BLOCKS);
        chunk_bits added = chunk_mask(at, chunk_share(at, end)) & ~kept;
        if (snapshot_charge(snapshot, chunk_bits_count(added) * FS_BLOCK_SIZE) < 0)
            return;
        overlay_set_kept(snapshot, item->file, at / CHUNK_BLOCKS, kept | added);
    }
    sweep_note_file(snapshot, item->file);
    if (item->kind == ITEM_WRITE)
        buffer_changed(snapshot,
                       staged_item_write(staged, &view->store->files, name, item->block, end));
    else
        buffer_changed(snapshot, datafiles_allocate(&view->store->files, name, item->block, 1));
    sums_set(view, item->file, item->block, item->count,
             item->kind == ITEM_WRITE ? staged->sums : &item->sum);
}

static void release_kept(struct snapshot *snapshot, const struct item *item)
{
    unsigned table = snapshot_files_table(snapshot);
    uint64_t block = item->block, end = item->block + item->count;
    struct row row;
    while (block < end &&
           table_seek(snapshot->view.store, PART_KEY(table, item->file, block / CHUNK_BLOCKS),
                      PART_KEY(table, item->file, howmany(end, CHUNK_BLOCKS)), &row) == 0) {
        uint64_t chunk = key_part(row.key);
        block = MAX(block, chunk * CHUNK_BLOCKS);
        chunk_bits kept = overlay_kept(snapshot, item->file, chunk);
        chunk_bits freed = kept & chunk_mask(block, chunk_share(block, end));
        overlay_set_kept(snapshot, item->file, chunk, kept & ~freed);
        snapshot->info.used_bytes -=
            MIN(snapshot->info.used_bytes, chunk_bits_count(freed) * FS_BLOCK_SIZE);
        block += chunk_share(block, end);
    }
}

static void detach(struct snapshot *snapshot, file_id file)
{
    overlay_set_flags(snapshot, file, OVERLAY_TOUCHED | OVERLAY_DETACHED);
    set_row(snapshot, FILE_KEY(TABLE_FILE_DIGEST, file), NULL);
    for (unsigned table = TABLE_REGION_DIGEST; table <= TABLE_BLOCK_SUMS; table++) {
        struct long_key from_room, to_room;
        struct bytes from =
            key_nest(&from_room, snapshot_rows_table(snapshot), FILE_KEY(table, file));
        table_erase(snapshot->view.store, from, key_past(&to_room, from));
    }
}

static void punch_blocks(struct snapshot *snapshot, const struct item *item)
{
    struct view *view = &snapshot->view;
    struct data_name name = view_data_name(view, PLACE_KEPT, item->file);
    uint64_t used_bytes = sums_used_bytes(view, item->file);
    /* With no written block there may still be preallocated space, for a restore to free. */
    if (used_bytes == 0 && item->count < FILE_BLOCKS_MAX)
        return;
    overlay_touch(snapshot, item->file);
    release_kept(snapshot, item);
    if (item->count == FILE_BLOCKS_MAX) {
        detach(snapshot, item->file);
        buffer_changed(snapshot,
                       datafiles_remove(&view->store->files, name, used_bytes >= LARGE_FILE_BYTES));
    } else {
        sums_punch(view, item->file, item->block, item->count);
        buffer_changed(snapshot,
                       datafiles_punch(&view->store->files, name, item->block, item->count));
    }
}

static void write_item(struct snapshot *snapshot, const struct staged_item *staged)
{
    const struct item *item = &staged->item;
    uint64_t sum;
    if (item->kind == ITEM_PUT)
        set_row(snapshot, item->key, &item->value);
    else if (item->kind == ITEM_DELETE)
        set_row(snapshot, item->key, NULL);
    else if (item->kind == ITEM_PUNCH)
        punch_blocks(snapshot, item);
    else if (item->kind == ITEM_WRITE ||
             (item->kind == ITEM_LOST &&
              view_block_sum(&snapshot->view, item->file, item->block, &sum) == 0 &&
              sum != item->sum))
        write_blocks(snapshot, staged);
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
    for (size_t i = 0;
         i < parsed->item_count && snapshot_is_usable(snapshot) && store->failure == 0; i++)
        write_item(snapshot, &parsed->items[i]);
    staged_change_free(parsed);
    destage_if_heavy(store);
    return store->failure < 0 ? -EIO : snapshot->info.ended;
}

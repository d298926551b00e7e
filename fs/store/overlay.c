/* A snapshot's rows, and the view that shows them. An own row's value starts with whether the row
 * is present. */
#include <stdlib.h>

#include "fs/store/state.h"

struct overlay *overlay_new(struct store *store, struct bytes prefix)
{
    struct overlay *overlay = xmalloc(sizeof(*overlay));
    ASSERT(prefix.size <= sizeof(overlay->prefix));
    *overlay = (struct overlay){store, .prefix_size = prefix.size};
    memcpy(overlay->prefix, prefix.data, prefix.size);
    list_append(&store->snapshots.overlays, &overlay->link);
    return overlay;
}

struct bytes overlay_key(const struct overlay *overlay, struct long_key *room, struct bytes key)
{
    ASSERT(overlay->prefix_size + key.size < LONG_KEY_MAX);
    memcpy(room->data, overlay->prefix, overlay->prefix_size);
    memcpy(room->data + overlay->prefix_size, key.data, key.size);
    return (struct bytes){room->data, overlay->prefix_size + key.size};
}

static int get_own(const struct overlay *overlay, struct bytes key, struct bytes *entry)
{
    struct long_key room;
    return table_get(overlay->store, overlay_key(overlay, &room, key), entry);
}

int overlay_seek_own(const struct overlay *overlay, struct bytes from, struct bytes to,
                     struct row *row)
{
    struct long_key from_room, to_room;
    int result = table_seek(overlay->store, overlay_key(overlay, &from_room, from),
                            overlay_key(overlay, &to_room, to), row);
    if (result == 0)
        row->key = (struct bytes){row->key.data + overlay->prefix_size,
                                  row->key.size - overlay->prefix_size};
    return result;
}

static int entry_value(struct bytes entry, struct bytes *value)
{
    if (entry.size == 0 || entry.data[0] == 0)
        return -ENOENT;
    *value = (struct bytes){entry.data + 1, entry.size - 1};
    return 0;
}

bool overlay_next_chunk(const struct overlay *overlay, file_id file, uint64_t *index)
{
    struct row row;
    if (overlay_seek_own(overlay, PART_KEY(TABLE_BLOCK_SUMS, file, *index),
                         FILE_KEY(TABLE_BLOCK_SUMS, file + 1), &row) < 0)
        return false;
    *index = key_part(row.key);
    return true;
}

int overlay_load_chunk(const struct overlay *overlay, file_id file, uint64_t index,
                       struct chunk *chunk)
{
    struct bytes entry;
    int result = get_own(overlay, PART_KEY(TABLE_BLOCK_SUMS, file, index), &entry);
    if (result == 0)
        result = entry_value(entry, &entry);
    if (result == 0)
        result = sums_decode(overlay->store, entry, 0, CHUNK_BLOCKS, chunk);
    if (result == 0)
        adopted_resolve(overlay, file, index * CHUNK_BLOCKS, CHUNK_BLOCKS, chunk);
    return result;
}

void overlay_uncharge(struct overlay *overlay, uint64_t bytes)
{
    overlay->used_bytes -= MIN(overlay->used_bytes, bytes);
}

/* Without a `value`, the row is absent. */
static void add_own(struct overlay *overlay, struct bytes key, const struct bytes *value)
{
    struct long_key room;
    struct bytes nested = overlay_key(overlay, &room, key);
    struct buffer entry = {0};
    put_u8(&entry, value != NULL);
    if (value != NULL)
        put_raw(&entry, value->data, value->size);
    overlay->used_bytes += nested.size + entry.size;
    table_put(overlay->store, nested, buffer_bytes(&entry));
    buffer_free(&entry);
}

static void set_own(struct overlay *overlay, struct bytes key, const struct bytes *value)
{
    struct bytes old;
    if (get_own(overlay, key, &old) == 0)
        overlay_uncharge(overlay, overlay->prefix_size + key.size + old.size);
    add_own(overlay, key, value);
}

/* Whether this committed row belongs to data that a snapshot of format 1 does not share. */
static bool is_detached(const struct overlay *overlay, struct bytes key)
{
    return (key.data[0] == TABLE_REGION_DIGEST || key.data[0] == TABLE_BLOCK_SUMS) &&
           key.size == PART_KEY_SIZE && (adopted_flags(overlay, key_file(key)) & OLD_DETACHED) != 0;
}

/* For a row that the snapshot does not have yet. */
static void keep_value(struct view *view, struct bytes key, const struct bytes *value)
{
    if (is_detached(view->overlay, key))
        return;
    bool dead = key.data[0] == TABLE_BLOCK_SUMS &&
                sums_are_dead(view, key_file(key), key_part(key) / REGION_CHUNKS);
    add_own(view->overlay, key, dead ? NULL : value);
}

static void keep_row(struct view *view, struct bytes key)
{
    struct bytes value;
    if (get_own(view->overlay, key, &value) == -ENOENT)
        keep_value(view, key, table_get(view->store, key, &value) == 0 ? &value : NULL);
}

/* It goes from one row of the snapshot's own to the next, so the others cost no search there. */
static void keep_range(struct view *view, struct bytes from, struct bytes to)
{
    struct long_key from_room, own_room, room;
    for (bool more = true; more;) {
        struct row row;
        more = overlay_seek_own(view->overlay, from, to, &row) == 0;
        struct bytes until = more ? key_copy(&own_room, row.key) : to;
        while (table_seek(view->store, from, until, &row) == 0) {
            struct bytes key = key_copy(&room, row.key);
            keep_value(view, key, &row.value);
            from = key_after(&from_room, key);
        }
        if (more)
            from = key_after(&from_room, until);
    }
}

void overlays_keep_row(struct store *store, struct bytes key)
{
    for (enum snapshot_kind kind = 0; kind < SNAPSHOT_KINDS; kind++)
        if (snapshot_is_usable(&store->snapshots.of[kind]))
            keep_row(&store->snapshots.of[kind].view, key);
}

void overlays_keep_range(struct store *store, struct bytes from, struct bytes to)
{
    for (enum snapshot_kind kind = 0; kind < SNAPSHOT_KINDS; kind++)
        if (snapshot_is_usable(&store->snapshots.of[kind]))
            keep_range(&store->snapshots.of[kind].view, from, to);
}

/* Dropped ones */

static void forget(struct overlay *overlay)
{
    struct store *store = overlay->store;
    struct long_key room;
    struct bytes prefix = {overlay->prefix, overlay->prefix_size};
    bool old = overlay->prefix[0] != TABLE_OVERLAYS;
    table_erase(store, prefix, old ? TABLE_KEY(overlay->prefix[0] + 2) : key_past(&room, prefix));
    list_remove(&overlay->link);
    store->snapshots.dropped_count--;
    free(overlay);
}

void overlays_reclaim_row(struct store *store)
{
    ASSERT(store->snapshots.dropped_count > 0);
    struct list *link = store->snapshots.overlays.prev;
    while (!overlay_of(link)->dropped)
        link = link->prev;
    struct overlay *overlay = overlay_of(link);
    struct row row;
    int result = overlay_seek_own(overlay, TABLE_KEY(TABLE_BLOCK_SUMS),
                                  TABLE_KEY(TABLE_BLOCK_SUMS + 1), &row);
    if (result < 0 || row.key.size != PART_KEY_SIZE) {
        forget(overlay);
        return;
    }
    file_id file = key_file(row.key);
    uint64_t index = key_part(row.key);
    struct chunk chunk;
    result = overlay_load_chunk(overlay, file, index, &chunk);
    struct long_key room;
    table_delete(store, overlay_key(overlay, &room, PART_KEY(TABLE_BLOCK_SUMS, file, index)));
    if (result == 0)
        blocks_release(store, NULL, file, index, chunk.places, chunk_placed(&chunk));
}

/* The view */

static int overlay_get(struct view *view, struct bytes key, struct bytes *value)
{
    if (view->overlay == NULL)
        return -ESTALE;
    struct bytes entry;
    if (get_own(view->overlay, key, &entry) == 0)
        return entry_value(entry, value);
    return is_detached(view->overlay, key) ? -ENOENT : table_get(view->store, key, value);
}

static int seek_shared(struct view *view, struct bytes from, struct bytes to, struct row *row)
{
    struct long_key room;
    int result;
    while ((result = table_seek(view->store, from, to, row)) == 0 &&
           is_detached(view->overlay, row->key))
        from = key_past(&room, (struct bytes){row->key.data, FILE_KEY_SIZE});
    return result;
}

static int overlay_seek(struct view *view, struct bytes from, struct bytes to, struct row *row)
{
    if (view->overlay == NULL)
        return -ESTALE;
    for (struct long_key room;;) {
        struct row own, shared;
        int own_result = overlay_seek_own(view->overlay, from, to, &own);
        int result = seek_shared(view, from, own_result == 0 ? own.key : to, &shared);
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

static void overlay_put(struct view *view, struct bytes key, struct bytes value)
{
    set_own(view->overlay, key, &value);
}

static void overlay_erase(struct view *view, struct bytes from, struct bytes to)
{
    struct long_key room;
    struct row row;
    while (overlay_seek(view, from, to, &row) == 0) {
        struct bytes key = key_copy(&room, row.key);
        set_own(view->overlay, key, NULL);
        from = key_after(&room, key);
    }
}

const struct view_ops overlay_ops = {
    .get = overlay_get,
    .seek = overlay_seek,
    .locate = sums_locate,
    .next_chunk = sums_next_chunk,
    .is_full = sums_is_full,
    .used_bytes = sums_used_bytes,
    .put = overlay_put,
    .erase = overlay_erase,
};

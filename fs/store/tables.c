/* The committed and the pinned views. */
#include <stdlib.h>

#include "fs/store/state.h"

static struct layers *layers_of(struct view *view)
{
    return &container_of(view, struct layered_view, view)->layers;
}

static int checked(struct store *store, int result)
{
    if (result == 0 || result == -ENOENT)
        return result;
    struct error error;
    error_system(&error, result, "the database is damaged or unreadable");
    return store_fail(store, -EIO, &error);
}

static int layered_get(struct view *view, struct bytes key, struct bytes *value)
{
    if (view->store->failure < 0)
        return -EIO;
    return checked(view->store, layers_get(layers_of(view), key, value));
}

static int layered_seek(struct view *view, struct bytes from, struct bytes to, struct row *row)
{
    if (view->store->failure < 0)
        return -EIO;
    struct row found;
    int result = checked(view->store, layers_seek(layers_of(view), from, &found));
    if (result < 0)
        return result;
    if (bytes_compare(found.key, to) >= 0)
        return -ENOENT;
    *row = found;
    return 0;
}

int table_get(struct store *store, struct bytes key, struct bytes *value)
{
    return layered_get(&store->committed.view, key, value);
}

bool table_has(struct store *store, struct bytes key)
{
    struct bytes value;
    return table_get(store, key, &value) == 0;
}

int table_seek(struct store *store, struct bytes from, struct bytes to, struct row *row)
{
    return layered_seek(&store->committed.view, from, to, row);
}

void table_put(struct store *store, struct bytes key, struct bytes value)
{
    store->destaging.dirty = true;
    layers_put(&store->committed.layers, key, value);
}

void table_erase(struct store *store, struct bytes from, struct bytes to)
{
    store->destaging.dirty = true;
    if (store->failure == 0)
        checked(store, layers_erase(&store->committed.layers, from, to));
}

void table_delete(struct store *store, struct bytes key)
{
    struct long_key room;
    table_erase(store, key, key_after(&room, key));
}

uint64_t table_get_number(struct store *store, struct bytes key)
{
    struct bytes value;
    return table_get(store, key, &value) == 0 && value.size == 8 ? load_be64(value.data) : 0;
}

void table_put_number(struct store *store, struct bytes key, uint64_t number)
{
    uint8_t value[8];
    store_be64(value, number);
    table_put(store, key, (struct bytes){value, sizeof(value)});
}

static void committed_put(struct view *view, struct bytes key, struct bytes value)
{
    overlays_keep_row(view->store, key);
    table_put(view->store, key, value);
}

static void committed_erase(struct view *view, struct bytes from, struct bytes to)
{
    overlays_keep_range(view->store, from, to);
    table_erase(view->store, from, to);
}

static uint64_t committed_used_bytes(struct view *view, file_id file)
{
    uint64_t bytes = sums_used_bytes(view, file) + promises_of(view->store, file) * FS_BLOCK_SIZE;
    uint64_t old_bytes = adopted_allocated_bytes(view->store, file);
    return MAX(bytes, old_bytes);
}

const struct view_ops committed_ops = {
    .get = layered_get,
    .seek = layered_seek,
    .locate = sums_locate,
    .next_chunk = sums_next_chunk,
    .is_full = sums_is_full,
    .used_bytes = committed_used_bytes,
    .put = committed_put,
    .erase = committed_erase,
};

static int pinned_locate(struct view *view, file_id file, uint64_t block, uint64_t count,
                         struct block_ref *refs)
{
    int result = sums_locate(view, file, block, count, refs);
    for (uint64_t i = 0; i < count; i++)
        refs[i].place = PLACE_NOWHERE;
    return result;
}

static const struct view_ops pinned_ops = {
    .get = layered_get,
    .seek = layered_seek,
    .locate = pinned_locate,
    .next_chunk = sums_next_chunk,
    .is_full = sums_is_full,
    .used_bytes = sums_used_bytes,
};

struct view *store_pin(struct store *store)
{
    struct layered_view *pinned = xmalloc(sizeof(*pinned));
    pinned->view = (struct view){.ops = &pinned_ops,
                                 .store = store,
                                 .may_have_dead_rows = store->committed.view.may_have_dead_rows};
    layers_copy(&store->committed.layers, &pinned->layers);
    store->pin_count++;
    destage_if_heavy(store);
    return &pinned->view;
}

void store_unpin(struct view *pinned)
{
    ASSERT(pinned->ops == &pinned_ops && pinned->store->pin_count > 0);
    pinned->store->pin_count--;
    layers_close(layers_of(pinned));
    free(container_of(pinned, struct layered_view, view));
}

struct bytes store_slot_get(struct store *store, enum store_slot slot)
{
    struct bytes value;
    return table_get(store, META_KEY(META_SLOT, slot), &value) == 0 ? value : NO_BYTES;
}

void store_slot_set(struct store *store, enum store_slot slot, struct bytes value)
{
    ASSERT(value.size <= ROW_VALUE_MAX);
    table_put(store, META_KEY(META_SLOT, slot), value);
}

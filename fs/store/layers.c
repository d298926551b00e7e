#include "fs/store/layers.h"

#include <stdlib.h>

#include "fs/store/keys.h"
#include "fs/store/treap.h"

#define LARGE_ROW_BYTES 512

/* A row, or a gap: a range in which the lower layers are hidden. A gap's key is its end, and its
 * value its start. Gaps reach up to the next row below, so neighbouring deletions become one. */
struct layer_entry {
    struct treap node;
    uint32_t size, capacity; /* of the value, which follows the key */
    uint8_t bytes[];
};

/* A commit is likely to dirty half a page for a small row, and a whole one for a large row. */
struct layer_load {
    uint64_t bytes, half_pages;
};

struct layer {
    unsigned references;
    struct treap *rows, *gaps;
    struct layer_load load;
};

struct base_reader {
    unsigned references;
    const struct database_ops *ops;
    struct database_reader *reader;
};

static struct layer_entry *entry_of(struct treap *node)
{
    return container_of(node, struct layer_entry, node);
}

static struct bytes value_of(struct treap *node)
{
    return (struct bytes){entry_of(node)->bytes + node->key.size, entry_of(node)->size};
}

static struct layer_load load_of(struct treap *node)
{
    uint64_t bytes = sizeof(struct layer_entry) + node->key.size + entry_of(node)->capacity;
    return (struct layer_load){bytes, bytes < LARGE_ROW_BYTES ? 1 : 2};
}

static void entry_free(struct layer *layer, struct treap *node)
{
    layer->load.bytes -= load_of(node).bytes;
    layer->load.half_pages -= load_of(node).half_pages;
    free(entry_of(node));
}

static void entry_set(struct layer_entry *entry, size_t key_size, struct bytes value)
{
    entry->size = (uint32_t)value.size;
    if (value.size > 0)
        memmove(entry->bytes + key_size, value.data, value.size);
}

/* `key` and `value` may point into `replaced`. */
static void entry_add(struct layer *layer, struct treap **set, struct bytes key, struct bytes value,
                      struct treap *replaced)
{
    size_t capacity = value.size + (replaced != NULL ? value.size / 4 : 0);
    struct layer_entry *entry = xmalloc(sizeof(*entry) + key.size + capacity);
    entry->capacity = (uint32_t)capacity;
    memcpy(entry->bytes, key.data, key.size);
    entry_set(entry, key.size, value);
    if (replaced != NULL) {
        treap_remove(set, replaced);
        entry_free(layer, replaced);
    }
    treap_insert(set, &entry->node, (struct bytes){entry->bytes, key.size});
    layer->load.bytes += load_of(&entry->node).bytes;
    layer->load.half_pages += load_of(&entry->node).half_pages;
}

static void entries_free(struct layer *layer, struct treap *set)
{
    for (struct treap *node; (node = treap_drain(&set)) != NULL;)
        entry_free(layer, node);
}

static struct layer *layer_new(void)
{
    struct layer *layer = xzalloc(sizeof(*layer));
    layer->references = 1;
    return layer;
}

static void layer_release(struct layer *layer)
{
    if (layer == NULL || --layer->references > 0)
        return;
    entries_free(layer, layer->rows);
    entries_free(layer, layer->gaps);
    free(layer);
}

static int base_reader_open(struct database *database, struct base_reader **opened)
{
    struct database_reader *reader;
    int result = database->ops->reader_open(database, &reader);
    if (result < 0)
        return result;
    *opened = xmalloc(sizeof(**opened));
    **opened = (struct base_reader){1, database->ops, reader};
    return 0;
}

static void base_reader_release(struct base_reader *base_reader)
{
    if (base_reader == NULL || --base_reader->references > 0)
        return;
    base_reader->ops->reader_close(base_reader->reader);
    free(base_reader);
}

int layers_open(struct layers *layers, struct database *database)
{
    *layers = (struct layers){.top = layer_new(), .page_bytes = database->page_bytes};
    return base_reader_open(database, &layers->base_reader);
}

void layers_close(struct layers *layers)
{
    for (size_t i = 0; i < layers->sealed_count; i++)
        layer_release(layers->sealed[i]);
    free(layers->sealed);
    layer_release(layers->top);
    base_reader_release(layers->base_reader);
    *layers = (struct layers){0};
}

void layers_copy(struct layers *layers, struct layers *copy)
{
    if (layers->top->load.bytes > 0) {
        layers->sealed = xrealloc(layers->sealed, ++layers->sealed_count * sizeof(struct layer *));
        layers->sealed[layers->sealed_count - 1] = layers->top;
        layers->top = layer_new();
    }
    *copy = (struct layers){
        .base_reader = layers->base_reader,
        .sealed = xmalloc(layers->sealed_count * sizeof(struct layer *)),
        .sealed_count = layers->sealed_count,
        .top = layer_new(),
        .page_bytes = layers->page_bytes,
    };
    copy->base_reader->references++;
    for (size_t i = 0; i < layers->sealed_count; i++) {
        copy->sealed[i] = layers->sealed[i];
        copy->sealed[i]->references++;
    }
}

bool layers_start_with(const struct layers *layers, const struct layers *copy)
{
    bool same =
        copy->base_reader == layers->base_reader && copy->sealed_count <= layers->sealed_count;
    for (size_t i = 0; same && i < copy->sealed_count; i++)
        same = copy->sealed[i] == layers->sealed[i];
    return same;
}

/* Level 0 is the database, and the top layer is the highest. */
static const struct layer *layer_at(const struct layers *layers, size_t level)
{
    return level > layers->sealed_count ? layers->top : layers->sealed[level - 1];
}

static struct treap *gap_around(const struct layer *layer, struct bytes key)
{
    struct treap *gap = treap_next(layer->gaps, key);
    return gap != NULL && bytes_compare(value_of(gap), key) <= 0 ? gap : NULL;
}

int layers_get(const struct layers *layers, struct bytes key, struct bytes *value)
{
    for (size_t level = layers->sealed_count + 1; level > 0; level--) {
        const struct layer *layer = layer_at(layers, level);
        struct treap *node = treap_find(layer->rows, key);
        if (node != NULL) {
            *value = value_of(node);
            return 0;
        }
        if (gap_around(layer, key) != NULL)
            return -ENOENT;
    }
    struct row row;
    int result = layers->base_reader->ops->reader_seek(layers->base_reader->reader, key, &row);
    if (result < 0)
        return result;
    if (bytes_compare(row.key, key) != 0)
        return -ENOENT;
    *value = row.value;
    return 0;
}

/* The first row from `from` on that `level` itself holds, and no layer up to `height` hides. Gives
 * up at `best`, if there is one. */
static int seek_level(const struct layers *layers, size_t level, size_t height, struct bytes from,
                      const struct row *best, struct row *row)
{
    for (;;) {
        if (level == 0) {
            int result =
                layers->base_reader->ops->reader_seek(layers->base_reader->reader, from, row);
            if (result < 0)
                return result;
        } else {
            struct treap *node = treap_seek(layer_at(layers, level)->rows, from);
            if (node == NULL)
                return -ENOENT;
            *row = (struct row){node->key, value_of(node)};
        }
        if (best != NULL && bytes_compare(row->key, best->key) >= 0)
            return -ENOENT;
        struct treap *gap = NULL;
        for (size_t above = height; above > level && gap == NULL; above--)
            gap = gap_around(layer_at(layers, above), row->key);
        if (gap == NULL)
            return 0;
        from = gap->key;
    }
}

static int seek_up_to(const struct layers *layers, size_t height, struct bytes from,
                      struct row *row)
{
    bool found = false;
    for (size_t level = height + 1; level-- > 0;) {
        struct row candidate;
        int result = seek_level(layers, level, height, from, found ? row : NULL, &candidate);
        if (result == -ENOENT)
            continue;
        if (result < 0)
            return result;
        *row = candidate;
        found = true;
        if (bytes_compare(candidate.key, from) == 0)
            break;
    }
    return found ? 0 : -ENOENT;
}

int layers_seek(const struct layers *layers, struct bytes from, struct row *row)
{
    return seek_up_to(layers, layers->sealed_count + 1, from, row);
}

static void layer_put(struct layer *layer, struct bytes key, struct bytes value)
{
    /* A destage may be reading a shared layer on another thread. */
    ASSERT(layer->references == 1);
    struct treap *node = treap_find(layer->rows, key);
    if (node != NULL && value.size <= entry_of(node)->capacity)
        entry_set(entry_of(node), key.size, value);
    else
        entry_add(layer, &layer->rows, key, value, node);
}

void layers_put(struct layers *layers, struct bytes key, struct bytes value)
{
    layer_put(layers->top, key, value);
}

static void add_gap(struct layer *layer, struct bytes from, struct bytes to)
{
    struct long_key from_room, to_room;
    struct treap *gap;
    while ((gap = treap_seek(layer->gaps, from)) != NULL && bytes_compare(value_of(gap), to) <= 0) {
        if (bytes_compare(value_of(gap), from) < 0)
            from = key_copy(&from_room, value_of(gap));
        if (bytes_compare(gap->key, to) > 0)
            to = key_copy(&to_room, gap->key);
        treap_remove(&layer->gaps, gap);
        entry_free(layer, gap);
    }
    entry_add(layer, &layer->gaps, to, from, NULL);
}

int layers_erase(struct layers *layers, struct bytes from, struct bytes to)
{
    struct row first, next;
    int result = seek_up_to(layers, layers->sealed_count, from, &first);
    if (result == 0 && bytes_compare(first.key, to) < 0) {
        result = seek_up_to(layers, layers->sealed_count, to, &next);
        if (result == 0 || result == -ENOENT)
            add_gap(layers->top, first.key, result == 0 ? next.key : key_end());
    }
    if (result < 0 && result != -ENOENT)
        return result;
    entries_free(layers->top, treap_cut(&layers->top->rows, from, to));
    return 0;
}

static void layer_absorb(struct layer *layer, const struct layer *newer)
{
    for (struct treap *gap = treap_seek(newer->gaps, NO_BYTES); gap != NULL;
         gap = treap_next(newer->gaps, gap->key)) {
        entries_free(layer, treap_cut(&layer->rows, value_of(gap), gap->key));
        add_gap(layer, value_of(gap), gap->key);
    }
    for (struct treap *row = treap_seek(newer->rows, NO_BYTES); row != NULL;
         row = treap_next(newer->rows, row->key))
        layer_put(layer, row->key, value_of(row));
}

void layers_merge(struct layers *layers)
{
    if (layers->sealed_count < 2)
        return;
    bool shared = layers->sealed[0]->references > 1;
    struct layer *merged = shared ? layer_new() : layers->sealed[0];
    for (size_t i = shared ? 0 : 1; i < layers->sealed_count; i++) {
        layer_absorb(merged, layers->sealed[i]);
        layer_release(layers->sealed[i]);
    }
    layers->sealed[0] = merged;
    layers->sealed_count = 1;
}

static int layer_write(const struct layer *layer, struct database *database)
{
    int result = 0;
    for (struct treap *gap = treap_seek(layer->gaps, NO_BYTES); gap != NULL && result == 0;
         gap = treap_next(layer->gaps, gap->key))
        result = database->ops->erase(database, value_of(gap), gap->key);
    for (struct treap *row = treap_seek(layer->rows, NO_BYTES); row != NULL && result == 0;
         row = treap_next(layer->rows, row->key))
        result = database->ops->put(database, row->key, value_of(row));
    return result;
}

int layers_write(const struct layers *layers, struct database *database)
{
    ASSERT(layers->top->load.bytes == 0);
    int result = 0;
    for (size_t i = 0; i < layers->sealed_count && result == 0; i++)
        result = layer_write(layers->sealed[i], database);
    return result;
}

int layers_rebase(struct layers *layers, struct database *database, size_t count)
{
    ASSERT(count <= layers->sealed_count);
    struct base_reader *base_reader;
    int result = base_reader_open(database, &base_reader);
    if (result < 0)
        return result;
    base_reader_release(layers->base_reader);
    layers->base_reader = base_reader;
    for (size_t i = 0; i < layers->sealed_count; i++) {
        if (i < count)
            layer_release(layers->sealed[i]);
        else
            layers->sealed[i - count] = layers->sealed[i];
    }
    layers->sealed_count -= count;
    return 0;
}

struct layers_load layers_load(const struct layers *layers, size_t skip)
{
    struct layer_load load = layers->top->load;
    for (size_t i = skip; i < layers->sealed_count; i++) {
        load.bytes += layers->sealed[i]->load.bytes;
        load.half_pages += layers->sealed[i]->load.half_pages;
    }
    return (struct layers_load){load.bytes, load.bytes + load.half_pages * layers->page_bytes / 2};
}

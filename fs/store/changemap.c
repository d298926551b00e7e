#include "fs/changemap.h"

#include "fs/store/state.h"

#define ALL_BITS (~(chunk_bits)0)
#define EXTENT_SIZE (16 + CHUNK_BITS_SIZE)
#define NOT_NEW 0

/* Marked blocks of one file: some of one chunk, or all of several. Extents never overlap, so each
 * block has one stamp. They are keyed by their last chunk, so a seek finds the one around a chunk.
 */
struct marked_extent {
    file_id file;
    uint64_t first, last, stamp;
    chunk_bits bits;
};

void changemap_stop(struct store *store)
{
    table_erase(store, TABLE_KEY(TABLE_MARKED_ROWS), TABLE_KEY(TABLE_MARKED_BIRTHS + 1));
    table_delete(store, META_KEY(META_CHANGE_MAP, 0));
    store->marking = (struct marking){.active = false, .unseen_after = UINT64_MAX};
}

void changemap_start(struct store *store)
{
    changemap_stop(store);
    table_put(store, META_KEY(META_CHANGE_MAP, 0), NO_BYTES);
    store->marking.active = true;
}

bool changemap_active(const struct store *store)
{
    return store->marking.active;
}

void changemap_set_unseen(struct store *store, uint64_t osn)
{
    store->marking.unseen_after = MIN(store->marking.unseen_after, osn);
}

void changemap_set_seen(struct store *store)
{
    store->marking.unseen_after = UINT64_MAX;
}

static void put_pair(struct store *store, struct bytes key, uint64_t stamp, uint64_t birth)
{
    uint8_t value[16];
    store_be64(value, stamp);
    store_be64(value + 8, birth);
    table_put(store, key, (struct bytes){value, sizeof(value)});
}

static bool get_pair(struct store *store, struct bytes key, uint64_t *stamp, uint64_t *birth)
{
    struct bytes value = NO_BYTES;
    bool found = table_get(store, key, &value) == 0;
    struct reader reader = reader_of(value);
    *stamp = get_u64(&reader);
    *birth = get_u64(&reader);
    return found;
}

static bool is_unseen(const struct store *store, uint64_t osn)
{
    return osn > store->marking.unseen_after;
}

void changemap_mark_row(struct store *store, struct bytes key)
{
    ASSERT(key.size > 0 && key.data[0] >= TABLE_NAMESPACE);
    struct long_key room;
    put_pair(store, key_nest(&room, TABLE_MARKED_ROWS, key), store->applied_osn, NOT_NEW);
    destage_if_heavy(store);
}

static void note_row(struct store *store, const struct item *item)
{
    struct long_key room;
    struct bytes key = key_nest(&room, TABLE_MARKED_ROWS, item->key);
    uint64_t stamp, birth = NOT_NEW;
    if (is_unseen(store, store->applied_osn) && !get_pair(store, key, &stamp, &birth) &&
        !table_has(store, item->key))
        birth = store->applied_osn;
    if (item->kind == ITEM_DELETE && is_unseen(store, birth))
        table_delete(store, key);
    else
        put_pair(store, key, store->applied_osn, birth);
}

int changemap_next_row(struct store *store, struct bytes key, struct marked_row *marked)
{
    struct long_key room;
    struct row row;
    int result = table_seek(store, key_after(&room, key_nest(&room, TABLE_MARKED_ROWS, key)),
                            TABLE_KEY(TABLE_MARKED_ROWS + 1), &row);
    if (result == 0) {
        struct reader reader = reader_of(row.value);
        *marked = (struct marked_row){key_unnest(row.key), get_u64(&reader)};
    }
    return result;
}

void changemap_clear_row(struct store *store, struct bytes key)
{
    struct long_key room;
    table_delete(store, key_nest(&room, TABLE_MARKED_ROWS, key));
    destage_if_heavy(store);
}

/* The first extent that ends at or after this place, which may be in a later file. */
static int seek_extent(struct store *store, file_id file, uint64_t chunk,
                       struct marked_extent *extent)
{
    struct row row;
    int result = table_seek(store, PART_KEY(TABLE_MARKED_BLOCKS, file, chunk),
                            TABLE_KEY(TABLE_MARKED_BLOCKS + 1), &row);
    if (result < 0)
        return result;
    uint8_t value[EXTENT_SIZE];
    struct reader reader = reader_of(row.value);
    get_raw(&reader, value, sizeof(value));
    *extent = (struct marked_extent){key_file(row.key), load_be64(value), key_part(row.key),
                                     load_be64(value + 8), load_chunk_bits(value + 16)};
    return 0;
}

static bool extent_around(struct store *store, file_id file, uint64_t chunk,
                          struct marked_extent *extent)
{
    return seek_extent(store, file, chunk, extent) == 0 && extent->file == file &&
           extent->first <= chunk;
}

static void put_extent(struct store *store, struct marked_extent extent)
{
    ASSERT(extent.bits != 0);
    ASSERT(extent.first == extent.last || (extent.first < extent.last && extent.bits == ALL_BITS));
    uint8_t value[EXTENT_SIZE];
    store_be64(value, extent.first);
    store_be64(value + 8, extent.stamp);
    store_chunk_bits(value + 16, extent.bits);
    table_put(store, PART_KEY(TABLE_MARKED_BLOCKS, extent.file, extent.last),
              (struct bytes){value, sizeof(value)});
}

/* Makes sure that no extent reaches across the start of `chunk`. */
static void split_at(struct store *store, file_id file, uint64_t chunk)
{
    struct marked_extent old;
    if (!extent_around(store, file, chunk, &old) || old.first == chunk)
        return;
    put_extent(store, (struct marked_extent){file, old.first, chunk - 1, old.stamp, ALL_BITS});
    put_extent(store, (struct marked_extent){file, chunk, old.last, old.stamp, ALL_BITS});
}

static void set_in_chunk(struct store *store, file_id file, uint64_t block, uint64_t count,
                         bool marked)
{
    ASSERT(count > 0 && count <= CHUNK_BLOCKS - block % CHUNK_BLOCKS);
    uint64_t chunk = block / CHUNK_BLOCKS;
    chunk_bits mask = chunk_mask(block, count);
    struct marked_extent extent;
    if (!extent_around(store, file, chunk, &extent)) {
        extent = (struct marked_extent){.file = file};
    } else if (extent.first < extent.last) {
        split_at(store, file, chunk);
        split_at(store, file, chunk + 1);
    }
    extent.first = extent.last = chunk;
    extent.bits = marked ? extent.bits | mask : extent.bits & ~mask;
    if (marked)
        extent.stamp = store->applied_osn;
    if (extent.bits != 0)
        put_extent(store, extent);
    else
        table_delete(store, PART_KEY(TABLE_MARKED_BLOCKS, file, chunk));
}

static void set_chunks(struct store *store, file_id file, uint64_t chunk, uint64_t end, bool marked)
{
    split_at(store, file, chunk);
    split_at(store, file, end);
    table_erase(store, PART_KEY(TABLE_MARKED_BLOCKS, file, chunk),
                PART_KEY(TABLE_MARKED_BLOCKS, file, end));
    if (marked)
        put_extent(store,
                   (struct marked_extent){file, chunk, end - 1, store->applied_osn, ALL_BITS});
}

static void set_blocks(struct store *store, file_id file, uint64_t block, uint64_t count,
                       bool marked)
{
    if (block >= FILE_BLOCKS_MAX || count == 0)
        return;
    /* The last chunk lacks a block. Counting it in keeps a whole file in one extent. */
    uint64_t end = count < FILE_BLOCKS_MAX - block ? block + count : FILE_CHUNKS * CHUNK_BLOCKS;
    while (block < end) {
        uint64_t share = chunk_share(block, end);
        if (share == CHUNK_BLOCKS) {
            set_chunks(store, file, block / CHUNK_BLOCKS, end / CHUNK_BLOCKS, marked);
            block = end - end % CHUNK_BLOCKS;
        } else {
            set_in_chunk(store, file, block, share, marked);
            block += share;
        }
    }
}

static void forget_birth(struct store *store, file_id file)
{
    if (table_has(store, FILE_KEY(TABLE_MARKED_BIRTHS, file)))
        table_delete(store, FILE_KEY(TABLE_MARKED_BIRTHS, file));
}

void changemap_mark_blocks(struct store *store, file_id file, uint64_t block, uint64_t count)
{
    forget_birth(store, file);
    set_blocks(store, file, block, count, true);
    destage_if_heavy(store);
}

void changemap_clear_blocks(struct store *store, const struct marked_blocks *marked)
{
    ASSERT(marked->count > 0 && marked->block + marked->count <= FILE_BLOCKS_MAX);
    forget_birth(store, marked->file);
    set_blocks(store, marked->file, marked->block, marked->count, false);
    destage_if_heavy(store);
}

/* Whether the peer is known to hold no data of the file: it got its first after the peer left. */
static bool is_unseen_file(struct store *store, file_id file)
{
    struct bytes key = FILE_KEY(TABLE_MARKED_BIRTHS, file);
    uint64_t stamp, birth;
    if (!is_unseen(store, store->applied_osn))
        return false;
    if (get_pair(store, key, &stamp, &birth))
        return is_unseen(store, birth);
    struct marked_extent extent;
    if (sums_used_bytes(&store->committed.view, file) > 0 ||
        (seek_extent(store, file, 0, &extent) == 0 && extent.file == file))
        return false;
    put_pair(store, key, store->applied_osn, store->applied_osn);
    return true;
}

static void note_blocks(struct store *store, const struct item *item)
{
    bool vanishes = is_unseen_file(store, item->file) && item->count == FILE_BLOCKS_MAX;
    if (vanishes)
        forget_birth(store, item->file);
    set_blocks(store, item->file, item->block, item->count, !vanishes);
}

void changemap_note(struct store *store, const struct item *item)
{
    if (!store->marking.active)
        return;
    if (item->kind == ITEM_PUT || item->kind == ITEM_DELETE)
        note_row(store, item);
    else if (item->kind == ITEM_WRITE || item->kind == ITEM_PUNCH || item->kind == ITEM_LOST)
        note_blocks(store, item);
}

/* The first run of an extent from `block` on, if there is one. */
static bool run_in(const struct marked_extent *extent, uint64_t block, struct marked_blocks *marked)
{
    uint64_t limit = MIN((extent->last + 1) * CHUNK_BLOCKS, FILE_BLOCKS_MAX);
    block = MAX(block, extent->first * CHUNK_BLOCKS);
    while (block < limit && (extent->bits & chunk_mask(block, 1)) == 0)
        block++;
    uint64_t end = extent->bits == ALL_BITS ? limit : block;
    while (end < limit && (extent->bits & chunk_mask(end, 1)) != 0)
        end++;
    if (block >= limit)
        return false;
    *marked = (struct marked_blocks){extent->file, block, end - block, extent->stamp};
    return true;
}

int changemap_next_blocks(struct store *store, file_id file, uint64_t block,
                          struct marked_blocks *marked)
{
    for (;;) {
        struct marked_extent extent;
        int result = seek_extent(store, file, block / CHUNK_BLOCKS, &extent);
        if (result < 0 || run_in(&extent, extent.file == file ? block : 0, marked))
            return result;
        file = extent.file;
        block = (extent.last + 1) * CHUNK_BLOCKS;
    }
}

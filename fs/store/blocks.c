/* Changing the blocks of a view, and freeing the places that they leave. */
#include "fs/store/state.h"

#define PURGED_AT_ONCE 2048

static bool is_committed(const struct view *view)
{
    return view == &view->store->committed.view;
}

/* What cannot be read counts as held. */
static chunk_bits held_by_committed(struct store *store, file_id file, uint64_t index,
                                    const uint64_t *places, chunk_bits wanted)
{
    struct chunk chunk;
    int result = sums_load(&store->committed.view, file, index, &chunk);
    return result < 0 ? wanted : chunk_same_places(&chunk, places) & wanted;
}

static chunk_bits held_by_overlay(struct overlay *overlay, file_id file, uint64_t index,
                                  const uint64_t *places, chunk_bits wanted)
{
    struct chunk chunk;
    int result = overlay_load_chunk(overlay, file, index, &chunk);
    if (result < 0)
        return result == -ENOENT ? 0 : wanted;
    return chunk_same_places(&chunk, places) & wanted;
}

chunk_bits blocks_held(struct store *store, file_id file, uint64_t index, const uint64_t *places,
                       chunk_bits wanted)
{
    chunk_bits held = held_by_committed(store, file, index, places, wanted);
    list_each (link, &store->snapshots.overlays)
        held |= held_by_overlay(overlay_of(link), file, index, places, wanted);
    return held;
}

void blocks_release(struct store *store, struct view *view, file_id file, uint64_t index,
                    const uint64_t *places, chunk_bits released)
{
    bool committed = view != NULL && is_committed(view);
    if (released != 0 && !committed)
        released &= ~held_by_committed(store, file, index, places, released);
    if (released == 0)
        return;
    if (view != NULL && !committed)
        overlay_uncharge(view->overlay, chunk_bits_count(released) * FS_BLOCK_SIZE);

    chunk_bits unheld = released;
    list_each (link, &store->snapshots.overlays) {
        chunk_bits held = held_by_overlay(overlay_of(link), file, index, places, released);
        if (committed)
            overlay_of(link)->used_bytes += chunk_bits_count(held) * FS_BLOCK_SIZE;
        unheld &= ~held;
    }
    bool old = false;
    for (size_t i = 0; i < CHUNK_BLOCKS; i++) {
        if (chunk_bits_have(unheld, i) && places[i] >= PLACE_POOL)
            aliases_let_go(store, places[i]);
        old |= chunk_bits_have(unheld, i) && places[i] == PLACE_OLD;
    }
    if (old)
        adopted_note_freed(store, file, index);
}

void blocks_purge(struct view *view, file_id file, uint64_t index)
{
    struct chunk chunk;
    if (sums_load(view, file, index, &chunk) < 0)
        return;
    view_delete(view, PART_KEY(TABLE_BLOCK_SUMS, file, index));
    blocks_release(view->store, view, file, index, chunk.places, chunk_placed(&chunk));
}

/* Its dead rows would come back to life with the region's row. */
static void prepare_region(struct view *view, file_id file, uint64_t region)
{
    if (!sums_are_dead(view, file, region))
        return;
    struct bytes to = PART_KEY(TABLE_BLOCK_SUMS, file, (region + 1) * REGION_CHUNKS);
    struct row row;
    for (uint64_t index = region * REGION_CHUNKS;
         view->ops->seek(view, PART_KEY(TABLE_BLOCK_SUMS, file, index), to, &row) == 0; index++) {
        index = key_part(row.key);
        blocks_purge(view, file, index);
    }
}

static void total_add(struct view *view, struct bytes key, struct total change)
{
    struct total total = total_get(view, key);
    uint8_t value[16];
    store_be64(value, total.digest + change.digest);
    store_be64(value + 8, total.blocks + change.blocks);
    if (total.blocks + change.blocks == 0)
        view_delete(view, key);
    else
        view->ops->put(view, key, (struct bytes){value, sizeof(value)});
}

/* The caller accounts for the places of the blocks in `handed_over`. */
static void set_blocks(struct view *view, file_id file, uint64_t block, uint64_t count,
                       const uint64_t *sums, const uint64_t *places, chunk_bits handed_over)
{
    ASSERT(count > 0 && count == chunk_share(block, block + count));
    uint64_t index = block / CHUNK_BLOCKS, before[CHUNK_BLOCKS];
    struct chunk chunk;
    prepare_region(view, file, block / REGION_BLOCKS);
    if (sums_load(view, file, index, &chunk) < 0)
        return;
    memcpy(before, chunk.places, sizeof(before));

    uint64_t digest = 0;
    chunk_bits changed = 0, released = 0, filled = 0, emptied = 0;
    for (uint64_t i = 0, at = block % CHUNK_BLOCKS; i < count; i++, at++) {
        uint64_t sum = sums != NULL ? sums[i] : SUM_HOLE;
        uint64_t place = sums != NULL ? places[i] : PLACE_NOWHERE;
        ASSERT(sum != SUM_HOLE || place == PLACE_NOWHERE);
        if (sum == chunk.sums[at] && place == before[at])
            continue;
        chunk_bits bit = chunk_mask(at, 1);
        changed |= bit;
        released |= place != before[at] && before[at] != PLACE_NOWHERE ? bit : 0;
        filled |= chunk.sums[at] == SUM_HOLE ? bit : 0;
        emptied |= sum == SUM_HOLE ? bit : 0;
        digest += sums_contribution(block + i, sum) - sums_contribution(block + i, chunk.sums[at]);
        chunk.sums[at] = sum;
        chunk.places[at] = place;
    }
    if (changed == 0)
        return;

    uint8_t row[CHUNK_ROW_MAX];
    size_t size = chunk_encode(&chunk, row);
    if (size == 0)
        view_delete(view, PART_KEY(TABLE_BLOCK_SUMS, file, index));
    else
        view->ops->put(view, PART_KEY(TABLE_BLOCK_SUMS, file, index), (struct bytes){row, size});
    /* Also if only places have changed: a restore finds what differs by the regions' rows. */
    struct total change = {digest, chunk_bits_count(filled) - chunk_bits_count(emptied)};
    total_add(view, PART_KEY(TABLE_REGION_DIGEST, file, block / REGION_BLOCKS), change);
    total_add(view, FILE_KEY(TABLE_FILE_DIGEST, file), change);
    if (is_committed(view))
        promises_adjust(view->store, file, index, filled, emptied);
    blocks_release(view->store, view, file, index, before, released & ~handed_over);
}

void blocks_set(struct view *view, file_id file, uint64_t block, uint64_t count,
                const uint64_t *sums, const uint64_t *places)
{
    set_blocks(view, file, block, count, sums, places, 0);
}

uint64_t blocks_copy(struct view *view, file_id file, uint64_t block)
{
    uint8_t data[FS_BLOCK_SIZE];
    int result = view_read(view, file, block, 1, data, READ_BLOCKING, NULL);
    if (result < 0 && result != -EBADMSG) {
        struct error error;
        error_system(&error, result, "cannot read a block that is to be moved");
        store_fail(view->store, result, &error);
    }
    return result == 0 ? apply_new_block(view->store, data) : PLACE_NOWHERE;
}

static void mark_moved(struct store *store, const struct item *move, uint64_t block, uint64_t count,
                       const struct chunk *source)
{
    for (uint64_t first = block, end; first < block + count; first = end + 1) {
        for (end = first; end < block + count && source->sums[end % CHUNK_BLOCKS] != SUM_HOLE;)
            end++;
        struct item item = {
            .kind = ITEM_WRITE, .file = move->file, .block = first, .count = end - first};
        if (end == first)
            continue;
        changemap_note(store, &item);
        item.file = move->target;
        changemap_note(store, &item);
    }
}

static void move_in_chunk(struct view *view, const struct item *move, uint64_t block,
                          uint64_t count)
{
    struct store *store = view->store;
    uint64_t index = block / CHUNK_BLOCKS, first = block % CHUNK_BLOCKS;
    struct chunk source, target;
    prepare_region(view, move->target, block / REGION_BLOCKS);
    if (sums_load(view, move->file, index, &source) < 0 ||
        sums_load(view, move->target, index, &target) < 0)
        return;
    mark_moved(store, move, block, count, &source);
    chunk_bits pooled = 0;
    for (uint64_t at = first; at < first + count; at++) {
        if (source.sums[at] == SUM_HOLE)
            continue;
        target.sums[at] = source.sums[at];
        /* A place in a data file of format 1 follows from the FileId. */
        target.places[at] = source.places[at] == PLACE_OLD
                                ? blocks_copy(view, move->file, index * CHUNK_BLOCKS + at)
                                : source.places[at];
        pooled |= source.places[at] >= PLACE_POOL ? chunk_mask(at, 1) : 0;
    }
    chunk_bits held_there = blocks_held(store, move->target, index, source.places, pooled);
    blocks_set(view, move->target, block, count, target.sums + first, target.places + first);
    set_blocks(view, move->file, block, count, NULL, NULL, pooled);
    chunk_bits held_here = blocks_held(store, move->file, index, source.places, pooled);
    for (uint64_t at = first; at < first + count && store->failure == 0; at++) {
        if (chunk_bits_have(held_here & ~held_there, at))
            aliases_add(store, source.places[at]);
        else if (chunk_bits_have(held_there & ~held_here, at))
            aliases_let_go(store, source.places[at]);
    }
}

void blocks_move(struct store *store, const struct item *move)
{
    struct view *view = &store->committed.view;
    uint64_t block = move->block, end = block + move->count;
    uint64_t chunk, end_chunk = howmany(end, CHUNK_BLOCKS);
    while (block < end &&
           sums_next_chunk(view, move->file, block / CHUNK_BLOCKS, end_chunk, &chunk) == 0 &&
           chunk < end_chunk) {
        block = MAX(block, chunk * CHUNK_BLOCKS);
        move_in_chunk(view, move, block, chunk_share(block, end));
        block += chunk_share(block, end);
    }
}

static void punch_chunks(struct view *view, file_id file, uint64_t block, uint64_t end)
{
    uint64_t chunk, end_chunk = howmany(end, CHUNK_BLOCKS);
    while (block < end &&
           sums_next_chunk(view, file, block / CHUNK_BLOCKS, end_chunk, &chunk) == 0 &&
           chunk < end_chunk) {
        block = MAX(block, chunk * CHUNK_BLOCKS);
        blocks_set(view, file, block, chunk_share(block, end), NULL, NULL);
        block += chunk_share(block, end);
    }
}

static struct total total_of_regions(struct view *view, file_id file, uint64_t region, uint64_t end)
{
    if (region == 0 && end == FILE_REGIONS)
        return total_get(view, FILE_KEY(TABLE_FILE_DIGEST, file));
    struct total total = {0};
    struct row row;
    for (uint64_t at = region; view->ops->seek(view, PART_KEY(TABLE_REGION_DIGEST, file, at),
                                               PART_KEY(TABLE_REGION_DIGEST, file, end), &row) == 0;
         at = key_part(row.key) + 1) {
        total.digest += total_of(row.value).digest;
        total.blocks += total_of(row.value).blocks;
    }
    return total;
}

static void punch_regions(struct view *view, file_id file, uint64_t region, uint64_t end)
{
    struct total total = total_of_regions(view, file, region, end);
    if (total.blocks == 0)
        return;
    view->ops->erase(view, PART_KEY(TABLE_REGION_DIGEST, file, region),
                     PART_KEY(TABLE_REGION_DIGEST, file, end));
    total_add(view, FILE_KEY(TABLE_FILE_DIGEST, file),
              (struct total){-total.digest, -total.blocks});
    if (is_committed(view)) {
        reclaim_note_dead(view->store, file, region, end);
        return;
    }
    /* A snapshot gives back so many of its own rows at once, and the rest when it is dropped. */
    uint64_t index = region * REGION_CHUNKS;
    for (unsigned left = PURGED_AT_ONCE;
         left > 0 && overlay_next_chunk(view->overlay, file, &index) && index < end * REGION_CHUNKS;
         left--)
        blocks_purge(view, file, index++);
}

void blocks_punch(struct view *view, file_id file, uint64_t block, uint64_t count)
{
    uint64_t end = block + count, first_region = howmany(block, REGION_BLOCKS);
    uint64_t end_region = end == FILE_BLOCKS_MAX ? FILE_REGIONS : end / REGION_BLOCKS;
    if (sums_used_bytes(view, file) <= (uint64_t)CHUNK_BLOCKS * FS_BLOCK_SIZE ||
        first_region >= end_region) {
        punch_chunks(view, file, block, end);
        return;
    }
    punch_chunks(view, file, block, first_region * REGION_BLOCKS);
    punch_regions(view, file, first_region, end_region);
    punch_chunks(view, file, end_region * REGION_BLOCKS, end);
}

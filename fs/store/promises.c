/* Space that fallocate has promised to a file. Nothing is allocated: the holes in the promised
 * ranges are counted, and other files cannot have that much. Ranges never touch or overlap, and are
 * keyed by their end, so a seek finds the one around a block.
 *
 * A discard of very many ranges leaves the file's count too high, and it is counted again in steps.
 */
#include "fs/store/state.h"

#define RANGES_AT_ONCE 256

struct promise {
    uint64_t first, end;
};

static struct view *committed(struct store *store)
{
    return &store->committed.view;
}

static bool first_recount(struct store *store, struct row *row)
{
    return table_seek(store, TABLE_KEY(TABLE_RECOUNTS), TABLE_KEY(TABLE_RECOUNTS + 1), row) == 0;
}

void promises_load(struct store *store)
{
    struct row row;
    store->space.has_promises =
        table_seek(store, TABLE_KEY(TABLE_PROMISED), TABLE_KEY(TABLE_PROMISED + 1), &row) == 0;
    store->recount.is_due = first_recount(store, &row);
}

/* The first range that overlaps [block, end). */
static bool find(struct store *store, file_id file, uint64_t block, uint64_t end,
                 struct promise *promise)
{
    struct row row;
    if (!store->space.has_promises || block >= end ||
        table_seek(store, PART_KEY(TABLE_PROMISED, file, block + 1),
                   FILE_KEY(TABLE_PROMISED, file + 1), &row) < 0)
        return false;
    *promise = (struct promise){table_get_number(store, row.key), key_part(row.key)};
    return promise->first < end;
}

static void put_range(struct store *store, file_id file, uint64_t first, uint64_t end)
{
    if (first < end)
        table_put_number(store, PART_KEY(TABLE_PROMISED, file, end), first);
}

uint64_t promises_of(struct store *store, file_id file)
{
    return store->space.has_promises ? table_get_number(store, FILE_KEY(TABLE_PROMISED, file)) : 0;
}

/* `blocks` may have wrapped around, to subtract. */
static void add_to_total(struct store *store, file_id file, uint64_t blocks)
{
    if (blocks == 0)
        return;
    uint64_t total = promises_of(store, file) + blocks;
    if (total != 0)
        table_put_number(store, FILE_KEY(TABLE_PROMISED, file), total);
    else
        table_delete(store, FILE_KEY(TABLE_PROMISED, file));
    store->space.promised_blocks += blocks;
}

/* The same, for a change within [block, end). */
static void count(struct store *store, file_id file, uint64_t block, uint64_t end, uint64_t blocks)
{
    struct recount *recount = &store->recount;
    add_to_total(store, file, blocks);
    if (recount->file != file || block >= recount->next)
        return;
    if (end <= recount->next)
        recount->holes += blocks;
    else
        recount->next = recount->holes = 0;
}

/* Adds those from `*block` on, and moves it on. False if it stops before `end`. */
static bool add_holes(struct store *store, file_id file, uint64_t *block, uint64_t end,
                      uint64_t *holes)
{
    struct promise promise;
    for (unsigned seen = 0; find(store, file, *block, end, &promise); *block = promise.end) {
        if (seen++ == RANGES_AT_ONCE)
            return false;
        *holes += sums_count_holes(committed(store), file, MAX(*block, promise.first),
                                   MIN(end, promise.end));
    }
    return true;
}

uint64_t promises_within(struct store *store, file_id file, uint64_t block, uint64_t end)
{
    uint64_t holes = 0;
    add_holes(store, file, &block, end, &holes);
    return holes;
}

bool promises_are_right(struct store *store, file_id file)
{
    uint64_t block = 0, holes = 0;
    while (!add_holes(store, file, &block, FILE_BLOCKS_MAX, &holes))
        continue;
    return table_has(store, FILE_KEY(TABLE_RECOUNTS, file)) ? promises_of(store, file) >= holes
                                                            : promises_of(store, file) == holes;
}

void promises_recount_step(struct store *store)
{
    struct recount *recount = &store->recount;
    struct row row;
    recount->is_due = recount->is_due && first_recount(store, &row);
    if (!recount->is_due)
        return;
    if (row.key.size != FILE_KEY_SIZE) {
        store_fail_damaged(store, "a note of a recount is malformed");
        return;
    }
    file_id file = key_file(row.key);
    if (file != recount->file)
        *recount = (struct recount){.is_due = true, .file = file};
    if (!add_holes(store, file, &recount->next, FILE_BLOCKS_MAX, &recount->holes))
        return;
    add_to_total(store, file, recount->holes - promises_of(store, file));
    table_delete(store, FILE_KEY(TABLE_RECOUNTS, file));
    *recount = (struct recount){0};
    promises_load(store);
}

void promises_withdraw(struct store *store, file_id file, uint64_t block, uint64_t end)
{
    struct promise head, tail;
    if (!find(store, file, block, end, &head))
        return;
    uint64_t at = block, holes = 0;
    if (block == 0 && end == FILE_BLOCKS_MAX) {
        count(store, file, 0, UINT64_MAX, -promises_of(store, file));
    } else if (add_holes(store, file, &at, end, &holes)) {
        count(store, file, block, end, -holes);
    } else {
        count(store, file, block, UINT64_MAX, -holes);
        table_put(store, FILE_KEY(TABLE_RECOUNTS, file), NO_BYTES);
    }
    if (find(store, file, end - 1, end, &tail))
        put_range(store, file, end, tail.end);
    table_erase(store, PART_KEY(TABLE_PROMISED, file, block + 1),
                PART_KEY(TABLE_PROMISED, file, end + 1));
    put_range(store, file, head.first, block);
    promises_load(store);
}

void promises_add(struct store *store, file_id file, uint64_t block, uint64_t end)
{
    promises_withdraw(store, file, block, end);
    store->space.has_promises = true;
    count(store, file, block, end, sums_count_holes(committed(store), file, block, end));
    struct promise neighbour;
    if (block > 0 && find(store, file, block - 1, block, &neighbour)) {
        table_delete(store, PART_KEY(TABLE_PROMISED, file, neighbour.end));
        block = neighbour.first;
    }
    if (find(store, file, end, end + 1, &neighbour))
        end = neighbour.end;
    put_range(store, file, block, end);
}

void promises_adjust(struct store *store, file_id file, uint64_t index, chunk_bits filled,
                     chunk_bits emptied)
{
    uint64_t block = index * CHUNK_BLOCKS, end = block + CHUNK_BLOCKS;
    chunk_bits promised = 0;
    if ((filled | emptied) == 0)
        return;
    for (struct promise promise; find(store, file, block, end, &promise); block = promise.end) {
        uint64_t first = MAX(block, promise.first);
        promised |= chunk_mask(first, MIN(end, promise.end) - first);
    }
    count(store, file, index * CHUNK_BLOCKS, end,
          chunk_bits_count(emptied & promised) - chunk_bits_count(filled & promised));
}

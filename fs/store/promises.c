/* Space that fallocate has promised to a file. Nothing is allocated: the holes in the promised
 * ranges are counted, and other files cannot have that much. Ranges never touch or overlap, and are
 * keyed by their end, so a seek finds the one around a block. */
#include "fs/store/state.h"

struct promise {
    uint64_t first, end;
};

static struct view *committed(struct store *store)
{
    return &store->committed.view;
}

void promises_load(struct store *store)
{
    struct row row;
    store->space.has_promises =
        table_seek(store, TABLE_KEY(TABLE_PROMISED), TABLE_KEY(TABLE_PROMISED + 1), &row) == 0;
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
static void count(struct store *store, file_id file, uint64_t blocks)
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

uint64_t promises_within(struct store *store, file_id file, uint64_t block, uint64_t end)
{
    uint64_t holes = 0;
    for (struct promise promise; find(store, file, block, end, &promise); block = promise.end)
        holes += sums_count_holes(committed(store), file, MAX(block, promise.first),
                                  MIN(end, promise.end));
    return holes;
}

void promises_withdraw(struct store *store, file_id file, uint64_t block, uint64_t end)
{
    struct promise head, tail;
    if (!find(store, file, block, end, &head))
        return;
    bool whole = block == 0 && end == FILE_BLOCKS_MAX;
    count(store, file,
          -(whole ? promises_of(store, file) : promises_within(store, file, block, end)));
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
    count(store, file, sums_count_holes(committed(store), file, block, end));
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
    count(store, file, chunk_bits_count(emptied & promised) - chunk_bits_count(filled & promised));
}

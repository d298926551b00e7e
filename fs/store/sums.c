/* Block checksums, and the region and file digests that follow from them. */
#include "base/hash.h"
#include "fs/store/views.h"

#define SUM_SIZE sizeof(uint64_t)

/* The value of a digest row. Both fields add up, modulo 2^64, from blocks to regions to files. */
struct total {
    uint64_t digest, blocks;
};

uint64_t sums_contribution(uint64_t block, uint64_t sum)
{
    if (block_sums_agree(sum, SUM_HOLE))
        return 0;
    uint8_t both[2 * SUM_SIZE];
    store_be64(both, block);
    store_be64(both + SUM_SIZE, sum);
    return hash_bytes(both, sizeof(both));
}

static uint64_t word_at(struct bytes value, uint64_t index)
{
    return index < value.size / SUM_SIZE ? load_be64(value.data + index * SUM_SIZE) : 0;
}

static struct total total_of(struct bytes value)
{
    return (struct total){word_at(value, 0), word_at(value, 1)};
}

static struct total total_get(struct view *view, struct bytes key)
{
    struct bytes value;
    return view->ops->get(view, key, &value) == 0 ? total_of(value) : (struct total){0};
}

static void total_add(struct view *view, struct bytes key, struct total change)
{
    struct total total = total_get(view, key);
    uint8_t value[2 * SUM_SIZE];
    store_be64(value, total.digest + change.digest);
    store_be64(value + SUM_SIZE, total.blocks + change.blocks);
    if (total.blocks + change.blocks == 0)
        view_delete(view, key);
    else
        view->ops->put(view, key, (struct bytes){value, sizeof(value)});
}

int sums_locate(struct view *view, file_id file, uint64_t block, uint64_t count,
                struct block_ref *refs)
{
    ASSERT(count <= CHUNK_BLOCKS - block % CHUNK_BLOCKS);
    struct bytes row = NO_BYTES;
    int result = view->ops->get(view, PART_KEY(TABLE_BLOCK_SUMS, file, block / CHUNK_BLOCKS), &row);
    if (result < 0 && result != -ENOENT)
        return result;
    for (uint64_t i = 0; i < count; i++)
        refs[i] = (struct block_ref){word_at(row, block % CHUNK_BLOCKS + i), PLACE_LIVE, NULL};
    return 0;
}

int sums_next_chunk(struct view *view, file_id file, uint64_t chunk, uint64_t end, uint64_t *found)
{
    struct row row;
    int result = view->ops->seek(view, PART_KEY(TABLE_BLOCK_SUMS, file, chunk),
                                 PART_KEY(TABLE_BLOCK_SUMS, file, end), &row);
    *found = result == 0 ? key_part(row.key) : end;
    return result == -ENOENT ? 0 : result;
}

bool sums_is_full(struct view *view, file_id file, uint64_t region)
{
    return total_get(view, PART_KEY(TABLE_REGION_DIGEST, file, region)).blocks == REGION_BLOCKS;
}

uint64_t sums_used_bytes(struct view *view, file_id file)
{
    return total_get(view, FILE_KEY(TABLE_FILE_DIGEST, file)).blocks * FS_BLOCK_SIZE;
}

/* Without `sums` it makes holes. */
static void set_in_chunk(struct view *view, file_id file, uint64_t block, uint64_t count,
                         const uint64_t *sums)
{
    struct bytes key = PART_KEY(TABLE_BLOCK_SUMS, file, block / CHUNK_BLOCKS), old = NO_BYTES;
    int result = view->ops->get(view, key, &old);
    if (result < 0 && result != -ENOENT)
        return;
    uint8_t row[CHUNK_BLOCKS * SUM_SIZE];
    size_t size = MIN(old.size, sizeof(row));
    memcpy(row, old.data, size);
    memset(row + size, 0, sizeof(row) - size);

    struct total change = {0};
    bool changed = false;
    for (uint64_t i = 0; i < count; i++) {
        uint8_t *at = row + (block % CHUNK_BLOCKS + i) * SUM_SIZE;
        uint64_t before = load_be64(at), after = sums != NULL ? sums[i] : SUM_HOLE;
        if (before == after)
            continue;
        changed = true;
        change.digest += sums_contribution(block + i, after) - sums_contribution(block + i, before);
        change.blocks += (uint64_t)(after != SUM_HOLE) - (before != SUM_HOLE);
        store_be64(at, after);
    }
    if (!changed)
        return;
    size = MAX(size, (block % CHUNK_BLOCKS + count) * SUM_SIZE);
    while (size >= SUM_SIZE && load_be64(row + size - SUM_SIZE) == SUM_HOLE)
        size -= SUM_SIZE;
    if (size == 0)
        view_delete(view, key);
    else
        view->ops->put(view, key, (struct bytes){row, size});
    total_add(view, PART_KEY(TABLE_REGION_DIGEST, file, block / REGION_BLOCKS), change);
    total_add(view, FILE_KEY(TABLE_FILE_DIGEST, file), change);
}

void sums_set(struct view *view, file_id file, uint64_t block, uint64_t count, const uint64_t *sums)
{
    for (uint64_t done = 0, share; done < count; done += share) {
        share = chunk_share(block + done, block + count);
        set_in_chunk(view, file, block + done, share, sums + done);
    }
}

static void punch_chunks(struct view *view, file_id file, uint64_t block, uint64_t end)
{
    uint64_t chunk, end_chunk = howmany(end, CHUNK_BLOCKS);
    while (block < end &&
           sums_next_chunk(view, file, block / CHUNK_BLOCKS, end_chunk, &chunk) == 0 &&
           chunk < end_chunk) {
        block = MAX(block, chunk * CHUNK_BLOCKS);
        set_in_chunk(view, file, block, chunk_share(block, end), NULL);
        block += chunk_share(block, end);
    }
}

static void erase_regions(struct view *view, file_id file, uint64_t region, uint64_t end)
{
    view->ops->erase(view, PART_KEY(TABLE_REGION_DIGEST, file, region),
                     PART_KEY(TABLE_REGION_DIGEST, file, end));
    view->ops->erase(view, PART_KEY(TABLE_BLOCK_SUMS, file, region * REGION_CHUNKS),
                     PART_KEY(TABLE_BLOCK_SUMS, file, end * REGION_CHUNKS));
}

static void punch_regions(struct view *view, file_id file, uint64_t region, uint64_t end)
{
    struct total change = {0};
    struct row row;
    for (uint64_t at = region; view->ops->seek(view, PART_KEY(TABLE_REGION_DIGEST, file, at),
                                               PART_KEY(TABLE_REGION_DIGEST, file, end), &row) == 0;
         at = key_part(row.key) + 1) {
        change.digest -= total_of(row.value).digest;
        change.blocks -= total_of(row.value).blocks;
    }
    if (change.blocks == 0)
        return;
    erase_regions(view, file, region, end);
    total_add(view, FILE_KEY(TABLE_FILE_DIGEST, file), change);
}

void sums_punch(struct view *view, file_id file, uint64_t block, uint64_t count)
{
    uint64_t end = block + count;
    uint64_t first_region = howmany(block, REGION_BLOCKS), end_region = end / REGION_BLOCKS;
    if (sums_used_bytes(view, file) == 0)
        return;
    if (count == FILE_BLOCKS_MAX) {
        erase_regions(view, file, 0, end_region + 1);
        view_delete(view, FILE_KEY(TABLE_FILE_DIGEST, file));
    } else if (first_region < end_region) {
        punch_chunks(view, file, block, first_region * REGION_BLOCKS);
        punch_regions(view, file, first_region, end_region);
        punch_chunks(view, file, end_region * REGION_BLOCKS, end);
    } else {
        punch_chunks(view, file, block, end);
    }
}

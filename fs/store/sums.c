/* Reading block checksums and places, and the digests that follow from them. */
#include "base/hash.h"
#include "fs/store/state.h"

#define SUM_SIZE sizeof(uint64_t)

uint64_t sums_contribution(uint64_t block, uint64_t sum)
{
    if (block_sums_agree(sum, SUM_HOLE))
        return 0;
    uint8_t both[2 * SUM_SIZE];
    store_be64(both, block);
    store_be64(both + SUM_SIZE, sum);
    return hash_bytes(both, sizeof(both));
}

struct total total_of(struct bytes value)
{
    struct reader reader = reader_of(value);
    uint64_t digest = get_u64(&reader);
    return (struct total){digest, get_u64(&reader)};
}

struct total total_get(struct view *view, struct bytes key)
{
    struct bytes value;
    return view->ops->get(view, key, &value) == 0 ? total_of(value) : (struct total){0};
}

bool sums_are_dead(struct view *view, file_id file, uint64_t region)
{
    struct bytes value;
    return view->may_have_dead_rows &&
           view->ops->get(view, PART_KEY(TABLE_REGION_DIGEST, file, region), &value) == -ENOENT;
}

int sums_seek_live(struct view *view, struct bytes from, struct bytes to, struct row *row)
{
    for (struct long_key room;;) {
        int result = view->ops->seek(view, from, to, row);
        if (result < 0 || row->key.data[0] != TABLE_BLOCK_SUMS || row->key.size != PART_KEY_SIZE)
            return result;
        file_id file = key_file(row->key);
        uint64_t region = key_part(row->key) / REGION_CHUNKS;
        if (!sums_are_dead(view, file, region))
            return 0;
        struct row live;
        result = view->ops->seek(view, PART_KEY(TABLE_REGION_DIGEST, file, region + 1),
                                 TABLE_KEY(TABLE_REGION_DIGEST + 1), &live);
        if (result < 0 && result != -ENOENT)
            return result;
        from = key_copy(&room, result < 0 ? TABLE_KEY(TABLE_BLOCK_SUMS + 1)
                                          : PART_KEY(TABLE_BLOCK_SUMS, key_file(live.key),
                                                     key_part(live.key) * REGION_CHUNKS));
    }
}

int sums_decode(struct store *store, struct bytes row, size_t first, size_t count,
                struct chunk *chunk)
{
    return chunk_decode(row, first, count, chunk)
               ? 0
               : store_fail_damaged(store, "a row of checksums is malformed");
}

static int load_part(struct view *view, file_id file, uint64_t block, uint64_t count,
                     struct chunk *chunk)
{
    struct bytes row = NO_BYTES;
    int result = view->ops->get(view, PART_KEY(TABLE_BLOCK_SUMS, file, block / CHUNK_BLOCKS), &row);
    if (result == 0 || result == -ENOENT)
        result = sums_decode(view->store, row, block % CHUNK_BLOCKS, count, chunk);
    if (result == 0 && view->overlay != NULL)
        adopted_resolve(view->overlay, file, block, count, chunk);
    return result;
}

int sums_load(struct view *view, file_id file, uint64_t index, struct chunk *chunk)
{
    return load_part(view, file, index * CHUNK_BLOCKS, CHUNK_BLOCKS, chunk);
}

int sums_locate(struct view *view, file_id file, uint64_t block, uint64_t count,
                struct block_ref *refs)
{
    if (sums_are_dead(view, file, block / REGION_BLOCKS)) {
        memset(refs, 0, count * sizeof(*refs));
        return 0;
    }
    struct chunk chunk;
    int result = load_part(view, file, block, count, &chunk);
    for (uint64_t i = 0, at = block % CHUNK_BLOCKS; i < count && result == 0; i++, at++)
        refs[i] = (struct block_ref){chunk.sums[at], chunk.places[at], NULL};
    return result;
}

int sums_next_chunk(struct view *view, file_id file, uint64_t chunk, uint64_t end, uint64_t *found)
{
    struct row row;
    int result = sums_seek_live(view, PART_KEY(TABLE_BLOCK_SUMS, file, chunk),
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

static uint64_t count_in_region(struct view *view, file_id file, uint64_t block, uint64_t end)
{
    uint64_t written = 0;
    for (struct block_ref refs[CHUNK_BLOCKS]; block < end; block += chunk_share(block, end)) {
        if (sums_locate(view, file, block, chunk_share(block, end), refs) != 0)
            break;
        for (uint64_t i = 0; i < chunk_share(block, end); i++)
            written += refs[i].sum != SUM_HOLE;
    }
    return written;
}

uint64_t sums_count_holes(struct view *view, file_id file, uint64_t block, uint64_t end)
{
    uint64_t holes = end - block;
    struct bytes to = PART_KEY(TABLE_REGION_DIGEST, file, howmany(end, REGION_BLOCKS));
    struct row row;
    for (uint64_t region = block / REGION_BLOCKS;
         view->ops->seek(view, PART_KEY(TABLE_REGION_DIGEST, file, region), to, &row) == 0;
         region++) {
        region = key_part(row.key);
        uint64_t from = MAX(block, region * REGION_BLOCKS);
        uint64_t until = MIN(end, (region + 1) * REGION_BLOCKS);
        holes -= until - from == REGION_BLOCKS ? total_of(row.value).blocks
                                               : count_in_region(view, file, from, until);
    }
    return holes;
}

#include "fs/store/chunk.h"

#define SUM_SIZE 8
#define RUN_SIZE 6 /* a count, and the first place in 40 bits */

static bool has_places(struct bytes row)
{
    return row.size % SUM_SIZE != 0;
}

struct bytes chunk_public_part(struct bytes row)
{
    if (has_places(row))
        row.size = MIN((size_t)row.data[row.size - 1], row.size / SUM_SIZE) * SUM_SIZE;
    return row;
}

static bool run_is_valid(uint64_t place, size_t count)
{
    return count > 0 && (place <= PLACE_OLD || (place >= PLACE_POOL && place + count <= PLACE_END));
}

static bool decode_places(struct bytes row, size_t first, size_t end, uint64_t *places)
{
    size_t at = chunk_public_part(row).size;
    for (size_t block = 0; block < end; at += RUN_SIZE) {
        if (at + RUN_SIZE >= row.size)
            return false;
        size_t count = row.data[at];
        uint64_t place = (uint64_t)row.data[at + 1] << 32 | load_be32(row.data + at + 2);
        if (!run_is_valid(place, count))
            return false;
        for (size_t i = MAX(block, first); i < MIN(block + count, end); i++)
            places[i] = place >= PLACE_POOL ? place + (i - block) : place;
        block += count;
    }
    return true;
}

bool chunk_decode(struct bytes row, size_t first, size_t count, struct chunk *chunk)
{
    ASSERT(first + count <= CHUNK_BLOCKS);
    size_t listed = chunk_public_part(row).size / SUM_SIZE;
    for (size_t i = first; i < first + count; i++) {
        chunk->sums[i] = i < listed ? load_be64(row.data + i * SUM_SIZE) : SUM_HOLE;
        chunk->places[i] = chunk->sums[i] != SUM_HOLE ? PLACE_OLD : PLACE_NOWHERE;
    }
    return listed <= CHUNK_BLOCKS &&
           (!has_places(row) ||
            decode_places(row, first, MIN(first + count, listed), chunk->places));
}

size_t chunk_encode(const struct chunk *chunk, uint8_t row[CHUNK_ROW_MAX])
{
    size_t listed = CHUNK_BLOCKS;
    while (listed > 0 && chunk->sums[listed - 1] == SUM_HOLE)
        listed--;
    if (listed == 0)
        return 0;
    for (size_t i = 0; i < listed; i++)
        store_be64(row + i * SUM_SIZE, chunk->sums[i]);

    size_t size = listed * SUM_SIZE;
    for (size_t block = 0, end; block < listed; block = end, size += RUN_SIZE) {
        uint64_t place = chunk->places[block];
        for (end = block + 1;
             end < listed && place_follows(chunk->places[end - 1], chunk->places[end]);)
            end++;
        ASSERT(run_is_valid(place, end - block));
        row[size] = (uint8_t)(end - block);
        row[size + 1] = (uint8_t)(place >> 32);
        store_be32(row + size + 2, (uint32_t)place);
    }
    /* The size is odd now, which no row of format 1 has. */
    row[size] = (uint8_t)listed;
    return size + 1;
}

chunk_bits chunk_placed(const struct chunk *chunk)
{
    chunk_bits placed = 0;
    for (size_t i = 0; i < CHUNK_BLOCKS; i++)
        if (chunk->places[i] != PLACE_NOWHERE)
            placed |= chunk_mask(i, 1);
    return placed;
}

chunk_bits chunk_same_places(const struct chunk *chunk, const uint64_t *places)
{
    chunk_bits same = 0;
    for (size_t i = 0; i < CHUNK_BLOCKS; i++)
        if (chunk->places[i] == places[i])
            same |= chunk_mask(i, 1);
    return same;
}

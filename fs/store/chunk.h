/* The row of one chunk of a file: its blocks' checksums, and where their bytes are. */
#pragma once

#include "fs/rows.h"

/* A place is a block of the pool, by its number, or one of these. */
enum {
    PLACE_NOWHERE, /* a hole, or a block whose data is lost */
    PLACE_OLD,     /* at its own offset in the file's data file of format 1 */
    /* No row holds these. */
    PLACE_OLD_KEPT,  /* in the blocks that a snapshot of format 1 has preserved */
    PLACE_OLD_MOVED, /* in a deleted data file that such a snapshot has taken over */
    PLACE_MEMORY,    /* in a staged change */
    PLACE_POOL = 64, /* the first block of the pool that is used */
};

#define PLACE_END ((uint64_t)1 << 38)

/* Whether the block after one in `place` lies right behind it, if it is in `next`. */
static inline bool place_follows(uint64_t place, uint64_t next)
{
    return next == (place >= PLACE_POOL ? place + 1 : place);
}

struct chunk {
    uint64_t sums[CHUNK_BLOCKS], places[CHUNK_BLOCKS];
};

#define CHUNK_ROW_MAX (CHUNK_BLOCKS * 14 + 1)

/* Fills `count` blocks from `first` on. An empty row is all holes. False if it is malformed. */
bool chunk_decode(struct bytes row, size_t first, size_t count, struct chunk *chunk);
/* Returns the size, which is zero if all are holes. */
size_t chunk_encode(const struct chunk *chunk, uint8_t row[CHUNK_ROW_MAX]);
/* The checksums alone: all that the peer may see of a row, and all that format 1 had. */
struct bytes chunk_public_part(struct bytes row);

/* One bit for each block of a chunk. */
typedef unsigned __int128 chunk_bits;
#define CHUNK_BITS_SIZE 16

static inline chunk_bits chunk_mask(uint64_t block, uint64_t count)
{
    return count == 0 ? 0 : ~(chunk_bits)0 >> (CHUNK_BLOCKS - count) << block % CHUNK_BLOCKS;
}

static inline bool chunk_bits_have(chunk_bits bits, uint64_t block)
{
    return (bits >> block % CHUNK_BLOCKS & 1) != 0;
}

static inline chunk_bits load_chunk_bits(const uint8_t *at)
{
    return (chunk_bits)load_be64(at) << 64 | load_be64(at + 8);
}

static inline void store_chunk_bits(uint8_t *at, chunk_bits bits)
{
    store_be64(at, (uint64_t)(bits >> 64));
    store_be64(at + 8, (uint64_t)bits);
}

static inline uint64_t chunk_bits_count(chunk_bits bits)
{
    return __builtin_popcountll((uint64_t)bits) + __builtin_popcountll((uint64_t)(bits >> 64));
}

/* How many of the blocks [block, end) lie in the chunk of the first. */
static inline uint64_t chunk_share(uint64_t block, uint64_t end)
{
    return MIN(end - block, CHUNK_BLOCKS - block % CHUNK_BLOCKS);
}

/* The blocks that have a place. */
chunk_bits chunk_placed(const struct chunk *chunk);
/* The blocks that are in these places. */
chunk_bits chunk_same_places(const struct chunk *chunk, const uint64_t *places);

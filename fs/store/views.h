/* What each kind of view provides, and the checksum and digest rows that they all share. */
#pragma once

#include "fs/store/datafiles.h"
#include "fs/store/keys.h"
#include "fs/view.h"

struct store;

struct block_ref {
    uint64_t sum;
    enum data_place place;
    const uint8_t *data; /* for PLACE_MEMORY */
};

struct view_ops {
    int (*get)(struct view *view, struct bytes key, struct bytes *value);
    /* The first row in [from, to). */
    int (*seek)(struct view *view, struct bytes from, struct bytes to, struct row *row);
    /* Describes blocks that lie within one chunk. */
    int (*locate)(struct view *view, file_id file, uint64_t block, uint64_t count,
                  struct block_ref *refs);
    /* The first chunk in [chunk, end) that may hold a written block, or `end`. */
    int (*next_chunk)(struct view *view, file_id file, uint64_t chunk, uint64_t end,
                      uint64_t *found);
    /* Whether the region is known to have no hole. */
    bool (*is_full)(struct view *view, file_id file, uint64_t region);
    uint64_t (*used_bytes)(struct view *view, file_id file);

    /* Only for views that can change. A failure ends the view or fails the store. */
    void (*put)(struct view *view, struct bytes key, struct bytes value);
    void (*erase)(struct view *view, struct bytes from, struct bytes to);
    /* Optional: the disk could not read a block. Returns whether that has ended the view. */
    bool (*unreadable)(struct view *view, enum data_place place, int code);
};

struct view {
    const struct view_ops *ops;
    struct store *store;
    uint64_t snapshot; /* the id in the names of its files */
};

static inline struct data_name view_data_name(const struct view *view, enum data_place place,
                                              file_id file)
{
    return (struct data_name){place, place == PLACE_LIVE ? 0 : view->snapshot, file};
}

/* How many of the blocks [block, end) lie in the chunk of the first. */
static inline uint64_t chunk_share(uint64_t block, uint64_t end)
{
    return MIN(end - block, CHUNK_BLOCKS - block % CHUNK_BLOCKS);
}

void view_delete(struct view *view, struct bytes key);

/* One bit for each block of a chunk. */
typedef unsigned __int128 chunk_bits;
#define CHUNK_BITS_SIZE 16

static inline chunk_bits chunk_mask(uint64_t block, uint64_t count)
{
    return count == 0 ? 0 : ~(chunk_bits)0 >> (CHUNK_BLOCKS - count) << block % CHUNK_BLOCKS;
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

/* These serve as operations of a view whose rows include the checksums. */
int sums_locate(struct view *view, file_id file, uint64_t block, uint64_t count,
                struct block_ref *refs);
int sums_next_chunk(struct view *view, file_id file, uint64_t chunk, uint64_t end, uint64_t *found);
bool sums_is_full(struct view *view, file_id file, uint64_t region);
uint64_t sums_used_bytes(struct view *view, file_id file);

/* What a block adds to the digests of its region and its file. */
uint64_t sums_contribution(uint64_t block, uint64_t sum);

/* These keep the digests in step. */
void sums_set(struct view *view, file_id file, uint64_t block, uint64_t count,
              const uint64_t *sums);
void sums_punch(struct view *view, file_id file, uint64_t block, uint64_t count);

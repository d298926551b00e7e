/* The allocator of the pool, where file data lives. It knows places, and nothing of files.
 *
 *     free -> taken (by a staged change) -> used (by a row) -> freed -> free, after the next
 * destage
 *
 * Only `used` is stored. The pool is sparse: a segment is backed while the host's file system has
 * given it space, and only backed segments are allocated from. */
#pragma once

#include "base/list.h"
#include "fs/store/chunk.h"

#define SEGMENT_BLOCKS 64
#define SEGMENT_BYTES ((uint64_t)SEGMENT_BLOCKS * FS_BLOCK_SIZE)
#define GROUP_SEGMENTS 128
#define GROUP_BLOCKS ((uint64_t)SEGMENT_BLOCKS * GROUP_SEGMENTS)
/* Shorter pieces are not worth a write of their own. */
#define LONG_RUN_BLOCKS 16

struct store;

struct run {
    uint64_t first, count;
};

/* Runs that wait for a destage. The first `sealed` of them wait for the one that is under way. */
struct waiting_runs {
    struct buffer runs;
    size_t sealed;
    uint64_t blocks, sealed_blocks;
};

/* A word is a segment. `taken` is all that is not free; `pinned` is named by an undestaged record.
 */
struct group_bitmaps {
    uint64_t used[GROUP_SEGMENTS], taken[GROUP_SEGMENTS], pinned[GROUP_SEGMENTS];
};

struct pool_group {
    uint64_t index;
    struct group_bitmaps *bits; /* NULL until it is needed; `taken` is then the same as `used` */
    uint32_t used_blocks, taken_blocks, pinned_blocks;
    /* A bit for each segment. */
    chunk_bits occupied; /* it has a used block, as of the last destage that began */
    chunk_bits backed;
    chunk_bits doubtful;  /* not backed, but an earlier run may have left space there */
    chunk_bits returning; /* not backed, and its space is being given back */
    /* No free block, and no long run, starts before these. */
    uint32_t free_from, long_from;
    struct list with_free, with_long, changed, loaded; /* links; empty while not on the list */
};

struct pool {
    struct pool_group **groups;
    uint64_t group_count, loaded_count, changed_count;
    struct list with_free, with_long, changed, loaded;
    uint64_t backed_blocks, used_blocks, taken_blocks;
    uint64_t taken_ever; /* since the store was opened */
    struct waiting_runs freed, pinned;
    uint64_t unbacked_from; /* no group before this has a segment that could be backed */
};

void pool_init(struct pool *pool);
/* Reads a summary of each group. Damage fails the store, here and below. */
void pool_load(struct store *store);
void pool_close(struct pool *pool);

static inline uint64_t pool_free_blocks(const struct pool *pool)
{
    return pool->backed_blocks - pool->taken_blocks;
}

/* Takes up to `count` free places in a row; none if there are none. With `long_run` only from a
 * run of at least LONG_RUN_BLOCKS. */
struct run pool_take(struct store *store, uint64_t count, bool long_run);
/* Takes a place that a record in the log names. False if it is not free. */
bool pool_claim(struct store *store, uint64_t place);
void pool_untake(struct store *store, uint64_t place);
/* A row holds a place that was taken. */
void pool_use(struct store *store, uint64_t place);
/* A record in the log names it, so its bytes must stay as they are until the next destage. */
void pool_pin(struct store *store, uint64_t place);
bool pool_is_pinned(const struct store *store, uint64_t place);
/* No row holds it any more. */
void pool_free(struct store *store, uint64_t place);

/* A destage begins: writes the rows. And it has ended well: what waited for it is let go. */
void pool_seal(struct store *store);
void pool_destaged(struct store *store);

/* For backing.c and check.c */

/* Makes the groups up to this one, if they are new. */
struct pool_group *pool_group(struct pool *pool, uint64_t index);
/* NULL if the store has failed. */
struct group_bitmaps *pool_bitmaps(struct store *store, struct pool_group *group);
/* The backed segments that are free as a whole. */
chunk_bits pool_idle_segments(const struct pool_group *group);
/* Only idle segments may lose their backing. */
void pool_set_backed(struct pool *pool, struct pool_group *group, chunk_bits backed);

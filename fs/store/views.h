/* What each kind of view provides, and the checksum and digest rows that they all share.
 *
 * A chunk's row counts only while its region has a digest row. So a discard of any size erases the
 * regions' rows and is done; the chunks' rows are dead from then on, and reclaim.c removes them. */
#pragma once

#include "fs/change.h"
#include "fs/store/chunk.h"
#include "fs/store/keys.h"
#include "fs/view.h"

struct store;
struct overlay;

struct block_ref {
    uint64_t sum, place;
    const uint8_t *data; /* for PLACE_MEMORY */
};

struct view_ops {
    /* These two show dead rows too. */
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

    /* Only for views that can change. A failure fails the store. */
    void (*put)(struct view *view, struct bytes key, struct bytes value);
    void (*erase)(struct view *view, struct bytes from, struct bytes to);
};

struct view {
    const struct view_ops *ops;
    struct store *store;
    struct overlay *overlay; /* of a snapshot that is usable */
    bool may_have_dead_rows;
};

void view_delete(struct view *view, struct bytes key);

/* sums.c: reading */

/* The value of a digest row. Both fields add up, modulo 2^64, from blocks to regions to files. */
struct total {
    uint64_t digest, blocks;
};

struct total total_of(struct bytes value);
struct total total_get(struct view *view, struct bytes key);
/* What a block adds to the digests of its region and its file. */
uint64_t sums_contribution(uint64_t block, uint64_t sum);

/* Whether chunks' rows in this region are dead, if it has any. */
bool sums_are_dead(struct view *view, file_id file, uint64_t region);
/* Like the view's `seek`, but it passes over dead rows. */
int sums_seek_live(struct view *view, struct bytes from, struct bytes to, struct row *row);
/* Decodes a chunk's row, dead or not. One that is malformed fails the store. */
int sums_decode(struct store *store, struct bytes row, size_t first, size_t count,
                struct chunk *chunk);
int sums_load(struct view *view, file_id file, uint64_t index, struct chunk *chunk);
uint64_t sums_count_holes(struct view *view, file_id file, uint64_t block, uint64_t end);

/* These serve as operations of a view whose rows include the checksums. */
int sums_locate(struct view *view, file_id file, uint64_t block, uint64_t count,
                struct block_ref *refs);
int sums_next_chunk(struct view *view, file_id file, uint64_t chunk, uint64_t end, uint64_t *found);
bool sums_is_full(struct view *view, file_id file, uint64_t region);
uint64_t sums_used_bytes(struct view *view, file_id file);

/* blocks.c: changing. These keep the digests in step, and free each place that no row holds any
 * more. A place belongs to one block of one file, in whichever views have it, unless it has
 * aliases. */

/* Within one chunk. The pool must count the places as used. Without `sums` it makes holes. */
void blocks_set(struct view *view, file_id file, uint64_t block, uint64_t count,
                const uint64_t *sums, const uint64_t *places);
/* It costs at most two regions' chunks, and a row for each written region between. */
void blocks_punch(struct view *view, file_id file, uint64_t block, uint64_t count);
/* Puts the block's data into a new place, which is PLACE_NOWHERE if it is damaged. */
uint64_t blocks_copy(struct view *view, file_id file, uint64_t block);
/* Applies an ITEM_MOVE to the committed state, and marks the change map. */
void blocks_move(struct store *store, const struct item *move);
/* Removes the row of a chunk whose region is dead. */
void blocks_purge(struct view *view, file_id file, uint64_t index);
/* A row that held these places has let go of them. `view` is NULL for a dropped snapshot. */
void blocks_release(struct store *store, struct view *view, file_id file, uint64_t index,
                    const uint64_t *places, chunk_bits released);
/* Which of these blocks have their place in any row, dead or not, committed or of a snapshot. */
chunk_bits blocks_held(struct store *store, file_id file, uint64_t index, const uint64_t *places,
                       chunk_bits wanted);

/* Which parts of the ring are taken: a queue of batches, the oldest first. A batch never wraps; one
 * that does not fit before the end goes to the start. Private to nvlog/. */
#pragma once

#include "base/util.h"

struct ring_extent {
    uint64_t offset, size;
    uint64_t first_osn;
};

struct ring {
    uint64_t size;
    struct ring_extent *extents;
    size_t capacity, first, count; /* the capacity is a power of two */
};

void ring_free(struct ring *ring);
/* Where the next `size` bytes would go. False if there is no room. */
bool ring_place(const struct ring *ring, uint64_t size, uint64_t *offset);
/* Adds the newest batch, which lies within the ring. */
void ring_push(struct ring *ring, struct ring_extent extent);
/* Frees the batches that hold nothing after `osn`. The newest batch ends at `last_osn`. */
void ring_release(struct ring *ring, uint64_t osn, uint64_t last_osn);
/* Frees the batches that start after `osn`. */
void ring_truncate(struct ring *ring, uint64_t osn);
/* Whether no batch from the one with `osn` on has been freed. */
bool ring_holds(const struct ring *ring, uint64_t osn);
/* With what was skipped at the end of the ring. */
uint64_t ring_used(const struct ring *ring);

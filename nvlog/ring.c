#include "nvlog/ring.h"

#include <stdlib.h>
#include <string.h>

#define FIRST_CAPACITY 4

static struct ring_extent *extent_at(const struct ring *ring, size_t index)
{
    return &ring->extents[(ring->first + index) & (ring->capacity - 1)];
}

static uint64_t ring_head(const struct ring *ring)
{
    const struct ring_extent *newest = extent_at(ring, ring->count - 1);
    return newest->offset + newest->size;
}

void ring_free(struct ring *ring)
{
    free(ring->extents);
    *ring = (struct ring){.size = ring->size};
}

bool ring_place(const struct ring *ring, uint64_t size, uint64_t *offset)
{
    *offset = 0;
    if (ring->count == 0)
        return size <= ring->size;
    uint64_t head = ring_head(ring), tail = extent_at(ring, 0)->offset;
    if (head > tail && head + size > ring->size)
        return size <= tail;
    *offset = head;
    return head > tail || head + size <= tail;
}

void ring_push(struct ring *ring, struct ring_extent extent)
{
    ASSERT(extent.size > 0 && extent.offset + extent.size <= ring->size);
    if (ring->count == ring->capacity) {
        ring->capacity = MAX(FIRST_CAPACITY, 2 * ring->count);
        ring->extents = xrealloc(ring->extents, ring->capacity * sizeof(extent));
        /* What had wrapped now follows the rest. */
        memcpy(ring->extents + ring->count, ring->extents, ring->first * sizeof(extent));
    }
    *extent_at(ring, ring->count++) = extent;
}

void ring_release(struct ring *ring, uint64_t osn, uint64_t last_osn)
{
    while (ring->count > 0 &&
           (ring->count > 1 ? extent_at(ring, 1)->first_osn - 1 : last_osn) <= osn) {
        ring->first = (ring->first + 1) & (ring->capacity - 1);
        ring->count--;
    }
}

void ring_truncate(struct ring *ring, uint64_t osn)
{
    while (ring->count > 0 && extent_at(ring, ring->count - 1)->first_osn > osn)
        ring->count--;
}

bool ring_holds(const struct ring *ring, uint64_t osn)
{
    return ring->count > 0 && extent_at(ring, 0)->first_osn <= osn;
}

uint64_t ring_used(const struct ring *ring)
{
    if (ring->count == 0)
        return 0;
    uint64_t head = ring_head(ring), tail = extent_at(ring, 0)->offset;
    return head > tail ? head - tail : ring->size - tail + head;
}

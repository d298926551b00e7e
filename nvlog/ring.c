#include "nvlog/ring.h"

#include <stdlib.h>

static struct extent *extent_at(const struct ring *ring, size_t index)
{
    return &ring->extents[(ring->first + index) % ring->capacity];
}

static uint64_t ring_head(const struct ring *ring)
{
    const struct extent *newest = extent_at(ring, ring->count - 1);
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

void ring_push(struct ring *ring, struct extent extent)
{
    if (ring->count == ring->capacity) {
        size_t capacity = MAX(64, 2 * ring->capacity);
        struct extent *extents = xmalloc(capacity * sizeof(*extents));
        for (size_t i = 0; i < ring->count; i++)
            extents[i] = *extent_at(ring, i);
        free(ring->extents);
        *ring = (struct ring){ring->size, extents, capacity, 0, ring->count};
    }
    *extent_at(ring, ring->count++) = extent;
}

void ring_release(struct ring *ring, uint64_t osn, uint64_t last_osn)
{
    while (ring->count > 0 &&
           (ring->count > 1 ? extent_at(ring, 1)->first_osn - 1 : last_osn) <= osn) {
        ring->first = (ring->first + 1) % ring->capacity;
        ring->count--;
    }
}

void ring_truncate(struct ring *ring, uint64_t osn)
{
    while (ring->count > 0 && extent_at(ring, ring->count - 1)->first_osn > osn)
        ring->count--;
}

uint64_t ring_used(const struct ring *ring)
{
    if (ring->count == 0)
        return 0;
    uint64_t head = ring_head(ring), tail = extent_at(ring, 0)->offset;
    return head > tail ? head - tail : ring->size - tail + head;
}

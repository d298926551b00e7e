#include "fs/posix/call_index.h"

#include <stdlib.h>

#include "base/hash.h"

#define CAPACITY_MIN 256

struct call_index_cell {
    uint32_t tag, batch;
};

uint32_t call_tag(struct id call)
{
    uint32_t tag = (uint32_t)hash_bytes(call.bytes, sizeof(call.bytes));
    return MAX(tag, 1);
}

void call_index_free(struct call_index *index)
{
    free(index->cells);
    *index = (struct call_index){0};
}

size_t call_index_bytes(const struct call_index *index)
{
    return index->capacity * sizeof(*index->cells);
}

static struct call_index_cell *cell_at(const struct call_index *index, uint32_t position)
{
    return &index->cells[position & (index->capacity - 1)];
}

static void place(struct call_index *index, struct call_index_cell cell)
{
    uint32_t position = cell.tag;
    while (cell_at(index, position)->tag != 0)
        position++;
    *cell_at(index, position) = cell;
    index->count++;
}

static void grow(struct call_index *index)
{
    ASSERT(index->capacity <= UINT32_MAX / 2);
    struct call_index larger = {.capacity = MAX(2 * index->capacity, CAPACITY_MIN)};
    larger.cells = xzalloc(call_index_bytes(&larger));
    for (uint32_t at = 0; at < index->capacity; at++) {
        if (index->cells[at].tag != 0)
            place(&larger, index->cells[at]);
    }
    free(index->cells);
    *index = larger;
}

void call_index_add(struct call_index *index, uint32_t tag, uint32_t batch)
{
    if (index->count >= index->capacity / 8 * 5)
        grow(index);
    place(index, (struct call_index_cell){tag, batch});
}

bool call_index_next(const struct call_index *index, uint32_t tag, uint32_t *probes,
                     uint32_t *batch)
{
    while (*probes < index->capacity) {
        const struct call_index_cell *cell = cell_at(index, tag + (*probes)++);
        if (cell->tag == 0)
            return false;
        if (cell->tag == tag) {
            *batch = cell->batch;
            return true;
        }
    }
    return false;
}

void call_index_prefetch(const struct call_index *index, uint32_t tag)
{
    if (index->capacity > 0)
        __builtin_prefetch(cell_at(index, tag));
}

/* A hash table from calls to the numbers of the batches that may hold them. It keeps only 32 bits
 * of each call, so the batch has the last word. It never shrinks. All zero is an empty one. */
#pragma once

#include "base/id.h"

struct call_index {
    struct call_index_cell *cells;
    uint32_t capacity, count;
};

/* What the index keeps of a call. Never zero. */
uint32_t call_tag(struct id call);

void call_index_free(struct call_index *index);
size_t call_index_bytes(const struct call_index *index);
void call_index_add(struct call_index *index, uint32_t tag, uint32_t batch);
/* Gives each batch that was added with this tag. `probes` starts at zero. */
bool call_index_next(const struct call_index *index, uint32_t tag, uint32_t *probes,
                     uint32_t *batch);
/* Starts to fetch the memory that the tag leads to, so that cache misses overlap. */
void call_index_prefetch(const struct call_index *index, uint32_t tag);

/* Blocks of one size, which are kept for reuse for as long as the load needs that many. */
#pragma once

#include <stddef.h>

struct pool {
    size_t block_size;
    unsigned used, spare_count;
    unsigned unneeded; /* the fewest spare blocks since pool_trim */
    void *spare;       /* each starts with a pointer to the next */
};

void *pool_take(struct pool *pool);
void pool_give(struct pool *pool, void *block);
/* Frees the blocks that have been spare ever since the last call. The other spare ones keep their
 * first `needed_size` bytes in RAM. */
void pool_trim(struct pool *pool, size_t needed_size);
void pool_free(struct pool *pool);

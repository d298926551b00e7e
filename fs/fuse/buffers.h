/* Blocks of one size, which are kept for reuse for as long as the load needs that many. */
#pragma once

#include <stddef.h>

struct buffer_pool {
    size_t block_size;
    unsigned used, spare_count;
    unsigned unneeded; /* the fewest spare blocks since pool_trim */
    void *spare;       /* each starts with a pointer to the next */
};

void *buffer_pool_take(struct buffer_pool *pool);
void buffer_pool_give(struct buffer_pool *pool, void *block);
/* Frees the blocks that have been spare ever since the last call. The other spare ones keep their
 * first `needed_size` bytes in RAM. */
void buffer_pool_trim(struct buffer_pool *pool, size_t needed_size);
void buffer_pool_free(struct buffer_pool *pool);

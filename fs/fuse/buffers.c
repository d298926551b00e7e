#include "fs/fuse/buffers.h"

#include <stdlib.h>

#include "base/memory.h"
#include "base/util.h"

static void *take_spare(struct buffer_pool *pool)
{
    void **block = pool->spare;
    pool->spare = *block;
    pool->spare_count--;
    pool->unneeded = MIN(pool->unneeded, pool->spare_count);
    return block;
}

void *buffer_pool_take(struct buffer_pool *pool)
{
    pool->used++;
    return pool->spare != NULL ? take_spare(pool) : xmalloc(pool->block_size);
}

void buffer_pool_give(struct buffer_pool *pool, void *block)
{
    *(void **)block = pool->spare;
    pool->spare = block;
    pool->spare_count++;
    pool->used--;
}

void buffer_pool_trim(struct buffer_pool *pool, size_t needed_size)
{
    for (unsigned count = pool->unneeded; count > 0; count--)
        free(take_spare(pool));
    pool->unneeded = pool->spare_count;
    for (void **block = pool->spare; block != NULL; block = *block)
        memory_shed(block, pool->block_size, MAX(needed_size, sizeof(*block)));
}

void buffer_pool_free(struct buffer_pool *pool)
{
    while (pool->spare != NULL)
        free(take_spare(pool));
}

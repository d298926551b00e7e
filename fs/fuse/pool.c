#include "fs/fuse/pool.h"

#include <stdlib.h>

#include "base/memory.h"
#include "base/util.h"

static void *take_spare(struct pool *pool)
{
    void **block = pool->spare;
    pool->spare = *block;
    pool->spare_count--;
    pool->unneeded = MIN(pool->unneeded, pool->spare_count);
    return block;
}

void *pool_take(struct pool *pool)
{
    pool->used++;
    return pool->spare != NULL ? take_spare(pool) : xmalloc(pool->block_size);
}

void pool_give(struct pool *pool, void *block)
{
    *(void **)block = pool->spare;
    pool->spare = block;
    pool->spare_count++;
    pool->used--;
}

void pool_trim(struct pool *pool, size_t needed_size)
{
    for (unsigned count = pool->unneeded; count > 0; count--)
        free(take_spare(pool));
    pool->unneeded = pool->spare_count;
    for (void **block = pool->spare; block != NULL; block = *block)
        memory_shed(block, pool->block_size, MAX(needed_size, sizeof(*block)));
}

void pool_free(struct pool *pool)
{
    while (pool->spare != NULL)
        free(take_spare(pool));
}

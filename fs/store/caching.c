/* Whether the pool is written through the host's page cache, or past it. The cache costs much CPU,
 * and pays only if blocks are read again. So a copy that is mostly written goes past it, as a
 * secondary always is, until it is read. */
#include "fs/store/state.h"

/* The cache pays if a byte is read for so many that are written. */
#define WRITTEN_PER_READ 8

void caching_note_read(struct store *store, uint64_t bytes)
{
    store->caching.unread_bytes -= MIN(store->caching.unread_bytes, WRITTEN_PER_READ * bytes);
}

bool caching_begin_write(struct store *store, uint64_t bytes)
{
    struct caching *caching = &store->caching;
    uint64_t limit = store->config.uncached_after_bytes;
    /* The two ways never run side by side. A page of the cache may be larger than a block, and if
     * it were made dirty during a direct write, it would put the old bytes back. */
    if (caching->writers++ == 0 && limit != 0)
        caching->bypassed =
            caching->bypassed ? caching->unread_bytes > limit / 2 : caching->unread_bytes == limit;
    caching->unread_bytes = MIN(caching->unread_bytes + bytes, limit);
    return caching->bypassed;
}

void caching_end_write(struct store *store)
{
    ASSERT(store->caching.writers > 0);
    store->caching.writers--;
}

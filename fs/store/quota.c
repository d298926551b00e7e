/* What a copy's data takes, and the quota on that. space.c treats the quota as one more bound on
 * the room, so a directory at its quota behaves as on a full disk. */
#include "fs/store/state.h"

void store_set_quota(struct store *store, uint64_t bytes)
{
    store->quota_bytes = bytes;
}

uint64_t store_used_bytes(const struct store *store)
{
    return (store->pool.used_blocks + store->space.promised_blocks) * FS_BLOCK_SIZE +
           store->adoption.file_bytes;
}

static uint64_t left_after(const struct store *store, uint64_t staged_bytes)
{
    uint64_t quota = store->quota_bytes;
    return quota == 0 ? UINT64_MAX : quota - MIN(quota, store_used_bytes(store) + staged_bytes);
}

uint64_t quota_room(const struct store *store)
{
    return left_after(store, store->space.reserved_bytes);
}

bool store_quota_may_admit(const struct store *store, uint64_t bytes)
{
    return quota_room(store) < bytes && left_after(store, 0) >= bytes;
}

void store_apply_quota(const struct store *store, struct disk_space *space)
{
    if (store->quota_bytes == 0)
        return;
    space->total_bytes = MIN(space->total_bytes, store->quota_bytes);
    space->free_bytes = MIN(space->free_bytes, left_after(store, 0));
}

/* How full a directory is, for the status. */
#include "repl/copy.h"

/* Less than the largest write. */
#define FULL_BYTES (FS_IO_MAX + 64 * KIB)
#define NEARLY_FULL_SHARE 10
/* However large the disk, this much is no cause for a warning. */
#define AMPLE_BYTES (256 * GIB)

static enum space_level level_of(struct disk_space space)
{
    uint64_t low_bytes = MIN(space.total_bytes / NEARLY_FULL_SHARE, AMPLE_BYTES);
    if (space.free_bytes >= low_bytes)
        return SPACE_OK;
    return space.free_bytes < FULL_BYTES ? SPACE_FULL : SPACE_NEARLY_FULL;
}

/* Takes the place of what was found before, if it is worse. */
static void consider(struct space_status *status, struct disk_space space, const char *what,
                     const char *action)
{
    enum space_level level = level_of(space);
    if (level <= status->level)
        return;
    status->level = level;
    status->action = action;
    if (level == SPACE_FULL)
        error_set(&status->problem, 0, "the datastore is full: %s has no room for new data", what);
    else
        error_set(&status->problem, 0, "the datastore is nearly full: %s has under 10%% left",
                  what);
}

bool replica_space(struct replica *replica, struct space_status *status)
{
    struct store *store = replica_store(replica);
    const struct pair_room *peer = &replica->pipeline.room;
    *status = (struct space_status){.action = ""};
    if (store == NULL || store_space(store, &status->room) != 0)
        return false;
    status->used_bytes = store_used_bytes(store);
    status->quota_bytes = replica->meta->settings.quota_bytes;
    if (status->quota_bytes != 0) {
        uint64_t quota = status->quota_bytes;
        consider(status,
                 (struct disk_space){.total_bytes = quota,
                                     .free_bytes = quota - MIN(quota, status->used_bytes)},
                 "its quota", "Delete files or snapshots, or run: replicactl set NAME quota=SIZE");
    }
    consider(status, status->room, "this node's disk",
             "Delete files or snapshots, or make room on this node's file system");
    if (replica->pipeline.mode == PIPELINE_LEAD && peer->reported)
        consider(
            status,
            (struct disk_space){.total_bytes = peer->total_bytes, .free_bytes = peer->free_bytes},
            "the secondary's disk",
            "Delete files or snapshots, or make room on the secondary's file system");
    store_apply_quota(store, &status->room);
    return true;
}

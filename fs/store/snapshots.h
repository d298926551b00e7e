/* The inside of snapshots. A snapshot is an overlay on the committed state: it has its own copy of
 * each row that differs, and the rest shows through. Its rows of chunks hold their places, so no
 * block is ever copied for it. */
#pragma once

#include "fs/snapshot.h"
#include "fs/store/staged.h"

#define DURABLE_KINDS (SNAPSHOT_DIVERGED + 1)

/* The rows of a snapshot. They outlive it until they are reclaimed. */
struct overlay {
    struct store *store;
    uint8_t prefix[FILE_KEY_SIZE]; /* of their keys */
    size_t prefix_size;
    uint64_t old_id; /* for a snapshot of format 1, until it is dropped */
    uint64_t used_bytes;
    bool dropped;
    struct list link;
};

struct snapshot {
    struct view view;
    enum snapshot_kind kind;
    struct snapshot_info info;
    uint64_t limit_bytes;
    bool restoring;
};

struct snapshots {
    struct snapshot of[SNAPSHOT_KINDS];
    struct list overlays; /* oldest first */
    size_t dropped_count;
    /* The destage that covers the last drop of a durable one. Until then a power cut would bring it
     * back, so no block is overwritten where it is. */
    uint64_t drop_gate;
};

static inline struct overlay *overlay_of(struct list *link)
{
    return container_of(link, struct overlay, link);
}

static inline bool snapshot_is_durable(const struct snapshot *snapshot)
{
    return snapshot->kind < DURABLE_KINDS;
}

static inline bool snapshot_is_usable(const struct snapshot *snapshot)
{
    return snapshot->view.overlay != NULL;
}

/* snapshot.c: taking, recording and dropping them. */
struct snapshot *snapshot_of_kind(struct store *store, enum snapshot_kind kind);
void snapshots_init(struct store *store);
int snapshots_load(struct store *store, struct error *error);
/* Updates the rows that describe them, before a destage. */
void snapshots_save(struct store *store);
void snapshots_free(struct store *store);
/* Ends those that have passed their limit. Call it between changes. */
void snapshots_check_limits(struct store *store);
/* Ends those that are not durable, to leave the rest of the disk to the directory: those that hold
 * space already, or `all`. Returns whether there were any. */
bool snapshots_yield_space(struct store *store, bool all);

/* overlay.c: their rows. */
extern const struct view_ops overlay_ops;
struct overlay *overlay_new(struct store *store, struct bytes prefix);
struct bytes overlay_key(const struct overlay *overlay, struct long_key *room, struct bytes key);
/* The first of its own rows in [from, to). The value is as stored. */
int overlay_seek_own(const struct overlay *overlay, struct bytes from, struct bytes to,
                     struct row *row);
/* Moves `index` on to the file's next chunk for which it has an own row. */
bool overlay_next_chunk(const struct overlay *overlay, file_id file, uint64_t *index);
/* Of its own row; -ENOENT if there is none. */
int overlay_load_chunk(const struct overlay *overlay, file_id file, uint64_t index,
                       struct chunk *chunk);
void overlay_uncharge(struct overlay *overlay, uint64_t bytes);
/* Gives each snapshot its own copy of committed rows, or their absence, before they change. */
void overlays_keep_row(struct store *store, struct bytes key);
void overlays_keep_range(struct store *store, struct bytes from, struct bytes to);
/* Removes one row of the newest dropped overlay, or what is left of it. */
void overlays_reclaim_row(struct store *store);

/* restore.c. Applies and drops a snapshot that is `restoring`. It blocks. */
int restore_finish(struct snapshot *snapshot, struct error *error);

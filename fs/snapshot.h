/* Snapshots: the store as it was, while changes go on. Taking and dropping one
 * cost constant time; a row is copied before its first change, and holds on to its blocks where
 * they are. Snapshots are independent of each other, and belong to the store's thread. */
#pragma once

#include "fs/store.h"

enum snapshot_kind {
    /* Durable from the next destage on. */
    SNAPSHOT_RESYNC,   /* a whole, older copy during a resync */
    SNAPSHOT_DIVERGED, /* what this copy held when it lost to a forced promotion */
    /* Gone when the store is closed. Trouble with them ends the snapshot, never the store. */
    SNAPSHOT_STANDBY,
    SNAPSHOT_EXPORT,
    SNAPSHOT_KINDS,
};

/* Of the committed state of a store that is not read-only. Replaces a snapshot of the same kind.
 * `limit_bytes` bounds the space of one that is not durable; zero means what the disk allows. */
void snapshot_take(struct store *store, enum snapshot_kind kind, uint64_t limit_bytes);
/* Does nothing if there is none. */
void snapshot_drop(struct store *store, enum snapshot_kind kind);

struct snapshot_info {
    bool exists;
    uint64_t osn;
    uint64_t used_bytes;
    int ended;          /* not zero: trouble ended it, and it can only be dropped */
    struct error cause; /* of that */
};

void snapshot_describe(struct store *store, enum snapshot_kind kind, struct snapshot_info *info);
/* Valid as long as the store. Reads give -ESTALE while there is no usable snapshot of the kind. */
struct view *snapshot_view(struct store *store, enum snapshot_kind kind);
/* Applies a change to the snapshot alone. It is not durable, and the durable kinds give -EROFS.
 * Trouble ends the snapshot and is returned: -EDQUOT for its limit, -ENOSPC for the disk. */
int snapshot_write(struct store *store, enum snapshot_kind kind, struct bytes change);

/* Makes the snapshot the committed state, with `osn` as its applied OSN, and drops it. Nothing may
 * be staged, and the store must be idle. It blocks, marks the change map, and is atomic across a
 * power cut: store_open finishes a restore that had begun. */
int snapshot_restore(struct store *store, enum snapshot_kind kind, uint64_t osn,
                     struct error *error);

/* The inside of snapshots. A snapshot is an overlay on the committed state: the rows that differ,
 * and for each file the blocks that its data file no longer holds. */
#pragma once

#include "fs/snapshot.h"
#include "fs/store/staged.h"

#define DURABLE_KINDS (SNAPSHOT_DIVERGED + 1)

struct snapshot {
    struct view view;
    enum snapshot_kind kind;
    struct snapshot_info info;
    uint64_t limit_bytes;
    bool restoring;
    /* The FileIds that may have files of this snapshot, unless those must be found by listing. */
    struct buffer file_ids;
    bool must_list;
};

struct snapshots {
    struct snapshot of[SNAPSHOT_KINDS];
    uint64_t generation; /* moves on when a durable one is taken or dropped */
    uint64_t kept_gate;  /* the destage that covers all that the durable ones hold */
    uint64_t drop_gate;  /* the destage that covers the last drop of a durable one */
    struct list sweeps;  /* those that wait for a destage */
};

static inline bool snapshot_is_durable(const struct snapshot *snapshot)
{
    return snapshot->kind < DURABLE_KINDS;
}

static inline bool snapshot_is_usable(const struct snapshot *snapshot)
{
    return snapshot->info.exists && snapshot->info.ended == 0;
}

/* key -> whether the row is present, and its value */
static inline unsigned snapshot_rows_table(const struct snapshot *snapshot)
{
    return TABLE_SNAPSHOTS + 2 * snapshot->kind;
}

/* FileId -> flags, and FileId, chunk -> which blocks are in PLACE_KEPT */
static inline unsigned snapshot_files_table(const struct snapshot *snapshot)
{
    return snapshot_rows_table(snapshot) + 1;
}

/* snapshot.c: taking, recording and dropping them. */
struct snapshot *snapshot_of_kind(struct store *store, enum snapshot_kind kind);
void snapshots_init(struct store *store);
int snapshots_load(struct store *store, struct error *error);
/* Updates the rows that describe them, before a destage. */
void snapshots_save(struct store *store);
void snapshots_free(struct store *store);
/* Ends a snapshot that is not durable, and fails the store for one that is. Returns `code`. */
int snapshot_trouble(struct snapshot *snapshot, int code, const char *what);
/* Accounts for space that is about to be taken. Running out is trouble. */
int snapshot_charge(struct snapshot *snapshot, uint64_t bytes);
/* Ends those that are not durable, to leave the rest of the disk to the directory. */
void snapshots_yield_space(struct store *store);

/* overlay.c: their rows and blocks. */
enum {
    OVERLAY_TOUCHED = 1 << 0,
    OVERLAY_DETACHED = 1 << 1, /* nothing of the committed file's data shows through */
    OVERLAY_MAY_MOVE = 1 << 2, /* if there is a file in PLACE_MOVED, it replaces PLACE_LIVE */
};

extern const struct view_ops overlay_ops;
unsigned overlay_flags(struct snapshot *snapshot, file_id file);
void overlay_set_flags(struct snapshot *snapshot, file_id file, unsigned flags);
/* Readies a file for its first change on either side, and returns its flags. */
unsigned overlay_touch(struct snapshot *snapshot, file_id file);
/* Where the blocks that were not preserved are: PLACE_LIVE, PLACE_MOVED or an error. */
int overlay_home(struct snapshot *snapshot, file_id file, unsigned flags);
/* Copies a committed row, or its absence, unless the overlay already decides it. */
void overlay_keep_row(struct snapshot *snapshot, struct bytes key);
chunk_bits overlay_kept(struct snapshot *snapshot, file_id file, uint64_t chunk);
void overlay_set_kept(struct snapshot *snapshot, file_id file, uint64_t chunk, chunk_bits bits);

/* preserve.c: preserving what changes would replace. */
/* Call it right before the oldest staged change is applied. -EAGAIN as for store_apply. */
int preserve_for_apply(struct store *store);
/* Whether no power cut can take from a durable snapshot what this change replaces. */
bool preserve_is_durable(const struct store *store, const struct staged_change *change);
/* Gives a data file that is about to be removed to the snapshot that wants it, if there is one.
 * After an error the file must stay: the disk is full, or the store has failed. */
int preserve_by_moving(struct store *store, file_id file);
/* At most how many blocks this durable snapshot must copy for an item. */
uint64_t preserve_estimate(struct snapshot *snapshot, const struct item *item);

/* sweep.c: removing their files. */
void sweep_note_file(struct snapshot *snapshot, file_id file);
/* Removes the snapshot's files in the background, once that destage has finished. */
void sweep_after(struct snapshot *snapshot, uint64_t gate);
void sweeps_start_due(struct store *store);
void sweeps_free(struct store *store);
/* Removes the files of all snapshots that do not exist. It blocks. */
void sweep_leftovers(struct store *store);

/* restore.c. Applies and drops a snapshot that is `restoring`. It blocks. */
int restore_finish(struct snapshot *snapshot, struct error *error);

/* Makes, starts and removes the copies in the state folder. Each appears and disappears atomically.
 * These block. The caller has claimed the name. */
#pragma once

#include "cmd/replicad/node.h"

#define LOG_SIZE_MIN (16 * MIB)
#define LOG_SIZE_DEFAULT (256 * MIB)
#define LOG_SIZE_MAX (64 * GIB)

/* At start: removes drafts, and opens each copy and adds it to the node, not yet active. */
int copies_open_all(struct node *node, struct error *error);

/* What a new copy could hold. -ENOSPC if there is no room for an empty one. Needs no claim. */
int copies_room(const struct node *node, uint64_t *free_bytes, struct error *error);
/* The space that a copy's data and rows take. Needs no claim. */
uint64_t copy_used_bytes(const char *folder);

struct path copy_draft_path(const struct node *node, const char *name);
/* Makes an empty copy as a draft. A failure leaves nothing. A new directory, which has no id in
 * `origin`, is refused while fstab lists a disk that is not mounted. */
int copy_draft(struct node *node, const char *name, struct replica_origin origin,
               struct error *error);
int copy_discard_draft(struct node *node, const char *name, struct error *error);
/* Makes the draft the copy, starts it and adds it to the node. */
int copy_publish(struct node *node, const char *name, struct error *error);
/* Starts a copy that was closed, and adds it to the node. */
int copy_start(struct node *node, const char *name, struct error *error);

/* Adds a failed directory in place of a copy that may lie on a missing disk. It shows `cause` as
 * its problem, and can be rebuilt or destroyed as any failed copy. It lasts until the daemon stops.
 */
int copy_hold_place(struct node *node, const char *name, const char *cause);

/* Both are for a copy that is closed. */
int copy_delete(struct node *node, const char *name, struct error *error);
/* Moves it out of the way, to `retired`. */
int copy_retire(struct node *node, const char *name, struct path *retired, struct error *error);

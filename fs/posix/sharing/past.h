/* The namespace as a snapshot has it.
 *
 * A row is kept, under the number of the newest snapshot that holds its file, before it first
 * changes after that snapshot. So a snapshot's row is the first that was kept under its own number
 * or a higher one, and otherwise the present one. */
#pragma once

#include "fs/posix/sharing/catalog.h"

struct past {
    struct row_source source;
    struct view *base, *view;
    uint64_t number;
    const struct trail *trail;
};

/* The folders on `trail`, which may be NULL, show only their next step. */
struct view *past_open(struct past *past, struct view *base, uint64_t number,
                       const struct trail *trail);
void past_close(struct past *past);

/* Whether snapshots have a version of this row. */
bool row_has_past(struct bytes key);
struct bytes kept_key(struct row_key *room, struct bytes key, uint64_t number);
/* Takes the key of a kept row apart. False if it is malformed. */
bool kept_key_split(struct bytes kept, struct bytes *key, uint64_t *number);
/* The first version of the row that is kept under `*number` or a higher one. The value starts with
 * whether the row was there. */
bool kept_find(struct pass *pass, struct bytes key, uint64_t *number, struct bytes *value);
/* The file's inode, as it is kept under just this number. */
bool kept_inode_get(struct pass *pass, file_id file, uint64_t number, struct inode *inode);
void kept_inode_put(struct pass *pass, uint64_t number, const struct inode *inode);

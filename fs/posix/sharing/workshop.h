/* The workshop is a folder that has no name. A tree is copied there a part at a time, and then
 * takes its place with one rename. A tree that it replaces goes there, to be removed a part at a
 * time. */
#pragma once

#include "fs/posix/sharing/paths.h"

#define ID_NAME_SIZE 24

/* Makes it if it is not there. */
file_id workshop_open(struct pass *pass);
/* Its entries are named by FileIds, their own or unused ones. */
const char *workshop_name(file_id file, char name[ID_NAME_SIZE]);
/* Whether it holds anything. */
bool workshop_has_leftovers(struct pass *pass, file_id workshop);
/* Removes a part of that. */
void workshop_clear(struct pass *pass, file_id workshop, uint64_t cost_limit);

/* How far a copy has come. */
struct tree_copy {
    file_id top;
    file_id from, to; /* the folder that is being listed, and its copy */
    uint64_t cookie;  /* of the last entry that is done */
    uint64_t depth;
    file_id xattrs_from, xattrs_to; /* zero, or the file whose xattrs come next, and its copy */
    struct row_key last_xattr;
};

/* `source` is a view of a snapshot, and shows the same at each call. */
void tree_copy_start(struct pass *pass, struct tree_copy *copy, struct view *source, file_id top);
/* Returns whether the copy is complete. */
bool tree_copy_continue(struct pass *pass, struct tree_copy *copy, struct view *source);

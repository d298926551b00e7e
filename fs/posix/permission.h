/* Who may do what. User 0 may do everything, and a `permitted` caller has been checked already. */
#pragma once

#include <unistd.h>

#include "fs/posix/inode.h"

bool caller_is_privileged(const struct fs_caller *caller);
bool caller_owns(const struct fs_caller *caller, const struct inode *inode);
/* Whether the caller may give a file of this group the set-group-id bit. */
bool caller_may_setgid(const struct fs_caller *caller, uint32_t gid);

/* -EACCES unless the caller has all of `want` (R_OK, W_OK, X_OK). */
int permit(struct view *view, const struct fs_caller *caller, const struct inode *inode,
           unsigned want);
/* For file data, where NFS has no open file to remember an earlier check: the owner may read and
 * write whatever the mode, and whoever may run a file may read it. */
int permit_data(struct view *view, const struct fs_caller *caller, const struct inode *inode,
                unsigned want);
/* Whether the caller may take the file's entry out of the folder. */
int permit_removal(struct view *view, const struct fs_caller *caller, const struct inode *dir,
                   const struct inode *inode);

/* Reads a folder in which the caller looks for `name`. */
int folder_enter(struct view *view, const struct fs_caller *caller, file_id file, const char *name,
                 struct inode *dir);

void inode_drop_setid(struct inode *inode, const struct fs_request *request);
/* Drops what a change to a file's data costs it: its capabilities, and perhaps its set-id bits. */
void plan_drop_privileges(struct change_plan *plan, struct inode *inode);

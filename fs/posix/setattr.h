/* Changing a file's mode, owner, size and times. */
#pragma once

#include "fs/posix/inode.h"

int plan_setattr(struct change_plan *plan);

/* Sets those of the request's values that `set` names, writes the inode and fills `attr`. */
int setattr_apply(struct change_plan *plan, struct inode *inode, unsigned set);
/* Only the times. FS_SET_*_NOW means the inode's ctime. */
int setattr_times(struct inode *inode, unsigned set, const struct fs_attr *values);

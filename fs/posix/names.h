/* Operations that make, move and remove entries. */
#pragma once

#include "fs/posix/entry.h"

#define FOLDER_SIZE FS_BLOCK_SIZE
#define SYMLINK_SIZE_MAX 4095
#define FOLDER_LINKS_MAX INT32_MAX

int plan_create(struct change_plan *plan);
int plan_link(struct change_plan *plan);
/* FS_UNLINK and FS_RMDIR. */
int plan_remove(struct change_plan *plan);
int plan_rename(struct change_plan *plan);
int plan_reap(struct change_plan *plan);

/* A name in a folder, and the file that it names, if any. */
struct name_place {
    struct inode dir;
    struct dir_entry entry;
    struct inode file; /* only if entry.file is set */
};

/* "." and ".." give `if_dots`. `before` and `after` both get the folder's attributes. */
int place_find(struct change_plan *plan, file_id dir, const char *name, int if_dots,
               struct name_place *place, struct fs_attr *before, struct fs_attr *after);
/* Writes a folder whose entries have changed. */
void folder_put(struct change_plan *plan, struct inode *dir, struct fs_attr *after);
/* Writes or removes a file whose entry has gone. */
int file_drop_link(struct change_plan *plan, struct inode *inode);

/* Finds files and snapshots by name. Only queries are used. */
#pragma once

#include "fs/tree/access.h"

/* Follows a path, but no symbolic link, from the folder `from`. */
int tree_find(const struct tree_access *access, file_id from, const char *path,
              struct fs_attr *found);
/* The root of a snapshot, even if a stored entry hides the folder of snapshots from clients. */
int tree_find_snapshot(const struct tree_access *access, const char *name, file_id *root,
                       struct error *error);

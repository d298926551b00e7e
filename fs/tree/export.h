/* Writes a directory out as plain files. */
#pragma once

#include "fs/tree/access.h"

/* Copies the folder `root`: every file type with its hard links, owner, mode, times, xattrs and
 * holes, to `target`, and syncs it. `target` is made if it is missing; -ENOTEMPTY if it holds
 * anything. What is damaged or cannot be reproduced is named through `problem` (a damaged range
 * stays a hole), the rest is copied, and the result is then -EBADMSG. Only queries are used, so
 * `call` may be posix_query. */
int tree_export(const struct tree_access *access, file_id root, const char *target,
                struct tree_totals *totals, struct error *error);

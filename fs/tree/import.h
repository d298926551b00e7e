/* Fills a directory from plain files. */
#pragma once

#include "fs/tree/access.h"

/* Whether `source` is a folder that can be read. Ask before making a directory for it. */
int tree_import_check(const char *source, struct error *error);
/* Copies every file type with its hard links, owner, mode, times, xattrs and holes from `source`
 * into an empty directory, whose root takes the attributes of `source`. It follows no symbolic link
 * below `source`. It stops at the first failure, and `error` names the file. */
int tree_import(const struct tree_access *access, const char *source, struct tree_totals *totals,
                struct error *error);

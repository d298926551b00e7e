/* Compares two snapshots. A file is followed by its own id, and failing that by its path. */
#pragma once

#include "fs/tree/access.h"

#define TREE_RANGES_MAX 1024

enum tree_change_kind {
    TREE_ADDED,
    TREE_REMOVED,
    TREE_RENAMED, /* it may have changed as well */
    TREE_CHANGED,
};

struct tree_range {
    uint64_t offset, length;
};

/* The new file is the old one, cut or extended to `size`, with the ranges replaced. A path that no
 * change names holds the same in both trees, so all that is in a renamed folder is renamed too. */
struct tree_change {
    enum tree_change_kind kind;
    const char *path, *old_path; /* equal unless it was renamed; empty for the root */
    uint32_t mode;
    uint64_t size, old_size; /* zero where there is no such file, and for a folder */
    const struct tree_range *ranges;
    size_t range_count;
    bool continued; /* this only gives more ranges of the change before */
};

struct tree_comparison {
    file_id old_root, new_root;
    const char *path; /* compare only this; no slash at either end */
    void *context;
    /* An error stops the comparison. */
    int (*report)(void *context, const struct tree_change *change);
};

/* It keeps in memory only the paths that came or went; -E2BIG if those are millions. */
int tree_diff(const struct tree_access *access, const struct tree_comparison *comparison,
              struct error *error);

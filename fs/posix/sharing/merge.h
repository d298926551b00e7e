/* Merging a layer into its parent, once nothing else holds that. No file's content changes at any
 * step.
 *
 * 1. Where the child does not show the parent, the parent is emptied and takes over the child's
 * ranges.
 * 2. The child's blocks move down, and free those that they have covered.
 * 3. The holders of the empty child are handed to the parent.
 *
 * The child is most often the smaller, and the cost follows its size. */
#pragma once

#include "fs/posix/sharing/layer.h"

/* The child that alone holds the layer, with its blocks at their own numbers; or zero. */
file_id merge_child_of(struct pass *pass, file_id layer);

/* Whether the next thing that the parent would take over is a range. */
bool merge_meets_range(struct pass *pass, file_id parent, file_id child);

struct merge_cursor {
    bool takes_ranges; /* the parent may */
    uint64_t block;
    unsigned rounds; /* over a child that is being written */
};

/* Returns whether the merge is done. The draft shows neither layer's blocks after this. */
bool merge_step(struct pass *pass, file_id parent, file_id child, struct merge_cursor *cursor,
                uint64_t cost_limit);

/* The parent that an empty layer shows as a whole, or zero. */
file_id alias_parent_of(struct pass *pass, file_id layer);
/* Step 3. Returns whether it is done. */
bool alias_dissolve(struct pass *pass, file_id alias, file_id parent);

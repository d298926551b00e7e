/* Reading a file through its layers. */
#pragma once

#include "fs/posix/sharing/layer.h"

/* Blocks in a row in one layer. */
struct origin {
    file_id layer; /* zero for a hole */
    uint64_t block, count;
};

/* Where each of up to CHUNK_BLOCKS blocks comes from. The counts are zero. */
void resolve_blocks(struct pass *pass, const struct posix_context *context, file_id layer,
                    uint64_t block, uint64_t count, struct origin *origins);
/* Where the first of these blocks comes from, with as many more as are quickly seen to follow it.
 * The search ends at the layer `stop`, which may be zero, as if that had every block. */
struct origin resolve_run(struct pass *pass, struct origin wanted, file_id stop);

/* Like view_read and view_find. Among too many layers the search takes a hole for data. */
int layers_read_blocks(struct posix_context *context, struct view *view, file_id layer,
                       uint64_t block, uint64_t count, uint8_t *data);
int layers_find_block(struct view *view, file_id layer, uint64_t block, uint64_t end, bool written,
                      uint64_t *found);

/* Finding out which blocks of a layer some file still shows. */
#pragma once

#include "fs/posix/sharing/layer.h"

struct shown_query {
    /* Whether to do as if this live file or kept inode were gone. May be NULL. */
    bool (*ignores)(struct shown_query *query, struct pass *pass, const struct holder *holder);
    struct buffer stack; /* the caller frees it */
};

/* Whether a file would show this block of the layer. `count` becomes the number of blocks, from
 * this one on and at least one, for which the answer is the same. When in doubt it says yes. */
bool layer_is_shown(struct pass *pass, struct shown_query *query, file_id layer, uint64_t block,
                    uint64_t *count);

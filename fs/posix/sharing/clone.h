/* Operations on the blocks of two files. */
#pragma once

#include "fs/posix/layout.h"

int plan_clone(struct change_plan *plan);
/* How many bytes an FS_CLONE copies, as the source is now. */
uint64_t clone_size(struct view *view, const struct fs_request *request);
int query_diff(struct posix_context *context, struct fs_request *request);

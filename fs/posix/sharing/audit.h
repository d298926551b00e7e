/* Holds the rows of snapshots and layers against each other, for posix_check. */
#pragma once

#include "fs/posix/sharing/pass.h"

/* It calls the checker's `file` for each layer. */
int sharing_audit(struct view *view, const struct posix_checker *checker);
/* The folder that has no name, or zero. */
file_id sharing_workshop(struct view *view);
/* Whether the layer of this id has any holder or note. */
bool layer_is_known(struct view *view, file_id layer);

/* Snapshots in JSON, for the status and for `replicactl snapshot`. Any thread. */
#pragma once

#include <jansson.h>

#include "fs/sharing.h"
#include "fs/tree/diff.h"

json_t *snapshot_summary_json(const struct snapshot_summary *summary);
json_t *sharing_status_json(const struct sharing_status *status);
/* `ranges` has offsets and lengths in turn. A continuation has nothing else. */
json_t *tree_change_json(const struct tree_change *change);

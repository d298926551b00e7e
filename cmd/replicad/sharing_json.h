/* Snapshots in JSON, for the status and for `replicactl snapshot list`. Any thread. */
#pragma once

#include <jansson.h>

#include "fs/sharing.h"

json_t *snapshot_summary_json(const struct snapshot_summary *summary);
json_t *sharing_status_json(const struct sharing_status *status);

/* The status as `replicactl status --json` prints it. It blocks for a bounded time. */
#pragma once

#include <jansson.h>

#include "cmd/replicad/node.h"

/* Of one directory, or of all if it is NULL. */
json_t *status_json(struct node *node, struct directory *directory);

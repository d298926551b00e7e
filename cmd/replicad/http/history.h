/* What the status page shows of the past. It waits for no directory's thread. Any thread. */
#pragma once

#include <jansson.h>

#include "cmd/replicad/node.h"

/* The directory's recent events and the node's, and its used space over time. NULL if the node has
 * no such directory. */
json_t *history_json(struct node *node, const char *name);

/* Prints the changes between two snapshots as they arrive, so their number takes no memory. */
#pragma once

#include <jansson.h>
#include <stdbool.h>

/* Takes over the request, and returns the exit code. After a failure the JSON is left unfinished,
 * so that no backup takes a part of the changes for all. */
int snapshot_diff_show(json_t *request, bool json);

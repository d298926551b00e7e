/* Reads and words the status, for the commands that show some of it. */
#pragma once

#include "cmd/replicactl/ctl.h"

#define STATUS_TIMEOUT_MS 30000

struct phrase {
    char text[160];
};

/* `name` may be NULL. */
int status_fetch(const char *name, int timeout_ms, struct ctl_call *call);
/* The first directory of a status. */
json_t *status_directory(const json_t *status);
/* "12% (1.2 GiB of 10 GiB)" */
struct phrase status_share(int64_t done_bytes, int64_t total_bytes);
/* The same for the "resync" of a directory, with the time left. */
struct phrase status_resync(const json_t *resync);

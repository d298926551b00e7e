/* The commands `load` and `limit`. */
#pragma once

#include "repl/parts.h"

/* Limits change one at a time, since each change starts from the limit as it is. */
struct limiting {
    struct replica *replica;
    bool busy;    /* `request` is with the service */
    bool awaited; /* its command has not seen the result yet */
    struct fs_request request;
    struct buffer notes;
};

int load_step(struct replica *replica, struct command *command);
int limit_step(struct replica *replica, struct command *command);
void limiting_free(struct replica *replica);

/* When verifies run, and the verify command. What they find is passed on to peer/primary.c. */
#pragma once

#include "repl/parts.h"

struct verify_schedule {
    struct list jobs;
    uint64_t next_ms, next_deep_ms; /* after one that could not finish */
    uint64_t verified_ms;           /* zero until this run has led a verify */
};

void verify_schedule_init(struct replica *replica);
void verify_schedule_free(struct replica *replica);
/* Starts the verifies that are due. */
void verify_schedule_step(struct replica *replica);

int verify_step(struct replica *replica, struct command *command);

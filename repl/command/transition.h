/* The commands that move the primary role: switchover, promote and stop. */
#pragma once

#include "repl/parts.h"

/* What they ask of the other parts. */
struct transition {
    bool stopping; /* for the rest of this run */
    bool stopped;  /* any handover is over, and nothing more is served or replicated */

    /* The steps set these again at each tick, for as long as they need them. */
    bool offering;     /* a handover has begun */
    bool paused;       /* it admits no change */
    bool handing_over; /* it is to be made at the witness */
    bool promoting;    /* a forced promotion admits no peer and no client */
};

/* Call it before the commands take their steps. */
void transition_reset(struct replica *replica);
/* Admits no change until the next reset. */
void transition_pause(struct replica *replica);

int switchover_step(struct replica *replica, struct command *command);
int promote_step(struct replica *replica, struct command *command);
int stop_step(struct replica *replica, struct command *command);

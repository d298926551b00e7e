/* The replica's main step, which calls on each part in turn. It changes only its own timing. */
#pragma once

#include "repl/parts.h"

struct tick {
    bool started;
    bool attention; /* a tick is due */
    uint64_t due_ms, osn;
    struct error last_event;
};

/* Asks for a replica_flush. `context` is the replica. */
void replica_wake(void *context);
/* Asks for a tick. Safe from any callback. */
void replica_attend(struct replica *replica);
/* The same, for a caller that sees to the next replica_flush itself. */
void replica_attend_later(struct replica *replica);
/* Says a thing once, however often it is repeated in a row. */
void replica_event(struct replica *replica, const char *format, ...) PRINTF_LIKE(2);

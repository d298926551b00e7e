/* The latest changes that clients have sent with a retry id, of which they may send copies. */
#pragma once

#include "tests/sim/tree.h"

#define CALLS_KEPT 48

enum call_fate {
    CALL_NONE,
    CALL_IN_FLIGHT,
    CALL_IN_DOUBT, /* a copy either runs, or gets the result of the first */
    CALL_DECIDED,  /* a copy must get `result`, and have no effect */
};

struct sent_call {
    struct tree_action action;
    enum call_fate fate;
    int result;
    uint64_t sent_us;
};

/* All zero is an empty set. */
struct sent_calls {
    struct sent_call calls[CALLS_KEPT];
    unsigned added;
};

void calls_add(struct sent_calls *calls, const struct tree_action *action, uint64_t now_us);
/* Does nothing if the call is no longer kept, or is decided already. */
void calls_settle(struct sent_calls *calls, uint32_t serial, enum call_fate fate, int result);

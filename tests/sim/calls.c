#include "tests/sim/calls.h"

void calls_add(struct sent_calls *calls, const struct tree_action *action, uint64_t now_us)
{
    calls->calls[calls->added++ % CALLS_KEPT] =
        (struct sent_call){*action, CALL_IN_FLIGHT, .sent_us = now_us};
}

void calls_settle(struct sent_calls *calls, uint32_t serial, enum call_fate fate, int result)
{
    for (struct sent_call *call = calls->calls; call < calls->calls + CALLS_KEPT; call++) {
        if (call->action.serial == serial && call->fate != CALL_NONE &&
            call->fate != CALL_DECIDED) {
            call->fate = fate;
            call->result = result;
        }
    }
}

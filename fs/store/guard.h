/* LMDB trusts its file: damage shows as a bad memory access or a failed assertion. This turns both
 * into an error. Any thread. */
#pragma once

#define GUARD_TRIPPED (-40000) /* neither an errno nor one of LMDB's codes */

/* Returns what `action` returns, or GUARD_TRIPPED. Faults elsewhere go to the earlier handler. */
int guard_run(int (*action)(void *context), void *context);
/* Leaves the running action as a fault would. Returns if there is none. */
void guard_trip(void);

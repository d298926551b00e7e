/* What always holds in a replica, in one place. It changes nothing. Only a bug of ours can make one
 * false, and the node then aborts: one that stops is replaced by its peer, and one that goes on
 * wrongly is not. */
#pragma once

#include "repl/parts.h"

/* Call it at each tick, once the parts have acted on the role. */
void invariants_check(struct replica *replica);

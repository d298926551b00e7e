/* Hands each of the peer's messages to the part that it is for. It has no state. */
#pragma once

#include "repl/parts.h"

/* A message that is malformed or out of turn ends the session. */
void route_message(struct replica *replica, struct bytes message);

/* The commands that let a resync start: resync and discard. They have no state. */
#pragma once

#include "repl/parts.h"

int resync_step(struct replica *replica, struct command *command);
int discard_step(struct replica *replica, struct command *command);

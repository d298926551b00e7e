/* The primary exchanges a secondary that is in sync for another node. */
#pragma once

#include "repl/parts.h"

int replace_step(struct replica *replica, struct command *command);

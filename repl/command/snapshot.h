/* The commands for named snapshots and clones. */
#pragma once

#include "repl/parts.h"

/* Creates, deletes, restores or clones. */
int sharing_step(struct replica *replica, struct command *command);
int snapshot_list_step(struct replica *replica, struct command *command);

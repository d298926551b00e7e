/* Commands that a secondary passes on to its primary, on both sides. */
#pragma once

#include "repl/parts.h"

struct forwarding {
    uint64_t serial;      /* the secondary's: of the last command passed on */
    struct list received; /* the primary's: those that still run */
};

void forward_init(struct replica *replica);
void forward_free(struct replica *replica);
/* Needs a session that this node has established as the secondary. */
void forward_command(struct replica *replica, struct command *command);
int forward_step(struct replica *replica, struct command *command);
int forward_receive(struct replica *replica, uint8_t type, struct reader *body);
/* Whether it came from a secondary that can no longer hear the result. */
bool forward_is_orphaned(const struct replica *replica, struct command *command);

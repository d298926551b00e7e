/* The commands pair, unpair and set. They have no state: copy.c makes their changes to the meta. */
#pragma once

#include "repl/parts.h"

int pair_step(struct replica *replica, struct command *command);
int unpair_step(struct replica *replica, struct command *command);
int set_step(struct replica *replica, struct command *command);
/* On a secondary: refuses a setting that an older primary would only call unknown. */
int set_check_primary(const struct replica *replica, struct command *command);
/* Ends replication on this copy alone. False if the copy has failed. */
bool unpair_locally(struct replica *replica);

/* What state a copy is in, and for each problem what to do next. It changes nothing. */
#pragma once

#include "repl/parts.h"

enum replica_state replica_state(struct replica *replica);
/* Fills two texts of ERROR_TEXT_SIZE. */
void replica_explain(struct replica *replica, char *problem, char *action);
/* The same, for the problems that a primary shares with its secondary. */
void replica_explain_pair(struct replica *replica, char *problem, char *action);

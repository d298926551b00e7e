/* Takes the calls of other nodes, passes each to the directory that it is for, and makes a copy for
 * an invitation. It belongs to the main thread. */
#pragma once

#include "cmd/replicad/node.h"

struct reception;

/* Listens, and sets the node's address. */
int reception_open(struct node *node, struct loop *loop, const char *address,
                   struct reception **reception, struct error *error);
/* Takes no further call. */
void reception_close(struct reception *reception);
/* After the node has stopped and the loop is freed. */
void reception_free(struct reception *reception);

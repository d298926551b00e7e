/* Takes the calls of other nodes, passes each to the directory that it is for, and makes a copy for
 * an invitation. It belongs to the main thread. */
#pragma once

#include "cmd/replicad/node.h"

struct peer_listener;

/* Listens, and sets the node's address. */
int peer_listener_open(struct node *node, struct loop *loop, const char *address,
                       struct peer_listener **peer_listener, struct error *error);
/* Takes no further call. */
void peer_listener_close(struct peer_listener *peer_listener);
/* After the node has stopped and the loop is freed. */
void peer_listener_free(struct peer_listener *peer_listener);

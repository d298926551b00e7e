/* A directory's second channel, which carries its lease. It lives on the node's heartbeat thread,
 * which never touches a disk and writes no log line. The node that dialled the data channel dials
 * this one too. Any other thread may call these; they take effect in the order called. */
#pragma once

#include "cmd/replicad/node.h"
#include "cmd/replicad/peer/connect_request.h"

struct heartbeat;

struct heartbeat *heartbeat_new(struct node *node, struct lease *lease);
/* Waits until the lease is no longer used. */
void heartbeat_free(struct heartbeat *heartbeat);

/* Each of these three ends what came before. */
void heartbeat_dial(struct heartbeat *heartbeat, const union address *address,
                    const struct connect_request *connect_request);
void heartbeat_expect(struct heartbeat *heartbeat, struct id copy);
void heartbeat_hang_up(struct heartbeat *heartbeat);

/* Takes over a detached channel, and uses it if that copy is expected. */
void heartbeat_offer(struct heartbeat *heartbeat, struct channel *channel, struct id copy);
/* The lease has a new session. */
void heartbeat_poke(struct heartbeat *heartbeat);

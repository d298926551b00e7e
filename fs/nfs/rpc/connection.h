/* Clients' TCP connections: record marking, and the bounds on memory. The server's thread only.
 *
 * A connection that is over its share is not read until its replies drain. Each can always have a
 * few calls in flight, so clients that stop reading hold up no one else. */
#pragma once

#include "fs/nfs/rpc/server.h"

#define CONNECTIONS_MAX 1024

struct rpc_connection {
    struct rpc_server *server;
    struct ends ends;
    bool portmap_only;
    struct watch watch; /* its descriptor is negative once closed */
    struct timer disconnect;
    struct task flush;
    struct list link;
    struct buffer exports; /* the serials of those that it has used */

    uint8_t mark[RECORD_MARK_SIZE];
    size_t mark_size;
    struct rpc_record *record; /* being received; its size includes all of the present fragment */
    size_t fragment_left;
    size_t unadmitted_bytes; /* what `record` adds to the server's */
    struct list backlog;     /* whole records that wait for room */
    /* For how long calls have been held back because the client takes no replies: in all, and as it
     * was when the socket was last found to hold no more of any call. A record starts with the
     * latter. */
    uint64_t stalled_ms, drained_stalled_ms;
    uint64_t stalled_since_ms; /* zero unless they are now */

    size_t call_count, charged_bytes;
    struct list output;
    size_t sent_bytes; /* of the first reply in `output` */
};

/* Takes over the descriptor. */
void connection_open(struct rpc_server *server, int fd, const union address *peer,
                     bool portmap_only);
/* Resets an open one, so that neither side keeps anything that would hinder a new one. */
void connection_close(struct rpc_connection *connection);
/* Counts more memory against the call's connection, until the call is freed. */
void connection_charge(struct rpc_call *call, size_t bytes);
/* Sends the reply of a call that has ended, and frees the call. */
void connection_deliver(struct rpc_call *call);
/* The client has sent a call again that is still lent. Both came by TCP. Both get its reply, unless
 * the original's connection has closed. Takes over the copy. */
void connection_merge(struct rpc_call *original, struct rpc_call *copy);

/* Notes that the connection uses the export with this serial. True if it is open and that is new:
 * the server's `disconnected` will then be called for it. */
bool connection_use(struct rpc_connection *connection, uint64_t export);
bool connection_has_used(const struct rpc_connection *connection, uint64_t export);

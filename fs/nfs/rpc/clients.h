/* The replicated list of a directory's client connections. A client whose call was acknowledged in
 * TCP, on a connection that is then lost with a node or ended while the client is away, waits in
 * silence for a minute. So a connection stays on the list until it has been tickled to its end, by
 * whichever node serves. The directory's thread only. */
#pragma once

#include "fs/nfs/rpc/tickler.h"
#include "fs/request.h"

struct clients {
    struct loop *loop;
    struct fs *fs;
    struct list all; /* oldest first */
    size_t count;
    struct tickler tickler;
    struct timer sweep, retry;

    bool busy; /* `request` is with the file system */
    bool loaded, sweep_due;
    struct fs_request request;
    struct buffer notes;
};

/* Loads the list, and tickles those on it whose server address is ours. */
void clients_start(struct clients *clients, struct loop *loop, struct fs *fs,
                   struct rpc_server *server);
/* Its request to `fs` must have ended. */
void clients_stop(struct clients *clients);
/* A connection has first used the directory, or such a one has closed. */
void clients_update(struct clients *clients, const struct ends *ends, bool connected);
/* Visits the client's end of each connection that is open. */
void clients_each_open(const struct clients *clients,
                       void (*visit)(void *context, const union address *peer), void *context);
/* Starts the rounds of tickles afresh. */
void clients_tickle(struct clients *clients);

/* An ONC RPC server for TCP and UDP, with a thread of its own. Its state belongs to that thread,
 * which never waits for another. */
#pragma once

#include <pthread.h>

#include "fs/nfs/rpc/call.h"
#include "fs/nfs/rpc/rpcbind.h"

#define RECEIVE_SIZE (64 * KIB)

struct rpc_config {
    /* Those that clients need most come first. Versions of one program are neighbours, in rising
     * order, and NULL ends the table. */
    const struct rpc_program *const *programs;
    uint16_t default_port;
    size_t call_size; /* of the programs' struct, whose first member is the struct rpc_call */

    /* These two run on the server's thread. */
    /* Whether any export admits this client. Others get little memory and no long datagram. */
    bool (*admits)(struct rpc_server *server, const union address *client);
    /* A connection has closed. Called for each export that connection_use was told of. */
    void (*disconnected)(struct rpc_server *server, const struct ends *ends, uint64_t export);
};

struct rpc_server {
    /* Fixed. */
    struct rpc_config config;
    struct loop *loop;
    pthread_t thread;

    /* listener.c's. */
    struct list addresses, listeners;
    struct registration registration;
    struct timer portmap_check;
    bool told_of_rpcbind;

    /* connection.c's. */
    struct list connections; /* oldest first */
    size_t connection_count, charged_bytes;
    size_t unadmitted_bytes; /* in unfinished records of clients that no export admits */
    bool told_of_limit;

    uint8_t received[RECEIVE_SIZE]; /* scratch space for one read */
};

static inline bool rpc_on_own_thread(const struct rpc_server *server)
{
    return pthread_equal(pthread_self(), server->thread);
}

/* `server` is zeroed, and stays where it is. It listens nowhere at first. */
int rpc_server_start(struct rpc_server *server, const struct rpc_config *config,
                     struct error *error);
/* From another thread, when no call is lent. Closes every socket, ends the thread, and withdraws
 * the registration with rpcbind. */
void rpc_server_stop(struct rpc_server *server);

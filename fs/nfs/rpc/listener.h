/* The sockets that calls arrive on: the fewest that cover the addresses asked for, and the
 * portmapper's port on the same addresses. */
#pragma once

#include "fs/nfs/rpc/server.h"

/* These four are for other threads, and wait for the server's. */

/* `address` is HOST or HOST:PORT, and need not be on an interface yet. Calls are counted. */
int rpc_listen(struct rpc_server *server, const char *address, struct error *error);
/* Whether rpc_listen would work at this address, on the default port. Changes nothing. */
int rpc_check_listen(struct rpc_server *server, const union address *address, struct error *error);
/* The last call for an address also closes the connections that were made to it. */
void rpc_unlisten(struct rpc_server *server, const char *address);
/* Whether the server has this connection open. */
bool rpc_is_connected(struct rpc_server *server, const struct ends *ends);

/* The rest is for the server's thread. */

/* Sends the reply to a datagram, if there is one, and frees the call. */
void rpc_listener_deliver(struct rpc_call *call);
/* The programs' port at this address of ours, or zero. */
uint16_t rpc_port_at(struct rpc_server *server, const union address *local);
/* For `portmap_check`: keeps the registration with rpcbind whole, or takes its place. */
void rpc_check_portmapper(struct timer *timer);
/* Drops every address, and closes the listeners and the connections. */
void rpc_listeners_close(struct rpc_server *server);

/* The sockets that calls arrive on. Users of nfs_listen ask for addresses; the listeners are the
 * fewest sockets that cover those, and the portmapper's port on the same addresses. The server's
 * thread.
 */
#pragma once

#include "fs/nfs/node.h"

/* Sends the reply to a datagram, if there is one, and frees the call. */
void rpc_listener_deliver(struct rpc_call *call);
/* The port of NFS at this address of ours, or zero. */
uint16_t rpc_port_at(struct nfs_server *server, const union address *local);
/* For `portmap_check`: keeps the registration with rpcbind whole, or takes its place. */
void rpc_check_portmapper(struct timer *timer);
/* Drops every address, and closes the listeners and the connections. */
void rpc_listeners_close(struct nfs_server *server);

/* For other threads: whether the server has this connection open. */
bool rpc_is_connected(struct nfs_server *server, const struct ends *ends);

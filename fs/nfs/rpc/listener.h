/* The sockets that calls arrive on. Users of nfs_listen state wishes; the listeners are the fewest
 * sockets that cover those, and the portmapper's port on the same addresses. The server's thread.
 */
#pragma once

#include "fs/nfs/node.h"

/* Sends the reply to a datagram, if there is one, and frees the call. */
void nfs_listener_deliver(struct call *call);
/* The port of NFS at this address of ours, or zero. */
uint16_t nfs_port_at(struct nfs_server *server, const union address *local);
/* For `portmap_check`: keeps the registration with rpcbind whole, or takes its place. */
void nfs_check_portmapper(struct timer *timer);
/* Drops every wish, and closes the listeners and the connections. */
void nfs_listeners_close(struct nfs_server *server);

/* For other threads: whether the server has this connection open. */
bool nfs_is_connected(struct nfs_server *server, const struct ends *ends);

/* Connections from the cluster IP to itself, as when a node mounts its own export over IPv6. Once
 * the address has left, nothing can reach them, so their owners would wait for minutes. */
#pragma once

#include "base/net.h"

/* Aborts them. Any thread; it blocks briefly. -EOPNOTSUPP: the kernel lacks INET_DIAG_DESTROY. */
int self_connections_abort(const union address *address);

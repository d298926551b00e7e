/* This machine's connection tracking takes a tickle for a connection that we opened. While that
 * entry lasts, up to five minutes, it calls the client's SYN from the same port invalid, and most
 * firewalls drop that. Linux clients do come back from the same port. Any thread. */
#pragma once

#include "fs/nfs/rpc/ends.h"

/* Deletes that entry, and never one of a connection that the client opened. Does nothing without
 * connection tracking or CAP_NET_ADMIN. */
void conntrack_forget_outgoing(const struct ends *ends);

/* A tickle is a bare TCP ACK with a wrong sequence number. The client corrects it, our kernel knows
 * no such connection and resets it, and the client reconnects at once. Any thread. */
#pragma once

#include "fs/nfs/call.h"

/* -EADDRNOTAVAIL unless the local end is an address of this machine; -EPERM without CAP_NET_RAW. */
int tickle_send(const struct ends *ends);

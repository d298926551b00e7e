/* A tickle is a TCP segment with wrong numbers. The client corrects it, our kernel knows no such
 * connection and resets it, and the client reconnects at once. Any thread.
 *
 * Sending gives -EADDRNOTAVAIL unless the local end is an address of this machine, -EACCES without
 * CAP_NET_RAW, and -EPERM if this machine's firewall drops all that was sent. */
#pragma once

#include "fs/nfs/rpc/ends.h"

/* Four bare ACKs. A client's connection tracking drops one whose sequence or acknowledgement
 * number is ahead of the connection's, and of 0 and 2^31 one is always behind. */
int tickle_send_acks(const struct ends *ends);
/* Before Linux 6.1, connection tracking also drops numbers that are behind, but it lets any SYN-ACK
 * through. This is the second choice, because it can confuse the tracking of a handshake. */
int tickle_send_syn_ack(const struct ends *ends);
/* What our kernel sends by itself, unless a firewall keeps the client's reply from it. */
int tickle_send_reset(const struct ends *ends, uint32_t sequence);

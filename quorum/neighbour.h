/* Finds out whether another machine on the link has an address: by an ARP probe (RFC 5227) or a
 * neighbour solicitation. Needs CAP_NET_RAW. Any thread. */
#pragma once

#include "quorum/interface.h"

#define MAC_SIZE 6

/* Blocks for a fifth of a second, or until one answers. False also if it cannot ask. */
bool neighbour_find(const struct interface_address *address, uint8_t mac[MAC_SIZE]);
/* Whether the packet, ARP or ICMPv6 by the address's family, says that `mac` has the address. */
bool neighbour_parse_claim(struct bytes packet, const union address *address,
                           uint8_t mac[MAC_SIZE]);

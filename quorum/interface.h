/* The machine's network interfaces and their addresses, by netlink. Calls block briefly. Any
 * thread. */
#pragma once

#include <net/if.h>

#include "base/net.h"

struct interface_link {
    char name[IF_NAMESIZE];
    bool up, carrier;
    uint32_t carrier_changes; /* so far: shows a loss that began and ended between two looks */
};

struct interface_address {
    unsigned index; /* of the interface */
    struct cidr cidr;
    uint32_t lifetime_s; /* what is left of it; UINT32_MAX for ever */
};

/* -ENODEV if the interface is gone. */
int interface_link(unsigned index, struct interface_link *link);
/* Appends a struct interface_address for each address of the family. */
int interface_addresses(int family, struct buffer *addresses);
/* The interface on whose link the address is. -ENETUNREACH if it lies behind a router. */
int interface_towards(const union address *address, unsigned *index);
/* Adds it, or renews its lifetime. It is usable at once, and never preferred as a source. */
int interface_add(const struct interface_address *address, bool with_route);
int interface_remove(const struct interface_address *address);
/* Tells the link that the address is here: gratuitous ARP, or a neighbour advertisement. */
int interface_announce(const struct interface_address *address);

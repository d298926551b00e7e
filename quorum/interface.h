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
/* A number that grows when any link changes, or any address that has more than `lifetime_s` left;
 * all callers give the same. It never waits for the kernel, and costs one system call. */
uint64_t interface_change_count(uint32_t lifetime_s);
/* Appends a struct interface_address for each address of the family. */
int interface_addresses(int family, struct buffer *addresses);
/* The interface on whose link the address is. -ENETUNREACH if it lies behind a router. */
int interface_towards(const union address *address, unsigned *index);
/* Adds it, or renews its lifetime. It is usable at once, and never preferred as a source. */
int interface_add(const struct interface_address *address, bool with_route);
int interface_remove(const struct interface_address *address);
/* Tells the link that the address is here: gratuitous ARP, or a neighbour advertisement. */
int interface_announce(const struct interface_address *address);
/* A socket for interface_probe, on which the replies arrive: ARP packets, or ICMPv6 messages. */
int interface_open_probe(const struct interface_address *address);
/* Asks the link who has the address, without claiming it. -ENOTSUP unless the link is Ethernet. */
int interface_probe(int fd, const struct interface_address *address);

/* Lists of networks. The stored form is CIDRs and bare addresses with commas between, which every
 * release reads. People type more than that. Any thread. */
#pragma once

#include "base/codec.h"
#include "base/net.h"

/* Gives the addresses of a host name, like endpoint_resolve. */
typedef int networks_resolver(const char *name, union address addresses[NET_ADDRESSES_MAX],
                              struct error *error);

/* Appends the stored form of `typed`, terminated. It takes commas, semicolons or spaces between
 * items, and as an item also `*`, 192.0.2.*, ADDRESS/NETMASK and, with a resolver, a host name. */
int networks_tidy(const char *typed, networks_resolver *resolve, struct buffer *stored,
                  struct error *error);
/* Rewrites ADDRESS/NETMASK at the start of `text` as ADDRESS/PREFIX, and leaves all else. */
int netmask_to_prefix(char *text, struct error *error);

struct networks {
    struct cidr *items; /* the owner frees it */
    size_t count;
};

/* Reads the stored form. An item that cannot be read is left out, and gives the error. */
int networks_parse(const char *stored, struct networks *networks, struct error *error);
bool networks_contain(const struct networks *networks, const union address *address);

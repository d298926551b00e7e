/* The two ends of a connection or a datagram. */
#pragma once

#include "base/net.h"

struct ends {
    union address local, peer;
};

static inline bool address_same_host(const union address *left, const union address *right)
{
    return bytes_compare(address_bytes(left), address_bytes(right)) == 0;
}

static inline bool address_same(const union address *left, const union address *right)
{
    return address_same_host(left, right) && address_port(left) == address_port(right);
}

static inline bool ends_same(const struct ends *left, const struct ends *right)
{
    return address_same(&left->peer, &right->peer) && address_same(&left->local, &right->local);
}

#include "cmd/replicad/own_address.h"

#include "quorum/cluster_ip.h"
#include "quorum/interface.h"

static bool parse_numeric(const char *text, union address *address)
{
    struct endpoint endpoint;
    union address addresses[NET_ADDRESSES_MAX];
    if (endpoint_parse(text, NODE_PORT, &endpoint, NULL) != 0 ||
        endpoint_resolve(&endpoint, true, addresses, NULL) <= 0)
        return false;
    *address = addresses[0];
    return true;
}

/* Zero for one that is not to be shown. A cluster IP is told by its short lifetime. */
static int rank(const struct interface_address *own, const union address *peer)
{
    const union address *address = &own->cidr.address;
    if (own->lifetime_s <= CLUSTER_IP_LIFETIME_S ||
        (address->any.sa_family == AF_INET6 && IN6_IS_ADDR_LINKLOCAL(&address->v6.sin6_addr)))
        return 0;
    if (peer != NULL && cidr_contains(&own->cidr, peer))
        return 3;
    return address_is_loopback(address) ? 1 : 2;
}

void own_address(const char *listen, const char *peer, char text[ADDRESS_TEXT_SIZE])
{
    union address wildcard, other;
    text_copy(text, ADDRESS_TEXT_SIZE, listen);
    if (!parse_numeric(listen, &wildcard) || !address_is_wildcard(&wildcard))
        return;
    bool knows_peer = parse_numeric(peer, &other);
    struct buffer list = {0};
    interface_addresses(AF_INET, &list);
    if (wildcard.any.sa_family == AF_INET6)
        interface_addresses(AF_INET6, &list);
    int best = 0;
    for (size_t i = 0; i < list.size / sizeof(struct interface_address); i++) {
        struct interface_address *own = (struct interface_address *)list.data + i;
        int own_rank = rank(own, knows_peer ? &other : NULL);
        if (own_rank <= best)
            continue;
        best = own_rank;
        address_set_port(&own->cidr.address, address_port(&wildcard));
        address_format(&own->cidr.address, text);
    }
    buffer_free(&list);
}

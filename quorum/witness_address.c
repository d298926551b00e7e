#include "quorum/witness_address.h"

#include <string.h>

#include "quorum/etcd_address.h"

bool witness_address_is_url(const char *address)
{
    return strstr(address, "://") != NULL;
}

int witness_address_check(const char *address, struct error *error)
{
    struct etcd_address etcd;
    struct endpoint endpoint;
    return witness_address_is_url(address) ? etcd_address_parse(address, &etcd, error)
                                           : endpoint_parse(address, 0, &endpoint, error);
}

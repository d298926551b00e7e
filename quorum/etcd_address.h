/* etcd://HOST[:PORT],...[?OPTION=VALUE&...], or etcds://. Any thread. */
#pragma once

#include "base/net.h"

#define ETCD_MEMBERS_MAX 9
#define ETCD_OPTION_SIZE 256

struct etcd_address {
    struct endpoint members[ETCD_MEMBERS_MAX];
    unsigned member_count;
    bool tls;
    char ca[ETCD_OPTION_SIZE], cert[ETCD_OPTION_SIZE], key[ETCD_OPTION_SIZE]; /* empty for none */
    char prefix[ETCD_OPTION_SIZE];                                            /* of our keys */
};

int etcd_address_parse(const char *text, struct etcd_address *address, struct error *error);

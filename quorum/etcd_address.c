#include "quorum/etcd_address.h"

#include <stdlib.h>

#include "base/textfile.h"

#define ETCD_PORT 2379

static int parse_members(char *list, struct etcd_address *address, struct error *error)
{
    while (list != NULL) {
        char *member = text_trim(strsep(&list, ","));
        size_t length = strlen(member);
        if (length > 0 && member[length - 1] == '/')
            member[length - 1] = '\0';
        if (address->member_count == ETCD_MEMBERS_MAX)
            return error_set(error, -EINVAL, "name at most %d etcd members", ETCD_MEMBERS_MAX);
        int result =
            endpoint_parse(member, ETCD_PORT, &address->members[address->member_count++], error);
        if (result < 0)
            return error_wrap(error, result, "bad etcd member");
    }
    return 0;
}

static int parse_option(char *value, struct etcd_address *address, struct error *error)
{
    const char *name = text_trim(strsep(&value, "="));
    char *field = strcasecmp(name, "ca") == 0       ? address->ca
                  : strcasecmp(name, "cert") == 0   ? address->cert
                  : strcasecmp(name, "key") == 0    ? address->key
                  : strcasecmp(name, "prefix") == 0 ? address->prefix
                                                    : NULL;
    if (field == NULL)
        return error_set(error, -EINVAL,
                         "unknown etcd option '%s': there are ca, cert, key and prefix", name);
    value = value != NULL ? text_trim(value) : NULL;
    if (value == NULL || value[0] == '\0' || strlen(value) >= ETCD_OPTION_SIZE)
        return error_set(error, -EINVAL, "the etcd option %s needs a value of 1 to %d bytes", name,
                         ETCD_OPTION_SIZE - 1);
    if (field != address->prefix && value[0] != '/')
        return error_set(error, -EINVAL,
                         "the etcd option %s needs an absolute path, the same on both nodes", name);
    text_copy(field, ETCD_OPTION_SIZE, value);
    address->tls |= field != address->prefix;
    return 0;
}

int etcd_address_parse(const char *text, struct etcd_address *address, struct error *error)
{
    *address = (struct etcd_address){.prefix = "/replicafs"};
    address->tls = strncasecmp(text, "etcds://", strlen("etcds://")) == 0;
    if (!address->tls && strncasecmp(text, "etcd://", strlen("etcd://")) != 0)
        return error_set(error, -EINVAL,
                         "'%s' is not a witness: write HOST:PORT or etcd://HOST:PORT,...", text);

    char *copy = xstrdup(strchr(text, '/') + 2), *options = copy;
    int result = parse_members(strsep(&options, "?"), address, error);
    while (result == 0 && options != NULL)
        result = parse_option(strsep(&options, "&"), address, error);
    free(copy);
    if (result == 0 && address->key[0] != '\0' && address->cert[0] == '\0')
        return error_set(error, -EINVAL, "the etcd option key needs the option cert");
    size_t length = strlen(address->prefix);
    if (address->prefix[length - 1] == '/')
        address->prefix[length - 1] = '\0';
    return result;
}

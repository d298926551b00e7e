#include "fs/nfs/access.h"

#include <stdlib.h>

#include "base/log.h"
#include "fs/nfs/rpc/call.h"

static struct networks networks_of(const char *key, const char *stored)
{
    struct networks networks;
    struct error error;
    if (networks_parse(stored != NULL ? stored : "", &networks, &error) != 0)
        log_warn("ignoring part of %s: %s", key, error.text);
    return networks;
}

struct access_rules access_rules_of(const struct nfs_access *access)
{
    return (struct access_rules){.allow = networks_of("nfs-allow", access->allow),
                                 .read_only = networks_of("nfs-read-only", access->read_only),
                                 .root_squash = access->root_squash,
                                 .all_squash = access->all_squash,
                                 .uid = access->uid,
                                 .gid = access->gid};
}

void access_rules_free(struct access_rules *rules)
{
    free(rules->allow.items);
    free(rules->read_only.items);
    free(rules->refused.items);
}

bool access_admits(const struct access_rules *rules, const union address *client)
{
    return networks_contain(&rules->allow, client) || address_is_loopback(client);
}

bool access_is_read_only(const struct access_rules *rules, const union address *client)
{
    return networks_contain(&rules->read_only, client);
}

void access_squash(const struct access_rules *rules, struct fs_caller *caller)
{
    if (rules->all_squash) {
        caller->uid = rules->uid;
        caller->gid = rules->gid;
        caller->group_count = 0;
    } else if (rules->root_squash) {
        caller->uid = caller->uid != 0 ? caller->uid : NOBODY;
        caller->gid = caller->gid != 0 ? caller->gid : NOBODY;
        for (uint32_t i = 0; i < caller->group_count; i++)
            caller->groups[i] = caller->groups[i] != 0 ? caller->groups[i] : NOBODY;
    }
}

static void put_network(struct buffer *list, const struct cidr *network)
{
    char text[NET_TEXT_SIZE];
    if (network->prefix == 8 * address_bytes(&network->address).size)
        address_format_host(&network->address, text);
    else
        cidr_format(network, text);
    if (list->size > 0)
        put_u8(list, ',');
    put_raw(list, text, strlen(text));
}

void access_log_refusal(struct access_rules *rules, const char *export, const union address *client)
{
    struct networks *refused = &rules->refused;
    if (refused->count == REFUSED_CLIENTS_MAX || networks_contain(refused, client))
        return;
    struct cidr host = {*client, 8 * (unsigned)address_bytes(client).size};
    if (client->any.sa_family == AF_INET6)
        host.address.v6.sin6_scope_id = 0;
    refused->items = xrealloc(refused->items, (refused->count + 1) * sizeof(host));
    refused->items[refused->count++] = host;

    struct buffer wanted = {0};
    for (size_t i = 0; i < rules->allow.count; i++)
        put_network(&wanted, &rules->allow.items[i]);
    put_network(&wanted, &host);
    put_u8(&wanted, 0);
    char text[NET_TEXT_SIZE];
    /* A standby view, NAME.standby, has the settings of its directory. */
    const char *suffix = strrchr(export, '.');
    size_t length = suffix != NULL && strcmp(suffix, ".standby") == 0 ? (size_t)(suffix - export)
                                                                      : strlen(export);
    log_warn("refused the NFS client %s for /%s; to admit it: replicactl set %.*s nfs-allow=%s",
             address_format_host(client, text), export, (int)length, export,
             (const char *)wanted.data);
    if (refused->count == REFUSED_CLIENTS_MAX)
        log_warn("no more refused clients of /%s are logged until its access settings change",
                 export);
    buffer_free(&wanted);
}

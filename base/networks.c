#include "base/networks.h"

#include <arpa/inet.h>
#include <stdio.h>
#include <stdlib.h>

#define SEPARATORS ",; \t\r"

int netmask_to_prefix(char *text, struct error *error)
{
    char *start = strchr(text, '/'), mask[INET_ADDRSTRLEN];
    if (start == NULL || memchr(text, ':', (size_t)(start - text)) != NULL)
        return 0;
    size_t length = strspn(++start, "0123456789.");
    if (memchr(start, '.', length) == NULL)
        return 0;
    struct in_addr parsed = {0};
    text_copy(mask, MIN(sizeof(mask), length + 1), start);
    bool valid = length < sizeof(mask) && inet_pton(AF_INET, mask, &parsed) == 1;
    uint32_t host_bits = ~ntohl(parsed.s_addr);
    if (!valid || (host_bits & (host_bits + 1)) != 0)
        return error_set(error, -EINVAL, "'%.*s' is not a netmask, such as 255.255.255.0",
                         (int)MIN(length, 40), start);
    size_t digits = (size_t)snprintf(mask, sizeof(mask), "%d", __builtin_popcount(~host_bits));
    memmove(start + digits, start + length, strlen(start + length) + 1);
    memcpy(start, mask, digits);
    return 0;
}

static void add(struct buffer *stored, size_t start, const char *item)
{
    if (stored->size > start)
        put_u8(stored, ',');
    put_raw(stored, item, strlen(item));
}

/* 192.0.2.* and 10.*.*.* name whole octets. Returns false for anything else. */
static bool expand_octets(const char *item, char network[NET_TEXT_SIZE])
{
    size_t length = strspn(item, "0123456789.");
    int octets = 0, stars = 1;
    for (size_t i = 0; i < length; i++)
        octets += item[i] == '.';
    if (octets == 0 || length > INET_ADDRSTRLEN || strncmp(item + length - 1, ".*", 2) != 0)
        return false;
    const char *rest = item + length + 1;
    for (; strncmp(rest, ".*", 2) == 0; rest += 2)
        stars++;
    if (*rest != '\0' || octets + stars > 4)
        return false;
    snprintf(network, NET_TEXT_SIZE, "%.*s%.*s/%d", (int)length, item, 7 - 2 * octets, "0.0.0",
             8 * octets);
    return true;
}

static bool is_host_name(const char *item)
{
    struct endpoint endpoint;
    return item[strspn(item, "0123456789.")] != '\0' && strpbrk(item, ":[") == NULL &&
           endpoint_parse(item, 1, &endpoint, NULL) == 0;
}

static int add_host(const char *name, networks_resolver *resolve, struct buffer *stored,
                    size_t start, struct error *error)
{
    if (resolve == NULL)
        return error_set(error, -EINVAL, "'%.80s' is a name: give its address", name);
    union address addresses[NET_ADDRESSES_MAX];
    int count = resolve(name, addresses, error);
    for (int i = 0; i < count; i++) {
        char text[NET_TEXT_SIZE];
        address_format_host(&addresses[i], text);
        text[strcspn(text, "%")] = '\0';
        add(stored, start, text);
    }
    return MIN(count, 0);
}

static int add_item(char *item, networks_resolver *resolve, struct buffer *stored, size_t start,
                    struct error *error)
{
    if (strcmp(item, "*") == 0) {
        add(stored, start, "0.0.0.0/0,::/0");
        return 0;
    }
    char network[NET_TEXT_SIZE];
    if (expand_octets(item, network))
        item = network;
    if (strchr(item, '(') != NULL)
        return error_set(error, -EINVAL,
                         "leave out the options in brackets: the settings nfs-read-only, "
                         "nfs-root-squash and nfs-all-squash stand for them");
    if (*item == '@' || strpbrk(item, "*?") != NULL)
        return error_set(error, -EINVAL,
                         "'%.80s' is a netgroup or a pattern: name each host, or their network, "
                         "such as 192.0.2.0/24",
                         item);
    if (strncmp(item, "255.", 4) == 0)
        return error_set(error, -EINVAL, "'%.80s' is a netmask: write ADDRESS/NETMASK", item);
    if (is_host_name(item))
        return add_host(item, resolve, stored, start, error);
    struct cidr cidr;
    int result = netmask_to_prefix(item, error);
    if (result == 0)
        result = cidr_parse(item, &cidr, error);
    if (result == 0)
        add(stored, start, item);
    return result;
}

int networks_tidy(const char *typed, networks_resolver *resolve, struct buffer *stored,
                  struct error *error)
{
    char *copy = xstrdup(typed), *rest = copy;
    size_t start = stored->size;
    int result = 0;
    for (char *item; result == 0 && (item = strtok_r(rest, SEPARATORS, &rest)) != NULL;)
        result = add_item(item, resolve, stored, start, error);
    put_u8(stored, 0);
    free(copy);
    return result;
}

int networks_parse(const char *stored, struct networks *networks, struct error *error)
{
    *networks = (struct networks){0};
    char *copy = xstrdup(stored), *rest = copy;
    int result = 0;
    for (const char *item; (item = strtok_r(rest, SEPARATORS, &rest)) != NULL;) {
        networks->items = xrealloc(networks->items, (networks->count + 1) * sizeof(struct cidr));
        if (cidr_parse(item, &networks->items[networks->count], error) == 0)
            networks->count++;
        else
            result = -EINVAL;
    }
    free(copy);
    return result;
}

bool networks_contain(const struct networks *networks, const union address *address)
{
    for (size_t i = 0; i < networks->count; i++)
        if (cidr_contains(&networks->items[i], address))
            return true;
    return false;
}

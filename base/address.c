/* The text and the arithmetic of addresses; see base/net.h. */
#include <arpa/inet.h>
#include <ctype.h>
#include <netdb.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/net.h"

/* Plain digits only; -1 for anything else. */
static long parse_number(const char *text, long max)
{
    size_t digits = strspn(text, "0123456789");
    if (digits == 0 || digits > 5 || text[digits] != '\0')
        return -1;
    long value = strtol(text, NULL, 10);
    return value <= max ? value : -1;
}

static bool is_ipv6(const char *host)
{
    char bare[NET_HOST_SIZE];
    struct in6_addr address;
    text_copy(bare, sizeof(bare), host);
    bare[strcspn(bare, "%")] = '\0';
    return inet_pton(AF_INET6, bare, &address) == 1;
}

static bool is_name_or_ipv4(const char *host)
{
    struct in_addr address;
    if (host[strspn(host, "0123456789.")] == '\0')
        return inet_pton(AF_INET, host, &address) == 1;
    for (; *host != '\0'; host++)
        if (!isalnum((unsigned char)*host) && strchr("-._", *host) == NULL)
            return false;
    return true;
}

int endpoint_parse(const char *text, uint16_t default_port, struct endpoint *endpoint,
                   struct error *error)
{
    bool bracketed = text[0] == '[';
    const char *host = text + bracketed;
    size_t length = strcspn(host, bracketed ? "]" : ":");
    const char *rest = host + length + (bracketed && host[length] == ']');
    if (!bracketed && strchr(text, ':') != strrchr(text, ':') && strchr(text, '/') == NULL)
        return error_set(error, -EINVAL,
                         "'%s' is not HOST:PORT: put an IPv6 address in brackets, as in [::1]:7400",
                         text);
    if (length >= sizeof(endpoint->host))
        return error_set(error, -EINVAL, "the host name in '%.40s...' is too long", text);
    text_copy(endpoint->host, length + 1, host);
    bool good = bracketed ? host[length] == ']' && is_ipv6(endpoint->host)
                          : is_name_or_ipv4(endpoint->host);
    if (!good || (*rest != ':' && *rest != '\0'))
        return error_set(error, -EINVAL,
                         "'%s' is not HOST:PORT, where HOST is a name, IPv4 or [IPv6]", text);
    if (*rest == '\0' && default_port == 0)
        return error_set(error, -EINVAL, "'%s' has no port: write HOST:PORT", text);

    long port = *rest == '\0' ? default_port : parse_number(rest + 1, UINT16_MAX);
    if (port < 0)
        return error_set(error, -EINVAL, "the port in '%s' is not a number up to 65535", text);
    endpoint->port = port;
    return 0;
}

void endpoint_format(const struct endpoint *endpoint, char *text, size_t size)
{
    snprintf(text, size, strchr(endpoint->host, ':') != NULL ? "[%s]:%u" : "%s:%u", endpoint->host,
             endpoint->port);
}

socklen_t address_size(const union address *address)
{
    return address->any.sa_family == AF_INET ? sizeof(address->v4) : sizeof(address->v6);
}

struct bytes address_bytes(const union address *address)
{
    if (address->any.sa_family == AF_INET)
        return (struct bytes){(const uint8_t *)&address->v4.sin_addr, sizeof(struct in_addr)};
    return (struct bytes){address->v6.sin6_addr.s6_addr, sizeof(struct in6_addr)};
}

uint16_t address_port(const union address *address)
{
    return ntohs(address->any.sa_family == AF_INET ? address->v4.sin_port : address->v6.sin6_port);
}

void address_set_port(union address *address, uint16_t port)
{
    if (address->any.sa_family == AF_INET)
        address->v4.sin_port = htons(port);
    else
        address->v6.sin6_port = htons(port);
}

void address_unmap(union address *address)
{
    if (address->any.sa_family != AF_INET6 || !IN6_IS_ADDR_V4MAPPED(&address->v6.sin6_addr))
        return;
    struct sockaddr_in v4 = {.sin_family = AF_INET, .sin_port = address->v6.sin6_port};
    memcpy(&v4.sin_addr, &address->v6.sin6_addr.s6_addr[12], sizeof(v4.sin_addr));
    memset(address, 0, sizeof(*address));
    address->v4 = v4;
}

bool address_is_loopback(const union address *address)
{
    union address plain = *address;
    address_unmap(&plain);
    if (plain.any.sa_family == AF_INET)
        return ntohl(plain.v4.sin_addr.s_addr) >> 24 == IN_LOOPBACKNET;
    return plain.any.sa_family == AF_INET6 && IN6_IS_ADDR_LOOPBACK(&plain.v6.sin6_addr);
}

bool address_is_wildcard(const union address *address)
{
    if (address->any.sa_family == AF_INET)
        return address->v4.sin_addr.s_addr == INADDR_ANY;
    return IN6_IS_ADDR_UNSPECIFIED(&address->v6.sin6_addr);
}

const char *address_format_host(const union address *address, char text[NET_TEXT_SIZE])
{
    if (getnameinfo(&address->any, address_size(address), text, NET_TEXT_SIZE, NULL, 0,
                    NI_NUMERICHOST) != 0)
        text_copy(text, NET_TEXT_SIZE, "unknown");
    return text;
}

const char *address_format(const union address *address, char text[NET_TEXT_SIZE])
{
    struct endpoint endpoint = {.port = address_port(address)};
    address_format_host(address, endpoint.host);
    endpoint_format(&endpoint, text, NET_TEXT_SIZE);
    return text;
}

int cidr_parse(const char *text, struct cidr *cidr, struct error *error)
{
    size_t length = strcspn(text, "/");
    bool bracketed = length >= 2 && text[0] == '[' && text[length - 1] == ']';
    char host[NET_TEXT_SIZE];
    text_copy(host, MIN(sizeof(host), length + 1 - 2 * (size_t)bracketed), text + bracketed);

    struct cidr parsed;
    memset(&parsed, 0, sizeof(parsed));
    if (inet_pton(AF_INET, host, &parsed.address.v4.sin_addr) == 1)
        parsed.address.any.sa_family = AF_INET;
    else if (inet_pton(AF_INET6, host, &parsed.address.v6.sin6_addr) == 1)
        parsed.address.any.sa_family = AF_INET6;
    else
        return error_set(error, -EINVAL,
                         "'%s' is not ADDRESS/PREFIX, such as 192.0.2.0/24 or 2001:db8::/64", text);

    long bits = 8 * (long)address_bytes(&parsed.address).size;
    long prefix = text[length] == '\0' ? bits : parse_number(text + length + 1, bits);
    if (prefix < 0)
        return error_set(error, -EINVAL, "the prefix in '%s' is not a number from 0 to %ld", text,
                         bits);
    if (prefix >= 96 && IN6_IS_ADDR_V4MAPPED(&parsed.address.v6.sin6_addr)) {
        address_unmap(&parsed.address);
        prefix -= 96;
    }
    parsed.prefix = prefix;
    *cidr = parsed;
    return 0;
}

bool cidr_contains(const struct cidr *cidr, const union address *address)
{
    union address plain = *address;
    address_unmap(&plain);
    if (plain.any.sa_family != cidr->address.any.sa_family)
        return false;
    const uint8_t *left = address_bytes(&plain).data, *right = address_bytes(&cidr->address).data;
    unsigned whole = cidr->prefix / 8, bits = cidr->prefix % 8;
    return memcmp(left, right, whole) == 0 &&
           (bits == 0 || (left[whole] ^ right[whole]) >> (8 - bits) == 0);
}

const char *cidr_format(const struct cidr *cidr, char text[NET_TEXT_SIZE])
{
    size_t used = strlen(address_format_host(&cidr->address, text));
    snprintf(text + used, NET_TEXT_SIZE - used, "/%u", cidr->prefix);
    return text;
}

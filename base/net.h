/* Addresses and TCP sockets. An address in text is HOST:PORT, where HOST is a name, IPv4 or [IPv6].
 * Every descriptor is non-blocking and close-on-exec. What takes a loop belongs to its thread. */
#pragma once

#include <netinet/in.h>

#include "base/loop.h"

#define NET_HOST_SIZE 256
#define NET_TEXT_SIZE 80    /* a numeric address with its port, or a CIDR */
#define NET_ADDRESSES_MAX 8 /* that are tried for one name */

struct endpoint {
    char host[NET_HOST_SIZE]; /* without brackets */
    uint16_t port;
};

union address {
    struct sockaddr any;
    struct sockaddr_in v4;
    struct sockaddr_in6 v6;
};

/* Checks the syntax only. The port may be left out if `default_port` is not zero. */
int endpoint_parse(const char *text, uint16_t default_port, struct endpoint *endpoint,
                   struct error *error);
void endpoint_format(const struct endpoint *endpoint, char *text, size_t size);
/* Returns how many addresses it found. A name gives -EAGAIN with `numeric_only`. Otherwise it
 * blocks, though for a second at most if it has resolved before; see base/resolver.h. */
int endpoint_resolve(const struct endpoint *endpoint, bool numeric_only,
                     union address addresses[NET_ADDRESSES_MAX], struct error *error);

socklen_t address_size(const union address *address);
/* The 4 or 16 bytes of the IP address. */
struct bytes address_bytes(const union address *address);
uint16_t address_port(const union address *address);
void address_set_port(union address *address, uint16_t port);
/* Turns ::ffff:a.b.c.d into a.b.c.d. The functions here that return an address have done so. */
void address_unmap(union address *address);
bool address_is_loopback(const union address *address);
bool address_is_wildcard(const union address *address);
/* "192.0.2.1:7400" or "[2001:db8::1]:7400". Both return `text`. */
const char *address_format(const union address *address, char text[NET_TEXT_SIZE]);
/* "192.0.2.1" or "2001:db8::1". */
const char *address_format_host(const union address *address, char text[NET_TEXT_SIZE]);
int net_local_address(int fd, union address *address);
int net_peer_address(int fd, union address *address);

struct cidr {
    union address address; /* as written, host bits included; port zero */
    unsigned prefix;
};

/* "192.0.2.0/24" or "2001:db8::/64". A bare address is a single host. */
int cidr_parse(const char *text, struct cidr *cidr, struct error *error);
/* Also matches IPv4 in its IPv6-mapped form. */
bool cidr_contains(const struct cidr *cidr, const union address *address);
const char *cidr_format(const struct cidr *cidr, char text[NET_TEXT_SIZE]);

enum {
    NET_UDP = 1 << 0,
    NET_FREE_BIND = 1 << 1, /* the machine need not have the address yet */
};

/* Each returns a listening descriptor. [::] takes IPv4 too. The first may block to resolve. */
int net_listen(const char *text, struct error *error);
int net_listen_at(const union address *address, unsigned flags, struct error *error);

/* Sets TCP_NODELAY, keepalives that end a connection to a vanished host in half a minute, and
 * another congestion control in place of BBR. */
void net_tune(int fd);

/* Accepts connections, and backs off instead of spinning while descriptors run out. */
struct acceptor {
    /* The callee owns `fd`, which has TCP_NODELAY and keepalives. It may stop the acceptor. */
    void (*accepted)(struct acceptor *acceptor, int fd, const union address *from);
    struct loop *loop;  /* the acceptor's */
    struct watch watch; /* the acceptor's */
    struct timer pause; /* the acceptor's */
};

/* Takes over a listening descriptor, which acceptor_stop closes. So does a failure. */
int acceptor_start(struct acceptor *acceptor, struct loop *loop, int fd);
void acceptor_stop(struct acceptor *acceptor);

struct dial;

/* Resolves off the loop and tries each address. `done` runs once, never from within dial_start,
 * with a descriptor like an acceptor's or a negative errno; the dial is gone by then. */
struct dial *dial_start(struct loop *loop, const char *text, uint64_t timeout_ms,
                        void (*done)(void *context, int fd, const struct error *error),
                        void *context);
void dial_cancel(struct dial *dial);

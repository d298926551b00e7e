/* The address that follows the serving node. Its text is ADDRESS/PREFIX[@INTERFACE], IPv4 or IPv6.
 * With no interface named, it goes on the one that has that subnet, or else a route to it.
 *
 * The kernel is given the address for a few seconds at a time, renewed from the loop, so it lapses
 * by itself when the process dies or freezes. Needs CAP_NET_ADMIN, and CAP_NET_RAW to announce. */
#pragma once

#include <net/if.h>

#include "base/net.h"

#define CLUSTER_IP_LIFETIME_S 3

struct cluster_ip_spec {
    struct cidr cidr;
    char interface[IF_NAMESIZE]; /* empty: find it */
};

/* These may be called on any thread. */

/* Checks the syntax only. */
int cluster_ip_parse(const char *text, struct cluster_ip_spec *spec, struct error *error);
/* Whether this node could raise it: privileges, an interface, and that it is not one of the node's
 * permanent addresses. Changes nothing. */
int cluster_ip_check(const struct cluster_ip_spec *spec, struct error *error);
/* The same, and that its interface is up and has a carrier. */
int cluster_ip_check_link(const struct cluster_ip_spec *spec, struct error *error);
/* Whether both texts are valid and differ at most in prefix and interface. */
bool cluster_ip_same_address(const char *left, const char *right);
/* -EADDRINUSE if another machine answers for it, which may be the peer; otherwise zero, also if
 * there is no way to ask. Blocks for a fifth of a second. */
int cluster_ip_probe(const struct cluster_ip_spec *spec, struct error *error);
/* The same for an address that is new to a directory, so that this machine must not have it. */
int cluster_ip_check_unused(const struct cluster_ip_spec *spec, struct error *error);
/* Removes what a crashed run left, if anything. Never removes a permanent address. */
int cluster_ip_clear(const struct cluster_ip_spec *spec, struct error *error);

/* These belong to the loop's thread. */

struct cluster_ip;

/* The address is usable, and announced (gratuitous ARP or a neighbour advertisement), on return.
 * The announcement is repeated over the next seconds, and whenever the link has been away. */
int cluster_ip_raise(struct loop *loop, const struct cluster_ip_spec *spec, struct cluster_ip **ip,
                     struct error *error);
/* Announces it once more, with the next renewal: another machine has claimed it. */
void cluster_ip_defend(struct cluster_ip *ip);
/* Why the last renewal failed, or NULL. Renewals go on, and put back an address that is gone. */
const char *cluster_ip_problem(const struct cluster_ip *ip);
/* Removes the address and frees `ip`. */
void cluster_ip_drop(struct cluster_ip *ip);

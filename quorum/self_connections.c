#include "quorum/self_connections.h"

#include <linux/inet_diag.h>
#include <linux/sock_diag.h>
#include <netinet/tcp.h>

#include "base/codec.h"
#include "quorum/netlink.h"

struct search {
    struct bytes address;
    struct buffer found; /* of struct inet_diag_sockid */
};

static int ask(uint16_t type, uint16_t flags, int family, const struct inet_diag_sockid *id,
               mnl_cb_t visit, void *context)
{
    struct netlink_request request;
    struct nlmsghdr *header = netlink_start(&request, type, flags);
    struct inet_diag_req_v2 *body = mnl_nlmsg_put_extra_header(header, sizeof(*body));
    *body = (struct inet_diag_req_v2){.sdiag_family = family,
                                      .sdiag_protocol = IPPROTO_TCP,
                                      .idiag_states = ~(1U << TCP_LISTEN | 1U << TCP_TIME_WAIT),
                                      .id = *id};
    return netlink_talk(NETLINK_SOCK_DIAG, header, visit, context);
}

static int take_socket(const struct nlmsghdr *message, void *context)
{
    struct search *search = context;
    const struct inet_diag_msg *socket = mnl_nlmsg_get_payload(message);
    if (memcmp(socket->id.idiag_src, search->address.data, search->address.size) == 0 &&
        memcmp(socket->id.idiag_dst, search->address.data, search->address.size) == 0)
        put_raw(&search->found, &socket->id, sizeof(socket->id));
    return MNL_CB_OK;
}

int self_connections_abort(const union address *address)
{
    int family = address->any.sa_family;
    struct search search = {.address = address_bytes(address)};
    /* A kernel that cannot list sockets shows none to abort. */
    ask(SOCK_DIAG_BY_FAMILY, NLM_F_DUMP, family, &(struct inet_diag_sockid){0}, take_socket,
        &search);
    const struct inet_diag_sockid *found = (const struct inet_diag_sockid *)search.found.data;
    int failure = 0;
    for (size_t i = 0; i < search.found.size / sizeof(*found); i++) {
        int result = ask(SOCK_DESTROY, NLM_F_ACK, family, &found[i], NULL, NULL);
        if (result != 0 && result != -ENOENT)
            failure = result;
    }
    buffer_free(&search.found);
    return failure;
}

#include "fs/nfs/rpc/conntrack.h"

#include <libmnl/libmnl.h>
#include <linux/netfilter/nfnetlink.h>
#include <linux/netfilter/nfnetlink_conntrack.h>
#include <unistd.h>

#define MESSAGE_SIZE (4 * KIB)

struct netlink_message {
    _Alignas(struct nlmsghdr) char bytes[MESSAGE_SIZE];
};

static struct nlmsghdr *request_for(struct netlink_message *message, uint16_t type,
                                    const struct ends *ends)
{
    memset(message, 0, sizeof(*message));
    struct nlmsghdr *header = mnl_nlmsg_put_header(message->bytes);
    header->nlmsg_type = NFNL_SUBSYS_CTNETLINK << 8 | type;
    header->nlmsg_flags = NLM_F_REQUEST;
    struct nfgenmsg *general = mnl_nlmsg_put_extra_header(header, sizeof(*general));
    general->nfgen_family = ends->local.any.sa_family;

    bool v4 = general->nfgen_family == AF_INET;
    struct bytes from = address_bytes(&ends->local), to = address_bytes(&ends->peer);
    struct nlattr *tuple = mnl_attr_nest_start(header, CTA_TUPLE_ORIG);
    struct nlattr *part = mnl_attr_nest_start(header, CTA_TUPLE_IP);
    mnl_attr_put(header, v4 ? CTA_IP_V4_SRC : CTA_IP_V6_SRC, from.size, from.data);
    mnl_attr_put(header, v4 ? CTA_IP_V4_DST : CTA_IP_V6_DST, to.size, to.data);
    mnl_attr_nest_end(header, part);
    part = mnl_attr_nest_start(header, CTA_TUPLE_PROTO);
    mnl_attr_put_u8(header, CTA_PROTO_NUM, IPPROTO_TCP);
    mnl_attr_put_u16(header, CTA_PROTO_SRC_PORT, htons(address_port(&ends->local)));
    mnl_attr_put_u16(header, CTA_PROTO_DST_PORT, htons(address_port(&ends->peer)));
    mnl_attr_nest_end(header, part);
    mnl_attr_nest_end(header, tuple);
    return header;
}

static const struct nlattr *child_of(const struct nlattr *nest, uint16_t type)
{
    const struct nlattr *child;
    if (nest == NULL)
        return NULL;
    mnl_attr_for_each_nested(child, nest) if (mnl_attr_get_type(child) == type) return child;
    return NULL;
}

/* The kernel finds an entry by either of its directions, so the reply must say which this is. */
static const struct nlattr *id_if_outgoing(const struct nlmsghdr *entry, const struct ends *ends)
{
    const struct nlattr *attribute, *id = NULL, *port = NULL;
    mnl_attr_for_each (attribute, entry, sizeof(struct nfgenmsg)) {
        if (mnl_attr_get_type(attribute) == CTA_ID)
            id = attribute;
        else if (mnl_attr_get_type(attribute) == CTA_TUPLE_ORIG)
            port = child_of(child_of(attribute, CTA_TUPLE_PROTO), CTA_PROTO_DST_PORT);
    }
    return port != NULL && ntohs(mnl_attr_get_u16(port)) != address_port(&ends->local) ? id : NULL;
}

void conntrack_forget_outgoing(const struct ends *ends)
{
    /* Asking would load the kernel's modules on a machine that does without. */
    if (access("/proc/sys/net/netfilter/nf_conntrack_count", F_OK) != 0)
        return;
    struct mnl_socket *netlink = mnl_socket_open2(NETLINK_NETFILTER, SOCK_NONBLOCK | SOCK_CLOEXEC);
    if (netlink == NULL)
        return;
    /* The kernel has replied by the time that sending returns. */
    struct netlink_message question, reply;
    struct nlmsghdr *request = request_for(&question, IPCTNL_MSG_CT_GET, ends);
    const struct nlmsghdr *entry = (const struct nlmsghdr *)reply.bytes;
    const struct nlattr *id = NULL;
    if (mnl_socket_sendto(netlink, request, request->nlmsg_len) > 0 &&
        mnl_socket_recvfrom(netlink, reply.bytes, sizeof(reply.bytes)) > 0 &&
        entry->nlmsg_type != NLMSG_ERROR)
        id = id_if_outgoing(entry, ends);
    if (id != NULL) {
        request = request_for(&question, IPCTNL_MSG_CT_DELETE, ends);
        mnl_attr_put_u32(request, CTA_ID, mnl_attr_get_u32(id));
        mnl_socket_sendto(netlink, request, request->nlmsg_len);
    }
    mnl_socket_close(netlink);
}

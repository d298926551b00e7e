#include "quorum/interface.h"

#include <libmnl/libmnl.h>
#include <linux/if.h>
#include <linux/if_addr.h>
#include <linux/rtnetlink.h>
#include <net/ethernet.h>
#include <net/if_arp.h>
#include <netinet/icmp6.h>
#include <netinet/if_ether.h>
#include <netpacket/packet.h>
#include <sys/ioctl.h>
#include <unistd.h>

#define REQUEST_SIZE 256
#define DUMP_TRIES 5

struct request {
    _Alignas(struct nlmsghdr) char bytes[REQUEST_SIZE];
};

static struct nlmsghdr *request_start(struct request *request, uint16_t type, uint16_t flags)
{
    memset(request, 0, sizeof(*request));
    struct nlmsghdr *header = mnl_nlmsg_put_header(request->bytes);
    header->nlmsg_type = type;
    header->nlmsg_flags = NLM_F_REQUEST | flags;
    header->nlmsg_seq = 1;
    return header;
}

/* The request must be a dump or ask for an acknowledgement. */
static int talk(const struct nlmsghdr *request, mnl_cb_t visit, void *context)
{
    struct mnl_socket *netlink = mnl_socket_open2(NETLINK_ROUTE, SOCK_CLOEXEC);
    if (netlink == NULL)
        return -errno;
    _Alignas(struct nlmsghdr) char reply[32 * KIB];
    int status =
        mnl_socket_sendto(netlink, request, request->nlmsg_len) < 0 ? MNL_CB_ERROR : MNL_CB_OK;
    while (status == MNL_CB_OK) {
        ssize_t size = TEMP_FAILURE_RETRY(mnl_socket_recvfrom(netlink, reply, sizeof(reply)));
        status = size < 0 ? MNL_CB_ERROR
                          : mnl_cb_run(reply, size, request->nlmsg_seq, 0, visit, context);
    }
    int result = status == MNL_CB_ERROR ? -errno : 0;
    mnl_socket_close(netlink);
    return result;
}

static const void *find_attribute(const struct nlmsghdr *message, size_t header_size, uint16_t type,
                                  size_t size)
{
    const struct nlattr *attribute;
    mnl_attr_for_each (attribute, message, header_size)
        if (mnl_attr_get_type(attribute) == type && mnl_attr_get_payload_len(attribute) >= size)
            return mnl_attr_get_payload(attribute);
    return NULL;
}

static int take_link(const struct nlmsghdr *message, void *context)
{
    struct interface_link *link = context;
    const struct ifinfomsg *info = mnl_nlmsg_get_payload(message);
    const char *name = find_attribute(message, sizeof(*info), IFLA_IFNAME, 1);
    const uint32_t *changes =
        find_attribute(message, sizeof(*info), IFLA_CARRIER_CHANGES, sizeof(*changes));
    text_copy(link->name, sizeof(link->name), name != NULL ? name : "?");
    link->up = info->ifi_flags & IFF_UP;
    /* IFF_RUNNING follows the carrier up to a second late. */
    link->carrier = (info->ifi_flags & (IFF_LOWER_UP | IFF_DORMANT)) == IFF_LOWER_UP;
    link->carrier_changes = changes != NULL ? *changes : 0;
    return MNL_CB_OK;
}

int interface_link(unsigned index, struct interface_link *link)
{
    struct request request;
    struct nlmsghdr *header = request_start(&request, RTM_GETLINK, NLM_F_ACK);
    struct ifinfomsg *info = mnl_nlmsg_put_extra_header(header, sizeof(*info));
    info->ifi_index = (int)index;
    mnl_attr_put_u32(header, IFLA_EXT_MASK, RTEXT_FILTER_SKIP_STATS);
    *link = (struct interface_link){0};
    return talk(header, take_link, link);
}

static int take_address(const struct nlmsghdr *message, void *context)
{
    const struct ifaddrmsg *info = mnl_nlmsg_get_payload(message);
    struct interface_address address = {.index = info->ifa_index};
    union address *ip = &address.cidr.address;
    ip->any.sa_family = info->ifa_family;
    address.cidr.prefix = info->ifa_prefixlen;

    size_t size = address_bytes(ip).size;
    const void *bytes = find_attribute(message, sizeof(*info), IFA_LOCAL, size);
    if (bytes == NULL)
        bytes = find_attribute(message, sizeof(*info), IFA_ADDRESS, size);
    if (bytes == NULL)
        return MNL_CB_OK;
    memcpy(info->ifa_family == AF_INET ? (void *)&ip->v4.sin_addr : &ip->v6.sin6_addr, bytes, size);
    const struct ifa_cacheinfo *times =
        find_attribute(message, sizeof(*info), IFA_CACHEINFO, sizeof(*times));
    address.lifetime_s = times != NULL ? times->ifa_valid : UINT32_MAX;
    put_raw(context, &address, sizeof(address));
    return MNL_CB_OK;
}

int interface_addresses(int family, struct buffer *addresses)
{
    struct request request;
    struct nlmsghdr *header = request_start(&request, RTM_GETADDR, NLM_F_DUMP);
    struct ifaddrmsg *info = mnl_nlmsg_put_extra_header(header, sizeof(*info));
    info->ifa_family = family;
    size_t start = addresses->size;
    int result = -EINTR; /* the addresses changed during the dump */
    for (unsigned tries = 0; result == -EINTR && tries < DUMP_TRIES; tries++) {
        addresses->size = start;
        result = talk(header, take_address, addresses);
    }
    return result;
}

static int take_route(const struct nlmsghdr *message, void *context)
{
    const struct rtmsg *route = mnl_nlmsg_get_payload(message);
    const uint32_t *index = find_attribute(message, sizeof(*route), RTA_OIF, sizeof(*index));
    if (index != NULL && route->rtm_type == RTN_UNICAST &&
        find_attribute(message, sizeof(*route), RTA_GATEWAY, 0) == NULL &&
        find_attribute(message, sizeof(*route), RTA_VIA, 0) == NULL)
        *(unsigned *)context = *index;
    return MNL_CB_OK;
}

int interface_towards(const union address *address, unsigned *index)
{
    struct request request;
    struct bytes bytes = address_bytes(address);
    struct nlmsghdr *header = request_start(&request, RTM_GETROUTE, NLM_F_ACK);
    struct rtmsg *route = mnl_nlmsg_put_extra_header(header, sizeof(*route));
    route->rtm_family = address->any.sa_family;
    route->rtm_dst_len = 8 * bytes.size;
    mnl_attr_put(header, RTA_DST, bytes.size, bytes.data);
    *index = 0;
    int result = talk(header, take_route, index);
    return result == 0 && *index == 0 ? -ENETUNREACH : result;
}

static struct nlmsghdr *address_request(struct request *request, uint16_t type, uint16_t flags,
                                        const struct interface_address *address)
{
    const union address *ip = &address->cidr.address;
    struct nlmsghdr *header = request_start(request, type, NLM_F_ACK | flags);
    struct ifaddrmsg *info = mnl_nlmsg_put_extra_header(header, sizeof(*info));
    info->ifa_family = ip->any.sa_family;
    info->ifa_prefixlen = address->cidr.prefix;
    info->ifa_index = address->index;
    info->ifa_scope = address_is_loopback(ip) ? RT_SCOPE_HOST : RT_SCOPE_UNIVERSE;
    mnl_attr_put(header, IFA_LOCAL, address_bytes(ip).size, address_bytes(ip).data);
    return header;
}

int interface_add(const struct interface_address *address, bool with_route)
{
    struct request request;
    struct nlmsghdr *header =
        address_request(&request, RTM_NEWADDR, NLM_F_CREATE | NLM_F_REPLACE, address);
    bool v6 = address->cidr.address.any.sa_family == AF_INET6;
    /* IPv6 would pick the newest address as the source of our own connections, unless deprecated.
     */
    struct ifa_cacheinfo times = {.ifa_prefered = v6 ? 0 : address->lifetime_s,
                                  .ifa_valid = address->lifetime_s};
    mnl_attr_put(header, IFA_CACHEINFO, sizeof(times), &times);
    mnl_attr_put_u32(header, IFA_FLAGS,
                     (v6 ? IFA_F_NODAD : 0) | (with_route ? 0 : IFA_F_NOPREFIXROUTE));
    return talk(header, NULL, NULL);
}

int interface_remove(const struct interface_address *address)
{
    struct request request;
    int result = talk(address_request(&request, RTM_DELADDR, 0, address), NULL, NULL);
    return result == -EADDRNOTAVAIL || result == -ENODEV ? 0 : result;
}

/* Both forms, since some hosts heed only requests and others only replies. */
static int send_arp(int fd, const struct interface_address *address, const uint8_t *mac)
{
    struct ether_arp packet = {
        .ea_hdr = {htons(ARPHRD_ETHER), htons(ETHERTYPE_IP), ETH_ALEN, sizeof(struct in_addr),
                   htons(ARPOP_REQUEST)},
    };
    memcpy(packet.arp_sha, mac, ETH_ALEN);
    memcpy(packet.arp_spa, &address->cidr.address.v4.sin_addr, sizeof(packet.arp_spa));
    memcpy(packet.arp_tpa, packet.arp_spa, sizeof(packet.arp_tpa));
    struct sockaddr_ll to = {.sll_family = AF_PACKET,
                             .sll_protocol = htons(ETH_P_ARP),
                             .sll_ifindex = (int)address->index,
                             .sll_halen = ETH_ALEN};
    memset(to.sll_addr, 0xff, ETH_ALEN);
    if (sendto(fd, &packet, sizeof(packet), 0, (struct sockaddr *)&to, sizeof(to)) < 0)
        return -errno;
    packet.ea_hdr.ar_op = htons(ARPOP_REPLY);
    memcpy(packet.arp_tha, mac, ETH_ALEN);
    return sendto(fd, &packet, sizeof(packet), 0, (struct sockaddr *)&to, sizeof(to)) < 0 ? -errno
                                                                                          : 0;
}

static int send_advertisement(int fd, const struct interface_address *address, const uint8_t *mac)
{
    struct {
        struct nd_neighbor_advert advert;
        struct nd_opt_hdr option;
        uint8_t mac[ETH_ALEN];
    } packet = {.option = {ND_OPT_TARGET_LINKADDR, 1}};
    packet.advert.nd_na_type = ND_NEIGHBOR_ADVERT;
    packet.advert.nd_na_flags_reserved = ND_NA_FLAG_OVERRIDE;
    packet.advert.nd_na_target = address->cidr.address.v6.sin6_addr;
    memcpy(packet.mac, mac, ETH_ALEN);

    struct sockaddr_in6 from = address->cidr.address.v6;
    struct sockaddr_in6 all_nodes = {.sin6_family = AF_INET6,
                                     .sin6_addr.s6_addr = {0xff, 0x02, [15] = 1}};
    from.sin6_scope_id = all_nodes.sin6_scope_id = address->index;
    const int hops = 255, off = 0; /* neighbours ignore any other hop limit */
    bool sent = setsockopt(fd, IPPROTO_IPV6, IPV6_MULTICAST_HOPS, &hops, sizeof(hops)) == 0 &&
                setsockopt(fd, IPPROTO_IPV6, IPV6_MULTICAST_LOOP, &off, sizeof(off)) == 0 &&
                bind(fd, (struct sockaddr *)&from, sizeof(from)) == 0 &&
                sendto(fd, &packet, sizeof(packet), 0, (struct sockaddr *)&all_nodes,
                       sizeof(all_nodes)) >= 0;
    return sent ? 0 : -errno;
}

int interface_announce(const struct interface_address *address)
{
    bool v4 = address->cidr.address.any.sa_family == AF_INET;
    int fd = v4 ? socket(AF_PACKET, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0)
                : socket(AF_INET6, SOCK_RAW | SOCK_NONBLOCK | SOCK_CLOEXEC, IPPROTO_ICMPV6);
    if (fd < 0)
        return -errno;
    struct ifreq link = {0};
    int result = 0;
    if (if_indextoname(address->index, link.ifr_name) == NULL ||
        ioctl(fd, SIOCGIFHWADDR, &link) < 0)
        result = -errno;
    else if (link.ifr_hwaddr.sa_family == ARPHRD_ETHER)
        result = (v4 ? send_arp : send_advertisement)(fd, address,
                                                      (const uint8_t *)link.ifr_hwaddr.sa_data);
    close(fd);
    return result;
}

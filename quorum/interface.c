#include "quorum/interface.h"

#include <linux/if.h>
#include <linux/if_addr.h>
#include <linux/rtnetlink.h>
#include <net/ethernet.h>
#include <net/if_arp.h>
#include <netinet/icmp6.h>
#include <netinet/if_ether.h>
#include <netpacket/packet.h>
#include <pthread.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "quorum/netlink.h"

#define DUMP_TRIES 5
#define NOTICES_PER_CALL 256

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
    const uint32_t *count =
        find_attribute(message, sizeof(*info), IFLA_CARRIER_CHANGES, sizeof(*count));
    text_copy(link->name, sizeof(link->name), name != NULL ? name : "?");
    link->up = info->ifi_flags & IFF_UP;
    /* IFF_RUNNING follows the carrier up to a second late. */
    link->carrier = (info->ifi_flags & (IFF_LOWER_UP | IFF_DORMANT)) == IFF_LOWER_UP;
    link->carrier_changes = count != NULL ? *count : 0;
    return MNL_CB_OK;
}

int interface_link(unsigned index, struct interface_link *link)
{
    struct netlink_request request;
    struct nlmsghdr *header = netlink_start(&request, RTM_GETLINK, NLM_F_ACK);
    struct ifinfomsg *info = mnl_nlmsg_put_extra_header(header, sizeof(*info));
    info->ifi_index = (int)index;
    mnl_attr_put_u32(header, IFLA_EXT_MASK, RTEXT_FILTER_SKIP_STATS);
    *link = (struct interface_link){0};
    return netlink_talk(NETLINK_ROUTE, header, take_link, link);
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
    struct netlink_request request;
    struct nlmsghdr *header = netlink_start(&request, RTM_GETADDR, NLM_F_DUMP);
    struct ifaddrmsg *info = mnl_nlmsg_put_extra_header(header, sizeof(*info));
    info->ifa_family = family;
    size_t start = addresses->size;
    int result = -EINTR; /* the addresses changed during the dump */
    for (unsigned tries = 0; result == -EINTR && tries < DUMP_TRIES; tries++) {
        addresses->size = start;
        result = netlink_talk(NETLINK_ROUTE, header, take_address, addresses);
    }
    return result;
}

static struct {
    pthread_mutex_t mutex;
    struct mnl_socket *netlink; /* open for the life of the process */
    uint64_t count;
} changes = {.mutex = PTHREAD_MUTEX_INITIALIZER};

static int count_change(const struct nlmsghdr *message, void *context)
{
    const struct ifa_cacheinfo *times =
        message->nlmsg_type == RTM_NEWADDR
            ? find_attribute(message, sizeof(struct ifaddrmsg), IFA_CACHEINFO, sizeof(*times))
            : NULL;
    changes.count += times == NULL || times->ifa_valid > *(uint32_t *)context;
    return MNL_CB_OK;
}

static struct mnl_socket *subscribe(void)
{
    struct mnl_socket *netlink = mnl_socket_open2(NETLINK_ROUTE, SOCK_NONBLOCK | SOCK_CLOEXEC);
    if (netlink == NULL ||
        mnl_socket_bind(netlink, RTMGRP_LINK | RTMGRP_IPV4_IFADDR | RTMGRP_IPV6_IFADDR,
                        MNL_SOCKET_AUTOPID) == 0)
        return netlink;
    mnl_socket_close(netlink);
    return NULL;
}

uint64_t interface_change_count(uint32_t lifetime_s)
{
    pthread_mutex_lock(&changes.mutex);
    if (changes.netlink == NULL)
        changes.netlink = subscribe();
    for (unsigned i = 0; changes.netlink != NULL && i < NOTICES_PER_CALL; i++) {
        _Alignas(struct nlmsghdr) char notice[8 * KIB];
        ssize_t size = mnl_socket_recvfrom(changes.netlink, notice, sizeof(notice));
        if (size < 0 && errno == EAGAIN)
            break;
        if (size < 0 || mnl_cb_run(notice, size, 0, 0, count_change, &lifetime_s) < 0)
            changes.count++; /* notices were lost */
    }
    uint64_t count = changes.count;
    pthread_mutex_unlock(&changes.mutex);
    return count;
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
    struct netlink_request request;
    struct bytes bytes = address_bytes(address);
    struct nlmsghdr *header = netlink_start(&request, RTM_GETROUTE, NLM_F_ACK);
    struct rtmsg *route = mnl_nlmsg_put_extra_header(header, sizeof(*route));
    route->rtm_family = address->any.sa_family;
    route->rtm_dst_len = 8 * bytes.size;
    mnl_attr_put(header, RTA_DST, bytes.size, bytes.data);
    *index = 0;
    int result = netlink_talk(NETLINK_ROUTE, header, take_route, index);
    return result == 0 && *index == 0 ? -ENETUNREACH : result;
}

static struct nlmsghdr *address_request(struct netlink_request *request, uint16_t type,
                                        uint16_t flags, const struct interface_address *address)
{
    const union address *ip = &address->cidr.address;
    struct nlmsghdr *header = netlink_start(request, type, NLM_F_ACK | flags);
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
    struct netlink_request request;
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
    return netlink_talk(NETLINK_ROUTE, header, NULL, NULL);
}

int interface_remove(const struct interface_address *address)
{
    struct netlink_request request;
    int result =
        netlink_talk(NETLINK_ROUTE, address_request(&request, RTM_DELADDR, 0, address), NULL, NULL);
    return result == -EADDRNOTAVAIL || result == -ENODEV ? 0 : result;
}

static int send_arp(int fd, const struct interface_address *address, const uint8_t *mac,
                    uint16_t operation, struct in_addr sender)
{
    struct ether_arp packet = {
        .ea_hdr = {htons(ARPHRD_ETHER), htons(ETHERTYPE_IP), ETH_ALEN, sizeof(struct in_addr),
                   htons(operation)},
    };
    memcpy(packet.arp_sha, mac, ETH_ALEN);
    memcpy(packet.arp_spa, &sender, sizeof(packet.arp_spa));
    memcpy(packet.arp_tpa, &address->cidr.address.v4.sin_addr, sizeof(packet.arp_tpa));
    if (operation == ARPOP_REPLY)
        memcpy(packet.arp_tha, mac, ETH_ALEN);
    struct sockaddr_ll to = {.sll_family = AF_PACKET,
                             .sll_protocol = htons(ETH_P_ARP),
                             .sll_ifindex = (int)address->index,
                             .sll_halen = ETH_ALEN};
    memset(to.sll_addr, 0xff, ETH_ALEN);
    return sendto(fd, &packet, sizeof(packet), 0, (struct sockaddr *)&to, sizeof(to)) < 0 ? -errno
                                                                                          : 0;
}

/* An advertisement goes to all nodes, and a solicitation to the group of those it may concern. */
static int send_discovery(int fd, const struct interface_address *address, const uint8_t *mac,
                          uint8_t type)
{
    bool advert = type == ND_NEIGHBOR_ADVERT;
    const struct in6_addr *target = &address->cidr.address.v6.sin6_addr;
    struct {
        struct nd_neighbor_advert head; /* a solicitation has the same fields */
        struct nd_opt_hdr option;
        uint8_t mac[ETH_ALEN];
    } packet = {.option = {advert ? ND_OPT_TARGET_LINKADDR : ND_OPT_SOURCE_LINKADDR, 1}};
    packet.head.nd_na_type = type;
    packet.head.nd_na_flags_reserved = advert ? ND_NA_FLAG_OVERRIDE : 0;
    packet.head.nd_na_target = *target;
    memcpy(packet.mac, mac, ETH_ALEN);

    struct sockaddr_in6 to = {.sin6_family = AF_INET6,
                              .sin6_addr.s6_addr = {0xff, 0x02, [15] = 1},
                              .sin6_scope_id = address->index};
    if (!advert) {
        const uint8_t *bytes = target->s6_addr;
        memcpy(&to.sin6_addr.s6_addr[11], (uint8_t[]){1, 0xff, bytes[13], bytes[14], bytes[15]}, 5);
    }
    const int hops = 255, off = 0; /* neighbours ignore any other hop limit */
    bool sent = setsockopt(fd, IPPROTO_IPV6, IPV6_MULTICAST_HOPS, &hops, sizeof(hops)) == 0 &&
                setsockopt(fd, IPPROTO_IPV6, IPV6_MULTICAST_LOOP, &off, sizeof(off)) == 0 &&
                sendto(fd, &packet, sizeof(packet), 0, (struct sockaddr *)&to, sizeof(to)) >= 0;
    return sent ? 0 : -errno;
}

static bool is_ipv4(const struct interface_address *address)
{
    return address->cidr.address.any.sa_family == AF_INET;
}

static int open_raw(const struct interface_address *address)
{
    int fd = is_ipv4(address)
                 ? socket(AF_PACKET, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0)
                 : socket(AF_INET6, SOCK_RAW | SOCK_NONBLOCK | SOCK_CLOEXEC, IPPROTO_ICMPV6);
    return fd < 0 ? -errno : fd;
}

/* -ENOTSUP unless the link is Ethernet. */
static int read_mac(int fd, unsigned index, uint8_t mac[ETH_ALEN])
{
    struct ifreq link = {0};
    if (if_indextoname(index, link.ifr_name) == NULL || ioctl(fd, SIOCGIFHWADDR, &link) < 0)
        return -errno;
    memcpy(mac, link.ifr_hwaddr.sa_data, ETH_ALEN);
    return link.ifr_hwaddr.sa_family == ARPHRD_ETHER ? 0 : -ENOTSUP;
}

static int send_announcement(int fd, const struct interface_address *address, const uint8_t *mac)
{
    union address from = address->cidr.address;
    if (is_ipv4(address)) {
        /* Both forms, since some hosts heed only requests and others only replies. */
        int result = send_arp(fd, address, mac, ARPOP_REQUEST, from.v4.sin_addr);
        return result < 0 ? result : send_arp(fd, address, mac, ARPOP_REPLY, from.v4.sin_addr);
    }
    from.v6.sin6_scope_id = address->index;
    if (bind(fd, &from.any, sizeof(from.v6)) < 0)
        return -errno;
    return send_discovery(fd, address, mac, ND_NEIGHBOR_ADVERT);
}

int interface_announce(const struct interface_address *address)
{
    uint8_t mac[ETH_ALEN] = {0};
    int fd = open_raw(address);
    if (fd < 0)
        return fd;
    int result = read_mac(fd, address->index, mac);
    if (result == 0)
        result = send_announcement(fd, address, mac);
    close(fd);
    return result == -ENOTSUP ? 0 : result;
}

int interface_open_probe(const struct interface_address *address)
{
    struct sockaddr_ll link = {.sll_family = AF_PACKET,
                               .sll_protocol = htons(ETH_P_ARP),
                               .sll_ifindex = (int)address->index};
    int fd = open_raw(address);
    if (fd < 0 || !is_ipv4(address) || bind(fd, (struct sockaddr *)&link, sizeof(link)) == 0)
        return fd;
    int result = -errno;
    close(fd);
    return result;
}

int interface_probe(int fd, const struct interface_address *address)
{
    uint8_t mac[ETH_ALEN] = {0};
    int result = read_mac(fd, address->index, mac);
    if (result < 0)
        return result;
    return is_ipv4(address) ? send_arp(fd, address, mac, ARPOP_REQUEST, (struct in_addr){0})
                            : send_discovery(fd, address, mac, ND_NEIGHBOR_SOLICIT);
}

#include "quorum/neighbour.h"

#include <ifaddrs.h>
#include <net/if_arp.h>
#include <netinet/icmp6.h>
#include <netinet/if_ether.h>
#include <netpacket/packet.h>
#include <poll.h>
#include <time.h>
#include <unistd.h>

#define PROBES 2
#define PROBE_WAIT_MS 100
#define PACKET_SIZE 256
#define OPTION_UNIT 8

static bool parse_arp(struct bytes packet, const union address *address, uint8_t mac[MAC_SIZE])
{
    struct ether_arp arp;
    if (packet.size < sizeof(arp))
        return false;
    memcpy(&arp, packet.data, sizeof(arp));
    memcpy(mac, arp.arp_sha, MAC_SIZE);
    return ntohs(arp.arp_pro) == ETHERTYPE_IP && arp.arp_hln == MAC_SIZE &&
           arp.arp_pln == sizeof(arp.arp_spa) &&
           memcmp(arp.arp_spa, &address->v4.sin_addr, sizeof(arp.arp_spa)) == 0;
}

/* The reply to a multicast solicitation always carries the MAC address. */
static bool parse_advertisement(struct bytes packet, const union address *address,
                                uint8_t mac[MAC_SIZE])
{
    struct nd_neighbor_advert advert;
    if (packet.size < sizeof(advert))
        return false;
    memcpy(&advert, packet.data, sizeof(advert));
    if (advert.nd_na_type != ND_NEIGHBOR_ADVERT ||
        memcmp(&advert.nd_na_target, &address->v6.sin6_addr, sizeof(struct in6_addr)) != 0)
        return false;
    for (size_t at = sizeof(advert); at + OPTION_UNIT <= packet.size && packet.data[at + 1] != 0;
         at += (size_t)packet.data[at + 1] * OPTION_UNIT) {
        if (packet.data[at] == ND_OPT_TARGET_LINKADDR) {
            memcpy(mac, packet.data + at + sizeof(struct nd_opt_hdr), MAC_SIZE);
            return true;
        }
    }
    return false;
}

bool neighbour_parse_claim(struct bytes packet, const union address *address, uint8_t mac[MAC_SIZE])
{
    return (address->any.sa_family == AF_INET ? parse_arp : parse_advertisement)(packet, address,
                                                                                 mac);
}

/* Linux answers ARP on every interface for the addresses of all, so we may hear from ourselves. */
static bool is_ours(const uint8_t mac[MAC_SIZE])
{
    struct ifaddrs *all;
    if (getifaddrs(&all) != 0)
        return true;
    bool ours = false;
    for (const struct ifaddrs *each = all; each != NULL; each = each->ifa_next) {
        const struct sockaddr_ll *link = (const struct sockaddr_ll *)each->ifa_addr;
        ours |= link != NULL && link->sll_family == AF_PACKET && link->sll_halen == MAC_SIZE &&
                memcmp(link->sll_addr, mac, MAC_SIZE) == 0;
    }
    freeifaddrs(all);
    return ours;
}

static uint64_t now_ms(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * 1000 + (uint64_t)now.tv_nsec / 1000000;
}

static bool await_claim(int fd, const union address *address, uint8_t mac[MAC_SIZE])
{
    for (uint64_t at_ms = now_ms(), end_ms = at_ms + PROBE_WAIT_MS; at_ms < end_ms;
         at_ms = now_ms()) {
        uint8_t packet[PACKET_SIZE];
        poll(&(struct pollfd){.fd = fd, .events = POLLIN}, 1, (int)(end_ms - at_ms));
        ssize_t size = recv(fd, packet, sizeof(packet), 0);
        if (size > 0 && neighbour_parse_claim((struct bytes){packet, (size_t)size}, address, mac) &&
            !is_ours(mac))
            return true;
    }
    return false;
}

bool neighbour_find(const struct interface_address *address, uint8_t mac[MAC_SIZE])
{
    int fd = interface_open_probe(address);
    if (fd < 0)
        return false;
    bool found = false;
    for (unsigned i = 0; i < PROBES && !found && interface_probe(fd, address) == 0; i++)
        found = await_claim(fd, &address->cidr.address, mac);
    close(fd);
    return found;
}

#include "fs/nfs/rpc/capture.h"

#include <linux/filter.h>
#include <net/ethernet.h>
#include <netinet/ip.h>
#include <netinet/ip6.h>
#include <netinet/tcp.h>
#include <netpacket/packet.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <unistd.h>

#define HEADERS_SIZE 80 /* the longest IPv4 header, and TCP's without options */
#define PACKETS_PER_ROUND 256
#define FILTER_HEAD_MAX 8

/* Closing a packet socket waits for the kernel's other processors, so it is done off the loop. */
struct socket_closing {
    struct job job;
    int fd;
};

/* Each returns the size of the header, or zero. */
static size_t parse_ipv4(struct bytes packet, struct ends *ends)
{
    struct ip header;
    if (packet.size < sizeof(header))
        return 0;
    memcpy(&header, packet.data, sizeof(header));
    size_t size = 4 * (size_t)header.ip_hl;
    if (header.ip_p != IPPROTO_TCP || (ntohs(header.ip_off) & IP_OFFMASK) != 0 ||
        size < sizeof(header))
        return 0;
    ends->peer.v4 = (struct sockaddr_in){.sin_family = AF_INET, .sin_addr = header.ip_src};
    ends->local.v4 = (struct sockaddr_in){.sin_family = AF_INET, .sin_addr = header.ip_dst};
    return size;
}

static size_t parse_ipv6(struct bytes packet, struct ends *ends)
{
    struct ip6_hdr header;
    if (packet.size < sizeof(header))
        return 0;
    memcpy(&header, packet.data, sizeof(header));
    ends->peer.v6 = (struct sockaddr_in6){.sin6_family = AF_INET6, .sin6_addr = header.ip6_src};
    ends->local.v6 = (struct sockaddr_in6){.sin6_family = AF_INET6, .sin6_addr = header.ip6_dst};
    return header.ip6_nxt == IPPROTO_TCP ? sizeof(header) : 0;
}

bool capture_parse(struct bytes packet, struct captured_segment *segment)
{
    struct tcphdr header;
    *segment = (struct captured_segment){0};
    unsigned version = packet.size > 0 ? packet.data[0] >> 4 : 0;
    if (version != 4 && version != 6)
        return false;
    size_t start = (version == 4 ? parse_ipv4 : parse_ipv6)(packet, &segment->ends);
    if (start == 0 || packet.size < start + sizeof(header))
        return false;
    memcpy(&header, packet.data + start, sizeof(header));
    address_set_port(&segment->ends.peer, ntohs(header.th_sport));
    address_set_port(&segment->ends.local, ntohs(header.th_dport));
    segment->flags = header.th_flags;
    segment->acknowledged = ntohl(header.th_ack);
    return true;
}

static void on_packets(struct watch *watch, uint32_t events)
{
    (void)events;
    struct capture *capture = container_of(watch, struct capture, watch);
    for (unsigned i = 0; i < PACKETS_PER_ROUND; i++) {
        uint8_t packet[HEADERS_SIZE];
        struct captured_segment segment;
        ssize_t size = recv(watch->fd, packet, sizeof(packet), 0);
        if (size < 0)
            return;
        if (capture_parse((struct bytes){packet, (size_t)size}, &segment))
            capture->seen(capture, &segment);
    }
}

/* What the filter computes: the last word of the source address, XOR the two ports. */
static uint32_t key_of(const struct ends *ends)
{
    struct bytes host = address_bytes(&ends->peer);
    return load_be32(host.data + host.size - 4) ^
           ((uint32_t)address_port(&ends->peer) << 16 | address_port(&ends->local));
}

static int attach_filter(const struct capture *capture, const uint32_t *keys, size_t count)
{
    bool v4 = capture->family == AF_INET;
    struct sock_filter code[FILTER_HEAD_MAX + CAPTURE_CONNECTIONS_MAX] = {
        v4 ? (struct sock_filter)BPF_STMT(BPF_LDX | BPF_B | BPF_MSH, 0)
           : (struct sock_filter)BPF_STMT(BPF_LDX | BPF_IMM, sizeof(struct ip6_hdr)),
        BPF_STMT(BPF_LD | BPF_W | BPF_IND, 0),
        BPF_STMT(BPF_MISC | BPF_TAX, 0),
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS,
                 v4 ? offsetof(struct ip, ip_src) : offsetof(struct ip6_hdr, ip6_dst) - 4),
        BPF_STMT(BPF_ALU | BPF_XOR | BPF_X, 0),
    };
    unsigned short size = 5;
    for (size_t i = 0; i < count; i++)
        code[size++] = (struct sock_filter)BPF_JUMP(BPF_JMP | BPF_JEQ, keys[i], count - i, 0);
    code[size++] = (struct sock_filter)BPF_STMT(BPF_RET, 0);
    code[size++] = (struct sock_filter)BPF_STMT(BPF_RET, HEADERS_SIZE);
    struct sock_fprog program = {size, code};
    return setsockopt(capture->watch.fd, SOL_SOCKET, SO_ATTACH_FILTER, &program, sizeof(program));
}

static void close_socket(struct job *job)
{
    close(container_of(job, struct socket_closing, job)->fd);
}

static void on_socket_closed(struct job *job)
{
    free(container_of(job, struct socket_closing, job));
}

static void stop(struct capture *capture)
{
    if (!capture->open)
        return;
    capture->open = false;
    loop_watch(capture->loop, &capture->watch, 0);
    struct socket_closing *closing = xmalloc(sizeof(*closing));
    *closing = (struct socket_closing){{.work = close_socket, .done = on_socket_closed},
                                       capture->watch.fd};
    loop_host(capture->loop)->run(loop_host(capture->loop), &closing->job);
}

/* The socket receives nothing until it is bound, by when it has its filter. */
static void start(struct capture *capture, const uint32_t *keys, size_t count)
{
    int fd = socket(AF_PACKET, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (fd < 0)
        return;
    capture->open = true;
    capture->watch = (struct watch){.fd = fd, .ready = on_packets};
    struct sockaddr_ll all = {.sll_family = AF_PACKET,
                              .sll_protocol =
                                  htons(capture->family == AF_INET ? ETH_P_IP : ETH_P_IPV6)};
    if (attach_filter(capture, keys, count) < 0 ||
        bind(fd, (struct sockaddr *)&all, sizeof(all)) < 0 ||
        loop_watch(capture->loop, &capture->watch, EPOLLIN) < 0)
        stop(capture);
}

void capture_set(struct capture *capture, const struct ends *const *connections, size_t count)
{
    uint32_t keys[CAPTURE_CONNECTIONS_MAX];
    size_t key_count = 0;
    ASSERT(count <= ARRAY_SIZE(keys));
    for (size_t i = 0; i < count; i++) {
        if (connections[i]->peer.any.sa_family == capture->family)
            keys[key_count++] = key_of(connections[i]);
    }
    if (key_count == 0)
        stop(capture);
    else if (!capture->open)
        start(capture, keys, key_count);
    else
        attach_filter(capture, keys, key_count);
}

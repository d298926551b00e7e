#include "fs/nfs/rpc/tickle.h"

#include <netinet/tcp.h>
#include <unistd.h>

#include "fs/nfs/rpc/conntrack.h"

#define HALF_WAY (UINT32_C(1) << 31)

struct segment {
    uint8_t flags;
    uint32_t sequence, acknowledged;
};

static uint32_t sum_words(struct bytes bytes)
{
    uint32_t sum = 0;
    for (size_t i = 0; i + 1 < bytes.size; i += 2)
        sum += (uint32_t)bytes.data[i] << 8 | bytes.data[i + 1];
    return sum;
}

static uint16_t checksum(const struct ends *ends, const struct tcphdr *header)
{
    uint32_t sum = sum_words(address_bytes(&ends->local)) + sum_words(address_bytes(&ends->peer)) +
                   IPPROTO_TCP + sizeof(*header) +
                   sum_words((struct bytes){(const uint8_t *)header, sizeof(*header)});
    while (sum > UINT16_MAX)
        sum = (sum & UINT16_MAX) + (sum >> 16);
    return htons((uint16_t)~sum);
}

static int send_segment(int fd, const struct ends *ends, const struct segment *segment)
{
    struct tcphdr header = {
        .th_sport = htons(address_port(&ends->local)),
        .th_dport = htons(address_port(&ends->peer)),
        .th_seq = htonl(segment->sequence),
        .th_ack = htonl(segment->acknowledged),
        .th_off = sizeof(header) / 4,
        .th_flags = segment->flags,
        .th_win = htons(1024),
    };
    header.th_sum = checksum(ends, &header);
    union address to = ends->peer;
    address_set_port(&to, 0);
    return sendto(fd, &header, sizeof(header), 0, &to.any, address_size(&to)) < 0 ? -errno : 0;
}

/* Succeeds if any segment left. Each client gets a socket of its own, since segments for a host
 * that is away stay charged to it. */
static int send_segments(const struct ends *ends, const struct segment *segments, size_t count)
{
    /* A raw socket has no ports. Binding it proves that the source address is ours. */
    union address from = ends->local;
    address_set_port(&from, 0);
    int fd = socket(from.any.sa_family, SOCK_RAW | SOCK_NONBLOCK | SOCK_CLOEXEC, IPPROTO_TCP);
    if (fd < 0)
        return errno == EPERM ? -EACCES : -errno;
    int result = bind(fd, &from.any, address_size(&from)) < 0 ? -errno : 0;
    bool bound = result == 0, sent = false;
    for (size_t i = 0; bound && i < count; i++) {
        result = send_segment(fd, ends, &segments[i]);
        sent |= result == 0;
    }
    close(fd);
    return sent ? 0 : result;
}

int tickle_send_acks(const struct ends *ends)
{
    static const struct segment acks[] = {
        {TH_ACK, 0, 0}, {TH_ACK, 0, HALF_WAY}, {TH_ACK, HALF_WAY, 0}, {TH_ACK, HALF_WAY, HALF_WAY}};
    int result = send_segments(ends, acks, ARRAY_SIZE(acks));
    if (result == 0)
        conntrack_forget_outgoing(ends);
    return result;
}

int tickle_send_syn_ack(const struct ends *ends)
{
    return send_segments(ends, &(struct segment){.flags = TH_SYN | TH_ACK}, 1);
}

int tickle_send_reset(const struct ends *ends, uint32_t sequence)
{
    return send_segments(ends, &(struct segment){.flags = TH_RST, .sequence = sequence}, 1);
}

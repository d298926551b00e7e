#include "fs/nfs/tickle.h"

#include <netinet/tcp.h>
#include <unistd.h>

#include "fs/nfs/node.h"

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

int tickle_send(const struct ends *ends)
{
    struct tcphdr header = {
        .th_sport = htons(address_port(&ends->local)),
        .th_dport = htons(address_port(&ends->peer)),
        .th_off = sizeof(header) / 4,
        .th_flags = TH_ACK,
        .th_win = htons(1024),
    };
    header.th_sum = checksum(ends, &header);

    /* A raw socket has no ports. Binding it proves that the source address is ours. */
    union address from = ends->local, to = ends->peer;
    address_set_port(&from, 0);
    address_set_port(&to, 0);
    int fd = socket(from.any.sa_family, SOCK_RAW | SOCK_NONBLOCK | SOCK_CLOEXEC, IPPROTO_TCP);
    if (fd < 0)
        return -errno;
    int result = 0;
    if (bind(fd, &from.any, address_size(&from)) < 0 ||
        sendto(fd, &header, sizeof(header), 0, &to.any, address_size(&to)) < 0)
        result = -errno;
    close(fd);
    return result;
}

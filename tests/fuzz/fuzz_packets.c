/* Packets from the link: replies to tickles, and to probes for the cluster IP. */
#include <netinet/tcp.h>

#include "fs/nfs/rpc/capture.h"
#include "quorum/neighbour.h"
#include "tests/fuzz/fuzz.h"

enum packets_action {
    DO_SEGMENT,
    DO_ARP,
    DO_ADVERTISEMENT,
    ACTIONS,
};

static struct cidr ipv4, ipv6;

static void step(uint8_t action, struct reader *body)
{
    struct bytes packet = get_rest(body);
    struct captured_segment segment;
    uint8_t mac[MAC_SIZE];
    if (action % ACTIONS == DO_SEGMENT) {
        ASSERT(!capture_parse(packet, &segment) ||
               segment.ends.local.any.sa_family == segment.ends.peer.any.sa_family);
        return;
    }
    const union address *address = action % ACTIONS == DO_ARP ? &ipv4.address : &ipv6.address;
    struct bytes host = address_bytes(address);
    if (neighbour_parse_claim(packet, address, mac))
        ASSERT(memmem(packet.data, packet.size, host.data, host.size) != NULL &&
               memmem(packet.data, packet.size, mac, sizeof(mac)) != NULL);
}

void fuzz_prepare(void)
{
    ASSERT(cidr_parse("192.0.2.10", &ipv4, NULL) == 0 && cidr_parse("fd00::10", &ipv6, NULL) == 0);
}

void fuzz_run(struct bytes input)
{
    script_run(input, step);
}

void fuzz_make_seeds(void)
{
    struct buffer script = {0};
    SCRIPT_ADD(&script, DO_SEGMENT, 0x45, [9] = IPPROTO_TCP, [33] = TH_ACK, [39] = 0);
    SCRIPT_ADD(&script, DO_SEGMENT, 0x60, [6] = IPPROTO_TCP, [53] = TH_RST, [59] = 0);
    SCRIPT_ADD(&script, DO_ARP, 0, 1, 8, 0, 6, 4, 0, 2, 2, [14] = 192, 0, 2, 10, [27] = 0);
    SCRIPT_ADD(&script, DO_ADVERTISEMENT, 136, [8] = 0xfd, [23] = 0x10, 14, 1, [32] = 2, 1,
               2, [39] = 1);
    seed_add(&script);
}

/* Sees the TCP segments that arrive on a few connections, before this machine's firewall does. A
 * filter in the kernel keeps out all other traffic. The loop's thread only. */
#pragma once

#include "base/loop.h"
#include "fs/nfs/rpc/ends.h"

#define CAPTURE_CONNECTIONS_MAX 250 /* a jump in the filter has eight bits */

struct captured_segment {
    struct ends ends;
    uint8_t flags; /* TH_ACK and so on */
    uint32_t acknowledged;
};

/* For one address family. Set the first three, and zero the rest. */
struct capture {
    struct loop *loop;
    int family;
    /* It may also be called for other connections, and must not call the functions here. */
    void (*seen)(struct capture *capture, const struct captured_segment *segment);
    bool open;
    struct watch watch;
};

/* Replaces the connections, CAPTURE_CONNECTIONS_MAX at most, and skips those of another family.
 * With none it holds no resources. Without CAP_NET_RAW it sees nothing. */
void capture_set(struct capture *capture, const struct ends *const *connections, size_t count);
/* False unless the packet starts with an IP header and a TCP header. */
bool capture_parse(struct bytes packet, struct captured_segment *segment);

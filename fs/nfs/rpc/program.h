/* One version of an RPC program. The server is given a table of these, and knows nothing else of
 * the protocols that it carries. */
#pragma once

#include <rpc/rpc.h>

#include "base/util.h"

struct rpc_call;

/* What the machine's rpcbind has, and the transport in question. */
struct rpcbind_listing {
    const rpcblist *mappings;
    const struct netconfig *transport;
};

struct rpc_program {
    uint32_t number, version;
    bool tcp_only;
    /* Takes each call but the null procedure's, on the server's thread, and must see it ended. */
    void (*serve)(struct rpc_call *call);

    /* The rest is for registering with rpcbind, which the portmapper's own programs never do. */

    /* What to tell the operator while rpcbind maps the program to another server. */
    const char *problem_if_taken;
    /* Whether the running server on `port` can do without its mapping. It is asked on a worker
     * thread, and only if no earlier program of the table was found taken. May be NULL. */
    bool (*may_displace)(const struct rpcbind_listing *listing, uint16_t port, uint16_t our_port);
    /* Logs how clients can do without any portmapper. May be NULL. */
    void (*warn_unmapped)(uint16_t our_port);
};

/* The portmapper, for machines that run no rpcbind. It lists the server's programs and no other. */
extern const struct rpc_program portmap2_program, portmap3_program, portmap4_program;

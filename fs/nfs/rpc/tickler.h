/* Tickles connections that have ended on our side, until each client shows that it knows, or its
 * own timeout must have passed. The directory's thread only. */
#pragma once

#include "fs/nfs/rpc/capture.h"

struct rpc_server;

/* One connection. Its owner sets `ends`, and zeroes the rest. */
struct tickle_target {
    struct ends ends;
    bool active; /* from tickler_add until it has ended or is removed */

    unsigned round, replied_rounds;
    bool replied, refused; /* in this round: as one that has the connection, or has not */
    uint64_t due_ms, end_ms;
    struct list link;
};

struct tickler {
    struct loop *loop;
    struct rpc_server *server;
    void (*ended)(struct tickler *tickler); /* a target is no longer active */
    struct list targets;                    /* the one that was tickled last is last */
    struct timer timer;
    uint64_t due_ms; /* of the timer; zero while it is stopped */
    struct capture ipv4, ipv6;
    bool told_of_privilege, told_of_firewall;
};

void tickler_start(struct tickler *tickler, struct loop *loop, struct rpc_server *server,
                   void (*ended)(struct tickler *tickler));
void tickler_stop(struct tickler *tickler);
/* Starts its rounds after the delay; afresh if it is active already. */
void tickler_add(struct tickler *tickler, struct tickle_target *target, uint64_t delay_ms);
/* It need not be active. */
void tickler_remove(struct tickle_target *target);

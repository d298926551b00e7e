/* A directory's data channel: dials the peer, takes its calls, and keeps one connection. It belongs
 * to the directory's thread. */
#pragma once

#include "cmd/replicad/peer/connect_request.h"

struct directory;

struct link {
    struct wire wire;
    struct channel *channel;
    bool dialed;
    uint64_t since_ms;

    struct channel *attempt; /* dialled, and not yet answered */
    bool introduced;
    char address[ADDRESS_TEXT_SIZE]; /* to dial; empty for none */
    struct timer timer;              /* for the attempt's answer, or else the next attempt */
    unsigned setbacks;               /* refusals and short connections in a row */
    char refusal[40]; /* how the last one began; the figures further on change with each retry */

    struct peer_mounts *peer_mounts;
};

/* A node that has dialled this one. */
struct visit {
    struct directory *directory;
    struct channel *channel; /* detached */
    struct connect_request connect_request;
    struct connect_answer answer; /* with what is known of the node already */
};

void link_init(struct directory *directory);
/* Starts, moves or stops the dialling, as the directory's status says. */
void link_update(struct directory *directory);
/* Answers a visit, and frees it. For loop_thread_post. */
void link_receive(void *argument);
/* Closes the connection and dials again. The replica is not told. */
void link_hang_up(struct directory *directory);
void link_close(struct directory *directory);

/* Any thread. */
struct connect_request link_connect_request(const struct directory *directory,
                                            const struct replica_status *status,
                                            enum purpose purpose);

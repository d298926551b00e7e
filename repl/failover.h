/* What follows from the two nodes' fitness: an unfit primary makes way for a fit peer. This file
 * only chooses when. Whether a step is safe, and when a secondary takes over from a primary that
 * is gone, is decided in quorum/role_state.c. */
#pragma once

#include "repl/fitness.h"
#include "repl/parts.h"

/* Cleared when a session ends. */
struct fitness_reports {
    bool told, heard; /* one was sent; one was received */
    struct fitness_report own, peer;
};

struct failover {
    struct replica *replica;
    struct fitness fitness;
    struct fitness_reports reports;
    uint64_t give_way_until_ms, next_handover_ms;
    struct command handover; /* that an unfit primary gives itself; `done` is NULL while idle */
};

void failover_init(struct replica *replica);
void failover_free(struct replica *replica);
/* Watches this node's fitness, and hands over if the peer would serve better. */
void failover_step(struct replica *replica);
/* An established session is about to end. */
void failover_session_ends(struct replica *replica);

struct fitness_report failover_own_report(const struct replica *replica);
/* Tells the peer if this node's fitness has changed. */
void failover_post_report(struct replica *replica);
int failover_receive_report(struct replica *replica, struct reader *body);

/* Whether this primary's secondary holds a ticket, and could use it and serve. */
bool failover_peer_is_ready(const struct replica *replica);
/* Whether it is known by now if the secondary can take over. */
bool failover_is_settled(struct replica *replica);
/* Whether this primary's disk is so bad that it should let its lease run out. */
bool failover_must_give_way(struct replica *replica);

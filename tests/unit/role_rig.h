/* Two nodes with the real role rules and leases, and a witness's register, on one clock. The rig
 * plays the session between them. After every tick it requires that one node serves at most, that
 * this one has all that was acknowledged, and that no node acts on a role that is not durable. */
#pragma once

#include "quorum/role_state.h"

#define TIMEOUT_MS UINT64_C(2000)
#define TICK_MS UINT64_C(10)
/* Enough for any exchange with the peer or the witness that waits for no timeout. */
#define MOMENT_MS (20 * TICK_MS)

struct role_node {
    /* Tests may set these at any time. */
    bool cut_from_witness;
    bool misses_replies; /* its requests still reach the witness */
    bool persist_fails;
    bool failed, partial, hung, giving_way, handing_over, parting;
    struct role_record stored;
    uint64_t last_osn;

    struct role_state role;
    struct lease lease;
    struct id self, known_peer;
    bool up, in_session, leads, streaming, reply_due;
    uint64_t session_ms;
    struct witness_reply reply;
};

struct role_rig {
    /* Tests may set these at any time. */
    bool link_cut, heartbeats_lost;
    bool updates_stall; /* the secondary hears of no offer */
    bool unverified;    /* a secondary that was away is not yet known to be equal */
    bool no_witness;
    bool old_release; /* neither node counts on the other to adopt a successor */
    bool forced;      /* the operator has accepted a loss, so who serves is not checked */

    struct role_node a, b;
    struct ticket ticket; /* with `members`, the register */
    struct members members;
    uint64_t now_ms, acked_osn;
    uint8_t sessions;
};

extern struct role_rig roles;

/* Starts A as a primary that has written alone, and B as an empty secondary that it has not met. */
void roles_begin(void);
/* The same, and goes on until A serves and B is current, with a ticket if there is a witness. */
void roles_begin_in_sync(void);
void roles_tick(void);
void roles_run(uint64_t duration_ms);
/* Stops at the first tick after which the condition holds, and fails if that takes too long. */
#define roles_await(condition, limit_ms)                                      \
    for (uint64_t end_ms = roles.now_ms + (limit_ms); !(condition);) {        \
        ck_assert_msg(roles.now_ms < end_ms, "still not so: %s", #condition); \
        roles_tick();                                                         \
    }

/* The node goes silent. Its peer notices when the heartbeats are overdue. */
void roles_crash(struct role_node *node);
/* From `stored`. */
void roles_start(struct role_node *node);
void roles_wipe_witness(void);
/* A client's change, which the node must be able to acknowledge. */
void roles_write(struct role_node *node);

bool roles_serves(const struct role_node *node);
/* Whether the node serves, and both nodes hold the ticket that the witness would honour. */
bool roles_protected(const struct role_node *node);

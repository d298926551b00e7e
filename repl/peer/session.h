/* A connection to the peer: meeting it, watching it, and ending. What flows over an established
 * session belongs to primary.c and secondary.c. */
#pragma once

#include "repl/parts.h"
#include "repl/peer/messages.h"

/* A session only moves down this list, or ends. */
enum session_phase {
    SESSION_DOWN,
    SESSION_MEETING, /* connected; the roles are not settled */
    /* From here on the session is established, and heartbeats run. */
    SESSION_WAITING,   /* for the primary to be able to plan */
    SESSION_PREPARING, /* the secondary takes its snapshots */
    SESSION_RESYNCING,
    SESSION_FINISHING, /* the secondary makes the resync durable */
    SESSION_STREAMING,
};

struct session {
    /* These outlast the connection. */
    uint64_t number; /* rises when one ends */
    uint64_t peer_seen_ms;
    struct error peer_trouble; /* why there is no session, as far as is known */
    bool peer_too_old;         /* the last one met cannot hold this directory */
    enum outcome outcome;      /* of the last recovery */
    uint64_t next_grace_ms;    /* before this, the primary does not wait for a dial again */

    enum session_phase phase;
    struct replica_peer peer;
    bool dialed;
    struct id id;
    uint64_t since_ms;
    bool as_primary;     /* the role in this side's last hello */
    bool greeted, met;   /* a hello was sent; one was received */
    struct hello hello;  /* the peer's */
    struct error ending; /* not empty: end the session at the next step, for this reason */
    struct state_update state_update; /* the last one sent or received */
};

static inline bool session_established(const struct replica *replica)
{
    return replica->session->phase >= SESSION_WAITING;
}

/* A role may change a moment before the session ends for it, so this asks for both. */
static inline bool session_is_following(const struct replica *replica)
{
    return session_established(replica) && !replica->session->as_primary &&
           !replica_is_primary(replica);
}

bool session_has_feature(const struct replica *replica, uint32_t feature);
/* What both nodes had when they last met, also across a restart. Needs an open store. */
uint32_t session_pair_features(const struct replica *replica);
/* What this copy would say of its log in a hello. */
void session_position(const struct replica *replica, struct position *position);

void session_step(struct replica *replica);
/* The only function that changes the phase. It asserts that this side may take that step. */
void session_enter(struct replica *replica, enum session_phase phase);
/* Ends the meeting: the primary has accepted the secondary. */
void session_establish(struct replica *replica, struct id id);
/* Hangs up now. Not from a callback of another module: use session_end_later there. */
void session_end(struct replica *replica, const char *reason);
void session_end_later(struct replica *replica, const char *reason);
void session_say_goodbye(struct replica *replica, enum goodbye goodbye);
/* Asks for the lease or grants it, with the present settings. Needs an established session. */
void session_run_lease(struct replica *replica);
int session_receive_hello(struct replica *replica, struct reader *body);

/* There is another peer, or none: its absence counts from now. */
void session_forget_peer(struct replica *replica);
void session_note_outcome(struct replica *replica, enum outcome outcome);
void session_keep_state_update(struct replica *replica, const struct state_update *update);
/* The primary is about to end the session for a resync, so this copy must not look in sync. */
void session_expect_resync(struct replica *replica);

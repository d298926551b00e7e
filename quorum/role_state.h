/* The availability state machine: whether this copy may serve, commit alone, or take over.
 * docs/internals/roles.md gives the rules and reasons. No I/O; the directory's thread only. */
#pragma once

#include "quorum/lease.h"
#include "quorum/witness.h"

/* The durable part. Every change to it goes through one gate: validate, persist, then act. */
struct role_record {
    bool primary;
    struct rank rank;
    /* A primary with a ticket needs a lease, since the secondary may hold the same one. A secondary
     * without one has promised not to take over. */
    struct ticket ticket;
    bool wrote_alone; /* this copy may hold acknowledged operations that the peer lacks */
    bool yielded;     /* a former primary: its peer had everything, and is to take over */
};

void put_role_record(struct buffer *buffer, const struct role_record *record);
struct role_record get_role_record(struct reader *reader);

/* What the rest of the node knows. The owner keeps it current before each call. */
struct role_inputs {
    uint64_t now_ms, timeout_ms;
    struct id directory, self, peer;
    struct id known_peer; /* unset until a copy has been accepted as the peer */
    bool paired, has_witness;
    bool whole;        /* this copy is not partial, damaged or failed */
    bool hung;         /* its disk does not answer */
    bool streaming;    /* records flow to the secondary, and commits wait for it */
    bool following;    /* this secondary has a session with its primary */
    bool peer_current; /* the secondary has caught up, and is verified */
    bool peer_adopts;  /* it takes a ticket's successor from the witness, as 0.1.0 does not */
    bool parting;      /* the secondary is about to stop, or the pair to end */
    bool handing_over; /* this primary is to name its peer at the witness */
    bool giving_way;   /* this primary is unfit, so its peer gets the first chance at the witness */
    uint64_t last_osn;
};

/* What the peer said of itself when the two met. */
struct peer_role {
    struct role_record record;
    bool whole, failed, has_witness;
    uint64_t last_osn;
};

struct role_config {
    struct lease *lease;
    void *context;
    /* Makes `next` durable. False if that failed; nothing is acted on then. */
    bool (*persist)(void *context, const struct role_record *next, const char *reason);
    void (*ask_witness)(void *context, const struct witness_request *request);
};

struct role_state {
    struct role_config config;
    struct role_inputs inputs;
    struct role_record record;
    bool confirmed;   /* the peer or the witness has vouched for this primary since it started */
    bool epoch_fresh; /* this run began the epoch, so no OSN of it was lost in a crash */
    bool recalling;   /* the ticket is being asked back */
    struct ticket peer_ticket; /* that the secondary has said it holds, in this session */
    uint64_t started_ms, await_peer_until_ms, serve_after_ms, claim_after_ms;
    uint64_t ticket_ms, ticket_osn; /* when the ticket was issued */
    unsigned renewals_due;
    bool contested; /* a claim from before this session may still be on its way to the witness */
    struct ticket retired; /* recalled for its age, and never to be issued again */

    bool heard; /* whether `latest` is from the present witness */
    struct witness_reply latest;
    uint64_t asked_serial, asked_ms, unanswered_since_ms;
    unsigned unanswered;
};

/* Call it with `inputs` filled in. */
void role_init(struct role_state *role, const struct role_config *config,
               const struct role_record *record, uint64_t first_serial);
/* Makes every move that the inputs allow, and talks to the witness. */
void role_step(struct role_state *role);

/* Until when this node may answer clients: zero, the end of its lease, or UINT64_MAX. */
uint64_t role_serve_until_ms(const struct role_state *role);
/* Whether this primary may commit without its peer. */
bool role_is_alone(const struct role_state *role);
bool role_has_ticket(const struct role_state *role);
/* Whether the witness has shown that neither the ticket nor its successor can win any more. */
bool role_ticket_is_spent(const struct role_state *role);
/* Whether this primary's secondary holds the ticket or its predecessor, and is to keep it. */
bool role_peer_holds_ticket(const struct role_state *role);

void role_witness_replied(struct role_state *role, const struct witness_reply *reply);
/* The settings name another witness, or none. */
void role_witness_changed(struct role_state *role);
bool role_witness_lost(const struct role_state *role);
bool role_witness_reachable(const struct role_state *role);
/* Whether the witness that answers is not the one that issued the ticket. */
bool role_witness_is_another(const struct role_state *role);
/* Whether the secondary holds a ticket that the witness would honour, or can get none for now. */
bool role_failover_is_settled(const struct role_state *role);

/* The two copies are connected, with no session yet: settles which of them is the primary. */
void role_meet(struct role_state *role, const struct peer_role *peer);
/* The peer accepts this primary. `peer` is what it said of itself. */
void role_lead(struct role_state *role, const struct role_record *peer);
/* A session has ended, so there is no point in waiting for the peer. */
void role_peer_lost(struct role_state *role);
/* The peer is about to be back, so the primary waits this long before it goes on alone. */
void role_await_peer(struct role_state *role, uint64_t delay_ms);
/* The ticket that the secondary is to hold, or none. */
struct ticket role_offer(const struct role_state *role);
/* The secondary durably holds `ticket`, and no other offer is on its way. */
void role_offer_taken(struct role_state *role, struct ticket ticket);

/* Each of these returns false if it could not be made durable. */

/* The secondary keeps the ticket that its primary offers, or gives its own back. */
bool role_hold(struct role_state *role, struct ticket ticket);
/* The secondary's content now follows the primary of this rank. */
bool role_follow(struct role_state *role, struct rank rank);
/* Becomes a secondary with no ticket. With `yield`, a peer that has everything may take over. */
bool role_step_down(struct role_state *role, bool yield, const char *reason);
/* Becomes a primary that outranks all before it, on the operator's word. */
bool role_force(struct role_state *role);
/* Becomes the primary of a directory that no other copy can serve. */
bool role_separate(struct role_state *role);

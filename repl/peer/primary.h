/* The primary's side of a session: choosing how to recover the secondary, and keeping it posted. */
#pragma once

#include "repl/parts.h"
#include "repl/peer/pace.h"

/* What the operator has asked for. */
enum forced_resync {
    FORCED_NONE,
    FORCED_AFTER_VERIFY, /* a digest resync, once it is known whether the copies differ */
    FORCED_DIGEST,
    FORCED_REPAIR, /* they differ, so the secondary first keeps what it holds */
};

/* Cleared when a session ends. */
struct primary_stream {
    uint64_t catch_up_osn; /* the logs match once both durably hold this */
    bool caught_up, verified;
    /* Of state updates: the last one sent, the first with the present ticket, the last answered. */
    uint64_t update_serial, offer_serial, acked_serial;
    struct buffer posted; /* the last one, encoded */
};

struct primary {
    struct primary_stream stream;
    struct pace pace;
    struct error mismatch; /* not empty: the copies differ, and the operator must decide */
    struct buffer mismatch_report;
    enum forced_resync forced_resync;
    bool diverged_again; /* the secondary would have to overwrite what it keeps already */
};

void primary_free(struct replica *replica);
/* Accepts a secondary that has said hello, or steps down for it. */
void primary_meet(struct replica *replica);
void primary_session_ended(struct replica *replica);

/* These need a session that this node has established as the primary. */

void primary_step(struct replica *replica);
int primary_receive(struct replica *replica, uint8_t type, struct reader *body);
/* Returns the milliseconds until the resync has more to do. */
uint32_t primary_run_resync(struct replica *replica);
/* Why the session must end, or NULL. */
const char *primary_watch_pace(struct replica *replica);
/* Sends a state update if it differs from the last. */
void primary_post_state_update(struct replica *replica);
/* Has the state update sent again, and returns the serial that the secondary will acknowledge. */
uint64_t primary_ask_ack(struct replica *replica);
/* A verify in this session has found the copies equal. */
void primary_note_verified(struct replica *replica);

/* What stands between this primary and its secondary, in or out of a session */

/* Ends the session, and recovers the secondary no more until the operator says so. */
void primary_note_mismatch(struct replica *replica, const char *summary, struct bytes report);
/* The operator wants the secondary tried again now. */
void primary_ask_resync(struct replica *replica, bool full);
/* Makes the next plan a digest resync, which repairs any mismatch, and ends a session that is past
 * its plan. */
void primary_force_digest(struct replica *replica);
void primary_forget(struct replica *replica);

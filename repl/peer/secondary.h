/* The secondary's side of a session: carrying out the primary's plan. */
#pragma once

#include "repl/parts.h"
#include "repl/peer/messages.h"
#include "resync/receiver.h"

/* Cleared when a session ends. */
struct secondary_stream {
    struct recovery_plan plan;
    bool destage_asked; /* by the present phase */
    uint64_t destage_number;
    struct buffer backlog; /* messages that came while finishing */
};

struct secondary {
    struct secondary_stream stream;
    struct receiver receiver;
    bool full; /* it has had to refuse a change for lack of space */
    uint64_t full_free_bytes, full_until_ms;
};

/* Stops the receiver, and clears the stream. */
void secondary_session_ended(struct replica *replica);
/* Needs a session that this node has established as the secondary. */
void secondary_step(struct replica *replica);
/* The first plan establishes the session; any other message needs that done. */
int secondary_receive(struct replica *replica, uint8_t type, struct reader *body);
/* Keeps a message until SESSION_FINISHING is over. -EPROTO: the primary sends too many. */
int secondary_defer(struct replica *replica, struct bytes message);
/* Applies the patches that have arrived, if there are any. */
void secondary_run_resync(struct replica *replica);

/* A full disk: its hello refuses to take part until there may be room. */
void secondary_note_full(struct replica *replica);
void secondary_watch_space(struct replica *replica);
void secondary_forget_full(struct replica *replica);

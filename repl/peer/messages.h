/* The messages by which two copies set up and keep a session. See docs/internals/protocol.md. */
#pragma once

#include "quorum/role_state.h"
#include "repl/recovery.h"
#include "repl/replica.h"
#include "resync/progress.h"
#include "resync/sender.h"

/* Each side's first message. It is sent again if the sender's role changes before a plan. */
struct hello {
    struct peer_standing standing;
    struct position position;
    struct progress progress;
    bool kept_diverged;
    char refusal[ERROR_TEXT_SIZE]; /* why this copy cannot take part now; empty if it can */
};

void put_hello(struct buffer *buffer, const struct hello *hello);
bool get_hello(struct reader *reader, struct hello *hello);

/* The primary's decision, and also the end of a resync. */
struct plan {
    struct id session;
    struct recovery recovery; /* no outcome: wait for another plan */
    uint64_t last_osn;        /* the primary's */
    struct rank rank;
    struct history history;
};

void put_plan(struct buffer *buffer, const struct plan *plan);
bool get_plan(struct reader *reader, struct plan *plan);

/* What the primary wants its secondary to hold and to show. It is sent whenever it changes. */
struct bulletin {
    struct ticket ticket;
    struct settings settings;
    enum replica_state state;
    bool verified; /* the secondary no longer needs its older copy */
    struct sender_status resync;
    char problem[ERROR_TEXT_SIZE], action[ERROR_TEXT_SIZE];
};

void put_bulletin(struct buffer *buffer, const struct bulletin *bulletin);
bool get_bulletin(struct reader *reader, struct bulletin *bulletin);

enum goodbye {
    GOODBYE_STOPPING = 1,
    GOODBYE_UNPAIRED,
    GOODBYE_MISMATCH, /* the secondary's no vote: a row was not as the primary expected */
};

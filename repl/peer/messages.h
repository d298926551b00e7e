/* The messages by which two copies set up and keep a session. See docs/internals/protocol.md. */
#pragma once

#include "quorum/role_state.h"
#include "repl/recovery.h"
#include "repl/replica.h"
#include "resync/progress.h"
#include "resync/sender.h"

/* Each side's first message. It is sent again if the sender's role changes before a plan. */
struct hello {
    struct peer_role role;
    struct position position;
    struct progress progress;
    bool kept_diverged;
    char refusal[ERROR_TEXT_SIZE]; /* why this copy cannot take part now; empty if it can */
};

void put_hello(struct buffer *buffer, const struct hello *hello);
bool get_hello(struct reader *reader, struct hello *hello);

/* The primary's decision, and also the end of a resync. */
struct recovery_plan {
    struct id session;
    struct recovery recovery; /* no outcome: wait for another plan */
    uint64_t last_osn;        /* the primary's */
    struct rank rank;
    struct history history;
};

void put_recovery_plan(struct buffer *buffer, const struct recovery_plan *plan);
bool get_recovery_plan(struct reader *reader, struct recovery_plan *plan);

/* What the primary wants its secondary to hold and to show. It is sent whenever it changes. */
struct state_update {
    struct ticket ticket;
    struct settings settings;
    enum replica_state state;
    bool verified; /* the secondary no longer needs its older copy */
    struct sender_status resync;
    char problem[ERROR_TEXT_SIZE], action[ERROR_TEXT_SIZE];
};

void put_state_update(struct buffer *buffer, const struct state_update *state_update);
bool get_state_update(struct reader *reader, struct state_update *state_update);

enum goodbye {
    GOODBYE_STOPPING = 1,
    GOODBYE_UNPAIRED,
    GOODBYE_MISMATCH, /* the secondary's no vote: a row was not as the primary expected */
};

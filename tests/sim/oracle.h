/* Checks each answer against what clients were told before. A breach ends the run.
 *
 * A tenure is one spell of serving by one node. It begins with an answer to a probe. What the node
 * then holds must be the previous tenure's tree plus some of its unanswered changes, which settles
 * those for good. A forced promotion starts a second line of tenures, until the copies meet. */
#pragma once

#include "tests/sim/calls.h"
#include "tests/sim/history.h"

struct tenure;

/* An action that a client has submitted. */
struct attempt {
    struct tree_action action;
    struct tenure *tenure;
    bool too_late;          /* another tenure had begun */
    struct buffer possible; /* every answer that has been right since it was submitted */
    struct list link;
};

struct tenure {
    const char *node_name;
    struct doubts told; /* with the changes that ended without an answer */
    struct list attempts;
    unsigned attempt_count;
    uint64_t cached_until_us;
    struct tenure *previous;
    bool succeeded;
    uint64_t successor_digest; /* what the next tenure began with */
    struct list link;
};

enum line {
    LINE_MAIN,
    LINE_FORCED,
    LINES,
};

struct oracle {
    struct tree_history history;
    struct list tenures;
    struct tenure *latest[LINES]; /* NULL: the next may begin with any state of the past */
    bool forked;
    uint64_t fork_digest;        /* what the forced line began with, if it has */
    uint64_t rolled_back_digest; /* what the promoted copy gave up for its standby view, or zero */
    struct buffer older_copies, file_ids;
    struct sent_calls sent; /* none while there are two lines, since only one of them will last */
};

/* The directory starts empty. */
void oracle_init(struct oracle *oracle);
void oracle_destroy(struct oracle *oracle);

struct tenure *oracle_begin(struct oracle *oracle, enum line line, const char *node_name,
                            struct view *view, uint64_t now_us);
void oracle_submit(struct tenure *tenure, struct attempt *attempt);
/* `created` is the FileId of a new file. */
void oracle_answer(struct oracle *oracle, struct attempt *attempt, struct tree_answer answer,
                   file_id created);
/* It ended with no answer, so a change may or may not have happened. */
void oracle_abandon(struct attempt *attempt);
/* It was refused for a reason outside the model, such as a full disk, and must have no effect. */
void oracle_refuse(struct attempt *attempt);

/* The view must hold all that the tenure has acknowledged, and nothing that was never asked. */
void oracle_expect(const struct tenure *tenure, struct view *view, const char *what);
/* The view must be a state that the directory has been in. oracle_finish checks that. */
void oracle_expect_past(struct oracle *oracle, struct view *view);
void oracle_finish(struct oracle *oracle);

void oracle_fork(struct oracle *oracle);
/* The operator gives up this state on purpose, for a standby view of an earlier one. */
void oracle_roll_back(struct oracle *oracle, struct view *view);
/* The promotion has not happened. */
void oracle_cancel_fork(struct oracle *oracle);
/* The loser now holds `winning`. What only its own line acknowledged must be in `kept`, which may
 * be NULL. Returns whether there was any such thing. */
bool oracle_merge(struct oracle *oracle, struct view *winning, struct view *kept);

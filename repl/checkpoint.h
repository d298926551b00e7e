/* Checkpoints: moving the secondary's standby view to a marker in the stream.
 *
 * The secondary decides. A marker moves the view only while its tag is expected there, so one that
 * arrives after its checkpoint was given up does nothing. Without FEATURE_CHECKPOINT every marker
 * of the present session moves it. */
#pragma once

#include "repl/parts.h"

#define CHECKPOINTS_MAX 64

/* A checkpoint that the primary has announced. */
struct expected_checkpoint {
    uint64_t tag;
    uint64_t until_ms;  /* zero if the slot is free */
    uint64_t moved_osn; /* not zero once the view has moved */
};

struct checkpoints {
    struct expected_checkpoint expected[CHECKPOINTS_MAX];
    /* The last one that a secondary without FEATURE_CHECKPOINT has answered in this session. */
    uint64_t answered_osn;
    struct error refusal;
};

/* Whether the secondary runs this command itself, where it would pass others on. */
bool checkpoint_stays_here(const struct replica *replica, const struct command *command);
int checkpoint_step(struct replica *replica, struct command *command);
void checkpoint_marker_applied(struct replica *replica, uint64_t tag, uint64_t osn);
/* MESSAGE_CHECKPOINT, and MESSAGE_CHECKPOINTED. */
int checkpoint_receive(struct replica *replica, struct reader *body);
int checkpoint_receive_answer(struct replica *replica, struct reader *body);
void checkpoint_session_ended(struct replica *replica);

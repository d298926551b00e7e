/* A primary's judgement of whether its secondary keeps up. One that makes clients wait is left
 * behind. It is tried again after a growing pause, once it answers probes in time, and is then on
 * trial for a while: the first stall ends that. No I/O of its own; the directory's thread only. */
#pragma once

#include "base/wire.h"
#include "repl/fitness.h"

enum pace_verdict {
    PACE_KEEPS_UP,
    PACE_LEFT_BEHIND,
    PACE_ON_TRIAL,
};

/* What the primary knows of an established session. */
struct pace_inputs {
    uint64_t now_ms, timeout_ms;
    uint64_t woke_ms;     /* answers from before this may still be unread */
    bool answers_probes;  /* see FEATURE_FITNESS */
    bool sending;         /* records or patches are on their way */
    bool streaming;       /* commits wait for the secondary */
    bool alone;           /* the primary has gone on without it */
    bool may_leave;       /* clients would be better off without the secondary */
    uint64_t waited_ms;   /* how long clients have waited for it alone */
    uint64_t acked_bytes; /* a total that never falls */
    enum disk_state disk; /* the secondary's, as it says */
};

/* All zero at first. */
struct pace {
    enum pace_verdict verdict;
    bool loses_large_packets; /* a small probe came back, and a large one did not */
    struct stall_meter meter;

    unsigned setbacks;
    uint64_t retry_ms, trial_until_ms, acked_ms;
    /* Of the session. */
    uint64_t probes_sent, probe_sent_ms, probe_due_ms, prompt_since_ms;
};

void pace_begin_session(struct pace *pace, uint64_t now_ms);
/* Call it at every tick of an established session. Returns why that must end, or NULL. */
const char *pace_step(struct pace *pace, const struct pace_inputs *inputs, struct wire *wire);
/* Whether the secondary may be caught up now. If so, one that was left behind is on trial. */
bool pace_admit(struct pace *pace, const struct pace_inputs *inputs);
/* Another peer, or the operator's word: the past does not count. */
void pace_forgive(struct pace *pace);

int pace_receive_reply(struct pace *pace, uint64_t now_ms, struct reader *body);
/* The secondary's part. */
int pace_answer_probe(struct wire *wire, struct reader *body);

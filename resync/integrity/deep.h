/* Deep verify: the primary leads a scrub on both nodes, and gathers what they found. */
#pragma once

#include "resync/integrity/report.h"
#include "resync/integrity/scrub.h"

struct deep {
    struct list verify_runs; /* the first is the one under way */
    enum {
        DEEP_IDLE,
        DEEP_ALONE,
        DEEP_LEADING,
        DEEP_FOLLOWING,
    } part;
    bool peer_is_left; /* alone: the run that was unfinished still has to cover the peer */
    uint64_t tag;
    struct scrub scrub;
    struct scrub_stats peer; /* when leading */
    uint64_t deadline_ms;    /* leading: for the peer's next stats; following: for sending one */
};

void deep_init(struct deep *deep);
void deep_free(struct deep *deep);
void deep_advance(struct integrity *integrity);
void deep_session_ended(struct integrity *integrity);
int deep_receive(struct integrity *integrity, uint8_t type, uint64_t tag, struct reader *body);

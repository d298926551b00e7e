/* Distributed recovery: what it takes to make a secondary equal to its primary. */
#pragma once

#include "resync/history.h"

/* No copy gets this far, so a peer that names a higher OSN is wrong. It leaves room to count on. */
#define OSN_MAX ((uint64_t)INT64_MAX)

/* Where one copy stands. */
struct position {
    struct history history;
    uint64_t applied_osn, last_osn; /* records between these are held back in the log */
    bool wrote_alone;               /* then held-back records may have been acknowledged */
    bool partial;                   /* a resync has begun to change the copy */
    bool damaged;                   /* its log lost records that the store may hold parts of */
    /* If not zero, the log once ended in a torn batch at this OSN. That may have been rot, so the
     * peer's records from there on may have been acknowledged. Only the primary's counts, and it
     * is not sent. */
    uint64_t torn_osn;
};

enum outcome {
    OUTCOME_UP_TO_DATE = 1,
    OUTCOME_LOG_CATCH_UP,    /* the longer log sends what the shorter lacks */
    OUTCOME_SNAPSHOT_RESYNC, /* send what the change map marks */
    OUTCOME_DIGEST_RESYNC,   /* no map covers the difference: compare to make one */
    OUTCOME_DIVERGED,        /* the same, but first keep what only the secondary has */
    OUTCOME_PRIMARY_BEHIND,  /* the primary has lost what its secondary applied, and is stale */
};

struct recovery {
    enum outcome outcome;
    uint64_t keep_osn; /* the secondary keeps its records up to here, and drops the rest */
};

/* `same_rank`: the secondary last followed this very primary, in its present epoch. It gives
 * OUTCOME_SNAPSHOT_RESYNC wherever a map could do; the caller checks that it has one. */
struct recovery recovery_decide(const struct position *primary, const struct position *secondary,
                                bool same_rank);
/* Whether the logs alone cannot make the copies equal. */
bool outcome_is_resync(enum outcome outcome);
const char *outcome_name(enum outcome outcome);

void put_position(struct buffer *buffer, const struct position *position);
void get_position(struct reader *reader, struct position *position);

/* What a copy must remember apart from its content: identity, role, history and settings. */
#pragma once

#include "base/superblock.h"
#include "quorum/role_state.h"
#include "repl/replica.h"
#include "resync/history.h"

#define META_NAME "meta"

struct meta {
    struct id directory, copy;
    uint32_t root_uid, root_gid;
    struct role_record role;
    struct history history;

    bool paired;
    struct replica_peer peer;                     /* its `copy` is unset until the two have met */
    char peer_claimed_address[ADDRESS_TEXT_SIZE]; /* a change means that the peer has moved */

    bool partial;           /* a resync has begun to change the store, and the log is void */
    bool damaged;           /* the log lost records; only a resync or the operator clears this */
    bool kept_diverged;     /* SNAPSHOT_DIVERGED waits for the operator */
    uint64_t promoting_osn; /* a store at this OSN is a promoted standby view */
    uint64_t promise_ms;    /* no lease that this copy has granted was longer */
    struct settings settings;
    uint64_t torn_osn; /* see struct position; zero once the peer's log has been matched */
    int64_t made_ns;   /* wall clock; zero if unknown */
};

static inline bool meta_is_whole(const struct meta *meta)
{
    return !meta->partial && !meta->damaged;
}

/* Whether a crash came between restoring a standby view and taking the role. The log is void then.
 */
static inline bool meta_view_was_promoted(const struct meta *meta, const struct store *store)
{
    return meta->promoting_osn != 0 && meta->promoting_osn == store_applied_osn(store);
}

extern const struct superblock_format meta_format;

void meta_encode(struct buffer *buffer, const struct meta *meta);
/* Frees `value`. */
int meta_decode(struct buffer *value, struct meta *meta, struct error *error);

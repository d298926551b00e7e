/* What the parts behind resync/integrity/integrity.h share. Each part is a state machine: events
 * only change its state, its `advance` does what has become possible, and callers hear of the
 * outcome last of all, from integrity_run. Their callbacks may therefore do anything but free it.
 */
#pragma once

#include "resync/integrity/deep.h"
#include "resync/integrity/heal.h"
#include "resync/integrity/integrity.h"
#include "resync/integrity/verify.h"

/* Each body starts with the 64-bit tag of the exchange. One for an unknown tag is late, and is
 * ignored. docs/internals/verify.md describes them. */
enum {
    MESSAGE_FETCH = MESSAGE_INTEGRITY,
    MESSAGE_FETCHED,

    MESSAGE_VERIFY_BEGIN = MESSAGE_INTEGRITY + 8,
    MESSAGE_VERIFY_QUERY,
    MESSAGE_VERIFY_DETAIL,
    MESSAGE_VERIFY_KEEP,
    MESSAGE_VERIFY_END,
    MESSAGE_VERIFY_REPLY,

    MESSAGE_DEEP_BEGIN = MESSAGE_INTEGRITY + 16,
    MESSAGE_DEEP_END,
    MESSAGE_DEEP_STATS,
};

/* How long a verify waits for the peer's next message. */
#define PEER_TIMEOUT_MS 60000

/* What SLOT_VERIFY holds. */
struct verify_state {
    int64_t last_verify_ns, last_deep_verify_ns;
    struct scrub_cursor scrub_cursor;
    bool suspects_damage; /* since version 2 */
};

struct integrity {
    struct integrity_config config;
    bool connected, stopped;
    uint64_t awaited_until_ms; /* see integrity_await_peer */
    bool session_ended;        /* and the parts have yet to hear of it */
    bool busy; /* a part is at work, and may be in a store function that calls `failed` */
    unsigned jobs;
    struct job wake;
    bool waking;
    struct verify_state verify_state;
    struct list finished; /* verify runs whose caller is to be told */
    struct healer healer;
    struct verifier verifier;
    struct deep deep;
};

/* Advances all parts, and then calls back. */
void integrity_run(struct integrity *integrity);
/* Has integrity_run called after the present round of events. */
void integrity_wake(struct integrity *integrity);
/* The job's `done` ends with integrity_job_done. */
void integrity_start_job(struct integrity *integrity, struct job *job);
void integrity_job_done(struct integrity *integrity);

void integrity_send(struct integrity *integrity, uint8_t type, uint64_t tag, struct bytes body);
void integrity_event(struct integrity *integrity, const char *format, ...) PRINTF_LIKE(2);
void integrity_save_verify_state(struct integrity *integrity);
/* Random, and never zero. */
uint64_t integrity_new_tag(struct integrity *integrity);
/* Moves the verify run to `finished`. `cause` explains a result that is not zero. */
void integrity_finish(struct integrity *integrity, struct verify_run *verify_run, int result,
                      const char *cause);

static inline uint64_t integrity_now_ms(const struct integrity *integrity)
{
    return host_now_ms(integrity->config.host);
}

static inline int64_t integrity_wall_ns(const struct integrity *integrity)
{
    return integrity->config.host->wall_ns(integrity->config.host);
}

/* Proves that the copies agree and repairs damaged blocks: verify, deep verify and healing. One for
 * each copy, on its host's thread. */
#pragma once

#include "base/wire.h"
#include "fs/request.h"
#include "fs/store.h"

struct integrity;

struct integrity_config {
    struct host *host;
    struct store *store;
    struct wire *wire;
    struct disk *evidence; /* where the two sides of a mismatch are written down */
    void *context;
    /* Puts a MARKER_VERIFY with this tag into the stream, soon. It is lost if the session ends. */
    void (*mark)(void *context, uint64_t tag);
    /* Something that an operator should hear of. */
    void (*event)(void *context, const char *text);
};

struct integrity *integrity_new(const struct integrity_config *config);
/* Whether none of its jobs is running. */
bool integrity_idle(const struct integrity *integrity);
/* Ends all that waits or runs with -ENOTCONN, and starts nothing more. */
void integrity_stop(struct integrity *integrity);
/* Only when idle, or when the host will run no further job, and before the store is closed. */
void integrity_free(struct integrity *integrity);

/* Whether messages reach the peer. Losing it ends verifies and heals with -ENOTCONN. */
void integrity_set_connected(struct integrity *integrity, bool connected);
/* The peer may be back soon: for this long, heals wait for it instead of ending. */
void integrity_await_peer(struct integrity *integrity, uint64_t timeout_ms);
/* A message of type MESSAGE_INTEGRITY or above. -EPROTO ends the session. */
int integrity_receive(struct integrity *integrity, uint8_t type, struct reader *body);
/* The store has just applied a MARKER_VERIFY. On both nodes, also during recovery. */
void integrity_marker(struct integrity *integrity, uint64_t tag, bool primary);
/* Does what is due, and returns the milliseconds until it wants to be called again. */
uint32_t integrity_tick(struct integrity *integrity);

/* Fetches a damaged block from the peer by its checksum and rewrites it. Calls `done` later with 0
 * if the read is worth repeating, or with an error if there is no good copy. */
void integrity_heal(struct integrity *integrity, file_id file, uint64_t block,
                    void (*done)(void *context, int result), void *context);

/* The caller owns this until `done`, which is never called from within integrity_verify. */
struct verify {
    bool deep;           /* both nodes also reread all data, and heal what they can */
    uint64_t rate_bytes; /* of that, per second; zero is unthrottled */
    bool alone;          /* no peer is in sync: only the deep part, on this node */
    bool paired;         /* then a run that was unfinished stays so, for the peer's sake */
    void (*done)(struct verify *verify);

    int result;           /* zero if it ran to the end, whatever it found */
    uint64_t differences; /* between the copies */
    uint64_t unrepaired;  /* blocks that are damaged still */
    struct error summary; /* names the first path and range, or why it did not end */
    struct buffer report; /* a JSON object; the caller frees it */
};

/* On the primary, while records stream to the peer. A deep verify does not hold up plain ones. */
void integrity_verify(struct integrity *integrity, struct verify *verify);
/* Makes a deep verify unfinished at its very start, durably with the next destage. One that runs
 * is given up. */
void integrity_demand_deep(struct integrity *integrity);
/* From then until a deep verify has covered both copies. */
bool integrity_suspects_damage(const struct integrity *integrity);
/* Changes the rate of the deep verify that this node leads, if there is one. */
void integrity_set_deep_rate(struct integrity *integrity, uint64_t rate_bytes);

struct integrity_status {
    bool verifying, deep;
    uint64_t deep_bytes_total, deep_bytes_done;
    int64_t last_verify_ns, last_deep_verify_ns; /* wall clock, durable; zero if never */
    bool deep_unfinished;                        /* one was cut short here, whichever node led it */
    uint64_t blocks_repaired;                    /* since integrity_new */
    uint64_t blocks_unrepairable; /* known to be damaged now; it stops counting at 1024 */
};

void integrity_describe(const struct integrity *integrity, struct integrity_status *status);

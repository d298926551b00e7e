/* Fills a third copy from the secondary, so that it can then replace that secondary with a short
 * resync. One *pass* is a digest resync on a connection of its own, while the pair stays in sync.
 * Changes that arrive meanwhile are left to the next pass, so clients never wait for it.
 *
 * What a pass leaves is a mix of moments. The third copy therefore stays partial, and only the
 * primary's own resync and verify make it whole. The directory's thread only. */
#pragma once

#include "repl/replica.h"
#include "resync/receiver.h"
#include "resync/sender.h"

enum prefill_phase {
    PREFILL_IDLE,
    PREFILL_SENDING,
    PREFILL_ENDING, /* all is sent, and the other side has yet to say that it has finished */
    PREFILL_RECEIVING,
};

struct prefill {
    enum prefill_phase phase;
    struct wire *wire;     /* borrowed until the phase is PREFILL_IDLE again */
    struct sender *sender; /* made at its first use */
    struct wire relay;     /* the sender's, which outlives each pass's */
    struct receiver receiver;
    bool trusted; /* no crash has cut an earlier patch short in this copy */

    /* Of the last pass. */
    int result;
    struct error error;
    struct sender_status sent;
    uint64_t wire_bytes;
};

/* For the daemon. */

/* These begin a pass: on a secondary that is in sync, and on a copy that has never been whole. */
int prefill_send(struct replica *replica, struct wire *wire, struct error *error);
/* `primary` becomes the copy's peer: the roles may have changed since the last pass. */
int prefill_receive(struct replica *replica, struct wire *wire, const struct replica_peer *primary,
                    struct error *error);
void prefill_take_message(struct replica *replica, struct bytes message);
/* Ends the pass as a failure, if one runs. */
void prefill_abort(struct replica *replica, const char *reason);
const struct prefill *prefill_of(const struct replica *replica);

/* For the other parts. A pass must be aborted before a session begins or ends. */

/* Returns the milliseconds until there is more to do without an event. */
uint32_t prefill_run(struct replica *replica);
void prefill_free(struct replica *replica);

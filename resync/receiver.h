/* The secondary's side of a resync. Patches go straight to the store, past the log: one that a
 * power cut takes is sent again, since its progress is durable together with it. No I/O of its
 * own; the directory's thread only. */
#pragma once

#include "base/list.h"
#include "base/wire.h"
#include "resync/progress.h"

struct receiver {
    struct host *host;
    struct store *store; /* NULL while no resync runs */
    struct wire *wire;
    struct list patches; /* staged, and waiting to be applied */
    uint64_t waiting_bytes;
    uint64_t applied_serial, durable_serial;
    uint64_t destage_number, destage_serial, destage_ms;
    bool ready, at_end, ack_due;
};

/* The store must have nothing staged. Once it is destaged, the primary hears that this side is
 * ready. */
void receiver_start(struct receiver *receiver, struct host *host, struct store *store,
                    struct wire *wire);
/* Forgets the patches that were not applied. Does nothing if no resync runs. */
void receiver_stop(struct receiver *receiver);
/* MESSAGE_PATCH or MESSAGE_RESYNC_QUERY. An error, such as -ENOSPC, ends the session. */
int receiver_receive(struct receiver *receiver, uint8_t type, struct reader *body);
/* Applies, destages and acknowledges what it can. */
void receiver_run(struct receiver *receiver);
/* Whether the walk has ended and every patch is applied. */
bool receiver_drained(const struct receiver *receiver);

/* The primary's side of a resync. It walks the change map and sends the present content of what is
 * marked, as patches. Meanwhile the primary commits alone, and each change that the walk would not
 * meet goes into the same stream, so one pass is enough. No I/O of its own; the directory's thread
 * only. */
#pragma once

#include "resync/integrity/integrity.h"
#include "resync/progress.h"

struct sender;

struct sender_config {
    struct host *host;
    struct store *store;
    struct wire *wire;
    struct integrity *integrity;
    uint64_t *sent_bytes; /* counts what goes on the wire */
    void *context;
    /* Call sender_run soon. */
    void (*wake)(void *context);
    const struct history *history; /* see progress_bind; NULL leaves the progress unbound */
};

struct sender *sender_new(const struct sender_config *config);
/* Only when the store and integrity will call nothing back. */
void sender_free(struct sender *sender);

/* Begins once the secondary is ready. The map must be active. With `compare` the digests complete
 * it; otherwise it must cover a copy with this progress. */
void sender_start(struct sender *sender, bool compare, const struct progress *progress);
void sender_stop(struct sender *sender);
bool sender_active(const struct sender *sender);

/* MESSAGE_RESYNC_READY, _ANSWER or MESSAGE_PATCH_ACK. An error ends the session. */
int sender_receive(struct sender *sender, uint8_t type, struct reader *body);
/* The store has just applied this change. */
void sender_forward(struct sender *sender, uint64_t osn, struct bytes change);
/* Does a few milliseconds of work. `rate_bytes` is per second; zero yields to clients instead.
 * Returns the milliseconds until there is more to do without a message, or an error. */
int sender_run(struct sender *sender, uint64_t rate_bytes);

/* Whether the secondary has everything that was applied up to the last sender_run. */
bool sender_finished(const struct sender *sender);
/* Whether a patch of this session is durable on the secondary. */
bool sender_has_delivered(const struct sender *sender);
/* Whether clients may add to the stream. */
bool sender_has_room(const struct sender *sender);
/* How long the secondary has acknowledged nothing while clients wait for that. */
uint64_t sender_stalled_ms(const struct sender *sender);
/* All that the secondary has acknowledged, in any session. */
uint64_t sender_acked_bytes(const struct sender *sender);

struct sender_status {
    uint64_t bytes_total, bytes_done;
    int64_t eta_seconds; /* negative if unknown */
};

struct sender_status sender_describe(const struct sender *sender);

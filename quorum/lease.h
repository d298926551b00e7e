/* The lease that a secondary grants its primary, and the heartbeats that carry it. Heartbeats have
 * their own thread and connection, so that they never wait behind data or a disk. Any thread. */
#pragma once

#include <pthread.h>

#include "base/id.h"

#define HEARTBEAT_SIZE_MAX 64
/* A directory's thread or log that makes no progress for this long counts as hung. */
#define STALL_LIMIT_MS 13000

enum lease_part {
    LEASE_IDLE,
    LEASE_ASKING,
    LEASE_GRANTING,
};

struct lease {
    pthread_mutex_t mutex;
    enum lease_part part;
    struct id session; /* heartbeats of any other session are ignored */
    uint32_t duration_ms;
    uint32_t granted_ms; /* of the last grant; shorter while the peer has an older setting */
    uint64_t alive_ms, next_ask_ms, held_until_ms, promised_until_ms;
};

/* For the heartbeat thread. */

/* Appends a heartbeat to `message` if one is due. Returns the milliseconds until the next call. */
uint32_t lease_ask(struct lease *lease, uint64_t now_ms, struct buffer *message);
/* Takes a heartbeat, and appends the answer, if there is one, to `reply`. */
void lease_receive(struct lease *lease, uint64_t now_ms, struct bytes message,
                   struct buffer *reply);

/* For the directory's thread. */

/* An earlier run of this node may have promised until `promised_until_ms`. */
void lease_init(struct lease *lease, uint64_t promised_until_ms);
void lease_destroy(struct lease *lease);
/* A lease that is held ends with its session. A promise stands. */
void lease_take_part(struct lease *lease, enum lease_part part, struct id session,
                     uint32_t duration_ms);
/* The node was making progress at `alive_ms`. Heartbeats stop STALL_LIMIT_MS after that, so that
 * the peer of a hung node goes on. */
void lease_keep_alive(struct lease *lease, uint64_t alive_ms);
uint64_t lease_held_until_ms(struct lease *lease);
uint64_t lease_promised_until_ms(struct lease *lease);

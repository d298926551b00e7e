/* The ordered stream of messages between the two copies of a directory. A message is its type in
 * one byte, then its body. docs/internals/protocol.md describes each. */
#pragma once

#include "base/codec.h"

#define MESSAGE_SIZE_MAX (2 * MIB)

enum message_type {
    MESSAGE_HELLO = 1,
    MESSAGE_RECOVERY_PLAN,
    MESSAGE_STATE_UPDATE,
    MESSAGE_STATE_ACK,
    MESSAGE_GOODBYE,
    MESSAGE_COMMAND,
    MESSAGE_RESULT,
    MESSAGE_CHECKPOINTED,
    /* These need FEATURE_FITNESS. */
    MESSAGE_FITNESS,
    MESSAGE_PROBE,
    MESSAGE_PROBE_REPLY,
    MESSAGE_CHECKPOINT = 15, /* needs FEATURE_CHECKPOINT */

    MESSAGE_RECORD = 16,
    MESSAGE_ACK,
    MESSAGE_COMMIT,
    MESSAGE_ROOM, /* needs FEATURE_ROOM */

    MESSAGE_RESYNC_READY = 32,
    MESSAGE_PATCH,
    MESSAGE_PATCH_ACK,
    MESSAGE_RESYNC_END,
    MESSAGE_RESYNC_QUERY,
    MESSAGE_RESYNC_ANSWER,

    /* From here on, resync/integrity/integrity.h. */
    MESSAGE_INTEGRITY = 64,
};

struct wire {
    /* Queues one message whose body is `head` and then `tail`. Never calls back, and does nothing
     * without a connection. Senders bound what they have outstanding. */
    void (*send)(struct wire *wire, uint8_t type, struct bytes head, struct bytes tail);
    /* Optional: what is queued should leave now, since the caller has slow work ahead. */
    void (*flush)(struct wire *wire);
};

/* Sends the buffer as a message's body, and frees it. */
static inline void wire_send(struct wire *wire, uint8_t type, struct buffer *body)
{
    wire->send(wire, type, buffer_bytes(body), (struct bytes){0});
    buffer_free(body);
}

static inline void wire_flush(struct wire *wire)
{
    if (wire->flush != NULL)
        wire->flush(wire);
}

/* An authenticated, encrypted, ordered stream of messages over TCP; docs/internals/connections.md
 * has the format. A channel belongs to its loop's thread. No function here calls back, and every
 * callback may call any function here, channel_close included. */
#pragma once

#include "base/key.h"
#include "base/net.h"

#define CHANNEL_MESSAGE_MAX (2 * MIB + 64 * KIB)
#define CHANNEL_HANDSHAKE_TIMEOUT_MS 5000

struct channel;

/* Copied. */
struct channel_handler {
    void *context;
    /* A dialled channel is authenticated and may be sent on. May be NULL. */
    void (*opened)(void *context, struct channel *channel);
    /* The message is valid until this returns, even if the channel is closed meanwhile; after
     * channel_detach, only until the channel is passed on. */
    void (*received)(void *context, struct channel *channel, struct bytes message);
    /* The channel has ended or never opened. It is freed when this returns (channel_close is
     * harmless here). -EKEYREJECTED: wrong key. -EPROTONOSUPPORT: another protocol version.
     * -EPROTO: not the replicafs service that was asked for. -EBADMSG: an altered or replayed
     * frame. -ETIMEDOUT, -ECONNREFUSED, -ECONNRESET and the like: the network. */
    void (*closed)(void *context, struct channel *channel, int code, const struct error *error);
};

/* Connects and authenticates within `timeout_ms`; then `opened` or `closed` runs. */
struct channel *channel_dial(struct loop *loop, struct keyring *keyring,
                             enum channel_service service, const char *address, uint64_t timeout_ms,
                             const struct channel_handler *handler);
/* Sends what the socket takes of the queue, and frees the channel. No callback follows. It also
 * takes a channel that is still dialling, or detached. */
void channel_close(struct channel *channel);

/* Queue one message, made of the parts, on an open channel. It leaves at the end of the loop's
 * round, or at once if much is waiting. The queue has no limit: senders bound it. */
void channel_send(struct channel *channel, struct bytes head, struct bytes tail);
void channel_send_parts(struct channel *channel, const struct bytes *parts, size_t count);
/* Hands the queue to the socket now, ahead of slow work in the same round. */
void channel_flush(struct channel *channel);
/* Queued bytes that the socket has not taken. */
size_t channel_backlog(const struct channel *channel);

void channel_set_handler(struct channel *channel, const struct channel_handler *handler);
/* Takes an open channel off its loop, with what it has queued in both directions. It may be passed
 * to another thread at once, also from within `received`. */
void channel_detach(struct channel *channel);
/* Call it on the new loop's thread. */
void channel_attach(struct channel *channel, struct loop *loop,
                    const struct channel_handler *handler);

/* Of an open channel. */
const union address *channel_peer_address(const struct channel *channel);
const char *channel_cipher_name(const struct channel *channel);

/* Accepts and authenticates connections, and logs why it refuses one. Connections that have not
 * authenticated are few, small and short-lived, and the idlest make way for new ones. */
#define LISTENER_PENDING_MAX 128

struct listener;

/* `accepted` owns the channel: it must set a handler, detach it or close it. May block to resolve
 * `address`. */
int listener_open(struct loop *loop, struct keyring *keyring, enum channel_service service,
                  const char *address, void (*accepted)(void *context, struct channel *channel),
                  void *context, struct listener **listener, struct error *error);
/* Leaves accepted channels alone. */
void listener_close(struct listener *listener);
const union address *listener_address(const struct listener *listener);

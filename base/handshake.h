/* The opening of a channel on a connected socket. It allocates nothing, and reads no byte beyond
 * its own. Private to the channel and the listener. */
#pragma once

#include "base/cipher.h"
#include "base/loop.h"
#include "base/noise.h"

#define CHANNEL_VERSION 1
#define PREAMBLE_SIZE 10
#define GREETING_SIZE (PREAMBLE_SIZE + NOISE_OVERHEAD + 1) /* the hello, or its answer */

enum handshake_stage {
    HANDSHAKE_AWAIT_HELLO,
    HANDSHAKE_AWAIT_ANSWER,
    HANDSHAKE_AWAIT_CONFIRMATION, /* a hello can be a replay; this cannot */
};

/* What the two ends have agreed. */
struct handshake_result {
    int fd;
    enum cipher_kind cipher;
    struct key send_key, receive_key;
};

struct handshake {
    /* The caller sets these three. */
    struct loop *loop;
    enum channel_service service;
    /* Runs once, and must call handshake_end. With 0 the callee may take `session.fd`. The codes
     * are those of a channel's `closed`. */
    void (*done)(struct handshake *handshake, int code, const struct error *error);

    struct handshake_result session;
    enum handshake_stage stage;
    struct keyring *keyring;
    struct watch watch;
    struct timer timer;
    struct noise noise;
    uint8_t input[GREETING_SIZE];
    size_t input_size;
};

/* Both take over `fd`, and never call back. */
void handshake_initiate(struct handshake *handshake, int fd, const struct key *key,
                        uint64_t timeout_ms);
void handshake_respond(struct handshake *handshake, int fd, struct keyring *keyring,
                       uint64_t timeout_ms);
/* Stops it, wipes its secrets, and closes `session.fd` unless that is negative. */
void handshake_end(struct handshake *handshake);

/* Makes an open channel with no handler of a finished handshake, and takes its socket. */
struct channel;
int channel_adopt(struct handshake *handshake, struct channel **channel, struct error *error);

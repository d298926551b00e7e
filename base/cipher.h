/* Seals or opens the frames of one direction of a channel, each in as many pieces as the caller
 * likes. The nonce counts frames, so one that is repeated, dropped or moved does not open. */
#pragma once

#include "base/key.h"

#define FRAME_HEADER_SIZE 4 /* the message's length */
#define FRAME_TAG_SIZE 16
/* Both ends move to a new key after the frame that reaches this, well within AES-GCM's limits. */
#define REKEY_BYTES (16 * GIB)

/* Bits, so that they also make a set. */
enum cipher_kind {
    CIPHER_CHACHA20_POLY1305 = 1 << 0,
    CIPHER_AES_256_GCM = 1 << 1,
};

struct cipher {
    struct evp_cipher_ctx_st *context;
    enum cipher_kind kind;
    bool sealing;
    struct key key;
    uint64_t frames, bytes_under_key;
};

/* Those that are fast and safe on this CPU. */
unsigned cipher_kinds(void);
const char *cipher_name(enum cipher_kind kind);

/* False if OpenSSL, as it is configured here, lacks the cipher. */
bool cipher_init(struct cipher *cipher, enum cipher_kind kind, const struct key *key, bool sealing);
void cipher_destroy(struct cipher *cipher);
void cipher_begin(struct cipher *cipher, const uint8_t header[FRAME_HEADER_SIZE]);
/* `to` may be `from`. What is opened must not be used until cipher_end has returned true. */
void cipher_update(struct cipher *cipher, uint8_t *to, const uint8_t *from, size_t size);
/* Writes the tag, or checks it. */
bool cipher_end(struct cipher *cipher, uint8_t tag[FRAME_TAG_SIZE]);

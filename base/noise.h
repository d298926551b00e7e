/* Noise_NNpsk0_25519_ChaChaPoly_SHA256 of the Noise Protocol Framework, revision 34. No I/O.
 *
 *     -> psk, e
 *     <- e, ee */
#pragma once

#include "base/codec.h"
#include "base/key.h"

#define NOISE_TAG_SIZE 16
#define NOISE_OVERHEAD (KEY_SIZE + NOISE_TAG_SIZE) /* of a message over its payload */

struct noise {
    struct key chain, hash, secret, remote;
    bool has_sent, has_received;
};

/* `secret` is this side's ephemeral key: fresh random bytes. */
void noise_init(struct noise *noise, struct bytes prologue, const struct key *psk,
                const struct key *secret);
/* The initiator writes and then reads; the responder reads and then writes. False: the other side
 * has another key, or sent something bad. */
bool noise_write(struct noise *noise, struct bytes payload, uint8_t *message);
bool noise_read(struct noise *noise, struct bytes message, uint8_t *payload);
/* After both messages: the initiator's sending key, and then the responder's. */
void noise_split(const struct noise *noise, struct key keys[2]);
/* The first transport message under a key, with an empty payload. */
void noise_confirm(const struct key *key, uint8_t tag[NOISE_TAG_SIZE]);

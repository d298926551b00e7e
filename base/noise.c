#include "base/noise.h"

#include <sodium.h>
#include <string.h>

static const char protocol_name[] = "Noise_NNpsk0_25519_ChaChaPoly_SHA256";
/* Each key of this pattern encrypts once. */
static const uint8_t first_nonce[crypto_aead_chacha20poly1305_ietf_NPUBBYTES];

static void hkdf(const struct key *chain, struct bytes input, struct key *outputs, uint8_t count)
{
    struct key secret;
    uint8_t block[KEY_SIZE + 1];
    crypto_auth_hmacsha256(secret.bytes, input.data, input.size, chain->bytes);
    for (uint8_t i = 0; i < count; i++) {
        size_t size = i == 0 ? 0 : KEY_SIZE;
        block[size] = i + 1;
        crypto_auth_hmacsha256(outputs[i].bytes, block, size + 1, secret.bytes);
        memcpy(block, outputs[i].bytes, KEY_SIZE);
    }
    sodium_memzero(&secret, sizeof(secret));
    sodium_memzero(block, sizeof(block));
}

static void mix_hash(struct noise *noise, const uint8_t *data, size_t size)
{
    crypto_hash_sha256_state state;
    crypto_hash_sha256_init(&state);
    crypto_hash_sha256_update(&state, noise->hash.bytes, KEY_SIZE);
    crypto_hash_sha256_update(&state, data, size);
    crypto_hash_sha256_final(&state, noise->hash.bytes);
}

static void mix_key(struct noise *noise, const uint8_t *input, struct key *cipher_key)
{
    struct key outputs[2];
    hkdf(&noise->chain, (struct bytes){input, KEY_SIZE}, outputs, 2);
    noise->chain = outputs[0];
    *cipher_key = outputs[1];
    sodium_memzero(outputs, sizeof(outputs));
}

void noise_init(struct noise *noise, struct bytes prologue, const struct key *psk,
                const struct key *secret)
{
    *noise = (struct noise){.secret = *secret};
    crypto_hash_sha256(noise->hash.bytes, (const uint8_t *)protocol_name, strlen(protocol_name));
    noise->chain = noise->hash;
    mix_hash(noise, prologue.data, prologue.size);

    struct key outputs[2]; /* the third would be a cipher key that "e" replaces unused */
    hkdf(&noise->chain, (struct bytes){psk->bytes, KEY_SIZE}, outputs, 2);
    noise->chain = outputs[0];
    mix_hash(noise, outputs[1].bytes, KEY_SIZE);
    sodium_memzero(outputs, sizeof(outputs));
}

/* The token "e", and "ee" once both ephemeral keys are known. */
static bool mix_ephemeral(struct noise *noise, const uint8_t *public_key, struct key *cipher_key)
{
    mix_hash(noise, public_key, KEY_SIZE);
    mix_key(noise, public_key, cipher_key);
    if (!noise->has_sent || !noise->has_received)
        return true;
    uint8_t shared[KEY_SIZE] = {0};
    bool good = crypto_scalarmult(shared, noise->secret.bytes, noise->remote.bytes) == 0;
    mix_key(noise, shared, cipher_key);
    sodium_memzero(shared, sizeof(shared));
    sodium_memzero(&noise->secret, sizeof(noise->secret));
    return good;
}

bool noise_write(struct noise *noise, struct bytes payload, uint8_t *message)
{
    struct key key;
    noise->has_sent = true;
    crypto_scalarmult_base(message, noise->secret.bytes);
    bool good = mix_ephemeral(noise, message, &key);
    crypto_aead_chacha20poly1305_ietf_encrypt(message + KEY_SIZE, NULL, payload.data, payload.size,
                                              noise->hash.bytes, KEY_SIZE, NULL, first_nonce,
                                              key.bytes);
    mix_hash(noise, message + KEY_SIZE, payload.size + NOISE_TAG_SIZE);
    sodium_memzero(&key, sizeof(key));
    return good;
}

bool noise_read(struct noise *noise, struct bytes message, uint8_t *payload)
{
    ASSERT(message.size >= NOISE_OVERHEAD);
    struct key key;
    noise->has_received = true;
    memcpy(noise->remote.bytes, message.data, KEY_SIZE);
    bool good = mix_ephemeral(noise, message.data, &key) &&
                crypto_aead_chacha20poly1305_ietf_decrypt(
                    payload, NULL, NULL, message.data + KEY_SIZE, message.size - KEY_SIZE,
                    noise->hash.bytes, KEY_SIZE, first_nonce, key.bytes) == 0;
    mix_hash(noise, message.data + KEY_SIZE, message.size - KEY_SIZE);
    sodium_memzero(&key, sizeof(key));
    return good;
}

void noise_split(const struct noise *noise, struct key keys[2])
{
    hkdf(&noise->chain, (struct bytes){(const uint8_t *)"", 0}, keys, 2);
}

void noise_confirm(const struct key *key, uint8_t tag[NOISE_TAG_SIZE])
{
    crypto_aead_chacha20poly1305_ietf_encrypt(tag, NULL, (const uint8_t *)"", 0, NULL, 0, NULL,
                                              first_nonce, key->bytes);
}

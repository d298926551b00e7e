#include "base/cipher.h"

#include <openssl/evp.h>
#include <sodium.h>
#include <string.h>
#include <sys/auxv.h>

#include "base/codec.h"

static bool cpu_has_aes_gcm(void)
{
#if defined(__aarch64__)
    return (getauxval(AT_HWCAP) & HWCAP_AES) && (getauxval(AT_HWCAP) & HWCAP_PMULL);
#else
    return crypto_aead_aes256gcm_is_available();
#endif
}

unsigned cipher_kinds(void)
{
    return CIPHER_CHACHA20_POLY1305 | (cpu_has_aes_gcm() ? CIPHER_AES_256_GCM : 0);
}

const char *cipher_name(enum cipher_kind kind)
{
    return kind == CIPHER_AES_256_GCM ? "AES-256-GCM" : "ChaCha20-Poly1305";
}

/* One way, so that the present key does not open what went before. */
static void next_key(struct cipher *cipher)
{
    const char *name = cipher_name(cipher->kind);
    struct key next;
    crypto_auth_hmacsha256(next.bytes, (const uint8_t *)name, strlen(name), cipher->key.bytes);
    cipher->key = next;
    cipher->bytes_under_key = 0;
    sodium_memzero(&next, sizeof(next));
}

bool cipher_init(struct cipher *cipher, enum cipher_kind kind, const struct key *key, bool sealing)
{
    *cipher = (struct cipher){
        .context = EVP_CIPHER_CTX_new(), .kind = kind, .sealing = sealing, .key = *key};
    next_key(cipher);
    const EVP_CIPHER *type =
        kind == CIPHER_AES_256_GCM ? EVP_aes_256_gcm() : EVP_chacha20_poly1305();
    return cipher->context != NULL &&
           EVP_CipherInit_ex(cipher->context, type, NULL, cipher->key.bytes, NULL, sealing) == 1;
}

void cipher_destroy(struct cipher *cipher)
{
    EVP_CIPHER_CTX_free(cipher->context);
    sodium_memzero(cipher, sizeof(*cipher));
}

void cipher_begin(struct cipher *cipher, const uint8_t header[FRAME_HEADER_SIZE])
{
    bool rekey = cipher->bytes_under_key >= REKEY_BYTES;
    if (rekey)
        next_key(cipher);
    cipher->bytes_under_key += FRAME_HEADER_SIZE + load_be32(header) + FRAME_TAG_SIZE;

    uint8_t nonce[12] = {0};
    int size;
    store_be64(nonce + 4, cipher->frames++);
    bool done = EVP_CipherInit_ex(cipher->context, NULL, NULL, rekey ? cipher->key.bytes : NULL,
                                  nonce, -1) == 1 &&
                EVP_CipherUpdate(cipher->context, NULL, &size, header, FRAME_HEADER_SIZE) == 1;
    ASSERT(done);
}

void cipher_update(struct cipher *cipher, uint8_t *to, const uint8_t *from, size_t size)
{
    int done = 0;
    if (size > 0)
        EVP_CipherUpdate(cipher->context, to, &done, from, (int)size);
    ASSERT((size_t)done == size);
}

bool cipher_end(struct cipher *cipher, uint8_t tag[FRAME_TAG_SIZE])
{
    EVP_CIPHER_CTX *context = cipher->context;
    uint8_t nothing[EVP_MAX_BLOCK_LENGTH];
    int size;
    if (!cipher->sealing)
        return EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_AEAD_SET_TAG, FRAME_TAG_SIZE, tag) == 1 &&
               EVP_CipherFinal_ex(context, nothing, &size) == 1;
    bool done = EVP_CipherFinal_ex(context, nothing, &size) == 1 &&
                EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_AEAD_GET_TAG, FRAME_TAG_SIZE, tag) == 1;
    ASSERT(done);
    return true;
}

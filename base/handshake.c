#include "base/handshake.h"

#include <sodium.h>
#include <sys/epoll.h>
#include <sys/socket.h>
#include <unistd.h>

static const uint8_t magic[8] = {'R', 'E', 'P', 'L', 'I', 'C', 'A', 'F'};

/* The preamble is the same in every version, so that any two can tell each other apart. */
enum {
    AT_VERSION = 8,
    AT_SERVICE = 9, /* in a hello */
    AT_VERDICT = 9, /* in an answer */
};

enum handshake_verdict {
    VERDICT_WELCOME,
    VERDICT_WRONG_KEY,
    VERDICT_WRONG_VERSION,
    VERDICT_WRONG_SERVICE,
};

/* A step returns this, or 0 when the handshake is complete, or a negative errno. */
enum {
    NEED_MORE = 1,
};

static const char *service_name(enum channel_service service)
{
    if (service == SERVICE_GUEST)
        return "replica-ft";
    return service == SERVICE_NODE ? "node" : "witness";
}

static void put_preamble(uint8_t *message, uint8_t last)
{
    memcpy(message, magic, sizeof(magic));
    message[AT_VERSION] = CHANNEL_VERSION;
    message[AT_SERVICE] = last;
}

/* A new socket takes these few bytes at once. If not, it is dead and the next read says so. */
static void transmit(struct handshake *handshake, const uint8_t *data, size_t size)
{
    if (send(handshake->session.fd, data, size, MSG_NOSIGNAL) != (ssize_t)size)
        shutdown(handshake->session.fd, SHUT_RDWR);
}

static void refuse(struct handshake *handshake, enum handshake_verdict verdict)
{
    uint8_t answer[PREAMBLE_SIZE];
    put_preamble(answer, verdict);
    transmit(handshake, answer, sizeof(answer));
}

static void start_noise(struct handshake *handshake, const uint8_t *hello, const struct key *key)
{
    struct key secret;
    randombytes_buf(secret.bytes, sizeof(secret.bytes));
    noise_init(&handshake->noise, (struct bytes){hello, PREAMBLE_SIZE}, key, &secret);
    sodium_memzero(&secret, sizeof(secret));
}

static bool read_greeting(struct handshake *handshake, uint8_t *ciphers)
{
    struct bytes message = {handshake->input + PREAMBLE_SIZE, GREETING_SIZE - PREAMBLE_SIZE};
    return noise_read(&handshake->noise, message, ciphers);
}

static void agree(struct handshake *handshake, uint8_t ciphers, bool initiator)
{
    struct key keys[2];
    noise_split(&handshake->noise, keys);
    handshake->session.send_key = keys[!initiator];
    handshake->session.receive_key = keys[initiator];
    handshake->session.cipher = ciphers & cipher_kinds() & CIPHER_AES_256_GCM
                                    ? CIPHER_AES_256_GCM
                                    : CIPHER_CHACHA20_POLY1305;
    sodium_memzero(keys, sizeof(keys));
}

static int check_preamble(struct handshake *handshake, struct error *error)
{
    if (memcmp(handshake->input, magic, MIN(handshake->input_size, sizeof(magic))) != 0)
        return error_set(error, -EPROTO, "it is not a replicafs peer");
    if (handshake->input_size < PREAMBLE_SIZE)
        return NEED_MORE;
    uint8_t version = handshake->input[AT_VERSION];
    if (version == CHANNEL_VERSION)
        return 0;
    if (handshake->stage == HANDSHAKE_AWAIT_HELLO)
        refuse(handshake, VERDICT_WRONG_VERSION);
    bool newer = version > CHANNEL_VERSION;
    return error_set(
        error, -EPROTONOSUPPORT, "it speaks %s protocol (version %u, not %u); upgrade replicafs %s",
        newer ? "a newer" : "an older", version, CHANNEL_VERSION, newer ? "here" : "there");
}

static int wrong_key(const struct handshake *handshake, struct error *error)
{
    return error_set(error, -EKEYREJECTED, "wrong key: %s",
                     handshake->service == SERVICE_NODE
                         ? "the two ends do not have the same cluster key"
                         : "the witness's key was not made from the node's key");
}

static int take_hello(struct handshake *handshake, struct error *error)
{
    if (handshake->input_size < GREETING_SIZE)
        return NEED_MORE;
    if (handshake->input[AT_SERVICE] != handshake->service) {
        refuse(handshake, VERDICT_WRONG_SERVICE);
        return error_set(error, -EPROTO, "it did not ask for a %s",
                         service_name(handshake->service));
    }
    struct key keys[KEYRING_KEYS_MAX];
    unsigned count = keyring_keys(handshake->keyring, handshake->service, keys);
    uint8_t theirs = 0, ours = cipher_kinds(), answer[GREETING_SIZE];
    bool known = false;
    for (unsigned i = 0; i < count && !known; i++) {
        start_noise(handshake, handshake->input, &keys[i]);
        known = read_greeting(handshake, &theirs);
    }
    sodium_memzero(keys, sizeof(keys));
    if (!known ||
        !noise_write(&handshake->noise, (struct bytes){&ours, 1}, answer + PREAMBLE_SIZE)) {
        refuse(handshake, VERDICT_WRONG_KEY);
        return wrong_key(handshake, error);
    }
    put_preamble(answer, VERDICT_WELCOME);
    transmit(handshake, answer, sizeof(answer));
    agree(handshake, theirs, false);
    handshake->stage = HANDSHAKE_AWAIT_CONFIRMATION;
    handshake->input_size = 0;
    return NEED_MORE;
}

static int take_answer(struct handshake *handshake, struct error *error)
{
    switch (handshake->input[AT_VERDICT]) {
    case VERDICT_WELCOME:
        break;
    case VERDICT_WRONG_KEY:
        return wrong_key(handshake, error);
    case VERDICT_WRONG_SERVICE:
        if (handshake->service == SERVICE_GUEST)
            return error_set(error, -EPROTO, "it is a replicafs node or witness, not a replica-ft");
        return error_set(error, -EPROTO, "it is a replicafs %s, not a %s",
                         service_name(SERVICE_NODE + SERVICE_WITNESS - handshake->service),
                         service_name(handshake->service));
    default:
        return error_set(error, -EPROTONOSUPPORT, "it refuses protocol version %u",
                         CHANNEL_VERSION);
    }
    if (handshake->input_size < GREETING_SIZE)
        return NEED_MORE;
    uint8_t theirs, tag[NOISE_TAG_SIZE];
    if (!read_greeting(handshake, &theirs))
        return wrong_key(handshake, error);
    agree(handshake, theirs, true);
    noise_confirm(&handshake->session.send_key, tag);
    transmit(handshake, tag, sizeof(tag));
    return 0;
}

static int take_confirmation(struct handshake *handshake, struct error *error)
{
    if (handshake->input_size < NOISE_TAG_SIZE)
        return NEED_MORE;
    uint8_t tag[NOISE_TAG_SIZE];
    noise_confirm(&handshake->session.receive_key, tag);
    if (sodium_memcmp(tag, handshake->input, sizeof(tag)) != 0)
        return error_set(error, -EBADMSG, "its handshake was altered or replayed");
    return 0;
}

static int step(struct handshake *handshake, struct error *error)
{
    bool confirming = handshake->stage == HANDSHAKE_AWAIT_CONFIRMATION;
    size_t wanted = confirming ? NOISE_TAG_SIZE : GREETING_SIZE;
    ssize_t count = recv(handshake->session.fd, handshake->input + handshake->input_size,
                         wanted - handshake->input_size, 0);
    if (count < 0 && (errno == EAGAIN || errno == EINTR))
        return NEED_MORE;
    if (count <= 0)
        return error_set(error, -ECONNRESET,
                         "it hung up during the handshake: it is stopping, or is not replicafs");
    handshake->input_size += count;
    if (confirming)
        return take_confirmation(handshake, error);
    int result = check_preamble(handshake, error);
    if (result != 0)
        return result;
    return handshake->stage == HANDSHAKE_AWAIT_HELLO ? take_hello(handshake, error)
                                                     : take_answer(handshake, error);
}

static void on_readable(struct watch *watch, uint32_t events)
{
    (void)events;
    struct handshake *handshake = container_of(watch, struct handshake, watch);
    struct error error = {{0}};
    int result = step(handshake, &error);
    if (result == NEED_MORE)
        return;
    loop_watch(handshake->loop, watch, 0);
    handshake->done(handshake, result, &error);
}

static void on_timeout(struct timer *timer)
{
    struct handshake *handshake = container_of(timer, struct handshake, timer);
    struct error error;
    error_set(&error, -ETIMEDOUT, "the handshake timed out: it is frozen, or is not replicafs");
    handshake->done(handshake, -ETIMEDOUT, &error);
}

static void start(struct handshake *handshake, int fd, enum handshake_stage stage,
                  uint64_t timeout_ms)
{
    handshake->session.fd = fd;
    handshake->stage = stage;
    handshake->input_size = 0;
    handshake->watch = (struct watch){.fd = fd, .ready = on_readable};
    handshake->timer = (struct timer){.fire = on_timeout};
    bool watched = loop_watch(handshake->loop, &handshake->watch, EPOLLIN) == 0;
    loop_timer_start(handshake->loop, &handshake->timer, watched ? timeout_ms : 0);
}

void handshake_initiate(struct handshake *handshake, int fd, const struct key *key,
                        uint64_t timeout_ms)
{
    start(handshake, fd, HANDSHAKE_AWAIT_ANSWER, timeout_ms);
    uint8_t ours = cipher_kinds(), hello[GREETING_SIZE];
    put_preamble(hello, handshake->service);
    start_noise(handshake, hello, key);
    noise_write(&handshake->noise, (struct bytes){&ours, 1}, hello + PREAMBLE_SIZE);
    transmit(handshake, hello, sizeof(hello));
}

void handshake_respond(struct handshake *handshake, int fd, struct keyring *keyring,
                       uint64_t timeout_ms)
{
    handshake->keyring = keyring;
    start(handshake, fd, HANDSHAKE_AWAIT_HELLO, timeout_ms);
}

void handshake_end(struct handshake *handshake)
{
    loop_watch(handshake->loop, &handshake->watch, 0);
    loop_timer_stop(handshake->loop, &handshake->timer);
    if (handshake->session.fd >= 0)
        close(handshake->session.fd);
    sodium_memzero(&handshake->noise, sizeof(handshake->noise));
    sodium_memzero(&handshake->session, sizeof(handshake->session));
    handshake->session.fd = -1;
}

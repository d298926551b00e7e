/* The handshake, the frames, and the connect request that follows. The script stands between two
 * real ends: it forwards, drops, alters, repeats and invents bytes. Whatever it does, an end
 * receives nothing but a prefix of what the other sent. */
#include <sodium.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <unistd.h>

#include "base/handshake.h"
#include "cmd/replicad/peer/connect_request.h"
#include "tests/fuzz/fuzz.h"
#include "tests/support/random.h"

#define KEY_FILE SCRATCH "/key"
#define SENT_BYTES_MAX (3 * MIB)

/* Each starts with the number of an end, and all but DO_SEND are about the bytes that it sent. */
enum channel_action {
    DO_FORWARD, /* count, or all for zero */
    DO_SEND,    /* doublings, message */
    DO_DROP,    /* count */
    DO_ALTER,   /* offset, bits */
    DO_REPEAT,  /* how far back, count */
    DO_INVENT,  /* bytes */
    DO_CLOSE,
    ACTIONS,
};

static struct end {
    struct handshake handshake;
    struct channel *channel;
    bool shaking;
    int tap;              /* the other end of its socket */
    struct buffer stream; /* all that it has written there */
    size_t passed;
    struct buffer sent; /* its messages */
    size_t received;    /* of `sent`, by the other end */
} ends[2];

static struct loop *loop;
static struct keyring *keyring;
static struct random chance;

static struct end *other(const struct end *end)
{
    return &ends[end == ends];
}

static void on_received(void *context, struct channel *channel, struct bytes message)
{
    struct end *sender = other(context);
    struct reader sent = reader_of(buffer_bytes(&sender->sent));
    get_span(&sent, sender->received);
    struct bytes expected = get_bytes(&sent);
    ASSERT(!sent.failed && bytes_compare(message, expected) == 0);
    sender->received = sender->sent.size - sent.left;

    struct connect_request connect_request;
    struct connect_answer answer;
    struct error error;
    connect_request_decode(expected, channel, &connect_request, &error);
    answer_decode(expected, &answer);
}

static void on_closed(void *context, struct channel *channel, int code, const struct error *error)
{
    (void)channel;
    struct end *end = context;
    ASSERT(code < 0 && error->text[0] != '\0');
    end->channel = NULL;
}

static void on_handshake(struct handshake *handshake, int code, const struct error *error)
{
    struct end *end = container_of(handshake, struct end, handshake);
    ASSERT(code == 0 || error->text[0] != '\0');
    if (code == 0 && channel_adopt(handshake, &end->channel, NULL) == 0)
        channel_set_handler(end->channel,
                            &(struct channel_handler){end, NULL, on_received, on_closed});
    handshake_end(handshake);
    end->shaking = false;
}

static void settle(void)
{
    for (bool moved = true; moved;) {
        loop_turn(loop);
        moved = false;
        for (struct end *end = ends; end < ends + 2; end++) {
            uint8_t bytes[64 * KIB];
            ssize_t size = recv(end->tap, bytes, sizeof(bytes), 0);
            put_raw(&end->stream, bytes, MAX(size, 0));
            moved |= size > 0;
        }
    }
}

static void pass(struct end *from, const uint8_t *bytes, size_t size)
{
    while (size > 0) {
        ssize_t sent = send(other(from)->tap, bytes, size, MSG_NOSIGNAL);
        if (sent < 0 && errno != EAGAIN)
            return;
        bytes += MAX(sent, 0);
        size -= MAX(sent, 0);
        loop_turn(loop);
    }
}

static void send_message(struct end *end, struct reader *body)
{
    unsigned doublings = get_u8(body);
    size_t size = body->left << (doublings < 240 ? 0 : doublings - 240);
    if (end->channel == NULL || size > CHANNEL_MESSAGE_MAX || end->sent.size > SENT_BYTES_MAX)
        return;
    put_u32(&end->sent, size);
    uint8_t *message = buffer_extend(&end->sent, size);
    memset(message, 0, size);
    get_raw(body, message, body->left);
    channel_send(end->channel, (struct bytes){message, size / 2},
                 (struct bytes){message + size / 2, size - size / 2});
}

static void step(uint8_t action, struct reader *body)
{
    struct end *end = &ends[get_u8(body) % 2];
    size_t waiting = end->stream.size - end->passed;
    action %= ACTIONS;
    if (action == DO_SEND) {
        send_message(end, body);
    } else if (action == DO_INVENT) {
        pass(end, body->at, body->left);
    } else if (action == DO_CLOSE) {
        shutdown(other(end)->tap, SHUT_RDWR);
    } else if (action == DO_REPEAT && end->passed > 0) {
        size_t back = 1 + get_u8(body) % end->passed, count = get_u8(body);
        pass(end, end->stream.data + end->passed - back, MIN(count, back));
    } else if (action == DO_ALTER && waiting > 0) {
        size_t offset = get_u8(body) % waiting;
        end->stream.data[end->passed + offset] ^= get_u8(body);
    } else if (action != DO_REPEAT && waiting > 0) {
        size_t count = get_u8(body);
        count = count == 0 ? waiting : MIN(count, waiting);
        if (action == DO_FORWARD)
            pass(end, end->stream.data + end->passed, count);
        end->passed += count;
    }
    settle();
}

static void begin(void)
{
    chance.state = 1;
    struct key keys[KEYRING_KEYS_MAX];
    keyring_keys(keyring, SERVICE_NODE, keys);
    for (struct end *end = ends; end < ends + 2; end++) {
        int fds[2];
        ASSERT(socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, fds) == 0);
        *end = (struct end){{.loop = loop, .service = SERVICE_NODE, .done = on_handshake},
                            NULL,
                            true,
                            .tap = fds[1]};
        if (end == ends)
            handshake_initiate(&end->handshake, fds[0], &keys[0], UINT32_MAX);
        else
            handshake_respond(&end->handshake, fds[0], keyring, UINT32_MAX);
    }
    settle();
}

static void finish(void)
{
    for (struct end *end = ends; end < ends + 2; end++) {
        if (end->shaking)
            handshake_end(&end->handshake);
        channel_close(end->channel);
        close(end->tap);
        buffer_free(&end->stream);
        buffer_free(&end->sent);
    }
}

static void fill_predictably(void *const bytes, const size_t size)
{
    random_fill(&chance, bytes, size);
}

static uint32_t next_predictably(void)
{
    return (uint32_t)random_next(&chance);
}

/* With the same keys in every run, a recorded handshake stays valid. */
void fuzz_prepare(void)
{
    static randombytes_implementation predictable = {.random = next_predictably,
                                                     .buf = fill_predictably};
    isolate();
    randombytes_set_implementation(&predictable);
    ASSERT(loop_new(&loop, NULL) == 0);
    ASSERT(key_generate(KEY_FILE, NULL) == 0);
    ASSERT(keyring_open(KEY_FILE, SERVICE_NODE, &keyring, NULL) == 0);
}

void fuzz_run(struct bytes input)
{
    begin();
    script_run(input, step);
    finish();
}

static void add_handshake(struct buffer *script)
{
    for (uint8_t turn = 0; turn < 3; turn++)
        SCRIPT_ADD(script, DO_FORWARD, turn % 2, 0);
}

static void keep_message(void *body, struct channel *channel, struct bytes message)
{
    (void)channel;
    put_raw(body, message.data, message.size);
}

/* Has the product send its first messages, and adds steps that send the same. */
static void record_connect_request(struct buffer *script)
{
    struct connect_request connect_request = {
        .purpose = PURPOSE_DATA,
        .name = "vms",
        .directory = {{1}},
        .sender = {{{2}}, "a", "192.0.2.1:7400", FEATURES_ALL},
        .invites = true,
        .cluster_ip = "192.0.2.9/24",
        .asks_users = true,
        .sender_mounts = {"/data", "/fast"},
        .receiver_mounts = {"/", ""}};
    struct connect_answer answer = {VERDICT_ACCEPTED, .directory = {{1}}, .copy = {{3}},
                                    .node = "b"};
    for (uint8_t from = 0; from < 2; from++) {
        struct buffer body = {0};
        put_raw(&body, (uint8_t[]){from, 0}, 2);
        channel_set_handler(ends[!from].channel,
                            &(struct channel_handler){&body, NULL, keep_message, NULL});
        if (from == 0)
            connect_request_send(ends[0].channel, &connect_request);
        else
            answer_send(ends[1].channel, &answer);
        settle();
        step(DO_FORWARD, &(struct reader){&from, 1, false});
        ASSERT(body.size > 2);
        script_take(script, DO_SEND, &body);
        SCRIPT_ADD(script, DO_FORWARD, from, 7);
        SCRIPT_ADD(script, DO_FORWARD, from, 0);
    }
}

void fuzz_make_seeds(void)
{
    struct buffer script = {0}, greetings = {0};
    begin();
    add_handshake(&script);
    script_run(buffer_bytes(&script), step);
    record_connect_request(&script);
    for (uint8_t from = 0; from < 2; from++) {
        struct buffer body = {0};
        put_u8(&body, from);
        put_raw(&body, ends[from].stream.data, GREETING_SIZE);
        script_take(&greetings, DO_INVENT, &body);
    }
    finish();
    seed_add(&script);
    seed_add(&greetings);

    for (enum channel_action action = DO_SEND; action < ACTIONS; action++) {
        add_handshake(&script);
        SCRIPT_ADD(&script, DO_SEND, 0, 0, 'a');
        SCRIPT_ADD(&script, DO_FORWARD, 0, 0);
        SCRIPT_ADD(&script, DO_SEND, 0, action == DO_SEND ? 255 : 0, 1, 2, 3, 4, 5, 6, 7, 8);
        SCRIPT_ADD(&script, action, 0, 20, 21);
        SCRIPT_ADD(&script, DO_FORWARD, 0, 0);
        seed_add(&script);
    }
}

#include <sodium.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <unistd.h>

#include "base/channel.h"
#include "base/handshake.h"
#include "base/log.h"
#include "base/workers.h"
#include "tests/support/random.h"
#include "tests/unit/loop_helpers.h"

#define OPENING_SIZE (GREETING_SIZE + NOISE_TAG_SIZE) /* all that a dialler sends before frames */

/* One end of a channel. The nth message has the bytes of seed n. */
struct end {
    struct channel *channel;
    bool open, echo, close_at_message, move_at_message;
    unsigned sent, received;
    int code;
    struct error error;
    struct task arrive;
};

static struct loop *loop, *other_loop;
static struct keyring *server_keys, *client_keys;
static struct listener *listener;
static char address[NET_TEXT_SIZE];
static struct end client, server;
static unsigned accepted, log_lines;

static uint8_t *message_data(unsigned number, size_t size)
{
    uint8_t *data = xmalloc(size);
    random_fill(&(struct random){number}, data, size);
    return data;
}

static void send_next(struct end *end, size_t size)
{
    uint8_t *data = message_data(end->sent++, size);
    channel_send(end->channel, (struct bytes){data, size / 3},
                 (struct bytes){data + size / 3, size - size / 3});
    free(data);
}

static void on_opened(void *context, struct channel *channel)
{
    (void)channel;
    ((struct end *)context)->open = true;
}

static void on_received(void *context, struct channel *channel, struct bytes message)
{
    struct end *end = context;
    if (end->echo)
        channel_send(channel, message, (struct bytes){0});
    if (end->close_at_message) {
        channel_close(channel);
        end->channel = NULL;
    }
    uint8_t *expected = message_data(end->received++, message.size);
    ASSERT(bytes_compare(message, (struct bytes){expected, message.size}) == 0);
    free(expected);
    if (end->move_at_message) {
        end->move_at_message = false;
        channel_detach(channel);
        loop_post(other_loop, &end->arrive);
    }
}

static void on_closed(void *context, struct channel *channel, int code, const struct error *error)
{
    struct end *end = context;
    channel_close(channel);
    end->channel = NULL;
    end->code = code;
    end->error = *error;
}

static struct channel_handler handler_of(struct end *end)
{
    return (struct channel_handler){end, on_opened, on_received, on_closed};
}

static void on_accepted(void *context, struct channel *channel)
{
    (void)context;
    accepted++;
    channel_close(server.channel);
    server = (struct end){.channel = channel, .open = true, .echo = true};
    struct channel_handler handler = handler_of(&server);
    channel_set_handler(channel, &handler);
}

static void count_line(const char *line)
{
    (void)line;
    log_lines++;
}

static void start(enum channel_service service)
{
    log_set_sink(count_line);
    loop = test_loop();
    server_keys = test_keyring("server.key", service);
    client_keys = test_keyring("client.key", SERVICE_NODE);
    ck_assert_int_eq(listener_open(loop, server_keys, service, "127.0.0.1:0", on_accepted, NULL,
                                   &listener, NULL),
                     0);
    address_format(listener_address(listener), address);
}

static void finish(void)
{
    channel_close(client.channel);
    channel_close(server.channel);
    listener_close(listener);
    loop_free(loop);
    keyring_free(server_keys);
    keyring_free(client_keys);
}

static void begin_dial(struct keyring *keys, enum channel_service service, const char *to,
                       uint64_t limit_ms)
{
    channel_close(client.channel);
    client = (struct end){0};
    struct channel_handler handler = handler_of(&client);
    client.channel = channel_dial(loop, keys, service, to, limit_ms, &handler);
}

static int dial(struct keyring *keys, enum channel_service service)
{
    unsigned before = accepted;
    begin_dial(keys, service, address, RUN_UNTIL_LIMIT_MS);
    run_until(loop, client.code != 0 || (client.open && accepted > before));
    return client.code;
}

static int connect_plainly(void)
{
    int fd = socket(AF_INET, SOCK_STREAM, 0);
    const union address *to = listener_address(listener);
    ck_assert_int_eq(connect(fd, &to->any, address_size(to)), 0);
    return fd;
}

/* Runs the loop until `size` bytes have come, or the end. Returns how many came. */
static size_t take(int fd, uint8_t *data, size_t size)
{
    size_t done = 0;
    ssize_t count = 1;
    run_until(loop,
              (count = recv(fd, data + done, size - done, MSG_DONTWAIT), done += MAX(count, 0),
               done == size || count == 0 || (count < 0 && errno != EAGAIN)));
    return done;
}

static void give(int fd, const void *data, size_t size)
{
    ck_assert_int_eq(send(fd, data, size, MSG_NOSIGNAL), size);
}

/* Makes the client dial a plain socket, and returns the other end. */
static int intercept(uint64_t limit_ms)
{
    char text[NET_TEXT_SIZE];
    union address local;
    int listening = net_listen("127.0.0.1:0", NULL), fd;
    net_local_address(listening, &local);
    begin_dial(server_keys, SERVICE_NODE, address_format(&local, text), limit_ms);
    run_until(loop, (fd = accept(listening, NULL, NULL)) >= 0);
    close(listening);
    return fd;
}

/* Opens a channel whose bytes pass through the test. */
static void relay_opening(int *to_client, int *to_server, uint8_t opening[OPENING_SIZE])
{
    uint8_t answer[GREETING_SIZE];
    unsigned before = accepted;
    *to_client = intercept(RUN_UNTIL_LIMIT_MS);
    *to_server = connect_plainly();
    net_tune(*to_server);
    give(*to_server, opening, take(*to_client, opening, GREETING_SIZE));
    give(*to_client, answer, take(*to_server, answer, GREETING_SIZE));
    give(*to_server, opening + GREETING_SIZE,
         take(*to_client, opening + GREETING_SIZE, NOISE_TAG_SIZE));
    run_until(loop, accepted > before);
}

START_TEST(messages_of_every_size_arrive_in_order)
{
    start(SERVICE_NODE);
    ck_assert_int_eq(dial(server_keys, SERVICE_NODE), 0);
    ck_assert(address_is_loopback(channel_peer_address(server.channel)));
    ck_assert_str_eq(channel_cipher_name(client.channel), channel_cipher_name(server.channel));
    struct random random = {1};
    send_next(&client, 0);
    send_next(&client, CHANNEL_MESSAGE_MAX);
    for (unsigned i = 0; i < 600; i++) {
        send_next(&client, random_below(&random, 2 << random_below(&random, 21)));
        if (i % 200 == 199)
            run_for(loop, 1);
    }
    ck_assert_uint_gt(channel_backlog(client.channel), 0);
    run_until(loop, client.received == client.sent);
    ck_assert_uint_eq(channel_backlog(client.channel), 0);
    finish();
}
END_TEST

START_TEST(closing_sends_the_last_words)
{
    start(SERVICE_NODE);
    ck_assert_int_eq(dial(server_keys, SERVICE_NODE), 0);
    server.close_at_message = true;
    send_next(&client, 100);
    send_next(&client, 100);
    run_until(loop, client.code != 0);
    ck_assert_int_eq(client.code, -ECONNRESET);
    ck_assert(client.received == 1 && server.received == 1 && server.code == 0);
    finish();
}
END_TEST

static void arrive(struct task *task)
{
    struct end *end = container_of(task, struct end, arrive);
    struct channel_handler handler = handler_of(end);
    channel_attach(end->channel, other_loop, &handler);
}

static void *run_other_loop(void *argument)
{
    loop_run(argument);
    return NULL;
}

START_TEST(a_channel_moves_to_another_thread_with_what_it_holds)
{
    start(SERVICE_NODE);
    pthread_t thread;
    other_loop = test_loop();
    ck_assert_int_eq(thread_start(&thread, run_other_loop, other_loop), 0);
    ck_assert_int_eq(dial(server_keys, SERVICE_NODE), 0);
    server.move_at_message = true;
    server.arrive.run = arrive;
    for (unsigned i = 0; i < 5; i++)
        send_next(&client, 10);
    run_until(loop, client.received == 5);
    send_next(&client, MIB);
    run_until(loop, client.received == 6);
    loop_stop(other_loop);
    pthread_join(thread, NULL);
    finish();
    loop_free(other_loop);
}
END_TEST

START_TEST(a_wrong_key_is_named_and_logged_once)
{
    start(SERVICE_NODE);
    for (unsigned i = 0; i < 3; i++)
        ck_assert_int_eq(dial(client_keys, SERVICE_NODE), -EKEYREJECTED);
    assert_contains(client.error.text, "wrong key");
    assert_contains(client.error.text, address);
    ck_assert(accepted == 0 && log_lines == 1);
    finish();
}
END_TEST

static void set_keys(struct keyring *keyring, const char *name, const char *first,
                     const char *second)
{
    char text[512];
    snprintf(text, sizeof(text), "%s%s", first, second);
    unit_write_file(unit_path(name), text, strlen(text));
    ck_assert_int_eq(keyring_reload(keyring, NULL), 0);
}

START_TEST(every_stage_of_a_rotation_connects)
{
    start(SERVICE_NODE);
    char old[128], new[128];
    text_copy(old, sizeof(old), file_text("server.key"));
    text_copy(new, sizeof(new), file_text("client.key"));
    set_keys(client_keys, "client.key", new, old);
    ck_assert_int_eq(dial(client_keys, SERVICE_NODE), 0);
    set_keys(server_keys, "server.key", old, new);
    set_keys(client_keys, "client.key", new, "");
    ck_assert_int_eq(dial(client_keys, SERVICE_NODE), 0);
    set_keys(server_keys, "server.key", new, "");
    send_next(&client, 10);
    run_until(loop, client.received == 1);
    set_keys(client_keys, "client.key", old, "");
    ck_assert_int_eq(dial(client_keys, SERVICE_NODE), -EKEYREJECTED);
    finish();
}
END_TEST

START_TEST(a_witness_is_told_from_a_node)
{
    start(SERVICE_WITNESS);
    ck_assert_int_eq(dial(server_keys, SERVICE_NODE), -EPROTO);
    assert_contains(client.error.text, "a replicafs witness, not a node");
    ck_assert_int_eq(key_derive_witness(unit_path("server.key"), unit_path("w.key"), NULL), 0);
    struct keyring *derived = test_keyring("w.key", SERVICE_WITNESS);
    ck_assert_int_eq(dial(derived, SERVICE_WITNESS), 0);
    keyring_free(derived);
    finish();
}
END_TEST

START_TEST(a_dialler_names_what_it_has_reached)
{
    static const struct {
        const char *answer, *cause;
        int code;
    } cases[] = {
        {"SSH-2.0-OpenSSH\r\n", "not a replicafs peer", -EPROTO},
        {"REPLICAF\x02\x02", "newer protocol (version 2, not 1)", -EPROTONOSUPPORT},
        {"", "timed out", -ETIMEDOUT},
    };
    start(SERVICE_NODE);
    for (size_t i = 0; i < ARRAY_SIZE(cases); i++) {
        int fd = intercept(cases[i].code == -ETIMEDOUT ? 300 : RUN_UNTIL_LIMIT_MS);
        give(fd, cases[i].answer, strlen(cases[i].answer));
        run_until(loop, client.code != 0);
        ck_assert_int_eq(client.code, cases[i].code);
        assert_contains(client.error.text, cases[i].cause);
        close(fd);
    }
    finish();
}
END_TEST

START_TEST(a_listener_tells_a_newer_dialler_its_version)
{
    start(SERVICE_NODE);
    uint8_t answer[GREETING_SIZE];
    int fd = connect_plainly();
    give(fd, "REPLICAF\x07\x01", PREAMBLE_SIZE);
    ck_assert_uint_eq(take(fd, answer, sizeof(answer)), PREAMBLE_SIZE);
    ck_assert_mem_eq(answer, "REPLICAF\x01\x02", PREAMBLE_SIZE);
    close(fd);
    finish();
}
END_TEST

START_TEST(an_altered_or_replayed_frame_ends_the_channel)
{
    enum {
        FRAME = FRAME_HEADER_SIZE + 16 + FRAME_TAG_SIZE
    };
    start(SERVICE_NODE);
    for (size_t at = 0; at <= FRAME; at++) {
        int to_client, to_server;
        uint8_t opening[OPENING_SIZE], frames[2 * FRAME];
        static const uint8_t filler[512];
        relay_opening(&to_client, &to_server, opening);
        send_next(&client, 16);
        send_next(&client, 16);
        ck_assert_uint_eq(take(to_client, frames, sizeof(frames)), sizeof(frames));
        if (at < FRAME)
            frames[FRAME + at] ^= at < 2 ? 0x80 : 1;
        else
            memcpy(frames + FRAME, frames, FRAME);
        for (size_t i = 0; i < FRAME; i += 3) {
            give(to_server, frames + i, 3);
            run_for(loop, 0);
        }
        give(to_server, frames + FRAME, FRAME);
        send(to_server, filler, sizeof(filler), MSG_NOSIGNAL); /* for a length that has grown */
        run_until(loop, server.code != 0);
        ck_assert(server.code == -EBADMSG && server.received == 1);
        close(to_client);
        close(to_server);
    }
    finish();
}
END_TEST

START_TEST(a_recorded_handshake_opens_nothing)
{
    start(SERVICE_NODE);
    int to_client, to_server;
    uint8_t opening[OPENING_SIZE], answer[2 * GREETING_SIZE];
    relay_opening(&to_client, &to_server, opening);
    int fd = connect_plainly();
    give(fd, opening, sizeof(opening));
    ck_assert_uint_eq(take(fd, answer, sizeof(answer)), GREETING_SIZE);
    ck_assert_uint_eq(accepted, 1);
    finish();
}
END_TEST

START_TEST(idle_connections_cannot_keep_a_peer_out)
{
    start(SERVICE_NODE);
    uint8_t bytes[GREETING_SIZE];
    int to_client = intercept(RUN_UNTIL_LIMIT_MS), to_server = connect_plainly();
    give(to_server, bytes, take(to_client, bytes, GREETING_SIZE));
    give(to_client, bytes, take(to_server, bytes, GREETING_SIZE));

    int idle[2 * LISTENER_PENDING_MAX];
    for (size_t i = 0; i < ARRAY_SIZE(idle); i++)
        idle[i] = connect_plainly();
    ck_assert_uint_eq(take(idle[LISTENER_PENDING_MAX], bytes, 1), 0);
    ck_assert_int_eq(recv(idle[ARRAY_SIZE(idle) - 1], bytes, 1, MSG_DONTWAIT), -1);
    give(to_server, bytes, take(to_client, bytes, NOISE_TAG_SIZE));
    run_until(loop, accepted == 1);
    ck_assert_int_eq(dial(server_keys, SERVICE_NODE), 0);
    finish();
}
END_TEST

START_TEST(both_ciphers_change_keys_in_step)
{
    for (enum cipher_kind kind = 1; kind <= CIPHER_AES_256_GCM; kind <<= 1) {
        struct cipher sealer, opener, stale;
        struct key key = {{1}};
        ck_assert(cipher_init(&sealer, kind, &key, true) &&
                  cipher_init(&opener, kind, &key, false) &&
                  cipher_init(&stale, kind, &key, false));
        sealer.bytes_under_key = opener.bytes_under_key = REKEY_BYTES - 1;
        for (unsigned frame = 0; frame < 3; frame++) {
            uint8_t header[] = {0, 0, 0, 5}, sealed[5], opened[5], tag[FRAME_TAG_SIZE];
            cipher_begin(&sealer, header);
            cipher_update(&sealer, sealed, (const uint8_t *)"hello", 5);
            cipher_end(&sealer, tag);
            ck_assert_mem_ne(sealed, "hello", 5);
            cipher_begin(&opener, header);
            cipher_update(&opener, opened, sealed, 5);
            ck_assert(cipher_end(&opener, tag));
            ck_assert_mem_eq(opened, "hello", 5);
            cipher_begin(&stale, header);
            cipher_update(&stale, opened, sealed, 5);
            ck_assert(cipher_end(&stale, tag) == (frame == 0));
        }
        cipher_destroy(&sealer);
        cipher_destroy(&opener);
        cipher_destroy(&stale);
    }
}
END_TEST

#define assert_hex(data, size, expected)                                          \
    do {                                                                          \
        char hex[256];                                                            \
        ck_assert_str_eq(sodium_bin2hex(hex, sizeof(hex), data, size), expected); \
    } while (0)

/* The expected bytes come from dissononce, an independent implementation of Noise. */
START_TEST(the_handshake_is_standard_noise)
{
    struct key psk, secrets[2], keys[2];
    memset(&psk, 1, sizeof(psk));
    memset(&secrets[0], 2, sizeof(psk));
    memset(&secrets[1], 3, sizeof(psk));
    struct noise initiator, responder;
    struct bytes prologue = {(const uint8_t *)"prologue", 8};
    uint8_t message[NOISE_OVERHEAD + 1], payload, tag[NOISE_TAG_SIZE];
    noise_init(&initiator, prologue, &psk, &secrets[0]);
    noise_init(&responder, prologue, &psk, &secrets[1]);

    ck_assert(noise_write(&initiator, (struct bytes){(const uint8_t *)"a", 1}, message));
    assert_hex(message, sizeof(message),
               "ce8d3ad1ccb633ec7b70c17814a5c76ecd029685050d344745ba05870e587d59"
               "790e893c6c975a9c8c3ad83751c491c5dd");
    ck_assert(noise_read(&responder, (struct bytes){message, sizeof(message)}, &payload));
    ck_assert(noise_write(&responder, (struct bytes){(const uint8_t *)"b", 1}, message));
    assert_hex(message, sizeof(message),
               "5dfedd3b6bd47f6fa28ee15d969d5bb0ea53774d488bdaf9df1c6e0124b3ef22"
               "03bb4e34ba5e3b668a4c6f6d7e0d584d57");
    ck_assert(noise_read(&initiator, (struct bytes){message, sizeof(message)}, &payload));
    ck_assert_int_eq(payload, 'b');
    noise_split(&initiator, keys);
    noise_confirm(&keys[0], tag);
    assert_hex(tag, sizeof(tag), "e52c3a411ace94ad6c08cefa5552d004");
    noise_confirm(&keys[1], tag);
    assert_hex(tag, sizeof(tag), "12d19b780a08834d00a00702a4180498");
}
END_TEST

UNIT_MAIN("channel", messages_of_every_size_arrive_in_order, closing_sends_the_last_words,
          a_channel_moves_to_another_thread_with_what_it_holds,
          a_wrong_key_is_named_and_logged_once, every_stage_of_a_rotation_connects,
          a_witness_is_told_from_a_node, a_dialler_names_what_it_has_reached,
          a_listener_tells_a_newer_dialler_its_version,
          an_altered_or_replayed_frame_ends_the_channel, a_recorded_handshake_opens_nothing,
          idle_connections_cannot_keep_a_peer_out, both_ciphers_change_keys_in_step,
          the_handshake_is_standard_noise)

#include "base/channel.h"

#include <sodium.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <unistd.h>

#include "base/handshake.h"

#define FRAME_OVERHEAD (FRAME_HEADER_SIZE + FRAME_TAG_SIZE)
/* The input buffer doubles whenever a read fills it. Only a larger frame takes it further. */
#define INPUT_SIZE_FIRST (4 * KIB)
#define INPUT_SIZE_BUSY MIB
/* So much output goes to the socket at once, and travels while the rest is being encrypted. */
#define EARLY_FLUSH_BYTES (128 * KIB)
#define OUTPUT_KEPT_BYTES (8 * MIB)
#define DRAIN_TURNS_MAX 512

/* What a channel needs until it is open. */
struct dialling {
    struct channel *channel;
    char address[NET_HOST_SIZE + 16];
    uint64_t deadline_ms;
    struct key keys[KEYRING_KEYS_MAX];
    unsigned key_count, keys_refused;
    struct dial *dial;
    struct handshake handshake;
};

/* Lives on the stack while `received` runs, which may close the channel or give it away. */
struct delivery {
    bool channel_gone;
    uint8_t *orphaned_input;
};

struct channel {
    struct loop *loop; /* NULL while detached */
    struct channel_handler handler;
    struct dialling *dialling;
    bool ending; /* `closed` is running */
    struct watch watch;
    union address peer;

    struct cipher sealer;
    struct buffer output;
    size_t output_sent;
    struct task flush;

    /* From `input_start` on come whole frames and the start of one. Of the first, `input_opened`
     * bytes, its header among them, have been through the cipher. */
    struct cipher opener;
    uint8_t *input;
    size_t input_start, input_opened, input_end, input_capacity;
    struct delivery *delivery;
    struct task resume;
};

static void stop_dialling(struct channel *channel)
{
    struct dialling *dialling = channel->dialling;
    if (dialling == NULL)
        return;
    dial_cancel(dialling->dial);
    handshake_end(&dialling->handshake);
    sodium_memzero(dialling->keys, sizeof(dialling->keys));
    free(dialling);
    channel->dialling = NULL;
}

static void leave_loop(struct channel *channel)
{
    if (channel->loop == NULL)
        return;
    loop_watch(channel->loop, &channel->watch, 0);
    loop_undefer(channel->loop, &channel->flush);
    loop_undefer(channel->loop, &channel->resume);
    if (channel->delivery != NULL)
        channel->delivery->channel_gone = true;
    channel->delivery = NULL;
    channel->loop = NULL;
}

static void destroy(struct channel *channel)
{
    if (channel->delivery != NULL)
        channel->delivery->orphaned_input = channel->input;
    else
        free(channel->input);
    stop_dialling(channel);
    leave_loop(channel);
    if (channel->watch.fd >= 0)
        close(channel->watch.fd);
    cipher_destroy(&channel->sealer);
    cipher_destroy(&channel->opener);
    buffer_free(&channel->output);
    free(channel);
}

static void fail(struct channel *channel, int code, const struct error *error)
{
    channel->ending = true;
    channel->handler.closed(channel->handler.context, channel, code, error);
    destroy(channel);
}

size_t channel_backlog(const struct channel *channel)
{
    return channel->output.size - channel->output_sent;
}

static void update_watch(struct channel *channel)
{
    uint32_t events = EPOLLIN | (channel_backlog(channel) > 0 ? EPOLLOUT : 0);
    if (channel->loop != NULL && loop_watch(channel->loop, &channel->watch, events) < 0)
        loop_defer(channel->loop, &channel->resume);
}

void channel_flush(struct channel *channel)
{
    struct buffer *output = &channel->output;
    if (channel_backlog(channel) == 0)
        return;
    ssize_t count = send(channel->watch.fd, output->data + channel->output_sent,
                         channel_backlog(channel), MSG_NOSIGNAL);
    if (count < 0 && errno != EAGAIN && errno != EINTR) {
        /* Reading reports the end, after delivering what the peer sent before it. */
        shutdown(channel->watch.fd, SHUT_RDWR);
        count = (ssize_t)channel_backlog(channel);
    }
    channel->output_sent += MAX(count, 0);
    if (channel->output_sent >= channel_backlog(channel)) {
        output->size = channel_backlog(channel);
        memmove(output->data, output->data + channel->output_sent, output->size);
        channel->output_sent = 0;
    }
    if (output->size == 0 && output->capacity > OUTPUT_KEPT_BYTES)
        buffer_free(output);
    update_watch(channel);
}

static void on_flush(struct task *task)
{
    channel_flush(container_of(task, struct channel, flush));
}

static bool socket_is_full(const struct channel *channel)
{
    return channel->watch.events & EPOLLOUT;
}

void channel_send_parts(struct channel *channel, const struct bytes *parts, size_t count)
{
    if (channel->ending)
        return;
    size_t left = 0;
    for (size_t i = 0; i < count; i++)
        left += parts[i].size;
    ASSERT(channel->dialling == NULL && left <= CHANNEL_MESSAGE_MAX);

    uint8_t *header = buffer_extend(&channel->output, FRAME_HEADER_SIZE);
    store_be32(header, left);
    cipher_begin(&channel->sealer, header);
    for (size_t i = 0; i < count; i++) {
        for (size_t done = 0, size; done < parts[i].size; done += size) {
            size = MIN(parts[i].size - done, EARLY_FLUSH_BYTES);
            cipher_update(&channel->sealer, buffer_extend(&channel->output, size),
                          parts[i].data + done, size);
            left -= size;
            if (left >= EARLY_FLUSH_BYTES / 2 && channel_backlog(channel) >= EARLY_FLUSH_BYTES &&
                !socket_is_full(channel))
                channel_flush(channel);
        }
    }
    cipher_end(&channel->sealer, buffer_extend(&channel->output, FRAME_TAG_SIZE));
    if (socket_is_full(channel) || channel->loop == NULL)
        return;
    if (channel_backlog(channel) >= EARLY_FLUSH_BYTES)
        channel_flush(channel);
    else
        loop_defer(channel->loop, &channel->flush);
}

void channel_send(struct channel *channel, struct bytes head, struct bytes tail)
{
    channel_send_parts(channel, (struct bytes[]){head, tail}, 2);
}

/* Decrypts as much of the first frame as has come. Returns 1 and the message once it is whole and
 * authentic, 0 until then, or -EBADMSG. */
static int open_frame(struct channel *channel, struct bytes *message)
{
    size_t present = channel->input_end - channel->input_start;
    if (present < FRAME_HEADER_SIZE)
        return 0;
    uint8_t *frame = channel->input + channel->input_start;
    size_t size = load_be32(frame), tag_at = FRAME_HEADER_SIZE + size;
    if (size > CHANNEL_MESSAGE_MAX)
        return -EBADMSG;
    if (channel->input_opened == 0) {
        cipher_begin(&channel->opener, frame);
        channel->input_opened = FRAME_HEADER_SIZE;
    }
    uint8_t *next = frame + channel->input_opened;
    cipher_update(&channel->opener, next, next, MIN(present, tag_at) - channel->input_opened);
    channel->input_opened = MIN(present, tag_at);
    if (present < size + FRAME_OVERHEAD)
        return 0;
    if (!cipher_end(&channel->opener, frame + tag_at))
        return -EBADMSG;
    *message = (struct bytes){frame + FRAME_HEADER_SIZE, size};
    channel->input_start += size + FRAME_OVERHEAD;
    channel->input_opened = 0;
    return 1;
}

/* False if the channel is no longer ours to touch. */
static bool deliver(struct channel *channel)
{
    struct bytes message;
    int result;
    while ((result = open_frame(channel, &message)) > 0) {
        struct delivery delivery = {0};
        channel->delivery = &delivery;
        channel->handler.received(channel->handler.context, channel, message);
        if (delivery.channel_gone) {
            free(delivery.orphaned_input);
            return false;
        }
        channel->delivery = NULL;
    }
    if (result < 0) {
        struct error error;
        error_set(&error, result, "a message was altered or replayed on its way");
        fail(channel, result, &error);
    }
    return result == 0;
}

/* Makes room for the rest of the first frame, whose length open_frame has checked. */
static void prepare_input(struct channel *channel)
{
    size_t present = channel->input_end - channel->input_start, needed = INPUT_SIZE_FIRST;
    if (present >= FRAME_HEADER_SIZE)
        needed = load_be32(channel->input + channel->input_start) + FRAME_OVERHEAD;
    size_t capacity = channel->input_capacity;
    if (channel->input_end == capacity && capacity < INPUT_SIZE_BUSY)
        capacity *= 2;
    capacity = MAX(capacity, needed);

    if (present == 0 || channel->input_start + needed > capacity) {
        if (present > 0)
            memmove(channel->input, channel->input + channel->input_start, present);
        channel->input_start = 0;
        channel->input_end = present;
    }
    if (capacity > channel->input_capacity)
        channel->input = xrealloc(channel->input, capacity);
    channel->input_capacity = capacity;
}

static void on_ready(struct watch *watch, uint32_t events)
{
    struct channel *channel = container_of(watch, struct channel, watch);
    if (events & EPOLLOUT)
        channel_flush(channel);
    /* After a move to this loop, whole frames may be waiting. */
    if (events == EPOLLOUT || !deliver(channel))
        return;
    prepare_input(channel);
    ssize_t count = recv(watch->fd, channel->input + channel->input_end,
                         channel->input_capacity - channel->input_end, 0);
    struct error error;
    if (count > 0) {
        channel->input_end += count;
        deliver(channel);
    } else if (count == 0) {
        fail(channel, error_set(&error, -ECONNRESET, "the other end closed the connection"),
             &error);
    } else if (errno != EAGAIN && errno != EINTR) {
        fail(channel, error_system(&error, -errno, "the connection broke"), &error);
    }
}

static void on_resume(struct task *task)
{
    struct channel *channel = container_of(task, struct channel, resume);
    struct error error;
    int result = loop_watch(channel->loop, &channel->watch, EPOLLIN);
    if (result < 0) {
        fail(channel, error_system(&error, result, "cannot watch the connection"), &error);
        return;
    }
    channel_flush(channel);
    deliver(channel);
}

static struct channel *channel_new(struct loop *loop)
{
    struct channel *channel = xzalloc(sizeof(*channel));
    channel->loop = loop;
    channel->watch = (struct watch){.fd = -1, .ready = on_ready};
    channel->flush.run = on_flush;
    channel->resume.run = on_resume;
    return channel;
}

static int take_session(struct channel *channel, struct handshake_result *session,
                        struct error *error)
{
    if (!cipher_init(&channel->sealer, session->cipher, &session->send_key, true) ||
        !cipher_init(&channel->opener, session->cipher, &session->receive_key, false))
        return error_set(error, -ENOTSUP, "OpenSSL does not offer %s here",
                         cipher_name(session->cipher));
    int result = net_peer_address(session->fd, &channel->peer);
    if (result < 0)
        return error_system(error, result, "the connection broke");
    channel->watch.fd = session->fd;
    session->fd = -1;
    update_watch(channel);
    return 0;
}

int channel_adopt(struct handshake *handshake, struct channel **channel, struct error *error)
{
    struct channel *self = channel_new(handshake->loop);
    int result = take_session(self, &handshake->session, error);
    if (result < 0)
        destroy(self);
    else
        *channel = self;
    return result;
}

static uint64_t time_left_ms(const struct dialling *dialling)
{
    uint64_t now_ms = host_now_ms(loop_host(dialling->channel->loop));
    return dialling->deadline_ms - MIN(now_ms, dialling->deadline_ms);
}

static void on_connected(void *context, int fd, const struct error *error)
{
    struct dialling *dialling = context;
    dialling->dial = NULL;
    if (fd < 0)
        fail(dialling->channel, fd, error);
    else
        handshake_initiate(&dialling->handshake, fd, &dialling->keys[dialling->keys_refused],
                           time_left_ms(dialling));
}

static void connect_once(struct dialling *dialling)
{
    dialling->dial = dial_start(dialling->channel->loop, dialling->address, time_left_ms(dialling),
                                on_connected, dialling);
}

static void on_handshake(struct handshake *handshake, int code, const struct error *cause)
{
    struct dialling *dialling = container_of(handshake, struct dialling, handshake);
    struct channel *channel = dialling->channel;
    if (code == -EKEYREJECTED && ++dialling->keys_refused < dialling->key_count) {
        handshake_end(handshake);
        connect_once(dialling);
        return;
    }
    struct error error = *cause;
    if (code == 0)
        code = take_session(channel, &handshake->session, &error);
    if (code < 0) {
        fail(channel, error_wrap(&error, code, "cannot connect to %s", dialling->address), &error);
        return;
    }
    stop_dialling(channel);
    if (channel->handler.opened != NULL)
        channel->handler.opened(channel->handler.context, channel);
}

struct channel *channel_dial(struct loop *loop, struct keyring *keyring,
                             enum channel_service service, const char *address, uint64_t timeout_ms,
                             const struct channel_handler *handler)
{
    struct channel *channel = channel_new(loop);
    struct dialling *dialling = xmalloc(sizeof(*dialling));
    *dialling = (struct dialling){
        .channel = channel,
        .deadline_ms = host_now_ms(loop_host(loop)) + timeout_ms,
        .handshake = {.loop = loop, .service = service, .done = on_handshake, .session.fd = -1},
    };
    text_copy(dialling->address, sizeof(dialling->address), address);
    dialling->key_count = keyring_keys(keyring, service, dialling->keys);
    ASSERT(dialling->key_count > 0);
    channel->handler = *handler;
    channel->dialling = dialling;
    connect_once(dialling);
    return channel;
}

void channel_close(struct channel *channel)
{
    if (channel == NULL || channel->ending)
        return;
    if (channel->dialling == NULL) {
        channel_flush(channel);
        /* Closing with unread input would reset the connection, and lose what was just sent. */
        uint8_t unread[16 * KIB];
        for (unsigned turn = 0; turn < DRAIN_TURNS_MAX; turn++)
            if (recv(channel->watch.fd, unread, sizeof(unread), 0) <= 0)
                break;
    }
    destroy(channel);
}

void channel_set_handler(struct channel *channel, const struct channel_handler *handler)
{
    channel->handler = *handler;
}

void channel_detach(struct channel *channel)
{
    ASSERT(channel->dialling == NULL && !channel->ending);
    leave_loop(channel);
}

void channel_attach(struct channel *channel, struct loop *loop,
                    const struct channel_handler *handler)
{
    ASSERT(channel->loop == NULL);
    channel->loop = loop;
    channel->handler = *handler;
    loop_defer(loop, &channel->resume);
}

const union address *channel_peer_address(const struct channel *channel)
{
    return &channel->peer;
}

const char *channel_cipher_name(const struct channel *channel)
{
    return cipher_name(channel->sealer.kind);
}

#include "cmd/replica-ft/link.h"

#include <stdlib.h>

#include "base/channel.h"

#define INBOX_BYTES_MAX (2 * FT_WINDOW_BYTES)

struct ft_letter {
    struct list link;
    size_t size;
    uint8_t data[];
};

struct ft_link {
    struct ft *ft;
    struct ft_letter *current; /* the main thread's */

    /* The loop's. */
    struct channel *channel;
    bool open;
    struct ft_message opening;

    pthread_mutex_t mutex;
    struct list inbox;
    size_t inbox_bytes;
    struct error ending; /* why nothing more will come */
};

struct ft_listener {
    struct listener *listener;
    struct ft_link *silent;           /* the loop's: a caller that has sent nothing yet */
    _Atomic(struct ft_link *) caller; /* belongs to whoever takes it out */
};

struct link_call {
    struct ft *ft;
    struct ft_link *link;
    const struct ft_message *message;
    struct error *error;
    int result;
};

/* On the loop's thread */

static void destroy(void *argument)
{
    struct ft_link *link = argument;
    if (link == NULL)
        return;
    if (link->channel != NULL)
        channel_close(link->channel);
    while (!list_empty(&link->inbox))
        free(container_of(list_shift(&link->inbox), struct ft_letter, link));
    pthread_mutex_destroy(&link->mutex);
    free(link->current);
    free(link);
}

static void transmit(void *argument)
{
    const struct link_call *call = argument;
    if (!call->link->open)
        return;
    struct buffer head = {0};
    ft_message_put_head(&head, call->message);
    channel_send(call->link->channel, buffer_bytes(&head), call->message->data);
    buffer_free(&head);
}

static void on_opened(void *context, struct channel *channel)
{
    (void)channel;
    struct ft_link *link = context;
    link->open = true;
    transmit(&(struct link_call){.link = link, .message = &link->opening});
}

static void on_closed(void *context, struct channel *channel, int code, const struct error *error)
{
    struct ft_link *link = context;
    pthread_mutex_lock(&link->mutex);
    error_set(&link->ending, code, "%s the peer's replica-ft: %s",
              link->open ? "lost" : "cannot reach", error->text);
    pthread_mutex_unlock(&link->mutex);
    channel_close(channel);
    link->channel = NULL;
    link->open = false;
    ft_wake(link->ft);
}

static void on_received(void *context, struct channel *channel, struct bytes message)
{
    struct ft_link *link = context;
    struct ft_letter *letter = xmalloc(sizeof(*letter) + message.size);
    letter->size = message.size;
    if (message.size > 0)
        memcpy(letter->data, message.data, message.size);
    pthread_mutex_lock(&link->mutex);
    list_append(&link->inbox, &letter->link);
    link->inbox_bytes += sizeof(*letter) + letter->size;
    bool flooded = link->inbox_bytes > INBOX_BYTES_MAX;
    pthread_mutex_unlock(&link->mutex);
    if (flooded)
        on_closed(link, channel, -EPROTO, &(struct error){"it sends more than it may"});
    struct ft_listener *listener = link->ft->listener;
    if (listener->silent == link) {
        listener->silent = NULL;
        destroy(atomic_exchange(&listener->caller, link));
    }
    ft_wake(link->ft);
}

static struct ft_link *link_new(struct ft *ft)
{
    struct ft_link *link = xzalloc(sizeof(*link));
    link->ft = ft;
    pthread_mutex_init(&link->mutex, NULL);
    list_init(&link->inbox);
    return link;
}

static void on_accepted(void *context, struct channel *channel)
{
    struct ft *ft = context;
    struct ft_link *link = link_new(ft);
    link->channel = channel;
    link->open = true;
    channel_set_handler(channel, &(struct channel_handler){link, NULL, on_received, on_closed});
    destroy(ft->listener->silent);
    ft->listener->silent = link;
}

static void dial(void *argument)
{
    struct ft_link *link = argument;
    struct ft *ft = link->ft;
    struct endpoint peer;
    if (endpoint_parse(ft->directory.peer.text, FT_PORT, &peer, NULL) != 0) {
        error_set(&link->ending, 0, "replicad names no peer");
        return;
    }
    char address[NET_HOST_SIZE + 16];
    peer.port = address_port(listener_address(ft->listener->listener));
    endpoint_format(&peer, address, sizeof(address));
    link->channel =
        channel_dial(ft->thread.loop, ft->keyring, SERVICE_GUEST, address, ft->config.timeout_ms,
                     &(struct channel_handler){link, on_opened, on_received, on_closed});
}

static void start_listening(void *argument)
{
    struct link_call *call = argument;
    struct ft *ft = call->ft;
    call->result = listener_open(ft->thread.loop, ft->keyring, SERVICE_GUEST, ft->config.listen,
                                 on_accepted, ft, &ft->listener->listener, call->error);
}

static void stop_listening(void *argument)
{
    struct ft_listener *listener = argument;
    if (listener->listener != NULL)
        listener_close(listener->listener);
    destroy(listener->silent);
    destroy(listener->caller);
}

/* On the main thread */

struct ft_link *ft_link_dial(struct ft *ft, enum ft_kind kind, struct id shadow)
{
    struct ft_link *link = link_new(ft);
    link->opening = (struct ft_message){kind, shadow, .fingerprint = ft->fingerprint};
    loop_call(ft->thread.loop, dial, link);
    return link;
}

void ft_link_close(struct ft_link *link)
{
    if (link != NULL)
        loop_call(link->ft->thread.loop, destroy, link);
}

void ft_link_send(struct ft_link *link, struct ft_message message)
{
    loop_call(link->ft->thread.loop, transmit,
              &(struct link_call){.link = link, .message = &message});
}

int ft_link_receive(struct ft_link *link, struct ft_message *message, struct error *error)
{
    free(link->current);
    link->current = NULL;
    int result = -EAGAIN;
    pthread_mutex_lock(&link->mutex);
    if (!list_empty(&link->inbox)) {
        link->current = container_of(list_shift(&link->inbox), struct ft_letter, link);
        link->inbox_bytes -= sizeof(*link->current) + link->current->size;
    } else if (error_is_set(&link->ending)) {
        result = error_set(error, -ENOTCONN, "%s", link->ending.text);
    }
    pthread_mutex_unlock(&link->mutex);
    if (link->current == NULL)
        return result;
    result =
        ft_message_parse((struct bytes){link->current->data, link->current->size}, message, error);
    if (result == 0 && message->kind == FT_NO)
        return error_set(error, -EBUSY, "on the peer: %.*s", (int)message->data.size,
                         (const char *)message->data.data);
    return result;
}

int ft_link_ask(struct ft *ft, enum ft_kind kind, struct id shadow, struct error *error)
{
    struct ft_link *link = ft_link_dial(ft, kind, shadow);
    uint64_t deadline_ms = clock_now_ms() + ft->config.timeout_ms;
    struct ft_message answer = {0};
    int result;
    while ((result = ft_link_receive(link, &answer, error)) == -EAGAIN &&
           clock_now_ms() < deadline_ms)
        ft_wait(ft, -1, FT_POLL_MS);
    if (result == -EAGAIN || (result == 0 && answer.kind != FT_YES))
        result = error_set(error, -ETIMEDOUT, "the peer's replica-ft does not answer");
    ft_link_close(link);
    return result;
}

int ft_listen(struct ft *ft, struct error *error)
{
    ft->listener = xzalloc(sizeof(*ft->listener));
    struct link_call call = {.ft = ft, .error = error};
    loop_call(ft->thread.loop, start_listening, &call);
    return call.result;
}

void ft_unlisten(struct ft *ft)
{
    loop_call(ft->thread.loop, stop_listening, ft->listener);
    free(ft->listener);
}

struct ft_link *ft_link_accept(struct ft *ft)
{
    return atomic_exchange(&ft->listener->caller, NULL);
}

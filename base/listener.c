/* See base/channel.h. */
#include <stdlib.h>

#include "base/channel.h"
#include "base/handshake.h"
#include "base/log.h"

/* At most so many refusals are logged in a period, and none twice. */
#define COMPLAINTS_MAX 8
#define COMPLAINT_PERIOD_MS 60000

/* A connection that has not authenticated yet. */
struct pending_connection {
    struct handshake handshake;
    struct listener *listener;
    union address from;
    struct list link;
};
_Static_assert(sizeof(struct pending_connection) < KIB, "docs/reference/limits.md says so");

struct complaint {
    union address from;
    int code;
    uint64_t until_ms;
};

struct listener {
    struct loop *loop;
    struct keyring *keyring;
    enum channel_service service;
    void (*accepted)(void *context, struct channel *channel);
    void *context;
    struct acceptor acceptor;
    union address address;
    struct list pending; /* the oldest first */
    unsigned pending_count;
    struct complaint complaints[COMPLAINTS_MAX];
};

static void complain(struct listener *listener, const union address *from, int code,
                     const struct error *error)
{
    uint64_t now_ms = host_now_ms(loop_host(listener->loop));
    struct complaint *unused = NULL;
    for (unsigned i = 0; i < COMPLAINTS_MAX; i++) {
        struct complaint *complaint = &listener->complaints[i];
        if (complaint->until_ms <= now_ms)
            unused = complaint;
        else if (complaint->code == code &&
                 bytes_compare(address_bytes(&complaint->from), address_bytes(from)) == 0)
            return;
    }
    if (unused == NULL)
        return;
    *unused = (struct complaint){*from, code, now_ms + COMPLAINT_PERIOD_MS};
    char text[NET_TEXT_SIZE];
    log_warn("refused a connection from %s: %s", address_format_host(from, text), error->text);
}

static void dismiss(struct pending_connection *connection)
{
    handshake_end(&connection->handshake);
    list_remove(&connection->link);
    connection->listener->pending_count--;
    free(connection);
}

static void on_handshake(struct handshake *handshake, int code, const struct error *cause)
{
    struct pending_connection *connection =
        container_of(handshake, struct pending_connection, handshake);
    struct listener *listener = connection->listener;
    struct channel *channel = NULL;
    struct error error = *cause;
    if (code == 0)
        code = channel_adopt(handshake, &channel, &error);
    /* Port probes and diallers that gave up are no news. */
    if (code < 0 && code != -ECONNRESET && code != -ENOTCONN && code != -ETIMEDOUT)
        complain(listener, &connection->from, code, &error);
    dismiss(connection);
    if (code == 0)
        listener->accepted(listener->context, channel);
}

/* A real peer sends its hello at once, so one that has not goes before any that has. */
static struct pending_connection *idlest(struct listener *listener)
{
    list_each (link, &listener->pending) {
        struct pending_connection *connection = container_of(link, struct pending_connection, link);
        if (connection->handshake.stage == HANDSHAKE_AWAIT_HELLO)
            return connection;
    }
    return container_of(listener->pending.next, struct pending_connection, link);
}

static void on_connection(struct acceptor *acceptor, int fd, const union address *from)
{
    struct listener *listener = container_of(acceptor, struct listener, acceptor);
    if (listener->pending_count == LISTENER_PENDING_MAX)
        dismiss(idlest(listener));
    struct pending_connection *connection = xmalloc(sizeof(*connection));
    *connection = (struct pending_connection){
        .handshake = {.loop = listener->loop, .service = listener->service, .done = on_handshake},
        .listener = listener,
        .from = *from,
    };
    list_append(&listener->pending, &connection->link);
    listener->pending_count++;
    handshake_respond(&connection->handshake, fd, listener->keyring, CHANNEL_HANDSHAKE_TIMEOUT_MS);
}

int listener_open(struct loop *loop, struct keyring *keyring, enum channel_service service,
                  const char *address, void (*accepted)(void *context, struct channel *channel),
                  void *context, struct listener **listener, struct error *error)
{
    int fd = net_listen(address, error);
    if (fd < 0)
        return fd;
    struct listener *self = xmalloc(sizeof(*self));
    *self = (struct listener){
        .loop = loop,
        .keyring = keyring,
        .service = service,
        .accepted = accepted,
        .context = context,
        .acceptor.accepted = on_connection,
    };
    list_init(&self->pending);
    net_local_address(fd, &self->address);
    int result = acceptor_start(&self->acceptor, loop, fd);
    if (result < 0) {
        free(self);
        return error_system(error, result, "cannot listen on %s", address);
    }
    *listener = self;
    return 0;
}

void listener_close(struct listener *listener)
{
    if (listener == NULL)
        return;
    acceptor_stop(&listener->acceptor);
    list_each (link, &listener->pending)
        dismiss(container_of(link, struct pending_connection, link));
    free(listener);
}

const union address *listener_address(const struct listener *listener)
{
    return &listener->address;
}

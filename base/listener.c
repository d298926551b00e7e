/* See base/channel.h. */
#include <stdlib.h>

#include "base/channel.h"
#include "base/handshake.h"
#include "base/log.h"

/* At most so many refusals are logged in a period, and none twice. */
#define COMPLAINTS_MAX 8
#define COMPLAINT_PERIOD_MS 60000

/* A connection that has not authenticated yet. */
struct stranger {
    struct handshake handshake;
    struct listener *listener;
    union address from;
    struct list link;
};
_Static_assert(sizeof(struct stranger) < KIB, "docs/reference/limits.md says so");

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
    struct list strangers; /* the oldest first */
    unsigned stranger_count;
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

static void dismiss(struct stranger *stranger)
{
    handshake_end(&stranger->handshake);
    list_remove(&stranger->link);
    stranger->listener->stranger_count--;
    free(stranger);
}

static void on_handshake(struct handshake *handshake, int code, const struct error *cause)
{
    struct stranger *stranger = container_of(handshake, struct stranger, handshake);
    struct listener *listener = stranger->listener;
    struct channel *channel = NULL;
    struct error error = *cause;
    if (code == 0)
        code = channel_adopt(handshake, &channel, &error);
    /* Port probes and diallers that gave up are no news. */
    if (code < 0 && code != -ECONNRESET && code != -ENOTCONN && code != -ETIMEDOUT)
        complain(listener, &stranger->from, code, &error);
    dismiss(stranger);
    if (code == 0)
        listener->accepted(listener->context, channel);
}

/* A real peer sends its hello at once, so one that has not goes before any that has. */
static struct stranger *idlest(struct listener *listener)
{
    list_each (link, &listener->strangers) {
        struct stranger *stranger = container_of(link, struct stranger, link);
        if (stranger->handshake.stage == HANDSHAKE_AWAIT_HELLO)
            return stranger;
    }
    return container_of(listener->strangers.next, struct stranger, link);
}

static void on_connection(struct acceptor *acceptor, int fd, const union address *from)
{
    struct listener *listener = container_of(acceptor, struct listener, acceptor);
    if (listener->stranger_count == LISTENER_STRANGERS_MAX)
        dismiss(idlest(listener));
    struct stranger *stranger = xmalloc(sizeof(*stranger));
    *stranger = (struct stranger){
        .handshake = {.loop = listener->loop, .service = listener->service, .done = on_handshake},
        .listener = listener,
        .from = *from,
    };
    list_append(&listener->strangers, &stranger->link);
    listener->stranger_count++;
    handshake_respond(&stranger->handshake, fd, listener->keyring, CHANNEL_HANDSHAKE_TIMEOUT_MS);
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
    list_init(&self->strangers);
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
    list_each (link, &listener->strangers)
        dismiss(container_of(link, struct stranger, link));
    free(listener);
}

const union address *listener_address(const struct listener *listener)
{
    return &listener->address;
}

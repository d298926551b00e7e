/* Connecting without blocking; see base/net.h. */
#include <stdlib.h>
#include <sys/epoll.h>
#include <unistd.h>

#include "base/resolver.h"

struct dial {
    struct loop *loop;
    void (*done)(void *context, int fd, const struct error *error);
    void *context;
    char text[NET_HOST_SIZE + 16];
    uint64_t deadline_ms;
    struct timer timer;
    struct watch watch; /* of the socket that is connecting */
    struct lookup *lookup;
    union address addresses[NET_ADDRESSES_MAX];
    int address_count, next_address;
    int failure; /* the last one, told when no address is left */
    struct error error;
};

/* Ends the attempt that is under way. */
static void abandon(struct dial *dial)
{
    loop_watch(dial->loop, &dial->watch, 0);
    if (dial->watch.fd >= 0)
        close(dial->watch.fd);
    dial->watch.fd = -1;
}

void dial_cancel(struct dial *dial)
{
    if (dial == NULL)
        return;
    lookup_cancel(dial->lookup);
    abandon(dial);
    loop_timer_stop(dial->loop, &dial->timer);
    free(dial);
}

static void finish(struct dial *dial, int result)
{
    struct dial ended = *dial;
    dial_cancel(dial);
    ended.done(ended.context, result, &ended.error);
}

static void note_failure(struct dial *dial, int code)
{
    abandon(dial);
    dial->failure = error_system(&dial->error, code, "cannot connect to %s", dial->text);
}

static int start_connecting(struct dial *dial, const union address *address)
{
    int fd = socket(address->any.sa_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    dial->watch.fd = fd;
    if (fd < 0 || (connect(fd, &address->any, address_size(address)) < 0 && errno != EINPROGRESS))
        return -errno;
    net_tune(fd);
    return loop_watch(dial->loop, &dial->watch, EPOLLOUT);
}

/* Never finishes by itself: with no address left, the timer does. */
static void try_next(struct dial *dial)
{
    while (dial->next_address < dial->address_count) {
        int addresses_left = dial->address_count - dial->next_address;
        int result = start_connecting(dial, &dial->addresses[dial->next_address++]);
        if (result == 0) {
            uint64_t now_ms = MIN(host_now_ms(loop_host(dial->loop)), dial->deadline_ms);
            loop_timer_start(dial->loop, &dial->timer,
                             (dial->deadline_ms - now_ms) / addresses_left);
            return;
        }
        note_failure(dial, result);
    }
    loop_timer_start(dial->loop, &dial->timer, 0);
}

static int connect_result(int fd)
{
    int code = 0;
    socklen_t size = sizeof(code);
    if (getsockopt(fd, SOL_SOCKET, SO_ERROR, &code, &size) < 0)
        return -errno;
    /* TCP can connect a socket to itself when nothing listens on a local port. */
    union address local, peer;
    if (code == 0 && net_local_address(fd, &local) == 0 && net_peer_address(fd, &peer) == 0 &&
        address_port(&local) == address_port(&peer) &&
        bytes_compare(address_bytes(&local), address_bytes(&peer)) == 0)
        return -ECONNREFUSED;
    return -code;
}

static void on_ready(struct watch *watch, uint32_t events)
{
    (void)events;
    struct dial *dial = container_of(watch, struct dial, watch);
    int fd = watch->fd, result = connect_result(fd);
    if (result < 0) {
        note_failure(dial, result);
        try_next(dial);
        return;
    }
    loop_watch(dial->loop, watch, 0);
    watch->fd = -1;
    finish(dial, fd);
}

static void on_timer(struct timer *timer)
{
    struct dial *dial = container_of(timer, struct dial, timer);
    if (dial->watch.fd >= 0)
        note_failure(dial, -ETIMEDOUT);

    if (dial->next_address < dial->address_count)
        try_next(dial);
    else
        finish(dial, dial->failure);
}

static void on_resolved(void *context, const struct resolution *resolution)
{
    struct dial *dial = context;
    dial->lookup = NULL;
    dial->failure = dial->address_count = resolution->count;
    dial->error = resolution->error;
    memcpy(dial->addresses, resolution->addresses, sizeof(dial->addresses));
    try_next(dial);
}

struct dial *dial_start(struct loop *loop, const char *text, uint64_t timeout_ms,
                        void (*done)(void *context, int fd, const struct error *error),
                        void *context)
{
    struct dial *dial = xmalloc(sizeof(*dial));
    *dial = (struct dial){
        .loop = loop,
        .done = done,
        .context = context,
        .deadline_ms = host_now_ms(loop_host(loop)) + timeout_ms,
        .timer.fire = on_timer,
        .watch = {.fd = -1, .ready = on_ready},
    };
    text_copy(dial->text, sizeof(dial->text), text);

    struct endpoint endpoint;
    int result = endpoint_parse(text, 0, &endpoint, &dial->error);
    if (result == 0)
        result = endpoint_resolve(&endpoint, true, dial->addresses, &dial->error);
    dial->failure = dial->address_count = result;
    if (result == -EAGAIN)
        dial->lookup = lookup_start(loop, &endpoint, timeout_ms, on_resolved, dial);
    else
        try_next(dial);
    return dial;
}

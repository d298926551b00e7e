/* Connecting without blocking; see base/net.h. */
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "base/net.h"
#include "base/workers.h"

#define LOOKUPS_MAX 128

/* A name server can hang for long and a lookup cannot be cancelled, so it gets a thread that nobody
 * waits for. Whoever lets go last frees it. */
struct lookup {
    atomic_uint holders;
    int done_fd;
    struct endpoint endpoint;
    atomic_int result;
    union address addresses[NET_ADDRESSES_MAX];
    struct error error;
};

struct dial {
    struct loop *loop;
    void (*done)(void *context, int fd, const struct error *error);
    void *context;
    char text[NET_HOST_SIZE + 16];
    uint64_t deadline_ms;
    struct timer timer;
    struct watch watch; /* of the lookup, or of a socket */
    struct lookup *lookup;
    union address addresses[NET_ADDRESSES_MAX];
    int address_count, next_address;
    int failure; /* the last one, told when no address is left */
    struct error error;
};

static atomic_uint lookups_running;

static void lookup_release(struct lookup *lookup)
{
    if (--lookup->holders > 0)
        return;
    close(lookup->done_fd);
    free(lookup);
}

static void *look_up(void *argument)
{
    struct lookup *lookup = argument;
    lookup->result = endpoint_resolve(&lookup->endpoint, false, lookup->addresses, &lookup->error);
    eventfd_write(lookup->done_fd, 1);
    lookup_release(lookup);
    lookups_running--;
    return NULL;
}

/* Ends the lookup or the attempt that is under way. */
static void abandon(struct dial *dial)
{
    loop_watch(dial->loop, &dial->watch, 0);
    if (dial->lookup != NULL)
        lookup_release(dial->lookup);
    else if (dial->watch.fd >= 0)
        close(dial->watch.fd);
    dial->lookup = NULL;
    dial->watch.fd = -1;
}

void dial_cancel(struct dial *dial)
{
    if (dial == NULL)
        return;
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
    if (dial->lookup != NULL) {
        dial->failure = dial->address_count = dial->lookup->result;
        dial->error = dial->lookup->error;
        memcpy(dial->addresses, dial->lookup->addresses, sizeof(dial->addresses));
        abandon(dial);
        try_next(dial);
        return;
    }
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
    if (dial->lookup != NULL)
        dial->failure = error_set(&dial->error, -ETIMEDOUT,
                                  "cannot resolve '%s': the name server does not answer",
                                  dial->lookup->endpoint.host);
    else if (dial->watch.fd >= 0)
        note_failure(dial, -ETIMEDOUT);

    if (dial->next_address < dial->address_count)
        try_next(dial);
    else
        finish(dial, dial->failure);
}

static int start_lookup(struct dial *dial, const struct endpoint *endpoint)
{
    if (lookups_running >= LOOKUPS_MAX)
        return -EAGAIN;
    int fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    if (fd < 0)
        return -errno;
    dial->lookup = xmalloc(sizeof(*dial->lookup));
    *dial->lookup = (struct lookup){.holders = 2, .done_fd = fd, .endpoint = *endpoint};
    dial->watch.fd = fd;

    pthread_t thread;
    lookups_running++;
    int result = thread_start(&thread, look_up, dial->lookup);
    if (result < 0) {
        lookups_running--;
        dial->lookup->holders--;
        return result;
    }
    pthread_detach(thread);
    return loop_watch(dial->loop, &dial->watch, EPOLLIN);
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
    if (result == -EAGAIN) {
        result = start_lookup(dial, &endpoint);
        if (result == 0) {
            loop_timer_start(loop, &dial->timer, timeout_ms);
            return dial;
        }
        abandon(dial);
        dial->failure = error_system(&dial->error, result, "cannot resolve '%s'", endpoint.host);
    }
    try_next(dial);
    return dial;
}

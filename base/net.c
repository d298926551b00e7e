/* Listening and accepting; see base/net.h. */
#include "base/net.h"

#include <netinet/tcp.h>
#include <sys/epoll.h>
#include <unistd.h>

#include "base/resolver.h"

#define ACCEPT_PAUSE_MS 100

static void set_option(int fd, int level, int name, int value)
{
    setsockopt(fd, level, name, &value, sizeof(value));
}

static bool set_congestion_control(int fd, const char *name)
{
    return setsockopt(fd, IPPROTO_TCP, TCP_CONGESTION, name, strlen(name)) == 0;
}

/* With bursts that each wait for an answer, BBR stalls a connection for 50 ms again and again.
 * Any other choice of the administrator stays. Reno is always there, and needs no privilege. */
static void avoid_bbr(int fd)
{
    char name[16] = "";
    socklen_t size = sizeof(name) - 1;
    if (getsockopt(fd, IPPROTO_TCP, TCP_CONGESTION, name, &size) == 0 &&
        strncmp(name, "bbr", 3) == 0 && !set_congestion_control(fd, "cubic"))
        set_congestion_control(fd, "reno");
}

void net_tune(int fd)
{
    avoid_bbr(fd);
    set_option(fd, IPPROTO_TCP, TCP_NODELAY, 1);
    set_option(fd, SOL_SOCKET, SO_KEEPALIVE, 1);
    set_option(fd, IPPROTO_TCP, TCP_KEEPIDLE, 15);
    set_option(fd, IPPROTO_TCP, TCP_KEEPINTVL, 5);
    set_option(fd, IPPROTO_TCP, TCP_KEEPCNT, 3);
}

static int socket_address(int fd, bool local, union address *address)
{
    socklen_t size = sizeof(*address);
    memset(address, 0, sizeof(*address));
    if ((local ? getsockname(fd, &address->any, &size) : getpeername(fd, &address->any, &size)) < 0)
        return -errno;
    address_unmap(address);
    return 0;
}

int net_local_address(int fd, union address *address)
{
    return socket_address(fd, true, address);
}

int net_peer_address(int fd, union address *address)
{
    return socket_address(fd, false, address);
}

static int explain_listen(const union address *address, int code, struct error *error)
{
    char text[NET_TEXT_SIZE];
    address_format(address, text);
    switch (code) {
    case -EADDRINUSE:
        return error_set(error, code,
                         "cannot listen on %s: the port is already in use by another program",
                         text);
    case -EADDRNOTAVAIL:
        return error_set(error, code, "cannot listen on %s: this machine has no such address",
                         text);
    case -EACCES:
        return error_set(error, code,
                         "cannot listen on %s: that port needs root or CAP_NET_BIND_SERVICE", text);
    default:
        return error_system(error, code, "cannot listen on %s", text);
    }
}

static int open_listening(const union address *address, unsigned flags)
{
    int type = flags & NET_UDP ? SOCK_DGRAM : SOCK_STREAM;
    int fd = socket(address->any.sa_family, type | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (fd < 0)
        return -errno;
    if (type == SOCK_STREAM)
        set_option(fd, SOL_SOCKET, SO_REUSEADDR, 1);
    if (address->any.sa_family == AF_INET6)
        set_option(fd, IPPROTO_IPV6, IPV6_V6ONLY, 0);
    if (flags & NET_FREE_BIND)
        set_option(fd, IPPROTO_IP, IP_FREEBIND, 1);
    if (bind(fd, &address->any, address_size(address)) < 0 ||
        (type == SOCK_STREAM && listen(fd, SOMAXCONN) < 0)) {
        int code = -errno;
        close(fd);
        return code;
    }
    return fd;
}

int net_listen_at(const union address *address, unsigned flags, struct error *error)
{
    int fd = open_listening(address, flags);
    /* On a machine without IPv6, "every address" still has a meaning. */
    if (fd == -EAFNOSUPPORT && address_is_wildcard(address)) {
        union address v4 = {.v4 = {.sin_family = AF_INET}};
        address_set_port(&v4, address_port(address));
        fd = open_listening(&v4, flags);
    }
    return fd < 0 ? explain_listen(address, fd, error) : fd;
}

static int listen_at_first_own(const struct endpoint *endpoint, struct error *error)
{
    union address addresses[NET_ADDRESSES_MAX];
    int count = endpoint_resolve(endpoint, false, addresses, error), result = count;
    for (int i = 0; i < count; i++) {
        result = net_listen_at(&addresses[i], 0, error);
        if (result != -EADDRNOTAVAIL && result != -EAFNOSUPPORT)
            break;
    }
    return result;
}

int net_listen(const char *text, struct error *error)
{
    struct endpoint endpoint;
    int result = endpoint_parse(text, 0, &endpoint, error);
    if (result < 0)
        return result;
    result = listen_at_first_own(&endpoint, error);
    /* The machine may have moved since its name last resolved. */
    if (result == -EADDRNOTAVAIL && resolver_await(&endpoint))
        result = listen_at_first_own(&endpoint, error);
    return result;
}

static void resume_accepting(struct timer *timer)
{
    struct acceptor *acceptor = container_of(timer, struct acceptor, pause);
    if (loop_watch(acceptor->loop, &acceptor->watch, EPOLLIN) < 0)
        loop_timer_start(acceptor->loop, timer, ACCEPT_PAUSE_MS);
}

/* One connection a round, since the callback may free the acceptor. */
static void on_connection(struct watch *watch, uint32_t events)
{
    (void)events;
    struct acceptor *acceptor = container_of(watch, struct acceptor, watch);
    union address from = {0};
    socklen_t size = sizeof(from);
    int fd = accept4(watch->fd, &from.any, &size, SOCK_NONBLOCK | SOCK_CLOEXEC);
    if (fd >= 0) {
        net_tune(fd);
        address_unmap(&from);
        acceptor->accepted(acceptor, fd, &from);
    } else if (errno == EMFILE || errno == ENFILE || errno == ENOBUFS || errno == ENOMEM) {
        loop_watch(acceptor->loop, watch, 0);
        loop_timer_start(acceptor->loop, &acceptor->pause, ACCEPT_PAUSE_MS);
    }
}

int acceptor_start(struct acceptor *acceptor, struct loop *loop, int fd)
{
    acceptor->loop = loop;
    acceptor->watch = (struct watch){.fd = fd, .ready = on_connection};
    acceptor->pause = (struct timer){.fire = resume_accepting};
    int result = loop_watch(loop, &acceptor->watch, EPOLLIN);
    if (result < 0)
        acceptor_stop(acceptor);
    return result;
}

void acceptor_stop(struct acceptor *acceptor)
{
    if (acceptor->loop == NULL)
        return;
    loop_watch(acceptor->loop, &acceptor->watch, 0);
    loop_timer_stop(acceptor->loop, &acceptor->pause);
    close(acceptor->watch.fd);
    acceptor->loop = NULL;
}

#include "fs/nfs/rpc/listener.h"

#include <stdlib.h>
#include <sys/epoll.h>
#include <unistd.h>

#include "base/log.h"
#include "fs/nfs/rpc/connection.h"
#include "fs/nfs/rpc/portmap_xdr.h"

#define DATAGRAM_MAX (8 * KIB)
#define DATAGRAM_CALLS_MAX 256
#define PORTMAP_CHECK_MS 2000
/* Taking port 111 from an rpcbind that is only restarting would keep it from coming back. */
#define ABSENCES_BEFORE_TAKING_OVER 5

/* One call of rpc_listen for one address. */
struct listen_address {
    char *text;
    union address address;
    struct list link;
};

struct rpc_listener {
    struct rpc_server *server;
    union address address;
    bool portmap_only;
    struct acceptor acceptor;
    struct watch datagrams; /* its descriptor is negative once closed */
    size_t call_count;
    struct list link;
};

union packet_info {
    struct cmsghdr alignment;
    uint8_t bytes[CMSG_SPACE(sizeof(struct in6_pktinfo))];
};

static bool covers_host(const union address *wide, const union address *narrow)
{
    if (!address_is_wildcard(wide))
        return address_same_host(wide, narrow);
    return wide->any.sa_family == AF_INET6 || narrow->any.sa_family == AF_INET;
}

static bool covers(const union address *wide, const union address *narrow)
{
    return covers_host(wide, narrow) && address_port(wide) == address_port(narrow);
}

static union address address_at(const struct list *link, bool portmap)
{
    union address address = container_of(link, struct listen_address, link)->address;
    if (portmap)
        address_set_port(&address, PORTMAP_PORT);
    return address;
}

static bool is_covered(struct rpc_server *server, const union address *address, bool portmap)
{
    list_each (link, &server->addresses) {
        union address wanted = address_at(link, portmap);
        if (covers(&wanted, address))
            return true;
    }
    return false;
}

/* Whether a socket should be bound to just this address: it is asked for, and nothing wider is. */
static bool is_needed(struct rpc_server *server, const union address *address, bool portmap)
{
    bool needed = false;
    list_each (link, &server->addresses) {
        union address wanted = address_at(link, portmap);
        if (address_same(&wanted, address))
            needed = true;
        else if (covers(&wanted, address))
            return false;
    }
    return needed;
}

uint16_t rpc_port_at(struct rpc_server *server, const union address *local)
{
    ASSERT(rpc_on_own_thread(server));
    uint16_t port = 0;
    list_each (link, &server->addresses) {
        union address wanted = address_at(link, false);
        if (covers_host(&wanted, local) &&
            (port == 0 || address_port(&wanted) == server->config.default_port))
            port = address_port(&wanted);
    }
    return port;
}

static void read_destination(struct msghdr *message, union address *local)
{
    uint16_t port = address_port(local);
    struct cmsghdr *info = CMSG_FIRSTHDR(message);
    if (info != NULL && info->cmsg_level == IPPROTO_IP)
        local->v4.sin_addr = ((struct in_pktinfo *)CMSG_DATA(info))->ipi_spec_dst;
    else if (info != NULL)
        local->v6.sin6_addr = ((struct in6_pktinfo *)CMSG_DATA(info))->ipi6_addr;
    address_unmap(local);
    address_set_port(local, port);
}

static void on_datagram(struct watch *watch, uint32_t events)
{
    (void)events;
    struct rpc_listener *listener = container_of(watch, struct rpc_listener, datagrams);
    struct rpc_server *server = listener->server;
    struct ends ends = {.local = listener->address};
    union packet_info info;
    struct msghdr message = {
        .msg_name = &ends.peer,
        .msg_namelen = sizeof(ends.peer),
        .msg_iov = &(struct iovec){server->received, DATAGRAM_MAX},
        .msg_iovlen = 1,
        .msg_control = &info,
        .msg_controllen = sizeof(info),
    };
    ssize_t size = recvmsg(watch->fd, &message, 0);
    if (size < 0 || (message.msg_flags & MSG_TRUNC) || listener->call_count >= DATAGRAM_CALLS_MAX)
        return;
    address_unmap(&ends.peer);
    read_destination(&message, &ends.local);

    struct rpc_record *record = rpc_record_new((size_t)size);
    memcpy(record->data, server->received, record->size);
    struct rpc_call *call = rpc_call_new(server, &ends, record);
    call->listener = listener;
    call->portmap_only = listener->portmap_only;
    listener->call_count++;
    rpc_call_start(call);
}

static void set_control(struct msghdr *message, int level, int type, const void *data, size_t size)
{
    message->msg_controllen = CMSG_SPACE(size);
    struct cmsghdr *header = message->msg_control;
    header->cmsg_level = level;
    header->cmsg_type = type;
    header->cmsg_len = CMSG_LEN(size);
    memcpy(CMSG_DATA(header), data, size);
}

/* From the address that was asked, which a wildcard socket would not choose by itself. */
static void send_datagram(int fd, struct rpc_call *call)
{
    const union address *local = &call->ends.local;
    union packet_info info = {.bytes = {0}};
    struct msghdr message = {
        .msg_name = &call->ends.peer,
        .msg_namelen = address_size(&call->ends.peer),
        .msg_iov =
            &(struct iovec){call->reply + RECORD_MARK_SIZE, call->reply_size - RECORD_MARK_SIZE},
        .msg_iovlen = 1,
        .msg_control = &info,
    };
    if (local->any.sa_family == AF_INET) {
        struct in_pktinfo source = {.ipi_spec_dst = local->v4.sin_addr};
        set_control(&message, IPPROTO_IP, IP_PKTINFO, &source, sizeof(source));
    } else {
        struct in6_pktinfo source = {.ipi6_addr = local->v6.sin6_addr};
        set_control(&message, IPPROTO_IPV6, IPV6_PKTINFO, &source, sizeof(source));
    }
    sendmsg(fd, &message, 0);
}

/* A closed listener lasts as long as its calls. */
static void settle(struct rpc_listener *listener)
{
    if (listener->datagrams.fd < 0 && listener->call_count == 0)
        free(listener);
}

void rpc_listener_deliver(struct rpc_call *call)
{
    struct rpc_listener *listener = call->listener;
    ASSERT(listener->call_count > 0);
    if (listener->datagrams.fd >= 0 && !call->unserved)
        send_datagram(listener->datagrams.fd, call);
    rpc_call_free(call);
    listener->call_count--;
    settle(listener);
}

static void on_accepted(struct acceptor *acceptor, int fd, const union address *from)
{
    struct rpc_listener *listener = container_of(acceptor, struct rpc_listener, acceptor);
    connection_open(listener->server, fd, from, listener->portmap_only);
}

static void close_listener(struct rpc_listener *listener)
{
    acceptor_stop(&listener->acceptor);
    if (listener->datagrams.fd >= 0) {
        loop_watch(listener->server->loop, &listener->datagrams, 0);
        close(listener->datagrams.fd);
    }
    listener->datagrams.fd = -1;
    list_remove(&listener->link);
    settle(listener);
}

static int open_datagrams(struct rpc_listener *listener, struct error *error)
{
    int fd = net_listen_at(&listener->address, NET_UDP | NET_FREE_BIND, error);
    if (fd < 0)
        return fd;
    listener->datagrams.fd = fd;
    bool v4 = listener->address.any.sa_family == AF_INET;
    if (setsockopt(fd, v4 ? IPPROTO_IP : IPPROTO_IPV6, v4 ? IP_PKTINFO : IPV6_RECVPKTINFO,
                   &(int){1}, sizeof(int)) < 0)
        return error_system(error, -errno, "cannot ask for datagrams' addresses");
    int result = loop_watch(listener->server->loop, &listener->datagrams, EPOLLIN);
    return result < 0 ? error_system(error, result, "cannot watch for datagrams") : 0;
}

static int open_listener(struct rpc_server *server, const union address *address, bool portmap,
                         struct error *error)
{
    list_each (link, &server->listeners) {
        struct rpc_listener *listener = container_of(link, struct rpc_listener, link);
        if (address_same(&listener->address, address) && listener->portmap_only == portmap)
            return 0;
    }
    int fd = net_listen_at(address, NET_FREE_BIND, error);
    if (fd < 0)
        return fd;
    struct rpc_listener *listener = xmalloc(sizeof(*listener));
    *listener = (struct rpc_listener){
        .server = server,
        .address = *address,
        .portmap_only = portmap,
        .acceptor.accepted = on_accepted,
        .datagrams = {.fd = -1, .ready = on_datagram},
    };
    int result = acceptor_start(&listener->acceptor, server->loop, fd);
    if (result < 0) {
        free(listener);
        return error_system(error, result, "cannot watch for connections");
    }
    list_append(&server->listeners, &listener->link);
    result = open_datagrams(listener, error);
    if (result < 0)
        close_listener(listener);
    return result;
}

static void close_unneeded(struct rpc_server *server)
{
    list_each (link, &server->listeners) {
        struct rpc_listener *listener = container_of(link, struct rpc_listener, link);
        if (!is_needed(server, &listener->address, listener->portmap_only))
            close_listener(listener);
    }
}

/* A trial on loopback, with a port of its own, should not speak for the machine. */
static bool is_private(const struct rpc_server *server, const union address *address)
{
    return address_is_loopback(address) && address_port(address) != server->config.default_port;
}

/* Where the portmapper's port cannot be had, rpcbind probably has it. */
static int open_needed(struct rpc_server *server, struct error *error)
{
    int result = 0;
    uint16_t unmapped_port = 0;
    list_each (link, &server->addresses) {
        union address address = address_at(link, false), mapper = address_at(link, true);
        int code =
            is_needed(server, &address, false) ? open_listener(server, &address, false, error) : 0;
        if (code < 0)
            result = code;
        if (code < 0 || is_private(server, &address) || !is_needed(server, &mapper, true))
            continue;
        loop_timer_start(server->loop, &server->portmap_check, PORTMAP_CHECK_MS);
        code = open_listener(server, &mapper, true, NULL);
        server->registration.required |= code == -EADDRINUSE;
        if (code < 0 && unmapped_port != server->config.default_port)
            unmapped_port = rpc_port_at(server, &address);
    }
    if (result == 0)
        registration_want(&server->registration, unmapped_port);
    return result;
}

static bool is_portmapper(struct rpc_server *server)
{
    list_each (link, &server->listeners) {
        if (container_of(link, struct rpc_listener, link)->portmap_only)
            return true;
    }
    return false;
}

void rpc_check_portmapper(struct timer *timer)
{
    struct rpc_server *server = container_of(timer, struct rpc_server, portmap_check);
    struct registration *registration = &server->registration;
    if (registration->wanted_port != 0 && registration->absences >= ABSENCES_BEFORE_TAKING_OVER) {
        open_needed(server, NULL);
        if (registration->wanted_port == 0)
            log_info("rpcbind has not come back: answering on port 111 in its place");
    }
    registration_refresh(registration);
    if (!server->told_of_rpcbind && registration->wanted_port == 0 && is_portmapper(server) &&
        rpcbind_is_running()) {
        log_warn("rpcbind runs without port 111, which replicad had first: our clients are served, "
                 "but others of rpcbind are not until it starts before replicad");
        server->told_of_rpcbind = true;
    }
    if (!list_empty(&server->addresses))
        loop_timer_start(server->loop, timer, PORTMAP_CHECK_MS);
}

static void listen_address_free(struct listen_address *entry)
{
    free(entry->text);
    free(entry);
}

struct listen_request {
    struct rpc_server *server;
    const char *text;
    union address address;
    struct error *error;
    int result;
};

static void add_address(void *context)
{
    struct listen_request *request = context;
    struct rpc_server *server = request->server;
    struct listen_address *entry = xmalloc(sizeof(*entry));
    *entry = (struct listen_address){.text = xstrdup(request->text), .address = request->address};
    list_append(&server->addresses, &entry->link);
    close_unneeded(server);
    request->result = open_needed(server, request->error);
    if (request->result < 0) {
        list_remove(&entry->link);
        close_unneeded(server);
        open_needed(server, NULL);
        listen_address_free(entry);
    }
}

static void remove_address(void *context)
{
    const struct listen_request *request = context;
    struct rpc_server *server = request->server;
    struct listen_address *entry = NULL;
    size_t count = 0;
    list_each (link, &server->addresses) {
        if (strcmp(container_of(link, struct listen_address, link)->text, request->text) == 0) {
            entry = container_of(link, struct listen_address, link);
            count++;
        }
    }
    if (entry == NULL)
        return;
    union address gone = entry->address;
    list_remove(&entry->link);
    close_unneeded(server);
    struct error error;
    if (open_needed(server, &error) < 0)
        log_warn("%s", error.text);
    listen_address_free(entry);
    list_each (link, &server->connections) {
        struct rpc_connection *connection = container_of(link, struct rpc_connection, link);
        const union address *local = &connection->ends.local;
        if ((count == 1 && address_same(local, &gone)) ||
            !is_covered(server, local, connection->portmap_only))
            connection_close(connection);
    }
}

int rpc_listen(struct rpc_server *server, const char *address, struct error *error)
{
    ASSERT(!rpc_on_own_thread(server));
    struct endpoint endpoint;
    union address found[NET_ADDRESSES_MAX];
    int result = endpoint_parse(address, server->config.default_port, &endpoint, error);
    if (result == 0)
        result = endpoint_resolve(&endpoint, false, found, error);
    if (result < 0)
        return result;
    struct listen_request request = {server, .text = address, .address = found[0], .error = error};
    loop_call(server->loop, add_address, &request);
    return request.result;
}

/* On the server's thread, so that the trial never stands in the way of the real thing. */
static void try_address(void *context)
{
    struct listen_request *request = context;
    if (is_covered(request->server, &request->address, false))
        return;
    const unsigned kinds[] = {NET_FREE_BIND, NET_FREE_BIND | NET_UDP};
    for (size_t i = 0; i < ARRAY_SIZE(kinds) && request->result == 0; i++) {
        int fd = net_listen_at(&request->address, kinds[i], request->error);
        if (fd < 0)
            request->result = fd;
        else
            close(fd);
    }
}

int rpc_check_listen(struct rpc_server *server, const union address *address, struct error *error)
{
    ASSERT(!rpc_on_own_thread(server));
    struct listen_request request = {server, .address = *address, .error = error};
    address_set_port(&request.address, server->config.default_port);
    loop_call(server->loop, try_address, &request);
    return request.result;
}

void rpc_unlisten(struct rpc_server *server, const char *address)
{
    ASSERT(!rpc_on_own_thread(server));
    loop_call(server->loop, remove_address, &(struct listen_request){server, .text = address});
}

struct connection_search {
    struct rpc_server *server;
    const struct ends *ends;
    bool found;
};

static void find_connection(void *context)
{
    struct connection_search *search = context;
    list_each (link, &search->server->connections)
        search->found |=
            ends_same(&container_of(link, struct rpc_connection, link)->ends, search->ends);
}

bool rpc_is_connected(struct rpc_server *server, const struct ends *ends)
{
    ASSERT(!rpc_on_own_thread(server));
    struct connection_search search = {server, .ends = ends};
    loop_call(server->loop, find_connection, &search);
    return search.found;
}

void rpc_listeners_close(struct rpc_server *server)
{
    list_each (link, &server->addresses)
        listen_address_free(container_of(link, struct listen_address, link));
    list_init(&server->addresses);
    loop_timer_stop(server->loop, &server->portmap_check);
    close_unneeded(server);
    ASSERT(list_empty(&server->listeners));
    list_each (link, &server->connections)
        connection_close(container_of(link, struct rpc_connection, link));
}

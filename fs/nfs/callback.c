#include "fs/nfs/callback.h"

#include <stdlib.h>
#include <sys/epoll.h>
#include <unistd.h>

#define CALLBACKS_MAX 256
#define TRIES_MAX 4
#define RETRY_MS 1000
#define HEAD_MAX 256

/* First it asks the client's portmapper, then it makes the call. */
struct callback {
    struct nfs_server *server;
    struct ends ends;
    nlm4_procedure procedure;
    struct buffer arguments, message;
    bool found_port;
    uint32_t xid;
    unsigned tries;
    struct task task;
    struct watch watch;
    struct timer timer;
    struct list link;
};

static void finish(struct callback *callback)
{
    struct nfs_server *server = callback->server;
    loop_timer_stop(server->loop, &callback->timer);
    if (callback->watch.fd >= 0) {
        loop_watch(server->loop, &callback->watch, 0);
        close(callback->watch.fd);
    }
    list_remove(&callback->link);
    server->callback_count--;
    buffer_free(&callback->arguments);
    buffer_free(&callback->message);
    free(callback);
}

static void transmit(struct timer *timer)
{
    struct callback *callback = container_of(timer, struct callback, timer);
    if (callback->tries++ == TRIES_MAX) {
        finish(callback);
        return;
    }
    send(callback->watch.fd, callback->message.data, callback->message.size, 0);
    /* Only GRANTED is sure to get a reply. The others are messages. */
    if (callback->found_port && callback->procedure != NLM4_GRANT)
        finish(callback);
    else
        loop_timer_start(callback->server->loop, timer, RETRY_MS);
}

static void begin_message(struct callback *callback, uint32_t program, uint32_t version,
                          uint32_t procedure)
{
    struct host *host = loop_host(callback->server->loop);
    host->random(host, &callback->xid, sizeof(callback->xid));
    struct rpc_msg head = {
        .rm_xid = callback->xid,
        .rm_direction = CALL,
        .rm_call = {RPC_MSG_VERSION, program, version, procedure, {0}, {0}},
    };
    callback->message.size = 0;
    put_xdr(&callback->message, XDR_ROUTINE(xdr_callmsg), &head, HEAD_MAX);
}

static void send_to_port(struct callback *callback, uint16_t port)
{
    union address to = callback->ends.peer;
    address_set_port(&to, port);
    callback->tries = 0;
    if (port == 0 || connect(callback->watch.fd, &to.any, address_size(&to)) < 0)
        finish(callback);
    else
        transmit(&callback->timer);
}

static bool is_ipv4(const struct callback *callback)
{
    return callback->ends.peer.any.sa_family == AF_INET;
}

/* A universal address ends with the port's two bytes, in decimal after dots. */
static uint16_t port_in(span address)
{
    char text[NET_TEXT_SIZE];
    if (span_to_text(address, text, sizeof(text)) < 0)
        return 0;
    unsigned long port = 0;
    for (unsigned shift = 0; shift <= 8; shift += 8) {
        char *dot = strrchr(text, '.');
        if (dot == NULL)
            return 0;
        port |= strtoul(dot + 1, NULL, 10) << shift;
        *dot = '\0';
    }
    return (uint16_t)port;
}

static uint16_t read_port(struct callback *callback, uint8_t *reply, size_t size)
{
    char verifier[MAX_AUTH_BYTES];
    u_int port = 0;
    span address = {0};
    struct rpc_msg message = {0};
    message.acpted_rply.ar_verf.oa_base = verifier;
    message.acpted_rply.ar_results.proc =
        is_ipv4(callback) ? XDR_ROUTINE(xdr_u_int) : XDR_ROUTINE(xdr_span);
    message.acpted_rply.ar_results.where = is_ipv4(callback) ? (void *)&port : (void *)&address;
    XDR xdr;
    xdrmem_create(&xdr, (char *)reply, (u_int)size, XDR_DECODE);
    if (!xdr_replymsg(&xdr, &message))
        return 0;
    return address.size > 0 ? port_in(address) : (uint16_t)port;
}

static void on_reply(struct watch *watch, uint32_t events)
{
    (void)events;
    struct callback *callback = container_of(watch, struct callback, watch);
    _Alignas(uint32_t) uint8_t reply[KIB];
    ssize_t size = recv(watch->fd, reply, sizeof(reply), 0);
    if (size < 4 || load_be32(reply) != callback->xid)
        return;
    if (callback->found_port) {
        finish(callback);
        return;
    }
    uint16_t port = read_port(callback, reply, (size_t)size);
    callback->found_port = true;
    begin_message(callback, NLM_PROGRAM, 4, callback->procedure);
    put_raw(&callback->message, callback->arguments.data, callback->arguments.size);
    send_to_port(callback, port);
}

static bool open_socket(struct callback *callback)
{
    union address from = callback->ends.local;
    address_set_port(&from, 0);
    int fd = socket(from.any.sa_family, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    callback->watch.fd = fd;
    return fd >= 0 && bind(fd, &from.any, address_size(&from)) == 0 &&
           loop_watch(callback->server->loop, &callback->watch, EPOLLIN) == 0;
}

static void start(struct task *task)
{
    struct callback *callback = container_of(task, struct callback, task);
    list_append(&callback->server->callbacks, &callback->link);
    if (++callback->server->callback_count > CALLBACKS_MAX || !open_socket(callback)) {
        finish(callback);
        return;
    }
    begin_message(callback, PORTMAP_PROGRAM, is_ipv4(callback) ? 2 : 3, PORTMAP_GET);
    if (is_ipv4(callback)) {
        portmap2_mapping asked = {NLM_PROGRAM, 4, IPPROTO_UDP, 0};
        put_xdr(&callback->message, XDR_ROUTINE(xdr_portmap2_mapping), &asked, HEAD_MAX);
    } else {
        portmap3_mapping asked = {
            .number = NLM_PROGRAM, .edition = 4, .netid = span_of_text("udp6")};
        put_xdr(&callback->message, XDR_ROUTINE(xdr_portmap3_mapping), &asked, HEAD_MAX);
    }
    send_to_port(callback, PORTMAP_PORT);
}

void callback_send(struct nfs_server *server, const struct ends *ends, nlm4_procedure procedure,
                   struct bytes arguments)
{
    struct callback *callback = xmalloc(sizeof(*callback));
    *callback = (struct callback){
        .server = server,
        .ends = *ends,
        .procedure = procedure,
        .task.run = start,
        .watch = {.fd = -1, .ready = on_reply},
        .timer.fire = transmit,
    };
    put_raw(&callback->arguments, arguments.data, arguments.size);
    loop_post(server->loop, &callback->task);
}

void callbacks_abandon(struct nfs_server *server)
{
    list_each (link, &server->callbacks)
        finish(container_of(link, struct callback, link));
}

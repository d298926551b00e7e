#include "fs/nfs/v3/callback.h"

#include <stdatomic.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <unistd.h>

#include "fs/nfs/rpc/portmap_xdr.h"

#define CALLBACKS_MAX 256
#define TRIES_MAX 4
#define RETRY_MS 1000
#define HEAD_MAX 256

/* First it asks the client's portmapper, then it makes the call. */
struct callback {
    struct loop *loop;
    struct callbacks *owner;      /* of a result */
    struct grant_callback *grant; /* or this */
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

/* Of all directories: each takes a descriptor. */
static atomic_size_t grant_count;

static void finish_with(struct callback *callback, enum grant_verdict verdict)
{
    struct grant_callback *grant = callback->grant;
    loop_timer_stop(callback->loop, &callback->timer);
    if (callback->watch.fd >= 0) {
        loop_watch(callback->loop, &callback->watch, 0);
        close(callback->watch.fd);
    }
    if (grant == NULL) {
        list_remove(&callback->link);
        callback->owner->count--;
    }
    buffer_free(&callback->arguments);
    buffer_free(&callback->message);
    free(callback);
    if (grant != NULL) {
        grant_count--;
        grant->callback = NULL;
        grant->done(grant, verdict);
    }
}

static void finish(struct callback *callback)
{
    finish_with(callback, GRANT_UNKNOWN);
}

static void transmit(struct timer *timer)
{
    struct callback *callback = container_of(timer, struct callback, timer);
    struct grant_callback *grant = callback->grant;
    if (callback->tries == TRIES_MAX || (grant != NULL && !grant->stands(grant))) {
        finish(callback);
        return;
    }
    /* Each try has its own xid, to tell which one a reply is for. */
    store_be32(callback->message.data, callback->xid + callback->tries);
    /* Only GRANTED is sure to get a reply. The others are messages, and are sent once. */
    if (callback->tries++ == 0 || !callback->found_port || callback->procedure == NLM4_GRANT)
        send(callback->watch.fd, callback->message.data, callback->message.size, 0);
    if (callback->found_port && grant == NULL)
        finish(callback);
    else
        loop_timer_start(callback->loop, timer, RETRY_MS);
}

static void begin_message(struct callback *callback, uint32_t program, uint32_t version,
                          uint32_t procedure)
{
    struct host *host = loop_host(callback->loop);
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

static bool read_results(uint8_t *reply, size_t size, xdrproc_t routine, void *results)
{
    char verifier[MAX_AUTH_BYTES];
    struct rpc_msg message = {0};
    message.acpted_rply.ar_verf.oa_base = verifier;
    message.acpted_rply.ar_results.proc = routine;
    message.acpted_rply.ar_results.where = results;
    XDR xdr;
    xdrmem_create(&xdr, (char *)reply, (u_int)size, XDR_DECODE);
    return xdr_replymsg(&xdr, &message) && message.rm_reply.rp_stat == MSG_ACCEPTED &&
           message.acpted_rply.ar_stat == SUCCESS;
}

static uint16_t read_port(struct callback *callback, uint8_t *reply, size_t size)
{
    u_int port = 0;
    span address = {0};
    if (is_ipv4(callback))
        return read_results(reply, size, XDR_ROUTINE(xdr_u_int), &port) ? (uint16_t)port : 0;
    return read_results(reply, size, XDR_ROUTINE(xdr_span), &address) ? port_in(address) : 0;
}

/* A client that took the lock at the first try, and whose reply was lost, refuses the second. */
static void on_verdict(struct callback *callback, uint8_t *reply, size_t size)
{
    nlm4_result result = {0};
    if (!read_results(reply, size, XDR_ROUTINE(xdr_nlm4_result), &result))
        finish(callback);
    else if (result.status == NLM4_GRANTED)
        finish_with(callback, GRANT_ACCEPTED);
    else if (result.status == NLM4_DENIED && load_be32(reply) == callback->xid)
        finish_with(callback, GRANT_REFUSED);
}

static void on_reply(struct watch *watch, uint32_t events)
{
    (void)events;
    struct callback *callback = container_of(watch, struct callback, watch);
    _Alignas(uint32_t) uint8_t reply[2 * KIB];
    ssize_t size = recv(watch->fd, reply, sizeof(reply), 0);
    if (size < 4 || load_be32(reply) - callback->xid >= callback->tries)
        return;
    if (callback->found_port) {
        if (callback->procedure == NLM4_GRANT)
            on_verdict(callback, reply, (size_t)size);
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
           loop_watch(callback->loop, &callback->watch, EPOLLIN) == 0;
}

static void start(struct callback *callback, size_t under_way)
{
    callback->timer.fire = transmit;
    if (under_way > CALLBACKS_MAX || !open_socket(callback)) {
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

static struct callback *callback_new(struct loop *loop, const struct ends *ends,
                                     nlm4_procedure procedure, struct bytes arguments)
{
    struct callback *callback = xmalloc(sizeof(*callback));
    *callback = (struct callback){
        .loop = loop,
        .ends = *ends,
        .procedure = procedure,
        .watch = {.fd = -1, .ready = on_reply},
    };
    put_raw(&callback->arguments, arguments.data, arguments.size);
    return callback;
}

static void start_result(struct task *task)
{
    struct callback *callback = container_of(task, struct callback, task);
    list_append(&callback->owner->all, &callback->link);
    start(callback, ++callback->owner->count);
}

void callback_send(struct callbacks *callbacks, const struct ends *ends, nlm4_procedure procedure,
                   struct bytes arguments)
{
    struct callback *callback = callback_new(callbacks->loop, ends, procedure, arguments);
    callback->owner = callbacks;
    callback->task.run = start_result;
    loop_post(callbacks->loop, &callback->task);
}

static void start_grant(struct timer *timer)
{
    start(container_of(timer, struct callback, timer), grant_count);
}

void callback_grant(struct grant_callback *grant, struct loop *loop, const struct ends *ends,
                    nlm4_procedure procedure, struct bytes arguments)
{
    grant_count++;
    grant->callback = callback_new(loop, ends, procedure, arguments);
    grant->callback->grant = grant;
    grant->callback->timer.fire = start_grant;
    loop_timer_start(loop, &grant->callback->timer, 0);
}

void callback_end_grant(struct grant_callback *grant, enum grant_verdict verdict)
{
    finish_with(grant->callback, verdict);
}

void callbacks_init(struct callbacks *callbacks, struct loop *loop)
{
    *callbacks = (struct callbacks){.loop = loop};
    list_init(&callbacks->all);
}

void callbacks_abandon(struct callbacks *callbacks)
{
    list_each (link, &callbacks->all)
        finish(container_of(link, struct callback, link));
}

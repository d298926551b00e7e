#include "fs/nfs/rpc/connection.h"

#include <netinet/tcp.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <sys/resource.h>
#include <sys/uio.h>
#include <unistd.h>

#include "base/log.h"
#include "fs/reply_cache.h"

#define CALLS_MAX 512
#define ASSURED_BYTES (256 * KIB) /* whatever other connections hold */
#define CONNECTION_BYTES_MAX (32 * MIB)
#define SERVER_BYTES_MAX (256 * MIB)
#define UNADMITTED_RECORD_BYTES (8 * KIB) /* smaller ones are not counted */
#define UNADMITTED_BYTES_MAX (16 * MIB)
#define REPLIES_PER_SEND 64
#define STUCK_MS 120000
/* A client that reconnects at once and is turned away again backs off for seconds. By this time
 * the cluster IP has moved, and the new primary has made the client reconnect. */
#define DISCONNECT_MS 1000
/* The reply cache allows for delays that the server causes, but cannot see those of one client. */
#define OVERDUE_MS (REPLY_KEPT_MS / 4)

static bool is_open(const struct rpc_connection *connection)
{
    return connection->watch.fd >= 0;
}

static void attach(struct rpc_connection *connection, struct rpc_call *call)
{
    call->connection = connection;
    connection->call_count++;
    connection->charged_bytes += call->cost;
    connection->server->charged_bytes += call->cost;
}

static void detach(struct rpc_call *call)
{
    struct rpc_connection *connection = call->connection;
    ASSERT(connection->call_count > 0 && connection->charged_bytes >= call->cost);
    ASSERT(connection->server->charged_bytes >= connection->charged_bytes);
    connection->call_count--;
    connection->charged_bytes -= call->cost;
    connection->server->charged_bytes -= call->cost;
}

static void drop(struct rpc_call *call)
{
    detach(call);
    rpc_call_free(call);
}

void connection_charge(struct rpc_call *call, size_t bytes)
{
    detach(call);
    call->cost += bytes;
    attach(call->connection, call);
}

/* After a call has ended or left. A closed connection lasts, and counts, as long as its calls. */
static void settle(struct rpc_connection *connection)
{
    if (is_open(connection)) {
        loop_defer(connection->server->loop, &connection->flush);
    } else if (connection->call_count == 0) {
        ASSERT(connection->charged_bytes == 0);
        connection->server->connection_count--;
        free(connection);
    }
}

bool connection_has_used(const struct rpc_connection *connection, uint64_t export)
{
    for (size_t at = 0; at < connection->exports.size; at += sizeof(uint64_t)) {
        if (load_be64(connection->exports.data + at) == export)
            return true;
    }
    return false;
}

bool connection_use(struct rpc_connection *connection, uint64_t export)
{
    ASSERT(rpc_on_own_thread(connection->server));
    if (!is_open(connection) || connection_has_used(connection, export))
        return false;
    put_u64(&connection->exports, export);
    return true;
}

static void count_unadmitted_bytes(struct rpc_connection *connection, size_t bytes)
{
    connection->server->unadmitted_bytes += bytes - connection->unadmitted_bytes;
    connection->unadmitted_bytes = bytes;
}

void connection_close(struct rpc_connection *connection)
{
    ASSERT(rpc_on_own_thread(connection->server) && is_open(connection));
    struct rpc_server *server = connection->server;
    loop_watch(server->loop, &connection->watch, 0);
    loop_timer_stop(server->loop, &connection->disconnect);
    loop_undefer(server->loop, &connection->flush);
    close(connection->watch.fd);
    connection->watch.fd = -1;
    list_remove(&connection->link);

    for (size_t at = 0; at < connection->exports.size; at += sizeof(uint64_t))
        server->config.disconnected(server, &connection->ends,
                                    load_be64(connection->exports.data + at));
    buffer_free(&connection->exports);
    free(connection->record);
    count_unadmitted_bytes(connection, 0);
    list_each (link, &connection->backlog)
        free(container_of(link, struct rpc_record, link));
    list_each (link, &connection->output)
        drop(container_of(link, struct rpc_call, link));
    settle(connection);
}

static void on_disconnect(struct timer *timer)
{
    connection_close(container_of(timer, struct rpc_connection, disconnect));
}

static void deliver(struct rpc_call *call)
{
    struct rpc_connection *connection = call->connection;
    if (is_open(connection) && !call->unserved) {
        list_append(&connection->output, &call->link);
    } else {
        if (is_open(connection) && connection->disconnect.due_us == 0)
            loop_timer_start(connection->server->loop, &connection->disconnect, DISCONNECT_MS);
        drop(call);
    }
    settle(connection);
}

void connection_deliver(struct rpc_call *call)
{
    for (struct rpc_call *copy; (copy = call->copy) != NULL;) {
        call->copy = copy->copy;
        ASSERT(call->reply_size <= copy->reply_capacity);
        memcpy(copy->reply, call->reply, call->reply_size);
        copy->reply_size = call->reply_size;
        copy->unserved = call->unserved;
        deliver(copy);
    }
    deliver(call);
}

/* They would keep their closed connections counted for as long as the original waits. */
static void drop_orphaned_copies(struct rpc_call *original)
{
    for (struct rpc_call **link = &original->copy, *copy; (copy = *link) != NULL;) {
        if (is_open(copy->connection)) {
            link = &copy->copy;
        } else {
            *link = copy->copy;
            deliver(copy);
        }
    }
}

void connection_merge(struct rpc_call *original, struct rpc_call *copy)
{
    struct rpc_connection *former = original->connection, *present = copy->connection;
    ASSERT(former != NULL && present != NULL);
    ASSERT(original->returned != NULL && copy->returned == NULL && copy->copy == NULL);
    drop_orphaned_copies(original);
    if (is_open(former)) {
        copy->copy = original->copy;
        original->copy = copy;
        return;
    }
    detach(original);
    attach(present, original);
    drop(copy);
    settle(former);
}

static bool has_room(const struct rpc_connection *connection)
{
    if (connection->charged_bytes < ASSURED_BYTES)
        return true;
    return connection->call_count < CALLS_MAX && connection->charged_bytes < CONNECTION_BYTES_MAX &&
           connection->server->charged_bytes < SERVER_BYTES_MAX;
}

static void count_stall(struct rpc_connection *connection, bool stalled)
{
    if (!stalled && connection->stalled_since_ms == 0)
        return;
    uint64_t now_ms = host_now_ms(loop_host(connection->server->loop));
    if (connection->stalled_since_ms != 0)
        connection->stalled_ms += now_ms - connection->stalled_since_ms;
    connection->stalled_since_ms = stalled ? now_ms : 0;
}

/* Starts the calls that there is room for, and watches for what can happen next. */
static void proceed(struct rpc_connection *connection, bool send_blocked)
{
    ASSERT(is_open(connection));
    count_stall(connection, false);
    while (!list_empty(&connection->backlog) && has_room(connection)) {
        struct rpc_record *record =
            container_of(list_shift(&connection->backlog), struct rpc_record, link);
        struct rpc_call *call = rpc_call_new(connection->server, &connection->ends, record);
        call->portmap_only = connection->portmap_only;
        call->overdue = connection->stalled_ms - record->stalled_ms > OVERDUE_MS;
        call->cost = connection->server->config.call_size + record->size;
        attach(connection, call);
        rpc_call_start(call);
    }
    count_stall(connection, send_blocked && !list_empty(&connection->backlog));
    uint32_t events =
        EPOLLHUP | (send_blocked ? EPOLLOUT : 0) | (list_empty(&connection->backlog) ? EPOLLIN : 0);
    if (events != connection->watch.events &&
        loop_watch(connection->server->loop, &connection->watch, events) < 0)
        connection_close(connection);
}

/* Returns 0 once all is sent, -EAGAIN if the socket is full, or another error. */
static int send_output(struct rpc_connection *connection)
{
    while (!list_empty(&connection->output)) {
        struct iovec parts[REPLIES_PER_SEND];
        struct msghdr message = {.msg_iov = parts};
        size_t skip = connection->sent_bytes;
        list_each (link, &connection->output) {
            struct rpc_call *call = container_of(link, struct rpc_call, link);
            parts[message.msg_iovlen++] =
                (struct iovec){call->reply + skip, call->reply_size - skip};
            skip = 0;
            if (message.msg_iovlen == REPLIES_PER_SEND)
                break;
        }
        ssize_t sent = sendmsg(connection->watch.fd, &message, MSG_NOSIGNAL);
        if (sent < 0)
            return -errno;
        connection->sent_bytes += (size_t)sent;
        list_each (link, &connection->output) {
            struct rpc_call *call = container_of(link, struct rpc_call, link);
            if (connection->sent_bytes < call->reply_size)
                break;
            connection->sent_bytes -= call->reply_size;
            list_remove(link);
            drop(call);
        }
    }
    ASSERT(connection->sent_bytes == 0);
    return 0;
}

static void on_flush(struct task *task)
{
    struct rpc_connection *connection = container_of(task, struct rpc_connection, flush);
    int result = send_output(connection);
    if (result < 0 && result != -EAGAIN)
        connection_close(connection);
    else
        proceed(connection, result == -EAGAIN);
}

static uint8_t *fragment_gap(struct rpc_connection *connection)
{
    return connection->record->data + connection->record->size - connection->fragment_left;
}

static void fragment_advance(struct rpc_connection *connection, size_t size)
{
    ASSERT(size <= connection->fragment_left);
    connection->fragment_left -= size;
    if (connection->fragment_left > 0)
        return;
    connection->mark_size = 0;
    if (load_be32(connection->mark) & LAST_FRAGMENT) {
        connection->record->stalled_ms = connection->drained_stalled_ms;
        list_append(&connection->backlog, &connection->record->link);
        connection->record = NULL;
        count_unadmitted_bytes(connection, 0);
    }
}

static int fragment_begin(struct rpc_connection *connection)
{
    ASSERT(connection->mark_size == RECORD_MARK_SIZE && connection->fragment_left == 0);
    size_t size = load_be32(connection->mark) & ~LAST_FRAGMENT;
    size_t total = size + (connection->record != NULL ? connection->record->size : 0);
    if (total > RECORD_MAX)
        return -EMSGSIZE;
    /* Otherwise anyone who can reach the port could hold a large record on every connection. */
    if (total > UNADMITTED_RECORD_BYTES &&
        !connection->server->config.admits(connection->server, &connection->ends.peer)) {
        count_unadmitted_bytes(connection, total);
        if (connection->server->unadmitted_bytes > UNADMITTED_BYTES_MAX)
            return -EMSGSIZE;
    }
    connection->record = xrealloc(connection->record, sizeof(struct rpc_record) + total);
    connection->record->size = total;
    connection->fragment_left = size;
    fragment_advance(connection, 0);
    return 0;
}

static int take_bytes(struct rpc_connection *connection, const uint8_t *bytes, size_t size)
{
    for (size_t part; size > 0; bytes += part, size -= part) {
        if (connection->mark_size == RECORD_MARK_SIZE) {
            part = MIN(size, connection->fragment_left);
            memcpy(fragment_gap(connection), bytes, part);
            fragment_advance(connection, part);
            continue;
        }
        part = MIN(size, RECORD_MARK_SIZE - connection->mark_size);
        memcpy(connection->mark + connection->mark_size, bytes, part);
        connection->mark_size += part;
        if (connection->mark_size == RECORD_MARK_SIZE && fragment_begin(connection) < 0)
            return -EMSGSIZE;
    }
    return 0;
}

/* The rest of a fragment goes straight to its place, so a large write is hardly copied. */
static int receive(struct rpc_connection *connection)
{
    size_t gap = connection->fragment_left;
    struct iovec parts[] = {
        {gap > 0 ? fragment_gap(connection) : NULL, gap},
        {connection->server->received, RECEIVE_SIZE},
    };
    ssize_t size = readv(connection->watch.fd, parts, ARRAY_SIZE(parts));
    if (size < 0)
        return errno == EAGAIN ? 0 : -errno;
    if (size == 0)
        return -ECONNRESET;
    size_t placed = MIN((size_t)size, gap);
    if (placed > 0)
        fragment_advance(connection, placed);
    int result = take_bytes(connection, connection->server->received, (size_t)size - placed);
    if ((size_t)size < gap + RECEIVE_SIZE && connection->record == NULL &&
        connection->mark_size == 0)
        connection->drained_stalled_ms = connection->stalled_ms;
    return result;
}

static void on_ready(struct watch *watch, uint32_t events)
{
    struct rpc_connection *connection = container_of(watch, struct rpc_connection, watch);
    if ((events & (EPOLLERR | EPOLLHUP)) || ((events & EPOLLIN) && receive(connection) < 0))
        connection_close(connection);
    else if (events & EPOLLOUT)
        on_flush(&connection->flush);
    else
        proceed(connection, watch->events & EPOLLOUT);
}

/* Clients must not take the descriptors that the directories need for their files and peers. */
static size_t connections_max(void)
{
    struct rlimit files = {.rlim_max = RLIM_INFINITY};
    getrlimit(RLIMIT_NOFILE, &files);
    return MIN(CONNECTIONS_MAX, files.rlim_max / 2);
}

/* Connections that no directory has admitted must not keep out those that one would. */
static bool make_room(struct rpc_server *server)
{
    if (server->connection_count < connections_max())
        return true;
    list_each (link, &server->connections) {
        struct rpc_connection *connection = container_of(link, struct rpc_connection, link);
        if (connection->exports.size == 0) {
            connection_close(connection);
            return true;
        }
    }
    if (!server->told_of_limit)
        log_warn("refusing clients: all %zu connections are in use", connections_max());
    server->told_of_limit = true;
    return false;
}

void connection_open(struct rpc_server *server, int fd, const union address *peer,
                     bool portmap_only)
{
    struct ends ends = {.peer = *peer};
    if (net_local_address(fd, &ends.local) < 0 || !make_room(server)) {
        close(fd);
        return;
    }
    setsockopt(fd, IPPROTO_TCP, TCP_USER_TIMEOUT, &(int){STUCK_MS}, sizeof(int));
    /* End with a reset, also in a crash. A client keeps its port, so a socket that was left in
     * TIME_WAIT would swallow its calls once the cluster IP came back to this node. */
    struct linger reset = {.l_onoff = 1};
    setsockopt(fd, SOL_SOCKET, SO_LINGER, &reset, sizeof(reset));
    struct rpc_connection *connection = xmalloc(sizeof(*connection));
    *connection = (struct rpc_connection){
        .server = server,
        .ends = ends,
        .portmap_only = portmap_only,
        .watch = {.fd = fd, .ready = on_ready},
        .disconnect.fire = on_disconnect,
        .flush.run = on_flush,
    };
    list_init(&connection->backlog);
    list_init(&connection->output);
    list_append(&server->connections, &connection->link);
    server->connection_count++;
    proceed(connection, false);
}

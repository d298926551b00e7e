#include "fs/nfs/export.h"

#include <stdlib.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "base/hash.h"
#include "fs/nfs/rpc/connection.h"

#define HANDLE_FORMAT 0x52460001 /* "RF", and a version */

span handle_encode_id(struct id directory, file_id file, uint8_t handle[HANDLE_SIZE])
{
    store_be32(handle, HANDLE_FORMAT);
    memcpy(handle + 4, directory.bytes, sizeof(directory.bytes));
    store_be64(handle + 4 + sizeof(directory.bytes), file);
    return (span){handle, HANDLE_SIZE};
}

span handle_encode(const struct nfs_export *export, file_id file, uint8_t handle[HANDLE_SIZE])
{
    return handle_encode_id(export->id, file, handle);
}

int handle_decode(span handle, struct id *directory, file_id *file)
{
    struct reader reader = reader_of(handle);
    uint32_t format = get_u32(&reader);
    *directory = get_id(&reader);
    *file = get_u64(&reader);
    return format == HANDLE_FORMAT && reader_done(&reader) ? 0 : -EBADF;
}

bool export_admits(const struct nfs_export *export, const union address *client)
{
    return access_admits(&export->rules, client);
}

bool exports_admit(struct nfs_server *server, const union address *client)
{
    list_each (link, &server->declarations) {
        const struct nfs_export *export = container_of(link, struct declaration, link)->export;
        if (export != NULL && export_admits(export, client))
            return true;
    }
    return address_is_loopback(client);
}

int export_of_declaration(struct nfs_call *call, struct declaration *declaration,
                          struct nfs_export **export)
{
    if (declaration == NULL)
        return -ESTALE;
    if (declaration->export == NULL)
        return FS_NOT_SERVING;
    if (!export_admits(declaration->export, &call->rpc.ends.peer)) {
        access_log_refusal(&declaration->export->rules, declaration->export->name,
                           &call->rpc.ends.peer);
        return -EACCES;
    }
    if (!(declaration->export->offer.versions & call->version))
        return -ENOPROTOOPT;
    *export = declaration->export;
    return 0;
}

int export_of_id(struct nfs_call *call, struct id directory, struct nfs_export **export)
{
    struct declaration *declaration = server_find_id(call->server, directory);
    /* The handle may belong to a copy whose id is not known yet. */
    if (declaration == NULL)
        declaration = server_find_id(call->server, (struct id){0});
    if (declaration != NULL && !id_is_set(declaration->id))
        return FS_NOT_SERVING;
    return export_of_declaration(call, declaration, export);
}

int export_of_handle(struct nfs_call *call, span handle, struct nfs_export **export)
{
    struct id directory;
    int result = handle_decode(handle, &directory, &call->request.file);
    return result < 0 ? result : export_of_id(call, directory, export);
}

/* An inbox of its own, unlike loop_post, can be emptied and closed when the export stops. */
void export_post(struct nfs_export *export, struct task *task)
{
    pthread_mutex_lock(&export->mutex);
    bool first = list_empty(&export->inbox);
    list_append(&export->inbox, &task->link);
    pthread_mutex_unlock(&export->mutex);
    if (first)
        eventfd_write(export->wakeup.fd, 1);
}

static void run_inbox(struct nfs_export *export)
{
    eventfd_t count;
    struct list tasks;
    list_init(&tasks);
    eventfd_read(export->wakeup.fd, &count);
    pthread_mutex_lock(&export->mutex);
    list_splice(&tasks, &export->inbox);
    pthread_mutex_unlock(&export->mutex);
    while (!list_empty(&tasks)) {
        struct task *task = container_of(list_shift(&tasks), struct task, link);
        task->run(task);
    }
}

static void on_wakeup(struct watch *watch, uint32_t events)
{
    (void)events;
    run_inbox(container_of(watch, struct nfs_export, wakeup));
}

static void run_call(struct task *task)
{
    struct nfs_call *call = container_of(task, struct nfs_call, task);
    if (call->export->stopping)
        rpc_leave_unserved(&call->rpc);
    else
        call->procedure->run(call);
}

/* The same for a call and its retransmission, which may come from another port. Both nodes must
 * compute it alike, whatever their version. */
static struct id retry_id_of(const struct nfs_call *call)
{
    uint8_t head[12 + 16] = {0};
    struct bytes host = address_bytes(&call->rpc.ends.peer),
                 arguments = call->rpc.encoded_arguments;
    store_be32(head, call->rpc.xid);
    store_be32(head + 4, call->rpc.number);
    store_be32(head + 8, call->request.caller.uid);
    memcpy(head + 12, host.data, host.size);
    struct id id;
    for (size_t half = 0; half < 2; half++) {
        uint64_t seed = hash_seeded(head, 12 + host.size, half);
        store_be64(id.bytes + 8 * half, hash_seeded(arguments.data, arguments.size, seed));
    }
    return id;
}

static struct nfs_call *find_original(struct nfs_export *export, struct id retry_id)
{
    list_each (link, &export->unrepeatable) {
        struct nfs_call *call = container_of(link, struct nfs_call, link);
        if (id_equal(call->retry_id, retry_id))
            return call;
    }
    return NULL;
}

static void on_returned(struct rpc_call *rpc)
{
    struct nfs_call *call = container_of(rpc, struct nfs_call, rpc);
    list_remove(&call->link);
    if (call->returned != NULL)
        call->returned(call);
    else
        rpc_deliver(rpc);
}

void export_note_connection(struct nfs_export *export, const struct nfs_call *call)
{
    if (call->rpc.connection != NULL && connection_use(call->rpc.connection, export->serial))
        export_tell_of_client(export, &call->rpc.ends, true);
}

void export_take(struct nfs_export *export, struct nfs_call *call)
{
    export_note_connection(export, call);
    if (call->procedure->once) {
        call->retry_id = call->request.retry_id = retry_id_of(call);
        struct nfs_call *original = find_original(export, call->retry_id);
        if (original != NULL) {
            connection_merge(&original->rpc, &call->rpc);
            return;
        }
        list_append(&export->unrepeatable, &call->link);
    }
    access_squash(&export->rules, &call->request.caller);
    call->request.caller.read_only = access_is_read_only(&export->rules, &call->rpc.ends.peer);
    call->export = export;
    call->request.origin = export;
    call->task = (struct task){.run = run_call};
    rpc_lend(&call->rpc, on_returned);
    export_post(export, &call->task);
}

struct client_event {
    struct task task;
    struct nfs_export *export;
    struct ends ends;
    bool connected;
};

static void run_client_event(struct task *task)
{
    struct client_event *event = container_of(task, struct client_event, task);
    if (!event->export->stopping)
        clients_update(&event->export->clients, &event->ends, event->connected);
    free(event);
}

void export_tell_of_client(struct nfs_export *export, const struct ends *ends, bool connected)
{
    if (address_is_loopback(&ends->peer))
        return;
    struct client_event *event = xmalloc(sizeof(*event));
    *event = (struct client_event){{.run = run_client_event}, export, *ends, connected};
    export_post(export, &event->task);
}

struct rule_change {
    struct nfs_export *export;
    struct access_rules rules;
};

static void change_rules(void *context)
{
    struct rule_change *change = context;
    access_rules_free(&change->export->rules);
    change->export->rules = change->rules;
}

void nfs_export_set_access(struct nfs_export *export, const struct nfs_access *access)
{
    loop_call(export->server->rpc.loop, change_rules,
              &(struct rule_change){export, access_rules_of(access)});
}

static void change_offer(void *context)
{
    struct nfs_export *export = context;
    export->offer = export->told_offer;
}

static struct nfs_offer with_defaults(struct nfs_offer offer)
{
    offer.versions = offer.versions != 0 ? offer.versions : NFS_VERSIONS_ALL;
    offer.lease_ms = offer.lease_ms != 0 ? offer.lease_ms : NFS_LEASE_MS;
    return offer;
}

void nfs_export_set_offer(struct nfs_export *export, const struct nfs_offer *wanted)
{
    struct nfs_offer offer = with_defaults(*wanted), *told = &export->told_offer;
    if (offer.versions == told->versions && offer.peer_lacks_4 == told->peer_lacks_4 &&
        offer.lease_ms == told->lease_ms && offer.unreachable == told->unreachable &&
        memcmp(&offer.address.v6, &told->address.v6, sizeof(offer.address.v6)) == 0)
        return;
    *told = offer;
    loop_call(export->server->rpc.loop, change_offer, export);
}

static void publish(void *context)
{
    struct nfs_export *export = context;
    export->serial = ++export->server->last_export_serial;
    struct declaration *declaration = server_declare(export->server, export->name, export->id);
    declaration->export = export;
    declaration->was_exported = true;
}

static void withdraw(void *context)
{
    struct nfs_export *export = context;
    struct declaration *declaration = server_find_name(export->server, span_of_text(export->name));
    if (declaration != NULL && declaration->export == export)
        declaration->export = NULL;
}

static int open_wakeup(struct nfs_export *export)
{
    export->wakeup.ready = on_wakeup;
    export->wakeup.fd = eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC);
    if (export->wakeup.fd < 0)
        return -errno;
    int result = loop_watch(export->loop, &export->wakeup, EPOLLIN);
    if (result < 0)
        close(export->wakeup.fd);
    return result;
}

int export_new(struct nfs_server *server, const struct nfs_export_config *config,
               struct nfs_export **created, struct error *error)
{
    struct nfs_export *export = xmalloc(sizeof(*export));
    *export = (struct nfs_export){
        .server = server,
        .id = config->directory,
        .mutex = PTHREAD_MUTEX_INITIALIZER,
        .loop = config->loop,
        .fs = config->fs,
        .locks = config->locks,
    };
    int code = open_wakeup(export);
    if (code < 0) {
        free(export);
        return error_system(error, code, "cannot export /%s", config->name);
    }
    export->name = xstrdup(config->name);
    export->rules = access_rules_of(&config->access);
    export->offer = export->told_offer = with_defaults(config->offer);
    list_init(&export->unrepeatable);
    list_init(&export->inbox);
    clients_start(&export->clients, export->loop, export->fs, &server->rpc);
    *created = export;
    return 0;
}

void export_publish(struct nfs_export *export)
{
    loop_call(export->server->rpc.loop, publish, export);
}

void nfs_export_each_connection(const struct nfs_export *export,
                                void (*visit)(void *context, const union address *peer),
                                void *context)
{
    clients_each_open(&export->clients, visit, context);
}

void nfs_export_tickle(struct nfs_export *export)
{
    clients_tickle(&export->clients);
}

void export_withdraw(struct nfs_export *export)
{
    loop_call(export->server->rpc.loop, withdraw, export);
    export->stopping = true;
    run_inbox(export);
}

void export_free(struct nfs_export *export)
{
    clients_stop(&export->clients);
    /* The calls on their way back still point to the export. */
    loop_call(export->server->rpc.loop, NULL, NULL);
    ASSERT(export->stopping && list_empty(&export->inbox) && list_empty(&export->unrepeatable));

    loop_watch(export->loop, &export->wakeup, 0);
    close(export->wakeup.fd);
    pthread_mutex_destroy(&export->mutex);
    access_rules_free(&export->rules);
    free(export->name);
    free(export);
}

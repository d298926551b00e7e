/* MOUNT version 3. A client sees only the directories that admit it. */
#include <stdio.h>
#include <sys/stat.h>

#include "base/log.h"
#include "fs/nfs/rpc/connection.h"
#include "fs/nfs/v3/nfs3.h"

#define ITEM_MAX 512

/* Takes the next component off the path. It is empty at the end. */
static span next_component(span *path)
{
    while (path->size > 0 && path->data[0] == '/') {
        path->data++;
        path->size--;
    }
    const uint8_t *slash = memchr(path->data, '/', path->size);
    span component = {path->data, slash != NULL ? (size_t)(slash - path->data) : path->size};
    path->data += component.size;
    path->size -= component.size;
    return component;
}

static void reply_mounted(struct nfs_call *call, file_id root)
{
    uint8_t handle[HANDLE_SIZE];
    u_int flavor = AUTH_SYS;
    mount3_ok ok = {handle_encode(call->export, root, handle), {1, &flavor}};
    nfs_reply(call, &(mount3_result){NFS3_OK, {ok}});
}

static void walk(struct nfs_call *call, file_id dir, span name);

static void on_found(struct nfs_call *call)
{
    span name = next_component(&nfs3_arguments(call)->first);
    if (!S_ISDIR(call->request.attr.mode))
        nfs3_fail(call, -ENOTDIR);
    else if (name.size > 0)
        walk(call, call->request.attr.id, name);
    else
        reply_mounted(call, call->request.attr.id);
}

static void walk(struct nfs_call *call, file_id dir, span name)
{
    int result = nfs3_take_name(name, call->name);
    if (result < 0) {
        nfs3_fail(call, result);
        return;
    }
    call->request = (struct fs_request){.caller.permitted = true, .dir = dir, .name = call->name};
    nfs3_submit(call, FS_LOOKUP, on_found);
}

static void mount_below_root(struct nfs_call *call)
{
    call->request.file = FS_ROOT;
    nfs3_submit(call, FS_GETATTR, on_found);
}

static void route_mount(struct nfs_call *call)
{
    if (nfs3_arguments(call)->first.size > MOUNT3_PATH_MAX) {
        nfs3_fail(call, -ENAMETOOLONG);
        return;
    }
    span name = next_component(&nfs3_arguments(call)->first);
    struct nfs_export *export = NULL;
    int result = export_of_declaration(call, server_find_name(call->server, name), &export);
    if (result < 0)
        nfs3_fail(call, result == -ESTALE ? -ENOENT : result);
    else
        export_take(export, call);
}

static void put_name(struct buffer *list, const char *name)
{
    put_xdr(list, XDR_ROUTINE(xdr_mount3_name), &(mount3_name){TRUE, span_of_text(name)}, ITEM_MAX);
}

static void put_export(struct buffer *list, const struct nfs_export *export, const char *path)
{
    char text[NET_TEXT_SIZE];
    put_name(list, path);
    for (size_t i = 0; i < export->rules.allow.count; i++)
        put_name(list, cidr_format(&export->rules.allow.items[i], text));
    put_name(list, "localhost");
    put_u32(list, FALSE);
}

/* No list of mounts is kept. Who is connected is the truer answer. */
static void put_mounts(struct buffer *list, const struct nfs_export *export, const char *path)
{
    list_each (link, &export->server->rpc.connections) {
        const struct rpc_connection *connection = container_of(link, struct rpc_connection, link);
        if (!connection_has_used(connection, export->serial))
            continue;
        char host[NET_TEXT_SIZE];
        address_format_host(&connection->ends.peer, host);
        mount3_mounted item = {TRUE, span_of_text(host), span_of_text(path)};
        size_t start = list->size;
        put_xdr(list, XDR_ROUTINE(xdr_mount3_mounted), &item, ITEM_MAX);
        if (memmem(list->data, start, list->data + start, list->size - start) != NULL)
            list->size = start;
    }
}

static void reply_list(struct nfs_call *call)
{
    struct buffer list = {0};
    list_each (link, &call->server->declarations) {
        const struct nfs_export *export = container_of(link, struct declaration, link)->export;
        if (export == NULL || !export_admits(export, &call->rpc.ends.peer))
            continue;
        char path[FS_NAME_MAX + 2];
        snprintf(path, sizeof(path), "/%s", export->name);
        if (call->rpc.number == MOUNT3_EXPORT)
            put_export(&list, export, path);
        else
            put_mounts(&list, export, path);
    }
    rpc_reply_list(&call->rpc, &list);
}

static void unmount(struct nfs_call *call)
{
    rpc_reply_void(&call->rpc);
}

static void route(struct nfs_call *call)
{
    if (call->rpc.number == MOUNT3_MNT)
        route_mount(call);
    else
        call->procedure->run(call);
}

static const struct nfs_procedure procedures[] = {
    [MOUNT3_MNT] = {XDR_ROUTINE(xdr_span), XDR_ROUTINE(xdr_mount3_result), mount_below_root, false},
    [MOUNT3_DUMP] = {.run = reply_list},
    [MOUNT3_UMNT] = {.arguments = XDR_ROUTINE(xdr_span), .run = unmount},
    [MOUNT3_UMNTALL] = {.run = unmount},
    [MOUNT3_EXPORT] = {.run = reply_list},
};

static void warn_unmapped(uint16_t port)
{
    log_warn("port 111 is not ours and no rpcbind took our registration: NFS clients must "
             "mount with port=%u,mountport=%u,nolock",
             port, port);
}

const struct nfs_program mount3_program = {
    .rpc =
        {
            .number = MOUNT_PROGRAM,
            .version = 3,
            .serve = nfs_serve,
            .problem_if_taken = nfs3_problem_if_taken,
            .warn_unmapped = warn_unmapped,
        },
    .procedures = procedures,
    .procedure_count = ARRAY_SIZE(procedures),
    .route = route,
};

/* MOUNT version 3. A client sees only the directories that admit it. */
#include <linux/limits.h>
#include <stdio.h>
#include <sys/stat.h>

#include "base/log.h"
#include "fs/nfs/rpc/connection.h"
#include "fs/nfs/v3/nfs3.h"

#define ITEM_MAX 512
#define LINKS_MAX 40 /* in one path, as in Linux */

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

/* The way down the path of a MNT. It lies in the call's reply until that is made. */
struct walk {
    file_id folder;
    unsigned link_count;
    uint8_t path[2 * PATH_MAX]; /* ends with what is left to walk, once a link was met */
};

static struct walk *walk_of(struct nfs_call *call)
{
    return (struct walk *)(void *)call->rpc.reply;
}

static void on_found(struct nfs_call *call);

static void walk_on(struct nfs_call *call, file_id folder)
{
    span name = next_component(&nfs3_arguments(call)->first);
    if (name.size == 0) {
        reply_mounted(call, folder);
        return;
    }
    int result = nfs3_take_name(name, call->name);
    if (result < 0) {
        nfs3_fail(call, result);
        return;
    }
    walk_of(call)->folder = folder;
    call->request =
        (struct fs_request){.caller.permitted = true, .dir = folder, .name = call->name};
    nfs3_submit(call, FS_LOOKUP, on_found);
}

/* An absolute target is a path of this server, as for NFS 4, and must stay in the directory. */
static void on_link_read(struct nfs_call *call)
{
    struct walk *walk = walk_of(call);
    span *rest = &nfs3_arguments(call)->first;
    size_t size = call->request.done_size + rest->size;
    if (size > PATH_MAX) {
        nfs3_fail(call, -ENAMETOOLONG);
        return;
    }
    uint8_t *end = walk->path + sizeof(walk->path);
    memmove(end - rest->size, rest->data, rest->size);
    memcpy(end - size, walk->path, call->request.done_size);
    *rest = (span){end - size, size};
    if (walk->path[0] != '/')
        walk_on(call, walk->folder);
    else if (bytes_compare(next_component(rest), span_of_text(call->export->name)) == 0)
        walk_on(call, FS_ROOT);
    else
        nfs3_fail(call, -EACCES);
}

static void on_found(struct nfs_call *call)
{
    struct walk *walk = walk_of(call);
    struct fs_attr found = call->request.attr;
    if (S_ISDIR(found.mode)) {
        walk_on(call, found.id);
    } else if (S_ISLNK(found.mode) && walk->link_count++ < LINKS_MAX) {
        call->request = (struct fs_request){
            .caller.permitted = true, .file = found.id, .out = walk->path, .out_size = PATH_MAX};
        nfs3_submit(call, FS_READLINK, on_link_read);
    } else {
        nfs3_fail(call, S_ISLNK(found.mode) ? -ELOOP : -ENOTDIR);
    }
}

static void mount_below_root(struct nfs_call *call)
{
    walk_of(call)->link_count = 0;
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
    if (result < 0) {
        nfs3_fail(call, result == -ESTALE ? -ENOENT : result);
        return;
    }
    rpc_reserve(&call->rpc, sizeof(struct walk));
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
            .problem_if_taken = nfs_problem_if_taken,
            .warn_unmapped = warn_unmapped,
        },
    .procedures = procedures,
    .procedure_count = ARRAY_SIZE(procedures),
    .route = route,
};

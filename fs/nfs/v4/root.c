/* The pseudo root: a read-only folder of the exports that the caller may use. It is made up on the
 * server's thread, which also decides here what a client is offered. */
#include <sys/stat.h>
#include <unistd.h>

#include "base/hash.h"
#include "fs/nfs/v4/attributes.h"
#include "fs/nfs/v4/operations.h"

#define FIRST_COOKIE 3

static struct nfs_export *export_at(struct list *link)
{
    return container_of(link, struct declaration, link)->export;
}

static bool is_at_home(const struct nfs_call *call, const struct nfs_export *export)
{
    return export->offer.address.any.sa_family == call->rpc.ends.local.any.sa_family &&
           address_same_host(&export->offer.address, &call->rpc.ends.local);
}

struct nfs_export *nfs4_home_of(const struct nfs_call *call)
{
    list_each (link, &call->server->declarations) {
        if (export_at(link) != NULL && is_at_home(call, export_at(link)))
            return export_at(link);
    }
    return NULL;
}

static bool takes_new_clients(const struct nfs_call *call, const struct nfs_export *export)
{
    return (export->offer.versions & call->version) && !export->offer.peer_lacks_4;
}

/* A cluster IP speaks for its own directories, and any other address for all. */
static struct nfs_export *speaker_at(const struct nfs_call *call, struct list *link, bool homely)
{
    struct nfs_export *export = export_at(link);
    return export != NULL && (!homely || is_at_home(call, export)) ? export : NULL;
}

static bool starts_a_client(const struct nfs_call *call)
{
    struct reader reader = reader_of(call->rpc.encoded_arguments);
    get_opaque(&reader, NFS4_OPAQUE_MAX);
    get_u64(&reader);
    return get_u32(&reader) == OP_EXCHANGE_ID;
}

bool nfs4_is_offered(const struct nfs_call *call)
{
    bool homely = nfs4_home_of(call) != NULL, refused = call->version == 0;
    list_each (link, &call->server->declarations) {
        const struct nfs_export *export = speaker_at(call, link, homely);
        if (export == NULL)
            continue;
        /* A client that is here already stays, even if the peer is replaced by an older one. */
        if (takes_new_clients(call, export) ||
            ((export->offer.versions & call->version) && !starts_a_client(call)))
            return true;
        refused = true;
    }
    return !refused;
}

int nfs4_find_host(struct nfs_call *call, struct nfs_export **export)
{
    bool homely = nfs4_home_of(call) != NULL;
    struct declaration *refusing = NULL;
    list_each (link, &call->server->declarations) {
        struct nfs_export *each = speaker_at(call, link, homely);
        if (each == NULL || !takes_new_clients(call, each))
            continue;
        refusing = container_of(link, struct declaration, link);
        if (export_admits(each, &call->rpc.ends.peer))
            break;
    }
    if (refusing != NULL)
        return export_of_declaration(call, refusing, export);
    return list_empty(&call->server->declarations) ? -EACCES : FS_NOT_SERVING;
}

int nfs4_root_find(struct compound *compound, const char *name, struct nfs_export **export)
{
    struct nfs_call *call = compound->call;
    struct declaration *declaration = server_find_name(call->server, span_of_text(name));
    int result = export_of_declaration(call, declaration, export);
    /* On this a client that negotiates goes on to version 3. */
    if (result == -ESTALE || result == -ENOPROTOOPT ||
        (result == 0 && !takes_new_clients(call, *export)))
        return -ENOENT;
    return result;
}

static bool is_listed(const struct nfs_call *call, const struct nfs_export *export)
{
    return takes_new_clients(call, export) && export_admits(export, &call->rpc.ends.peer);
}

/* Its ctime is made to change with what it lists. */
static struct fs_attr describe(const struct nfs_call *call)
{
    struct fs_attr attr = {.id = FS_ROOT, .mode = S_IFDIR | 0555, .nlink = 2};
    uint64_t sum = 0;
    list_each (link, &call->server->declarations) {
        const struct nfs_export *export = export_at(link);
        if (export != NULL && is_listed(call, export)) {
            attr.nlink++;
            sum += hash_seeded(export->name, strlen(export->name), export->serial);
        }
    }
    attr.ctime.tv_nsec = (long)(sum % 1000000000);
    return attr;
}

/* An entry's attributes are on another thread, so it has none but those of a mount point. */
static void list_exports(struct compound *compound, struct fs_request *request)
{
    struct nfs_server *server = compound->call->server;
    uint64_t serial = MAX(request->offset, FIRST_COOKIE) - FIRST_COOKIE;
    for (const struct nfs_export *export; (export = server_next_export(server, serial)) != NULL;) {
        serial = export->serial;
        struct fs_entry entry = {export->name,
                                 FIRST_COOKIE + serial,
                                 {.id = mount_point_of(export->id), .mode = S_IFDIR}};
        if (is_listed(compound->call, export) && !request->entry(request, &entry))
            return;
    }
    request->at_end = true;
}

int nfs4_root_serve(struct compound *compound, struct fs_request *request)
{
    request->attr = describe(compound->call);
    request->access = R_OK | X_OK;
    switch (request->op) {
    case FS_READDIR:
        list_exports(compound, request);
        return 0;
    case FS_GETATTR:
    case FS_ACCESS:
    case FS_STATFS:
    case FS_LISTXATTR:
        return 0;
    case FS_LOOKUP: {
        struct nfs_export *export;
        return nfs4_root_find(compound, request->name, &export);
    }
    case FS_GETXATTR:
        return -ENODATA;
    case FS_READLINK:
        return -EINVAL;
    default:
        return fs_op_changes(request->op) ? -EROFS : -EISDIR;
    }
}

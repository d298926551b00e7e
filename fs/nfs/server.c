/* Joins the transport, the exports and the protocol versions. No other file here knows a version.
 */
#include "fs/nfs/server.h"

#include <stdlib.h>

#include "fs/nfs/export.h"
#include "fs/nfs/rpc/listener.h"
#include "fs/nfs/v3/v3.h"
#include "fs/nfs/v4/v4.h"

static const struct rpc_program *const programs[] = {
    &nfs3_program.rpc, &mount3_program.rpc, &nlm4_program.rpc,
    &nsm_program.rpc,  &portmap2_program,   &portmap3_program,
    &portmap4_program, &nfs4_program.rpc,   NULL,
};

static bool admits(struct rpc_server *rpc, const union address *client)
{
    return exports_admit(server_of(rpc), client);
}

static void on_disconnected(struct rpc_server *rpc, const struct ends *ends, uint64_t serial)
{
    struct nfs_export *export = server_find_export(server_of(rpc), serial);
    if (export != NULL)
        export_tell_of_client(export, ends, false);
}

int nfs_server_new(struct nfs_server **started, struct error *error)
{
    static const struct rpc_config config = {
        .programs = programs,
        .default_port = NFS_PORT,
        .call_size = sizeof(struct nfs_call),
        .admits = admits,
        .disconnected = on_disconnected,
    };
    struct nfs_server *server = xzalloc(sizeof(*server));
    list_init(&server->declarations);
    int code = rpc_server_start(&server->rpc, &config, error);
    if (code < 0) {
        free(server);
        return code;
    }
    v3_server_start(server);
    v4_server_start(server);
    *started = server;
    return 0;
}

/* With no export left, no call reaches a version's state any more. */
static void stop_versions(void *server)
{
    v3_server_stop(server);
    v4_server_stop(server);
}

void nfs_server_free(struct nfs_server *server)
{
    if (server == NULL)
        return;
    loop_call(server->rpc.loop, stop_versions, server);
    rpc_server_stop(&server->rpc);
    v4_server_free(server);
    server_forget_all(server);
    free(server);
}

int nfs_listen(struct nfs_server *server, const char *address, struct error *error)
{
    return rpc_listen(&server->rpc, address, error);
}

int nfs_check_listen(struct nfs_server *server, const union address *address, struct error *error)
{
    return rpc_check_listen(&server->rpc, address, error);
}

void nfs_unlisten(struct nfs_server *server, const char *address)
{
    rpc_unlisten(&server->rpc, address);
}

const char *nfs_problem(const struct nfs_server *server)
{
    return server->rpc.registration.problem;
}

int nfs_export_start(struct nfs_server *server, const struct nfs_export_config *config,
                     struct nfs_export **started, struct error *error)
{
    struct nfs_export *export;
    int code = export_new(server, config, &export, error);
    if (code < 0)
        return code;
    v3_export_start(export);
    v4_export_start(export);
    export_publish(export);
    v4_export_load(export);
    *started = export;
    return 0;
}

void nfs_export_stop(struct nfs_export *export)
{
    if (export == NULL)
        return;
    export_withdraw(export);
    v3_export_stop(export);
    v4_export_stop(export);
    export_free(export);
}

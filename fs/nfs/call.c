#include "fs/nfs/call.h"

#include "fs/nfs/state.h"

_Static_assert(offsetof(struct nfs_call, rpc) == 0, "the RPC server allocates and frees it");

const char nfs_problem_if_taken[] = "rpcbind maps NFS or MOUNT to another server, so clients "
                                    "cannot mount: stop the other NFS server on this node";

void nfs_serve(struct rpc_call *rpc)
{
    struct nfs_call *call = container_of(rpc, struct nfs_call, rpc);
    const struct nfs_program *program = container_of(rpc->program, struct nfs_program, rpc);
    if (rpc->number >= program->procedure_count || program->procedures[rpc->number].run == NULL) {
        rpc_reject(rpc, PROC_UNAVAIL);
        return;
    }
    call->server = server_of(rpc->server);
    call->procedure = &program->procedures[rpc->number];
    call->version = NFS_VERSION_3;
    call->request.caller = rpc->caller;
    call->request.client = address_bytes(&rpc->ends.peer);
    list_init(&call->link);
    if (call->procedure->arguments == NULL ||
        rpc_decode(rpc, call->procedure->arguments, call->arguments))
        program->route(call);
}

void nfs_reply(struct nfs_call *call, void *results)
{
    rpc_reply(&call->rpc, call->procedure->results, results);
}

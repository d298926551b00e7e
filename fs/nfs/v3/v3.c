#include "fs/nfs/v3/v3.h"

#include <stdlib.h>

#include "fs/nfs/v3/nlm.h"

void v3_server_start(struct nfs_server *server)
{
    server->v3 = xmalloc(sizeof(*server->v3));
    callbacks_init(&server->v3->callbacks, server->rpc.loop);
}

void v3_server_stop(struct nfs_server *server)
{
    callbacks_abandon(&server->v3->callbacks);
    free(server->v3);
    server->v3 = NULL;
}

void v3_export_start(struct nfs_export *export)
{
    export->v3 = xmalloc(sizeof(*export->v3));
    list_init(&export->v3->lock_waits);
}

void v3_export_stop(struct nfs_export *export)
{
    nlm_end_waits(export);
    free(export->v3);
    export->v3 = NULL;
}

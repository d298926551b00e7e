#include "fs/nfs/rpc/server.h"

#include "base/log.h"
#include "base/workers.h"
#include "fs/nfs/rpc/listener.h"

static void *run_thread(void *context)
{
    struct rpc_server *server = context;
    pthread_setname_np(pthread_self(), "nfs");
    log_set_subject("nfs");
    loop_run(server->loop);
    return NULL;
}

int rpc_server_start(struct rpc_server *server, const struct rpc_config *config,
                     struct error *error)
{
    server->config = *config;
    list_init(&server->addresses);
    list_init(&server->listeners);
    list_init(&server->connections);
    int code = loop_new(&server->loop, error);
    if (code < 0)
        return code;
    server->registration.host = loop_host(server->loop);
    server->registration.programs = config->programs;
    server->portmap_check.fire = rpc_check_portmapper;
    code = thread_start(&server->thread, run_thread, server);
    if (code < 0) {
        loop_free(server->loop);
        return error_system(error, code, "cannot start the NFS server's thread");
    }
    return 0;
}

static void shut_down(void *context)
{
    struct rpc_server *server = context;
    server->registration.closing = true;
    rpc_listeners_close(server);
}

void rpc_server_stop(struct rpc_server *server)
{
    loop_call(server->loop, shut_down, server);
    loop_stop(server->loop);
    pthread_join(server->thread, NULL);
    loop_free(server->loop);
    registration_end(&server->registration);
}

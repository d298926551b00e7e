#include "fs/nfs/rpc/server.h"

#include "base/log.h"
#include "base/workers.h"
#include "fs/nfs/rpc/listener.h"
#include "fs/nfs/rpc/portmap_xdr.h"

static void *run_thread(void *context)
{
    struct rpc_server *server = context;
    pthread_setname_np(pthread_self(), "nfs");
    log_set_subject("nfs");
    loop_run(server->loop);
    return NULL;
}

static void check_config(const struct rpc_config *config)
{
    ASSERT(config->call_size >= sizeof(struct rpc_call) && config->default_port != 0);
    for (const struct rpc_program *const *each = config->programs; *each != NULL; each++) {
        const struct rpc_program *program = *each, *next = each[1];
        ASSERT(program->version > 0 && program->serve != NULL);
        ASSERT(program->number == PORTMAP_PROGRAM || program->problem_if_taken != NULL);
        ASSERT(next == NULL || next->number != program->number || next->version > program->version);
    }
}

int rpc_server_start(struct rpc_server *server, const struct rpc_config *config,
                     struct error *error)
{
    check_config(config);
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
    ASSERT(!rpc_on_own_thread(server));
    loop_call(server->loop, shut_down, server);
    loop_stop(server->loop);
    pthread_join(server->thread, NULL);
    ASSERT(server->connection_count == 0 && server->charged_bytes == 0);
    ASSERT(server->unadmitted_bytes == 0);
    loop_free(server->loop);
    registration_end(&server->registration);
}

#include <stdlib.h>

#include "base/log.h"
#include "base/workers.h"
#include "fs/nfs/export.h"
#include "fs/nfs/rpc/listener.h"
#include "fs/nfs/v3/callback.h"

struct declaration *server_find_name(struct nfs_server *server, span name)
{
    list_each (link, &server->declarations) {
        struct declaration *declaration = container_of(link, struct declaration, link);
        if (span_is_text(name, declaration->name))
            return declaration;
    }
    return NULL;
}

struct declaration *server_find_id(struct nfs_server *server, struct id id)
{
    struct declaration *found = NULL;
    list_each (link, &server->declarations) {
        struct declaration *declaration = container_of(link, struct declaration, link);
        if (id_equal(declaration->id, id) && (found == NULL || found->export == NULL))
            found = declaration;
    }
    return found;
}

struct nfs_export *server_next_export(struct nfs_server *server, uint64_t serial)
{
    struct nfs_export *next = NULL;
    list_each (link, &server->declarations) {
        struct nfs_export *export = container_of(link, struct declaration, link)->export;
        if (export != NULL && export->serial > serial &&
            (next == NULL || export->serial < next->serial))
            next = export;
    }
    return next;
}

struct nfs_export *server_find_export(struct nfs_server *server, uint64_t serial)
{
    struct nfs_export *export = server_next_export(server, serial - 1);
    return export != NULL && export->serial == serial ? export : NULL;
}

struct declaration *server_declare(struct nfs_server *server, const char *name, struct id id)
{
    struct declaration *declaration = server_find_name(server, span_of_text(name));
    if (declaration == NULL) {
        declaration = xzalloc(sizeof(*declaration));
        declaration->name = xstrdup(name);
        list_append(&server->declarations, &declaration->link);
    }
    declaration->id = id;
    return declaration;
}

static void declaration_free(struct declaration *declaration)
{
    list_remove(&declaration->link);
    free(declaration->name);
    free(declaration);
}

struct declare_request {
    struct nfs_server *server;
    const char *name;
    struct id id;
};

static void declare(void *context)
{
    const struct declare_request *request = context;
    server_declare(request->server, request->name, request->id);
}

static void forget(void *context)
{
    const struct declare_request *request = context;
    struct declaration *declaration =
        server_find_name(request->server, span_of_text(request->name));
    if (declaration != NULL)
        declaration_free(declaration);
}

void nfs_declare(struct nfs_server *server, const char *name, struct id directory)
{
    loop_call(server->loop, declare, &(struct declare_request){server, name, directory});
}

void nfs_forget(struct nfs_server *server, const char *name)
{
    loop_call(server->loop, forget, &(struct declare_request){server, .name = name});
}

const char *nfs_problem(const struct nfs_server *server)
{
    return server->registration.problem;
}

static void *run_thread(void *context)
{
    struct nfs_server *server = context;
    pthread_setname_np(pthread_self(), "nfs");
    log_set_subject("nfs");
    loop_run(server->loop);
    return NULL;
}

int nfs_server_new(struct nfs_server **started, struct error *error)
{
    struct nfs_server *server = xzalloc(sizeof(*server));
    list_init(&server->declarations);
    list_init(&server->addresses);
    list_init(&server->listeners);
    list_init(&server->connections);
    list_init(&server->callbacks);
    int code = loop_new(&server->loop, error);
    if (code < 0) {
        free(server);
        return code;
    }
    server->registration.host = loop_host(server->loop);
    server->portmap_check.fire = rpc_check_portmapper;
    code = thread_start(&server->thread, run_thread, server);
    if (code < 0) {
        loop_free(server->loop);
        free(server);
        return error_system(error, code, "cannot start the NFS server's thread");
    }
    *started = server;
    return 0;
}

static void shut_down(void *context)
{
    struct nfs_server *server = context;
    server->registration.closing = true;
    rpc_listeners_close(server);
    callbacks_abandon(server);
    list_each (link, &server->declarations)
        declaration_free(container_of(link, struct declaration, link));
}

void nfs_server_free(struct nfs_server *server)
{
    if (server == NULL)
        return;
    loop_call(server->loop, shut_down, server);
    loop_stop(server->loop);
    pthread_join(server->thread, NULL);
    loop_free(server->loop);
    registration_end(&server->registration);
    free(server);
}

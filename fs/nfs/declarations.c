/* The directories of which this node has a copy, and their exports. */
#include <stdlib.h>

#include "fs/nfs/export.h"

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

void server_forget_all(struct nfs_server *server)
{
    list_each (link, &server->declarations)
        declaration_free(container_of(link, struct declaration, link));
}

struct declare_request {
    struct nfs_server *server;
    const char *name;
    struct id id;
    const struct nfs_outlook *outlook;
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
    loop_call(server->rpc.loop, declare, &(struct declare_request){server, name, .id = directory});
}

void nfs_forget(struct nfs_server *server, const char *name)
{
    loop_call(server->rpc.loop, forget, &(struct declare_request){server, .name = name});
}

static void set_outlook(void *context)
{
    const struct declare_request *request = context;
    struct declaration *declaration =
        server_find_name(request->server, span_of_text(request->name));
    if (declaration != NULL)
        declaration->outlook = *request->outlook;
}

void nfs_set_outlook(struct nfs_server *server, const char *name, const struct nfs_outlook *outlook)
{
    loop_call(server->rpc.loop, set_outlook,
              &(struct declare_request){server, name, .outlook = outlook});
}

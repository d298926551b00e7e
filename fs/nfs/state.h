/* The inside of the server. All of it belongs to the server's thread. */
#pragma once

#include "fs/nfs/rpc/server.h"
#include "fs/nfs/server.h"

/* A directory of which this node has a copy. */
struct declaration {
    char *name;
    struct id id;
    struct nfs_export *export; /* NULL while it is not served here */
    bool was_exported;         /* since the node started */
    struct nfs_outlook outlook;
    struct list link;
};

struct nfs_server {
    struct rpc_server rpc;
    struct list declarations;
    uint64_t last_export_serial;
    struct v3_server *v3; /* opaque outside v3/ */
    struct v4_server *v4; /* likewise */
};

static inline struct nfs_server *server_of(struct rpc_server *rpc)
{
    return container_of(rpc, struct nfs_server, rpc);
}

/* declarations.c */
struct declaration *server_declare(struct nfs_server *server, const char *name, struct id id);
void server_forget_all(struct nfs_server *server);
struct declaration *server_find_name(struct nfs_server *server, span name);
struct declaration *server_find_id(struct nfs_server *server, struct id id);
/* The export with the lowest serial above this one, or NULL. */
struct nfs_export *server_next_export(struct nfs_server *server, uint64_t serial);
/* The export with this serial, or NULL if it has stopped. */
struct nfs_export *server_find_export(struct nfs_server *server, uint64_t serial);

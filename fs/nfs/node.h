/* The inside of the server. All of it belongs to the server's thread. */
#pragma once

#include <pthread.h>

#include "fs/nfs/rpc/call.h"
#include "fs/nfs/rpc/rpcbind.h"
#include "fs/nfs/server.h"

#define RECEIVE_SIZE (64 * KIB)

/* A directory of which this node has a copy. */
struct declaration {
    char *name;
    struct id id;
    struct nfs_export *export; /* NULL while it is not served here */
    struct list link;
};

struct nfs_server {
    struct loop *loop;
    pthread_t thread;
    struct list declarations;
    uint64_t last_export_serial;
    struct list addresses, listeners;
    struct registration registration;
    struct timer portmap_check;
    bool told_of_rpcbind;
    struct list connections; /* oldest first */
    size_t connection_count, charged_bytes;
    size_t unadmitted_bytes; /* in unfinished records of clients that no export admits */
    bool told_of_limit;
    struct list callbacks;
    size_t callback_count;
    uint8_t received[RECEIVE_SIZE]; /* scratch space for one read */
};

struct declaration *server_declare(struct nfs_server *server, const char *name, struct id id);
struct declaration *server_find_name(struct nfs_server *server, span name);
struct declaration *server_find_id(struct nfs_server *server, struct id id);
/* The export with the lowest serial above this one, or NULL. */
struct nfs_export *server_next_export(struct nfs_server *server, uint64_t serial);
/* The export with this serial, or NULL if it has stopped. */
struct nfs_export *server_find_export(struct nfs_server *server, uint64_t serial);

static inline bool address_same_host(const union address *left, const union address *right)
{
    return bytes_compare(address_bytes(left), address_bytes(right)) == 0;
}

static inline bool address_same(const union address *left, const union address *right)
{
    return address_same_host(left, right) && address_port(left) == address_port(right);
}

static inline bool ends_same(const struct ends *left, const struct ends *right)
{
    return address_same(&left->peer, &right->peer) && address_same(&left->local, &right->local);
}

/* A node's NFS server, with MOUNT, NLM, NSM and the portmapper. It has a thread of its own for
 * the sockets, and runs each call on the thread of the directory that it is for.
 *
 * The functions here wait for the server's thread, which never waits for another.
 *
 * To start serving:  lock_table_new, nfs_export_start, nfs_listen (the cluster IP), add and
 *                    announce the cluster IP, nfs_export_tickle.
 * To stop:           remove the cluster IP, nfs_unlisten, nfs_export_stop, lock_table_free.
 * In that order a client is never refused, which would make it back off for seconds. */
#pragma once

#include "base/net.h"
#include "fs/lock.h"
#include "fs/nfs_versions.h"

#define NFS_PORT 2049

struct nfs_server;
struct nfs_export;

/* Any thread. A new server listens nowhere. */
int nfs_server_new(struct nfs_server **started, struct error *error);
/* After every export has stopped. */
void nfs_server_free(struct nfs_server *server);

/* Any thread. `address` is HOST:PORT, and need not be on an interface yet. Calls are counted, so
 * directories may share an address, and one that a wildcard listener covers is fine too. */
int nfs_listen(struct nfs_server *server, const char *address, struct error *error);
/* Whether nfs_listen would work at this address, on NFS_PORT. Changes nothing. */
int nfs_check_listen(struct nfs_server *server, const union address *address, struct error *error);
/* The last call for an address also closes the connections that were made to it. */
void nfs_unlisten(struct nfs_server *server, const char *address);

/* Any thread, and it does not wait. Why clients cannot find all of this server through the
 * portmapper: a constant text, or NULL. */
const char *nfs_problem(const struct nfs_server *server);

/* Any thread. This node has a copy of the directory, so while it is not exported its clients are
 * made to wait and reconnect, not told that it is gone. Declare all before the first nfs_listen.
 * Declaring a name again replaces its id. While any id is zero (not known), no handle is stale. */
void nfs_declare(struct nfs_server *server, const char *name, struct id directory);
void nfs_forget(struct nfs_server *server, const char *name);

/* What to expect of a declared directory while it is not exported. Zeros until it is known. */
struct nfs_outlook {
    bool stays_away;       /* it is the peer's to serve, or it needs an operator */
    union address address; /* its cluster IP, if it has one */
};

void nfs_set_outlook(struct nfs_server *server, const char *name,
                     const struct nfs_outlook *outlook);

struct nfs_access {
    const char *allow; /* CIDRs with commas between; loopback is always admitted. Copied. */
    bool root_squash;
    const char *read_only; /* those of the admitted that may change nothing. Copied. */
    bool all_squash;       /* every caller acts as: */
    uint32_t uid, gid;
};

/* Zeros stand for the defaults. */
struct nfs_offer {
    unsigned versions;
    bool peer_lacks_4;     /* so version 4 takes no new client */
    uint32_t lease_ms;     /* of new clients */
    union address address; /* the cluster IP, if there is one */
    bool unreachable;      /* clients cannot renew their leases, so those do not run */
};

struct nfs_export_config {
    const char *name; /* copied */
    struct id directory;
    struct loop *loop; /* the directory's */
    struct fs *fs;
    struct lock_table *locks;
    struct nfs_access access;
    struct nfs_offer offer;
};

/* These on the directory's thread. Starting an export also declares it. */
int nfs_export_start(struct nfs_server *server, const struct nfs_export_config *config,
                     struct nfs_export **started, struct error *error);
void nfs_export_set_access(struct nfs_export *export, const struct nfs_access *access);
/* Costs nothing if it is the same as before. */
void nfs_export_set_offer(struct nfs_export *export, const struct nfs_offer *wanted);
/* The cluster IP is up and announced: makes the clients that were connected to the other node
 * notice now. It repeats by itself until each has noticed. */
void nfs_export_tickle(struct nfs_export *export);
/* Those that have used the export and are open, other than over loopback. */
void nfs_export_each_connection(const struct nfs_export *export,
                                void (*visit)(void *context, const union address *peer),
                                void *context);
/* Every request given to `fs` must have ended. Frees the export. */
void nfs_export_stop(struct nfs_export *export);

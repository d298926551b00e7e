/* A call of any NFS version, or of a program that goes with one: the RPC call, the export that it
 * is for, and its request to the file system. It belongs to the thread that has the RPC call. */
#pragma once

#include "fs/nfs/rpc/call.h"

#define NFS_PROGRAM_NUMBER 100003
#define NFS_ARGUMENTS_SIZE 160

/* For every version of NFS, and for MOUNT. */
extern const char nfs_problem_if_taken[];

struct nfs_call;

struct nfs_procedure {
    xdrproc_t arguments, results;       /* NULL for void */
    void (*run)(struct nfs_call *call); /* NULL: there is no such procedure */
    bool once; /* it changes something, and its copies in flight are merged. TCP only */
};

struct nfs_program {
    struct rpc_program rpc; /* whose `serve` is nfs_serve */
    const struct nfs_procedure *procedures;
    size_t procedure_count;
    /* Takes each decoded call on the server's thread, to see that `run` happens on the right one.
     */
    void (*route)(struct nfs_call *call);
};

struct nfs_call {
    struct rpc_call rpc;

    /* Fixed before the call leaves the server's thread. */
    struct nfs_server *server;
    const struct nfs_procedure *procedure;
    unsigned version;          /* an NFS_VERSION_*; that of 3 unless the program says otherwise */
    struct nfs_export *export; /* NULL until export_take */
    /* Runs on the server's thread when the directory's is done, instead of sending the reply. */
    void (*returned)(struct nfs_call *call);

    /* export.c's. */
    struct id retry_id;
    struct list link; /* among its export's calls in flight, if it has a retry id */
    struct task task;

    /* The procedure's. */
    _Alignas(uint64_t) uint8_t arguments[NFS_ARGUMENTS_SIZE]; /* decoded, in the procedure's type */
    struct fs_request request;
    void (*succeeded)(struct nfs_call *call); /* what follows the request */
    char name[FS_NAME_MAX + 1], new_name[FS_NAME_MAX + 1];
    size_t listed_size; /* bytes of folder entries that are in the reply so far */
};

/* Finds the procedure, decodes its arguments, and has the program route the call. */
void nfs_serve(struct rpc_call *rpc);
/* Ends the call with results of its procedure's type. */
void nfs_reply(struct nfs_call *call, void *results);

static inline struct nfs_call *call_of(struct fs_request *request)
{
    return container_of(request, struct nfs_call, request);
}

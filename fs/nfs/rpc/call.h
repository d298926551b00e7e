/* One RPC call, from its record to its reply. It starts and ends on the server's thread, and in
 * between may belong to a directory's thread. */
#pragma once

#include "base/net.h"
#include "fs/lock.h"
#include "fs/nfs/rpc/portmap_xdr.h"
#include "fs/nfs/v3/nfs3_xdr.h"
#include "fs/nfs/v3/nlm4_xdr.h"

#define RECORD_MAX (FS_IO_MAX + 4 * KIB)
#define RECORD_MARK_SIZE 4
#define LAST_FRAGMENT 0x80000000U
#define REPLY_HEAD_SIZE (RECORD_MARK_SIZE + 24) /* where the results start in `reply` */
#define REPLY_SMALL_SIZE 512
#define NOBODY 65534

struct rpc_call;
struct rpc_connection;
struct rpc_listener;
struct nfs_export;
struct nfs_server;

struct rpc_record {
    struct list link;
    uint64_t stalled_ms; /* see struct rpc_connection */
    size_t size;
    uint8_t data[];
};

struct rpc_procedure {
    xdrproc_t arguments, results;       /* NULL for void */
    void (*run)(struct rpc_call *call); /* NULL: there is no such procedure */
    bool once; /* it changes something, and its copies in flight are merged */
};

struct rpc_program {
    uint32_t number, version;
    bool tcp_only;
    const struct rpc_procedure *procedures;
    size_t procedure_count;
    /* Takes each call but the null procedure's, to see that `run` happens on the right thread.
     * NULL if that is the server's. */
    void (*route)(struct rpc_call *call);
};

extern const struct rpc_program nfs3_program, mount3_program, nlm4_program, nsm_program;
extern const struct rpc_program portmap2_program, portmap3_program, portmap4_program;
/* All of the above. Versions of one program are neighbours, in rising order; NULL ends it. */
extern const struct rpc_program *const programs[];

/* The two ends of a connection or a datagram. */
struct ends {
    union address local, peer;
};

union arguments {
    span first; /* a handle for NFS, a path for MOUNT, a cookie for NLM */
    nfs3_where where;
    nfs3_setattr_args setattr;
    nfs3_access_args access;
    nfs3_range_args range;
    nfs3_write_args write;
    nfs3_create_args create;
    nfs3_mkdir_args mkdir;
    nfs3_symlink_args symlink;
    nfs3_mknod_args mknod;
    nfs3_rename_args rename;
    nfs3_link_args link;
    nfs3_readdirplus_args readdir;
    nlm4_test_args test;
    nlm4_lock_args lock;
    nlm4_unlock_args unlock;
    nsm_notice notice;
    portmap2_mapping mapping2;
    portmap3_mapping mapping3;
};

struct rpc_call {
    /* The server thread's, always. */
    struct rpc_connection *connection; /* NULL for a datagram */
    struct rpc_listener *listener;     /* of a datagram */
    struct list link;                  /* among its export's calls in flight, then in the output */
    struct rpc_call *copy;             /* of this call, which is to get the same reply */
    size_t cost;                       /* bytes charged to the connection */

    /* Fixed before the call leaves the server's thread. */
    struct nfs_server *server;
    struct ends ends;
    bool portmap_only; /* it came to the portmapper's port */
    bool overdue;      /* it has waited so long that an earlier copy may have been forgotten */
    struct rpc_record *record;
    uint32_t xid, number;
    const struct rpc_program *program;
    const struct rpc_procedure *procedure;
    struct bytes encoded_arguments;
    uint32_t uid; /* as the client gave it */
    struct id retry_id;

    struct task task;
    struct nfs_export *export;
    /* Runs on the server's thread when the directory's is done, instead of sending the reply. */
    void (*returned)(struct rpc_call *call);
    union arguments arguments;
    struct fs_request request;
    void (*succeeded)(struct rpc_call *call); /* see nfs3_submit */
    char name[FS_NAME_MAX + 1], new_name[FS_NAME_MAX + 1];

    bool unserved;  /* no reply: the client must try again, perhaps on the other node */
    uint8_t *reply; /* starts with room for the record mark */
    size_t reply_size, reply_capacity;
    _Alignas(uint32_t) uint8_t small_reply[REPLY_SMALL_SIZE];
};

struct rpc_record *rpc_record_new(size_t size);

/* Takes over the record. */
struct rpc_call *rpc_call_new(struct nfs_server *server, const struct ends *ends,
                              struct rpc_record *record);
void rpc_call_free(struct rpc_call *call);
/* Decodes the call and sets it going. On the server's thread. */
void rpc_call_start(struct rpc_call *call);
/* Makes room for results of this size. On the server's thread. */
void rpc_reserve(struct rpc_call *call, size_t size);
/* An id for a request's `retry_id`: the same for a call and its retransmission, from whatever port
 * and with whatever stamp in its credentials, and different for any other call. It covers the
 * client's address, the xid, the procedure, the uid and all arguments. Every release must compute
 * it alike. Any thread. */
struct id rpc_fingerprint(const struct rpc_call *call);

/* Each of these ends the call, on the thread that has it. */
void rpc_reply(struct rpc_call *call, void *results);
void rpc_reply_void(struct rpc_call *call);
/* For a procedure whose results are a list: ends the list, replies, and frees the buffer. */
void rpc_reply_list(struct rpc_call *call, struct buffer *items);
void rpc_reject(struct rpc_call *call, enum accept_stat reason);
void rpc_leave_unserved(struct rpc_call *call);

/* Passes on the outcome of a call that has ended. On the server's thread. */
void rpc_deliver(struct rpc_call *call);

static inline struct rpc_call *call_of(struct fs_request *request)
{
    return container_of(request, struct rpc_call, request);
}

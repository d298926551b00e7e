/* One RPC call, from its record to its reply. It starts and ends on the server's thread, and in
 * between may be lent to another. */
#pragma once

#include "fs/nfs/rpc/ends.h"
#include "fs/nfs/rpc/program.h"
#include "fs/nfs/rpc/span.h"
#include "fs/request.h"

#define RECORD_MAX (FS_IO_MAX + 4 * KIB)
#define RECORD_MARK_SIZE 4
#define LAST_FRAGMENT 0x80000000U
#define REPLY_HEAD_SIZE (RECORD_MARK_SIZE + 24) /* where the results start in `reply` */
#define REPLY_SMALL_SIZE 512
#define NOBODY 65534

struct rpc_connection;
struct rpc_listener;
struct rpc_server;

struct rpc_record {
    struct list link;
    uint64_t stalled_ms; /* see struct rpc_connection */
    size_t size;
    uint8_t data[];
};

struct rpc_call {
    /* The server thread's, always. */
    struct rpc_connection *connection; /* NULL for a datagram */
    struct rpc_listener *listener;     /* of a datagram */
    struct list link;                  /* in the connection's output */
    struct rpc_call *copy;             /* of this call, which is to get the same reply */
    size_t cost;                       /* bytes charged to the connection */

    /* Fixed before the call leaves the server's thread. */
    struct rpc_server *server;
    struct ends ends;
    bool portmap_only; /* it came to the portmapper's port */
    bool overdue;      /* it has waited so long that an earlier copy may have been forgotten */
    struct rpc_record *record;
    uint32_t xid, number;
    const struct rpc_program *program;
    struct bytes encoded_arguments; /* aligned for XDR */
    struct fs_caller caller;        /* as the client gave it */

    /* The rest belongs to the thread that has the call. */
    struct task task;
    void (*returned)(struct rpc_call *call); /* NULL unless it is lent */
    bool ended;
    bool unserved;  /* no reply: the client must try again, perhaps on the other node */
    uint8_t *reply; /* starts with room for the record mark */
    size_t reply_size, reply_capacity;
    _Alignas(uint32_t) uint8_t small_reply[REPLY_SMALL_SIZE];
};

struct rpc_record *rpc_record_new(size_t size);

/* Takes over the record. The program's part of the call is zeroed. */
struct rpc_call *rpc_call_new(struct rpc_server *server, const struct ends *ends,
                              struct rpc_record *record);
/* Not while it is lent. */
void rpc_call_free(struct rpc_call *call);
/* Decodes the header, and gives the call to its program or ends it. On the server's thread. */
void rpc_call_start(struct rpc_call *call);
/* What `arguments` then points to lies in the call's record. False if they are malformed, which has
 * ended the call. */
bool rpc_decode(struct rpc_call *call, xdrproc_t routine, void *arguments);
/* Makes room for results of this size. Once at most, and on the server's thread. */
void rpc_reserve(struct rpc_call *call, size_t size);
/* The name that AUTH_SYS gives for the client's host, or none. */
span rpc_machine_name(const struct rpc_call *call);
/* An id for a request's `retry_id`: the same for a call and its retransmission, from whatever port
 * and with whatever stamp in its credentials, and different for any other call. It covers the
 * client's address, the xid, the procedure, the uid and all arguments. Every release must compute
 * it alike. Any thread. */
struct id rpc_fingerprint(const struct rpc_call *call);

/* On the server's thread, before another gets the call. When that one has ended it, `returned` runs
 * on the server's thread, and delivers the call or lends it again. */
void rpc_lend(struct rpc_call *call, void (*returned)(struct rpc_call *call));

/* Has `returned` run for a call that has not ended. */
void rpc_give_back(struct rpc_call *call);

/* Each of these ends the call, on the thread that has it, which must not touch it again. The
 * results must fit REPLY_SMALL_SIZE or what was reserved. */
void rpc_reply(struct rpc_call *call, xdrproc_t routine, void *results);
void rpc_reply_void(struct rpc_call *call);
/* For a procedure whose results are a list: ends the list, replies, and frees the buffer. It
 * reserves, so the call is not lent. */
void rpc_reply_list(struct rpc_call *call, struct buffer *items);
void rpc_reject(struct rpc_call *call, enum accept_stat reason);
void rpc_leave_unserved(struct rpc_call *call);

/* Sends the reply, if any, of a call that has returned, and frees the call. */
void rpc_deliver(struct rpc_call *call);

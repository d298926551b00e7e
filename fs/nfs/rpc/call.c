#include "fs/nfs/rpc/call.h"

#include <stdlib.h>

#include "base/hash128.h"
#include "fs/nfs/rpc/connection.h"
#include "fs/nfs/rpc/listener.h"
#include "fs/nfs/rpc/portmap_xdr.h"

struct rpc_record *rpc_record_new(size_t size)
{
    struct rpc_record *record = xmalloc(sizeof(*record) + size);
    record->size = size;
    return record;
}

struct rpc_call *rpc_call_new(struct rpc_server *server, const struct ends *ends,
                              struct rpc_record *record)
{
    struct rpc_call *call = xzalloc(server->config.call_size);
    call->server = server;
    call->ends = *ends;
    call->record = record;
    call->reply = call->small_reply;
    call->reply_capacity = sizeof(call->small_reply);
    list_init(&call->link);
    return call;
}

void rpc_call_free(struct rpc_call *call)
{
    ASSERT(call->returned == NULL);
    if (call->reply != call->small_reply)
        free(call->reply);
    free(call->record);
    free(call);
}

void rpc_reserve(struct rpc_call *call, size_t size)
{
    ASSERT(rpc_on_own_thread(call->server) && !call->ended);
    size_t capacity = REPLY_HEAD_SIZE + roundup(size, BYTES_PER_XDR_UNIT);
    ASSERT(call->reply == call->small_reply);
    if (capacity <= call->reply_capacity)
        return;
    call->reply = xmalloc(capacity);
    call->reply_capacity = capacity;
    if (call->connection != NULL)
        connection_charge(call, capacity);
}

span rpc_machine_name(const struct rpc_call *call)
{
    struct reader head = reader_of((struct bytes){call->record->data, call->record->size});
    get_span(&head, 6 * (size_t)BYTES_PER_XDR_UNIT);
    if (get_u32(&head) != AUTH_SYS)
        return (span){0};
    get_u64(&head); /* the size of the credentials, and their stamp */
    return get_bytes(&head);
}

struct id rpc_fingerprint(const struct rpc_call *call)
{
    struct id arguments = hash128(call->encoded_arguments.data, call->encoded_arguments.size);
    struct bytes host = address_bytes(&call->ends.peer);
    uint32_t numbers[] = {call->xid, call->program->number, call->number, call->caller.uid};
    uint8_t whole[sizeof(numbers) + sizeof(arguments) + sizeof(struct in6_addr)], *at = whole;
    for (size_t i = 0; i < ARRAY_SIZE(numbers); i++, at += sizeof(uint32_t))
        store_be32(at, numbers[i]);
    at = mempcpy(at, arguments.bytes, sizeof(arguments.bytes));
    at = mempcpy(at, host.data, host.size);
    return hash128(whole, (size_t)(at - whole));
}

void rpc_deliver(struct rpc_call *call)
{
    ASSERT(rpc_on_own_thread(call->server) && call->returned == NULL);
    ASSERT(call->ended && (call->unserved || call->reply_size > RECORD_MARK_SIZE));
    if (call->connection != NULL)
        connection_deliver(call);
    else
        rpc_listener_deliver(call);
}

void rpc_lend(struct rpc_call *call, void (*returned)(struct rpc_call *call))
{
    ASSERT(rpc_on_own_thread(call->server) && call->returned == NULL);
    call->ended = false;
    call->returned = returned;
}

static void on_returned(struct task *task)
{
    struct rpc_call *call = container_of(task, struct rpc_call, task);
    void (*returned)(struct rpc_call *) = call->returned;
    call->returned = NULL;
    returned(call);
}

void rpc_give_back(struct rpc_call *call)
{
    ASSERT(call->returned != NULL);
    call->task = (struct task){.run = on_returned};
    loop_post(call->server->loop, &call->task);
}

static void end(struct rpc_call *call)
{
    ASSERT(!call->ended);
    call->ended = true;
    if (call->returned == NULL)
        rpc_deliver(call);
    else
        rpc_give_back(call);
}

static void send_message(struct rpc_call *call, struct rpc_msg *message)
{
    XDR xdr;
    message->rm_xid = call->xid;
    message->rm_direction = REPLY;
    xdrmem_create(&xdr, (char *)call->reply + RECORD_MARK_SIZE,
                  (u_int)(call->reply_capacity - RECORD_MARK_SIZE), XDR_ENCODE);
    bool encoded = xdr_replymsg(&xdr, message);
    ASSERT(encoded);
    store_be32(call->reply, LAST_FRAGMENT | xdr_getpos(&xdr));
    call->reply_size = RECORD_MARK_SIZE + xdr_getpos(&xdr);
    end(call);
}

void rpc_reply(struct rpc_call *call, xdrproc_t routine, void *results)
{
    struct rpc_msg message = {.rm_reply.rp_stat = MSG_ACCEPTED};
    message.acpted_rply.ar_stat = SUCCESS;
    message.acpted_rply.ar_results.proc = routine;
    message.acpted_rply.ar_results.where = results;
    send_message(call, &message);
}

void rpc_reply_void(struct rpc_call *call)
{
    rpc_reply(call, XDR_ROUTINE(xdr_void), NULL);
}

void rpc_reply_list(struct rpc_call *call, struct buffer *items)
{
    put_u32(items, FALSE);
    verbatim list = buffer_bytes(items);
    rpc_reserve(call, list.size);
    rpc_reply(call, XDR_ROUTINE(xdr_verbatim), &list);
    buffer_free(items);
}

void rpc_reject(struct rpc_call *call, enum accept_stat reason)
{
    struct rpc_msg message = {.rm_reply.rp_stat = MSG_ACCEPTED};
    message.acpted_rply.ar_stat = reason;
    send_message(call, &message);
}

void rpc_leave_unserved(struct rpc_call *call)
{
    call->unserved = true;
    end(call);
}

static void reject_version(struct rpc_call *call, uint32_t lowest, uint32_t highest)
{
    struct rpc_msg message = {.rm_reply.rp_stat = MSG_ACCEPTED};
    message.acpted_rply.ar_stat = PROG_MISMATCH;
    message.acpted_rply.ar_vers.low = lowest;
    message.acpted_rply.ar_vers.high = highest;
    send_message(call, &message);
}

static void reject_rpc_version(struct rpc_call *call)
{
    struct rpc_msg message = {.rm_reply.rp_stat = MSG_DENIED};
    message.rjcted_rply.rj_stat = RPC_MISMATCH;
    message.rjcted_rply.rj_vers.low = message.rjcted_rply.rj_vers.high = RPC_MSG_VERSION;
    send_message(call, &message);
}

static void reject_credentials(struct rpc_call *call, enum auth_stat reason)
{
    struct rpc_msg message = {.rm_reply.rp_stat = MSG_DENIED};
    message.rjcted_rply.rj_stat = AUTH_ERROR;
    message.rjcted_rply.rj_why = reason;
    send_message(call, &message);
}

static enum auth_stat read_credentials(const struct opaque_auth *auth, struct fs_caller *caller)
{
    caller->uid = caller->gid = NOBODY;
    if (auth->oa_flavor == AUTH_NONE)
        return AUTH_OK;
    if (auth->oa_flavor != AUTH_SYS)
        return AUTH_REJECTEDCRED;

    _Static_assert(NGRPS == FS_GROUPS_MAX, "the groups are decoded in place");
    char machine[MAX_MACHINE_NAME + 1];
    struct authunix_parms who = {.aup_machname = machine, .aup_gids = caller->groups};
    XDR xdr;
    xdrmem_create(&xdr, auth->oa_base, auth->oa_length, XDR_DECODE);
    if (!xdr_authunix_parms(&xdr, &who))
        return AUTH_BADCRED;
    caller->uid = who.aup_uid == UINT32_MAX ? NOBODY : who.aup_uid;
    caller->gid = who.aup_gid == UINT32_MAX ? NOBODY : who.aup_gid;
    caller->group_count = who.aup_len;
    return AUTH_OK;
}

static bool is_offered(const struct rpc_call *call, const struct rpc_program *program)
{
    if (call->portmap_only && program->number != PORTMAP_PROGRAM)
        return false;
    return call->connection != NULL || !program->tcp_only;
}

/* Ends the call if there is no such program or version. */
static bool find_program(struct rpc_call *call, uint32_t number, uint32_t version)
{
    uint32_t lowest = UINT32_MAX, highest = 0;
    for (const struct rpc_program *const *each = call->server->config.programs; *each != NULL;
         each++) {
        if ((*each)->number != number || !is_offered(call, *each))
            continue;
        if ((*each)->version == version) {
            call->program = *each;
            return true;
        }
        lowest = MIN(lowest, (*each)->version);
        highest = MAX(highest, (*each)->version);
    }
    if (highest == 0)
        rpc_reject(call, PROG_UNAVAIL);
    else
        reject_version(call, lowest, highest);
    return false;
}

bool rpc_decode(struct rpc_call *call, xdrproc_t routine, void *arguments)
{
    XDR xdr;
    xdrmem_create(&xdr, (char *)call->encoded_arguments.data, (u_int)call->encoded_arguments.size,
                  XDR_DECODE);
    if (routine(&xdr, arguments))
        return true;
    rpc_reject(call, GARBAGE_ARGS);
    return false;
}

void rpc_call_start(struct rpc_call *call)
{
    ASSERT((call->connection == NULL) != (call->listener == NULL));
    struct reader head = reader_of((struct bytes){call->record->data, call->record->size});
    call->xid = get_u32(&head);
    uint32_t direction = get_u32(&head), rpc_version = get_u32(&head);
    if (head.failed || direction != CALL) {
        rpc_leave_unserved(call);
        return;
    }
    if (rpc_version != RPC_MSG_VERSION) {
        reject_rpc_version(call);
        return;
    }

    _Alignas(uint32_t) char credentials[MAX_AUTH_BYTES], verifier[MAX_AUTH_BYTES];
    struct rpc_msg message = {
        .rm_call = {.cb_cred.oa_base = credentials, .cb_verf.oa_base = verifier}};
    XDR xdr;
    xdrmem_create(&xdr, (char *)call->record->data, (u_int)call->record->size, XDR_DECODE);
    enum auth_stat verdict = AUTH_BADCRED;
    if (xdr_callmsg(&xdr, &message))
        verdict = read_credentials(&message.rm_call.cb_cred, &call->caller);
    if (verdict != AUTH_OK) {
        reject_credentials(call, verdict);
        return;
    }
    call->number = message.rm_call.cb_proc;
    size_t start = xdr_getpos(&xdr);
    call->encoded_arguments =
        (struct bytes){call->record->data + start, call->record->size - start};
    if (!find_program(call, message.rm_call.cb_prog, message.rm_call.cb_vers))
        return;
    if (call->number == NULLPROC)
        rpc_reply_void(call);
    else
        call->program->serve(call);
}

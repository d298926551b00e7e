#include "fs/nfs/v3/nlm.h"

#include <stdlib.h>
#include <strings.h>
#include <unistd.h>

#include "base/hash.h"
#include "base/log.h"
#include "fs/nfs/v3/nfs3_xdr.h"

#define NETOBJ_MAX 1024
#define RESULT_MAX 64 /* without the cookie */
#define GRANT_MAX (4 * KIB)
#define MESSAGE_STEP (NLM4_TEST_MSG - NLM4_TEST) /* also from a _MSG to its _RES */

union nlm_arguments {
    span first; /* a cookie, or a name for NSM */
    nlm4_test_args test;
    nlm4_lock_args lock;
    nlm4_unlock_args unlock;
    nlm4_result result;
    nsm_notice notice;
};

_Static_assert(sizeof(union nlm_arguments) <= NFS_ARGUMENTS_SIZE, "they are decoded in the call");

/* A request to the lock table. One that is blocked outlives its call: when its turn comes it calls
 * the client back, and then accepts or refuses the offer as the client says. */
struct nlm_request {
    struct lock_request request;
    struct nfs_export *export;
    struct nfs_call *call; /* NULL once it has been answered */
    struct ends ends;
    nlm4_procedure grant_procedure;
    struct buffer grant;     /* the callback's arguments */
    uint8_t grant_cookie[8]; /* of a GRANTED_MSG: all that its result names */
    struct grant_callback callback;
    struct nfs_call *cancel; /* a CANCEL to answer when the callback has ended */
    struct list link;
};

static const union nlm_arguments *arguments_of(const struct nfs_call *call)
{
    return (const union nlm_arguments *)call->arguments;
}

static bool is_message(const struct nfs_call *call)
{
    return call->rpc.number >= NLM4_TEST_MSG && call->rpc.number <= NLM4_UNLOCK_MSG;
}

static nlm4_procedure operation_of(const struct nfs_call *call)
{
    if (call->rpc.number == NLM4_NM_LOCK)
        return NLM4_LOCK;
    return call->rpc.number - (is_message(call) ? MESSAGE_STEP : 0);
}

/* The arguments of any of the four operations, in the form that they all fit. */
static nlm4_cancel_args wanted_by(const struct nfs_call *call)
{
    const union nlm_arguments *arguments = arguments_of(call);
    switch (operation_of(call)) {
    case NLM4_TEST:
        return (nlm4_cancel_args){arguments->first, FALSE, arguments->test.exclusive,
                                  arguments->test.lock};
    case NLM4_UNLOCK:
        return (nlm4_cancel_args){arguments->first, FALSE, FALSE, arguments->unlock.lock};
    default:
        return arguments->lock.wanted;
    }
}

static void answer_with(struct nfs_call *call, nlm4_status status, const nlm4_holder *holder)
{
    nlm4_result plain = {arguments_of(call)->first, status};
    nlm4_test_result tested = {arguments_of(call)->first, {status, {*holder}}};
    void *results = operation_of(call) == NLM4_TEST ? (void *)&tested : (void *)&plain;
    if (!is_message(call)) {
        nfs_reply(call, results);
        return;
    }
    struct buffer message = {0};
    put_xdr(&message, call->procedure->results, results, NETOBJ_MAX + RESULT_MAX);
    callback_send(&call->server->v3->callbacks, &call->rpc.ends, call->rpc.number + MESSAGE_STEP,
                  buffer_bytes(&message));
    buffer_free(&message);
    rpc_reply_void(&call->rpc);
}

static void answer(struct nfs_call *call, nlm4_status status)
{
    answer_with(call, status, &(nlm4_holder){0});
}

static void answer_result(struct nfs_call *call, int result)
{
    if (result == FS_NOT_SERVING)
        rpc_leave_unserved(&call->rpc);
    else if (result == 0)
        answer(call, NLM4_GRANTED);
    else if (result == LOCK_BLOCKED)
        answer(call, NLM4_BLOCKED);
    else if (result == -EAGAIN || result == -EALREADY)
        answer(call, NLM4_DENIED);
    else if (result == -EDEADLK)
        answer(call, NLM4_DEADLOCK);
    else if (result == -ENOLCK || result == -ENOSPC)
        answer(call, NLM4_DENIED_NOLOCKS);
    else
        answer(call, result == -ESTALE || result == -EBADF ? NLM4_STALE_FH : NLM4_FAILED);
}

static void answer_conflict(struct nfs_call *call, const struct lock *held)
{
    nlm4_holder holder = {
        .exclusive = held->type == LOCK_TYPE_EXCLUSIVE,
        .svid = held->owner.pid,
        .offset = held->first,
        .length = held->last >= INT64_MAX ? 0 : held->last - held->first + 1,
    };
    answer_with(call, NLM4_DENIED, &holder);
}

static void take_client(const struct nfs_call *call, span name, struct lock_owner *owner)
{
    char address[NET_TEXT_SIZE];
    text_copy(owner->address, sizeof(owner->address),
              address_format_host(&call->rpc.ends.peer, address));
    span_to_printable(name, owner->client, sizeof(owner->client));
}

static struct lock lock_of(const struct nfs_call *call)
{
    nlm4_cancel_args wanted = wanted_by(call);
    uint64_t offset = wanted.lock.offset, length = wanted.lock.length;
    struct lock lock = {
        .file = call->request.file,
        .first = offset,
        .last = length == 0 || length > LOCK_TO_END - offset ? LOCK_TO_END : offset + length - 1,
        .type = wanted.exclusive ? LOCK_TYPE_EXCLUSIVE : LOCK_TYPE_SHARED,
        .owner = {.id = wanted.lock.svid, .pid = wanted.lock.svid},
    };
    char server[NET_TEXT_SIZE];
    take_client(call, wanted.lock.caller_name, &lock.owner);
    text_copy(lock.owner.server, sizeof(lock.owner.server),
              address_format_host(&call->rpc.ends.local, server));
    if (operation_of(call) == NLM4_UNLOCK)
        lock.type = LOCK_TYPE_NONE;
    if (operation_of(call) == NLM4_LOCK)
        lock.owner.boot = arguments_of(call)->lock.state;
    return lock;
}

/* A client that asks again for a lock uses a new xid. The same call to another address of ours is
 * another owner's, but a notice is for all. Every release must compute this alike. */
static struct id retry_id_of(const struct nfs_call *call, enum lock_op op)
{
    struct id id = rpc_fingerprint(&call->rpc);
    struct bytes server = address_bytes(&call->rpc.ends.local);
    if (op != LOCK_OP_RELEASE)
        store_be64(id.bytes, hash_seeded(server.data, server.size, load_be64(id.bytes)));
    return id;
}

static struct nlm_request *locking_new(struct nfs_call *call, enum lock_op op,
                                       void (*done)(struct lock_request *request))
{
    struct nlm_request *locking = xmalloc(sizeof(*locking));
    *locking = (struct nlm_request){
        .request = {.op = op, .done = done},
        .export = call->export,
        .call = call,
        .ends = call->rpc.ends,
    };
    if (op != LOCK_OP_TEST) {
        struct host *host = loop_host(call->export->loop);
        locking->request.retry_id = retry_id_of(call, op);
        locking->request.host = host;
        locking->request.arrived_ms =
            op == LOCK_OP_RELEASE ? host_now_ms(host) : call->request.submitted_us / 1000;
    }
    list_append(&call->export->v3->lock_waits, &locking->link);
    return locking;
}

static void locking_free(struct nlm_request *locking)
{
    list_remove(&locking->link);
    buffer_free(&locking->grant);
    free(locking);
}

static void on_offer_settled(struct lock_request *request)
{
    locking_free(container_of(request, struct nlm_request, request));
}

static bool offer_stands(struct grant_callback *callback)
{
    const struct nlm_request *locking = container_of(callback, struct nlm_request, callback);
    return lock_offer_stands(locking->export->locks, locking->request.lock.file,
                             locking->request.offer);
}

/* Without a verdict the offer stays: the client may hold the lock, or will ask again or cancel. */
static void on_called_back(struct grant_callback *callback, enum grant_verdict verdict)
{
    struct nlm_request *locking = container_of(callback, struct nlm_request, callback);
    if (locking->cancel != NULL)
        answer_result(locking->cancel, locking->export->stopping ? FS_NOT_SERVING : 0);
    if (verdict == GRANT_UNKNOWN) {
        locking_free(locking);
        return;
    }
    locking->request = (struct lock_request){
        .op = verdict == GRANT_ACCEPTED ? LOCK_OP_ACCEPT : LOCK_OP_REFUSE,
        .lock = locking->request.lock,
        .offer = locking->request.offer,
        .done = on_offer_settled,
    };
    lock_submit(locking->export->locks, &locking->request);
}

static void on_wait_ended(struct lock_request *request)
{
    struct nlm_request *locking = container_of(request, struct nlm_request, request);
    if (request->result != 0) {
        locking_free(locking);
        return;
    }
    locking->callback = (struct grant_callback){.stands = offer_stands, .done = on_called_back};
    callback_grant(&locking->callback, locking->export->loop, &locking->ends,
                   locking->grant_procedure, buffer_bytes(&locking->grant));
}

static void on_blocked(struct lock_request *request)
{
    struct nlm_request *locking = container_of(request, struct nlm_request, request);
    struct nfs_call *call = locking->call;
    nlm4_cancel_args wanted = wanted_by(call);
    nlm4_test_args grant = {wanted.cookie, wanted.exclusive, wanted.lock};
    if (is_message(call)) {
        struct host *host = loop_host(locking->export->loop);
        host->random(host, locking->grant_cookie, sizeof(locking->grant_cookie));
        grant.cookie = (span){locking->grant_cookie, sizeof(locking->grant_cookie)};
    }
    put_xdr(&locking->grant, XDR_ROUTINE(xdr_nlm4_test_args), &grant, GRANT_MAX);
    locking->grant_procedure = is_message(call) ? NLM4_GRANT_MSG : NLM4_GRANT;
    locking->call = NULL;
    request->done = on_wait_ended;
    answer(call, NLM4_BLOCKED);
}

/* Once its CANCEL is answered the client may wait anew, and would take a callback that is still on
 * its way for the grant. True if the answer will follow that callback's end, within a second. */
static bool hold_back_cancel(struct nlm_request *cancel)
{
    list_each (link, &cancel->export->v3->lock_waits) {
        struct nlm_request *other = container_of(link, struct nlm_request, link);
        if (other->callback.callback != NULL && other->request.offer == cancel->request.offer) {
            ASSERT(other->cancel == NULL);
            other->cancel = cancel->call;
            return true;
        }
    }
    return false;
}

/* A CANCEL that finds no wait succeeds too. On DENIED Linux unlocks the whole range, and with it
 * what the owner held there before. */
static void on_lock_done(struct lock_request *request)
{
    struct nlm_request *locking = container_of(request, struct nlm_request, request);
    int result = locking->export->stopping ? FS_NOT_SERVING : request->result;
    if (request->op == LOCK_OP_TEST && result == 0 && request->conflict.type != LOCK_TYPE_NONE) {
        answer_conflict(locking->call, &request->conflict);
    } else if (result == -EINTR) {
        /* Cancelled in the queue. If a thread still wants it, this makes it ask again, not fail. */
        answer(locking->call, NLM4_BLOCKED);
    } else if (request->op != LOCK_OP_CANCEL || result != 0 || !hold_back_cancel(locking)) {
        answer_result(locking->call, result);
    }
    locking_free(locking);
}

static void run_operation(struct nfs_call *call, int refusal)
{
    nlm4_procedure operation = operation_of(call);
    enum lock_op op = operation == NLM4_CANCEL ? LOCK_OP_CANCEL : LOCK_OP_SET;
    struct nlm_request *locking =
        locking_new(call, operation == NLM4_TEST ? LOCK_OP_TEST : op, on_lock_done);
    locking->request.lock = lock_of(call);
    locking->request.wait =
        operation == NLM4_LOCK && call->rpc.number != NLM4_NM_LOCK && wanted_by(call).block;
    locking->request.refusal = refusal;
    locking->request.blocked = on_blocked;
    lock_submit(call->export->locks, &locking->request);
}

static void on_checked(struct fs_request *request)
{
    struct nfs_call *call = call_of(request);
    int result = request->result;
    if (result == 0 && !(request->access & (R_OK | W_OK)) &&
        request->attr.uid != request->caller.uid)
        result = -EACCES;
    if (result == 0 && request->caller.read_only && operation_of(call) == NLM4_LOCK &&
        wanted_by(call).exclusive)
        result = -EACCES;
    /* Letting go must work even if the file has been removed, or its mode changed. */
    bool letting_go = operation_of(call) == NLM4_UNLOCK || operation_of(call) == NLM4_CANCEL;
    if (result == 0 || (letting_go && result != FS_NOT_SERVING))
        run_operation(call, 0);
    else if (result == -EACCES && operation_of(call) == NLM4_LOCK)
        run_operation(call, result); /* a copy must not take the lock after a chmod */
    else
        answer_result(call, result);
}

/* Asking the file system first also makes answers from the table's memory obey the lease. */
static void check_file(struct nfs_call *call)
{
    call->request.op = FS_ACCESS;
    call->request.done = on_checked;
    call->export->fs->submit(call->export->fs, &call->request);
}

/* A client may give its short name in one place and its full name in another. */
static bool same_host_name(const char *left, const char *right)
{
    size_t common = MIN(strlen(left), strlen(right));
    const char *longer = left[common] != '\0' ? left : right;
    return strncasecmp(left, right, common) == 0 &&
           (longer[common] == '\0' || longer[common] == '.');
}

/* The state rises with each boot, so a late notice leaves the locks of later boots alone. */
static bool is_from_before_reboot(struct lock_request *request, const struct lock *lock)
{
    const struct nlm_request *locking = container_of(request, struct nlm_request, request);
    const struct lock_owner *notice = &request->lock.owner;
    return !lock_is_nfs4(lock) && strcmp(lock->owner.address, notice->address) == 0 &&
           same_host_name(lock->owner.client, notice->client) &&
           (lock->owner.boot < notice->boot || locking->call->rpc.program == &nlm4_program.rpc);
}

static void on_released(struct lock_request *request)
{
    struct nlm_request *locking = container_of(request, struct nlm_request, request);
    if (request->count > 0)
        log_info("freed %zu locks of NFS client %s (%s), which has restarted", request->count,
                 request->lock.owner.client, request->lock.owner.address);
    if (request->result < 0)
        rpc_leave_unserved(&locking->call->rpc);
    else
        rpc_reply_void(&locking->call->rpc);
    locking_free(locking);
}

static void release_client(struct nfs_call *call)
{
    struct nlm_request *locking = locking_new(call, LOCK_OP_RELEASE, on_released);
    take_client(call, arguments_of(call)->notice.name, &locking->request.lock.owner);
    locking->request.lock.owner.boot = arguments_of(call)->notice.state;
    locking->request.each = is_from_before_reboot;
    lock_submit(call->export->locks, &locking->request);
}

static void take_grant_result(struct nfs_call *call)
{
    nlm4_result result = arguments_of(call)->result;
    list_each (link, &call->export->v3->lock_waits) {
        struct nlm_request *locking = container_of(link, struct nlm_request, link);
        span cookie = {locking->grant_cookie, sizeof(locking->grant_cookie)};
        if (locking->callback.callback == NULL || locking->grant_procedure != NLM4_GRANT_MSG ||
            bytes_compare(cookie, result.cookie) != 0)
            continue;
        if (result.status == NLM4_GRANTED || result.status == NLM4_DENIED)
            callback_end_grant(&locking->callback,
                               result.status == NLM4_GRANTED ? GRANT_ACCEPTED : GRANT_REFUSED);
        break;
    }
    rpc_reply_void(&call->rpc);
}

void nlm_end_waits(struct nfs_export *export)
{
    while (!list_empty(&export->v3->lock_waits)) {
        struct nlm_request *locking =
            container_of(export->v3->lock_waits.next, struct nlm_request, link);
        if (locking->callback.callback != NULL) {
            callback_end_grant(&locking->callback, GRANT_UNKNOWN);
            continue;
        }
        bool ended = lock_cancel(export->locks, &locking->request);
        ASSERT(ended);
    }
}

/* A notice or a GRANTED_RES names no directory, so it visits each. If one cannot act on it, or none
 * is served here, it gets no reply, and the client repeats a notice. */
static void visit_next_export(struct nfs_call *call)
{
    struct nfs_export *next =
        server_next_export(call->server, call->export != NULL ? call->export->serial : 0);
    while (next != NULL && !export_admits(next, &call->rpc.ends.peer))
        next = server_next_export(call->server, next->serial);
    call->returned = visit_next_export;
    if (next != NULL)
        export_take(next, call);
    else if (call->export != NULL)
        rpc_deliver(&call->rpc);
    else
        rpc_leave_unserved(&call->rpc);
}

static void route_lock(struct nfs_call *call)
{
    nlm4_cancel_args wanted = wanted_by(call);
    if (wanted.cookie.size > NETOBJ_MAX || wanted.lock.caller_name.size > NETOBJ_MAX ||
        wanted.lock.owner.size > NETOBJ_MAX) {
        rpc_reject(&call->rpc, GARBAGE_ARGS);
        return;
    }
    rpc_reserve(&call->rpc, wanted.cookie.size + RESULT_MAX);
    struct nfs_export *export = NULL;
    int result = export_of_handle(call, wanted.lock.file, &export);
    if (result == 0)
        export_take(export, call);
    else if (is_message(call) && result != FS_NOT_SERVING)
        rpc_reject(&call->rpc, SYSTEM_ERR); /* we call back only those whom a directory admits */
    else
        answer_result(call, result);
}

static void route(struct nfs_call *call)
{
    if (call->rpc.overdue)
        rpc_leave_unserved(
            &call->rpc); /* the client sends it again if it still waits for the answer */
    else if (call->procedure->run == check_file)
        route_lock(call);
    else if (call->procedure->run == release_client || call->procedure->run == take_grant_result)
        visit_next_export(call);
    else
        call->procedure->run(call);
}

/* Locks outlive our restarts, so to a client this server has never rebooted. */
static void report_state(struct nfs_call *call)
{
    nfs_reply(call, &(nsm_stat_result){FALSE, 1});
}

#define OPERATION(arguments, results)                                                          \
    {                                                                                          \
        XDR_ROUTINE(xdr_nlm4_##arguments##_args), XDR_ROUTINE(xdr_nlm4_##results), check_file, \
            false                                                                              \
    }

static const struct nfs_procedure nlm_procedures[] = {
    [NLM4_TEST] = OPERATION(test, test_result),
    [NLM4_LOCK] = OPERATION(lock, result),
    [NLM4_CANCEL] = OPERATION(cancel, result),
    [NLM4_UNLOCK] = OPERATION(unlock, result),
    [NLM4_TEST_MSG] = OPERATION(test, test_result),
    [NLM4_LOCK_MSG] = OPERATION(lock, result),
    [NLM4_CANCEL_MSG] = OPERATION(cancel, result),
    [NLM4_UNLOCK_MSG] = OPERATION(unlock, result),
    [NLM4_GRANT_RES] = {.arguments = XDR_ROUTINE(xdr_nlm4_result), .run = take_grant_result},
    [NLM4_NM_LOCK] = OPERATION(lock, result),
    [NLM4_FREE_ALL] = {.arguments = XDR_ROUTINE(xdr_nsm_notice), .run = release_client},
};

static const struct nfs_procedure nsm_procedures[] = {
    [NSM_STAT] = {XDR_ROUTINE(xdr_span), XDR_ROUTINE(xdr_nsm_stat_result), report_state, false},
    [NSM_NOTIFY] = {.arguments = XDR_ROUTINE(xdr_nsm_notice), .run = release_client},
};

/* The kernel's lockd, which registers versions 1 and 3 too, starts with any NFSv3 mount. With no
 * NFS server behind it, it refuses every lock, and uses the mapping only to hear early that a lock
 * which this machine waits for is free. It also asks for that every 30 s, so we can have it. */
static bool is_lockd_of_a_client(const struct rpcbind_listing *listing, uint16_t port,
                                 uint16_t our_port)
{
    for (const rpcblist *each = listing->mappings; each != NULL; each = each->rpcb_next) {
        const RPCB *mapping = &each->rpcb_map;
        if (mapping->r_prog != NFS_PROGRAM)
            continue;
        if (mapping->r_vers < nfs3_program.rpc.version ||
            (strcmp(mapping->r_netid, listing->transport->nc_netid) == 0 &&
             rpcbind_port_in(mapping, listing->transport) != our_port))
            return false;
    }
    return rpcbind_mapped_port(listing, NLM_PROGRAM, 1) == port &&
           rpcbind_mapped_port(listing, NLM_PROGRAM, 3) == port;
}

static const char nlm_problem_if_taken[] =
    "rpcbind maps NLM to another server, so clients' locks do not reach replicad: stop the "
    "other NFS server on this node";
static const char nsm_problem_if_taken[] =
    "rpcbind maps NSM to another program, so the locks of a client that reboots are not freed: "
    "stop rpc.statd on this node, and mount NFS here with nolock or version 4";

const struct nfs_program nlm4_program = {
    .rpc =
        {
            .number = NLM_PROGRAM,
            .version = 4,
            .serve = nfs_serve,
            .problem_if_taken = nlm_problem_if_taken,
            .may_displace = is_lockd_of_a_client,
        },
    .procedures = nlm_procedures,
    .procedure_count = ARRAY_SIZE(nlm_procedures),
    .route = route,
};

const struct nfs_program nsm_program = {
    .rpc =
        {
            .number = NSM_PROGRAM,
            .version = 1,
            .serve = nfs_serve,
            .problem_if_taken = nsm_problem_if_taken,
        },
    .procedures = nsm_procedures,
    .procedure_count = ARRAY_SIZE(nsm_procedures),
    .route = route,
};

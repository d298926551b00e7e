#include "fs/nfs/v4/compound.h"

#include <stdlib.h>
#include <sys/stat.h>

#include "base/hash128.h"
#include "fs/nfs/rpc/connection.h"
#include "fs/nfs/v4/holders.h"
#include "fs/nfs/v4/operations.h"
#include "fs/nfs/v4/registry.h"

#define RESULT_HEAD_SIZE 12 /* an opcode, a status, and the empty bitmap of a failed SETATTR */
#define CHANGE_RESULTS_MAX 64
/* Enough to tell one call from another without reading the data of a write. */
#define DIGEST_BYTES 256
/* For a host that no directory admits, which could otherwise use up the memory for calls. */
#define STRANGER_RESULTS_MAX (2 * KIB)

/* Decoding */

/* Stops at the first that cannot run. Returns how many bytes of results they may have. */
static size_t decode_operations(struct compound *compound, struct reader *reader, size_t count)
{
    size_t fixed = 0, chosen = 0;
    bool admitted = exports_admit(compound->call->server, &compound->call->rpc.ends.peer);
    while (compound->count < count) {
        struct operation *operation = &compound->operations[compound->count++];
        fixed += RESULT_HEAD_SIZE;
        operation->code = get_u32(reader);
        operation->type = operation_type_of(operation->code, compound->minor, &operation->refusal);
        if (operation->type == NULL)
            operation->code = operation->refusal == NFS4ERR_NOTSUPP ? operation->code : OP_ILLEGAL;
        else if (operation->type->decode != NULL)
            operation->type->decode(reader, &operation->arguments);
        if (reader->failed)
            operation->refusal = NFS4ERR_BADXDR;
        if (operation->type == NULL || reader->failed)
            break;
        size_t size = operation->type->results_size + operation->arguments.room;
        if (!admitted && fixed + chosen + size > STRANGER_RESULTS_MAX) {
            operation->refusal = NFS4ERR_DELAY;
            break;
        }
        fixed += operation->type->results_size;
        chosen += operation->arguments.room;
        if (compound->count == 1) {
            compound->digest = hash128(reader->at, MIN(reader->left, DIGEST_BYTES));
            store_be32(compound->digest.bytes, (uint32_t)reader->left);
        }
    }
    return fixed + MIN(chosen, RECORD_MAX);
}

/* Ending */

static void dispose(struct compound *compound, struct bytes reply)
{
    if (compound->session != NULL)
        nfs4_leave_session(compound, reply);
    buffer_free(&compound->scratch);
    free(compound->locking);
    free(compound);
}

static void reply_with(struct compound *compound, struct bytes reply)
{
    struct rpc_call *rpc = &compound->call->rpc;
    dispose(compound, reply);
    rpc_reply(rpc, XDR_ROUTINE(xdr_verbatim), &reply);
}

static void leave_export(struct compound *compound)
{
    holders_leave(compound);
    compound->export = NULL;
}

nfs4_status compound_abandon(struct compound *compound)
{
    struct rpc_call *rpc = &compound->call->rpc;
    if (compound->export != NULL)
        leave_export(compound);
    else
        dispose(compound, (struct bytes){0});
    rpc_leave_unserved(rpc);
    return NFS4_PENDING;
}

nfs4_status compound_replay(struct compound *compound, struct bytes reply)
{
    ASSERT(reply.size <= compound->reply.capacity && compound->session == NULL);
    reply_with(compound, reply);
    return NFS4_PENDING;
}

static nfs4_status send_reply(struct compound *compound)
{
    if (compound->export != NULL)
        return compound_to_server(compound, send_reply);
    store_be32(compound->reply.data, (uint32_t)compound->status);
    store_be32(compound->reply.data + compound->count_at, (uint32_t)compound->index);
    reply_with(compound, buffer_bytes(&compound->reply));
    return NFS4_PENDING;
}

/* Moving between threads */

nfs4_status compound_to_server(struct compound *compound, nfs4_step *step)
{
    if (compound->export == NULL)
        return step(compound);
    compound->next = step;
    leave_export(compound);
    rpc_give_back(&compound->call->rpc);
    return NFS4_PENDING;
}

static void on_returned(struct nfs_call *call)
{
    struct compound *compound = compound_of(call);
    struct nfs4_client *client = compound->session->client;
    if (call->rpc.ended) {
        dispose(compound, (struct bytes){0});
        rpc_deliver(&call->rpc);
        return;
    }
    if (server_find_export(call->server, call->export->serial) != NULL)
        client_visit(client, call->export->serial)->has_state = compound->has_state;
    compound_resume(compound, compound->next);
}

nfs4_status compound_to_export(struct compound *compound, struct nfs_export *export,
                               nfs4_step *step)
{
    struct nfs_call *call = compound->call;
    ASSERT(compound->export == NULL);
    if (compound->session->dead)
        return NFS4ERR_DEADSESSION;
    client_visit(compound->session->client, export->serial);
    compound->next = step;
    call->request = compound->blank;
    call->request.caller = call->rpc.caller;
    call->returned = on_returned;
    export_take(export, call);
    return NFS4_PENDING;
}

void compound_arrive(struct nfs_call *call)
{
    struct compound *compound = compound_of(call);
    compound->export = call->export;
    compound->blank = call->request;
    holders_enter(compound);
}

/* Running */

static nfs4_status run_operation(struct compound *compound)
{
    return compound->operations[compound->index].type->run(compound);
}

static nfs4_status go_to_file(struct compound *compound)
{
    if (!id_is_set(compound->current.directory))
        return run_operation(compound);
    struct nfs_export *export = NULL;
    int result = export_of_id(compound->call, compound->current.directory, &export);
    return result < 0 ? nfs4_fail(compound, result)
                      : compound_to_export(compound, export, run_operation);
}

static nfs4_status check_position(const struct compound *compound, const struct operation *first)
{
    if (compound->index > 0)
        return opcode_of(compound) == OP_SEQUENCE ? NFS4ERR_SEQUENCE_POS : NFS4_OK;
    if (first->code == OP_SEQUENCE)
        return NFS4_OK;
    if (!(first->type->flags & WITHOUT_SESSION))
        return NFS4ERR_OP_NOT_IN_SESSION;
    return compound->claimed_count > 1 ? NFS4ERR_NOT_ONLY_OP : NFS4_OK;
}

static nfs4_status begin_operation(struct compound *compound)
{
    const struct operation *operation = &compound->operations[compound->index];
    compound->operation_at = compound->reply.size;
    put_u32(&compound->reply, operation->code);
    put_u32(&compound->reply, NFS4_OK);
    compound->progress = (struct progress){0};
    compound->change_count = 0;
    nfs4_status status =
        operation->refusal != NFS4_OK ? operation->refusal : check_position(compound, operation);
    if (status != NFS4_OK)
        return status;

    unsigned flags = operation->type->flags;
    if (flags & CHANGES) {
        compound->known.id = 0;
        if (compound_room(compound) < MIN(operation->type->results_size, CHANGE_RESULTS_MAX))
            return compound->too_big;
    }
    if (!(flags & ON_FILE))
        return flags & ON_SERVER ? compound_to_server(compound, run_operation)
                                 : run_operation(compound);
    if (compound->current.id == 0 || ((flags & NEEDS_SAVED) && compound->saved.id == 0))
        return NFS4ERR_NOFILEHANDLE;
    if ((flags & NEEDS_SAVED) && !id_equal(compound->saved.directory, compound->current.directory))
        return NFS4ERR_XDEV;
    if (compound->export != NULL && id_equal(compound->export->id, compound->current.directory))
        return run_operation(compound);
    return compound_to_server(compound, go_to_file);
}

static void end_operation(struct compound *compound, nfs4_status status)
{
    struct buffer *reply = &compound->reply;
    ASSERT(reply->data == compound->call->rpc.reply + REPLY_HEAD_SIZE);
    holders_end_turn(compound);
    if (reply->size > compound->limit && (status == NFS4_OK || status == NFS4ERR_DENIED))
        status = compound->too_big;
    if (status != NFS4_OK && status != NFS4ERR_DENIED) {
        reply->size = compound->operation_at + 2 * sizeof(uint32_t);
        if (opcode_of(compound) == OP_SETATTR)
            put_u32(reply, 0);
    }
    store_be32(reply->data + compound->operation_at + sizeof(uint32_t), (uint32_t)status);
    compound->status = status;
    compound->index++;
}

static nfs4_status next_operation(struct compound *compound)
{
    bool more = compound->status == NFS4_OK && compound->index < compound->count;
    return more ? begin_operation(compound) : send_reply(compound);
}

void compound_resume(struct compound *compound, nfs4_step *step)
{
    for (nfs4_status status; (status = step(compound)) != NFS4_PENDING; step = next_operation)
        end_operation(compound, status);
}

void compound_start(struct nfs_call *call)
{
    struct reader reader = reader_of(call->rpc.encoded_arguments);
    struct bytes tag = get_opaque(&reader, NFS4_OPAQUE_MAX);
    uint32_t minor = get_u32(&reader), claimed = get_u32(&reader);
    if (reader.failed) {
        rpc_reject(&call->rpc, GARBAGE_ARGS);
        return;
    }
    call->version = minor == 1 ? NFS_VERSION_4_1 : minor == 2 ? NFS_VERSION_4_2 : 0;
    nfs4_status status = !nfs4_is_offered(call) ? NFS4ERR_MINOR_VERS_MISMATCH
                         : is_utf8(tag)         ? NFS4_OK
                                                : NFS4ERR_INVAL;
    /* Of too many, the first is enough to refuse them. */
    size_t count = status != NFS4_OK ? 0 : claimed > OPERATIONS_MAX ? 1 : claimed;
    size_t size = sizeof(struct compound) + count * sizeof(struct operation);
    struct compound *compound = xzalloc(size);
    *compound = (struct compound){.call = call,
                                  .registry = call->server->v4,
                                  .minor = minor,
                                  .limit = SIZE_MAX,
                                  .status = status,
                                  .blank = call->request,
                                  .claimed_count = claimed};
    list_init(&compound->link);
    *(struct compound **)call->arguments = compound;
    connection_charge(&call->rpc, size);

    size_t head_size = 3 * sizeof(uint32_t) + xdr_padded(tag.size);
    rpc_reserve(&call->rpc, head_size + decode_operations(compound, &reader, count));
    compound->reply = (struct buffer){.data = call->rpc.reply + REPLY_HEAD_SIZE,
                                      .capacity = call->rpc.reply_capacity - REPLY_HEAD_SIZE};
    put_u32(&compound->reply, NFS4_OK);
    put_opaque(&compound->reply, tag);
    compound->count_at = compound->reply.size;
    put_u32(&compound->reply, 0);
    compound_resume(compound, next_operation);
}

/* A session's limit is within RECORD_MAX, for which there is memory besides all fixed results. */
size_t compound_room(const struct compound *compound)
{
    size_t end = MIN(compound->limit, compound->reply.capacity);
    return end - MIN(end, compound->reply.size);
}

void compound_set_file(struct compound *compound, file_id file)
{
    compound->current.id = file;
    compound->current.stateid = (struct stateid){0};
}

/* Requests */

nfs4_status nfs4_fail(struct compound *compound, int result)
{
    static const struct {
        int error;
        nfs4_status status;
    } statuses[] = {
        {EPERM, NFS4ERR_PERM},
        {ENOENT, NFS4ERR_NOENT},
        {ENXIO, NFS4ERR_NXIO},
        {EACCES, NFS4ERR_ACCESS},
        {EEXIST, NFS4ERR_EXIST},
        {EXDEV, NFS4ERR_XDEV},
        {ENOTDIR, NFS4ERR_NOTDIR},
        {EISDIR, NFS4ERR_ISDIR},
        {EINVAL, NFS4ERR_INVAL},
        {EBUSY, NFS4ERR_INVAL},
        {EFBIG, NFS4ERR_FBIG},
        {ENOSPC, NFS4ERR_NOSPC},
        {ENOLCK, NFS4ERR_NOSPC},
        {EROFS, NFS4ERR_ROFS},
        {EMLINK, NFS4ERR_MLINK},
        {ENAMETOOLONG, NFS4ERR_NAMETOOLONG},
        {ENOTEMPTY, NFS4ERR_NOTEMPTY},
        {EDQUOT, NFS4ERR_DQUOT},
        {ESTALE, NFS4ERR_STALE},
        {EBADF, NFS4ERR_BADHANDLE},
        {EOPNOTSUPP, NFS4ERR_NOTSUPP},
        {EAGAIN, NFS4ERR_DELAY},
        {ENODATA, NFS4ERR_NOXATTR},
        {E2BIG, NFS4ERR_XATTR2BIG},
        {ENOPROTOOPT, NFS4ERR_ACCESS},
        {ETXTBSY, NFS4ERR_FILE_OPEN},
        {EKEYREVOKED, NFS4ERR_DEADSESSION},
    };
    ASSERT(result < 0);
    if (result == FS_NOT_SERVING)
        return compound_abandon(compound);
    for (size_t i = 0; i < ARRAY_SIZE(statuses); i++) {
        if (statuses[i].error == -result)
            return statuses[i].status;
    }
    return NFS4ERR_IO;
}

nfs4_status nfs4_require_regular(uint32_t mode)
{
    if (S_ISREG(mode))
        return NFS4_OK;
    return S_ISDIR(mode) ? NFS4ERR_ISDIR : S_ISLNK(mode) ? NFS4ERR_SYMLINK : NFS4ERR_WRONG_TYPE;
}

nfs4_status nfs4_done(struct compound *compound)
{
    (void)compound;
    return NFS4_OK;
}

struct fs_request *nfs4_request(struct compound *compound, enum fs_op op)
{
    struct fs_request *request = request_of(compound);
    *request = compound->blank;
    request->op = op;
    request->file = compound->current.id;
    if (fs_op_changes(op) && op != FS_SET_NOTES) {
        /* Every release must compute this alike. */
        uint8_t parts[sizeof(struct id) + 2 * sizeof(uint32_t)];
        memcpy(parts, compound->id.bytes, sizeof(struct id));
        store_be32(parts + sizeof(struct id), (uint32_t)compound->index);
        store_be32(parts + sizeof(struct id) + sizeof(uint32_t), compound->change_count++);
        request->retry_id = hash128(parts, sizeof(parts));
    }
    return request;
}

static nfs4_status name_no_folder(struct compound *compound)
{
    return S_ISLNK(request_of(compound)->attr.mode) ? NFS4ERR_SYMLINK : NFS4ERR_NOTDIR;
}

static nfs4_status name_no_regular_file(struct compound *compound)
{
    nfs4_status status = nfs4_require_regular(request_of(compound)->attr.mode);
    return status != NFS4_OK ? status : NFS4ERR_INVAL;
}

nfs4_status nfs4_fail_typed(struct compound *compound, int result)
{
    unsigned flags = compound->operations[compound->index].type->flags;
    bool no_folder = result == -ENOTDIR && (flags & WANTS_FOLDER);
    if (!no_folder && !(result == -EINVAL && (flags & WANTS_REGULAR)))
        return nfs4_fail(compound, result);
    nfs4_request(compound, FS_GETATTR);
    return nfs4_submit(compound, no_folder ? name_no_folder : name_no_regular_file);
}

static nfs4_status take_result(struct compound *compound)
{
    int result = request_of(compound)->result;
    if (result == 0 || (compound->next_takes_failure && result != FS_NOT_SERVING))
        return compound->next(compound);
    return nfs4_fail_typed(compound, result);
}

static void on_done(struct fs_request *request)
{
    compound_resume(compound_of(call_of(request)), take_result);
}

static nfs4_status submit(struct compound *compound, nfs4_step *next, bool takes_failure)
{
    struct fs_request *request = request_of(compound);
    compound->next = next;
    compound->next_takes_failure = takes_failure;
    if (compound->export == NULL) {
        request->result = nfs4_root_serve(compound, request);
        return take_result(compound);
    }
    request->done = on_done;
    compound->export->fs->submit(compound->export->fs, request);
    return NFS4_PENDING;
}

nfs4_status nfs4_submit(struct compound *compound, nfs4_step *next)
{
    return submit(compound, next, false);
}

nfs4_status nfs4_try(struct compound *compound, nfs4_step *next)
{
    return submit(compound, next, true);
}

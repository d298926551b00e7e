/* LOCK, LOCKT and LOCKU, on the directory's lock table. A lock's stateid is stored with its range,
 * in one change. Nothing waits here: a client that is denied asks again. */
#include <stdlib.h>

#include "fs/nfs/v4/holders.h"
#include "fs/nfs/v4/operations.h"
#include "fs/nfs/v4/rows.h"

struct compound_locking {
    struct lock_request request;
    struct compound *compound;
};

static struct compound *compound_asking(struct lock_request *request)
{
    return container_of(request, struct compound_locking, request)->compound;
}

static void on_done(struct lock_request *request)
{
    struct compound *compound = compound_asking(request);
    request_of(compound)->result = request->result;
    compound_resume(compound, compound->next);
}

/* The next step finds the result in the call's request to the file system too. */
static nfs4_status submit(struct compound *compound, struct lock_request request, nfs4_step *next)
{
    if (compound->locking == NULL)
        compound->locking = xmalloc(sizeof(*compound->locking));
    *compound->locking = (struct compound_locking){request, compound};
    compound->locking->request.done = on_done;
    compound->next = next;
    lock_submit(compound->export->locks, &compound->locking->request);
    return NFS4_PENDING;
}

static bool is_of_closed_file(struct lock_request *request, const struct lock *lock)
{
    struct compound *compound = compound_asking(request);
    const struct state *open = compound->progress.state;
    const struct state *state =
        lock->file == open->file ? state_of_lock(compound->export->v4, lock) : NULL;
    return state != NULL && state->open == open->number;
}

nfs4_status nfs4_store_unlocking(struct compound *compound, nfs4_step *next)
{
    struct lock_request request = {.op = LOCK_OP_RELEASE,
                                   .each = is_of_closed_file,
                                   .notes = buffer_bytes(&compound->scratch)};
    return submit(compound, request, next);
}

static bool range_is_valid(const struct arguments *arguments)
{
    uint64_t length = arguments->lock.length;
    return length > 0 && (length == UINT64_MAX || length <= UINT64_MAX - arguments->lock.offset);
}

static bool wants_exclusive(const struct arguments *arguments)
{
    return arguments->lock.type == WRITE_LT || arguments->lock.type == WRITEW_LT;
}

static struct lock lock_of(struct compound *compound, struct lock_owner owner)
{
    const struct arguments *arguments = arguments_of(compound);
    uint64_t offset = arguments->lock.offset, length = arguments->lock.length;
    return (struct lock){
        .file = compound->current.id,
        .first = offset,
        .last = length == UINT64_MAX ? LOCK_TO_END : offset + length - 1,
        .type = opcode_of(compound) == OP_LOCKU ? LOCK_TYPE_NONE
                : wants_exclusive(arguments)    ? LOCK_TYPE_EXCLUSIVE
                                                : LOCK_TYPE_SHARED,
        .owner = owner,
    };
}

static nfs4_status put_denial(struct compound *compound)
{
    const struct lock *held = &compound->locking->request.conflict;
    const struct state *state = state_of_lock(compound->export->v4, held);
    struct buffer *reply = &compound->reply;
    put_u64(reply, held->first);
    put_u64(reply, held->last == LOCK_TO_END ? UINT64_MAX : held->last - held->first + 1);
    put_u32(reply, held->type == LOCK_TYPE_EXCLUSIVE ? WRITE_LT : READ_LT);
    put_u64(reply, state != NULL ? state->holder->record.client.id : 0);
    put_opaque(reply, state != NULL ? (struct bytes){state->owner, state->owner_size}
                                    : span_of_text(held->owner.client));
    return NFS4ERR_DENIED;
}

/* LOCK and LOCKU */

static nfs4_status end_change(struct compound *compound)
{
    struct state *state = compound->progress.state;
    int result = request_of(compound)->result;
    if (result == 0) {
        state->sequence = state_next_sequence(state);
        return nfs4_put_stateid(compound, state->number, state->sequence);
    }
    if (state->sequence == 0)
        holders_drop_state(state);
    if (result != -EAGAIN)
        return holders_fail(compound, result);
    holders_retract(compound);
    return put_denial(compound);
}

/* Each open has its own, so that closing one frees no lock that was taken under another. */
static struct state *locks_under(const struct state *open, struct bytes owner)
{
    struct state *each = state_next_lock(open, NULL);
    while (each != NULL && bytes_compare((struct bytes){each->owner, each->owner_size}, owner) != 0)
        each = state_next_lock(open, each);
    return each;
}

/* Finds the owner's locks under the open, or makes their state. */
static nfs4_status find_locks(struct compound *compound, struct state **locks)
{
    const struct arguments *arguments = arguments_of(compound);
    struct state *given = NULL;
    nfs4_status status = nfs4_find_state(compound, &compound->current, arguments->stateid, &given);
    if (status != NFS4_OK)
        return status;
    if (arguments->lock.new_owner != (given->open == 0))
        return NFS4ERR_BAD_STATEID;
    const struct state *open =
        given->open != 0 ? state_find(compound->export->v4, given->open) : given;
    if (opcode_of(compound) == OP_LOCK && wants_exclusive(arguments) &&
        (open == NULL || !(open->access & SHARE_WRITE)))
        return NFS4ERR_OPENMODE;
    *locks = arguments->lock.new_owner ? locks_under(given, arguments->lock.owner) : given;
    if (*locks != NULL)
        return NFS4_OK;
    *locks = holders_new_state(compound, arguments->lock.owner);
    if (*locks == NULL)
        return NFS4ERR_NOSPC;
    (*locks)->open = given->number;
    return NFS4_OK;
}

static nfs4_status change_locks(struct compound *compound)
{
    const struct state_answer *first = holders_recall(compound);
    if (first != NULL)
        return nfs4_put_stateid(compound, first->number, first->sequence);
    nfs4_status status = find_locks(compound, &compound->progress.state);
    if (status != NFS4_OK)
        return status;
    struct state *state = compound->progress.state;
    struct lock_request request = {.op = LOCK_OP_SET,
                                   .lock = lock_of(compound, state_lock_owner(state)),
                                   .notes = buffer_bytes(holders_begin_update(compound, state))};
    return submit(compound, request, end_change);
}

nfs4_status nfs4_locku(struct compound *compound)
{
    return range_is_valid(arguments_of(compound)) ? holders_take_turn(compound, change_locks)
                                                  : NFS4ERR_INVAL;
}

static nfs4_status lock_if_regular(struct compound *compound)
{
    nfs4_status status = nfs4_require_regular(request_of(compound)->attr.mode);
    return status != NFS4_OK ? status : nfs4_locku(compound);
}

/* Asking the file system first also makes a denial from the table's memory obey the lease. */
nfs4_status nfs4_lock(struct compound *compound)
{
    const struct arguments *arguments = arguments_of(compound);
    if (arguments->lock.reclaim)
        return NFS4ERR_NO_GRACE;
    if (!compound->may_lock)
        return NFS4ERR_GRACE;
    if (compound->blank.caller.read_only && wants_exclusive(arguments))
        return NFS4ERR_ROFS;
    nfs4_request(compound, FS_GETATTR);
    return nfs4_submit(compound, lock_if_regular);
}

/* LOCKT */

static nfs4_status end_test(struct compound *compound)
{
    const struct lock_request *request = &compound->locking->request;
    if (request->result < 0)
        return nfs4_fail(compound, request->result);
    return request->conflict.type != LOCK_TYPE_NONE ? put_denial(compound) : NFS4_OK;
}

static nfs4_status test_if_regular(struct compound *compound)
{
    const struct arguments *arguments = arguments_of(compound);
    nfs4_status status = nfs4_require_regular(request_of(compound)->attr.mode);
    if (status != NFS4_OK)
        return status;
    if (!range_is_valid(arguments))
        return NFS4ERR_INVAL;
    struct lock_owner owner = holder_lock_owner(compound->holder, 0, arguments->lock.owner);
    return submit(compound,
                  (struct lock_request){.op = LOCK_OP_TEST, .lock = lock_of(compound, owner)},
                  end_test);
}

nfs4_status nfs4_lockt(struct compound *compound)
{
    nfs4_request(compound, FS_GETATTR);
    return nfs4_submit(compound, test_if_regular);
}

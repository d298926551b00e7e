/* OPEN, OPEN_DOWNGRADE and CLOSE. What an open adds counts from before it is stored, and what it
 * gives up until after, so two that conflict are never both granted. */
#include <sys/stat.h>
#include <unistd.h>

#include "fs/nfs/v4/attributes.h"
#include "fs/nfs/v4/holders.h"
#include "fs/nfs/v4/operations.h"
#include "fs/nfs/v4/rows.h"
#include "fs/sharing.h"

#define WANT_MASK 0xff00U
#define WANT_NO_DELEG 0x400U
#define WANT_CANCEL 0x500U
#define WANT_SIGNALS 0x30000U

#define OPEN4_RESULT_LOCKTYPE_POSIX 0x4U
#define OPEN4_RESULT_PRESERVE_UNLINKED 0x8U

enum {
    OPEN_DELEGATE_NONE = 0,
    OPEN_DELEGATE_NONE_EXT = 3
};
enum {
    WND4_NOT_WANTED = 0,
    WND4_NOT_SUPP_FTYPE = 3,
    WND4_CANCELLED = 7
};

static bool is_exclusive(const struct arguments *arguments)
{
    return arguments->open.how == EXCLUSIVE4 || arguments->open.how == EXCLUSIVE4_1;
}

/* The size is the first of the attributes that can be set. */
static bool wants_size(struct compound *compound, uint64_t *size)
{
    const struct fattr *attributes = &arguments_of(compound)->attributes;
    if (!bitmap_has(&attributes->which, FATTR4_SIZE))
        return false;
    *size = load_be64(attributes->values.data);
    return compound->progress.created || *size == 0;
}

static struct bitmap attributes_set(struct compound *compound)
{
    const struct arguments *arguments = arguments_of(compound);
    struct bitmap set =
        compound->progress.created ? arguments->attributes.which : (struct bitmap){0};
    if (wants_size(compound, &(uint64_t){0}))
        bitmap_add(&set, FATTR4_SIZE);
    /* This has the client set the times, which ends the verifier's hold on the file. Linux would
     * otherwise create the same name twice, with one verifier, within a tick of its clock. */
    if (is_exclusive(arguments)) {
        bitmap_add(&set, FATTR4_TIME_ACCESS);
        bitmap_add(&set, FATTR4_TIME_MODIFY);
    }
    return set;
}

static nfs4_status put_opened(struct compound *compound, uint64_t number, uint32_t sequence)
{
    struct buffer *reply = &compound->reply;
    uint32_t wish = arguments_of(compound)->open.access & WANT_MASK;
    struct bitmap set = attributes_set(compound);
    nfs4_put_stateid(compound, number, sequence);
    put_change_info(reply, &compound->progress.before, &compound->progress.after);
    put_u32(reply, OPEN4_RESULT_LOCKTYPE_POSIX | OPEN4_RESULT_PRESERVE_UNLINKED);
    put_bitmap(reply, &set);
    put_u32(reply, wish == 0 ? OPEN_DELEGATE_NONE : OPEN_DELEGATE_NONE_EXT);
    if (wish != 0)
        put_u32(reply, wish == WANT_NO_DELEG ? WND4_NOT_WANTED
                       : wish == WANT_CANCEL ? WND4_CANCELLED
                                             : WND4_NOT_SUPP_FTYPE);
    return NFS4_OK;
}

/* If the name has lost its file since it was looked up, the client is to try again. */
static int failure_of(struct compound *compound)
{
    int result = request_of(compound)->result;
    return result == -ESTALE && arguments_of(compound)->open.claim == CLAIM_NULL ? -EAGAIN : result;
}

static nfs4_status undo_open(struct compound *compound)
{
    struct progress *progress = &compound->progress;
    if (progress->state->sequence == 0) {
        holders_drop_state(progress->state);
    } else {
        progress->state->access = progress->old_access;
        progress->state->deny = progress->old_deny;
    }
    return holders_fail(compound, failure_of(compound));
}

static nfs4_status end_open(struct compound *compound)
{
    struct state *state = compound->progress.state;
    if (request_of(compound)->result < 0)
        return undo_open(compound);
    state->sequence = state_next_sequence(state);
    return put_opened(compound, state->number, state->sequence);
}

static nfs4_status store_open(struct compound *compound)
{
    if (request_of(compound)->result < 0)
        return undo_open(compound);
    holders_begin_update(compound, compound->progress.state);
    return holders_store(compound, end_open);
}

static nfs4_status share_file(struct compound *compound)
{
    const struct arguments *arguments = arguments_of(compound);
    struct progress *progress = &compound->progress;
    uint32_t access = arguments->open.access & SHARE_BOTH, deny = arguments->open.deny;
    uint64_t size = 0;
    bool resizes = wants_size(compound, &size) && (size > 0 || !progress->created);
    if (states_conflict(compound->export->v4, compound->current.id,
                        access | (resizes ? SHARE_WRITE : 0), deny, NULL))
        return NFS4ERR_SHARE_DENIED;
    struct state *state =
        state_of_owner(compound->holder, compound->current.id, arguments->open.owner);
    if (state == NULL)
        state = holders_new_state(compound, arguments->open.owner);
    if (state == NULL)
        return NFS4ERR_NOSPC;
    progress->state = state;
    progress->old_access = state->access;
    progress->old_deny = state->deny;
    state->access |= access;
    state->deny |= deny;

    struct fs_request *request = nfs4_request(compound, FS_SETATTR);
    request->flags = FS_UNHELD;
    request->set = FS_SET_SIZE;
    request->values.size = size;
    return resizes ? nfs4_try(compound, store_open) : store_open(compound);
}

static nfs4_status check_permission(struct compound *compound)
{
    const struct fs_request *request = request_of(compound);
    uint32_t access = arguments_of(compound)->open.access;
    if (request->result < 0)
        return nfs4_fail(compound, failure_of(compound));
    nfs4_status status = nfs4_require_regular(request->attr.mode);
    if (status != NFS4_OK)
        return status;
    if ((access & SHARE_WRITE) && file_is_in_snapshot(compound->current.id))
        return NFS4ERR_ROFS;
    /* A program is read by whoever may run it. */
    if (((access & SHARE_READ) && !(request->access & (R_OK | X_OK))) ||
        ((access & SHARE_WRITE) && !(request->access & W_OK)))
        return NFS4ERR_ACCESS;
    return holders_take_turn(compound, share_file);
}

static nfs4_status open_current(struct compound *compound)
{
    nfs4_request(compound, FS_ACCESS);
    return nfs4_try(compound, check_permission);
}

static nfs4_status open_found(struct compound *compound)
{
    const struct fs_request *request = request_of(compound);
    compound->progress.before = compound->progress.after = request->dir_attr;
    compound_set_file(compound, request->attr.id);
    return open_current(compound);
}

static nfs4_status find_file(struct compound *compound)
{
    nfs4_status status = nfs4_request_name(compound, FS_LOOKUP);
    return status != NFS4_OK ? status : nfs4_submit(compound, open_found);
}

static nfs4_status open_created(struct compound *compound)
{
    const struct arguments *arguments = arguments_of(compound);
    const struct fs_request *request = request_of(compound);
    struct progress *progress = &compound->progress;
    if (request->result == -EEXIST && arguments->open.how == UNCHECKED4)
        return find_file(compound); /* to say what it is instead */
    if (request->result < 0)
        return nfs4_fail_typed(compound, request->result);
    if (request->attr.id == 0)
        return NFS4ERR_STALE; /* a copy of the call has come after the file was removed again */
    progress->before = request->dir_before;
    progress->after = request->dir_attr;
    bool is_new = request->dir_attr.id != 0 && request->before.id == 0;
    progress->created = is_new || arguments->open.how != UNCHECKED4;
    compound_set_file(compound, request->attr.id);
    /* Whoever makes a file may open it, whatever its mode. */
    if (is_new || (progress->created && request->attr.uid == request->caller.uid))
        return holders_take_turn(compound, share_file);
    return open_current(compound);
}

static nfs4_status create_file(struct compound *compound)
{
    const struct arguments *arguments = arguments_of(compound);
    struct fs_request *request = request_of(compound);
    nfs4_status status = nfs4_request_name(compound, FS_CREATE);
    if (status == NFS4_OK)
        status = fattr_take_initial(compound, &arguments->attributes, S_IFREG, request);
    if (status != NFS4_OK)
        return status;
    if (is_exclusive(arguments) && fattr_check_readable(&arguments->attributes.which) != NFS4_OK)
        return NFS4ERR_INVAL; /* the times are not in `suppattr_exclcreat` */
    request->verifier = arguments->open.verifier;
    request->flags = is_exclusive(arguments)             ? FS_VERIFIED
                     : arguments->open.how == UNCHECKED4 ? FS_OR_OPEN
                                                         : 0;
    return nfs4_try(compound, open_created);
}

static nfs4_status check_claim(const struct arguments *arguments)
{
    switch (arguments->open.claim) {
    case CLAIM_NULL:
        return NFS4_OK;
    case CLAIM_FH:
        return arguments->open.create ? NFS4ERR_INVAL : NFS4_OK;
    case CLAIM_PREVIOUS:
        return NFS4ERR_NO_GRACE; /* state outlives the server, so none is ever reclaimed */
    case CLAIM_DELEGATE_CUR:
    case CLAIM_DELEG_CUR_FH:
        return NFS4ERR_BAD_STATEID;
    default:
        return NFS4ERR_NOTSUPP;
    }
}

nfs4_status nfs4_open(struct compound *compound)
{
    const struct arguments *arguments = arguments_of(compound);
    uint32_t access = arguments->open.access;
    if ((access & SHARE_BOTH) == 0 || (access & ~(SHARE_BOTH | WANT_MASK | WANT_SIGNALS)) ||
        (access & WANT_MASK) > WANT_CANCEL || arguments->open.deny > SHARE_BOTH)
        return NFS4ERR_INVAL;
    nfs4_status status = check_claim(arguments);
    if (status != NFS4_OK)
        return status;
    if (!compound->may_lock)
        return NFS4ERR_GRACE;
    if (compound->blank.caller.read_only && ((access & SHARE_WRITE) || arguments->open.deny != 0))
        return NFS4ERR_ROFS;

    const struct state_answer *first = compound->holder != NULL ? holders_recall(compound) : NULL;
    if (first != NULL) {
        compound->progress.created = first->created;
        compound_set_file(compound, first->file);
        return put_opened(compound, first->number, first->sequence);
    }
    if (arguments->open.claim == CLAIM_FH)
        return open_current(compound);
    return arguments->open.create ? create_file(compound) : find_file(compound);
}

/* OPEN_DOWNGRADE and CLOSE */

static nfs4_status find_open(struct compound *compound)
{
    struct state **state = &compound->progress.state;
    nfs4_status status =
        nfs4_find_state(compound, &compound->current, arguments_of(compound)->stateid, state);
    return status == NFS4_OK && (*state)->open != 0 ? NFS4ERR_BAD_STATEID : status;
}

static nfs4_status end_downgrade(struct compound *compound)
{
    const struct arguments *arguments = arguments_of(compound);
    struct state *state = compound->progress.state;
    if (request_of(compound)->result < 0)
        return holders_fail(compound, request_of(compound)->result);
    state->access = arguments->open.access & SHARE_BOTH;
    state->deny = arguments->open.deny;
    state->sequence = state_next_sequence(state);
    return nfs4_put_stateid(compound, state->number, state->sequence);
}

static nfs4_status downgrade(struct compound *compound)
{
    const struct arguments *arguments = arguments_of(compound);
    const struct state_answer *first = holders_recall(compound);
    if (first != NULL)
        return nfs4_put_stateid(compound, first->number, first->sequence);
    nfs4_status status = find_open(compound);
    if (status != NFS4_OK)
        return status;
    struct state *state = compound->progress.state;
    uint32_t access = arguments->open.access & ~(WANT_MASK | WANT_SIGNALS);
    uint32_t old_access = state->access, old_deny = state->deny;
    if (access == 0 || (access & ~old_access) || (arguments->open.deny & ~old_deny))
        return NFS4ERR_INVAL;
    state->access = access;
    state->deny = arguments->open.deny;
    holders_begin_update(compound, state);
    state->access = old_access;
    state->deny = old_deny;
    return holders_store(compound, end_downgrade);
}

nfs4_status nfs4_open_downgrade(struct compound *compound)
{
    return holders_take_turn(compound, downgrade);
}

/* The stateid that names nothing (RFC 8881, 18.2.4). */
static nfs4_status put_closed(struct compound *compound)
{
    compound->current.stateid = (struct stateid){.sequence = UINT32_MAX};
    put_stateid(&compound->reply, compound->current.stateid);
    return NFS4_OK;
}

static nfs4_status end_close(struct compound *compound)
{
    struct state *open = compound->progress.state;
    if (request_of(compound)->result < 0)
        return holders_fail(compound, request_of(compound)->result);
    for (struct state *locks; (locks = state_next_lock(open, NULL)) != NULL;)
        holders_drop_state(locks);
    holders_drop_state(open);
    return put_closed(compound);
}

/* The locks go after their stateids, as when a client is gone. */
static nfs4_status store_close(struct compound *compound)
{
    const struct state *open = compound->progress.state;
    struct buffer *notes = holders_begin_change(compound, open);
    bool locked = false;
    rows_put_state(notes, open, false);
    for (const struct state *each = NULL; (each = state_next_lock(open, each)) != NULL;) {
        struct lock_owner owner = state_lock_owner(each);
        locked |= lock_owner_may_hold(compound->export->locks, each->file, &owner);
        rows_put_state(notes, each, false);
    }
    return locked ? nfs4_store_unlocking(compound, end_close) : holders_store(compound, end_close);
}

static nfs4_status close_file(struct compound *compound)
{
    if (holders_recall(compound) != NULL)
        return put_closed(compound);
    nfs4_status status = find_open(compound);
    return status != NFS4_OK ? status : store_close(compound);
}

nfs4_status nfs4_close(struct compound *compound)
{
    return holders_take_turn(compound, close_file);
}

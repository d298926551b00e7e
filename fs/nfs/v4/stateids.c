/* What a stateid stands for, and the two operations on nothing but stateids. */
#include "fs/nfs/v4/holders.h"
#include "fs/nfs/v4/operations.h"
#include "fs/nfs/v4/rows.h"

static bool is_special(struct stateid stateid, uint32_t sequence, uint64_t fill)
{
    return stateid.sequence == sequence && stateid.directory == (uint32_t)fill &&
           stateid.number == fill;
}

/* The current stateid that stands for no state is all zeros, which names none either. Its sequence
 * number counts only where access is given up (RFC 8881, 8.2.3). */
static struct stateid resolve(const struct compound *compound, const struct nfs4_file *file,
                              struct stateid stateid)
{
    if (!is_special(stateid, 1, 0))
        return stateid;
    stateid = file->stateid;
    if (opcode_of(compound) != OP_CLOSE && opcode_of(compound) != OP_OPEN_DOWNGRADE)
        stateid.sequence = 0;
    return stateid;
}

static nfs4_status look_up(struct compound *compound, struct stateid stateid, struct state **found)
{
    if (compound->holder == NULL || stateid.directory != load_be32(compound->export->id.bytes))
        return NFS4ERR_BAD_STATEID;
    if (compound->holder->gone)
        return NFS4ERR_DEADSESSION;
    struct state *state = *found = state_find(compound->export->v4, stateid.number);
    if (state == NULL || state->holder != compound->holder)
        return NFS4ERR_BAD_STATEID;
    int32_t ahead = stateid.sequence == 0 ? 0 : (int32_t)(stateid.sequence - state->sequence);
    return ahead == 0 ? NFS4_OK : ahead < 0 ? NFS4ERR_OLD_STATEID : NFS4ERR_BAD_STATEID;
}

nfs4_status nfs4_find_state(struct compound *compound, const struct nfs4_file *file,
                            struct stateid stateid, struct state **state)
{
    nfs4_status status = look_up(compound, resolve(compound, file, stateid), state);
    if ((status == NFS4_OK || status == NFS4ERR_OLD_STATEID) && (*state)->file != file->id)
        return NFS4ERR_BAD_STATEID;
    return status;
}

nfs4_status nfs4_put_stateid(struct compound *compound, uint64_t number, uint32_t sequence)
{
    compound->current.stateid = holders_stateid(compound, number, sequence);
    put_stateid(&compound->reply, compound->current.stateid);
    return NFS4_OK;
}

nfs4_status nfs4_permit_io(struct compound *compound, const struct nfs4_file *file,
                           struct stateid stateid, uint32_t access)
{
    if (compound->holder == NULL)
        return NFS4ERR_ISDIR;
    if (compound->holder->gone)
        return NFS4ERR_DEADSESSION;
    struct v4_export *export = compound->export->v4;
    if (is_special(stateid, 0, 0) || is_special(stateid, UINT32_MAX, UINT64_MAX))
        return states_conflict(export, file->id, access, 0, NULL) ? NFS4ERR_LOCKED : NFS4_OK;
    struct state *state = NULL;
    nfs4_status status = nfs4_find_state(compound, file, stateid, &state);
    if (status != NFS4_OK)
        return status;
    const struct state *open = state->open != 0 ? state_find(export, state->open) : state;
    if (open == NULL)
        return NFS4ERR_BAD_STATEID;
    if (open->access & access)
        return NFS4_OK;
    /* A client that may only write still reads, to fill its pages. */
    if (access == SHARE_READ)
        return states_conflict(export, file->id, access, 0, open) ? NFS4ERR_LOCKED : NFS4_OK;
    return NFS4ERR_OPENMODE;
}

/* On the server's thread: has the step run in the stateid's directory. */
static nfs4_status go_to_state(struct compound *compound, struct stateid stateid, nfs4_step *step)
{
    list_each (link, &compound->call->server->declarations) {
        struct declaration *declaration = container_of(link, struct declaration, link);
        if (stateid.number == 0 || load_be32(declaration->id.bytes) != stateid.directory)
            continue;
        struct nfs_export *export = NULL;
        int result = export_of_id(compound->call, declaration->id, &export);
        if (result == FS_NOT_SERVING)
            return compound_abandon(compound);
        if (result == 0)
            return compound_to_export(compound, export, step);
    }
    return NFS4ERR_BAD_STATEID;
}

/* TEST_STATEID. `progress` counts the stateids. */

static struct stateid next_tested(struct compound *compound)
{
    struct reader reader = reader_of(arguments_of(compound)->bytes);
    get_span(&reader, compound->progress.done * STATEID_SIZE);
    return get_stateid(&reader);
}

static nfs4_status test_elsewhere(struct compound *compound);

static nfs4_status test_here(struct compound *compound)
{
    for (struct progress *progress = &compound->progress; progress->done < progress->total;
         progress->done++) {
        struct stateid stateid = next_tested(compound);
        struct state *state;
        if (stateid.directory != load_be32(compound->export->id.bytes))
            return compound_to_server(compound, test_elsewhere);
        put_u32(&compound->reply, (uint32_t)look_up(compound, stateid, &state));
    }
    return NFS4_OK;
}

static nfs4_status test_elsewhere(struct compound *compound)
{
    for (struct progress *progress = &compound->progress; progress->done < progress->total;
         progress->done++) {
        nfs4_status status = go_to_state(compound, next_tested(compound), test_here);
        if (status != NFS4ERR_BAD_STATEID)
            return status;
        put_u32(&compound->reply, (uint32_t)status);
    }
    return NFS4_OK;
}

nfs4_status nfs4_test_stateid(struct compound *compound)
{
    const struct arguments *arguments = arguments_of(compound);
    if (compound_room(compound) < arguments->room)
        return compound->too_big;
    compound->progress.total = arguments->bytes.size / STATEID_SIZE;
    put_u32(&compound->reply, (uint32_t)compound->progress.total);
    return test_elsewhere(compound);
}

/* FREE_STATEID */

static nfs4_status end_freeing(struct compound *compound)
{
    int result = request_of(compound)->result;
    if (result < 0)
        return holders_fail(compound, result);
    holders_drop_state(compound->progress.state);
    return NFS4_OK;
}

static nfs4_status free_state(struct compound *compound)
{
    if (holders_recall(compound) != NULL)
        return NFS4_OK;
    struct state *state = NULL;
    nfs4_status status = look_up(
        compound, resolve(compound, &compound->current, arguments_of(compound)->stateid), &state);
    if (status != NFS4_OK)
        return status;
    struct lock_owner owner = state_lock_owner(state);
    if (state->open == 0 || lock_owner_may_hold(compound->export->locks, state->file, &owner))
        return NFS4ERR_LOCKS_HELD;
    compound->progress.state = state;
    rows_put_state(holders_begin_change(compound, state), state, false);
    return holders_store(compound, end_freeing);
}

static nfs4_status queue_freeing(struct compound *compound)
{
    return holders_take_turn(compound, free_state);
}

nfs4_status nfs4_free_stateid(struct compound *compound)
{
    return go_to_state(compound,
                       resolve(compound, &compound->current, arguments_of(compound)->stateid),
                       queue_freeing);
}

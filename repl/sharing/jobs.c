#include "repl/sharing/jobs.h"

#include "repl/peer/session.h"

/* For each step: a job as a whole may take any time. */
#define STEP_TIMEOUT_MS 15000

static struct jobs *own(struct replica *replica)
{
    return (struct jobs *)replica->jobs;
}

bool lane_is_free(const struct replica *replica, enum lane lane)
{
    return replica->jobs->lanes[lane].job == NULL;
}

static void submit_step(struct replica *replica, struct lane_state *state)
{
    state->step_ms = replica_now_ms(replica);
    sharing_job_prepare(state->job, &state->errand.request);
    errand_start(replica, &state->errand);
}

void job_start(struct replica *replica, enum lane lane, struct sharing_job *job)
{
    ASSERT(lane_is_free(replica, lane));
    struct lane_state *state = &own(replica)->lanes[lane];
    state->job = job;
    submit_step(replica, state);
}

static void vacate(struct lane_state *state)
{
    ASSERT(!state->errand.busy);
    sharing_job_free(state->job);
    *state = (struct lane_state){0};
}

static int explain(const struct replica *replica, const struct lane_state *state,
                   struct error *error)
{
    int result = state->errand.request.result;
    const struct error *cause = sharing_job_error(state->job);
    if (state->errand.busy || result == FS_NOT_SERVING)
        return error_set(error, -ETIMEDOUT,
                         "%s; this may yet take effect, so look before you try again",
                         state->errand.busy ? "the change was not stored in time"
                                            : "this node has stopped serving");
    if (result == -EINTR)
        return error_set(error, -ETIMEDOUT, "the directory takes no changes now; nothing was done");
    if (error_is_set(cause))
        return error_set(error, result, "%s", cause->text);
    if (result == -EOPNOTSUPP)
        return error_set(
            error, -EBUSY, "%s",
            session_established(replica)
                ? "the peer's version does not know snapshots and clones; upgrade the peer first"
                : "the peer is away, and has not shown that it knows snapshots and clones; upgrade "
                  "it if need be, and bring it back");
    if (result == -ENOSPC)
        return error_set(error, result, "the datastore is full; delete a file or a snapshot first");
    return error_system(error, result, "cannot change the directory");
}

int job_continue(struct replica *replica, enum lane lane, struct buffer *kept, struct error *error)
{
    struct lane_state *state = &own(replica)->lanes[lane];
    ASSERT(state->job != NULL && !state->abandoned);
    if (state->errand.busy && replica_now_ms(replica) < state->step_ms + STEP_TIMEOUT_MS)
        return JOB_PENDING;
    if (state->errand.busy)
        replica->service.fs.cancel(&replica->service.fs, &state->errand.request);
    if (state->errand.busy || state->errand.request.result != 0) {
        state->abandoned = true;
        return explain(replica, state, error);
    }
    if (!sharing_job_advance(state->job)) {
        submit_step(replica, state);
        return JOB_PENDING;
    }
    if (kept != NULL)
        put_raw(kept, sharing_job_kept(state->job), strlen(sharing_job_kept(state->job)));
    own(replica)->finished++;
    vacate(state);
    return 0;
}

void jobs_step(struct replica *replica)
{
    for (size_t i = 0; i < LANE_COUNT; i++) {
        struct lane_state *state = &own(replica)->lanes[i];
        if (state->abandoned && !state->errand.busy)
            vacate(state);
    }
}

void jobs_free(struct replica *replica)
{
    for (size_t i = 0; i < LANE_COUNT; i++)
        sharing_job_free(replica->jobs->lanes[i].job);
}

/* The work on snapshots and clones that takes more than one request, or that no client asks for. A
 * job is a series of FS_STEP requests, each of bounded size. Only its last step has an effect that
 * clients can see, and the tidying removes what an abandoned job leaves. The directory's thread
 * only. */
#pragma once

#include "base/error.h"
#include "fs/sharing.h"
#include "fs/view.h"

enum sharing_work {
    WORK_CREATE,  /* a snapshot's name, a path */
    WORK_DELETE,  /* a snapshot's name */
    WORK_RESTORE, /* a snapshot's name, a path */
    WORK_CLONE,   /* two paths */
};

struct sharing_job;

/* The texts are a user's, and are copied. A period marks a snapshot as one of the schedule, and
 * lets only such a one be deleted. Only one restore or clone may run at a time. */
struct sharing_job *sharing_job_new(enum sharing_work work, const char *first, const char *second,
                                    uint64_t period_seconds);
void sharing_job_free(struct sharing_job *job);
/* Fills in all but `done` for the next step. */
void sharing_job_prepare(struct sharing_job *job, struct fs_request *request);
/* The step has succeeded. Returns whether it was the last. */
bool sharing_job_advance(struct sharing_job *job);
/* Why the step has failed; empty if its result says all. */
const struct error *sharing_job_error(const struct sharing_job *job);
/* The snapshot in which a finished restore has kept what it replaced; or empty. */
const char *sharing_job_kept(const struct sharing_job *job);

/* Gives back what deleted snapshots and files no longer need, and merges layers. */
struct tidying;

struct tidying_rules {
    bool copying;  /* a restore or a clone runs */
    bool may_move; /* ITEM_MOVE would cost no resync anything */
};

/* The rules are asked for whenever a step is planned. */
struct tidying *tidying_new(struct tidying_rules (*rules)(void *context), void *context);
void tidying_free(struct tidying *tidying);
bool tidying_is_due(struct view *view, const struct tidying_rules *rules);
/* Whether what is due will give space back. */
bool tidying_frees_space(struct view *view);
void tidying_prepare(struct tidying *tidying, struct fs_request *request);
/* The step has succeeded. Returns whether it has ended a round over all that was due. */
bool tidying_advance(struct tidying *tidying);

/* The newest snapshot whose number is below `*number`, without its `bytes`. Start at UINT64_MAX. */
bool sharing_list_before(struct view *view, uint64_t *number, struct snapshot_summary *summary);

/* Counts the space of snapshots and clones, while the view goes on changing. */
struct census;

struct census *census_new(void);
void census_free(struct census *census);
/* Starts over. The figures so far stand until they are counted again. */
void census_restart(struct census *census);
/* Does a bounded part of the count. Returns whether that is complete. */
bool census_step(struct census *census, struct view *view);
uint64_t census_bytes_of(const struct census *census, uint64_t number);
void census_describe(const struct census *census, struct view *view, struct sharing_status *status);

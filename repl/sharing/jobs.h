/* Runs the jobs of fs/sharing_jobs.h, a step at a time. Each lane has one job, so a long copy holds
 * up no snapshot. */
#pragma once

#include "fs/sharing_jobs.h"
#include "repl/sharing/errand.h"

#define JOB_PENDING 1

enum lane {
    LANE_SNAPSHOTS,
    LANE_COPIES, /* clones and restores */
    LANE_SCHEDULE,
    LANE_COUNT,
};

struct lane_state {
    struct sharing_job *job; /* NULL while the lane is free */
    struct errand errand;
    bool abandoned;
    uint64_t step_ms; /* when the last step was submitted */
};

struct jobs {
    struct lane_state lanes[LANE_COUNT];
    uint64_t finished; /* how many have */
};

bool lane_is_free(const struct replica *replica, enum lane lane);
/* Takes the job over. The lane must be free. */
void job_start(struct replica *replica, enum lane lane, struct sharing_job *job);
/* Call it at each tick. Returns JOB_PENDING, or the outcome, which ends the caller's use of the
 * lane. `kept`, which may be NULL, gets sharing_job_kept. */
int job_continue(struct replica *replica, enum lane lane, struct buffer *kept, struct error *error);
/* Frees the lanes of jobs that were given up. */
void jobs_step(struct replica *replica);
void jobs_free(struct replica *replica);

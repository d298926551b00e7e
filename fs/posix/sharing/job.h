/* The state of a job, for job.c and copying.c. */
#pragma once

#include "fs/posix/sharing/workshop.h"
#include "fs/sharing_jobs.h"

enum job_stage {
    JOB_STARTING,
    JOB_OPENING, /* its source is in a snapshot now */
    JOB_COPYING,
    JOB_PLACING,
    JOB_FINISHED,
};

struct job_progress {
    enum job_stage stage;
    uint64_t snapshot; /* that it copies from */
    size_t depth;      /* of the top that it copies, in the source's path */
    struct tree_copy copy;
};

struct sharing_job {
    struct job_step step;
    enum sharing_work work;
    char *first, *second;
    uint64_t period_seconds;
    /* A step may be planned more than once. */
    struct job_progress done, planned;
    struct error error;
    char source[JOB_PATH_MAX + 1], target[JOB_PATH_MAX + 1];
    char placed_name[FS_NAME_MAX + 1], kept[FS_NAME_MAX + 1];
    struct trail trail; /* to the source, in its snapshot */
};

/* job.c. These set the job's error. */
int job_find_snapshot(struct sharing_job *job, struct pass *pass, const char *name,
                      struct catalog_entry *entry);
int job_check_room(struct sharing_job *job, struct pass *pass);

/* copying.c */
int copying_plan(struct sharing_job *job, struct pass *pass);

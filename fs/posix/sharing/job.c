/* Jobs, and the two that take one step: making and deleting a snapshot. */
#include "fs/posix/sharing/job.h"

#include <stdlib.h>

static int check_name(struct sharing_job *job, const char *name)
{
    int result = name_check(name);
    if (result == -ENAMETOOLONG)
        return error_set(&job->error, -EINVAL, "a snapshot's name has at most %d bytes",
                         FS_NAME_MAX);
    if (result != 0 || name_is_dots(name))
        return error_set(&job->error, -EINVAL,
                         "'%s' cannot name a snapshot: it must do as the name of a folder", name);
    return 0;
}

int job_find_snapshot(struct sharing_job *job, struct pass *pass, const char *name,
                      struct catalog_entry *entry)
{
    int result = check_name(job, name);
    if (result != 0 || catalog_by_name(pass, name, entry))
        return result;
    return pass->failure != 0 ? pass->failure
                              : error_set(&job->error, -ENOENT, "there is no snapshot '%s'", name);
}

int job_check_room(struct sharing_job *job, struct pass *pass)
{
    struct sharing_head head;
    sharing_head_get(pass, &head);
    if (head.count >= SNAPSHOTS_MAX)
        return error_set(&job->error, -EMLINK,
                         "a directory has at most %d snapshots; delete one first", SNAPSHOTS_MAX);
    return pass->failure;
}

static int plan_creation(struct sharing_job *job, struct pass *pass)
{
    struct catalog_entry entry;
    struct path_end end;
    int result = check_name(job, job->first);
    if (result != 0)
        return result;
    if (catalog_by_name(pass, job->first, &entry))
        return error_set(&job->error, -EEXIST, "there is a snapshot '%s' already", job->first);
    entry.summary = (struct snapshot_summary){.period_seconds = job->period_seconds};
    text_copy(entry.summary.name, sizeof(entry.summary.name), job->first);
    result = job_check_room(job, pass);
    if (result == 0)
        result = path_normalise(job->second, SNAPSHOT_PATH_MAX, entry.summary.path, &job->error);
    if (result == 0)
        result = path_follow(pass->view, entry.summary.path, &entry.trail, &end, &job->error);
    if (result != 0)
        return result;
    if (end.rest[0] != '\0')
        return error_set(&job->error, -ENOENT, "the directory has no '%s'", entry.summary.path);
    catalog_add(pass, &entry);
    pass->plan->request->dir = FILE_IN_SNAPSHOT;
    job->planned.stage = JOB_FINISHED;
    return 0;
}

static int plan_deletion(struct sharing_job *job, struct pass *pass)
{
    struct catalog_entry entry;
    int result = job_find_snapshot(job, pass, job->first, &entry);
    if (result != 0)
        return result;
    if (job->period_seconds != 0 && job->period_seconds != entry.summary.period_seconds)
        return error_set(&job->error, -EEXIST, "'%s' is not the schedule's", job->first);
    catalog_remove(pass, &entry);
    /* So that front ends forget the name. */
    struct fs_request *request = pass->plan->request;
    request->new_dir = FILE_IN_SNAPSHOT;
    request->new_name = job->first;
    request->replaced = file_in(entry.number, FS_ROOT);
    job->planned.stage = JOB_FINISHED;
    return 0;
}

static int plan_job(struct job_step *step, struct change_plan *plan)
{
    struct sharing_job *job = container_of(step, struct sharing_job, step);
    struct pass pass = pass_of(plan);
    job->planned = job->done;
    job->error = (struct error){0};
    if (!plan->context->may_share)
        return -EOPNOTSUPP;
    int result = job->work == WORK_CREATE   ? plan_creation(job, &pass)
                 : job->work == WORK_DELETE ? plan_deletion(job, &pass)
                                            : copying_plan(job, &pass);
    if (pass.failure == -EOVERFLOW)
        return error_set(
            &job->error, -EOVERFLOW,
            "the directory has had too many forced promotions for snapshots and clones");
    if (pass.failure == -ELOOP)
        return error_set(
            &job->error, -ELOOP,
            "a file lies on too many generations of snapshots and clones; copy it instead");
    return pass.failure != 0 ? pass.failure : result;
}

struct sharing_job *sharing_job_new(enum sharing_work work, const char *first, const char *second,
                                    uint64_t period_seconds)
{
    struct sharing_job *job = xzalloc(sizeof(*job));
    job->step = (struct job_step){plan_job, .gives_back = work == WORK_DELETE};
    job->work = work;
    job->first = xstrdup(first);
    job->second = xstrdup(second);
    job->period_seconds = period_seconds;
    return job;
}

void sharing_job_free(struct sharing_job *job)
{
    if (job == NULL)
        return;
    free(job->first);
    free(job->second);
    free(job);
}

void sharing_job_prepare(struct sharing_job *job, struct fs_request *request)
{
    ASSERT(job->done.stage != JOB_FINISHED);
    *request = (struct fs_request){.op = FS_STEP, .caller.permitted = true, .step = &job->step};
}

bool sharing_job_advance(struct sharing_job *job)
{
    job->done = job->planned;
    return job->done.stage == JOB_FINISHED;
}

const struct error *sharing_job_error(const struct sharing_job *job)
{
    return &job->error;
}

const char *sharing_job_kept(const struct sharing_job *job)
{
    return job->kept;
}

bool sharing_list_before(struct view *view, uint64_t *number, struct snapshot_summary *summary)
{
    struct pass pass = {.view = view};
    struct catalog_entry entry;
    while (catalog_before(&pass, *number, &entry)) {
        *number = entry.number;
        *summary = entry.summary;
        if (summary->name[0] != '\0')
            return true;
    }
    return false;
}

/* Clones and restores. Both copy a tree out of a snapshot into the workshop, sharing its blocks,
 * and then put it in place with one change. A clone of live files first takes a scratch snapshot.
 */
#include <stdio.h>

#include "fs/posix/names.h"
#include "fs/posix/sharing/job.h"
#include "fs/posix/sharing/past.h"

/* The root cannot be renamed, so all its entries are, in one change. */
#define ROOT_ENTRIES_MAX 256

/* The target */

struct lock_search {
    struct view *view;
    file_id top;
};

static bool lies_within(void *context, file_id file)
{
    const struct lock_search *search = context;
    struct inode inode;
    bool within = false;
    if (file == search->top)
        return true;
    return inode_get(search->view, file, &inode) == 0 && inode.attr.nlink > 0 &&
           folder_is_within(search->view, inode.parent, search->top, &within) == 0 && within;
}

static int check_unlocked(struct sharing_job *job, struct pass *pass, file_id top)
{
    struct list *observers = pass->plan->context->observers;
    if (observers == NULL)
        return 0;
    list_each (link, observers) {
        struct fs_observer *observer = container_of(link, struct fs_observer, link);
        if (observer->has_lock != NULL &&
            observer->has_lock(observer, lies_within, &(struct lock_search){pass->view, top}))
            return error_set(
                &job->error, -EBUSY,
                "a client holds a lock in '/%s'; stop the VM first, or see 'replicactl locks'",
                job->target);
    }
    return 0;
}

static int check_root_size(struct sharing_job *job, struct view *view)
{
    struct row_key key;
    struct scan scan = scan_from(view, key_of(&key, TABLE_COOKIE, FS_ROOT), KEY_PREFIX_SIZE);
    for (unsigned count = 0; scan_next(&scan);)
        if (++count > ROOT_ENTRIES_MAX)
            return error_set(
                &job->error, -E2BIG,
                "a root with more than %d entries is not restored at once; restore them one by one",
                ROOT_ENTRIES_MAX);
    return scan.result;
}

static int find_target(struct sharing_job *job, struct pass *pass, struct trail *trail,
                       struct path_end *end)
{
    int result = path_follow(pass->view, job->target, trail, end, &job->error);
    if (result != 0)
        return result;
    if (job->work == WORK_CLONE) {
        if (end->rest[0] == '\0')
            return error_set(&job->error, -EEXIST, "'/%s' is there already", job->target);
        if (end->depth == 0 && path_is_within(job->target, SNAPSHOT_FOLDER_NAME))
            return error_set(&job->error, -EROFS, "cannot make '%s': snapshots cannot be changed",
                             job->target);
        if (strchr(end->rest, '/') != NULL)
            return error_set(&job->error, -ENOENT, "the directory has no folder '%.*s'",
                             (int)(strchr(end->rest, '/') - job->target), job->target);
        return 0;
    }
    if (end->rest[0] != '\0')
        return 0;
    result = job_check_room(job, pass);
    if (result == 0 && end->depth == 0)
        result = check_root_size(job, pass->view);
    return result != 0 ? result : check_unlocked(job, pass, end->inode.attr.id);
}

/* The source */

static int start_restore(struct sharing_job *job, struct pass *pass)
{
    struct catalog_entry entry;
    int result = job_find_snapshot(job, pass, job->first, &entry);
    if (result == 0)
        result = path_normalise(job->second, SNAPSHOT_PATH_MAX, job->source, &job->error);
    if (result != 0)
        return result;
    if (!path_is_within(job->source, entry.summary.path))
        return error_set(&job->error, -ENOENT, "the snapshot '%s' has no '%s': it holds only '%s'",
                         job->first, job->source, entry.summary.path);
    text_copy(job->target, sizeof(job->target), job->source);
    job->planned.snapshot = entry.number;
    return 0;
}

static int start_clone(struct sharing_job *job, struct pass *pass)
{
    struct catalog_entry entry = {0};
    struct path_end end;
    char name[FS_NAME_MAX + 1];
    int result = path_normalise(job->first, JOB_PATH_MAX, job->source, &job->error);
    if (result == 0)
        result = path_normalise(job->second, JOB_PATH_MAX, job->target, &job->error);
    if (result == 0)
        result = find_target(job, pass, NULL, &end);
    if (result == 0)
        result = path_follow(pass->view, job->source, NULL, &end, &job->error);
    if (result != 0)
        return result;
    const char *rest = job->source;
    bool live = end.rest[0] == '\0';
    if (!live && (end.depth > 0 || !path_next(&rest, name) ||
                  strcmp(name, SNAPSHOT_FOLDER_NAME) != 0 || !path_next(&rest, name)))
        return error_set(&job->error, -ENOENT, "the directory has no '%s'", job->source);
    result = path_normalise(rest, SNAPSHOT_PATH_MAX, entry.summary.path, &job->error);
    text_copy(job->source, sizeof(job->source), entry.summary.path);
    if (result == 0)
        result = live ? path_follow(pass->view, job->source, &entry.trail, &end, &job->error)
                      : job_find_snapshot(job, pass, name, &entry);
    if (result == 0 && live)
        catalog_add(pass, &entry);
    job->planned.snapshot = entry.number;
    return result;
}

/* A restore also brings back the folders above its path that are gone, with only that path in them.
 */
static int open_source(struct sharing_job *job, struct pass *pass,
                       const struct catalog_entry *entry)
{
    struct past past;
    struct path_end end;
    struct view *view = past_open(&past, pass->plan->before, entry->number, &entry->trail);
    int result = path_follow(view, job->source, &job->trail, &end, &job->error);
    if (result == 0 && job->work == WORK_RESTORE && end.depth == 0 && end.rest[0] == '\0')
        result = check_root_size(job, view);
    past_close(&past);
    if (result != 0)
        return result;
    if (end.rest[0] != '\0')
        return error_set(&job->error, -ENOENT, "the snapshot '%s' has no '%s'", entry->summary.name,
                         job->source);
    job->planned.depth = end.depth;
    if (entry->trail.count > job->trail.count)
        job->trail = entry->trail;
    result = find_target(job, pass, NULL, &end);
    if (result == 0 && job->work == WORK_RESTORE && end.rest[0] != '\0')
        job->planned.depth = end.depth + 1;
    return result;
}

static int plan_copy(struct sharing_job *job, struct pass *pass)
{
    struct job_progress *progress = &job->planned;
    struct catalog_entry entry;
    if (!catalog_by_number(pass, progress->snapshot, &entry))
        return error_set(&job->error, -ESTALE, "the snapshot was deleted meanwhile");
    int result = progress->stage == JOB_OPENING ? open_source(job, pass, &entry) : 0;
    if (result != 0)
        return result;
    struct past past;
    struct view *source = past_open(&past, pass->plan->before, entry.number, &job->trail);
    if (progress->stage == JOB_OPENING)
        tree_copy_start(pass, &progress->copy, source, job->trail.steps[progress->depth].file);
    progress->stage = tree_copy_continue(pass, &progress->copy, source) ? JOB_PLACING : JOB_COPYING;
    past_close(&past);
    return 0;
}

/* Putting it in place */

static void move_entry(struct pass *pass, file_id dir, const char *name, file_id new_dir,
                       const char *new_name)
{
    if (pass->failure == 0)
        pass_check(pass, plan_inner(pass->plan, plan_rename,
                                    (struct fs_request){.op = FS_RENAME,
                                                        .dir = dir,
                                                        .name = name,
                                                        .new_dir = new_dir,
                                                        .new_name = new_name,
                                                        .flags = RENAME_NOREPLACE}));
}

/* Into the workshop, they get its kind of name. */
static void move_entries(struct pass *pass, file_id dir, file_id new_dir, file_id workshop)
{
    struct row_key key;
    struct row row;
    struct dir_entry entry;
    char name[ID_NAME_SIZE];
    while (pass_seek(pass, key_of(&key, TABLE_COOKIE, dir), KEY_PREFIX_SIZE, &row) &&
           pass_check(pass, entry_of_row(row, &entry)))
        move_entry(pass, dir, entry.name, new_dir,
                   new_dir != workshop ? entry.name : workshop_name(pass_new_id(pass), name));
}

static void keep_replaced(struct sharing_job *job, struct pass *pass, struct catalog_entry *entry)
{
    struct tm time;
    char stem[48];
    struct catalog_entry other;
    gmtime_r(&(time_t){pass->plan->context->now_ns / NS_PER_SECOND}, &time);
    (void)strftime(stem, sizeof(stem), "before-restore-%Y%m%dT%H%M%SZ", &time);
    text_copy(job->kept, sizeof(job->kept), stem);
    for (unsigned count = 2; catalog_by_name(pass, job->kept, &other); count++)
        (void)snprintf(job->kept, sizeof(job->kept), "%s-%u", stem, count);
    text_copy(entry->summary.name, sizeof(entry->summary.name), job->kept);
    text_copy(entry->summary.path, sizeof(entry->summary.path), job->target);
    catalog_add(pass, entry);
}

static int plan_placing(struct sharing_job *job, struct pass *pass)
{
    struct catalog_entry entry = {0};
    struct path_end end;
    struct fs_request *request = pass->plan->request;
    char name[ID_NAME_SIZE];
    bool restores = job->work == WORK_RESTORE;
    int result = find_target(job, pass, restores ? &entry.trail : NULL, &end);
    if (result != 0)
        return result;
    bool replaces = end.rest[0] == '\0';
    if (restores && end.depth + !replaces != job->planned.depth)
        return error_set(&job->error, -EBUSY,
                         "a folder above '/%s' has come or gone meanwhile; try again", job->target);
    job->kept[0] = '\0';
    if (replaces)
        keep_replaced(job, pass, &entry);
    file_id workshop = workshop_open(pass), top = job->planned.copy.top;
    if (replaces && end.depth == 0) {
        move_entries(pass, FS_ROOT, workshop, workshop);
        move_entries(pass, top, FS_ROOT, workshop);
        request->dir = FS_ROOT;
    } else {
        const char *slash = strrchr(job->target, '/');
        const char *rest = !replaces ? end.rest : slash != NULL ? slash + 1 : job->target;
        path_next(&rest, job->placed_name);
        request->new_name = job->placed_name;
        request->new_dir = replaces ? entry.trail.steps[end.depth - 1].file : end.inode.attr.id;
        request->replaced = replaces ? end.inode.attr.id : 0;
        if (replaces)
            move_entry(pass, request->new_dir, job->placed_name, workshop,
                       workshop_name(pass_new_id(pass), name));
        move_entry(pass, workshop, workshop_name(top, name), request->new_dir, job->placed_name);
    }
    if (catalog_by_number(pass, job->planned.snapshot, &entry) && entry.summary.name[0] == '\0')
        catalog_remove(pass, &entry);
    job->planned.stage = JOB_FINISHED;
    return 0;
}

int copying_plan(struct sharing_job *job, struct pass *pass)
{
    if (job->planned.stage != JOB_STARTING)
        return job->planned.stage == JOB_PLACING ? plan_placing(job, pass) : plan_copy(job, pass);
    job->planned.stage = JOB_OPENING;
    return job->work == WORK_RESTORE ? start_restore(job, pass) : start_clone(job, pass);
}

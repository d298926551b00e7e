/* Users' paths, for the jobs. */
#pragma once

#include "fs/posix/entry.h"
#include "fs/posix/sharing/catalog.h"

#define JOB_PATH_MAX 4096

/* Its names, with one slash between. -EINVAL for "..", -ENAMETOOLONG past `limit` bytes. */
int path_normalise(const char *path, size_t limit, char *normal, struct error *error);
/* Takes the first name off a normalised path. False at its end. */
bool path_next(const char **path, char name[FS_NAME_MAX + 1]);
/* Whether `path` is `top` or lies below it. */
bool path_is_within(const char *path, const char *top);

struct path_end {
    struct inode inode; /* the last file that is there */
    const char *rest;   /* the names that are not; empty if all are */
    size_t depth;       /* how many are */
};

/* Follows no symbolic link: -ENOTDIR. `trail` may be NULL; if not, the path must fit it. */
int path_follow(struct view *view, const char *path, struct trail *trail, struct path_end *end,
                struct error *error);

/* Plans another request within a step, with every permission. */
int plan_inner(struct change_plan *plan, int (*planner)(struct change_plan *plan),
               struct fs_request request);

#include "fs/posix/sharing/paths.h"

#include "fs/posix/sharing/keep.h"

int path_normalise(const char *path, size_t limit, char *normal, struct error *error)
{
    size_t size = 0;
    for (const char *at = path; *(at += strspn(at, "/")) != '\0'; at += strcspn(at, "/")) {
        size_t length = strcspn(at, "/");
        if (length == 1 && at[0] == '.')
            continue;
        if (length == 2 && at[0] == '.' && at[1] == '.')
            return error_set(error, -EINVAL,
                             "a path starts at the directory's root, and has no '..': '%s'", path);
        if (length > FS_NAME_MAX)
            return error_set(error, -ENAMETOOLONG, "a name in the path is longer than %d bytes",
                             FS_NAME_MAX);
        if (size + (size > 0) + length > limit)
            return error_set(error, -ENAMETOOLONG, "the path is longer than %zu bytes", limit);
        if (size > 0)
            normal[size++] = '/';
        memcpy(normal + size, at, length);
        size += length;
    }
    normal[size] = '\0';
    return 0;
}

bool path_next(const char **path, char name[FS_NAME_MAX + 1])
{
    size_t length = strcspn(*path, "/");
    ASSERT(length <= FS_NAME_MAX);
    memcpy(name, *path, length);
    name[length] = '\0';
    *path += length + ((*path)[length] == '/');
    return length > 0;
}

bool path_is_within(const char *path, const char *top)
{
    size_t length = strlen(top);
    return length == 0 ||
           (strncmp(path, top, length) == 0 && (path[length] == '\0' || path[length] == '/'));
}

int path_follow(struct view *view, const char *path, struct trail *trail, struct path_end *end,
                struct error *error)
{
    struct dir_entry entry = {.file = FS_ROOT};
    char name[FS_NAME_MAX + 1];
    for (end->rest = path, end->depth = 0;; end->depth++) {
        int result = inode_get_linked(view, entry.file, &end->inode);
        if (result != 0)
            return result;
        if (trail != NULL) {
            ASSERT(end->depth < TRAIL_MAX);
            trail->steps[end->depth].file = entry.file;
            trail->steps[end->depth].cookie = entry.cookie;
            trail->count = end->depth + 1;
        }
        const char *next = end->rest;
        if (!path_next(&next, name))
            return 0;
        if (!S_ISDIR(end->inode.attr.mode))
            return error_set(
                error, -ENOTDIR, "'%.*s' is not a folder%s", (int)(end->rest - path - 1), path,
                S_ISLNK(end->inode.attr.mode) ? ", and symbolic links are not followed" : "");
        result = entry_get(view, entry.file, name, &entry);
        if (result != 0)
            return result == -ENOENT ? 0 : result;
        end->rest = next;
    }
}

int plan_inner(struct change_plan *plan, int (*planner)(struct change_plan *plan),
               struct fs_request request)
{
    struct fs_request *outer = plan->request;
    size_t start = plan->change->size;
    request.caller.permitted = true;
    plan->request = &request;
    int result = planner(plan);
    plan->request = outer;
    return result != 0 ? result : keep_changed_rows(plan, start);
}

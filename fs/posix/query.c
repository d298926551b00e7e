#include "fs/posix/data.h"
#include "fs/posix/names.h"
#include "fs/posix/notes.h"
#include "fs/posix/permission.h"
#include "fs/posix/sharing/browse.h"
#include "fs/posix/sharing/clone.h"
#include "fs/posix/xattr.h"

static int describe(struct view *view, struct fs_request *request, file_id file,
                    struct inode *inode)
{
    int result = inode_get(view, file, inode);
    if (result == 0)
        request->attr = inode_attr(view, inode);
    return result;
}

static int query_getattr(struct posix_context *context, struct fs_request *request)
{
    struct inode inode;
    return describe(context->view, request, request->file, &inode);
}

static int query_lookup(struct posix_context *context, struct fs_request *request)
{
    struct view *view = context->view;
    struct inode dir, inode;
    /* This is how the kernel turns the handle of any type of file back into an inode. It asks only
     * for a file that it has forgotten, so an orphan is about to be freed. */
    if (request->caller.permitted && name_check(request->name) == 0 &&
        strcmp(request->name, ".") == 0) {
        int result = describe(view, request, request->dir, &inode);
        request->dir_attr = request->attr;
        return result == 0 && inode.attr.nlink == 0 ? -ESTALE : result;
    }
    int result = folder_enter(view, &request->caller, request->dir, request->name, &dir);
    if (result != 0)
        return result;
    request->dir_attr = dir.attr;

    struct dir_entry entry;
    if (name_is_dots(request->name))
        entry.file = request->name[1] == '\0' ? dir.attr.id : dir.parent;
    else
        result = entry_get(view, request->dir, request->name, &entry);
    if (result == 0)
        result = inode_get_linked(view, entry.file, &inode);
    if (result == 0)
        request->attr = inode_attr(view, &inode);
    return result;
}

static int query_access(struct posix_context *context, struct fs_request *request)
{
    struct inode inode;
    int result = describe(context->view, request, request->file, &inode);
    if (result != 0)
        return result;
    request->access = 0;
    for (unsigned want = X_OK; want <= R_OK; want <<= 1) {
        if (want == W_OK && request->caller.read_only)
            continue;
        result = permit(context->view, &request->caller, &inode, want);
        if (result == 0)
            request->access |= want;
        else if (result != -EACCES)
            return result;
    }
    return 0;
}

static int query_readlink(struct posix_context *context, struct fs_request *request)
{
    struct inode inode;
    int result = describe(context->view, request, request->file, &inode);
    if (result != 0)
        return result;
    if (!S_ISLNK(inode.attr.mode))
        return -EINVAL;
    struct row_key key;
    struct bytes target;
    result = view_get(context->view, key_of(&key, TABLE_SYMLINK, request->file), &target);
    if (result != 0)
        return result == -ENOENT ? -EIO : result;
    if (target.size == 0 || target.size > SYMLINK_SIZE_MAX ||
        memchr(target.data, '\0', target.size) != NULL)
        return -EIO;
    if (target.size > request->out_size)
        return -ERANGE;
    memcpy(request->out, target.data, target.size);
    request->done_size = target.size;
    return 0;
}

/* False if the caller has had enough. */
static bool offer(struct view *view, struct fs_request *request, const struct dir_entry *entry,
                  bool with_attrs)
{
    struct fs_entry offered = {.name = entry->name,
                               .cookie = entry->cookie,
                               .attr = {.id = entry->file, .mode = entry->type}};
    struct inode inode;
    /* A file whose own row is damaged is still listed, and fails when it is looked up. */
    if (with_attrs && inode_get(view, entry->file, &inode) == 0)
        offered.attr = inode_attr(view, &inode);
    return request->entry(request, &offered);
}

static int query_readdir(struct posix_context *context, struct fs_request *request)
{
    struct view *view = context->view;
    struct inode dir;
    int result = describe(view, request, request->file, &dir);
    if (result == 0)
        result = S_ISDIR(dir.attr.mode) ? permit(view, &request->caller, &dir, R_OK) : -ENOTDIR;
    if (result != 0)
        return result;
    request->at_end = dir.attr.nlink == 0 || request->offset >= INT64_MAX;
    if (request->at_end)
        return 0;

    bool with_attrs = request->with_attrs && permit(view, &request->caller, &dir, X_OK) == 0;
    const struct dir_entry dots[] = {
        {.file = request->file, .type = S_IFDIR, .cookie = COOKIE_DOT, .name = "."},
        {.file = dir.parent, .type = S_IFDIR, .cookie = COOKIE_DOT_DOT, .name = ".."},
    };
    for (uint64_t i = request->offset; i < ARRAY_SIZE(dots); i++) {
        if (!offer(view, request, &dots[i], with_attrs))
            return 0;
    }
    struct row_key key;
    struct scan scan = scan_from(
        view, key_of_pair(&key, TABLE_COOKIE, request->file, request->offset + 1), KEY_PREFIX_SIZE);
    while (scan_next(&scan)) {
        struct dir_entry entry;
        result = entry_of_row(scan.row, &entry);
        if (result != 0 || !offer(view, request, &entry, with_attrs))
            return result;
    }
    request->at_end = scan.result == 0;
    return scan.result;
}

static int (*const queries[])(struct posix_context *context, struct fs_request *request) = {
    [FS_GETATTR] = query_getattr,     [FS_LOOKUP] = query_lookup,
    [FS_ACCESS] = query_access,       [FS_READLINK] = query_readlink,
    [FS_READ] = query_read,           [FS_READDIR] = query_readdir,
    [FS_SEEK] = query_seek,           [FS_GETXATTR] = query_getxattr,
    [FS_LISTXATTR] = query_listxattr, [FS_NOTES] = query_notes,
    [FS_DIFF] = query_diff,
};

static int query(struct posix_context *context, struct fs_request *request)
{
    return queries[request->op](context, request);
}

int posix_query(struct posix_context *context, struct fs_request *request)
{
    ASSERT(request->op < ARRAY_SIZE(queries) && queries[request->op] != NULL);
    request->done_size = 0;
    request->at_end = false;
    if (request->op != FS_DIFF && request->op != FS_NOTES && browse_is_meant(request))
        return browse_query(context, request, query);
    int result = query(context, request);
    return result == -ENOENT && request->op == FS_LOOKUP
               ? browse_lookup_missing(context->view, request)
               : result;
}

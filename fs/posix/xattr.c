#include "fs/posix/xattr.h"

#include <linux/limits.h>
#include <sys/xattr.h>

#include "fs/posix/acl.h"
#include "fs/posix/permission.h"

#define CAPABILITY_NAME "security.capability"
/* With XATTR_LIST_MAX, this bounds the change that removes a file. */
#define XATTR_COUNT_MAX 1024

static bool has_prefix(const char *name, const char *prefix)
{
    return strncmp(name, prefix, strlen(prefix)) == 0;
}

static uint32_t flag_of(const char *name)
{
    if (strcmp(name, ACL_ACCESS_NAME) == 0)
        return INODE_ACCESS_ACL;
    if (strcmp(name, ACL_DEFAULT_NAME) == 0)
        return INODE_DEFAULT_ACL;
    return strcmp(name, CAPABILITY_NAME) == 0 ? INODE_CAPABILITY : 0;
}

static bool is_acl(const char *name)
{
    return (flag_of(name) & (INODE_ACCESS_ACL | INODE_DEFAULT_ACL)) != 0;
}

static int permit_user_xattr(struct view *view, const struct fs_caller *caller,
                             const struct inode *inode, unsigned want)
{
    uint32_t mode = inode->attr.mode;
    if (!S_ISREG(mode) && !S_ISDIR(mode))
        return want == W_OK ? -EPERM : -ENODATA;
    if (want == W_OK && S_ISDIR(mode) && (mode & S_ISVTX) && !caller_owns(caller, inode))
        return -EPERM;
    return permit(view, caller, inode, want);
}

/* Reads the request's file, and checks the name and the caller's right to it. */
static int open_xattr(struct view *view, const struct fs_request *request, unsigned want,
                      struct inode *inode)
{
    const char *name = request->name;
    const struct fs_caller *caller = &request->caller;
    if (name == NULL || name[0] == '\0' || strlen(name) > XATTR_NAME_MAX)
        return -ERANGE;
    int result = inode_get(view, request->file, inode);
    if (result != 0)
        return result;

    if (is_acl(name)) {
        if (S_ISLNK(inode->attr.mode))
            return -EOPNOTSUPP;
        return want == R_OK || caller_owns(caller, inode) ? 0 : -EPERM;
    }
    if (has_prefix(name, "user."))
        result = permit_user_xattr(view, caller, inode, want);
    else if (has_prefix(name, "trusted."))
        result = caller_is_privileged(caller) ? 0 : want == W_OK ? -EPERM : -ENODATA;
    else if (has_prefix(name, "security."))
        result = want == R_OK || caller_is_privileged(caller) ? 0 : -EPERM;
    else
        return -EOPNOTSUPP;
    return result == 0 && strchr(name, '.')[1] == '\0' ? -EINVAL : result;
}

static int xattr_get(struct view *view, const struct inode *inode, const char *name,
                     struct bytes *value)
{
    struct row_key key;
    if (inode->xattr_count == 0)
        return -ENODATA;
    int result = view_get(view, key_of_name(&key, TABLE_XATTR, inode->attr.id, name), value);
    return result == -ENOENT ? -ENODATA : result;
}

int xattr_get_acl(struct view *view, const struct inode *inode, const char *name, struct bytes *acl)
{
    int result = xattr_get(view, inode, name, acl);
    return result == -ENODATA || (result == 0 && !acl_is_valid(*acl)) ? -EIO : result;
}

static void xattr_replace(struct change_plan *plan, const struct inode *inode, const char *name,
                          struct bytes value)
{
    struct row_key key;
    plan_put(plan, key_of_name(&key, TABLE_XATTR, inode->attr.id, name), value);
}

static int xattr_add(struct change_plan *plan, struct inode *inode, const char *name,
                     struct bytes value)
{
    size_t listed_size = strlen(name) + 1;
    if (inode->xattr_count >= XATTR_COUNT_MAX ||
        inode->xattr_name_bytes + listed_size > XATTR_LIST_MAX)
        return -ENOSPC;
    inode->xattr_count++;
    inode->xattr_name_bytes += listed_size;
    inode->flags |= flag_of(name);
    xattr_replace(plan, inode, name, value);
    return 0;
}

static void xattr_delete(struct change_plan *plan, struct inode *inode, const char *name)
{
    struct row_key key;
    inode->xattr_count--;
    inode->xattr_name_bytes -= strlen(name) + 1;
    inode->flags &= ~flag_of(name);
    plan_delete(plan, key_of_name(&key, TABLE_XATTR, inode->attr.id, name));
}

/* Adds to the answer, or only counts if the caller asks for the size. */
static int deliver(struct fs_request *request, struct bytes bytes)
{
    if (request->out_size > 0 && bytes.size > 0) {
        if (bytes.size > request->out_size - request->done_size)
            return -ERANGE;
        memcpy(request->out + request->done_size, bytes.data, bytes.size);
    }
    request->done_size += bytes.size;
    return 0;
}

int query_getxattr(struct posix_context *context, struct fs_request *request)
{
    struct inode inode;
    struct bytes value;
    int result = open_xattr(context->view, request, R_OK, &inode);
    if (result == 0)
        result = xattr_get(context->view, &inode, request->name, &value);
    return result != 0 ? result : deliver(request, value);
}

int query_listxattr(struct posix_context *context, struct fs_request *request)
{
    static const struct bytes trusted = {(const uint8_t *)"trusted.", sizeof("trusted.") - 1};
    struct inode inode;
    int result = inode_get(context->view, request->file, &inode);
    if (result != 0 || inode.xattr_count == 0)
        return result;

    struct row_key key;
    struct scan scan =
        scan_from(context->view, key_of(&key, TABLE_XATTR, request->file), KEY_PREFIX_SIZE);
    while (result == 0 && scan_next(&scan)) {
        struct bytes name = key_tail(scan.row.key);
        if (name.size == 0 || name.size > XATTR_NAME_MAX ||
            memchr(name.data, '\0', name.size) != NULL)
            return -EIO;
        /* The kernel leaves it to each file system to hide these. */
        if (request->caller.uid != 0 && bytes_start_with(name, trusted))
            continue;
        result = deliver(request, name);
        if (result == 0)
            result = deliver(request, (struct bytes){(const uint8_t *)"", 1});
    }
    return result != 0 ? result : scan.result;
}

/* Checks a new ACL and moves the mode with it. `keep` says whether it needs a row. */
static int adopt_acl(const struct fs_request *request, struct inode *inode, bool *keep)
{
    *keep = !acl_is_empty(request->data);
    if (!*keep)
        return 0;
    if (!acl_is_valid(request->data))
        return -EINVAL;
    if (flag_of(request->name) == INODE_DEFAULT_ACL)
        return S_ISDIR(inode->attr.mode) ? 0 : -EACCES;

    inode->attr.mode = (inode->attr.mode & ~ACCESSPERMS) | acl_mode(request->data);
    if ((request->flags & FS_KILL_SETID) || !caller_may_setgid(&request->caller, inode->attr.gid))
        inode->attr.mode &= ~S_ISGID;
    *keep = acl_is_extended(request->data);
    return 0;
}

static int open_for_change(struct change_plan *plan, struct inode *inode, bool *exists)
{
    struct bytes old;
    int result = open_xattr(plan->view, plan->request, W_OK, inode);
    if (result != 0)
        return result;
    result = xattr_get(plan->view, inode, plan->request->name, &old);
    *exists = result == 0;
    return result == -ENODATA ? 0 : result;
}

static void finish_change(struct change_plan *plan, struct inode *inode)
{
    inode_changed(inode, plan->context->now_ns);
    inode_put(plan->change, inode);
    plan->request->attr = inode_attr(plan->view, inode);
}

int plan_setxattr(struct change_plan *plan)
{
    const struct fs_request *request = plan->request;
    struct inode inode;
    bool exists, keep = true;
    int result = open_for_change(plan, &inode, &exists);
    if (result != 0)
        return result;
    if (request->data.size > XATTR_SIZE_MAX)
        return -E2BIG;
    if (request->flags & (exists ? XATTR_CREATE : XATTR_REPLACE))
        return exists ? -EEXIST : -ENODATA;
    if (is_acl(request->name))
        result = adopt_acl(request, &inode, &keep);
    if (result != 0)
        return result;

    if (keep && exists)
        xattr_replace(plan, &inode, request->name, request->data);
    else if (keep)
        result = xattr_add(plan, &inode, request->name, request->data);
    else if (exists)
        xattr_delete(plan, &inode, request->name);
    finish_change(plan, &inode);
    return result;
}

int plan_removexattr(struct change_plan *plan)
{
    struct inode inode;
    bool exists;
    int result = open_for_change(plan, &inode, &exists);
    if (result != 0)
        return result;
    if (exists)
        xattr_delete(plan, &inode, plan->request->name);
    else if (!is_acl(plan->request->name))
        return -ENODATA;
    finish_change(plan, &inode);
    return 0;
}

static struct buffer acl_with_mode(struct bytes acl, uint32_t mode)
{
    struct buffer copy = {0};
    put_raw(&copy, acl.data, acl.size);
    acl_set_mode(&copy, mode);
    return copy;
}

int xattr_inherit(struct change_plan *plan, const struct inode *dir, struct inode *inode,
                  unsigned umask)
{
    if (!(dir->flags & INODE_DEFAULT_ACL)) {
        inode->attr.mode &= ~(umask & ACCESSPERMS);
        return 0;
    }
    struct bytes acl;
    int result = xattr_get_acl(plan->view, dir, ACL_DEFAULT_NAME, &acl);
    if (result != 0)
        return result;
    inode->attr.mode &= ~ACCESSPERMS | acl_mode(acl);
    if (S_ISDIR(inode->attr.mode))
        result = xattr_add(plan, inode, ACL_DEFAULT_NAME, acl);
    if (result == 0 && acl_is_extended(acl)) {
        struct buffer access = acl_with_mode(acl, inode->attr.mode);
        result = xattr_add(plan, inode, ACL_ACCESS_NAME, buffer_bytes(&access));
        buffer_free(&access);
    }
    return result;
}

int xattr_follow_mode(struct change_plan *plan, const struct inode *inode)
{
    if (!(inode->flags & INODE_ACCESS_ACL))
        return 0;
    struct bytes acl;
    int result = xattr_get_acl(plan->view, inode, ACL_ACCESS_NAME, &acl);
    if (result != 0)
        return result;
    struct buffer access = acl_with_mode(acl, inode->attr.mode);
    xattr_replace(plan, inode, ACL_ACCESS_NAME, buffer_bytes(&access));
    buffer_free(&access);
    return 0;
}

void xattr_drop_capability(struct change_plan *plan, struct inode *inode)
{
    if (inode->flags & INODE_CAPABILITY)
        xattr_delete(plan, inode, CAPABILITY_NAME);
}

int xattr_delete_all(struct change_plan *plan, const struct inode *inode)
{
    if (inode->xattr_count == 0)
        return 0;
    struct row_key key;
    struct scan scan =
        scan_from(plan->view, key_of(&key, TABLE_XATTR, inode->attr.id), KEY_PREFIX_SIZE);
    while (scan_next(&scan))
        plan_delete(plan, scan.row.key);
    return scan.result;
}

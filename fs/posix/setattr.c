#include "fs/posix/setattr.h"

#include "fs/posix/acl.h"
#include "fs/posix/data.h"
#include "fs/posix/permission.h"
#include "fs/posix/xattr.h"

static bool time_is_valid(struct timespec time)
{
    return time.tv_nsec >= 0 && time.tv_nsec < NS_PER_SECOND;
}

int setattr_times(struct inode *inode, unsigned set, const struct fs_attr *values)
{
    if (set & FS_SET_ATIME_NOW)
        inode->attr.atime = inode->attr.ctime;
    else if (set & FS_SET_ATIME)
        inode->attr.atime = values->atime;
    if (set & FS_SET_MTIME_NOW)
        inode->attr.mtime = inode->attr.ctime;
    else if (set & FS_SET_MTIME)
        inode->attr.mtime = values->mtime;
    return time_is_valid(inode->attr.atime) && time_is_valid(inode->attr.mtime) ? 0 : -EINVAL;
}

/* Older clients leave a set-group-id bit that has no group execute, whoever the caller is. */
static bool drops_only_setid(const struct fs_request *request, const struct inode *inode)
{
    struct inode dropped = *inode;
    inode_drop_setid(&dropped, request);
    uint32_t mode = inode->attr.mode, wanted = request->values.mode;
    uint32_t optional = mode & S_IXGRP ? 0 : (mode ^ dropped.attr.mode) & S_ISGID;
    return S_ISREG(mode) && ((mode ^ wanted) & PERMISSION_BITS) != 0 &&
           ((dropped.attr.mode ^ wanted) & PERMISSION_BITS & ~optional) == 0;
}

static int permit_setattr(struct change_plan *plan, const struct inode *inode, unsigned set)
{
    const struct fs_caller *caller = &plan->request->caller;
    const struct fs_attr *values = &plan->request->values;
    if (caller_is_privileged(caller))
        return 0;
    if (caller_owns(caller, inode)) {
        if ((set & FS_SET_UID) && values->uid != inode->attr.uid)
            return -EPERM;
        if ((set & FS_SET_GID) && values->gid != inode->attr.gid &&
            !caller_in_group(caller, values->gid))
            return -EPERM;
        return 0;
    }

    /* An NFS client drops the set-id bits itself before it writes, as a write would. */
    bool only_drops = drops_only_setid(plan->request, inode);
    if ((set & (FS_SET_UID | FS_SET_GID | FS_SET_ATIME | FS_SET_MTIME)) ||
        ((set & FS_SET_MODE) && !only_drops))
        return -EPERM;
    int result = permit(plan->view, caller, inode, W_OK);
    return result == -EACCES && (set & FS_SET_MODE) ? -EPERM : result;
}

/* With nothing to set, FS_KILL_SETID is the kernel announcing a write, or chown(-1, -1), for which
 * it checks no permission. */
static bool may_drop_setid(struct change_plan *plan, const struct inode *inode)
{
    struct fs_caller caller = plan->request->caller;
    caller.permitted = false;
    return permit_data(plan->view, &caller, inode, W_OK) == 0;
}

static int set_owner_and_mode(struct change_plan *plan, struct inode *inode, unsigned set)
{
    const struct fs_request *request = plan->request;
    bool bare_kill = set == 0 && (request->flags & FS_KILL_SETID) && may_drop_setid(plan, inode);
    if (!S_ISDIR(inode->attr.mode) && ((set & (FS_SET_UID | FS_SET_GID)) || bare_kill)) {
        inode_drop_setid(inode, request);
        xattr_drop_capability(plan, inode);
    }
    if (set & FS_SET_UID)
        inode->attr.uid = request->values.uid;
    if (set & FS_SET_GID)
        inode->attr.gid = request->values.gid;
    /* The mode of a symbolic link means nothing. */
    if (!(set & FS_SET_MODE) || S_ISLNK(inode->attr.mode))
        return 0;
    inode->attr.mode = (inode->attr.mode & S_IFMT) | (request->values.mode & PERMISSION_BITS);
    if (!caller_may_setgid(&request->caller, inode->attr.gid))
        inode->attr.mode &= ~S_ISGID;
    return xattr_follow_mode(plan, inode);
}

int setattr_apply(struct change_plan *plan, struct inode *inode, unsigned set)
{
    struct fs_request *request = plan->request;
    uint64_t old_size = inode->attr.size;
    if ((set & FS_SET_SIZE) && !S_ISREG(inode->attr.mode))
        return S_ISDIR(inode->attr.mode) ? -EISDIR : -EINVAL;
    int result = permit_setattr(plan, inode, set);
    if (result != 0)
        return result;

    inode_changed(inode, plan->context->now_ns);
    if (set & FS_SET_SIZE) {
        result = data_resize(plan, inode, request->values.size);
        plan_drop_privileges(plan, inode);
        inode->attr.mtime = inode->attr.ctime;
    }
    if (result == 0)
        result = set_owner_and_mode(plan, inode, set);
    if (result == 0)
        result = setattr_times(inode, set, &request->values);
    if (result != 0)
        return result;
    inode->flags &= ~INODE_VERIFIER;
    inode_put(plan->change, inode);
    request->attr = inode_attr(plan->view, inode);
    if ((set & FS_SET_SIZE) && inode->attr.size <= old_size)
        request->attr.used_bytes =
            MIN(request->attr.used_bytes, roundup(inode->attr.size, FS_BLOCK_SIZE));
    return 0;
}

int plan_setattr(struct change_plan *plan)
{
    struct fs_request *request = plan->request;
    struct inode inode;
    int result = inode_get(plan->view, request->file, &inode);
    if (result != 0)
        return result;
    request->attr = request->before = inode_attr(plan->view, &inode);
    if ((request->set & FS_IF_CTIME) && (inode.attr.ctime.tv_sec != request->values.ctime.tv_sec ||
                                         inode.attr.ctime.tv_nsec != request->values.ctime.tv_nsec))
        return -ECANCELED;
    unsigned set = request->set & ~FS_IF_CTIME;
    if (set == 0 && !caller_owns(&request->caller, &inode))
        return 0;
    return setattr_apply(plan, &inode, set);
}

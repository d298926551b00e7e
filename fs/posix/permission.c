#include "fs/posix/permission.h"

#include "fs/posix/acl.h"
#include "fs/posix/entry.h"
#include "fs/posix/xattr.h"

bool caller_is_privileged(const struct fs_caller *caller)
{
    return caller->permitted || caller->uid == 0;
}

bool caller_owns(const struct fs_caller *caller, const struct inode *inode)
{
    return caller_is_privileged(caller) || caller->uid == inode->attr.uid;
}

bool caller_may_setgid(const struct fs_caller *caller, uint32_t gid)
{
    return caller_is_privileged(caller) || caller_in_group(caller, gid);
}

int permit(struct view *view, const struct fs_caller *caller, const struct inode *inode,
           unsigned want)
{
    uint32_t mode = inode->attr.mode;
    if (caller->permitted)
        return 0;
    if (caller->uid == 0)
        return !(want & X_OK) || S_ISDIR(mode) || (mode & (S_IXUSR | S_IXGRP | S_IXOTH)) ? 0
                                                                                         : -EACCES;

    if (caller->uid == inode->attr.uid) {
        mode >>= 6;
    } else if (inode->flags & INODE_ACCESS_ACL) {
        struct bytes acl;
        int result = xattr_get_acl(view, inode, ACL_ACCESS_NAME, &acl);
        if (result != 0)
            return result;
        return acl_allows(acl, inode->attr.gid, caller, want) ? 0 : -EACCES;
    } else if (caller_in_group(caller, inode->attr.gid)) {
        mode >>= 3;
    }
    return (mode & want) == want ? 0 : -EACCES;
}

int permit_data(struct view *view, const struct fs_caller *caller, const struct inode *inode,
                unsigned want)
{
    if (caller_owns(caller, inode))
        return 0;
    int result = permit(view, caller, inode, want);
    return result == -EACCES && want == R_OK ? permit(view, caller, inode, X_OK) : result;
}

int permit_removal(struct view *view, const struct fs_caller *caller, const struct inode *dir,
                   const struct inode *inode)
{
    int result = permit(view, caller, dir, W_OK | X_OK);
    if (result == 0 && (dir->attr.mode & S_ISVTX) && !caller_owns(caller, dir) &&
        !caller_owns(caller, inode))
        return -EPERM;
    return result;
}

int folder_enter(struct view *view, const struct fs_caller *caller, file_id file, const char *name,
                 struct inode *dir)
{
    int result = inode_get(view, file, dir);
    if (result != 0)
        return result;
    if (!S_ISDIR(dir->attr.mode))
        return -ENOTDIR;
    result = permit(view, caller, dir, X_OK);
    if (result == 0)
        result = name_check(name);
    return result == 0 && dir->attr.nlink == 0 ? -ENOENT : result;
}

static bool is_root_or_member(const struct fs_request *request, uint32_t gid)
{
    return request->caller.uid == 0 || caller_in_group(&request->caller, gid) ||
           (request->is_member != NULL && request->is_member(request, gid));
}

void inode_drop_setid(struct inode *inode, const struct fs_request *request)
{
    uint32_t mode = inode->attr.mode & ~S_ISUID;
    /* Without group execute the bit grants nothing, and stays for whoever could have set it. */
    if ((mode & S_ISGID) && ((mode & S_IXGRP) || !is_root_or_member(request, inode->attr.gid)))
        mode &= ~S_ISGID;
    inode->attr.mode = mode;
}

void plan_drop_privileges(struct change_plan *plan, struct inode *inode)
{
    if ((plan->request->flags & FS_KILL_SETID) || !caller_is_privileged(&plan->request->caller))
        inode_drop_setid(inode, plan->request);
    xattr_drop_capability(plan, inode);
}

#include "fs/posix/names.h"

#include "fs/posix/permission.h"
#include "fs/posix/setattr.h"
#include "fs/posix/sharing/head.h"
#include "fs/posix/sharing/keep.h"
#include "fs/posix/xattr.h"

#define REAP_FILES_MAX 256
#define REAP_BYTES_MAX (256 * KIB)
#define BULKY_XATTR_BYTES (128 * KIB)
#define KEPT_ROW_BYTES KIB

int place_find(struct change_plan *plan, file_id dir, const char *name, int if_dots,
               struct name_place *place, struct fs_attr *before, struct fs_attr *after)
{
    int result = folder_enter(plan->view, &plan->request->caller, dir, name, &place->dir);
    if (result != 0)
        return result;
    *before = *after = place->dir.attr;
    if (name_is_dots(name))
        return if_dots;
    result = entry_get(plan->view, dir, name, &place->entry);
    if (result != 0)
        return result == -ENOENT ? 0 : result;
    result = inode_get_linked(plan->view, place->entry.file, &place->file);
    return result == 0 && place->file.attr.nlink == 0 ? -EIO : result;
}

static int find_named(struct change_plan *plan, int if_dots, struct name_place *place)
{
    struct fs_request *request = plan->request;
    return place_find(plan, request->dir, request->name, if_dots, place, &request->dir_before,
                      &request->dir_attr);
}

void folder_put(struct change_plan *plan, struct inode *dir, struct fs_attr *after)
{
    inode_modified(dir, plan->context->now_ns);
    inode_put(plan->change, dir);
    *after = dir->attr;
}

static void add_entry(struct change_plan *plan, struct name_place *place, struct inode *inode)
{
    place->entry.cookie = place->dir.next_cookie++;
    entry_put(plan, &place->entry, inode);
    inode_put(plan->change, inode);
    folder_put(plan, &place->dir, &plan->request->dir_attr);
}

static int open_existing(struct change_plan *plan, struct inode *inode)
{
    struct fs_request *request = plan->request;
    if (!S_ISREG(inode->attr.mode) || !S_ISREG(request->values.mode))
        return -EEXIST;
    bool verified = (request->flags & FS_VERIFIED) && (inode->flags & INODE_VERIFIER) &&
                    inode->verifier == request->verifier;
    if (!verified && !(request->flags & FS_OR_OPEN))
        return -EEXIST;
    request->attr = request->before = inode_attr(plan->view, inode);
    return !verified && (request->set & FS_SET_SIZE) ? setattr_apply(plan, inode, FS_SET_SIZE) : 0;
}

static int set_owner(const struct fs_request *request, const struct inode *dir, struct inode *inode)
{
    const struct fs_caller *caller = &request->caller;
    struct fs_attr *attr = &inode->attr;
    bool inherits = dir->attr.mode & S_ISGID;
    attr->uid = caller->uid;
    attr->gid = inherits ? dir->attr.gid : caller->gid;
    /* As in other NFS servers, an owner that the caller could not set afterwards is ignored. */
    if ((request->set & FS_SET_UID) && caller_is_privileged(caller))
        attr->uid = request->values.uid;
    if ((request->set & FS_SET_GID) && caller_may_setgid(caller, request->values.gid))
        attr->gid = request->values.gid;

    if (S_ISDIR(attr->mode))
        attr->mode |= inherits ? S_ISGID : 0;
    else if (!caller_may_setgid(caller, attr->gid))
        attr->mode &= ~S_ISGID;
    return (S_ISCHR(attr->mode) || S_ISBLK(attr->mode)) && !caller_is_privileged(caller) ? -EPERM
                                                                                         : 0;
}

static int make_symlink(struct change_plan *plan, struct inode *inode)
{
    struct row_key key;
    struct bytes target = plan->request->data;
    if (target.size > SYMLINK_SIZE_MAX)
        return -ENAMETOOLONG;
    if (target.size == 0 || memchr(target.data, '\0', target.size) != NULL)
        return -EINVAL;
    inode->attr.mode = S_IFLNK | ACCESSPERMS;
    inode->attr.size = target.size;
    plan_put(plan, key_of(&key, TABLE_SYMLINK, inode->attr.id), target);
    return 0;
}

/* Fills in what depends on the type of the new file. */
static int make_content(struct change_plan *plan, struct inode *dir, struct inode *inode)
{
    const struct fs_request *request = plan->request;
    struct fs_attr *attr = &inode->attr;
    if (S_ISLNK(attr->mode))
        return make_symlink(plan, inode);
    if (S_ISDIR(attr->mode)) {
        if (dir->attr.nlink >= FOLDER_LINKS_MAX)
            return -EMLINK;
        dir->attr.nlink++;
        attr->nlink = 2;
        attr->size = FOLDER_SIZE;
        inode->next_cookie = COOKIE_FIRST;
    } else if (S_ISCHR(attr->mode) || S_ISBLK(attr->mode)) {
        attr->rdev = request->values.rdev;
    } else if (S_ISREG(attr->mode) && (request->set & FS_SET_SIZE)) {
        if (request->values.size > FILE_SIZE_MAX)
            return -EFBIG;
        attr->size = request->values.size;
    }
    return xattr_inherit(plan, dir, inode, request->umask);
}

int plan_create(struct change_plan *plan)
{
    struct fs_request *request = plan->request;
    struct name_place place;
    if (!file_type_is_valid(request->values.mode))
        return -EINVAL;
    int result = find_named(plan, -EEXIST, &place);
    if (result != 0)
        return result;
    if (place.entry.file != 0)
        return open_existing(plan, &place.file);

    struct inode inode = {
        .attr = {.mode = request->values.mode & (S_IFMT | PERMISSION_BITS), .nlink = 1},
        .expect = EXPECT_ABSENT};
    if (request->flags & FS_VERIFIED) {
        inode.flags = INODE_VERIFIER;
        inode.verifier = request->verifier;
    }
    inode_modified(&inode, plan->context->now_ns);
    inode.attr.atime = inode.attr.ctime;
    result = permit(plan->view, &request->caller, &place.dir, W_OK | X_OK);
    if (result == 0)
        result = set_owner(request, &place.dir, &inode);
    if (result == 0)
        result = setattr_times(&inode, request->set, &request->values);
    if (result == 0)
        result = plan_count(plan, COUNTER_FILE_ID, plan->context->first_free_id, &inode.attr.id);
    if (result == 0)
        result = make_content(plan, &place.dir, &inode);
    if (result != 0)
        return result;
    add_entry(plan, &place, &inode);
    request->attr = inode.attr;
    return 0;
}

int plan_link(struct change_plan *plan)
{
    struct fs_request *request = plan->request;
    struct inode inode;
    struct name_place place;
    int result = inode_get(plan->view, request->file, &inode);
    if (result == 0)
        result = find_named(plan, -EEXIST, &place);
    if (result != 0)
        return result;
    request->attr = inode_attr(plan->view, &inode);
    if (place.entry.file != 0)
        return -EEXIST;
    result = permit(plan->view, &request->caller, &place.dir, W_OK | X_OK);
    if (result != 0)
        return result;
    if (S_ISDIR(inode.attr.mode))
        return -EPERM;
    if (inode.attr.nlink == 0)
        return -ENOENT;
    if (inode.attr.nlink >= FS_LINKS_MAX)
        return -EMLINK;

    inode.attr.nlink++;
    inode_changed(&inode, plan->context->now_ns);
    add_entry(plan, &place, &inode);
    request->attr = inode_attr(plan->view, &inode);
    return 0;
}

static int destroy(struct change_plan *plan, const struct inode *inode)
{
    struct row_key key;
    plan_delete(plan, key_of(&key, TABLE_INODE, inode->attr.id));
    if (S_ISLNK(inode->attr.mode))
        plan_delete(plan, key_of(&key, TABLE_SYMLINK, inode->attr.id));
    int result = S_ISREG(inode->attr.mode) ? head_remove(plan, inode) : 0;
    return result != 0 ? result : xattr_delete_all(plan, inode);
}

/* What a snapshot keeps of deleted xattrs goes into the change, so many large ones go in several.
 */
static bool has_bulky_xattrs(struct change_plan *plan, const struct inode *inode)
{
    if (plan->draft == NULL || inode->xattr_count == 0)
        return false;
    struct pass pass = pass_of(plan);
    struct row_key key;
    size_t bytes = 0;
    struct scan scan =
        scan_from(plan->view, key_of(&key, TABLE_XATTR, inode->attr.id), KEY_PREFIX_SIZE);
    while (bytes <= BULKY_XATTR_BYTES && scan_next(&scan))
        bytes += KEPT_ROW_BYTES + scan.row.value.size;
    return bytes > BULKY_XATTR_BYTES && keep_is_due(&pass, inode->attr.id);
}

static int shed_xattr(struct change_plan *plan, struct inode *inode)
{
    struct row_key key;
    struct row row;
    int result =
        view_seek(plan->view, key_of(&key, TABLE_XATTR, inode->attr.id), KEY_PREFIX_SIZE, &row);
    if (result != 0)
        return result;
    plan_delete(plan, row.key);
    inode->xattr_count--;
    inode->xattr_name_bytes -= key_tail(row.key).size + 1;
    inode_put(plan->change, inode);
    return 0;
}

static bool is_held(struct change_plan *plan, file_id file)
{
    return plan->context->observers != NULL && fs_is_held(plan->context->observers, file);
}

int file_drop_link(struct change_plan *plan, struct inode *inode)
{
    inode->attr.nlink = S_ISDIR(inode->attr.mode) ? 0 : inode->attr.nlink - 1;
    inode_changed(inode, plan->context->now_ns);
    if (inode->attr.nlink == 0) {
        struct row_key key;
        bool held = is_held(plan, inode->attr.id);
        if (!held && !has_bulky_xattrs(plan, inode))
            return destroy(plan, inode);
        plan->context->left_orphan |= !held;
        plan_put(plan, key_of(&key, TABLE_ORPHAN, inode->attr.id), (struct bytes){0});
    }
    inode_put(plan->change, inode);
    return 0;
}

int plan_remove(struct change_plan *plan)
{
    struct fs_request *request = plan->request;
    bool folder = request->op == FS_RMDIR;
    bool parent = request->name != NULL && strcmp(request->name, "..") == 0;
    struct name_place place;
    int result = find_named(plan, !folder ? -EISDIR : parent ? -ENOTEMPTY : -EINVAL, &place);
    if (result != 0)
        return result;
    if (place.entry.file == 0)
        return -ENOENT;
    result = permit_removal(plan->view, &request->caller, &place.dir, &place.file);
    if (result == 0 && S_ISDIR(place.file.attr.mode) != folder)
        result = folder ? -ENOTDIR : -EISDIR;
    if (result == 0 && folder)
        result = folder_check_empty(plan->view, place.entry.file);
    if (result != 0)
        return result;

    entry_delete(plan, &place.entry);
    if (folder)
        place.dir.attr.nlink--;
    folder_put(plan, &place.dir, &request->dir_attr);
    result = file_drop_link(plan, &place.file);
    request->attr =
        place.file.attr.nlink > 0 ? inode_attr(plan->view, &place.file) : place.file.attr;
    return result;
}

int plan_reap(struct change_plan *plan)
{
    struct row_key key;
    struct scan scan = scan_from(plan->view, key_of(&key, TABLE_ORPHAN, 0), 1);
    unsigned count = 0;
    while (scan_next(&scan)) {
        if (scan.row.key.size != KEY_PREFIX_SIZE)
            return -EIO;
        file_id file = posix_row_owner(scan.row.key);
        if (is_held(plan, file))
            continue;
        if (count++ == REAP_FILES_MAX || plan->change->size > REAP_BYTES_MAX)
            return 0;
        struct inode inode;
        size_t start = plan->change->size;
        int result = inode_get_linked(plan->view, file, &inode);
        if (result == 0 && has_bulky_xattrs(plan, &inode))
            return shed_xattr(plan, &inode);
        if (result == 0)
            result = inode.attr.nlink == 0 ? destroy(plan, &inode) : -EIO;
        if (result != 0)
            return result;
        plan_delete(plan, scan.row.key);
        if (plan->draft != NULL && (result = keep_changed_rows(plan, start)) != 0)
            return result;
    }
    plan->request->at_end = scan.result == 0;
    return scan.result;
}

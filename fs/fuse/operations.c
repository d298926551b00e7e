/* The kernel's operations as requests, and their results as answers. There is no fsync: what has
 * been answered is durable, and the kernel stops asking once it hears ENOSYS. */
#include <limits.h>
#include <stdio.h>

#include "fs/fuse/cache.h"
#include "fs/fuse/listing.h"
#include "fs/fuse/locks.h"
#include "fs/fuse/notifier.h"
#include "fs/sharing.h"

/* The answer to copy_file_range counts its bytes in 32 bits. */
#define COPY_BYTES_MAX (2 * GIB - FS_BLOCK_SIZE)

static struct mount_call *call_on(fuse_req_t kernel, enum fs_op op, file_id file,
                                  void (*reply)(struct mount_call *call))
{
    struct mount_call *call = call_for(kernel, op, reply);
    call->request.file = file;
    return call;
}

static struct mount_call *call_in(fuse_req_t kernel, enum fs_op op, file_id dir, const char *name,
                                  void (*reply)(struct mount_call *call))
{
    struct mount_call *call = call_for(kernel, op, reply);
    call_set_name(call, dir, name);
    return call;
}

static void reply_nothing(struct mount_call *call)
{
    fuse_reply_err(call->kernel, 0);
}

static void reply_data(struct mount_call *call)
{
    fuse_reply_buf(call->kernel, (const char *)call->request.out, call->request.done_size);
}

static void reply_attr(struct mount_call *call)
{
    /* After a change of size, the space in use is only an estimate. */
    uint64_t cache_us = call->request.set & FS_SET_SIZE ? 0 : call_cache_us(call);
    struct fuse_attr_out out = cache_attr(&call->request.attr, cache_us);
    cache_reply(call, &out, sizeof(out), cache_us);
}

/* libfuse has no field for parallel writes, so the answer is built here. Cached pages are checked
 * against the attributes at each read, and can stay from one open to the next. */
static struct fuse_open_out open_answer(struct mount *mount, file_id file, int flags)
{
    uint32_t direct = flags & O_DIRECT ? FOPEN_DIRECT_IO | FOPEN_PARALLEL_DIRECT_WRITES : 0;
    uint32_t keep = cache_open(mount, file) ? FOPEN_KEEP_CACHE : 0;
    return (struct fuse_open_out){.fh = ++mount->last_handle, .open_flags = keep | direct};
}

static void reply_entry(struct mount_call *call)
{
    const struct fs_request *request = &call->request;
    uint64_t cache_us = call_cache_us(call);
    struct {
        struct fuse_entry_out entry;
        struct fuse_open_out open;
    } out = {.entry =
                 cache_entry(call->mount, request->dir, request->name, &request->attr, cache_us)};
    bool opens = call->open_flags & O_CREAT;
    if (opens)
        out.open = open_answer(call->mount, request->attr.id, call->open_flags);
    if (!cache_reply(call, &out, opens ? sizeof(out) : sizeof(out.entry), cache_us))
        cache_forget(call->mount, request->attr.id, 1);
}

static void op_lookup(fuse_req_t kernel, fuse_ino_t dir, const char *name)
{
    call_submit(call_in(kernel, FS_LOOKUP, dir, name, reply_entry));
}

static void op_forget(fuse_req_t kernel, fuse_ino_t file, uint64_t lookups)
{
    cache_forget(fuse_req_userdata(kernel), file, lookups);
    fuse_reply_none(kernel);
}

static void op_forget_multi(fuse_req_t kernel, size_t count, struct fuse_forget_data *files)
{
    for (size_t i = 0; i < count; i++)
        cache_forget(fuse_req_userdata(kernel), files[i].ino, files[i].nlookup);
    fuse_reply_none(kernel);
}

static void op_getattr(fuse_req_t kernel, fuse_ino_t file, struct fuse_file_info *info)
{
    (void)info;
    call_submit(call_on(kernel, FS_GETATTR, file, reply_attr));
}

static void op_setattr(fuse_req_t kernel, fuse_ino_t file, struct stat *values, int set,
                       struct fuse_file_info *info)
{
    static const struct {
        int kernel;
        unsigned ours;
    } fields[] = {
        {FUSE_SET_ATTR_MODE, FS_SET_MODE},   {FUSE_SET_ATTR_UID, FS_SET_UID},
        {FUSE_SET_ATTR_GID, FS_SET_GID},     {FUSE_SET_ATTR_SIZE, FS_SET_SIZE},
        {FUSE_SET_ATTR_ATIME, FS_SET_ATIME}, {FUSE_SET_ATTR_ATIME_NOW, FS_SET_ATIME_NOW},
        {FUSE_SET_ATTR_MTIME, FS_SET_MTIME}, {FUSE_SET_ATTR_MTIME_NOW, FS_SET_MTIME_NOW},
    };
    (void)info;
    struct mount_call *call = call_on(kernel, FS_SETATTR, file, reply_attr);
    struct fs_request *request = &call->request;
    for (size_t i = 0; i < ARRAY_SIZE(fields); i++)
        request->set |= set & fields[i].kernel ? fields[i].ours : 0;
    /* When all that it wants is to have the set-id bits dropped, the kernel names no field. */
    request->flags = request->set == 0 ? FS_KILL_SETID : call->mount->message_flags;
    request->values = (struct fs_attr){.mode = values->st_mode,
                                       .uid = values->st_uid,
                                       .gid = values->st_gid,
                                       .size = values->st_size,
                                       .atime = values->st_atim,
                                       .mtime = values->st_mtim};
    call_submit(call);
}

static void op_readlink(fuse_req_t kernel, fuse_ino_t file)
{
    struct mount_call *call = call_on(kernel, FS_READLINK, file, reply_data);
    call_set_out(call, PATH_MAX - 1);
    call_submit(call);
}

static struct mount_call *call_create(fuse_req_t kernel, file_id dir, const char *name, mode_t mode)
{
    struct mount_call *call = call_in(kernel, FS_CREATE, dir, name, reply_entry);
    call->request.values.mode = mode;
    call->request.umask = fuse_req_ctx(kernel)->umask;
    return call;
}

static void op_mknod(fuse_req_t kernel, fuse_ino_t dir, const char *name, mode_t mode, dev_t device)
{
    struct mount_call *call = call_create(kernel, dir, name, mode);
    call->request.values.rdev = device;
    call_submit(call);
}

static void op_mkdir(fuse_req_t kernel, fuse_ino_t dir, const char *name, mode_t mode)
{
    call_submit(call_create(kernel, dir, name, S_IFDIR | mode));
}

static void op_symlink(fuse_req_t kernel, const char *target, fuse_ino_t dir, const char *name)
{
    struct mount_call *call = call_create(kernel, dir, name, S_IFLNK);
    call_set_data(call, target, strlen(target));
    call_submit(call);
}

static void op_create(fuse_req_t kernel, fuse_ino_t dir, const char *name, mode_t mode,
                      struct fuse_file_info *info)
{
    struct mount_call *call = call_create(kernel, dir, name, S_IFREG | mode);
    call->open_flags = info->flags | O_CREAT;
    call_submit(call);
}

static void op_link(fuse_req_t kernel, fuse_ino_t file, fuse_ino_t dir, const char *name)
{
    struct mount_call *call = call_in(kernel, FS_LINK, dir, name, reply_entry);
    call->request.file = file;
    call_submit(call);
}

static void op_unlink(fuse_req_t kernel, fuse_ino_t dir, const char *name)
{
    call_submit(call_in(kernel, FS_UNLINK, dir, name, reply_nothing));
}

static void op_rmdir(fuse_req_t kernel, fuse_ino_t dir, const char *name)
{
    call_submit(call_in(kernel, FS_RMDIR, dir, name, reply_nothing));
}

static void reply_rename(struct mount_call *call)
{
    cache_note_name(call->mount, call->request.new_dir, call->request.new_name);
    if (call->request.flags & RENAME_EXCHANGE)
        cache_note_name(call->mount, call->request.dir, call->request.name);
    reply_nothing(call);
}

static void op_rename(fuse_req_t kernel, fuse_ino_t dir, const char *name, fuse_ino_t new_dir,
                      const char *new_name, unsigned flags)
{
    struct mount_call *call = call_in(kernel, FS_RENAME, dir, name, reply_rename);
    call_set_new_name(call, new_dir, new_name);
    call->request.flags = flags;
    call_submit(call);
}

/* The kernel does not expect a change of data to change the mode. */
static void check_mode(struct mount_call *call)
{
    if (call->request.attr.mode != call->request.before.mode)
        notifier_attributes(call->mount->notifier, call->request.file);
}

static void send_open(fuse_req_t kernel, file_id file, int flags)
{
    struct fuse_open_out out = open_answer(fuse_req_userdata(kernel), file, flags);
    fuse_reply_buf(kernel, (const char *)&out, sizeof(out));
}

static void reply_truncated(struct mount_call *call)
{
    check_mode(call);
    send_open(call->kernel, call->request.file, call->open_flags);
}

static void op_open(fuse_req_t kernel, fuse_ino_t file, struct fuse_file_info *info)
{
    if (file_is_in_snapshot(file) && (info->flags & O_ACCMODE) != O_RDONLY) {
        fuse_reply_err(kernel, EROFS);
        return;
    }
    if (!(info->flags & O_TRUNC)) {
        send_open(kernel, file, info->flags);
        return;
    }
    struct mount_call *call = call_on(kernel, FS_SETATTR, file, reply_truncated);
    call->open_flags = info->flags;
    call->request.set = FS_SET_SIZE;
    call->request.flags = call->mount->message_flags;
    call_submit(call);
}

static void op_release(fuse_req_t kernel, fuse_ino_t file, struct fuse_file_info *info)
{
    struct mount *mount = fuse_req_userdata(kernel);
    locks_close(mount, file, info->fh);
    cache_close(mount, file);
    fuse_reply_err(kernel, 0);
}

static void op_read(fuse_req_t kernel, fuse_ino_t file, size_t size, off_t offset,
                    struct fuse_file_info *info)
{
    (void)info;
    struct mount_call *call = call_on(kernel, FS_READ, file, reply_data);
    call->request.offset = offset;
    call->request.flags = FS_NO_USED_BYTES;
    call_set_out(call, size);
    call_submit(call);
}

static void reply_write(struct mount_call *call)
{
    const struct fs_request *request = &call->request;
    struct mount *mount = call->mount;
    check_mode(call);
    fuse_reply_write(call->kernel, request->data.size);
    if (!(request->flags & FS_APPEND) || request->before.size == request->offset)
        return;
    /* The kernel has cached these bytes at the wrong place. */
    struct mount_node *node = nodes_find(&mount->nodes, request->file);
    if (node != NULL)
        cache_stale_pages(mount, node, MIN(request->offset, request->before.size), UINT64_MAX);
}

static void op_write(fuse_req_t kernel, fuse_ino_t file, const char *data, size_t size,
                     off_t offset, struct fuse_file_info *info)
{
    struct mount_call *call = call_on(kernel, FS_WRITE, file, reply_write);
    call->request.offset = offset;
    call->request.flags = FS_NO_USED_BYTES | call->mount->message_flags;
    /* Only the file system knows the end: another front end's write may be on its way. An offset
     * that is not the kernel's end is meant, as with RWF_NOAPPEND or the rest of a split write. */
    if ((info->flags & O_APPEND) && !info->writepage) {
        struct mount_node *node = nodes_find(&call->mount->nodes, file);
        if (node != NULL && (node->changed_elsewhere || node->size == (uint64_t)offset))
            call->request.flags |= FS_APPEND;
    }
    call_set_data(call, data, size);
    call_submit(call);
}

static void reply_fallocate(struct mount_call *call)
{
    check_mode(call);
    reply_nothing(call);
}

static void op_fallocate(fuse_req_t kernel, fuse_ino_t file, int mode, off_t offset, off_t length,
                         struct fuse_file_info *info)
{
    (void)info;
    struct mount_call *call = call_on(kernel, FS_FALLOCATE, file, reply_fallocate);
    call->request.offset = offset;
    call->request.length = length;
    call->request.flags =
        mode | FS_NO_USED_BYTES | (call->request.caller.uid != 0 ? FS_KILL_SETID : 0);
    call_submit(call);
}

static void reply_copy(struct mount_call *call)
{
    check_mode(call);
    fuse_reply_write(call->kernel, call->request.done_size);
}

/* On EOPNOTSUPP the kernel copies the bytes itself, and asks again the next time. */
static void op_copy_file_range(fuse_req_t kernel, fuse_ino_t source, off_t source_offset,
                               struct fuse_file_info *source_info, fuse_ino_t file, off_t offset,
                               struct fuse_file_info *info, size_t length, int flags)
{
    (void)source_info;
    (void)info;
    (void)flags;
    struct mount_call *call = call_on(kernel, FS_CLONE, file, reply_copy);
    call->request.offset = offset;
    call->request.source = source;
    call->request.source_offset = source_offset;
    call->request.length = MIN(length, COPY_BYTES_MAX);
    call->request.flags = call->request.caller.uid != 0 ? FS_KILL_SETID : 0;
    call_submit(call);
}

static void reply_seek(struct mount_call *call)
{
    fuse_reply_lseek(call->kernel, (off_t)call->request.offset);
}

static void op_lseek(fuse_req_t kernel, fuse_ino_t file, off_t offset, int whence,
                     struct fuse_file_info *info)
{
    (void)info;
    struct mount_call *call = call_on(kernel, FS_SEEK, file, reply_seek);
    call->request.offset = offset;
    call->request.flags = whence;
    call_submit(call);
}

static void reply_statfs(struct mount_call *call)
{
    const struct disk_space *space = &call->request.space;
    struct statvfs out = {
        .f_bsize = FS_BLOCK_SIZE,
        .f_frsize = FS_BLOCK_SIZE,
        .f_blocks = space->total_bytes / FS_BLOCK_SIZE,
        .f_bfree = space->free_bytes / FS_BLOCK_SIZE,
        .f_bavail = space->free_bytes / FS_BLOCK_SIZE,
        .f_files = space->total_files,
        .f_ffree = space->free_files,
        .f_namemax = FS_NAME_MAX,
    };
    fuse_reply_statfs(call->kernel, &out);
}

static void op_statfs(fuse_req_t kernel, fuse_ino_t file)
{
    call_submit(call_on(kernel, FS_STATFS, file, reply_statfs));
}

static void reply_xattr(struct mount_call *call)
{
    if (call->request.out_size == 0)
        fuse_reply_xattr(call->kernel, call->request.done_size);
    else
        reply_data(call);
}

static struct mount_call *call_xattr(fuse_req_t kernel, enum fs_op op, file_id file,
                                     const char *name, void (*reply)(struct mount_call *call))
{
    struct mount_call *call = call_on(kernel, op, file, reply);
    call_set_name(call, 0, name);
    return call;
}

static void op_getxattr(fuse_req_t kernel, fuse_ino_t file, const char *name, size_t size)
{
    struct mount_call *call = call_xattr(kernel, FS_GETXATTR, file, name, reply_xattr);
    call_set_out(call, size);
    call_submit(call);
}

static void op_listxattr(fuse_req_t kernel, fuse_ino_t file, size_t size)
{
    struct mount_call *call = call_on(kernel, FS_LISTXATTR, file, reply_xattr);
    call_set_out(call, size);
    call_submit(call);
}

static void op_setxattr(fuse_req_t kernel, fuse_ino_t file, const char *name, const char *value,
                        size_t size, int flags)
{
    struct mount_call *call = call_xattr(kernel, FS_SETXATTR, file, name, reply_nothing);
    call->request.flags = flags | call->mount->message_flags;
    call_set_data(call, value, size);
    call_submit(call);
}

static void op_removexattr(fuse_req_t kernel, fuse_ino_t file, const char *name)
{
    call_submit(call_xattr(kernel, FS_REMOVEXATTR, file, name, reply_nothing));
}

const struct fuse_lowlevel_ops mount_operations = {
    .lookup = op_lookup,
    .forget = op_forget,
    .forget_multi = op_forget_multi,
    .getattr = op_getattr,
    .setattr = op_setattr,
    .readlink = op_readlink,
    .mknod = op_mknod,
    .mkdir = op_mkdir,
    .symlink = op_symlink,
    .create = op_create,
    .link = op_link,
    .unlink = op_unlink,
    .rmdir = op_rmdir,
    .rename = op_rename,
    .open = op_open,
    .read = op_read,
    .write = op_write,
    .fallocate = op_fallocate,
    .copy_file_range = op_copy_file_range,
    .lseek = op_lseek,
    .flush = op_flush,
    .release = op_release,
    .readdir = op_readdir,
    .readdirplus = op_readdirplus,
    .statfs = op_statfs,
    .getxattr = op_getxattr,
    .listxattr = op_listxattr,
    .setxattr = op_setxattr,
    .removexattr = op_removexattr,
    .getlk = op_getlk,
    .setlk = op_setlk,
    .flock = op_flock,
};

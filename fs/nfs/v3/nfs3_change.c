/* The procedures of NFSv3 that change the directory. */
#include <sys/stat.h>
#include <sys/sysmacros.h>

#include "base/units.h"
#include "fs/nfs/v3/nfs3.h"

/* The largest device numbers that Linux, and so the mount, can show. */
#define MAJOR_MAX 0xfffU
#define MINOR_MAX 0xfffffU

static void submit_unless(struct nfs_call *call, int result, enum fs_op op,
                          void (*succeeded)(struct nfs_call *call))
{
    if (result < 0)
        nfs3_fail(call, result);
    else
        nfs3_submit(call, op, succeeded);
}

static struct timespec timespec_of(nfs3_time time)
{
    return (struct timespec){time.seconds, time.nanoseconds};
}

static int take_time(struct fs_request *request, const nfs3_set_time *time, struct timespec *value,
                     unsigned given_flag, unsigned now_flag)
{
    if (time->how == NFS3_SERVER_TIME)
        request->set |= now_flag;
    if (time->how != NFS3_CLIENT_TIME)
        return 0;
    request->set |= given_flag;
    *value = timespec_of(time->nfs3_set_time_u.value);
    return value->tv_nsec < NS_PER_SECOND ? 0 : -EINVAL;
}

/* All ones is how chown(2) says "leave it", and some clients pass that on. */
static void take_number(struct fs_request *request, const nfs3_set_number *number, uint32_t *value,
                        unsigned flag)
{
    if (number->set && number->nfs3_set_number_u.value != UINT32_MAX) {
        request->set |= flag;
        *value = number->nfs3_set_number_u.value;
    }
}

static int take_attr(struct fs_request *request, const nfs3_set_attr *attr)
{
    struct fs_attr *values = &request->values;
    take_number(request, &attr->mode, &values->mode, FS_SET_MODE);
    take_number(request, &attr->uid, &values->uid, FS_SET_UID);
    take_number(request, &attr->gid, &values->gid, FS_SET_GID);
    values->mode &= ALLPERMS;
    if (attr->size.set) {
        request->set |= FS_SET_SIZE;
        values->size = attr->size.nfs3_set_size_u.value;
    }
    int result = take_time(request, &attr->atime, &values->atime, FS_SET_ATIME, FS_SET_ATIME_NOW);
    if (result < 0)
        return result;
    return take_time(request, &attr->mtime, &values->mtime, FS_SET_MTIME, FS_SET_MTIME_NOW);
}

/* For a call whose first handle is the directory that holds the name. */
static int take_where(struct nfs_call *call, const nfs3_where *where)
{
    call->request.dir = call->request.file;
    call->request.file = 0;
    call->request.name = call->name;
    return nfs3_take_name(where->name, call->name);
}

static int take_second_handle(const struct nfs_call *call, span handle, file_id *file)
{
    struct id directory;
    int result = handle_decode(handle, &directory, file);
    return result == 0 && !id_equal(directory, call->export->id) ? -EXDEV : result;
}

static nfs3_wcc file_wcc(const struct nfs_call *call)
{
    return nfs3_wcc_of(call, &call->request.before, &call->request.attr);
}

static nfs3_wcc dir_wcc(const struct nfs_call *call)
{
    return nfs3_wcc_of(call, &call->request.dir_before, &call->request.dir_attr);
}

static void reply_setattr(struct nfs_call *call)
{
    nfs_reply(call, &(nfs3_wcc_result){NFS3_OK, file_wcc(call)});
}

void nfs3_setattr(struct nfs_call *call)
{
    const nfs3_setattr_args *arguments = &nfs3_arguments(call)->setattr;
    struct fs_request *request = &call->request;
    int result = take_attr(request, &arguments->attr);
    if (arguments->guard.check) {
        request->set |= FS_IF_CTIME;
        request->values.ctime = timespec_of(arguments->guard.nfs3_guard_u.ctime);
    }
    submit_unless(call, result, FS_SETATTR, reply_setattr);
}

static void reply_write(struct nfs_call *call)
{
    nfs3_write_ok ok = {
        .wcc = file_wcc(call),
        .count = (u_int)call->request.data.size,
        .committed = NFS3_FILE_SYNC,
        .verifier = nfs3_write_verifier(call),
    };
    nfs_reply(call, &(nfs3_write_result){NFS3_OK, {ok}});
}

void nfs3_write(struct nfs_call *call)
{
    const nfs3_write_args *arguments = &nfs3_arguments(call)->write;
    struct fs_request *request = &call->request;
    request->offset = arguments->offset;
    request->data = (struct bytes){arguments->data.data, MIN(arguments->count, FS_IO_MAX)};
    submit_unless(call, arguments->count > arguments->data.size ? -EINVAL : 0, FS_WRITE,
                  reply_write);
}

static void reply_create(struct nfs_call *call)
{
    uint8_t handle[HANDLE_SIZE];
    const struct fs_attr *attr = &call->request.attr;
    nfs3_create_ok ok = {
        .file = {attr->id != 0, {handle_encode(call->export, attr->id, handle)}},
        .attr = nfs3_after_of(call, attr),
        .dir_wcc = dir_wcc(call),
    };
    nfs_reply(call, &(nfs3_create_result){NFS3_OK, {ok}});
}

/* The arguments of every procedure that creates start with an nfs3_where. */
static void create(struct nfs_call *call, uint32_t type, const nfs3_set_attr *attr)
{
    struct fs_request *request = &call->request;
    request->values.mode = type == S_IFDIR ? S_IRWXU : S_IRUSR | S_IWUSR;
    int result = take_where(call, &nfs3_arguments(call)->where);
    if (result == 0 && attr != NULL)
        result = take_attr(request, attr);
    request->values.mode |= type;
    request->set &= ~(unsigned)FS_SET_MODE;
    if (type != S_IFREG)
        request->set &= ~(unsigned)FS_SET_SIZE;
    /* Some clients name the caller here, whom squashing may since have made someone else. */
    if (request->caller.uid != 0)
        request->set &= ~(unsigned)(FS_SET_UID | FS_SET_GID);
    submit_unless(call, result, FS_CREATE, reply_create);
}

void nfs3_create(struct nfs_call *call)
{
    const nfs3_create_how *how = &nfs3_arguments(call)->create.how;
    if (how->mode == NFS3_EXCLUSIVE) {
        call->request.flags = FS_VERIFIED;
        call->request.verifier = how->nfs3_create_how_u.verifier;
        create(call, S_IFREG, NULL);
    } else {
        call->request.flags = how->mode == NFS3_UNCHECKED ? FS_OR_OPEN : 0;
        create(call, S_IFREG, &how->nfs3_create_how_u.attr);
    }
}

void nfs3_mkdir(struct nfs_call *call)
{
    create(call, S_IFDIR, &nfs3_arguments(call)->mkdir.attr);
}

void nfs3_symlink(struct nfs_call *call)
{
    span target = nfs3_arguments(call)->symlink.target;
    call->request.data = target;
    if (target.size >= NFS3_TARGET_MAX)
        nfs3_fail(call, -ENAMETOOLONG);
    else if (memchr(target.data, '\0', target.size) != NULL)
        nfs3_fail(call, -EINVAL);
    else
        create(call, S_IFLNK, &nfs3_arguments(call)->symlink.attr);
}

void nfs3_mknod(struct nfs_call *call)
{
    const nfs3_node *node = &nfs3_arguments(call)->mknod.what;
    if (node->type == NF3CHR || node->type == NF3BLK) {
        const nfs3_device_node *device = &node->nfs3_node_u.device;
        call->request.values.rdev = makedev(device->rdev.major_number, device->rdev.minor_number);
        if (device->rdev.major_number > MAJOR_MAX || device->rdev.minor_number > MINOR_MAX)
            nfs3_fail(call, -EINVAL);
        else
            create(call, node->type == NF3CHR ? S_IFCHR : S_IFBLK, &device->attr);
    } else if (node->type == NF3SOCK || node->type == NF3FIFO) {
        create(call, node->type == NF3SOCK ? S_IFSOCK : S_IFIFO, &node->nfs3_node_u.attr);
    } else {
        nfs3_fail(call, NFS3_BAD_TYPE);
    }
}

static void reply_remove(struct nfs_call *call)
{
    nfs_reply(call, &(nfs3_wcc_result){NFS3_OK, dir_wcc(call)});
}

void nfs3_remove(struct nfs_call *call)
{
    submit_unless(call, take_where(call, &nfs3_arguments(call)->where),
                  call->rpc.number == NFS3_RMDIR ? FS_RMDIR : FS_UNLINK, reply_remove);
}

static void reply_rename(struct nfs_call *call)
{
    nfs3_wcc to = nfs3_wcc_of(call, &call->request.new_dir_before, &call->request.new_dir_attr);
    nfs_reply(call, &(nfs3_rename_result){NFS3_OK, dir_wcc(call), to});
}

void nfs3_rename(struct nfs_call *call)
{
    const nfs3_rename_args *arguments = &nfs3_arguments(call)->rename;
    call->request.new_name = call->new_name;
    int result = take_where(call, &arguments->from);
    if (result == 0)
        result = take_second_handle(call, arguments->to.dir, &call->request.new_dir);
    if (result == 0)
        result = nfs3_take_name(arguments->to.name, call->new_name);
    submit_unless(call, result, FS_RENAME, reply_rename);
}

static void reply_link(struct nfs_call *call)
{
    nfs3_after attr = nfs3_after_of(call, &call->request.attr);
    nfs_reply(call, &(nfs3_link_result){NFS3_OK, attr, dir_wcc(call)});
}

void nfs3_link(struct nfs_call *call)
{
    const nfs3_where *link = &nfs3_arguments(call)->link.link;
    call->request.name = call->name;
    int result = take_second_handle(call, link->dir, &call->request.dir);
    if (result == 0)
        result = nfs3_take_name(link->name, call->name);
    submit_unless(call, result, FS_LINK, reply_link);
}

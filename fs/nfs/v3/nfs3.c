#include "fs/nfs/v3/nfs3.h"

#include <sys/stat.h>
#include <sys/sysmacros.h>

static nfs3_status status_of(int result)
{
    static const struct {
        int result;
        nfs3_status status;
    } statuses[] = {
        {0, NFS3_OK},
        {-EPERM, NFS3ERR_PERM},
        {-ENOENT, NFS3ERR_NOENT},
        {-ENXIO, NFS3ERR_NXIO},
        {-EACCES, NFS3ERR_ACCES},
        {-EEXIST, NFS3ERR_EXIST},
        {-EXDEV, NFS3ERR_XDEV},
        {-ENODEV, NFS3ERR_NODEV},
        {-ENOTDIR, NFS3ERR_NOTDIR},
        {-EISDIR, NFS3ERR_ISDIR},
        {-EINVAL, NFS3ERR_INVAL},
        {-EBUSY, NFS3ERR_INVAL},
        {-ELOOP, NFS3ERR_INVAL},
        {-EFBIG, NFS3ERR_FBIG},
        {-ENOSPC, NFS3ERR_NOSPC},
        {-EROFS, NFS3ERR_ROFS},
        {-EMLINK, NFS3ERR_MLINK},
        {-ENAMETOOLONG, NFS3ERR_NAMETOOLONG},
        {-ENOTEMPTY, NFS3ERR_NOTEMPTY},
        {-EDQUOT, NFS3ERR_DQUOT},
        {-ESTALE, NFS3ERR_STALE},
        {-EBADF, NFS3ERR_BADHANDLE},
        {-ECANCELED, NFS3ERR_NOT_SYNC},
        {-EOPNOTSUPP, NFS3ERR_NOTSUPP},
        {-ENOPROTOOPT, NFS3ERR_NOTSUPP},
        {NFS3_TOO_SMALL, NFS3ERR_TOOSMALL},
        {NFS3_BAD_TYPE, NFS3ERR_BADTYPE},
        {-EAGAIN, NFS3ERR_JUKEBOX},
    };
    for (size_t i = 0; i < ARRAY_SIZE(statuses); i++) {
        if (statuses[i].result == result)
            return statuses[i].status;
    }
    return NFS3ERR_IO;
}

void nfs3_fail(struct nfs_call *call, int result)
{
    if (result == FS_NOT_SERVING) {
        rpc_leave_unserved(&call->rpc);
        return;
    }
    /* Every result starts with its status, and a failure goes on with optional attributes only.
     * So zeros make this type, the largest of the failures, stand for any of them. */
    nfs3_rename_result failure;
    memset(&failure, 0, sizeof(failure));
    failure.status = status_of(result);
    nfs_reply(call, &failure);
}

/* These say that the client's cache is out of date, and the attributes make it drop that. */
static bool shows_stale_cache(int result)
{
    return result == -ENOENT || result == -EEXIST || result == -ENOTEMPTY || result == -ECANCELED;
}

static void fail_with_attributes(struct nfs_call *call)
{
    const struct fs_request *request = &call->request;
    nfs3_status status = status_of(request->result);
    nfs3_wcc dir = nfs3_wcc_of(call, &request->dir_before, &request->dir_before);
    switch (call->rpc.number) {
    case NFS3_LOOKUP:
        nfs_reply(call, &(nfs3_lookup_result){
                            status, {.dir_attr = nfs3_after_of(call, &request->dir_attr)}});
        break;
    case NFS3_SETATTR:
        nfs_reply(call, &(nfs3_wcc_result){status,
                                           nfs3_wcc_of(call, &request->before, &request->before)});
        break;
    case NFS3_CREATE:
    case NFS3_MKDIR:
    case NFS3_SYMLINK:
    case NFS3_MKNOD:
        nfs_reply(call, &(nfs3_create_result){status, {.dir_wcc = dir}});
        break;
    case NFS3_REMOVE:
    case NFS3_RMDIR:
        nfs_reply(call, &(nfs3_wcc_result){status, dir});
        break;
    case NFS3_RENAME:
        nfs_reply(call, &(nfs3_rename_result){
                            status, dir,
                            nfs3_wcc_of(call, &request->new_dir_before, &request->new_dir_before)});
        break;
    case NFS3_LINK:
        nfs_reply(call, &(nfs3_link_result){.status = status, .dir_wcc = dir});
        break;
    default:
        nfs3_fail(call, request->result);
    }
}

static void on_done(struct fs_request *request)
{
    struct nfs_call *call = call_of(request);
    int result = request->result;
    if (result == 0)
        call->succeeded(call);
    else if (call->rpc.program == &mount3_program.rpc)
        nfs3_fail(call, result == -ESTALE ? -ENOENT : result); /* MOUNT has no such status */
    else if (result == -EISDIR && (request->op == FS_READ || request->op == FS_WRITE))
        nfs3_fail(call, -EINVAL); /* RFC 1813, 3.3.6 and 3.3.7 */
    else if (shows_stale_cache(result))
        fail_with_attributes(call);
    else
        nfs3_fail(call, result);
}

void nfs3_submit(struct nfs_call *call, enum fs_op op, void (*succeeded)(struct nfs_call *call))
{
    call->succeeded = succeeded;
    call->request.op = op;
    call->request.done = on_done;
    call->export->fs->submit(call->export->fs, &call->request);
}

static nfs3_type type_of(uint32_t mode)
{
    switch (mode & S_IFMT) {
    case S_IFDIR:
        return NF3DIR;
    case S_IFBLK:
        return NF3BLK;
    case S_IFCHR:
        return NF3CHR;
    case S_IFLNK:
        return NF3LNK;
    case S_IFSOCK:
        return NF3SOCK;
    case S_IFIFO:
        return NF3FIFO;
    default:
        return NF3REG;
    }
}

static nfs3_time time_of(struct timespec time)
{
    if (time.tv_sec < 0 || time.tv_sec > UINT32_MAX)
        return (nfs3_time){time.tv_sec < 0 ? 0 : UINT32_MAX, 0};
    return (nfs3_time){(u_int)time.tv_sec, (u_int)time.tv_nsec};
}

nfs3_attr nfs3_attr_of(const struct nfs_call *call, const struct fs_attr *attr)
{
    return (nfs3_attr){
        .type = type_of(attr->mode),
        .mode = attr->mode & ALLPERMS,
        .nlink = attr->nlink,
        .uid = attr->uid,
        .gid = attr->gid,
        .size = attr->size,
        .used = attr->used_bytes,
        .rdev = {major(attr->rdev), minor(attr->rdev)},
        .fsid = load_be64(call->export->id.bytes),
        .fileid = attr->id,
        .atime = time_of(attr->atime),
        .mtime = time_of(attr->mtime),
        .ctime = time_of(attr->ctime),
    };
}

nfs3_after nfs3_after_of(const struct nfs_call *call, const struct fs_attr *attr)
{
    return (nfs3_after){attr->id != 0, {nfs3_attr_of(call, attr)}};
}

nfs3_wcc nfs3_wcc_of(const struct nfs_call *call, const struct fs_attr *before,
                     const struct fs_attr *after)
{
    nfs3_old_attr old = {before->size, time_of(before->mtime), time_of(before->ctime)};
    return (nfs3_wcc){{before->id != 0 && after->id != 0, {old}}, nfs3_after_of(call, after)};
}

uint64_t nfs3_write_verifier(const struct nfs_call *call)
{
    return load_be64(call->export->id.bytes + 8);
}

int nfs3_take_name(span name, char text[FS_NAME_MAX + 1])
{
    int result = span_to_text(name, text, FS_NAME_MAX + 1);
    if (result == -EINVAL || (result == 0 && (name.size == 0 || strchr(text, '/') != NULL)))
        return -EACCES;
    return result;
}

static void route(struct nfs_call *call)
{
    struct nfs_export *export = NULL;
    int result = export_of_handle(call, nfs3_arguments(call)->first, &export);
    if (result < 0) {
        nfs3_fail(call, result);
        return;
    }
    /* The client sends it again if it still waits for the answer. */
    if (call->rpc.overdue && (call->procedure->once || call->rpc.number == NFS3_WRITE)) {
        rpc_leave_unserved(&call->rpc);
        return;
    }
    /* Writes are too many to search for a copy in flight, and the file system finds that too. */
    if (call->rpc.number == NFS3_WRITE)
        call->request.retry_id = rpc_fingerprint(&call->rpc);
    rpc_reserve(&call->rpc, nfs3_results_size(call));
    export_take(export, call);
}

#define PROCEDURE(arguments, results, run, once)                                                 \
    {                                                                                            \
        XDR_ROUTINE(xdr_##arguments), XDR_ROUTINE(xdr_nfs3_##results##_result), nfs3_##run, once \
    }

static const struct nfs_procedure procedures[] = {
    [NFS3_GETATTR] = PROCEDURE(span, getattr, getattr, false),
    [NFS3_SETATTR] = PROCEDURE(nfs3_setattr_args, wcc, setattr, true),
    [NFS3_LOOKUP] = PROCEDURE(nfs3_where, lookup, lookup, false),
    [NFS3_ACCESS] = PROCEDURE(nfs3_access_args, access, access, false),
    [NFS3_READLINK] = PROCEDURE(span, readlink, readlink, false),
    [NFS3_READ] = PROCEDURE(nfs3_range_args, read, read, false),
    [NFS3_WRITE] = PROCEDURE(nfs3_write_args, write, write, false),
    [NFS3_CREATE] = PROCEDURE(nfs3_create_args, create, create, true),
    [NFS3_MKDIR] = PROCEDURE(nfs3_mkdir_args, create, mkdir, true),
    [NFS3_SYMLINK] = PROCEDURE(nfs3_symlink_args, create, symlink, true),
    [NFS3_MKNOD] = PROCEDURE(nfs3_mknod_args, create, mknod, true),
    [NFS3_REMOVE] = PROCEDURE(nfs3_where, wcc, remove, true),
    [NFS3_RMDIR] = PROCEDURE(nfs3_where, wcc, remove, true),
    [NFS3_RENAME] = PROCEDURE(nfs3_rename_args, rename, rename, true),
    [NFS3_LINK] = PROCEDURE(nfs3_link_args, link, link, true),
    [NFS3_READDIR] = PROCEDURE(nfs3_readdir_args, readdir, readdir, false),
    [NFS3_READDIRPLUS] = PROCEDURE(nfs3_readdirplus_args, readdir, readdir, false),
    [NFS3_FSSTAT] = PROCEDURE(span, fsstat, fsstat, false),
    [NFS3_FSINFO] = PROCEDURE(span, fsinfo, fsinfo, false),
    [NFS3_PATHCONF] = PROCEDURE(span, pathconf, pathconf, false),
    [NFS3_COMMIT] = PROCEDURE(nfs3_range_args, commit, commit, false),
};

const struct nfs_program nfs3_program = {
    .rpc =
        {
            .number = NFS_PROGRAM,
            .version = 3,
            .tcp_only = true,
            .serve = nfs_serve,
            .problem_if_taken = nfs_problem_if_taken,
        },
    .procedures = procedures,
    .procedure_count = ARRAY_SIZE(procedures),
    .route = route,
};

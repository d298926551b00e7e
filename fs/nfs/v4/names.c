/* The operations that change names and attributes. */
#include <linux/limits.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>

#include "fs/nfs/v4/attributes.h"
#include "fs/nfs/v4/operations.h"
#include "fs/nfs/v4/state.h"

/* The largest device numbers that Linux, and so the mount, can show. */
#define MAJOR_MAX 0xfffU
#define MINOR_MAX 0xfffffU

static nfs4_status put_folder_change(struct compound *compound)
{
    const struct fs_request *request = request_of(compound);
    put_change_info(&compound->reply, &request->dir_before, &request->dir_attr);
    return NFS4_OK;
}

static nfs4_status put_created(struct compound *compound)
{
    struct bitmap set = arguments_of(compound)->attributes.which;
    bitmap_drop(&set, FATTR4_SIZE);
    put_folder_change(compound);
    put_bitmap(&compound->reply, &set);
    compound_set_file(compound, request_of(compound)->attr.id);
    /* A copy of the call has come after the file was removed again. */
    return compound->current.id != 0 ? NFS4_OK : NFS4ERR_STALE;
}

nfs4_status nfs4_create(struct compound *compound)
{
    static const uint32_t formats[] = {
        [NF4DIR] = S_IFDIR, [NF4BLK] = S_IFBLK,   [NF4CHR] = S_IFCHR,
        [NF4LNK] = S_IFLNK, [NF4SOCK] = S_IFSOCK, [NF4FIFO] = S_IFIFO};
    const struct arguments *arguments = arguments_of(compound);
    if (arguments->create.type >= ARRAY_SIZE(formats) || formats[arguments->create.type] == 0)
        return NFS4ERR_BADTYPE;
    if (arguments->create.major > MAJOR_MAX || arguments->create.minor > MINOR_MAX ||
        (arguments->create.type == NF4LNK && arguments->create.target.size == 0))
        return NFS4ERR_INVAL;
    struct fs_request *request = request_of(compound);
    nfs4_status status = nfs4_request_name(compound, FS_CREATE);
    if (status == NFS4_OK)
        status = fattr_take_initial(compound, &arguments->attributes,
                                    formats[arguments->create.type], request);
    request->values.rdev = makedev(arguments->create.major, arguments->create.minor);
    request->data = arguments->create.target;
    return status != NFS4_OK ? status : nfs4_submit(compound, put_created);
}

static nfs4_status remove_if_folder(struct compound *compound)
{
    int result = request_of(compound)->result;
    if (result != -EISDIR)
        return result < 0 ? nfs4_fail(compound, result) : put_folder_change(compound);
    nfs4_request_name(compound, FS_RMDIR);
    return nfs4_submit(compound, put_folder_change);
}

/* A file keeps its name while another client denies writing to it (RFC 8881, 18.25.4). The call's
 * request has just looked that name up. */
static const int *veto_of(const struct compound *compound)
{
    static const int in_use = -ETXTBSY;
    const struct fs_request *found = request_of(compound);
    bool kept = found->result == 0 && compound->holder != NULL &&
                states_protect(compound->holder, found->attr.id);
    return kept ? &in_use : compound->blank.veto;
}

/* The one operation is for every type of file. */
static nfs4_status remove_name(struct compound *compound)
{
    const int *veto = veto_of(compound);
    nfs4_request_name(compound, FS_UNLINK);
    request_of(compound)->veto = veto;
    return nfs4_try(compound, remove_if_folder);
}

nfs4_status nfs4_remove(struct compound *compound)
{
    nfs4_status status = nfs4_request_name(compound, FS_LOOKUP);
    return status != NFS4_OK ? status : nfs4_try(compound, remove_name);
}

/* A target of the wrong kind, or one that is not empty, just "exists" (RFC 8881, 18.26.3). */
static nfs4_status put_renamed(struct compound *compound)
{
    const struct fs_request *request = request_of(compound);
    bool in_folders = request->dir_before.id != 0 && request->new_dir_before.id != 0;
    if (request->result == -EISDIR || request->result == -ENOTEMPTY ||
        (request->result == -ENOTDIR && in_folders))
        return NFS4ERR_EXIST;
    if (request->result < 0)
        return nfs4_fail(compound, request->result);
    put_folder_change(compound);
    put_change_info(&compound->reply, &request->new_dir_before, &request->new_dir_attr);
    return NFS4_OK;
}

static nfs4_status move_name(struct compound *compound)
{
    const int *veto = veto_of(compound);
    struct fs_request *request = request_of(compound);
    nfs4_request_name(compound, FS_RENAME);
    request->dir = compound->saved.id;
    request->new_dir = compound->current.id;
    request->new_name = compound->call->new_name;
    request->veto = veto;
    return nfs4_try(compound, put_renamed);
}

nfs4_status nfs4_rename(struct compound *compound)
{
    nfs4_status status = nfs4_request_name(compound, FS_LOOKUP);
    if (status == NFS4_OK)
        status = nfs4_take_name(arguments_of(compound)->bytes, compound->call->new_name);
    request_of(compound)->name = compound->call->new_name;
    return status != NFS4_OK ? status : nfs4_try(compound, move_name);
}

static nfs4_status link_unless_folder(struct compound *compound)
{
    if (S_ISDIR(request_of(compound)->attr.mode))
        return NFS4ERR_ISDIR;
    nfs4_status status = nfs4_request_name(compound, FS_LINK);
    request_of(compound)->file = compound->saved.id;
    return status != NFS4_OK ? status : nfs4_submit(compound, put_folder_change);
}

nfs4_status nfs4_link(struct compound *compound)
{
    nfs4_request(compound, FS_GETATTR)->file = compound->saved.id;
    return nfs4_submit(compound, link_unless_folder);
}

static nfs4_status put_attributes_set(struct compound *compound)
{
    put_bitmap(&compound->reply, &arguments_of(compound)->attributes.which);
    return NFS4_OK;
}

nfs4_status nfs4_setattr(struct compound *compound)
{
    const struct arguments *arguments = arguments_of(compound);
    struct fs_request *request = nfs4_request(compound, FS_SETATTR);
    nfs4_status status = fattr_take(compound, &arguments->attributes, request);
    if (status == NFS4_OK && (request->set & FS_SET_SIZE))
        status = nfs4_permit_io(compound, &compound->current, arguments->stateid, SHARE_WRITE);
    return status != NFS4_OK ? status : nfs4_submit(compound, put_attributes_set);
}

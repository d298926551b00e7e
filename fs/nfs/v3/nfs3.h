/* What the procedures of NFSv3 share. They run on the directory's thread, and the request's `file`
 * is the call's first handle. */
#pragma once

#include "fs/nfs/v3/nfs3_xdr.h"
#include "fs/nfs/v3/v3.h"

#define NFS3_IO_HEAD_SIZE 104 /* results before the data of a READ, the longest such head */
#define NFS3_READDIR_MAX (256 * KIB)
#define NFS3_TARGET_MAX 4096
#define NFS3_TOO_SMALL (-ENOBUFS)
#define NFS3_BAD_TYPE (-EPROTOTYPE)

union nfs3_arguments {
    span first; /* a handle for NFS, a path for MOUNT */
    nfs3_where where;
    nfs3_setattr_args setattr;
    nfs3_access_args access;
    nfs3_range_args range;
    nfs3_write_args write;
    nfs3_create_args create;
    nfs3_mkdir_args mkdir;
    nfs3_symlink_args symlink;
    nfs3_mknod_args mknod;
    nfs3_rename_args rename;
    nfs3_link_args link;
    nfs3_readdirplus_args readdir;
};

_Static_assert(sizeof(union nfs3_arguments) <= NFS_ARGUMENTS_SIZE, "they are decoded in the call");

static inline union nfs3_arguments *nfs3_arguments(const struct nfs_call *call)
{
    return (union nfs3_arguments *)call->arguments;
}

/* Ends the call with an error, or unserved for FS_NOT_SERVING. */
void nfs3_fail(struct nfs_call *call, int result);
/* Submits the call's request. If it fails, so does the call. */
void nfs3_submit(struct nfs_call *call, enum fs_op op, void (*succeeded)(struct nfs_call *call));

nfs3_attr nfs3_attr_of(const struct nfs_call *call, const struct fs_attr *attr);
nfs3_after nfs3_after_of(const struct nfs_call *call, const struct fs_attr *attr);
nfs3_wcc nfs3_wcc_of(const struct nfs_call *call, const struct fs_attr *before,
                     const struct fs_attr *after);
/* Every write is durable at once, so the verifier never has a loss to reveal. */
uint64_t nfs3_write_verifier(const struct nfs_call *call);
/* Copies one component of a path. RFC 1813, 3.2, wants -EACCES for a name that cannot be one. */
int nfs3_take_name(span name, char text[FS_NAME_MAX + 1]);
/* How many bytes of results the call may have, if that can be many. Any thread. */
size_t nfs3_results_size(const struct nfs_call *call);

void nfs3_getattr(struct nfs_call *call);
void nfs3_lookup(struct nfs_call *call);
void nfs3_access(struct nfs_call *call);
void nfs3_readlink(struct nfs_call *call);
void nfs3_read(struct nfs_call *call);
void nfs3_readdir(struct nfs_call *call);
void nfs3_fsstat(struct nfs_call *call);
void nfs3_fsinfo(struct nfs_call *call);
void nfs3_pathconf(struct nfs_call *call);
void nfs3_commit(struct nfs_call *call);

void nfs3_setattr(struct nfs_call *call);
void nfs3_write(struct nfs_call *call);
void nfs3_create(struct nfs_call *call);
void nfs3_mkdir(struct nfs_call *call);
void nfs3_symlink(struct nfs_call *call);
void nfs3_mknod(struct nfs_call *call);
void nfs3_remove(struct nfs_call *call);
void nfs3_rename(struct nfs_call *call);
void nfs3_link(struct nfs_call *call);

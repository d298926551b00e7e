/* What the procedures of NFSv3 share. They run on the directory's thread, and the request's `file`
 * is the call's first handle. */
#pragma once

#include "fs/nfs/export.h"

#define NFS3_IO_HEAD_SIZE 104 /* results before the data of a READ, the longest such head */
#define NFS3_READDIR_MAX (256 * KIB)
#define NFS3_TARGET_MAX 4096
#define NFS3_TOO_SMALL (-ENOBUFS)
#define NFS3_BAD_TYPE (-EPROTOTYPE)

/* Ends the call with an error, or unserved for FS_NOT_SERVING. */
void nfs3_fail(struct rpc_call *call, int result);
/* Submits the call's request. If it fails, so does the call. */
void nfs3_submit(struct rpc_call *call, enum fs_op op, void (*succeeded)(struct rpc_call *call));

nfs3_attr nfs3_attr_of(const struct rpc_call *call, const struct fs_attr *attr);
nfs3_after nfs3_after_of(const struct rpc_call *call, const struct fs_attr *attr);
nfs3_wcc nfs3_wcc_of(const struct rpc_call *call, const struct fs_attr *before,
                     const struct fs_attr *after);
/* Every write is durable at once, so the verifier never has a loss to reveal. */
uint64_t nfs3_write_verifier(const struct rpc_call *call);
/* Copies one component of a path. RFC 1813, 3.2, wants -EACCES for a name that cannot be one. */
int nfs3_take_name(span name, char text[FS_NAME_MAX + 1]);
/* How many bytes of results the call may have, if that can be many. Any thread. */
size_t nfs3_results_size(const struct rpc_call *call);

void nfs3_getattr(struct rpc_call *call);
void nfs3_lookup(struct rpc_call *call);
void nfs3_access(struct rpc_call *call);
void nfs3_readlink(struct rpc_call *call);
void nfs3_read(struct rpc_call *call);
void nfs3_readdir(struct rpc_call *call);
void nfs3_fsstat(struct rpc_call *call);
void nfs3_fsinfo(struct rpc_call *call);
void nfs3_pathconf(struct rpc_call *call);
void nfs3_commit(struct rpc_call *call);

void nfs3_setattr(struct rpc_call *call);
void nfs3_write(struct rpc_call *call);
void nfs3_create(struct rpc_call *call);
void nfs3_mkdir(struct rpc_call *call);
void nfs3_symlink(struct rpc_call *call);
void nfs3_mknod(struct rpc_call *call);
void nfs3_remove(struct rpc_call *call);
void nfs3_rename(struct rpc_call *call);
void nfs3_link(struct rpc_call *call);

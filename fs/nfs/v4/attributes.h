/* File attributes and handles, to and from the wire. Owners are numbers. */
#pragma once

#include "fs/nfs/v4/compound.h"

#define FATTR_SIZE_MAX 512

/* What the attributes of a file of the current file's directory are made from. */
struct described_file {
    const struct fs_attr *attr; /* with `partial`, only its id and type count */
    bool partial;
    struct disk_space space;
};

/* The fileid that a directory's root has in the pseudo root. */
uint64_t mount_point_of(struct id directory);
void put_handle(struct buffer *buffer, struct id directory, file_id file);
/* -EBADF if no replicafs made it. */
int parse_handle(struct bytes handle, struct nfs4_file *file);

/* The ctime, which always moves forward, and is equal on both nodes. */
uint64_t change_of(const struct fs_attr *attr);
/* Either may be missing, as after a replay. */
void put_change_info(struct buffer *buffer, const struct fs_attr *before,
                     const struct fs_attr *after);

/* NFS4ERR_INVAL if one of these can only be set. */
nfs4_status fattr_check_readable(const struct bitmap *which);
bool fattr_supports(const struct compound *compound, const struct bitmap *which);
bool fattr_needs_space(const struct bitmap *which);
/* Appends the bitmap and the values of those that there are. */
void fattr_put(struct buffer *buffer, const struct compound *compound, const struct bitmap *which,
               const struct described_file *file);
/* Fills the request's `set`, `values` and `umask`. */
nfs4_status fattr_take(const struct compound *compound, const struct fattr *fattr,
                       struct fs_request *request);
/* Likewise for an FS_CREATE of this type, whose size is left out of `set`. */
nfs4_status fattr_take_initial(const struct compound *compound, const struct fattr *fattr,
                               uint32_t type, struct fs_request *request);

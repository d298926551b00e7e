/* A file's own row. */
#pragma once

#include <sys/stat.h>

#include "base/units.h"
#include "fs/posix/layout.h"

#define PERMISSION_BITS 07777

/* The first three spare the hot paths a search among the xattrs. */
enum {
    INODE_ACCESS_ACL = 1 << 0,
    INODE_DEFAULT_ACL = 1 << 1,
    INODE_CAPABILITY = 1 << 2,
    INODE_VERIFIER = 1 << 3, /* made by FS_VERIFIED, and its attributes not set since */
};

struct inode {
    struct fs_attr attr; /* without used_bytes, which each store knows for itself */
    /* The newest entry made for the file. That of a folder is always there. */
    file_id parent;
    uint64_t cookie;
    uint64_t next_cookie; /* of a folder */
    uint64_t verifier;
    uint32_t flags;
    uint32_t xattr_count, xattr_name_bytes;
    /* Zero, unless its blocks have to be looked up through layers; see sharing/layer.h. */
    file_id layer;
    uint64_t inherited_blocks; /* an estimate of those that lie under that layer */
    uint64_t expect;           /* not stored: what the row was when it was read */
};

/* Where the store has the blocks that a regular file has written last. */
static inline file_id inode_layer(const struct inode *inode)
{
    return inode->layer != 0 ? inode->layer : inode->attr.id;
}

bool file_type_is_valid(uint32_t mode);

/* -ESTALE if there is no such file. */
int inode_get(struct view *view, file_id file, struct inode *inode);
/* For a file that another row names, and that therefore must exist. */
int inode_get_linked(struct view *view, file_id file, struct inode *inode);
/* -EISDIR or -EINVAL for the other types. */
int inode_get_regular(struct view *view, file_id file, struct inode *inode);
void inode_put(struct buffer *change, const struct inode *inode);
int inode_decode(struct bytes value, file_id file, struct inode *inode);
void inode_encode(struct buffer *row, const struct inode *inode);
/* The attributes as a caller sees them. */
struct fs_attr inode_attr(struct view *view, const struct inode *inode);

/* Moves ctime to now, and always forward: clients tell changes apart by it. */
void inode_changed(struct inode *inode, int64_t now_ns);
/* Moves mtime as well. */
void inode_modified(struct inode *inode, int64_t now_ns);

void put_attr(struct buffer *buffer, const struct fs_attr *attr);
void get_attr(struct reader *reader, struct fs_attr *attr);

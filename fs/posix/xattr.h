/* Extended attributes, and the ACLs among them. The caller writes an inode that these change. */
#pragma once

#include "fs/posix/inode.h"

int query_getxattr(struct posix_context *context, struct fs_request *request);
int query_listxattr(struct posix_context *context, struct fs_request *request);
int plan_setxattr(struct change_plan *plan);
int plan_removexattr(struct change_plan *plan);

/* For an ACL that the inode's flags say is there. */
int xattr_get_acl(struct view *view, const struct inode *inode, const char *name,
                  struct bytes *acl);
/* Narrows a new file's mode by the folder's default ACL, which it inherits, or else by `umask`. */
int xattr_inherit(struct change_plan *plan, const struct inode *dir, struct inode *inode,
                  unsigned umask);
/* Brings the access ACL in line with a new mode. */
int xattr_follow_mode(struct change_plan *plan, const struct inode *inode);
void xattr_drop_capability(struct change_plan *plan, struct inode *inode);
int xattr_delete_all(struct change_plan *plan, const struct inode *inode);

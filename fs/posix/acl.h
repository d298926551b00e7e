/* POSIX ACLs, in the form in which Linux passes them as xattrs. */
#pragma once

#include "fs/request.h"

/* The others take only an ACL that has passed this. */
bool acl_is_valid(struct bytes acl);
/* An ACL with no entries stands for none. */
bool acl_is_empty(struct bytes acl);
/* Whether it says more than a mode can. */
bool acl_is_extended(struct bytes acl);
/* The nine permission bits that go with it. */
uint32_t acl_mode(struct bytes acl);
void acl_set_mode(struct buffer *acl, uint32_t mode);
/* Whether a caller other than the owner has all of `want` (R_OK, W_OK, X_OK). */
bool acl_allows(struct bytes acl, uint32_t file_gid, const struct fs_caller *caller, unsigned want);

bool caller_in_group(const struct fs_caller *caller, uint32_t gid);

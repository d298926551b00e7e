/* Queries about files in snapshots, and about the folder that holds them. */
#pragma once

#include "fs/posix/sharing/past.h"

/* Whether the request names such a file. */
bool browse_is_meant(const struct fs_request *request);
/* Answers it; `query` answers for the view that it is given. */
int browse_query(struct posix_context *context, struct fs_request *request,
                 int (*query)(struct posix_context *context, struct fs_request *request));
/* For a lookup that has found nothing: the folder of snapshots, if that is what it asks for. */
int browse_lookup_missing(struct view *view, struct fs_request *request);
/* A regular file, live or in a snapshot. Checks that the caller may read it. */
int browse_open_file(struct view *view, const struct fs_caller *caller, file_id file,
                     struct inode *inode);

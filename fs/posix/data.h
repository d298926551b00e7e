/* File data. Changes carry whole blocks, and the bytes of a block past the end of the file are
 * always zero, so growing a file touches no data. */
#pragma once

#include "fs/posix/inode.h"

int query_read(struct posix_context *context, struct fs_request *request);
int query_seek(struct posix_context *context, struct fs_request *request);
int plan_write(struct change_plan *plan);
int plan_fallocate(struct change_plan *plan);

/* Sets the size of a regular file. The caller writes the inode. */
int data_resize(struct change_plan *plan, struct inode *inode, uint64_t size);

/* For sharing/clone.c. */
int data_read(struct posix_context *context, struct view *view, const struct inode *inode,
              uint64_t offset, uint8_t *out, size_t size);
/* The caller sets the size. */
int data_write(struct change_plan *plan, struct inode *inode, uint64_t offset, struct bytes data);
/* Writes the inode of a file whose data has changed, and the request's `attr`. */
void data_finish_change(struct change_plan *plan, struct inode *inode);

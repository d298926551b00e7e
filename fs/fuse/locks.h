/* Passes fcntl and flock locks to the directory's lock table. */
#pragma once

#include "fs/fuse/state.h"

void op_getlk(fuse_req_t kernel, fuse_ino_t file, struct fuse_file_info *info, struct flock *range);
void op_setlk(fuse_req_t kernel, fuse_ino_t file, struct fuse_file_info *info, struct flock *range,
              int wait);
void op_flock(fuse_req_t kernel, fuse_ino_t file, struct fuse_file_info *info, int operation);
/* Closing is what releases locks. There is no data to flush. */
void op_flush(fuse_req_t kernel, fuse_ino_t file, struct fuse_file_info *info);
/* The last descriptor of the handle has gone. */
void locks_close(struct mount *mount, file_id file, uint64_t handle);

void locks_interrupt(struct mount *mount, uint64_t unique);
/* Releases whatever is still locked in the file. */
void locks_forget(struct mount *mount, struct mount_node *node);
/* Fails the requests that wait. */
void locks_abandon(struct mount *mount);

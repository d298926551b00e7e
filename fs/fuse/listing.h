/* Lists folders for the kernel. */
#pragma once

#include "fs/fuse/state.h"

void op_readdir(fuse_req_t kernel, fuse_ino_t dir, size_t size, off_t cookie,
                struct fuse_file_info *info);
void op_readdirplus(fuse_req_t kernel, fuse_ino_t dir, size_t size, off_t cookie,
                    struct fuse_file_info *info);

/* Takes one message from the kernel to its handler. */
#pragma once

#include "fs/fuse/state.h"

/* The message is the first `size` bytes of mount->message. */
void message_dispatch(struct mount *mount, size_t size);
/* Answers it with ENOTCONN instead. */
void message_refuse(int device, const struct fuse_in_header *header);

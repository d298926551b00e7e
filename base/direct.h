/* Writing many pieces of a file past the page cache, side by side. It uses the kernel's older
 * asynchronous I/O: unlike io_uring's, those writes cannot outlive the process. */
#pragma once

#include "base/disk.h"

/* All zero at first. One thread at a time. */
struct direct_writer {
    unsigned long context;
    bool refused; /* by the kernel, so the pieces go one by one */
};

/* Blocks until no write is in flight. `fd` has O_DIRECT; the pieces' data need not be aligned. */
int direct_write(struct direct_writer *writer, int fd, const struct write_piece *pieces,
                 size_t count);
void direct_writer_close(struct direct_writer *writer);

/* Writes all of it, with pwritev2's flags. */
int write_whole(int fd, const void *data, size_t size, uint64_t offset, int flags);

/* Durable writes and early reads through io_uring, which needs no thread of ours. It belongs to a
 * loop's thread. */
#pragma once

#include "base/disk.h"
#include "base/loop.h"

struct uring;

/* The loop's own, made at first use. NULL if the kernel does not offer io_uring, or has no room
 * for a ring just now. */
struct uring *loop_uring(struct loop *loop);

int uring_new(struct loop *loop, struct uring **made);
void uring_free(struct uring *uring);
/* False if it cannot take the write, which may be for this once. If the kernel does only part of
 * it, or asks for another try, the write's job is run instead of its `done`. */
bool uring_write(struct uring *uring, int fd, struct durable_write *write);
/* False if it cannot take the read. */
bool uring_read(struct uring *uring, int fd, struct early_read *read);
/* Waits for a transfer to end and completes it. False if none is in flight. */
bool uring_wait(struct uring *uring);

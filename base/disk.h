/* A folder of files, real or simulated. Nothing is durable until synced: contents by the file's
 * `sync`, and names (created, renamed, removed) by the disk's `sync_names`.
 * Calls block and may come from any thread, except `write_durable` and `read_early`. */
#pragma once

#include "base/error.h"
#include "base/host.h"

#define DISK_ALIGNMENT 4096

/* For short-lived buffers with DISK_ALIGNMENT to spare: xaligned would fragment the heap. */
static inline void *disk_aligned(void *memory)
{
    return (uint8_t *)memory + -(uintptr_t)memory % DISK_ALIGNMENT;
}

enum {
    FILE_CREATE = 1 << 0, /* if it is missing */
    FILE_READ_ONLY = 1 << 1,
    FILE_DIRECT = 1 << 2,    /* past the page cache where possible; all I/O must be aligned */
    FILE_EXCLUSIVE = 1 << 3, /* waits until an earlier such opener, and its last write, is gone */
    FILE_IN_PLACE = 1 << 4,  /* if it is empty: have the file system not copy on write */
    FILE_AT_ONCE = 1 << 5,   /* -EAGAIN if the kernel tells that finding it would mean waiting */
};

struct file;

/* The caller owns this and the data until `done`. */
struct durable_write {
    const void *data;
    size_t size;
    uint64_t offset;
    void (*done)(struct durable_write *write, int result);
    struct job job;    /* the disk's */
    struct file *file; /* the disk's */
    int result;        /* the disk's */
};

/* The caller owns this and the data until `done`, which does not say how much was read. */
struct early_read {
    void *data;
    size_t size;
    uint64_t offset;
    void (*done)(struct early_read *read);
};

struct write_piece {
    const void *data;
    size_t size;
    uint64_t offset;
};

struct file_ops {
    /* Fills all of `data`; what lies past the end of the file reads as zeros. */
    int (*read)(struct file *file, void *data, size_t size, uint64_t offset);
    /* The same, but -EAGAIN if it would have to wait for the device. */
    int (*read_cached)(struct file *file, void *data, size_t size, uint64_t offset);
    /* Brings a range into the page cache without a thread, or returns false. It may be NULL. Call
     * it on the host's thread; `done` runs there later. */
    bool (*read_early)(struct file *file, struct early_read *read);
    /* Starts bringing a range into the page cache, and promises nothing. */
    void (*read_soon)(struct file *file, size_t size, uint64_t offset);
    int (*write)(struct file *file, const void *data, size_t size, uint64_t offset);
    /* Writes pieces that do not overlap, in any order. Their data need not be aligned. One thread
     * at a time. */
    int (*write_pieces)(struct file *file, const struct write_piece *pieces, size_t count);
    /* Writes and syncs in the background. Call it on the host's thread; `done` runs there later.
     * Several may be in flight, and they finish in any order. */
    void (*write_durable)(struct file *file, struct durable_write *write);
    int (*sync)(struct file *file);
    int (*punch)(struct file *file, uint64_t offset, uint64_t size);
    /* Reserves space, and makes the file long enough to hold it, if the file system can. */
    int (*allocate)(struct file *file, uint64_t offset, uint64_t size);
    /* Whether the whole range already has space on the device. */
    bool (*is_allocated)(struct file *file, uint64_t offset, uint64_t size);
    int (*resize)(struct file *file, uint64_t size);
    int (*measure)(struct file *file, uint64_t *size, uint64_t *allocated_bytes);
    /* Whether it has lost its name since it was opened. */
    bool (*is_removed)(struct file *file);
    void (*close)(struct file *file);
};

struct file {
    const struct file_ops *ops;
    /* FILE_DIRECT was asked for, but a write may go through the page cache. Of two durable writes
     * in flight, one may then get the error of the other, which succeeds. */
    bool shares_errors;
};

struct disk_space {
    uint64_t total_bytes, free_bytes, total_files, free_files;
};

struct disk;

struct disk_ops {
    int (*open)(struct disk *disk, const char *name, unsigned flags, struct file **file);
    int (*remove)(struct disk *disk, const char *name);
    int (*rename)(struct disk *disk, const char *from, const char *to);
    int (*sync_names)(struct disk *disk);
    /* Stops at, and returns, the first result of `visit` that is not zero. */
    int (*list)(struct disk *disk, int (*visit)(void *context, const char *name), void *context);
    int (*space)(struct disk *disk, struct disk_space *space);
    /* The size that no file can exceed, or zero if that cannot be found out now. */
    uint64_t (*largest_file)(struct disk *disk);
    void (*close)(struct disk *disk);
};

struct disk {
    const struct disk_ops *ops;
    bool space_may_wait; /* `space` is not known to answer from memory */
    bool hides_cache;    /* `read_cached` is not known to ever succeed */
    bool may_buffer;     /* a direct write may go through the page cache after all, as on Btrfs */
};

/* Fails on a kernel that could hide a failed write from the syncfs that ends an export. */
int disk_check_kernel(struct error *error);
/* Opens an existing folder of the machine. `loop` may be NULL if `write_durable` is not used. */
struct loop;
int disk_open(const char *path, struct loop *loop, struct disk **disk, struct error *error);
/* Gives FILE_IN_PLACE to all that is made in that folder from now on, by anyone. */
void disk_write_in_place(struct disk *disk);

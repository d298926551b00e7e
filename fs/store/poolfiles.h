/* The files that hold the pool. They stay open as long as the store. */
#pragma once

#include "base/codec.h"
#include "base/disk.h"
#include "fs/store/chunk.h"

#define POOL_FILE_BLOCKS ((uint64_t)1 << 28)
#define POOL_FILES_MAX (PLACE_END / POOL_FILE_BLOCKS)
#define RECORD_LANES 2

/* Linux reports a failed write once to each descriptor. So jobs that may run side by side each sync
 * through their own, and none can take the error away from another. */
enum lane {
    LANE_DESTAGE = RECORD_LANES,
    LANES,
};

struct pool_file {
    struct file *cached[LANES];
    struct file *direct[LANES]; /* NULL in a store that is only read */
};

struct poolfiles {
    struct disk *disk;
    bool read_only;
    struct pool_file *files[POOL_FILES_MAX]; /* each is set before a job gets one of its places */
};

struct name_text {
    char text[40];
};

struct name_text pool_file_name(uint64_t place);

static inline uint64_t pool_offset(uint64_t place)
{
    return place % POOL_FILE_BLOCKS * FS_BLOCK_SIZE;
}

/* Opens the file of a place, unless it is open, and makes it and all in it durable. It blocks. */
int poolfiles_open(struct poolfiles *files, uint64_t place, bool create);
/* The same in two steps: one for any thread, and right after it one that need not wait. */
int poolfiles_prepare(struct disk *disk, uint64_t place);
int poolfiles_open_prepared(struct poolfiles *files, uint64_t place);
void poolfiles_close(struct poolfiles *files);
/* For reading, and for taking and returning space. NULL if it is not open. */
struct file *poolfiles_get(const struct poolfiles *files, uint64_t place);
/* The one that may be given a `write_durable`, in place of a job on lane 0. */
struct file *poolfiles_get_lone(const struct poolfiles *files, uint64_t place);
/* What is written to a file without a name would be gone at its close. Any thread. */
int poolfiles_check_names(const struct poolfiles *files, uint64_t end_place, struct error *error);

/* One job's writes. Any thread. */
struct pool_writer {
    const struct poolfiles *files;
    unsigned lane;
    bool direct;
    struct buffer pieces; /* whose offsets count from the start of the pool */
};

/* Borrows the data until pool_write. The run must lie in one file. */
void pool_add(struct pool_writer *writer, uint64_t place, uint64_t count, const void *data);
/* Writes what was added, and makes it durable. Only after -ENOSPC may that be tried again: after
 * any other error the kernel may have dropped the pages. */
int pool_write(struct pool_writer *writer, struct error *error);

static inline bool is_disk_full(int code)
{
    return code == -ENOSPC || code == -EDQUOT || code == -EFBIG;
}

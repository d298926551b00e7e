#include "fs/store/lmdb_files.h"

#include <fcntl.h>
#include <stdio.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#define LOCK_FILE_BYTES (8 * KIB) /* for LMDB's default number of readers */
#define WAITS_MIN 128
/* Reading so much in a row takes a device about as long as one page by itself. */
#define BYTES_PER_WAIT (128 * KIB)
/* The most of the machine's memory that is filled on a guess. */
#define MEMORY_SHARE 8
/* Linux cuts longer advice short. */
#define ADVICE_BYTES (128 * KIB)

/* Checks the file before LMDB sees it, which would make a new database of an empty one. */
static int inspect(const char *path, bool create, uint64_t map_bytes_max, uint64_t *map_bytes,
                   struct error *error)
{
    int descriptor = open(path, O_CLOEXEC | (create ? O_RDWR | O_CREAT : O_RDONLY), 0600);
    struct stat status;
    struct statvfs system;
    if (descriptor < 0 || fstat(descriptor, &status) < 0 || fstatvfs(descriptor, &system) < 0) {
        int result = error_system(error, -errno, "cannot open the database %s", path);
        if (descriptor >= 0)
            close(descriptor);
        return result;
    }
    close(descriptor);
    if (create && status.st_size > 0)
        return error_set(error, -EEXIST, "the database %s exists already", path);
    if (!create && status.st_size < (off_t)2 * FS_BLOCK_SIZE)
        return error_set(error, -EIO, "the database %s is damaged: it is cut short", path);
    uint64_t system_bytes = (uint64_t)system.f_blocks * system.f_frsize;
    *map_bytes =
        MAX(MIN(MAX(system_bytes, MAP_BYTES_MIN), map_bytes_max), 2 * (uint64_t)status.st_size);
    return 0;
}

/* LMDB maps a sparse lock file. On a full disk a store into a hole faults, as damage does. */
static int allocate_lock_file(const char *path, struct error *error)
{
    char name[PATH_MAX + sizeof("-lock")];
    snprintf(name, sizeof(name), "%s-lock", path);
    int descriptor = open(name, O_RDWR | O_CREAT | O_CLOEXEC, 0600);
    /* Blocks that were only reserved can need room when they are first written. */
    static const uint8_t zeros[LOCK_FILE_BYTES];
    struct stat status;
    int code = descriptor < 0 || fstat(descriptor, &status) != 0 ||
                       (status.st_size == 0 && write(descriptor, zeros, sizeof(zeros)) < 0)
                   ? errno
                   : posix_fallocate(descriptor, 0, LOCK_FILE_BYTES);
    /* XFS refuses on a full disk even where all the blocks are there. */
    if (code == ENOSPC && descriptor >= 0 && fstat(descriptor, &status) == 0 &&
        status.st_blocks * S_BLKSIZE >= (off_t)LOCK_FILE_BYTES)
        code = 0;
    if (code == 0 && fsync(descriptor) != 0)
        code = errno;
    if (descriptor >= 0)
        close(descriptor);
    return code != 0 ? error_system(error, -code, "cannot allocate %s", name) : 0;
}

int lmdb_files_prepare(const char *path, enum database_mode mode, uint64_t map_bytes_max,
                       uint64_t *map_bytes, struct error *error)
{
    int result = inspect(path, mode == DATABASE_CREATE, map_bytes_max, map_bytes, error);
    return result == 0 && mode != DATABASE_READ_ONLY ? allocate_lock_file(path, error) : result;
}

uint64_t lmdb_files_bytes_to_fetch(int descriptor, uint64_t *waits_before)
{
    struct rusage usage;
    struct stat status;
    if (getrusage(RUSAGE_THREAD, &usage) < 0)
        return 0;
    uint64_t total = (uint64_t)usage.ru_majflt + 1;
    if (*waits_before == 0)
        *waits_before = total;
    if (total < *waits_before + WAITS_MIN || fstat(descriptor, &status) < 0 ||
        (total - *waits_before) * BYTES_PER_WAIT < (uint64_t)status.st_size)
        return 0;
    *waits_before = total;
    int64_t memory_bytes = (int64_t)sysconf(_SC_PHYS_PAGES) * sysconf(_SC_PAGESIZE);
    return status.st_size <= memory_bytes / MEMORY_SHARE ? status.st_size : 0;
}

void lmdb_files_fetch(int descriptor, uint64_t offset, uint64_t size)
{
    for (uint64_t at = offset; at < offset + size; at += ADVICE_BYTES)
        posix_fadvise(descriptor, (off_t)at, ADVICE_BYTES, POSIX_FADV_WILLNEED);
    /* Only to wait for the device, so that the pieces do not pile up before the log's writes. */
    uint8_t last;
    (void)!pread(descriptor, &last, 1, (off_t)(offset + size - 1));
}

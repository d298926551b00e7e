/* Finds out whether an idle node's disks still complete a write. Each has a file of one block that
 * loses its name at once, so nothing is left behind. The directory's thread only. */
#pragma once

#include "base/disk.h"

#define DISK_PROBE_NAME_SIZE (NAME_MAX + 1)

struct disk_probe {
    struct host *host;
    struct disk *disk;
    char name[DISK_PROBE_NAME_SIZE];
    bool like_log; /* write as the log does, without a worker thread */

    struct file *file;
    void *block;
    struct job job;
    struct durable_write write;
    uint64_t started_ms; /* zero unless one is under way */
    uint64_t ended_ms;
    int result; /* of the last one. A full disk has answered, so that is no error */
};

/* The file's name is `prefix` and a suffix. Does no I/O. */
void disk_probe_init(struct disk_probe *probe, struct host *host, struct disk *disk,
                     const char *prefix, bool like_log);
/* Only when idle, or when the host and the disk will complete nothing further. */
void disk_probe_destroy(struct disk_probe *probe);
/* Starts a write, unless one is under way or has ended within `interval_ms`. */
void disk_probe_run(struct disk_probe *probe, uint64_t interval_ms);
bool disk_probe_idle(const struct disk_probe *probe);
/* How long the present write has waited. */
uint64_t disk_probe_wait_ms(const struct disk_probe *probe);

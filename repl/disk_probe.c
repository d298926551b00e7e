#include "repl/disk_probe.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static void conclude(struct disk_probe *probe, int result)
{
    probe->result = result == -EIO || result == -EROFS ? result : 0;
    probe->started_ms = 0;
    probe->ended_ms = host_now_ms(probe->host);
}

static void write_block(struct job *job)
{
    struct disk_probe *probe = container_of(job, struct disk_probe, job);
    struct disk *disk = probe->disk;
    struct file *file = probe->file;
    int result = 0;
    if (file == NULL) {
        result = disk->ops->open(disk, probe->name, FILE_CREATE | FILE_DIRECT, &file);
        if (result == 0) {
            probe->file = file;
            result = disk->ops->remove(disk, probe->name);
        }
    }
    if (result == 0)
        result = file->ops->write(file, probe->block, DISK_ALIGNMENT, 0);
    probe->write.result = result != 0 ? result : file->ops->sync(file);
}

static void block_written(struct job *job)
{
    struct disk_probe *probe = container_of(job, struct disk_probe, job);
    conclude(probe, probe->write.result);
}

static void block_logged(struct durable_write *write, int result)
{
    conclude(container_of(write, struct disk_probe, write), result);
}

void disk_probe_init(struct disk_probe *probe, struct host *host, struct disk *disk,
                     const char *prefix, bool like_log)
{
    *probe = (struct disk_probe){.host = host, .disk = disk, .like_log = like_log};
    snprintf(probe->name, sizeof(probe->name), "%.240s.probe", prefix);
    probe->block = memset(xaligned(DISK_ALIGNMENT, DISK_ALIGNMENT), 0, DISK_ALIGNMENT);
    probe->ended_ms = host_now_ms(host);
}

void disk_probe_destroy(struct disk_probe *probe)
{
    if (probe->file != NULL)
        probe->file->ops->close(probe->file);
    free(probe->block);
}

void disk_probe_run(struct disk_probe *probe, uint64_t interval_ms)
{
    uint64_t now_ms = host_now_ms(probe->host);
    if (!disk_probe_idle(probe) || now_ms < probe->ended_ms + interval_ms)
        return;
    probe->started_ms = MAX(now_ms, 1);
    /* A layer that drops zeros or repeats must not spare the device the write. */
    store_be64(probe->block, now_ms);
    if (probe->like_log && probe->file != NULL) {
        probe->write = (struct durable_write){
            .data = probe->block, .size = DISK_ALIGNMENT, .done = block_logged};
        probe->file->ops->write_durable(probe->file, &probe->write);
    } else {
        probe->job = (struct job){.work = write_block, .done = block_written};
        probe->host->run(probe->host, &probe->job);
    }
}

bool disk_probe_idle(const struct disk_probe *probe)
{
    return probe->started_ms == 0;
}

uint64_t disk_probe_wait_ms(const struct disk_probe *probe)
{
    uint64_t now_ms = host_now_ms(probe->host);
    return disk_probe_idle(probe) ? 0 : now_ms - MIN(probe->started_ms, now_ms);
}

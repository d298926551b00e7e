#include "nvlog/nvlog.h"

#include <inttypes.h>
#include <stdlib.h>

#include "base/memory.h"
#include "nvlog/recovery.h"

/* With two, a record need not wait for the end of a flush that it just missed. */
#define IN_FLIGHT_MAX 2
#define BATCH_COUNT (IN_FLIGHT_MAX + 1)

struct log_batch {
    struct nvlog *log;
    struct durable_write write;
    struct batch_header header;
    uint8_t *data;
    bool written;
};

struct nvlog {
    struct nvlog_config config;
    struct file *file;
    struct superblock *superblock; /* NULL if read-only */
    bool ready, failed;

    /* In turn from `oldest`: `flushing` batches not yet known to be durable, then the open one. */
    struct log_batch batches[BATCH_COUNT];
    unsigned oldest, flushing, writes_in_flight;
    size_t largest_span; /* since the last release */
    uint64_t released_osn, durable_osn, flushed_osn, last_osn, vouched_osn;
    struct ring ring;
    struct label label;
};

int nvlog_create(struct disk *disk, const char *name, struct id owner, uint64_t size,
                 struct error *error)
{
    if (size < NVLOG_SIZE_MIN || size > NVLOG_SIZE_MAX)
        return error_set(error, -EINVAL, "a log has 64 KiB to 64 GiB, not %" PRIu64 " bytes", size);
    struct label label = {
        .owner = owner,
        .ring_size = size - size % DISK_ALIGNMENT,
        .incarnation_count = 1,
        .incarnations = {{.number = 1, .first_osn = 1}},
    };
    struct buffer value = {0};
    label_encode(&label, &value);
    int result = superblock_create_with_space(disk, name, &nvlog_format, buffer_bytes(&value),
                                              label.ring_size, error);
    buffer_free(&value);
    return result;
}

static int load_label(struct nvlog *log, struct error *error)
{
    const struct nvlog_config *config = &log->config;
    struct buffer value = {0};
    int result = config->read_only
                     ? superblock_read(config->disk, config->name, &nvlog_format, &value, error)
                     : superblock_open(config->disk, config->name, &nvlog_format, &log->superblock,
                                       &value, error);
    if (result == 0 && !label_decode(buffer_bytes(&value), &log->label))
        result = error_set(error, -EBADMSG, "the log %s has a damaged label", config->name);
    buffer_free(&value);
    if (result < 0)
        return result;
    if (!id_equal(log->label.owner, config->owner))
        return error_set(error, -EBADMSG, "the log %s belongs to another copy", config->name);

    uint64_t size, allocated;
    result = log->file->ops->measure(log->file, &size, &allocated);
    if (result < 0)
        return error_system(error, result, "cannot read the log %s", config->name);
    if (size < RING_OFFSET + log->label.ring_size)
        return error_set(error, -EBADMSG, "the log %s has been cut short", config->name);
    return 0;
}

int nvlog_open(const struct nvlog_config *config, struct nvlog **log, struct error *error)
{
    ASSERT(config->read_only || (config->durable != NULL && config->failed != NULL));
    struct file *file;
    unsigned flags = FILE_DIRECT | (config->read_only ? FILE_READ_ONLY : FILE_EXCLUSIVE);
    int result = config->disk->ops->open(config->disk, config->name, flags, &file);
    if (result < 0)
        return error_system(error, result, "cannot open the log %s", config->name);

    struct nvlog *self = xzalloc(sizeof(*self));
    self->config = *config;
    self->file = file;
    self->vouched_osn = UINT64_MAX;
    /* Opening the superblock syncs the file, so what a recovery then reads is durable. */
    result = load_label(self, error);
    if (result < 0) {
        nvlog_close(self);
        return result;
    }
    self->config.name = NULL; /* borrowed for this call only */
    self->ring.size = self->label.ring_size;
    for (unsigned i = 0; i < BATCH_COUNT; i++)
        self->batches[i].log = self;
    *log = self;
    return 0;
}

void nvlog_close(struct nvlog *log)
{
    if (log == NULL)
        return;
    for (unsigned i = 0; i < BATCH_COUNT; i++)
        free(log->batches[i].data);
    ring_free(&log->ring);
    superblock_close(log->superblock);
    log->file->ops->close(log->file);
    free(log);
}

static struct log_batch *open_batch(struct nvlog *log)
{
    return &log->batches[(log->oldest + log->flushing) % BATCH_COUNT];
}

/* What holds between any two calls, while the log is in use. */
static void check_invariants(struct nvlog *log)
{
    if (!log->ready || log->failed)
        return;
    ASSERT(log->writes_in_flight <= log->flushing && log->flushing <= IN_FLIGHT_MAX);
    /* Each record that is not yet durable is in exactly one batch. */
    uint64_t in_flight = 0;
    for (unsigned i = 0; i < log->flushing; i++)
        in_flight += log->batches[(log->oldest + i) % BATCH_COUNT].header.count;
    ASSERT(log->flushed_osn - log->durable_osn == in_flight);
    ASSERT(log->last_osn - log->flushed_osn == open_batch(log)->header.count);
    /* No write can land on a record that the store may still need. */
    uint64_t unneeded = MIN(log->released_osn, log->durable_osn);
    ASSERT(unneeded >= log->flushed_osn || ring_holds(&log->ring, unneeded + 1));
}

static void free_released(struct nvlog *log)
{
    ring_release(&log->ring, MIN(log->released_osn, log->durable_osn), log->flushed_osn);
}

/* Durably disowns everything in the ring that comes after `osn`. */
static int continue_after(struct nvlog *log, uint64_t osn, struct error *error)
{
    ASSERT(nvlog_idle(log));
    if (log->config.read_only)
        return error_set(error, -EROFS, "the log is open for reading only");
    if (log->failed)
        return error_set(error, -EIO, "the log has failed");
    if (!label_start_incarnation(&log->label, osn + 1, log->released_osn))
        return error_set(error, -ENOSPC, "the log was restarted %d times without a destage",
                         INCARNATIONS_MAX);
    struct buffer value = {0};
    label_encode(&log->label, &value);
    int result = superblock_save(log->superblock, buffer_bytes(&value), error);
    buffer_free(&value);

    log->failed = result < 0;
    log->ready = true;
    log->durable_osn = log->flushed_osn = log->last_osn = osn;
    ring_truncate(&log->ring, osn);
    free_released(log);
    check_invariants(log);
    return result;
}

int nvlog_recover(struct nvlog *log, uint64_t destaged, const struct nvlog_visitor *visitor,
                  struct error *error)
{
    ASSERT(nvlog_idle(log));
    log->ready = false;
    log->released_osn = destaged;
    ring_free(&log->ring);
    struct log_recovery recovery = {log->file, &log->label, visitor, &log->ring,
                                    .last_osn = destaged};
    int result = recovery_run(&recovery, error);
    if (result != 0 || log->config.read_only)
        return result;
    if (recovery.torn && log->config.torn != NULL)
        log->config.torn(log->config.context, recovery.last_osn + 1);
    return continue_after(log, recovery.last_osn, error);
}

int nvlog_truncate(struct nvlog *log, uint64_t osn, struct error *error)
{
    ASSERT(log->ready && osn >= log->released_osn && osn <= log->last_osn);
    return continue_after(log, osn, error);
}

int nvlog_reset(struct nvlog *log, uint64_t osn, struct error *error)
{
    log->released_osn = osn;
    return continue_after(log, osn, error);
}

static bool has_room(struct nvlog *log, size_t size)
{
    uint64_t span = batch_span(open_batch(log)->header.body_size + size), offset;
    return span <= batch_span_max(&log->label) && ring_place(&log->ring, span, &offset);
}

bool nvlog_append(struct nvlog *log, const struct nvlog_record *record)
{
    if (log->failed)
        return false;
    ASSERT(log->ready && record->osn == log->last_osn + 1);
    ASSERT(record->payload.size <= payload_max(&log->label));
    size_t size = RECORD_HEADER_SIZE + record->payload.size;
    if (!has_room(log, size))
        nvlog_flush(log);
    if (!has_room(log, size))
        return false;

    struct log_batch *batch = open_batch(log);
    if (batch->data == NULL)
        batch->data = xaligned(DISK_ALIGNMENT, batch_span_max(&log->label));
    record_encode(batch->data + BATCH_HEADER_SIZE + batch->header.body_size, record);
    batch->header.body_size += size;
    batch->header.count++;
    log->last_osn++;
    return true;
}

/* The callbacks come last, since they may close the log. */
static void on_written(struct durable_write *write, int result)
{
    struct log_batch *batch = container_of(write, struct log_batch, write);
    struct nvlog *log = batch->log;
    ASSERT(log->writes_in_flight > 0 && !batch->written);
    log->writes_in_flight--;
    if (log->failed)
        return;
    if (result < 0) {
        struct error error;
        error_system(&error, result, "cannot write the log");
        log->failed = true;
        log->config.failed(log->config.context, &error);
        return;
    }

    batch->written = true;
    if (batch != &log->batches[log->oldest])
        return;
    for (; batch->written; batch = &log->batches[log->oldest]) {
        log->durable_osn += batch->header.count;
        batch->header = (struct batch_header){0};
        batch->written = false;
        log->oldest = (log->oldest + 1) % BATCH_COUNT;
        log->flushing--;
    }
    free_released(log);
    check_invariants(log);
    log->config.durable(log->config.context, log->durable_osn);
}

void nvlog_flush(struct nvlog *log)
{
    struct log_batch *batch = open_batch(log);
    if (log->failed || batch->header.count == 0 ||
        log->flushing == (log->file->shares_errors ? 1 : IN_FLIGHT_MAX))
        return;
    struct ring_extent extent = {.size = batch_span(batch->header.body_size),
                                 .first_osn = log->flushed_osn + 1};
    bool placed = ring_place(&log->ring, extent.size, &extent.offset);
    ASSERT(placed);
    /* A recovery would take any other batch for a torn one. */
    ASSERT(extent.size <= batch_span_max(&log->label));
    ASSERT(extent.offset % DISK_ALIGNMENT == 0 && extent.offset + extent.size <= log->ring.size);
    ring_push(&log->ring, extent);

    batch->header.incarnation = label_incarnation(&log->label)->number;
    batch->header.first_osn = extent.first_osn;
    batch->header.durable_osn = MIN(log->durable_osn, log->vouched_osn);
    batch_seal(&log->label, extent.offset, &batch->header, batch->data);
    batch->write = (struct durable_write){
        .data = batch->data,
        .size = extent.size,
        .offset = RING_OFFSET + extent.offset,
        .done = on_written,
    };
    log->largest_span = MAX(log->largest_span, extent.size);
    log->flushed_osn = log->last_osn;
    log->flushing++;
    log->writes_in_flight++;
    check_invariants(log);
    log->file->ops->write_durable(log->file, &batch->write);
}

void nvlog_vouch_up_to(struct nvlog *log, uint64_t osn)
{
    log->vouched_osn = osn;
}

static void shed_unused_memory(struct nvlog *log)
{
    for (unsigned i = 0; i < BATCH_COUNT; i++) {
        struct log_batch *batch = &log->batches[i];
        if (batch->data != NULL)
            memory_shed(batch->data, batch_span_max(&log->label),
                        MAX(log->largest_span, batch_span(batch->header.body_size)));
    }
    log->largest_span = 0;
}

void nvlog_release(struct nvlog *log, uint64_t osn)
{
    /* Records that were appended later would count as released from the start. */
    ASSERT(!log->ready || log->failed || osn <= log->last_osn);
    shed_unused_memory(log);
    log->released_osn = MAX(log->released_osn, osn);
    if (log->ready)
        free_released(log);
    check_invariants(log);
}

bool nvlog_idle(const struct nvlog *log)
{
    return log->writes_in_flight == 0 && (log->failed || log->flushed_osn == log->last_osn);
}

unsigned nvlog_used_percent(const struct nvlog *log)
{
    return ring_used(&log->ring) * 100 / log->ring.size;
}

/* The NVRAM-emulating log: a preallocated, pre-written ring of checksummed records with
 * consecutive OSNs. Many records share one flush. It belongs to its disk's host thread. */
#pragma once

#include "base/disk.h"

#define NVLOG_PAYLOAD_MAX (2 * MIB)
#define NVLOG_SIZE_MIN (64 * KIB) /* a payload must also fit a quarter of the ring */
#define NVLOG_SIZE_MAX (64 * GIB)

struct nvlog;

struct nvlog_record {
    uint64_t epoch;
    uint64_t osn;
    uint64_t commit; /* the highest OSN known to be committed when this record was logged */
    struct bytes payload;
};

struct nvlog_config {
    struct disk *disk;
    const char *name;
    struct id owner; /* a log of another copy is refused */
    bool read_only;  /* then it can only be recovered, and needs no callbacks */
    void *context;
    /* Every record up to `osn` is durable. Never called from within an nvlog function. */
    void (*durable)(void *context, uint64_t osn);
    /* A write failed. Nothing further becomes durable. */
    void (*failed)(void *context, const struct error *error);
    /* A recovery has found traces of records from `osn` on. A crash tore them, or they were durable
     * and have rotted: the log cannot tell. The traces go when this returns. May be NULL. */
    void (*torn)(void *context, uint64_t osn);
};

/* Writes an empty log whose first record will have OSN 1, over any log of that name. `size` is the
 * ring's; the file is 32 KiB larger. */
int nvlog_create(struct disk *disk, const char *name, struct id owner, uint64_t size,
                 struct error *error);
/* -EPROTONOSUPPORT: a newer format. -EBADMSG: not a usable log. Recover or reset it next. */
int nvlog_open(const struct nvlog_config *config, struct nvlog **log, struct error *error);
/* Only when idle, or when the disk will complete no further write. */
void nvlog_close(struct nvlog *log);

struct nvlog_visitor {
    void *context;
    /* Sees each record before any is visited, and whether the log shows that it was durable.
     * -ENODATA, for one that is not proven so: it is torn, and the log ends before it. May be NULL.
     */
    int (*check)(void *context, const struct nvlog_record *record, bool proven);
    int (*visit)(void *context, const struct nvlog_record *record);
};

/* Needs an idle log. Visits the records after `destaged` in order, and leaves the log ready for the
 * next OSN. All that was visited is durable, and a torn tail can never come back. Any other result
 * of the visitor than zero ends the recovery. -EBADMSG: a record after `destaged` that was once
 * durable is damaged or gone; those before it were visited, and the log must be reset before it is
 * used. */
int nvlog_recover(struct nvlog *log, uint64_t destaged, const struct nvlog_visitor *visitor,
                  struct error *error);

/* Copies the next record into the open batch. False, and nothing done, if the ring or the batch
 * has no room: try again after `durable` or nvlog_release. The log has been recovered or reset, the
 * OSN is the next one, and the payload is within the limits above: the caller checks a peer's. */
bool nvlog_append(struct nvlog *log, const struct nvlog_record *record);
/* Starts writing the open batch, if there is one and the device may take another. Call it at the
 * end of every round of events. */
void nvlog_flush(struct nvlog *log);
/* Records after `osn` have data elsewhere that is not durable yet, so no batch may say that they
 * are durable. At first, and with UINT64_MAX, there is no such limit. */
void nvlog_vouch_up_to(struct nvlog *log, uint64_t osn);
/* The store holds everything up to `osn` durably, so that space may be reused. `osn` is not past
 * the last record. Does not block. */
void nvlog_release(struct nvlog *log, uint64_t osn);

/* Whether no write is in flight and, unless the log has failed, no record waits for one. */
bool nvlog_idle(const struct nvlog *log);
/* The share of the ring that is not released. */
unsigned nvlog_used_percent(const struct nvlog *log);

/* These two block, need an idle log, and are atomic and durable. The next OSN is `osn` + 1. */
/* Drops the records after `osn`, which lies between what was released and the last record. */
int nvlog_truncate(struct nvlog *log, uint64_t osn, struct error *error);
/* Drops all records. */
int nvlog_reset(struct nvlog *log, uint64_t osn, struct error *error);

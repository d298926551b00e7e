/* Reads a log back. It writes nothing. Private to nvlog/. */
#pragma once

#include "nvlog/format.h"
#include "nvlog/ring.h"

struct log_recovery {
    struct file *file;
    const struct label *label;
    const struct nvlog_visitor *visitor;
    struct ring *ring; /* gains the batches that were visited */
    uint64_t last_osn; /* what is destaged, and then what was visited last */
    bool torn;         /* set if the ring has traces of a batch after that one */
};

/* Returns what nvlog_recover does. Memory: one batch, and 32 bytes a batch that is not destaged. */
int recovery_run(struct log_recovery *recovery, struct error *error);

/* How much one VM may have in the commit pipeline. Records commit in order, so whatever one VM has
 * put in, the next write of another waits for. Alone, a VM may fill the pipeline. With company each
 * has the same share, which is as large as it can be while a write takes at most twice as long as
 * through an empty pipeline: small on a local network, and large on a long link. It reads no clock.
 */
#pragma once

#include "base/util.h"

/* What a change costs the pipeline, apart from its data. */
#define SHARE_CHANGE_BYTES (16 * KIB)
/* It takes about as long as one write of 256 KiB, which no share can keep out. */
#define SHARE_MIN_BYTES (2 * (128 * KIB + SHARE_CHANGE_BYTES))

/* All zero at first. */
struct share {
    uint64_t bytes;  /* on top of the least */
    uint64_t writer; /* who made the last change, and when */
    uint64_t changed_us;
    uint64_t company_until_us;
    uint64_t period_end_us;
    uint64_t quickest_us, quickest_before_us; /* write, of this period and the last; or zero */
};

/* A VM, known by a number that is not zero, has asked for a change. */
void share_note_change(struct share *share, uint64_t writer, uint64_t now_us);
/* A write has gone through the pipeline. `wanted`: its VM has more that waits for the share. */
void share_note_write(struct share *share, uint64_t bytes, uint64_t took_us, bool wanted,
                      uint64_t now_us);
bool share_has_company(const struct share *share, uint64_t now_us);
uint64_t share_bytes(const struct share *share, uint64_t now_us);

/* Judges a part by how long its oldest work has waited, over a window. Waiting runs up a debt,
 * which time and finished work pay off, so a part that hangs, crawls or flaps becomes sick, and one
 * that is merely busy does not. No I/O. All zero is a sound part. */
#pragma once

#include "base/util.h"

struct stall_rules {
    uint64_t grace_ms; /* a shorter wait does not count */
    uint64_t limit_ms; /* an unbroken wait of this length makes the part sick */
    uint64_t calm_ms;  /* it is well after this long without a wait; relapses double that */
};

struct stall_meter {
    bool sick;
    uint64_t stalled_ms; /* when a wait last counted; zero if none has */

    uint64_t sampled_ms, done_bytes, debt_us, recovered_ms;
    unsigned relapses;
};

/* `waited_ms` is the age of the oldest unfinished work, and `done_bytes` the total of all that was
 * finished. Call it several times a second. */
void stall_sample(struct stall_meter *meter, const struct stall_rules *rules, uint64_t now_ms,
                  uint64_t waited_ms, uint64_t done_bytes);
/* Whether a wait has counted within the last `period_ms`. */
bool stall_is_recent(const struct stall_meter *meter, uint64_t now_ms, uint64_t period_ms);

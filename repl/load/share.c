#include "repl/load/share.h"

#include "repl/commit/pipeline.h"

/* An idle guest still commits its journal every 5 s. */
#define COMPANY_US 10000000
#define PERIOD_US 5000000
#define SLOWDOWN_MAX 2

void share_note_change(struct share *share, uint64_t writer, uint64_t now_us)
{
    if (share->writer != writer && share->writer != 0)
        share->company_until_us = share->changed_us + COMPANY_US;
    share->writer = writer;
    share->changed_us = now_us;
}

static uint64_t least_known(uint64_t left, uint64_t right)
{
    return left == 0 || right == 0 ? left + right : MIN(left, right);
}

void share_note_write(struct share *share, uint64_t bytes, uint64_t took_us, bool wanted,
                      uint64_t now_us)
{
    /* Each period starts with the least share. Otherwise the quickest write would include the queue
     * that the share allows, and each would raise the other. */
    if (now_us >= share->period_end_us) {
        share->period_end_us = now_us + PERIOD_US;
        share->quickest_before_us = share->quickest_us;
        share->quickest_us = share->bytes = 0;
    }
    share->quickest_us = least_known(share->quickest_us, took_us);
    if (took_us > SLOWDOWN_MAX * least_known(share->quickest_us, share->quickest_before_us))
        share->bytes -= MIN(share->bytes, bytes / 2);
    else if (wanted)
        share->bytes = MIN(share->bytes + bytes / 2, PIPELINE_WINDOW_BYTES / 2);
}

bool share_has_company(const struct share *share, uint64_t now_us)
{
    return now_us < share->company_until_us;
}

uint64_t share_bytes(const struct share *share, uint64_t now_us)
{
    return share_has_company(share, now_us) ? SHARE_MIN_BYTES + share->bytes
                                            : PIPELINE_WINDOW_BYTES;
}

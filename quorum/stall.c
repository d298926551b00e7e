#include "quorum/stall.h"

/* A part may stall for one such share of its time for ever. */
#define LEAK_SHARE 4
/* So much finished work pays for a second of waiting. */
#define BYTES_PER_SECOND_OWED (12 * MIB)
#define RELAPSE_WITHIN_MS 300000
#define RELAPSES_MAX 5

bool stall_is_recent(const struct stall_meter *meter, uint64_t now_ms, uint64_t period_ms)
{
    return meter->stalled_ms != 0 && now_ms < meter->stalled_ms + period_ms;
}

static void pay(struct stall_meter *meter, uint64_t elapsed_ms, uint64_t bytes)
{
    uint64_t paid_us = elapsed_ms * 1000 / LEAK_SHARE + bytes * 1000000 / BYTES_PER_SECOND_OWED;
    meter->debt_us -= MIN(paid_us, meter->debt_us);
}

/* A sample that comes late counts for half of the limit at most: it may be the caller that stood
 * still. A wait that has just outlasted its grace counts from its start. */
static void charge(struct stall_meter *meter, const struct stall_rules *rules, uint64_t now_ms,
                   uint64_t waited_ms)
{
    uint64_t new_ms =
        meter->stalled_ms != 0 ? MIN(waited_ms, now_ms - meter->stalled_ms) : waited_ms;
    meter->debt_us += MIN(new_ms, MAX(rules->limit_ms / 2, rules->grace_ms)) * 1000;
    meter->stalled_ms = now_ms;
}

void stall_sample(struct stall_meter *meter, const struct stall_rules *rules, uint64_t now_ms,
                  uint64_t waited_ms, uint64_t done_bytes)
{
    ASSERT(now_ms >= meter->sampled_ms && done_bytes >= meter->done_bytes);
    if (meter->sampled_ms != 0)
        pay(meter, now_ms - meter->sampled_ms, MIN(done_bytes - meter->done_bytes, GIB));
    meter->sampled_ms = now_ms;
    meter->done_bytes = done_bytes;
    if (waited_ms > rules->grace_ms)
        charge(meter, rules, now_ms, waited_ms);

    uint64_t limit_us = rules->limit_ms * 1000 / LEAK_SHARE * (LEAK_SHARE - 1);
    meter->debt_us = MIN(meter->debt_us, limit_us);
    if (!meter->sick && meter->debt_us == limit_us) {
        bool relapse = meter->recovered_ms != 0 && now_ms < meter->recovered_ms + RELAPSE_WITHIN_MS;
        meter->relapses = relapse ? MIN(meter->relapses + 1, RELAPSES_MAX) : 0;
        meter->sick = true;
    } else if (meter->sick && !stall_is_recent(meter, now_ms, rules->calm_ms << meter->relapses)) {
        meter->sick = false;
        meter->debt_us = 0;
        meter->recovered_ms = now_ms;
    }
}

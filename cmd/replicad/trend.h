/* How a directory's used space has developed since the daemon started, over a week at most. A plain
 * value. */
#pragma once

#include "base/util.h"

#define TREND_POINTS 168

struct trend_point {
    uint64_t time_ms, used_bytes;
};

/* All zero at first. The points move further apart as they get more, up to an hour. */
struct trend {
    uint64_t interval_ms;
    size_t count;
    struct trend_point points[TREND_POINTS]; /* the oldest first */
};

bool trend_is_due(const struct trend *trend, uint64_t now_ms);
void trend_add(struct trend *trend, struct trend_point point);

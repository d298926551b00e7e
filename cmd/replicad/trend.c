#include "cmd/replicad/trend.h"

#include <string.h>

#include "base/units.h"

/* Doubled ten times. */
#define INTERVAL_MIN_MS (HOUR_MS / 1024 + 1)

static void make_room(struct trend *trend)
{
    if (trend->interval_ms >= HOUR_MS) {
        memmove(trend->points, trend->points + 1, --trend->count * sizeof(trend->points[0]));
        return;
    }
    trend->interval_ms *= 2;
    trend->count /= 2;
    for (size_t i = 0; i < trend->count; i++)
        trend->points[i] = trend->points[2 * i];
}

bool trend_is_due(const struct trend *trend, uint64_t now_ms)
{
    return trend->count == 0 ||
           now_ms >= trend->points[trend->count - 1].time_ms + trend->interval_ms;
}

void trend_add(struct trend *trend, struct trend_point point)
{
    if (trend->count == 0)
        trend->interval_ms = INTERVAL_MIN_MS;
    if (trend->count == TREND_POINTS)
        make_room(trend);
    trend->points[trend->count++] = point;
}

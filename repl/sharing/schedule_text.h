/* The setting snapshot-schedule, as people type it. Any thread. */
#pragma once

#include "base/error.h"

#define SCHEDULE_RULES_MAX 8

struct schedule {
    size_t count;
    struct {
        uint64_t period_seconds, keep;
    } rules[SCHEDULE_RULES_MAX];
};

/* Reads rules of the form PERIOD:COUNT, such as "1h:24, daily:7". Empty text gives none. Periods
 * differ, and all rules together keep at most half of SNAPSHOTS_MAX. -EINVAL names the cause. */
int schedule_parse(const char *text, struct schedule *schedule, struct error *error);

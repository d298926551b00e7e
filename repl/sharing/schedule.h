/* Takes and deletes the snapshots of the setting snapshot-schedule. Each period of the wall clock
 * gets one. The snapshots themselves say what has been done, so a new primary simply goes on. */
#pragma once

#include "repl/parts.h"
#include "repl/sharing/schedule_text.h"

struct scheduler {
    struct schedule schedule;
    char text[sizeof(((struct settings *)0)->snapshot_schedule)]; /* that it was read from */
    /* For each rule, the period in which it has nothing more to take; and to delete. */
    uint64_t taken[SCHEDULE_RULES_MAX], pruned[SCHEDULE_RULES_MAX];
    bool running; /* it has a job in LANE_SCHEDULE */
    bool deleting;
    size_t rule;
    uint64_t period, retry_ms;
};

void schedule_step(struct replica *replica);

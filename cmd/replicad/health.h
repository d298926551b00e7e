/* The answer to "is the data safe?", as far as this node can tell. The status, /health, the
 * metrics, the page and `top` all give this one. Any thread. */
#pragma once

#include "cmd/replicad/report.h"

#define HEALTH_SUMMARY_SIZE 160

/* From best to worst. */
enum health {
    HEALTH_OK,       /* two current copies, and no problem */
    HEALTH_WARNING,  /* two current copies, but there is a problem */
    HEALTH_AT_RISK,  /* served from one copy */
    HEALTH_CRITICAL, /* not known to be served, or damaged */
    HEALTH_LEVELS,
};

struct assessment {
    enum health health;
    const char *summary;
};

const char *health_name(enum health health);
struct assessment health_judge(const struct report *report);
/* Returns the worst, and words it. */
enum health health_sum_up(const struct report *reports, size_t count,
                          char summary[HEALTH_SUMMARY_SIZE]);

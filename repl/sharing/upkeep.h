/* The background work of a directory that shares blocks: the primary tidies, and each node counts.
 */
#pragma once

#include "fs/sharing_jobs.h"
#include "repl/sharing/errand.h"

struct upkeep {
    struct tidying *tidying; /* during a round */
    struct errand errand;
    bool stepped; /* the errand's outcome has not been looked at */
    uint64_t tidy_ms,
        retry_ms; /* no round begins before the first, and none only for merges before the second */

    struct census *census; /* NULL unless the copy is whole, and shares */
    bool counting, hurried;
    uint64_t counted_osn, count_ms; /* when the last count began; none begins before this time */
    uint64_t counting_us;           /* the thread's time that it has taken */

    struct sharing_status status;
    uint64_t status_osn, status_ms, status_jobs;
};

/* Returns the milliseconds until there is more to do without an event. */
uint32_t upkeep_step(struct replica *replica);
/* Begins a count now, and runs it without pauses until `counting` is false. */
void upkeep_count_now(struct replica *replica);
void upkeep_free(struct replica *replica);

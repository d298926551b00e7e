/* The pass over the change map before a resync sends anything: it clears the marks that an earlier,
 * interrupted resync has delivered, and measures what is left. */
#pragma once

#include "resync/progress.h"

struct survey {
    struct progress delivered;
    struct cursor cursor;
    uint64_t bytes;    /* of written blocks that are still marked */
    file_id last_file; /* no later file was marked when the survey ended */
};

void survey_start(struct survey *survey, struct store *store, const struct progress *delivered);
/* Does a bounded amount of work. Returns 1 if there is more, 0 at the end, or an error. */
int survey_step(struct survey *survey, struct store *store);

/* Splits off the start of a marked run: a hole, then at most `limit` written blocks. Either may be
 * empty, but not both. */
int split_run(struct view *view, file_id file, uint64_t block, uint64_t count, uint64_t limit,
              uint64_t *hole_count, uint64_t *written_count);

/* Finds where two copies differ, by rows and then down the digests: file, region, block. One side
 * asks and the other answers. Each step does a few milliseconds of work at most. The asking side's
 * view may change between steps; what changes meanwhile may or may not be reported. */
#pragma once

#include "fs/view.h"

struct compare;

struct compare_report {
    void *context;
    /* A namespace row differs, or only one side has it. */
    void (*row)(void *context, struct bytes key);
    /* These blocks differ; a hole equals written zeros. A file of which one side has no data is
     * given as all FILE_BLOCKS_MAX blocks. Both callbacks may change the store. */
    void (*blocks)(void *context, file_id file, uint64_t block, uint64_t count);
    /* Narrow such a file down too, to the blocks whose content differs. */
    bool exact;
};

struct compare *compare_new(struct view *view, const struct compare_report *report);
void compare_free(struct compare *compare);
/* Takes the answer to the last query (empty at first). Returns 1 with the next query appended to
 * `query`, 0 when finished, -EPROTO for a malformed answer, or an error of the view. */
int compare_step(struct compare *compare, struct bytes answer, struct buffer *query);
/* Appends the answer to a query. -EPROTO if it is malformed. */
int compare_answer(struct view *view, struct bytes query, struct buffer *answer);

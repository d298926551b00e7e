/* A plain model of a store's content, over a small set of keys and blocks. The blocks lie in
 * windows around the edges of chunks, regions and the largest file. */
#pragma once

#include "tests/unit/store_bed.h"

#define MODEL_KEYS 24
#define MODEL_FILES 3
#define MODEL_WINDOW 8
#define MODEL_SPOTS (5 * MODEL_WINDOW)

#define MODEL_WINDOWS (MODEL_SPOTS / MODEL_WINDOW)

struct model {
    uint64_t rows[MODEL_KEYS];               /* fingerprints; zero is absent */
    uint64_t sums[MODEL_FILES][MODEL_SPOTS]; /* of file 1 and on */
    bool lost[MODEL_FILES][MODEL_SPOTS];
    /* The byte that fills a run of blocks between two windows. With it, a file is large enough for
     * a punch to leave dead rows. */
    uint8_t bulk[MODEL_FILES];
    /* By fallocate: blocks, and all that lies between a window and the next. */
    struct {
        bool spots[MODEL_SPOTS], gaps[MODEL_WINDOWS];
        bool unknown;
    } promised[MODEL_FILES];
};

/* Valid until the next call. Keys rise with their number. */
struct bytes model_key(unsigned number);
uint64_t model_block(unsigned spot);
bool model_item_covers(const struct item *item, unsigned file, unsigned spot);

/* Appends a random change whose expectations hold in `model`, and applies it to that. */
void model_invent(struct model *model, struct random *random, struct buffer *change);

/* A restore keeps the promises of `before`, but may end those of a file that it leaves empty. */
void model_keep_promises(struct model *restored, const struct model *before);

enum {
    CHECK_DATA = 1 << 0,
    CHECK_DIGESTS = 1 << 1,
    CHECK_PROMISES = 1 << 2,
};

void model_check(const struct model *model, struct view *view, unsigned checks);

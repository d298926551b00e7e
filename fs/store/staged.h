/* The queue of staged changes, and the view that shows them on top of the committed state. */
#pragma once

#include "base/list.h"
#include "fs/change.h"
#include "fs/store/treap.h"
#include "fs/store/views.h"

struct staged_item {
    struct item item;
    /* Of a write's blocks. One of zeros is a hole. */
    uint64_t *sums;
    uint64_t data_blocks; /* those that are not */
    uint64_t *places;     /* NULL if they go through the log */
    uint8_t *tail;        /* its last block, if that had to be completed */
};

enum data_state {
    DATA_QUEUED,
    DATA_WRITING,
    DATA_WRITTEN,
};

struct version;

struct staged_change {
    struct list link;
    struct bytes bytes;
    struct staged_item *items;
    size_t item_count;
    struct version *versions;
    size_t version_count;
    uint64_t row_bytes, row_growth_bytes, data_blocks;
    bool deletes, replayed;
    uint64_t reserved_bytes;

    /* records.c. The places that its record names: one for each block of each write. */
    uint64_t *places;
    size_t place_count;
    bool is_placed;        /* the items have them, and the data is or will be there */
    struct buffer record;  /* until it is logged */
    struct list unwritten; /* a link */
    enum data_state data_state;
    uint64_t osn;
};

struct staged {
    struct view view;
    struct list changes; /* oldest first */
    struct treap *rows, *chunks, *punches;
    uint64_t sequence;
};

void staged_init(struct staged *staged, struct store *store);
/* Adds a change as the newest. With `check`, -EUCLEAN if a row is not as expected. */
int staged_add(struct staged *staged, struct bytes bytes, bool check, struct staged_change **added);
/* Frees the oldest or the newest change. */
void staged_remove(struct staged *staged, struct staged_change *change);
/* How many of its blocks a write of this change puts where the changes before it leave none. */
uint64_t staged_count_fills(struct staged *staged, const struct staged_change *change,
                            const struct staged_item *write);
/* Whether a staged punch touches any of these blocks. */
bool staged_is_punched(struct staged *staged, file_id file, uint64_t block, uint64_t count);

static inline struct staged_change *staged_change_of(struct list *link)
{
    return container_of(link, struct staged_change, link);
}

/* Takes apart a change without staging it. NULL if it is malformed. */
struct staged_change *staged_change_new(struct bytes bytes);
void staged_change_free(struct staged_change *change);
/* The bytes of a block of an ITEM_WRITE. */
const uint8_t *staged_block(const struct staged_item *staged, uint64_t block);

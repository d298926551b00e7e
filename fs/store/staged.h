/* The queue of staged changes, and the view that shows them on top of the committed state. */
#pragma once

#include "fs/change.h"
#include "fs/store/views.h"

struct staged_item {
    struct item item;
    uint64_t *sums; /* of a write's blocks */
    uint8_t *tail;  /* its last block, if that had to be completed */
};

/* How far the durable snapshots have preserved what a change replaces. */
struct preservation {
    uint64_t generation; /* of the snapshots; the rest is void once that moves on */
    size_t step;         /* counts items, for each kind in turn */
    uint64_t block;      /* within that item */
    uint64_t gate;       /* the destage to wait for */
};

struct reservation {
    uint64_t bytes, files;
};

struct version;

struct staged_change {
    struct list link;
    struct staged_item *items;
    size_t item_count;
    struct version *versions;
    size_t version_count;
    uint64_t row_bytes, row_growth_bytes;
    bool deletes;
    struct reservation reservation;
    struct preservation preservation;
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
/* Whether a staged punch touches any of these blocks. */
bool staged_is_punched(struct staged *staged, file_id file, uint64_t block, uint64_t count);

static inline struct staged_change *staged_change_of(struct list *link)
{
    return container_of(link, struct staged_change, link);
}

/* Takes apart a change without staging it. NULL if it is malformed. */
struct staged_change *staged_change_new(struct bytes bytes);
void staged_change_free(struct staged_change *change);
/* Writes those blocks of an ITEM_WRITE that lie in [block, end) to a file. */
int staged_item_write(const struct staged_item *staged, struct datafiles *files,
                      struct data_name name, uint64_t block, uint64_t end);

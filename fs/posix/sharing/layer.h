/* The rows of layers. A layer is a sparse file of blocks in the store, under an id from the same
 * counter as FileIds. Where it has a hole, a range may show a parent layer through.
 *
 * A layer has a row for each of its holders: live files, kept inodes, and the ranges of its
 * children. Only a file that has never shared has none, and its layer has its own id. A layer may
 * be written only by a file that is its one holder; otherwise it is frozen. */
#pragma once

#include "fs/posix/sharing/pass.h"

/* Reading a block costs a few lookups for each layer above the one that has it. */
#define LAYER_DEPTH_MAX 16384

struct layer_range {
    file_id layer;
    uint64_t first, end;
    file_id parent;
    uint64_t shift; /* added to a block, modulo 2^64, it gives the parent's */
};

/* The first range of the layer that ends after `block`. */
bool range_find(struct pass *pass, file_id layer, uint64_t block, struct layer_range *range);
/* It must overlap no other, and is joined with its neighbours. */
void range_add(struct pass *pass, struct layer_range range);
void range_delete(struct pass *pass, const struct layer_range *range);
/* How far from `first` towards `end` one change may go with ranges_cut. */
uint64_t ranges_reach(struct pass *pass, file_id layer, uint64_t first, uint64_t end);
/* Lets nothing show through in [first, end). */
void ranges_cut(struct pass *pass, file_id layer, uint64_t first, uint64_t end);

enum holder_kind {
    HOLDER_FILE = 1, /* who: the file */
    HOLDER_KEPT,     /* who: the file; which: the number that its inode is kept under */
    HOLDER_RANGE,    /* who: the child; which: the shift; first and end: this layer's blocks */
};

/* They sort by these fields, in this order. */
struct holder {
    file_id layer;
    enum holder_kind kind;
    uint64_t who, which, end, first;
};

/* Replaces `holder` with the layer's first at or after it. */
bool holder_seek(struct pass *pass, struct holder *holder);
/* The same, but strictly after it. */
bool holder_next(struct pass *pass, struct holder *holder);
void holder_put(struct pass *pass, const struct holder *holder);
void holder_delete(struct pass *pass, const struct holder *holder);
struct layer_range holder_range(const struct holder *holder);
/* Call it before a file's layer gets another holder. Gives a file that has never shared its row. */
void layer_share(struct pass *pass, file_id layer);
/* layer_share, then holder_put. */
void layer_hold(struct pass *pass, const struct holder *holder);
/* Whether a live file or a kept inode holds it, so that all its blocks are in use. */
bool layer_is_top(struct pass *pass, file_id layer);
/* Whether there are more than LAYER_DEPTH_MAX layers under this block. */
bool layer_is_too_deep(struct pass *pass, file_id layer, uint64_t block);

/* It rises whenever a layer that a range has shown may change. */
uint64_t layers_generation(struct pass *pass);
void layers_advance_generation(struct pass *pass);

/* A note for tidy.c: the layer may have blocks in [first, end) that no file shows, or may be
 * merged. */
struct untidy {
    uint64_t first, end;
    uint64_t stamp; /* tells a note from a later one */
    bool below;     /* so may the layers under it */
};

void untidy_mark(struct pass *pass, file_id layer, uint64_t first, uint64_t end, bool below);
bool untidy_get(struct pass *pass, file_id layer, struct untidy *note);
void untidy_put(struct pass *pass, file_id layer, const struct untidy *note);
void untidy_clear(struct pass *pass, file_id layer);

/* A change is the effect of one operation, with every decision already made: a list of items that
 * set whole rows and whole blocks. Applying it reads nothing and can be repeated. The same bytes go
 * to the log, to the peer and to the store. */
#pragma once

#include "fs/rows.h"

#define CHANGE_SIZE_MAX (MIB + 512 * KIB)

enum item_kind {
    ITEM_PUT = 1,  /* key, value, expect */
    ITEM_DELETE,   /* key, expect */
    ITEM_WRITE,    /* file, block, data; zeros complete the last block; `count` follows from it */
    ITEM_PUNCH,    /* file, block, count; all FILE_BLOCKS_MAX blocks removes the file's data */
    ITEM_ALLOCATE, /* file, block, count: promises space, and changes no content */
    ITEM_LOST,     /* file, block, sum: the block has this checksum; the sender has no good data */
    ITEM_MARKER,   /* marker, tag: a point in the stream that changes nothing */
    /* These need FEATURE_SNAPSHOTS. */
    ITEM_MOVE,    /* file, block, count, target: the written blocks there replace the target's, and
                     leave holes. Only this item depends on what the copy holds. */
    ITEM_RELEASE, /* file: ends what ITEM_ALLOCATE has promised, and changes no content */
};

enum marker {
    MARKER_VERIFY = 1,
    MARKER_CHECKPOINT,
};

/* What the row must be before the item: one of these, or row_fingerprint of its value. */
#define EXPECT_ANYTHING 0
#define EXPECT_ABSENT 1

struct item {
    enum item_kind kind;
    struct bytes key, value;
    uint64_t expect;
    file_id file, target;
    uint64_t block, count;
    struct bytes data;
    uint64_t sum;
    enum marker marker;
    uint64_t tag;
};

uint64_t row_fingerprint(struct bytes value);

void change_add(struct buffer *change, const struct item *item);
/* Adds an ITEM_WRITE and returns its `size` bytes to fill, valid until the change grows again. */
uint8_t *change_add_write(struct buffer *change, file_id file, uint64_t block, size_t size);

/* Takes the next item, which borrows from the change. False at the end, and on a malformed or
 * out-of-range item, which also sets `reader->failed`. */
bool change_next(struct reader *reader, struct item *item);
/* Check a change from the peer or the disk with this; all else may assume that it is well formed.
 */
bool change_is_valid(struct bytes change);

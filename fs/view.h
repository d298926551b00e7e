/* A way to read one state of a store. Views belong to the store's thread.
 * A row that fails its checksum gives -EIO, and the store reports itself failed. */
#pragma once

#include "fs/rows.h"

struct view;

/* Valid until the store next changes, or the present round of events ends. */
struct row {
    struct bytes key, value;
};

/* -ENOENT if there is no such row. */
int view_get(struct view *view, struct bytes key, struct bytes *value);
/* The first row at or after `key` that starts with the first `prefix_size` bytes of `key`, or
 * -ENOENT. `prefix_size` may be zero from TABLE_NAMESPACE on. */
int view_seek(struct view *view, struct bytes key, size_t prefix_size, struct row *row);
/* The same, but strictly after `key`. */
int view_next(struct view *view, struct bytes key, size_t prefix_size, struct row *row);

/* The blocks that a read could not deliver. */
struct miss {
    file_id file;
    uint64_t block, count;
};

enum read_mode {
    READ_BLOCKING,
    READ_CACHED, /* -EAGAIN rather than wait for the device; see store_prefetch */
};

/* Reads whole blocks and checks their checksums. Holes read as zeros. -EBADMSG: the one block in
 * `miss` is damaged or unreadable, and those before it are in `data`. `miss` may be NULL. */
int view_read(struct view *view, file_id file, uint64_t block, uint64_t count, void *data,
              enum read_mode mode, struct miss *miss);
/* The same, but only for the blocks of the range that are `wanted`. The others' part of `data`
 * stays. */
int view_read_some(struct view *view, struct miss range, const bool *wanted, void *data,
                   enum read_mode mode, struct miss *miss);
/* The block's checksum, or SUM_HOLE. */
int view_block_sum(struct view *view, file_id file, uint64_t block, uint64_t *sum);
/* The same for `count` blocks. */
int view_block_sums(struct view *view, file_id file, uint64_t block, uint64_t count,
                    uint64_t *sums);
/* The first block in [block, end) that is written (or else a hole), or `end` if there is none.
 * Holes are skipped at no cost. */
int view_find(struct view *view, file_id file, uint64_t block, uint64_t end, bool written,
              uint64_t *found);
/* The space that the file's data takes, preallocation included. */
uint64_t view_used_bytes(struct view *view, file_id file);

/* Namespace rows that stand in for those of a view. `seek` finds the first in [from, to). */
struct row_source {
    int (*get)(struct row_source *source, struct bytes key, struct bytes *value);
    int (*seek)(struct row_source *source, struct bytes from, struct bytes to, struct row *row);
};

/* A view with these rows and the blocks of `base`, for as long as a row of that would be valid. */
struct view *view_derive(struct view *base, struct row_source *source);
void view_free_derived(struct view *derived);
/* The first namespace row in [from, to), or -ENOENT. */
int view_seek_between(struct view *view, struct bytes from, struct bytes to, struct row *row);

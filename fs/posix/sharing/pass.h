/* One piece of work on the rows of snapshots and clones. The first error sticks: from then on no
 * row and no block is found, and whoever started the pass throws its outcome away. */
#pragma once

#include "fs/posix/inode.h"

struct pass {
    struct view *view;
    struct change_plan *plan; /* NULL if it only reads */
    int failure;
    uint64_t cost; /* about one for each lookup, so that long work can stop in time */
};

/* On the plan's draft. */
static inline struct pass pass_of(struct change_plan *plan)
{
    ASSERT(plan->draft != NULL);
    return (struct pass){plan->draft, plan, 0, 0};
}

/* Notes a result that is an error. Returns whether all is still well. */
bool pass_check(struct pass *pass, int result);
/* Fails the pass unless the value has been read to its end. */
bool pass_read_all(struct pass *pass, const struct reader *reader);

bool pass_get(struct pass *pass, struct bytes key, struct bytes *value);
/* The first row at or after `key` that starts with its first `prefix_size` bytes. */
bool pass_seek(struct pass *pass, struct bytes key, size_t prefix_size, struct row *row);
/* Zero if there is no such row. */
uint64_t pass_get_number(struct pass *pass, struct bytes key);
/* The first row of the table whose key goes on with `*number` or a higher one. */
bool pass_next_number(struct pass *pass, enum namespace_table table, uint64_t *number);
/* Like view_find. */
uint64_t pass_find(struct pass *pass, file_id layer, uint64_t block, uint64_t end, bool written);

void pass_put(struct pass *pass, struct bytes key, struct bytes value);
/* The value is `count` numbers. */
void pass_put_numbers(struct pass *pass, struct bytes key, const uint64_t *numbers, size_t count);
void pass_delete(struct pass *pass, struct bytes key);
void pass_punch(struct pass *pass, file_id layer, uint64_t block, uint64_t end);
/* For a file or a layer. */
file_id pass_new_id(struct pass *pass);

/* These add to a key. */
struct bytes key_add(struct row_key *key, struct bytes more);
struct bytes key_add_number(struct row_key *key, uint64_t number);

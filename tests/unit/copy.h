/* A real store on a simulated machine, and quick ways to fill it. */
#pragma once

#include "fs/store.h"
#include "tests/support/memory_database.h"
#include "tests/support/memory_disk.h"

/* A stamp and a block's number decide its content. This one gives zeros. */
#define STAMP_ZEROS 0

struct copy {
    struct machine machine;
    struct memory_disk *data, *home;
    struct memory_database *database;
    struct store *store;
};

void copy_init(struct copy *copy, struct world *world);
void copy_destroy(struct copy *copy);
/* Closes the store of a machine that has crashed, and opens it again. */
void copy_restart(struct copy *copy);
/* Returns once all is durable. */
void copy_destage(struct copy *copy);

/* Damages a block that is destaged. */
void copy_rot(struct copy *copy, file_id file, uint64_t block);

void copy_apply(struct copy *copy, struct bytes change);
void copy_change(struct copy *copy, const struct item *item);
void copy_put(struct copy *copy, struct bytes key, struct bytes value);
void copy_write(struct copy *copy, file_id file, uint64_t block, uint64_t count, uint64_t stamp);
void copy_add_write(struct buffer *change, file_id file, uint64_t block, uint64_t count,
                    uint64_t stamp);

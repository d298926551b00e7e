/* The rows of one state: layers in memory over one committed state of the database. Only the top
 * layer changes. Sealed layers never do while copies share them, so a destage reads them freely. */
#pragma once

#include "fs/database.h"

struct layer;
struct base_reader;

struct layers {
    struct base_reader *base_reader;
    struct layer **sealed; /* oldest first */
    size_t sealed_count;
    struct layer *top;
    size_t page_bytes;
};

int layers_open(struct layers *layers, struct database *database);
/* Also fine for all zeros. */
void layers_close(struct layers *layers);
/* Seals the top layer, and makes `copy` a state that later changes do not reach. */
void layers_copy(struct layers *layers, struct layers *copy);

/* Whether the state is still the copy's, with only newer layers on top. */
bool layers_start_with(const struct layers *layers, const struct layers *copy);

/* Rows stay valid until the next change. -ENOENT, or an error of the database. */
int layers_get(const struct layers *layers, struct bytes key, struct bytes *value);
int layers_seek(const struct layers *layers, struct bytes from, struct row *row);

void layers_put(struct layers *layers, struct bytes key, struct bytes value);
/* Removes [from, to), at a cost that does not depend on what the database holds there. */
int layers_erase(struct layers *layers, struct bytes from, struct bytes to);

/* Merges the sealed layers into one. Copies keep theirs. */
void layers_merge(struct layers *layers);

/* Puts a copy that has not changed into the database's open write. Any thread. */
int layers_write(const struct layers *layers, struct database *database);
/* Forgets the oldest `count` layers, which the database now holds. */
int layers_rebase(struct layers *layers, struct database *database, size_t count);

struct layers_load {
    uint64_t bytes;  /* of memory, now */
    uint64_t weight; /* that, plus the pages that writing them is likely to dirty */
};

/* Of the top layer and the sealed ones, leaving out the oldest `skip`. */
struct layers_load layers_load(const struct layers *layers, size_t skip);

/* A simulated machine with the storage of one copy. */
#pragma once

#include "repl/replica.h"
#include "tests/support/memory_database.h"
#include "tests/support/memory_disk.h"

#define BOX_LOG_NAME "nvlog"

struct box {
    struct machine machine;
    struct memory_disk *home, *data, *log;
    struct memory_database *database;
};

/* machine_destroy ends it. */
void box_init(struct box *box, struct world *world);
struct replica_storage box_storage(struct box *box);
/* NULL empties the storage. */
void box_assign(struct box *box, const struct box *source);

/* What a directory's thread does for a replica, in a simulated world: it ticks when a tick is due,
 * and flushes soon after a wake. */
#pragma once

#include "tests/support/box.h"

#define MS ((uint64_t)1000)

struct driver {
    struct box *box;
    struct replica **replica; /* where its owner keeps it; NULL there while it is not open */
    bool regular;             /* its delays are fixed, for scripts that count on them */
    void (*ticked)(struct driver *driver);
    void (*flushed)(struct driver *driver); /* may be NULL */

    /* The driver's; zero at first. */
    uint64_t tick_due_us;
    bool flush_due;
};

/* Adds the host and the storage to `config`, whose `wake` must call driver_wake. After a success,
 * call driver_tick. */
int driver_open(struct driver *driver, struct replica_config config, struct error *error);
/* Frees the replica, if it is open. The machine must be restarted or destroyed next. Returns
 * whether every file was closed. */
bool driver_close(struct driver *driver);
void driver_tick(struct driver *driver);
void driver_wake(struct driver *driver);

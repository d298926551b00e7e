/* Simulated sorted rows: commits are atomic and durable, and readers are stable snapshots. See
 * machine.h for crashes. The machine owns it: its `close` only aborts an open write. */
#pragma once

#include "fs/database.h"
#include "tests/support/machine.h"

struct row_set;

struct memory_database {
    struct database database;
    /* Tests may set these negative errnos at any time. A commit that fails may still take effect,
     * except with -ENOSPC.
     */
    int commit_error, read_error;
    uint64_t commits;
    unsigned open_readers;

    struct machine *machine;
    struct device device;
    struct row_set *committed, *writing, *survivor;
};

struct memory_database *memory_database_new(struct machine *machine);
size_t memory_database_rows(const struct memory_database *database);
/* Replaces the content by what `source` has committed. NULL empties it. */
void memory_database_assign(struct memory_database *database, const struct memory_database *source);

/* The durable, sorted rows beneath a store: LMDB in the daemon, memory in the simulator. */
#pragma once

#include "base/error.h"
#include "fs/view.h"

struct database;

/* One committed state, which later commits do not change. Each kind of database extends it. */
struct database_reader {
    struct database *database;
};

struct database_ops {
    /* On the store's thread, also while a write is under way. Rows live as long as the reader. */
    int (*reader_open)(struct database *database, struct database_reader **reader);
    /* The first row at or after `key`. -ENOENT at the end; -EIO for damage. */
    int (*reader_seek)(struct database_reader *reader, struct bytes key, struct row *row);
    void (*reader_close)(struct database_reader *reader);

    /* One write at a time, on any one thread from `begin` to `commit` or `abort`. */
    int (*begin)(struct database *database);
    /* Keys do not start with a zero byte. */
    int (*put)(struct database *database, struct bytes key, struct bytes value);
    /* Removes the keys in [from, to). */
    int (*erase)(struct database *database, struct bytes from, struct bytes to);
    /* Atomic and durable. After a failure either state may be found at the next open. */
    int (*commit)(struct database *database);
    void (*abort)(struct database *database);

    /* How much the committed rows may still grow, whatever room the disk has. Any thread. */
    uint64_t (*room_bytes)(struct database *database);
    /* These two may be NULL. On the store's thread: the file's size, once that thread has waited
     * for so many of its pages that reading all is cheaper; otherwise zero. */
    uint64_t (*bytes_to_fetch)(struct database *database);
    /* Brings a range of the file into the page cache. Any thread. */
    void (*fetch)(struct database *database, uint64_t offset, uint64_t size);
    void (*close)(struct database *database);
};

struct database {
    const struct database_ops *ops;
    size_t page_bytes; /* the least that a commit writes for a row */
};

enum database_mode {
    DATABASE_CREATE,
    DATABASE_READ_WRITE,
    DATABASE_READ_ONLY,
};

/* Opens the LMDB file at `path`. The caller keeps other processes away from it. */
int database_open(const char *path, enum database_mode mode, struct database **database,
                  struct error *error);
/* The same, with a map of at most `map_bytes_max` unless the file is over half of that already. */
int database_open_within(const char *path, enum database_mode mode, uint64_t map_bytes_max,
                         struct database **database, struct error *error);

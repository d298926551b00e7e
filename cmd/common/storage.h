/* Opens the files of the copy in a folder. These block. */
#pragma once

#include "cmd/common/folder.h"
#include "repl/replica.h"

enum storage_mode {
    STORAGE_CREATE,
    STORAGE_READ_WRITE,
    STORAGE_READ_ONLY,
};

/* `loop` may be NULL if nothing is logged. A database that cannot be opened is no error, except
 * when it is created or has a newer format: see struct replica_storage. */
int storage_open(const char *folder, enum storage_mode mode, struct loop *loop,
                 struct replica_storage *storage, struct error *error);
/* Harmless on storage that is zeroed, closed, or failed to open. */
void storage_close(struct replica_storage *storage);

/* Where the copy's log is: in its folder, or where the link there leads. */
struct path storage_log_path(const char *folder);
/* What a copy keeps free on a disk of this size. */
uint64_t storage_reserve_bytes(uint64_t total_bytes);

enum large_writes {
    LARGE_WRITES_AUTO, /* through a log on a device of its own, which is there to be the faster */
    LARGE_WRITES_ONCE,
    LARGE_WRITES_LOG,
};

/* See struct store_config. */
uint64_t storage_large_write_bytes(const char *folder, enum large_writes choice);

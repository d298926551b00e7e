/* A state folder belongs to one process at a time, and says which program and format it is for. */
#pragma once

#include "base/error.h"

struct state_folder {
    const char *path;
    const char *program; /* "replicad" or "replica-witness" */
    unsigned format;     /* the newest that the caller understands */
    bool create;         /* the folder and its format file, if they are missing */
};

/* Holds the folder until `lock_fd` is closed. -EBUSY: another process holds it. -EPROTONOSUPPORT:
 * it has a newer format. It owns the names "lock", "format" and "format.new" there. */
int state_folder_lock(const struct state_folder *folder, int *lock_fd, struct error *error);

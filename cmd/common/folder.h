/* Whole folders of the machine. These block. Any thread. */
#pragma once

#include <limits.h>
#include <sys/types.h>

#include "base/codec.h"
#include "base/error.h"

/* A path that does not fit becomes one that the system refuses as too long. */
struct path {
    char text[PATH_MAX + 1];
};

struct path path_of(const char *format, ...) PRINTF_LIKE(1);
struct path path_absolute(const char *path);

/* Makes the folder and its parents where missing, durably. Only the last gets `mode`. */
int folder_make(const char *path, mode_t mode, struct error *error);
/* Makes the names in it durable. */
int folder_sync(const char *path, struct error *error);
/* Logs a warning if the folder is kept in memory. */
void folder_warn_if_volatile(const char *path);
/* Renames durably, and never over something else. */
int folder_move(const char *from, const char *to, struct error *error);
/* Gives a small file new content, atomically and durably, by way of PATH.new. */
int file_replace(const char *path, struct bytes content, struct error *error);
/* Removes it with all that it holds, within one file system. One that is missing is no error. */
int folder_remove(const char *path, struct error *error);

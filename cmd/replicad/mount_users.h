/* The programs on this machine that use a directory's mount. Any thread; it blocks briefly, but
 * waits for no file system. */
#pragma once

#include "base/error.h"

struct mount_users {
    uint32_t count;
    char names[ERROR_TEXT_SIZE]; /* "qemu (812), bash (90)", of as many as fit */
};

/* Those that have a file there open or mapped, or a folder there as their own. It finds none if
 * `path` is no mount point, and misses those that this process may not look into. */
void mount_users_find(const char *path, struct mount_users *users);

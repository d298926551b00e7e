/* On which mounted file system a folder lies, and whether its own is missing. Any thread. */
#pragma once

#include "cmd/common/folder.h"

#define FSTAB_PATH "/etc/fstab"

/* All are empty where unknown. */
struct placement {
    struct path folder;      /* with its links resolved */
    struct path mount_point; /* of the file system that holds it */
    struct path in_fstab;    /* the mount point of the one that should, by FSTAB_PATH */
};

/* It blocks. The folder exists. */
void placement_find(const char *folder, struct placement *placement);
/* Whether a file system at `mount_point` would hold the folder, but none is there, so that the
 * folder lies on the one beneath. False for an empty `mount_point`. */
bool placement_lacks(const struct placement *placement, const char *mount_point);

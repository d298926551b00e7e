#include "cmd/common/placement.h"

#include <mntent.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* Whether `inner` is `outer` or lies beneath it. Neither has links or a slash at its end. */
static bool is_within(const char *inner, const char *outer)
{
    size_t length = strlen(outer);
    return outer[0] == '/' && strncmp(inner, outer, length) == 0 &&
           (length == 1 || inner[length] == '/' || inner[length] == '\0');
}

/* Only fstab can name a mount point by a link. Those of network file systems are not resolved,
 * since that would wait for a server that is away. */
static struct path plain_mount_point(const struct mntent *entry, bool resolve)
{
    struct path path;
    bool local = strchr(entry->mnt_fsname, ':') == NULL && strncmp(entry->mnt_fsname, "//", 2) != 0;
    if (resolve && local && entry->mnt_dir[0] == '/' && realpath(entry->mnt_dir, path.text) != NULL)
        return path;
    path = path_of("%s", entry->mnt_dir);
    for (size_t end = strlen(path.text); end > 1 && path.text[end - 1] == '/'; end--)
        path.text[end - 1] = '\0';
    return path;
}

static struct path deepest_above(const char *folder, const char *table_path, bool resolve)
{
    struct path deepest = {0};
    FILE *table = setmntent(table_path, "re");
    if (table == NULL)
        return deepest;
    struct mntent entry;
    char line[4 * PATH_MAX];
    while (getmntent_r(table, &entry, line, sizeof(line)) != NULL) {
        struct path point = plain_mount_point(&entry, resolve);
        if (strcmp(entry.mnt_type, "autofs") != 0 && is_within(folder, point.text) &&
            strlen(point.text) > strlen(deepest.text))
            deepest = point;
    }
    endmntent(table);
    return deepest;
}

void placement_find(const char *folder, struct placement *placement)
{
    *placement = (struct placement){0};
    char real[PATH_MAX];
    if (realpath(folder, real) == NULL)
        return;
    placement->folder = path_of("%s", real);
    placement->mount_point = deepest_above(real, "/proc/self/mounts", false);
    placement->in_fstab = deepest_above(real, FSTAB_PATH, true);
}

bool placement_lacks(const struct placement *placement, const char *mount_point)
{
    size_t present = strlen(placement->mount_point.text);
    return present > 0 && present < strlen(mount_point) &&
           is_within(placement->folder.text, mount_point);
}

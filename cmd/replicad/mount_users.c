#include "cmd/replicad/mount_users.h"

#include <dirent.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/util.h"

#define MORE ", ..."

/* By its device, since a program may have a mount namespace of its own. */
struct device {
    unsigned major, minor;
};

static bool look_at(int folder, const char *path, struct statx *status)
{
    return statx(folder, path, AT_STATX_DONT_SYNC | AT_NO_AUTOMOUNT, 0, status) == 0;
}

static bool lies_on(int folder, const char *link, struct device device)
{
    struct statx status;
    return look_at(folder, link, &status) && status.stx_dev_major == device.major &&
           status.stx_dev_minor == device.minor;
}

static bool has_open(int process, struct device device)
{
    int fd = openat(process, "fd", O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (fd < 0)
        return false;
    DIR *listing = fdopendir(fd);
    if (listing == NULL) {
        close(fd);
        return false;
    }
    bool found = false;
    for (const struct dirent *entry; !found && (entry = readdir(listing)) != NULL;)
        found = lies_on(fd, entry->d_name, device);
    closedir(listing);
    return found;
}

static FILE *open_text(int process, const char *name)
{
    int fd = openat(process, name, O_RDONLY | O_CLOEXEC);
    FILE *file = fd >= 0 ? fdopen(fd, "r") : NULL;
    if (fd >= 0 && file == NULL)
        close(fd);
    return file;
}

static bool has_mapped(int process, struct device device)
{
    FILE *maps = open_text(process, "maps");
    if (maps == NULL)
        return false;
    char wanted[32], field[32], *line = NULL;
    size_t size = 0;
    bool found = false;
    snprintf(wanted, sizeof(wanted), "%02x:%02x", device.major, device.minor);
    while (!found && getline(&line, &size, maps) > 0)
        found = sscanf(line, "%*s %*s %*s %31s", field) == 1 && strcmp(field, wanted) == 0;
    free(line);
    fclose(maps);
    return found;
}

static void add(struct mount_users *users, int process, const char *pid)
{
    char name[32] = "", item[96];
    FILE *comm = open_text(process, "comm");
    if (comm != NULL && fgets(name, sizeof(name), comm) != NULL)
        name[strcspn(name, "\n")] = '\0';
    if (comm != NULL)
        fclose(comm);
    snprintf(item, sizeof(item), "%s%s (%.16s)", users->count++ > 0 ? ", " : "", name, pid);
    size_t used = strlen(users->names), room = sizeof(users->names) - used;
    if (room >= sizeof(item) + sizeof(MORE))
        text_copy(users->names + used, room, item);
    else if (strcmp(users->names + used - strlen(MORE), MORE) != 0)
        text_copy(users->names + used, room, MORE);
}

void mount_users_find(const char *path, struct mount_users *users)
{
    *users = (struct mount_users){0};
    struct statx root;
    if (!look_at(AT_FDCWD, path, &root) || (root.stx_attributes & STATX_ATTR_MOUNT_ROOT) == 0)
        return;
    struct device device = {root.stx_dev_major, root.stx_dev_minor};
    DIR *all = opendir("/proc");
    if (all == NULL)
        return;
    for (const struct dirent *entry; (entry = readdir(all)) != NULL;) {
        long pid = strtol(entry->d_name, NULL, 10);
        int process = pid > 0 && pid != getpid()
                          ? openat(dirfd(all), entry->d_name, O_PATH | O_DIRECTORY | O_CLOEXEC)
                          : -1;
        if (process < 0)
            continue;
        if (lies_on(process, "cwd", device) || lies_on(process, "root", device) ||
            has_open(process, device) || has_mapped(process, device))
            add(users, process, entry->d_name);
        close(process);
    }
    closedir(all);
}

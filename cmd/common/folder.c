#include "cmd/common/folder.h"

#include <fcntl.h>
#include <ftw.h>
#include <libgen.h>
#include <linux/magic.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/statfs.h>
#include <unistd.h>

#include "base/log.h"

struct path path_of(const char *format, ...)
{
    struct path path;
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(path.text, sizeof(path.text), format, arguments);
    va_end(arguments);
    return path;
}

struct path path_absolute(const char *path)
{
    char here[PATH_MAX];
    if (path[0] == '/' || getcwd(here, sizeof(here)) == NULL)
        return path_of("%s", path);
    return path_of("%s/%s", here, path);
}

int folder_sync(const char *path, struct error *error)
{
    int fd = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    int result = fd < 0 || fsync(fd) != 0 ? error_system(error, -errno, "cannot sync %s", path) : 0;
    if (fd >= 0)
        close(fd);
    return result;
}

static int sync_parent(const char *path, struct error *error)
{
    return folder_sync(dirname(path_of("%s", path).text), error);
}

static int make_one(const char *path, mode_t mode, struct error *error)
{
    if (mkdir(path, mode) == 0)
        return sync_parent(path, error);
    int cause = errno == EEXIST ? -ENOTDIR : -errno;
    struct stat status;
    if (stat(path, &status) == 0 && S_ISDIR(status.st_mode))
        return 0;
    return error_system(error, cause, "cannot make the folder %s", path);
}

int folder_make(const char *path, mode_t mode, struct error *error)
{
    struct path part = path_of("%s", path);
    for (char *at = part.text + strspn(part.text, "/"); (at = strchr(at, '/')) != NULL; at++) {
        if (at[strspn(at, "/")] == '\0')
            break;
        *at = '\0';
        int result = make_one(part.text, 0755, error);
        if (result != 0)
            return result;
        *at = '/';
    }
    return make_one(path, mode, error);
}

void folder_warn_if_volatile(const char *path)
{
    struct statfs status;
    if (statfs(path, &status) == 0 &&
        (status.f_type == TMPFS_MAGIC || status.f_type == RAMFS_MAGIC))
        log_warn("%s is kept in memory, so a power cut or a reboot loses what it holds", path);
}

int folder_move(const char *from, const char *to, struct error *error)
{
    if (access(to, F_OK) == 0)
        return error_set(error, -EEXIST, "%s exists already", to);
    if (rename(from, to) != 0)
        return error_system(error, -errno, "cannot move %s to %s", from, to);
    int result = sync_parent(to, error);
    return result != 0 ? result : sync_parent(from, error);
}

int file_replace(const char *path, struct bytes content, struct error *error)
{
    struct path draft = path_of("%s.new", path);
    int fd = open(draft.text, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0644);
    if (fd < 0)
        return error_system(error, -errno, "cannot write %s", draft.text);
    errno = ENOSPC; /* the cause of a short write */
    bool replaced = write(fd, content.data, content.size) == (ssize_t)content.size &&
                    fsync(fd) == 0 && rename(draft.text, path) == 0;
    int result = replaced ? 0 : error_system(error, -errno, "cannot write %s", draft.text);
    close(fd);
    return result != 0 ? result : sync_parent(path, error);
}

static int remove_entry(const char *path, const struct stat *status, int type, struct FTW *walk)
{
    (void)status, (void)type, (void)walk;
    return remove(path);
}

int folder_remove(const char *path, struct error *error)
{
    if (nftw(path, remove_entry, 16, FTW_DEPTH | FTW_PHYS | FTW_MOUNT) != 0 && errno != ENOENT)
        return error_system(error, -errno, "cannot remove %s", path);
    return 0;
}

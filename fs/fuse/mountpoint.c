/* The folder that a mount sits on. */
#include <fcntl.h>
#include <pthread.h>
#include <spawn.h>
#include <stdlib.h>
#include <sys/mount.h>
#include <sys/statfs.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/log.h"
#include "fs/fuse/mount.h"

#define DEVICE "/dev/fuse"
#define PROBE_SECONDS 1
#define STACKED_MOUNTS_MAX 16

int mount_check(struct error *error)
{
    int device = open(DEVICE, O_RDWR | O_CLOEXEC);
    if (device >= 0) {
        close(device);
        return 0;
    }
    int code = -errno;
    if (code == -ENOENT || code == -ENODEV || code == -ENXIO)
        return error_set(
            error, code,
            "there is no " DEVICE
            ": load the module with 'modprobe fuse', or pass the device to this container");
    return error_system(error, code, "cannot open " DEVICE);
}

/* Owns the path. Returns non-NULL if nothing serves the mount. */
static void *probe(void *path)
{
    static char dead;
    struct statfs status;
    bool is_dead = statfs(path, &status) != 0 && (errno == ENOTCONN || errno == ECONNABORTED);
    free(path);
    return is_dead ? &dead : NULL;
}

/* On a thread, because asking a mount whose server is stopped would wait for good. */
static bool is_dead(const char *path)
{
    pthread_t thread;
    char *copy = xstrdup(path);
    if (pthread_create(&thread, NULL, probe, copy) != 0) {
        free(copy);
        return false;
    }
    struct timespec deadline;
    clock_gettime(CLOCK_REALTIME, &deadline);
    deadline.tv_sec += PROBE_SECONDS;
    void *dead = NULL;
    if (pthread_timedjoin_np(thread, &dead, &deadline) != 0)
        pthread_detach(thread);
    return dead != NULL;
}

static int detach(const char *path)
{
    if (umount2(path, MNT_DETACH | UMOUNT_NOFOLLOW) == 0)
        return 0;
    if (errno != EPERM)
        return -errno;
    pid_t child;
    int status;
    char *arguments[] = {"fusermount3", "-u", "-z", "-q", "--", (char *)path, NULL};
    if (posix_spawnp(&child, arguments[0], NULL, NULL, arguments, environ) != 0 ||
        TEMP_FAILURE_RETRY(waitpid(child, &status, 0)) < 0 || status != 0)
        return -EPERM;
    return 0;
}

int mount_clear(const char *path, struct error *error)
{
    for (unsigned cleared = 0; rmdir(path) != 0 && errno != ENOENT; cleared++) {
        if (errno == ENOTEMPTY) {
            log_warn("%s holds files that are not part of the directory; a mount hides them", path);
            return 0;
        }
        int code = -errno;
        bool dead = code != -ENOTDIR && cleared < STACKED_MOUNTS_MAX && is_dead(path);
        if (!dead && code == -EBUSY)
            return error_set(error, code, "%s is in use by another mount", path);
        /* A user may have been given the folder, and not its parent. */
        if (!dead && (code == -EACCES || code == -EPERM || code == -EROFS))
            return 0;
        if (!dead)
            return error_system(error, code, "cannot use %s as a mount point", path);
        code = detach(path);
        if (code != 0)
            return error_system(error, code, "cannot remove the dead mount at %s", path);
    }
    return 0;
}

/* Preloaded into replicad, it strikes at chosen calls on chosen files. The file that $FAULTY_FILES
 * names holds "CALL PATTERN SKIP ACTION". CALL is write or sync, and PATTERN matches the file's
 * name. After SKIP such calls, ACTION is to "fail" each with EIO, to "stop" the process, or to
 * "skip" a sync and report success. */
#include <dlfcn.h>
#include <errno.h>
#include <fnmatch.h>
#include <limits.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/uio.h>
#include <unistd.h>

static atomic_long matches;

static bool strikes(const char *call, const char *path)
{
    const char *control = getenv("FAULTY_FILES");
    FILE *file = control != NULL ? fopen(control, "re") : NULL;
    if (file == NULL)
        return false;
    char wanted[16], pattern[64], skip[16], action[16];
    int fields = fscanf(file, "%15s %63s %15s %15s", wanted, pattern, skip, action);
    (void)fclose(file);
    const char *slash = strrchr(path, '/');
    if (fields != 4 || strcmp(wanted, call) != 0 ||
        fnmatch(pattern, slash != NULL ? slash + 1 : path, 0) != 0 ||
        matches++ < strtol(skip, NULL, 10))
        return false;
    if (strcmp(action, "stop") == 0)
        (void)raise(SIGSTOP);
    errno = strcmp(action, "skip") == 0 ? 0 : EIO;
    return true;
}

static bool strikes_open_file(const char *call, int fd)
{
    char link[32], path[PATH_MAX] = "";
    (void)snprintf(link, sizeof(link), "/proc/self/fd/%d", fd);
    return readlink(link, path, sizeof(path) - 1) > 0 && strikes(call, path);
}

/* NOLINTBEGIN(readability-inconsistent-declaration-parameter-name) */
ssize_t pwritev2(int fd, const struct iovec *vector, int count, off_t offset, int flags)
{
    __typeof__(pwritev2) *real = dlsym(RTLD_NEXT, "pwritev64v2");
    return strikes_open_file("write", fd) ? -1 : real(fd, vector, count, offset, flags);
}

int fdatasync(int fd)
{
    __typeof__(fdatasync) *real = dlsym(RTLD_NEXT, "fdatasync");
    if (!strikes_open_file("sync", fd))
        return real(fd);
    return errno == 0 ? 0 : -1;
}
/* NOLINTEND(readability-inconsistent-declaration-parameter-name) */

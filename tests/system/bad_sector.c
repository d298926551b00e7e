/* Preloaded into replicad, it makes one block unreadable until it is written, as a drive does.
 * The file that $BAD_SECTOR names holds "INODE OFFSET", and is removed by that write. */
#include <dlfcn.h>
#include <errno.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <unistd.h>

typedef ssize_t transfer(int, const struct iovec *, int, off_t, int);

static bool touches_bad_sector(int fd, const struct iovec *vector, off_t offset)
{
    const char *path = getenv("BAD_SECTOR");
    FILE *file = path != NULL ? fopen(path, "re") : NULL;
    if (file == NULL)
        return false;
    char line[64] = "", *rest;
    bool filled = fgets(line, sizeof(line), file) != NULL;
    (void)fclose(file);
    ino_t inode = strtoull(line, &rest, 10);
    off_t bad = strtoll(rest, NULL, 10);
    struct stat status;
    return filled && fstat(fd, &status) == 0 && status.st_ino == inode && bad >= offset &&
           bad < offset + (off_t)vector->iov_len;
}

/* With 64-bit offsets, the header gives these two their real names. */
/* NOLINTBEGIN(readability-inconsistent-declaration-parameter-name) */
ssize_t preadv2(int fd, const struct iovec *vector, int count, off_t offset, int flags)
{
    if (touches_bad_sector(fd, vector, offset)) {
        errno = (flags & RWF_NOWAIT) != 0 ? EAGAIN : EIO;
        return -1;
    }
    return ((transfer *)dlsym(RTLD_NEXT, "preadv64v2"))(fd, vector, count, offset, flags);
}

ssize_t pwritev2(int fd, const struct iovec *vector, int count, off_t offset, int flags)
{
    const char *path = getenv("BAD_SECTOR");
    if (path != NULL && touches_bad_sector(fd, vector, offset))
        unlink(path);
    return ((transfer *)dlsym(RTLD_NEXT, "pwritev64v2"))(fd, vector, count, offset, flags);
}
/* NOLINTEND(readability-inconsistent-declaration-parameter-name) */

#include "cmd/replica-ft/fence.h"

#include <fcntl.h>
#include <sodium.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "cmd/replica-ft/gate.h"

#define PROBE_PERIOD_MS 100
/* The file is this, the shadow's identity in hexadecimal, and a newline: always the same size, so
 * that one write replaces it. */
#define MAGIC "replica-ft "
#define PREFIX MAGIC "1 "
#define HEX_SIZE (2 * sizeof(struct id))

struct fence {
    struct ft *ft;
    int fd;
    pthread_t thread;
    sem_t closing;
    atomic_bool lost;
};

static struct bytes bytes_of(const char *text)
{
    return (struct bytes){(const uint8_t *)text, strlen(text)};
}

int fence_parse(struct bytes text, struct id *shadow, struct error *error)
{
    *shadow = (struct id){0};
    if (text.size == 0)
        return 0;
    bool known = bytes_start_with(text, bytes_of(PREFIX));
    if (!known && bytes_start_with(text, bytes_of(MAGIC)))
        return error_set(error, -EPROTONOSUPPORT,
                         FENCE_FILE " is of a newer format; upgrade replica-ft on this node");
    if (known && text.size == strlen(PREFIX) + HEX_SIZE + 1 &&
        sodium_hex2bin(shadow->bytes, sizeof(*shadow), (const char *)text.data + strlen(PREFIX),
                       HEX_SIZE, NULL, NULL, NULL) == 0)
        return 0;
    *shadow = (struct id){0};
    return error_set(error, -EBADMSG, FENCE_FILE " was not written by replica-ft; delete it");
}

void fence_format(struct buffer *text, struct id shadow)
{
    char hex[HEX_SIZE + 1];
    sodium_bin2hex(hex, sizeof(hex), shadow.bytes, sizeof(shadow));
    put_raw(text, PREFIX, strlen(PREFIX));
    put_raw(text, hex, HEX_SIZE);
    put_u8(text, '\n');
}

/* If the mount has just gone, its path leads to the folder beneath it, or nowhere. */
static int open_file(const struct ft *ft, int flags, struct error *error)
{
    const char *mount = ft->directory.mount.text;
    struct statx root;
    int folder = open(mount, O_PATH | O_DIRECTORY | O_CLOEXEC), fd;
    if (folder < 0 || statx(folder, "", AT_EMPTY_PATH, 0, &root) != 0 ||
        (root.stx_attributes & STATX_ATTR_MOUNT_ROOT) == 0)
        fd = error_set(error, -ENOTCONN, "the directory is not mounted at %s", mount);
    else if ((fd = openat(folder, FENCE_FILE, flags | O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC, 0600)) <
             0)
        fd = error_system(error, -errno, "cannot open %s/" FENCE_FILE, mount);
    if (folder >= 0)
        close(folder);
    return fd;
}

int fence_read(const struct ft *ft, struct id *shadow, struct error *error)
{
    *shadow = (struct id){0};
    int fd = open_file(ft, O_RDONLY, error);
    if (fd < 0)
        return fd;
    uint8_t text[128];
    ssize_t size = read(fd, text, sizeof(text));
    int result = size < 0 ? error_system(error, -errno, "cannot read " FENCE_FILE)
                          : fence_parse((struct bytes){text, (size_t)size}, shadow, error);
    close(fd);
    return result;
}

/* If someone has deleted the file, a shadow finds none, and so does not continue. */
int fence_name_shadow(struct fence *fence, struct id shadow, struct error *error)
{
    struct buffer text = {0};
    fence_format(&text, shadow);
    errno = EIO;
    int result = pwrite(fence->fd, text.data, text.size, 0) == (ssize_t)text.size &&
                         fdatasync(fence->fd) == 0
                     ? 0
                     : error_system(error, -errno, "cannot write " FENCE_FILE);
    buffer_free(&text);
    return result;
}

bool fence_probe(int fd)
{
    struct statx status;
    return statx(fd, "", AT_EMPTY_PATH | AT_STATX_FORCE_SYNC, STATX_MTIME, &status) == 0;
}

/* The answer shows that the node served at some moment after the question. */
static void *keep(void *argument)
{
    struct fence *fence = argument;
    struct timespec next;
    do {
        uint64_t asked_ms = clock_now_ms();
        fence->lost = !fence_probe(fence->fd);
        gate_permit(fence->ft->gate, fence->lost ? 0 : asked_ms + FENCE_PERMIT_MS);
        next = clock_after(PROBE_PERIOD_MS);
    } while (!fence->lost && sem_clockwait(&fence->closing, CLOCK_MONOTONIC, &next) != 0);
    ft_wake(fence->ft);
    return NULL;
}

int fence_open(struct ft *ft, struct error *error)
{
    int fd = open_file(ft, O_WRONLY | O_CREAT, error);
    if (fd < 0)
        return fd;
    struct fence *fence = xzalloc(sizeof(*fence));
    fence->ft = ft;
    fence->fd = fd;
    sem_init(&fence->closing, 0, 0);
    int result = -pthread_create(&fence->thread, NULL, keep, fence);
    if (result == 0) {
        ft->fence = fence;
        return 0;
    }
    close(fd);
    free(fence);
    return error_system(error, result, "cannot start a thread");
}

void fence_close(struct ft *ft)
{
    struct fence *fence = ft->fence;
    if (fence == NULL)
        return;
    sem_post(&fence->closing);
    pthread_join(fence->thread, NULL);
    sem_destroy(&fence->closing);
    close(fence->fd);
    free(fence);
    ft->fence = NULL;
}

bool fence_is_lost(const struct fence *fence)
{
    return fence->lost;
}

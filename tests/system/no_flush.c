/* For LD_PRELOAD: takes the flush out of the log's writes, so that a test can show that it would
 * notice. Without io_uring the daemon falls back on pwritev2. */
#include <dlfcn.h>
#include <errno.h>
#include <liburing.h>
#include <sys/uio.h>

int io_uring_queue_init_params(unsigned entries, struct io_uring *ring, struct io_uring_params *p)
{
    (void)entries, (void)ring, (void)p;
    return -ENOSYS;
}

int io_uring_queue_init(unsigned entries, struct io_uring *ring, unsigned flags)
{
    (void)entries, (void)ring, (void)flags;
    return -ENOSYS;
}

/* With 64-bit file offsets, the header gives this function the name pwritev64v2. */
ssize_t pwritev2(int fd, const struct iovec *iovec, int count, off_t offset, int flags)
{
    __typeof__(pwritev2) *real = dlsym(RTLD_NEXT, "pwritev64v2");
    return real(fd, iovec, count, offset, flags & ~RWF_DSYNC);
}

#include "base/uring.h"

#include <liburing.h>
#include <stdlib.h>
#include <sys/epoll.h>

#define URING_DEPTH 16

struct uring {
    struct io_uring ring;
    struct loop *loop;
    struct watch watch;
    unsigned in_flight;
    bool broken; /* a submission was refused and is still queued, so none may follow */
};

static bool worth_repeating(int result)
{
    return result >= 0 || result == -EAGAIN || result == -EINTR || result == -ECANCELED ||
           result == -EINVAL || result == -EOPNOTSUPP;
}

static void reap(struct uring *uring)
{
    struct io_uring_cqe *completion;
    while (io_uring_peek_cqe(&uring->ring, &completion) == 0) {
        struct durable_write *write = io_uring_cqe_get_data(completion);
        int result = completion->res;
        io_uring_cqe_seen(&uring->ring, completion);
        uring->in_flight--;

        struct host *host = loop_host(uring->loop);
        if (result >= 0 && (size_t)result == write->size)
            write->done(write, 0);
        else if (worth_repeating(result))
            host->run(host, &write->job);
        else
            write->done(write, result);
    }
}

static void on_ready(struct watch *watch, uint32_t events)
{
    (void)events;
    reap(container_of(watch, struct uring, watch));
}

struct uring *uring_new(struct loop *loop)
{
    struct uring *uring = xzalloc(sizeof(*uring));
    if (io_uring_queue_init(URING_DEPTH, &uring->ring, 0) < 0) {
        free(uring);
        return NULL;
    }
    uring->loop = loop;
    uring->watch = (struct watch){.fd = uring->ring.ring_fd, .ready = on_ready};
    if (loop_watch(loop, &uring->watch, EPOLLIN) < 0) {
        uring_free(uring);
        return NULL;
    }
    return uring;
}

void uring_free(struct uring *uring)
{
    loop_watch(uring->loop, &uring->watch, 0);
    io_uring_queue_exit(&uring->ring);
    free(uring);
}

bool uring_write(struct uring *uring, int fd, struct durable_write *write)
{
    if (uring->broken || uring->in_flight == URING_DEPTH || write->size > INT32_MAX)
        return false;
    struct io_uring_sqe *submission = io_uring_get_sqe(&uring->ring);
    io_uring_prep_write(submission, fd, write->data, write->size, write->offset);
    submission->rw_flags = RWF_DSYNC;
    io_uring_sqe_set_data(submission, write);
    uring->broken = io_uring_submit(&uring->ring) != 1;
    uring->in_flight += !uring->broken;
    return !uring->broken;
}

bool uring_wait(struct uring *uring)
{
    if (uring->in_flight == 0)
        return false;
    struct io_uring_cqe *completion;
    io_uring_wait_cqe(&uring->ring, &completion);
    reap(uring);
    return true;
}

#include "base/uring.h"

#include <liburing.h>
#include <stdlib.h>
#include <sys/epoll.h>

/* Counted apart, so that reads never keep the log waiting. */
#define WRITES_MAX 16
#define READS_MAX 48
#define READ_TAG 1 /* in the lowest bit of the pointer that a completion carries */

struct uring {
    struct io_uring ring;
    struct loop *loop;
    struct watch watch;
    unsigned writes, reads;
    bool broken; /* a submission was refused and is still queued, so none may follow */
};

static bool worth_repeating(int result)
{
    return result >= 0 || result == -EAGAIN || result == -EINTR || result == -ECANCELED ||
           result == -EINVAL || result == -EOPNOTSUPP;
}

static void end_write(struct uring *uring, struct durable_write *write, int result)
{
    struct host *host = loop_host(uring->loop);
    uring->writes--;
    if (result >= 0 && (size_t)result == write->size)
        write->done(write, 0);
    else if (worth_repeating(result))
        host->run(host, &write->job);
    else
        write->done(write, result);
}

static void end_read(struct uring *uring, struct early_read *read)
{
    uring->reads--;
    read->done(read);
}

static void reap(struct uring *uring)
{
    struct io_uring_cqe *completion;
    while (io_uring_peek_cqe(&uring->ring, &completion) == 0) {
        uint8_t *transfer = io_uring_cqe_get_data(completion);
        int result = completion->res;
        io_uring_cqe_seen(&uring->ring, completion);
        if ((uintptr_t)transfer & READ_TAG)
            end_read(uring, (void *)(transfer - READ_TAG));
        else
            end_write(uring, (void *)transfer, result);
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
    if (io_uring_queue_init(WRITES_MAX + READS_MAX, &uring->ring, 0) < 0) {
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

static bool submit(struct uring *uring, unsigned *in_flight)
{
    uring->broken = io_uring_submit(&uring->ring) != 1;
    *in_flight += !uring->broken;
    return !uring->broken;
}

bool uring_write(struct uring *uring, int fd, struct durable_write *write)
{
    if (uring->broken || uring->writes == WRITES_MAX || write->size > INT32_MAX)
        return false;
    struct io_uring_sqe *submission = io_uring_get_sqe(&uring->ring);
    io_uring_prep_write(submission, fd, write->data, write->size, write->offset);
    submission->rw_flags = RWF_DSYNC;
    io_uring_sqe_set_data(submission, write);
    return submit(uring, &uring->writes);
}

bool uring_read(struct uring *uring, int fd, struct early_read *read)
{
    if (uring->broken || uring->reads == READS_MAX || read->size > INT32_MAX)
        return false;
    struct io_uring_sqe *submission = io_uring_get_sqe(&uring->ring);
    io_uring_prep_read(submission, fd, read->data, read->size, read->offset);
    io_uring_sqe_set_data(submission, (uint8_t *)read + READ_TAG);
    return submit(uring, &uring->reads);
}

bool uring_wait(struct uring *uring)
{
    if (uring->writes + uring->reads == 0)
        return false;
    struct io_uring_cqe *completion;
    io_uring_wait_cqe(&uring->ring, &completion);
    reap(uring);
    return true;
}

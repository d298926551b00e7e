#include "base/uring.h"

#include <liburing.h>
#include <stdlib.h>
#include <sys/epoll.h>

#include "base/log.h"

/* Counted apart, so that reads never keep the log waiting. */
#define WRITES_MAX 16
#define READS_MAX 48
#define READ_TAG 1 /* in the lowest bit of the pointer that a completion carries */

struct uring {
    struct io_uring ring;
    struct loop *loop;
    struct watch watch;
    unsigned writes, reads;
    /* The kernel did not take this entry, so it is still queued, and its transfer has gone to a
     * thread. The next transfer overwrites it: the kernel reads the queue only when we submit. */
    struct io_uring_sqe *refused;
    bool given_up;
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

int uring_new(struct loop *loop, struct uring **made)
{
    struct uring *uring = xzalloc(sizeof(*uring));
    int result = io_uring_queue_init(WRITES_MAX + READS_MAX, &uring->ring, 0);
    if (result < 0) {
        free(uring);
        return result;
    }
    uring->loop = loop;
    uring->watch = (struct watch){.fd = uring->ring.ring_fd, .ready = on_ready};
    result = loop_watch(loop, &uring->watch, EPOLLIN);
    if (result < 0)
        uring_free(uring);
    else
        *made = uring;
    return result;
}

void uring_free(struct uring *uring)
{
    loop_watch(uring->loop, &uring->watch, 0);
    io_uring_queue_exit(&uring->ring);
    free(uring);
}

static struct io_uring_sqe *next_entry(struct uring *uring)
{
    return uring->refused != NULL ? uring->refused : io_uring_get_sqe(&uring->ring);
}

static bool submit(struct uring *uring, struct io_uring_sqe *submission, unsigned *in_flight)
{
    int result = io_uring_submit(&uring->ring);
    uring->refused = result == 1 ? NULL : submission;
    *in_flight += result == 1;
    uring->given_up = result < 0 && result != -EAGAIN && result != -EBUSY && result != -EINTR &&
                      result != -ENOMEM;
    if (uring->given_up)
        log_warn("giving up io_uring, and using threads, which are slower: %s", strerror(-result));
    return result == 1;
}

bool uring_write(struct uring *uring, int fd, struct durable_write *write)
{
    if (uring->given_up || uring->writes == WRITES_MAX || write->size > INT32_MAX)
        return false;
    struct io_uring_sqe *submission = next_entry(uring);
    io_uring_prep_write(submission, fd, write->data, write->size, write->offset);
    submission->rw_flags = RWF_DSYNC;
    io_uring_sqe_set_data(submission, write);
    return submit(uring, submission, &uring->writes);
}

bool uring_read(struct uring *uring, int fd, struct early_read *read)
{
    if (uring->given_up || uring->reads == READS_MAX || read->size > INT32_MAX)
        return false;
    struct io_uring_sqe *submission = next_entry(uring);
    io_uring_prep_read(submission, fd, read->data, read->size, read->offset);
    io_uring_sqe_set_data(submission, (uint8_t *)read + READ_TAG);
    return submit(uring, submission, &uring->reads);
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

#include "base/loop.h"

#include <semaphore.h>
#include <sodium.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <time.h>
#include <unistd.h>

#include "base/log.h"
#include "base/uring.h"
#include "base/workers.h"

#define EVENTS_MAX 64
/* Tasks that keep deferring get this many turns before events are polled again. */
#define DEFER_TURNS_MAX 4
#define URING_RETRY_MS 1000

struct loop {
    struct host host;
    int epoll_fd;
    struct epoll_event events[EVENTS_MAX];
    int event_count;
    struct list timers; /* the earliest first */
    struct list deferred;

    struct workers workers;
    unsigned job_count;
    struct uring *uring;
    uint64_t uring_retry_ms; /* zero before the first attempt to make it */

    /* Other threads signal `wake` with the mutex held, so that the loop cannot be freed under them.
     */
    struct watch wake;
    pthread_mutex_t mutex;
    struct list posted;
    atomic_bool stopping;
};

static uint64_t real_now_us(struct host *host)
{
    (void)host;
    struct timespec now;
    clock_gettime(CLOCK_BOOTTIME, &now);
    return (uint64_t)now.tv_sec * 1000000 + (uint64_t)now.tv_nsec / 1000 + 1;
}

static int64_t real_wall_ns(struct host *host)
{
    (void)host;
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    return (int64_t)now.tv_sec * 1000000000 + now.tv_nsec;
}

static void real_random(struct host *host, void *bytes, size_t size)
{
    (void)host;
    randombytes_buf(bytes, size);
}

static void real_run(struct host *host, struct job *job)
{
    struct loop *loop = container_of(host, struct loop, host);
    loop->job_count++;
    workers_run(&loop->workers, job);
}

static void complete_jobs(struct loop *loop, bool wait)
{
    unsigned count = workers_complete(&loop->workers, wait);
    loop->job_count -= count;
}

static struct task *take_task(struct list *tasks)
{
    struct task *task = container_of(list_shift(tasks), struct task, link);
    task->queued = false;
    return task;
}

static void on_wake(struct watch *watch, uint32_t events)
{
    (void)events;
    struct loop *loop = container_of(watch, struct loop, wake);
    complete_jobs(loop, false);

    struct list tasks;
    list_init(&tasks);
    pthread_mutex_lock(&loop->mutex);
    list_splice(&tasks, &loop->posted);
    while (!list_empty(&tasks)) {
        struct task *task = take_task(&tasks);
        void (*run)(struct task *) = task->run;
        pthread_mutex_unlock(&loop->mutex);
        run(task);
        pthread_mutex_lock(&loop->mutex);
    }
    pthread_mutex_unlock(&loop->mutex);
}

int loop_new(struct loop **loop, struct error *error)
{
    if (sodium_init() < 0)
        return error_set(error, -EIO, "cannot initialise libsodium");
    struct loop *self = xzalloc(sizeof(*self));
    self->host = (struct host){real_now_us, real_wall_ns, real_random, real_run};
    list_init(&self->timers);
    list_init(&self->deferred);
    list_init(&self->posted);
    pthread_mutex_init(&self->mutex, NULL);
    self->epoll_fd = epoll_create1(EPOLL_CLOEXEC);
    self->wake = (struct watch){.fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK), .ready = on_wake};
    /* Edge-triggered, so the counter never has to be read. */
    int result = self->epoll_fd < 0 || self->wake.fd < 0
                     ? -errno
                     : loop_watch(self, &self->wake, EPOLLIN | EPOLLET);
    workers_init(&self->workers, self->wake.fd);
    if (result < 0) {
        loop_free(self);
        return error_system(error, result, "cannot make an event loop");
    }
    *loop = self;
    return 0;
}

void loop_free(struct loop *loop)
{
    if (loop == NULL)
        return;
    do {
        while (loop->job_count > 0)
            complete_jobs(loop, true);
    } while (loop->uring != NULL && uring_wait(loop->uring));
    if (loop->uring != NULL)
        uring_free(loop->uring);
    workers_destroy(&loop->workers);

    /* A thread in loop_stop may not have let go yet. */
    pthread_mutex_lock(&loop->mutex);
    pthread_mutex_unlock(&loop->mutex);
    pthread_mutex_destroy(&loop->mutex);
    if (loop->wake.fd >= 0)
        close(loop->wake.fd);
    if (loop->epoll_fd >= 0)
        close(loop->epoll_fd);
    free(loop);
}

struct host *loop_host(struct loop *loop)
{
    return &loop->host;
}

struct uring *loop_uring(struct loop *loop)
{
    if (loop->uring != NULL || host_now_ms(&loop->host) < loop->uring_retry_ms)
        return loop->uring;
    int result = uring_new(loop, &loop->uring);
    bool transient = result == -ENOMEM || result == -EMFILE || result == -ENFILE;
    if (result < 0 && loop->uring_retry_ms == 0)
        log_warn("cannot set up io_uring%s, so using threads, which are slower: %s",
                 transient ? " for now" : "", strerror(-result));
    loop->uring_retry_ms = transient ? host_now_ms(&loop->host) + URING_RETRY_MS : UINT64_MAX;
    return loop->uring;
}

static int sleep_ms(struct loop *loop)
{
    if (!list_empty(&loop->deferred))
        return 0;
    if (list_empty(&loop->timers))
        return -1;
    uint64_t due_us = container_of(loop->timers.next, struct timer, link)->due_us;
    uint64_t now_us = real_now_us(&loop->host);
    return due_us <= now_us ? 0 : (int)MIN((due_us - now_us + 999) / 1000, (uint64_t)INT32_MAX);
}

static void dispatch_events(struct loop *loop)
{
    loop->event_count = epoll_wait(loop->epoll_fd, loop->events, EVENTS_MAX, sleep_ms(loop));
    /* After a freeze the wait ends empty-handed. What came meanwhile goes before any timeout. */
    if (loop->event_count < 0 && errno == EINTR)
        loop->event_count = epoll_wait(loop->epoll_fd, loop->events, EVENTS_MAX, 0);
    ASSERT(loop->event_count >= 0 || errno == EINTR);
    for (int i = 0; i < loop->event_count; i++) {
        struct watch *watch = loop->events[i].data.ptr;
        if (watch == NULL)
            continue;
        uint32_t events = loop->events[i].events & (watch->events | EPOLLERR | EPOLLHUP);
        if (events != 0)
            watch->ready(watch, events);
    }
    loop->event_count = 0;
}

static void fire_timers(struct loop *loop)
{
    uint64_t now_us = real_now_us(&loop->host);
    while (!list_empty(&loop->timers)) {
        struct timer *timer = container_of(loop->timers.next, struct timer, link);
        if (timer->due_us >= now_us)
            break;
        loop_timer_stop(loop, timer);
        timer->fire(timer);
    }
}

static void run_deferred(struct loop *loop)
{
    for (unsigned turn = 0; turn < DEFER_TURNS_MAX && !list_empty(&loop->deferred); turn++) {
        struct list tasks;
        list_init(&tasks);
        list_splice(&tasks, &loop->deferred);
        while (!list_empty(&tasks)) {
            struct task *task = take_task(&tasks);
            task->run(task);
        }
    }
}

void loop_run(struct loop *loop)
{
    while (!loop->stopping) {
        dispatch_events(loop);
        fire_timers(loop);
        run_deferred(loop);
    }
    loop->stopping = false;
}

void loop_stop(struct loop *loop)
{
    pthread_mutex_lock(&loop->mutex);
    loop->stopping = true;
    eventfd_write(loop->wake.fd, 1);
    pthread_mutex_unlock(&loop->mutex);
}

int loop_watch(struct loop *loop, struct watch *watch, uint32_t epoll_events)
{
    if (epoll_events == watch->events)
        return 0;
    if (epoll_events == 0) {
        epoll_ctl(loop->epoll_fd, EPOLL_CTL_DEL, watch->fd, NULL);
        for (int i = 0; i < loop->event_count; i++)
            if (loop->events[i].data.ptr == watch)
                loop->events[i].data.ptr = NULL;
    } else {
        struct epoll_event event = {.events = epoll_events, .data.ptr = watch};
        int operation = watch->events == 0 ? EPOLL_CTL_ADD : EPOLL_CTL_MOD;
        if (epoll_ctl(loop->epoll_fd, operation, watch->fd, &event) < 0)
            return -errno;
    }
    watch->events = epoll_events;
    return 0;
}

void loop_timer_start(struct loop *loop, struct timer *timer, uint64_t delay_ms)
{
    loop_timer_stop(loop, timer);
    timer->due_us = real_now_us(&loop->host) + MIN(delay_ms, UINT64_MAX / 2000) * 1000;
    struct list *before = loop->timers.prev;
    while (before != &loop->timers &&
           container_of(before, struct timer, link)->due_us > timer->due_us)
        before = before->prev;
    list_append(before->next, &timer->link);
}

void loop_timer_stop(struct loop *loop, struct timer *timer)
{
    (void)loop;
    if (timer->due_us != 0)
        list_remove(&timer->link);
    timer->due_us = 0;
}

void loop_defer(struct loop *loop, struct task *task)
{
    if (!task->queued)
        list_append(&loop->deferred, &task->link);
    task->queued = true;
}

void loop_undefer(struct loop *loop, struct task *task)
{
    pthread_mutex_lock(&loop->mutex);
    if (task->queued)
        list_remove(&task->link);
    task->queued = false;
    pthread_mutex_unlock(&loop->mutex);
}

void loop_post(struct loop *loop, struct task *task)
{
    pthread_mutex_lock(&loop->mutex);
    if (!task->queued) {
        if (list_empty(&loop->posted))
            eventfd_write(loop->wake.fd, 1);
        list_append(&loop->posted, &task->link);
        task->queued = true;
    }
    pthread_mutex_unlock(&loop->mutex);
}

struct awaited_task {
    struct task task;
    void (*run)(void *argument);
    void *argument;
    sem_t done;
};

static void run_awaited(struct task *task)
{
    struct awaited_task *awaited = container_of(task, struct awaited_task, task);
    if (awaited->run != NULL)
        awaited->run(awaited->argument);
    sem_post(&awaited->done);
}

void loop_call(struct loop *loop, void (*run)(void *argument), void *argument)
{
    struct awaited_task awaited = {.task.run = run_awaited, .run = run, .argument = argument};
    sem_init(&awaited.done, 0, 0);
    loop_post(loop, &awaited.task);
    while (sem_wait(&awaited.done) != 0)
        ASSERT(errno == EINTR);
    sem_destroy(&awaited.done);
}

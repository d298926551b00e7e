/* An epoll event loop. Other threads may call only loop_post, loop_call and loop_stop.
 * Callers own their watches, timers and tasks, and may free them in any callback once stopped. */
#pragma once

#include "base/error.h"
#include "base/host.h"

struct loop;

int loop_new(struct loop **loop, struct error *error);
/* Waits for jobs that still run, and calls their `done`. */
void loop_free(struct loop *loop);
void loop_run(struct loop *loop);
void loop_stop(struct loop *loop);
/* The real clocks and randomness, and worker threads that complete their jobs on this loop. */
struct host *loop_host(struct loop *loop);

/* Level-triggered interest in a descriptor. */
struct watch {
    int fd;
    void (*ready)(struct watch *watch, uint32_t epoll_events);
    uint32_t events; /* the loop's; zero at first */
};

/* Starts or changes a watch. No events stops it, and drops what was already polled for it. */
int loop_watch(struct loop *loop, struct watch *watch, uint32_t epoll_events);

struct timer {
    void (*fire)(struct timer *timer);
    uint64_t due_us;  /* the loop's; zero when not running */
    struct list link; /* the loop's */
};

/* Fires once. Starting a running timer moves it; stopping a stopped one does nothing. */
void loop_timer_start(struct loop *loop, struct timer *timer, uint64_t delay_ms);
void loop_timer_stop(struct loop *loop, struct timer *timer);

struct task {
    void (*run)(struct task *task);
    bool queued;      /* the loop's; false at first */
    struct list link; /* the loop's */
};

/* Runs the task after this round's events and before the loop sleeps, once however often it was
 * deferred. This is where batches are flushed. A task may defer others. */
void loop_defer(struct loop *loop, struct task *task);
/* Also takes back a posted task. */
void loop_undefer(struct loop *loop, struct task *task);
/* From any thread: runs the task on the loop's thread. Tasks run in the order posted, once
 * however often they were posted. A task is never both posted and deferred. */
void loop_post(struct loop *loop, struct task *task);
/* From another thread: runs the function on the loop's thread, after all that was posted before,
 * and waits for it. With NULL it only waits. */
void loop_call(struct loop *loop, void (*run)(void *argument), void *argument);

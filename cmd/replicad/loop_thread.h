/* A thread that runs a loop, and ways to get work onto it. */
#pragma once

#include <pthread.h>
#include <semaphore.h>

#include "base/loop.h"

struct loop_thread {
    struct loop *loop;
    pthread_t thread;
};

int loop_thread_start(struct loop_thread *thread, const char *name, struct error *error);
/* Runs what was posted, ends the thread and frees the loop. From another thread. */
void loop_thread_stop(struct loop_thread *thread);

/* From any thread. Functions run in the order posted. */
void loop_thread_post(struct loop_thread *thread, void (*run)(void *argument), void *argument);

/* For work that ends in a callback. Posts `start`, and waits until someone posts `done`. */
void loop_thread_await(struct loop_thread *thread, void (*start)(void *argument), void *argument,
                       sem_t *done);

/* The clock of every loop. Any thread. */
uint64_t clock_now_ms(void);
/* For pthread_cond_clockwait on CLOCK_MONOTONIC. */
struct timespec clock_after(uint64_t delay_ms);

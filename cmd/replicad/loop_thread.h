/* A thread that runs a loop, and ways to get work onto it. */
#pragma once

#include <pthread.h>
#include <semaphore.h>

#include "base/loop.h"

struct worker {
    struct loop *loop;
    pthread_t thread;
};

int worker_start(struct worker *worker, const char *name, struct error *error);
/* Runs what was posted, ends the thread and frees the loop. From another thread. */
void worker_stop(struct worker *worker);

/* From any thread. Functions run in the order posted. */
void worker_post(struct worker *worker, void (*run)(void *argument), void *argument);

/* For work that ends in a callback. Posts `start`, and waits until someone posts `done`. */
void worker_await(struct worker *worker, void (*start)(void *argument), void *argument,
                  sem_t *done);

/* The clock of every loop. Any thread. */
uint64_t clock_now_ms(void);
/* For pthread_cond_clockwait on CLOCK_MONOTONIC. */
struct timespec clock_after(uint64_t delay_ms);

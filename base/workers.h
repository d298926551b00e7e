/* The worker threads of one loop. They start when first needed, and sleep without waking. */
#pragma once

#include <pthread.h>

#include "base/host.h"

/* Many, so that jobs which wait long for a device leave room for the others. */
#define WORKERS_MAX 32

struct workers {
    pthread_mutex_t mutex;
    pthread_cond_t wanted, finished;
    struct list waiting, done;
    unsigned waiting_count, idle_count, thread_count;
    bool stopping;
    int wake_fd;
    pthread_t threads[WORKERS_MAX];
};

/* `wake_fd` is an eventfd that is signalled when there is something for workers_complete. */
void workers_init(struct workers *workers, int wake_fd);
void workers_destroy(struct workers *workers);
void workers_run(struct workers *workers, struct job *job);
/* Calls `done` of the finished jobs and returns how many. With `wait`, of at least one. */
unsigned workers_complete(struct workers *workers, bool wait);

/* pthread_create for a thread that takes no signals. Returns 0 or a negative errno. */
int thread_start(pthread_t *thread, void *(*run)(void *argument), void *argument);

#include "base/workers.h"

#include <signal.h>
#include <sys/eventfd.h>

int thread_start(pthread_t *thread, void *(*run)(void *argument), void *argument)
{
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    int result = pthread_create(thread, NULL, run, argument);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    return -result;
}

/* Called with the mutex, which it releases meanwhile. */
static void work_once(struct workers *workers)
{
    struct job *job = container_of(list_shift(&workers->waiting), struct job, link);
    workers->waiting_count--;
    pthread_mutex_unlock(&workers->mutex);
    job->work(job);

    pthread_mutex_lock(&workers->mutex);
    bool first = list_empty(&workers->done);
    list_append(&workers->done, &job->link);
    if (first) {
        pthread_cond_signal(&workers->finished);
        pthread_mutex_unlock(&workers->mutex);
        eventfd_write(workers->wake_fd, 1);
        pthread_mutex_lock(&workers->mutex);
    }
}

static void *work(void *argument)
{
    struct workers *workers = argument;
    pthread_mutex_lock(&workers->mutex);
    while (!workers->stopping) {
        if (!list_empty(&workers->waiting)) {
            work_once(workers);
            continue;
        }
        workers->idle_count++;
        pthread_cond_wait(&workers->wanted, &workers->mutex);
        workers->idle_count--;
    }
    pthread_mutex_unlock(&workers->mutex);
    return NULL;
}

void workers_init(struct workers *workers, int wake_fd)
{
    *workers = (struct workers){.wake_fd = wake_fd};
    pthread_mutex_init(&workers->mutex, NULL);
    pthread_cond_init(&workers->wanted, NULL);
    pthread_cond_init(&workers->finished, NULL);
    list_init(&workers->waiting);
    list_init(&workers->done);
}

void workers_destroy(struct workers *workers)
{
    pthread_mutex_lock(&workers->mutex);
    workers->stopping = true;
    pthread_cond_broadcast(&workers->wanted);
    pthread_mutex_unlock(&workers->mutex);
    for (unsigned i = 0; i < workers->thread_count; i++)
        pthread_join(workers->threads[i], NULL);
    pthread_cond_destroy(&workers->wanted);
    pthread_cond_destroy(&workers->finished);
    pthread_mutex_destroy(&workers->mutex);
}

void workers_run(struct workers *workers, struct job *job)
{
    pthread_mutex_lock(&workers->mutex);
    list_append(&workers->waiting, &job->link);
    workers->waiting_count++;
    if (workers->waiting_count > workers->idle_count && workers->thread_count < WORKERS_MAX &&
        thread_start(&workers->threads[workers->thread_count], work, workers) == 0)
        workers->thread_count++;
    /* The system gives us no thread at all: slow is better than stuck. */
    if (workers->thread_count == 0)
        work_once(workers);
    pthread_mutex_unlock(&workers->mutex);
    pthread_cond_signal(&workers->wanted);
}

unsigned workers_complete(struct workers *workers, bool wait)
{
    struct list done;
    list_init(&done);
    pthread_mutex_lock(&workers->mutex);
    while (wait && list_empty(&workers->done))
        pthread_cond_wait(&workers->finished, &workers->mutex);
    list_splice(&done, &workers->done);
    pthread_mutex_unlock(&workers->mutex);

    unsigned count = 0;
    for (; !list_empty(&done); count++) {
        struct job *job = container_of(list_shift(&done), struct job, link);
        job->done(job);
    }
    return count;
}

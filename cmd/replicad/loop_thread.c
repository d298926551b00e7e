#include "cmd/replicad/loop_thread.h"

#include <stdlib.h>
#include <unistd.h>

struct errand {
    struct task task;
    void (*run)(void *argument);
    void *argument;
};

static void *run_loop(void *loop)
{
    loop_run(loop);
    return NULL;
}

int worker_start(struct worker *worker, const char *name, struct error *error)
{
    int result = loop_new(&worker->loop, error);
    if (result != 0)
        return result;
    result = -pthread_create(&worker->thread, NULL, run_loop, worker->loop);
    if (result != 0) {
        loop_free(worker->loop);
        return error_system(error, result, "cannot start a thread");
    }
    char short_name[16];
    text_copy(short_name, sizeof(short_name), name);
    pthread_setname_np(worker->thread, short_name);
    return 0;
}

static void stop_loop(void *loop)
{
    loop_stop(loop);
}

void worker_stop(struct worker *worker)
{
    worker_post(worker, stop_loop, worker->loop);
    pthread_join(worker->thread, NULL);
    loop_free(worker->loop);
}

static void run_errand(struct task *task)
{
    struct errand *errand = container_of(task, struct errand, task);
    errand->run(errand->argument);
    free(errand);
}

void worker_post(struct worker *worker, void (*run)(void *argument), void *argument)
{
    struct errand *errand = xmalloc(sizeof(*errand));
    *errand = (struct errand){{.run = run_errand}, run, argument};
    loop_post(worker->loop, &errand->task);
}

void worker_await(struct worker *worker, void (*start)(void *argument), void *argument, sem_t *done)
{
    sem_init(done, 0, 0);
    worker_post(worker, start, argument);
    TEMP_FAILURE_RETRY(sem_wait(done));
    sem_destroy(done);
}

uint64_t clock_now_ms(void)
{
    struct timespec now;
    clock_gettime(CLOCK_BOOTTIME, &now);
    return (uint64_t)now.tv_sec * 1000 + (uint64_t)now.tv_nsec / 1000000;
}

struct timespec clock_after(uint64_t delay_ms)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    uint64_t ns = (uint64_t)time.tv_nsec + delay_ms * 1000000;
    time.tv_sec += (time_t)(ns / 1000000000);
    time.tv_nsec = (long)(ns % 1000000000);
    return time;
}

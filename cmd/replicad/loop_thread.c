#include "cmd/replicad/loop_thread.h"

#include <stdlib.h>
#include <unistd.h>

struct thread_errand {
    struct task task;
    void (*run)(void *argument);
    void *argument;
};

static void *run_loop(void *loop)
{
    loop_run(loop);
    return NULL;
}

int loop_thread_start(struct loop_thread *thread, const char *name, struct error *error)
{
    int result = loop_new(&thread->loop, error);
    if (result != 0)
        return result;
    result = -pthread_create(&thread->thread, NULL, run_loop, thread->loop);
    if (result != 0) {
        loop_free(thread->loop);
        return error_system(error, result, "cannot start a thread");
    }
    char short_name[16];
    text_copy(short_name, sizeof(short_name), name);
    pthread_setname_np(thread->thread, short_name);
    return 0;
}

static void stop_loop(void *loop)
{
    loop_stop(loop);
}

void loop_thread_stop(struct loop_thread *thread)
{
    loop_thread_post(thread, stop_loop, thread->loop);
    pthread_join(thread->thread, NULL);
    loop_free(thread->loop);
}

static void run_errand(struct task *task)
{
    struct thread_errand *errand = container_of(task, struct thread_errand, task);
    errand->run(errand->argument);
    free(errand);
}

void loop_thread_post(struct loop_thread *thread, void (*run)(void *argument), void *argument)
{
    struct thread_errand *errand = xmalloc(sizeof(*errand));
    *errand = (struct thread_errand){{.run = run_errand}, run, argument};
    loop_post(thread->loop, &errand->task);
}

void loop_thread_await(struct loop_thread *thread, void (*start)(void *argument), void *argument,
                       sem_t *done)
{
    sem_init(done, 0, 0);
    loop_thread_post(thread, start, argument);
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

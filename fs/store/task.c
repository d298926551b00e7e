#include "fs/store/task.h"

static void task_work(struct job *job)
{
    struct task *task = container_of(job, struct task, job);
    task->work(task);
}

static void task_done(struct job *job)
{
    struct task *task = container_of(job, struct task, job);
    list_remove(&task->link);
    task->finish(task, false);
}

void tasks_start(struct tasks *tasks, struct task *task)
{
    task->job = (struct job){.work = task_work, .done = task_done};
    list_append(&tasks->running, &task->link);
    tasks->host->run(tasks->host, &task->job);
}

void tasks_abandon(struct tasks *tasks)
{
    while (!list_empty(&tasks->running)) {
        struct task *task = container_of(list_shift(&tasks->running), struct task, link);
        task->finish(task, true);
    }
}

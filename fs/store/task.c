#include "fs/store/task.h"

static void task_work(struct job *job)
{
    struct store_task *task = container_of(job, struct store_task, job);
    task->work(task);
}

void task_end(struct store_task *task)
{
    ASSERT(!list_empty(&task->link));
    list_remove(&task->link);
    task->finish(task, false);
}

static void task_done(struct job *job)
{
    task_end(container_of(job, struct store_task, job));
}

void tasks_add(struct tasks *tasks, struct store_task *task)
{
    list_append(&tasks->running, &task->link);
}

void tasks_start(struct tasks *tasks, struct store_task *task)
{
    task->job = (struct job){.work = task_work, .done = task_done};
    tasks_add(tasks, task);
    tasks->host->run(tasks->host, &task->job);
}

void tasks_abandon(struct tasks *tasks)
{
    while (!list_empty(&tasks->running)) {
        struct store_task *task =
            container_of(list_shift(&tasks->running), struct store_task, link);
        task->finish(task, true);
    }
}

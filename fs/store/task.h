/* The store's background jobs, kept on a list so that closing it can free those that never ran. */
#pragma once

#include "base/host.h"

struct tasks {
    struct host *host;
    struct list running;
};

struct store_task {
    void (*work)(struct store_task *task); /* on another thread */
    /* Frees the task. If it is `abandoned`, that is all it may do. */
    void (*finish)(struct store_task *task, bool abandoned);
    struct job job;
    struct list link;
};

void tasks_start(struct tasks *tasks, struct store_task *task);
/* For a task whose work is under way by other means, which call `task_end`. */
void tasks_add(struct tasks *tasks, struct store_task *task);
void task_end(struct store_task *task);
/* For when the host will run no further job. */
void tasks_abandon(struct tasks *tasks);

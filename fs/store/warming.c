/* Bringing the database into the page cache, a piece at a time. The store's thread waits for each
 * row that it does not find there, and all clients with it. */
#include <stdlib.h>

#include "fs/store/state.h"

#define PIECE_BYTES (2 * MIB)

struct warming_task {
    struct store_task task;
    struct warming *warming;
    struct database *database;
    uint64_t offset;
};

static void warming_work(struct store_task *task)
{
    struct warming_task *job = container_of(task, struct warming_task, task);
    job->database->ops->fetch(job->database, job->offset, PIECE_BYTES);
}

static void warming_finish(struct store_task *task, bool abandoned)
{
    (void)abandoned;
    struct warming_task *job = container_of(task, struct warming_task, task);
    job->warming->running = false;
    free(job);
}

bool warming_step(struct store *store)
{
    struct warming *warming = &store->warming;
    struct database *database = store->config.database;
    if (warming->running || database->ops->fetch == NULL)
        return warming->running;
    if (warming->next >= warming->end)
        *warming = (struct warming){.end = database->ops->bytes_to_fetch(database)};
    if (warming->end == 0)
        return false;
    struct warming_task *job = xmalloc(sizeof(*job));
    *job = (struct warming_task){
        {.work = warming_work, .finish = warming_finish}, warming, database, warming->next};
    warming->next += PIECE_BYTES;
    warming->running = true;
    tasks_start(&store->tasks, &job->task);
    return true;
}

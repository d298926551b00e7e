/* Bringing cold blocks into the page cache in the background, so that reading them does not wait.
 * Errors are left for that read to find. */
#include <stdlib.h>

#include "fs/store/state.h"

#define PREFETCH_STEP_BLOCKS 256
#define PREFETCH_BLOCKS_MAX 4096

struct prefetch_task {
    struct store_task task;
    struct prefetch *prefetch;
    struct miss range;
    struct datafile *files[PLACE_MOVED + 1];
    size_t file_count;
    struct early_read read;
};

static void prefetch_work(struct store_task *task)
{
    struct prefetch_task *fetch = container_of(task, struct prefetch_task, task);
    uint64_t count = MIN(fetch->range.count, PREFETCH_BLOCKS_MAX);
    void *scratch = xmalloc(MIN(count, PREFETCH_STEP_BLOCKS) * FS_BLOCK_SIZE);
    for (size_t i = 0; i < fetch->file_count; i++) {
        struct file *file = fetch->files[i]->file;
        for (uint64_t done = 0; done < count; done += PREFETCH_STEP_BLOCKS)
            file->ops->read(file, scratch, MIN(count - done, PREFETCH_STEP_BLOCKS) * FS_BLOCK_SIZE,
                            (fetch->range.block + done) * FS_BLOCK_SIZE);
    }
    free(scratch);
}

static void prefetch_finish(struct store_task *task, bool abandoned)
{
    struct prefetch_task *fetch = container_of(task, struct prefetch_task, task);
    struct prefetch *prefetch = fetch->prefetch;
    for (size_t i = 0; i < fetch->file_count; i++)
        datafile_release(fetch->files[i]);
    free(fetch->read.data);
    free(fetch);
    if (!abandoned)
        prefetch->done(prefetch);
}

static void on_read(struct early_read *read)
{
    task_end(&container_of(read, struct prefetch_task, read)->task);
}

/* A client's read is one step in one file, which needs no thread. */
static bool read_early(struct prefetch_task *fetch)
{
    if (fetch->file_count != 1 || fetch->range.count > PREFETCH_STEP_BLOCKS)
        return false;
    struct file *file = fetch->files[0]->file;
    if (file->ops->read_early == NULL)
        return false;
    size_t size = fetch->range.count * FS_BLOCK_SIZE;
    fetch->read =
        (struct early_read){xmalloc(size), size, fetch->range.block * FS_BLOCK_SIZE, on_read};
    return file->ops->read_early(file, &fetch->read);
}

void store_prefetch(struct view *view, struct prefetch *prefetch)
{
    ASSERT(prefetch->done != NULL);
    struct prefetch_task *fetch = xmalloc(sizeof(*fetch));
    *fetch = (struct prefetch_task){
        .task = {.work = prefetch_work, .finish = prefetch_finish},
        .prefetch = prefetch,
        .range = prefetch->range,
    };
    enum data_place last = view->snapshot != 0 ? PLACE_MOVED : PLACE_LIVE;
    for (enum data_place place = PLACE_LIVE; place <= last; place++) {
        struct datafile *file;
        struct data_name name = view_data_name(view, place, prefetch->range.file);
        if (datafiles_open(&view->store->files, name, false, &file) == 0)
            fetch->files[fetch->file_count++] = datafile_hold(file);
    }
    if (read_early(fetch))
        tasks_add(&view->store->tasks, &fetch->task);
    else
        tasks_start(&view->store->tasks, &fetch->task);
}

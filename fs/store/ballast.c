/* The ballast: a file that holds space back for when other programs fill the disk. While a job
 * makes or deletes it, it counts as held, so that no change is refused for that moment. */
#include <stdlib.h>

#include "fs/records.h"
#include "fs/store/state.h"

#define BALLAST_BYTES_MAX (16 * MIB)
#define OPENING_BYTES (2 * MIB)
#define BALLAST_NAME ".ballast"

struct ballast_task {
    struct store_task task;
    struct store *store;
    struct disk *disk;
    uint64_t wanted_bytes, held_bytes;
};

/* Returns what it has then. */
static uint64_t make(struct disk *disk, uint64_t bytes)
{
    struct file *file;
    uint64_t size = 0, allocated = 0;
    if (disk->ops->open(disk, BALLAST_NAME, bytes > 0 ? FILE_CREATE : FILE_READ_ONLY, &file) < 0)
        return 0;
    if (bytes > 0 && file->ops->allocate(file, 0, bytes) == 0)
        size = allocated = bytes;
    else
        file->ops->measure(file, &size, &allocated);
    file->ops->close(file);
    return MIN(size, allocated);
}

/* The size to bring it to now, or zero. */
static uint64_t due_bytes(struct store *store)
{
    uint64_t bytes = MIN(store->config.reserve_bytes / 4, BALLAST_BYTES_MAX);
    return store->ballast.bytes < bytes && space_has_half_the_reserve(store, bytes) ? bytes : 0;
}

void ballast_open(struct store *store)
{
    if (store->config.read_only)
        return;
    store->ballast.bytes = make(store->config.data, 0);
    uint64_t bytes = due_bytes(store);
    if (bytes > 0)
        store->ballast.bytes = make(store->config.data, bytes);
    space_measure(store);
}

void store_make_room_to_open(struct disk *data)
{
    struct disk_space space;
    if (data->ops->space(data, &space) == 0 && space.free_bytes < OPENING_BYTES)
        data->ops->remove(data, BALLAST_NAME);
}

static void ballast_work(struct store_task *task)
{
    struct ballast_task *job = container_of(task, struct ballast_task, task);
    if (job->wanted_bytes > 0)
        job->held_bytes = make(job->disk, job->wanted_bytes);
    else
        job->disk->ops->remove(job->disk, BALLAST_NAME);
}

static void ballast_finish(struct store_task *task, bool abandoned)
{
    struct ballast_task job = *container_of(task, struct ballast_task, task);
    struct store *store = job.store;
    free(container_of(task, struct ballast_task, task));
    store->ballast.running = false;
    if (abandoned || store->failure < 0)
        return;
    store->ballast.bytes = job.held_bytes;
    space_note_taken(store, job.held_bytes);
    if (job.wanted_bytes == 0) {
        store->ballast.drop_wanted = false;
        records_retry(store);
        backing_retry(store);
    } else if (store->ballast.drop_wanted) {
        ballast_drop(store);
    }
}

static void start(struct store *store, uint64_t bytes)
{
    struct ballast_task *job = xmalloc(sizeof(*job));
    *job = (struct ballast_task){{.work = ballast_work, .finish = ballast_finish},
                                 store,
                                 store->config.data,
                                 .wanted_bytes = bytes};
    store->ballast.running = true;
    store->ballast.bytes = MAX(store->ballast.bytes, bytes);
    tasks_start(&store->tasks, &job->task);
}

void ballast_hold(struct store *store)
{
    uint64_t bytes = store->ballast.running || store->failure < 0 ? 0 : due_bytes(store);
    if (bytes > 0)
        start(store, bytes);
}

void ballast_drop(struct store *store)
{
    store->ballast.drop_wanted = store->ballast.bytes > 0;
    if (store->ballast.drop_wanted && !store->ballast.running)
        start(store, 0);
}

/* Bringing cold blocks into the page cache in the background, so that reading them does not wait.
 * Errors are left for that read to find. */
#include <stdlib.h>

#include "fs/store/state.h"

#define PREFETCH_BLOCKS_MAX 4096
#define RUN_BYTES_MAX MIB
/* So many reads go to the device side by side, with no thread. */
#define EARLY_RUNS_MAX 4
#define EARLY_BYTES_MAX (2 * MIB)
/* A write may move fetched blocks, or drop them from the cache, before they are read. */
#define CACHED_TRIES 4

struct prefetch_run {
    struct source source; /* with no file, if `name` has yet to be opened */
    struct old_name name;
    struct early_read read;
    struct prefetch_task *fetch;
};

struct prefetch_task {
    struct store_task task;
    struct store *store;
    struct prefetch *prefetch;
    struct buffer runs;
    size_t count, pending;
    bool incomplete; /* the ring has not taken all the runs */
    uint64_t bytes;
    uint8_t *scratch;
};

static struct prefetch_run *run_at(const struct prefetch_task *fetch, size_t index)
{
    return (struct prefetch_run *)fetch->runs.data + index;
}

static void read_unopened(struct prefetch_task *fetch, const struct prefetch_run *run)
{
    struct disk *disk = fetch->store->config.data;
    struct file *file;
    if (disk->ops->open(disk, old_name_text(run->name).text, FILE_READ_ONLY, &file) < 0)
        return;
    file->ops->read(file, fetch->scratch, run->read.size, run->source.offset);
    file->ops->close(file);
}

static void prefetch_work(struct store_task *task)
{
    struct prefetch_task *fetch = container_of(task, struct prefetch_task, task);
    for (size_t i = 0; i < fetch->count && fetch->count > 1; i++) {
        const struct prefetch_run *run = run_at(fetch, i);
        if (run->source.file != NULL && run->read.size < RUN_BYTES_MAX / 2)
            run->source.file->ops->read_soon(run->source.file, run->read.size, run->source.offset);
    }
    for (size_t i = 0; i < fetch->count; i++) {
        const struct prefetch_run *run = run_at(fetch, i);
        if (run->source.file == NULL)
            read_unopened(fetch, run);
        else
            run->source.file->ops->read(run->source.file, fetch->scratch, run->read.size,
                                        run->source.offset);
    }
}

static void prefetch_finish(struct store_task *task, bool abandoned)
{
    struct prefetch_task *fetch = container_of(task, struct prefetch_task, task);
    struct prefetch *prefetch = fetch->prefetch;
    for (size_t i = 0; i < fetch->count; i++)
        if (run_at(fetch, i)->source.old != NULL)
            oldfile_release(run_at(fetch, i)->source.old);
    buffer_free(&fetch->runs);
    free(fetch->scratch);
    free(fetch);
    if (!abandoned)
        prefetch->done(prefetch);
}

static void on_read(struct early_read *read)
{
    struct prefetch_task *fetch = container_of(read, struct prefetch_run, read)->fetch;
    if (--fetch->pending > 0)
        return;
    if (fetch->incomplete) {
        list_remove(&fetch->task.link);
        tasks_start(&fetch->store->tasks, &fetch->task);
    } else {
        task_end(&fetch->task);
    }
}

static void add_run(struct prefetch_task *fetch, struct source source, struct old_name name,
                    size_t size)
{
    struct prefetch_run *last = fetch->count > 0 ? run_at(fetch, fetch->count - 1) : NULL;
    fetch->bytes += size;
    if (last != NULL && last->source.file == source.file && last->name.place == name.place &&
        last->source.offset + last->read.size == source.offset &&
        last->read.size + size <= RUN_BYTES_MAX) {
        last->read.size += size;
        return;
    }
    if (source.old != NULL)
        oldfile_hold(source.old);
    struct prefetch_run run = {source, name, {NULL, size, source.offset, on_read}, fetch};
    put_raw(&fetch->runs, &run, sizeof(run));
    fetch->count++;
}

static void find_runs(struct view *view, struct miss range, struct prefetch_task *fetch)
{
    uint64_t end = range.block + MIN(range.count, PREFETCH_BLOCKS_MAX);
    struct block_ref refs[CHUNK_BLOCKS];
    for (uint64_t at = range.block; at < end; at += chunk_share(at, end)) {
        uint64_t count = chunk_share(at, end);
        if (view->ops->locate(view, range.file, at, count, refs) < 0)
            return;
        for (uint64_t i = 0, run; i < count; i += run) {
            uint64_t place = refs[i].place;
            struct source source = {.offset = (at + i) * FS_BLOCK_SIZE};
            run = refs_run(refs + i, count - i);
            if (place == PLACE_NOWHERE || place == PLACE_MEMORY)
                continue;
            int result = view_source(view, range.file, at + i, place, READ_CACHED, &source);
            if (result == 0 || result == -EAGAIN)
                add_run(fetch, source,
                        result == 0 ? (struct old_name){0} : view_old_name(view, place, range.file),
                        run * FS_BLOCK_SIZE);
        }
    }
}

static bool read_early(struct prefetch_task *fetch)
{
    if (fetch->count > EARLY_RUNS_MAX || fetch->bytes > EARLY_BYTES_MAX)
        return false;
    for (size_t i = 0, at = 0; i < fetch->count; at += run_at(fetch, i++)->read.size) {
        struct prefetch_run *run = run_at(fetch, i);
        struct file *file = run->source.file;
        run->read.data = fetch->scratch + at;
        if (file == NULL || file->ops->read_early == NULL ||
            !file->ops->read_early(file, &run->read))
            break;
        fetch->pending++;
    }
    fetch->incomplete = fetch->pending < fetch->count;
    return fetch->pending > 0;
}

enum read_mode store_read_mode(const struct store *store, unsigned retries)
{
    return retries < (store->config.data->hides_cache ? 1 : CACHED_TRIES) ? READ_CACHED
                                                                          : READ_BLOCKING;
}

void store_prefetch(struct view *view, struct prefetch *prefetch)
{
    struct prefetch_task *fetch = xmalloc(sizeof(*fetch));
    *fetch = (struct prefetch_task){.task = {.work = prefetch_work, .finish = prefetch_finish},
                                    .store = view->store,
                                    .prefetch = prefetch};
    find_runs(view, prefetch->range, fetch);
    fetch->scratch = xmalloc(MIN(fetch->bytes, EARLY_BYTES_MAX));
    if (read_early(fetch))
        tasks_add(&view->store->tasks, &fetch->task);
    else
        tasks_start(&view->store->tasks, &fetch->task);
}

/* Reading ahead of a client that goes through a file in order. The kernel does that for the pool's
 * files, which helps only where the blocks also lie in order there. */
#include <stdlib.h>

#include "fs/store/state.h"

#define STREAM_BLOCKS_MIN 64
#define WINDOW_BLOCKS_MAX 2048
/* Requests that a client has in flight together may come in any order. */
#define OVERTAKING_READS 4
/* Runs that are so long on average are left to the kernel. */
#define LONG_ENOUGH_BLOCKS 256
#define JOBS_MAX 2

struct readahead_task {
    struct store_task task;
    struct store *store;
    struct buffer runs;
};

static void readahead_work(struct store_task *task)
{
    struct readahead_task *job = container_of(task, struct readahead_task, task);
    const struct run *runs = (struct run *)job->runs.data;
    for (size_t i = 0; i < job->runs.size / sizeof(*runs); i++) {
        struct file *file = poolfiles_get(&job->store->files, runs[i].first);
        file->ops->read_soon(file, runs[i].count * FS_BLOCK_SIZE, pool_offset(runs[i].first));
    }
}

static void readahead_finish(struct store_task *task, bool abandoned)
{
    (void)abandoned;
    struct readahead_task *job = container_of(task, struct readahead_task, task);
    job->store->readahead.jobs--;
    buffer_free(&job->runs);
    free(job);
}

static void add_place(struct buffer *runs, uint64_t place)
{
    struct run *last = runs->size > 0 ? (struct run *)(runs->data + runs->size) - 1 : NULL;
    if (last != NULL && last->first + last->count == place && place % POOL_FILE_BLOCKS != 0)
        last->count++;
    else
        put_raw(runs, &(struct run){place, 1}, sizeof(*last));
}

static void fetch(struct view *view, file_id file, uint64_t block, uint64_t end)
{
    struct store *store = view->store;
    struct buffer runs = {0};
    struct block_ref refs[CHUNK_BLOCKS];
    for (uint64_t at = block;
         at < end && view->ops->locate(view, file, at, chunk_share(at, end), refs) == 0;
         at += chunk_share(at, end)) {
        for (uint64_t i = 0; i < chunk_share(at, end); i++)
            if (refs[i].place >= PLACE_POOL && refs[i].place < PLACE_END &&
                poolfiles_get(&store->files, refs[i].place) != NULL)
                add_place(&runs, refs[i].place);
    }
    if (runs.size / sizeof(struct run) <= 1 + (end - block) / LONG_ENOUGH_BLOCKS) {
        buffer_free(&runs);
        return;
    }
    struct readahead_task *job = xmalloc(sizeof(*job));
    *job =
        (struct readahead_task){{.work = readahead_work, .finish = readahead_finish}, store, runs};
    store->readahead.jobs++;
    tasks_start(&store->tasks, &job->task);
}

/* The one that this read goes on with, or else the one that has been still for longest. */
static struct read_stream *stream_of(struct readahead *state, struct miss read)
{
    struct read_stream *oldest = state->streams;
    uint64_t slack = OVERTAKING_READS * read.count;
    for (struct read_stream *stream = state->streams; stream < state->streams + READ_STREAMS;
         stream++) {
        if (stream->file == read.file && read.block + slack >= stream->next &&
            read.block <= stream->next + slack)
            return stream;
        oldest = stream->used < oldest->used ? stream : oldest;
    }
    *oldest = (struct read_stream){.file = read.file};
    return oldest;
}

void readahead_note(struct view *view, struct miss read, bool cold)
{
    struct readahead *state = &view->store->readahead;
    struct read_stream *stream = stream_of(state, read);
    uint64_t end = read.block + read.count;
    stream->used = ++state->reads;
    stream->cold |= cold;
    /* A read that is tried again is no sign of a stream. */
    if (end <= stream->next)
        return;
    bool goes_on = stream->blocks >= STREAM_BLOCKS_MIN;
    stream->blocks += stream->next != 0 ? end - stream->next : read.count;
    stream->next = end;
    uint64_t window = MIN(stream->blocks, WINDOW_BLOCKS_MAX);
    uint64_t from = MAX(stream->fetched, stream->next);
    if (!goes_on || !stream->cold || from > stream->next + window / 2 || state->jobs == JOBS_MAX)
        return;
    stream->fetched = MIN(stream->next + window, FILE_BLOCKS_MAX);
    if (from < stream->fetched)
        fetch(view, read.file, from, stream->fetched);
}

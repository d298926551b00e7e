/* Giving a large write its places, and writing its data beside its record. */
#include "fs/records.h"

#include <stdlib.h>

#include "fs/store/record_format.h"
#include "fs/store/state.h"

#define RETRY_US 200000

static bool is_worth_placing(struct store *store, const struct staged_change *change)
{
    uint64_t least = store->config.large_write_bytes;
    if (least == 0 || change->data_blocks * FS_BLOCK_SIZE < least ||
        !store->destaging.format_is_durable || store->failure < 0)
        return false;
    /* Such a file has its space already. */
    for (size_t i = 0; i < change->item_count; i++)
        if (change->items[i].item.kind == ITEM_WRITE &&
            adopted_is_preallocated(store, change->items[i].item.file))
            return false;
    return space_can_place(store, change);
}

static void give_back(struct store *store, struct staged_change *change)
{
    for (size_t i = 0; i < change->place_count; i++)
        if (change->places[i] != PLACE_NOWHERE)
            pool_untake(store, change->places[i]);
    change->place_count = 0;
}

/* False if the free space is in pieces too small: the log and the old places are then better. */
static bool take_places(struct store *store, struct staged_change *change)
{
    size_t count = 0;
    for (size_t i = 0; i < change->item_count; i++)
        count += change->items[i].item.kind == ITEM_WRITE ? change->items[i].item.count : 0;
    change->places = xrealloc(change->places, count * sizeof(uint64_t));

    struct run run = {0};
    uint64_t left = change->data_blocks;
    for (size_t i = 0; i < change->item_count; i++) {
        const struct staged_item *staged = &change->items[i];
        for (uint64_t at = 0; staged->item.kind == ITEM_WRITE && at < staged->item.count; at++) {
            bool hole = staged->sums[at] == SUM_HOLE;
            if (!hole && run.count == 0 && (run = backing_take(store, left, true)).count == 0) {
                give_back(store, change);
                return false;
            }
            change->places[change->place_count++] = hole ? PLACE_NOWHERE : run.first++;
            run.count -= !hole;
            left -= !hole;
        }
    }
    return true;
}

struct bytes record_payload(struct store *store, struct staged_change *change)
{
    if (!change->is_placed && is_worth_placing(store, change) && take_places(store, change)) {
        record_attach_places(change);
        record_encode_placed(change, &change->record);
        space_release(store, change);
    }
    return change->is_placed ? buffer_bytes(&change->record) : change->bytes;
}

void record_logged(struct store *store, struct staged_change *change, uint64_t osn)
{
    if (!change->is_placed)
        return;
    buffer_free(&change->record);
    change->osn = osn;
    change->data_state = DATA_QUEUED;
    list_append(&store->records.unwritten, &change->unwritten);
}

void records_withdraw(struct store *store, struct staged_change *change)
{
    ASSERT(change->data_state != DATA_WRITING);
    list_remove(&change->unwritten);
    give_back(store, change);
}

static struct staged_change *unwritten_of(struct list *link)
{
    return container_of(link, struct staged_change, unwritten);
}

uint64_t records_written_osn(const struct store *store)
{
    const struct list *unwritten = &store->records.unwritten;
    return list_empty(unwritten) ? UINT64_MAX : unwritten_of(unwritten->next)->osn - 1;
}

/* The job */

struct record_task {
    struct store_task task;
    struct store *store;
    struct pool_writer writer;
    struct durable_write lone;
    void *lone_memory;
    int result;
    struct error error;
    size_t count;
    struct staged_change *changes[];
};

static void add_item(struct pool_writer *writer, const struct staged_item *staged)
{
    const uint64_t *places = staged->places;
    uint64_t count = staged->item.count, whole = count - (staged->tail != NULL);
    for (uint64_t first = 0, end; first < count; first = end) {
        for (end = first + 1; end < whole && place_follows(places[end - 1], places[end]) &&
                              places[end] % POOL_FILE_BLOCKS != 0;)
            end++;
        if (places[first] != PLACE_NOWHERE)
            pool_add(writer, places[first], end - first,
                     staged_block(staged, staged->item.block + first));
    }
}

static void record_work(struct store_task *task)
{
    struct record_task *job = container_of(task, struct record_task, task);
    job->result = pool_write(&job->writer, &job->error);
}

static void lone_written(struct durable_write *write, int result)
{
    struct record_task *job = container_of(write, struct record_task, lone);
    const struct write_piece *piece = (struct write_piece *)job->writer.pieces.data;
    job->result = result;
    if (result < 0)
        error_system(&job->error, result, "cannot write data file %s",
                     pool_file_name(piece->offset / FS_BLOCK_SIZE).text);
    task_end(&job->task);
}

/* A client that writes one run at a time is spared the way to a worker and back. */
static bool write_lone(struct record_task *job)
{
    const struct write_piece *piece = (struct write_piece *)job->writer.pieces.data;
    if (!job->writer.direct || job->writer.lane != 0 || job->writer.pieces.size != sizeof(*piece))
        return false;
    uint64_t place = piece->offset / FS_BLOCK_SIZE;
    struct file *file = poolfiles_get_lone(&job->store->files, place);
    if (file == NULL)
        return false;
    job->lone_memory = xmalloc(piece->size + DISK_ALIGNMENT);
    void *data = memcpy(disk_aligned(job->lone_memory), piece->data, piece->size);
    job->lone = (struct durable_write){data, piece->size, pool_offset(place), .done = lone_written};
    tasks_add(&job->store->tasks, &job->task);
    file->ops->write_durable(file, &job->lone);
    return true;
}

static void record_finish(struct store_task *task, bool abandoned)
{
    struct record_task *job = container_of(task, struct record_task, task);
    struct store *store = job->store;
    struct records *records = &store->records;
    int result = job->result;
    for (size_t i = 0; i < job->count; i++)
        job->changes[i]->data_state = result == 0 ? DATA_WRITTEN : DATA_QUEUED;
    records->lane_is_busy[job->writer.lane] = false;
    caching_end_write(store);
    if (!abandoned && result < 0 && !is_disk_full(result))
        store_fail(store, result, &job->error);
    buffer_free(&job->writer.pieces);
    free(job->lone_memory);
    free(job);
    if (abandoned || store->failure < 0)
        return;
    if (result < 0) {
        records->retry_us = store_now_us(store) + RETRY_US;
        ballast_drop(store);
    }
    while (!list_empty(&records->unwritten) &&
           unwritten_of(records->unwritten.next)->data_state == DATA_WRITTEN)
        list_shift(&records->unwritten);
    records_flush(store);
    if (store->config.written != NULL)
        store->config.written(store->config.context);
}

static size_t count_queued(const struct store *store)
{
    size_t count = 0;
    list_each (link, &store->records.unwritten)
        count += unwritten_of(link)->data_state == DATA_QUEUED;
    return count;
}

void records_flush(struct store *store)
{
    struct records *records = &store->records;
    unsigned lane = 0;
    while (lane < RECORD_LANES && records->lane_is_busy[lane])
        lane++;
    size_t count = lane < RECORD_LANES ? count_queued(store) : 0;
    if (count == 0 || store->failure < 0 || store_now_us(store) < records->retry_us)
        return;
    struct record_task *job = xmalloc(sizeof(*job) + count * sizeof(struct staged_change *));
    *job = (struct record_task){{.work = record_work, .finish = record_finish},
                                store,
                                .writer = {&store->files, .lane = lane}};
    uint64_t blocks = 0;
    list_each (link, &records->unwritten) {
        struct staged_change *change = unwritten_of(link);
        if (change->data_state != DATA_QUEUED)
            continue;
        change->data_state = DATA_WRITING;
        job->changes[job->count++] = change;
        blocks += change->data_blocks;
        for (size_t i = 0; i < change->item_count; i++)
            if (change->items[i].places != NULL)
                add_item(&job->writer, &change->items[i]);
    }
    job->writer.direct = caching_begin_write(store, blocks * FS_BLOCK_SIZE);
    records->lane_is_busy[lane] = true;
    if (!write_lone(job))
        tasks_start(&store->tasks, &job->task);
}

void records_retry(struct store *store)
{
    store->records.retry_us = 0;
    records_flush(store);
}

uint32_t records_tick(struct store *store)
{
    records_flush(store);
    uint64_t now_us = store_now_us(store), retry_us = store->records.retry_us;
    return now_us < retry_us ? (uint32_t)howmany(retry_us - now_us, 1000) : UINT32_MAX;
}

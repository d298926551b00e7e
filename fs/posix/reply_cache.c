#include "fs/reply_cache.h"

#include <stdlib.h>

#include "fs/posix/call_index.h"
#include "fs/posix/layout.h"

#define FORMAT 1
#define BATCH_CALLS 112 /* two batches fill a page of the database */
#define ENTRY_SIZE (sizeof(struct id) + 1)
#define HEAD_SLOT 0
#define FIRST_BATCH 1
#define DELETIONS_MAX 256 /* in one change */
#define LOAD_BATCHES_MAX 2048

#define US_PER_MS UINT64_C(1000)
#define SECOND_US (SECOND_MS * US_PER_MS)
#define KEPT_US (REPLY_KEPT_MS * US_PER_MS)
#define OPEN_US (8 * SECOND_US) /* then a batch is packed although it is not full */
#define GENERATION_US (16 * SECOND_US)
#define GENERATIONS_MAX (KEPT_US / GENERATION_US + 2)
#define BURST_US SECOND_US
#define TIME_MAX_US (UINT64_MAX / 2)

_Static_assert((OPEN_US + GENERATION_US + KEPT_US) / US_PER_MS < REPLY_FORGOTTEN_MS,
               "the wait for a batch and for the end of its generation is within the promise");

/* The row that describes the others. */
struct head {
    uint64_t time_us;
    uint64_t first_batch, open_batch; /* those in between have rows */
    uint64_t first_answer;
    uint64_t next_answer; /* when the last batch was packed */
};

/* Consecutive batches that share an index, and expire together. */
struct generation {
    struct call_index index; /* gives batches as offsets from the first */
    uint64_t first_batch, end_batch;
    uint64_t began_us, ended_us;
    uint64_t next_answer;
};

struct reply_cache {
    int load_result;
    bool load_begun, has_rows;
    uint64_t loaded_batch;     /* the next one to read */
    struct head head, planned; /* as staged, and as the upkeep that was last planned leaves it */

    uint64_t now_us;
    uint64_t paid_us; /* when the calls so far would have come at the highest rate allowed */
    bool disk_full;
    uint64_t first_live_batch, first_live_answer;
    struct generation generations[GENERATIONS_MAX]; /* oldest first */
    size_t generation_count;

    /* The open batch. It may be in use with no call: for answers that release 0.1.0 stored. */
    bool open_in_use;
    uint64_t opened_us;
    size_t open_count;
    uint8_t open[BATCH_CALLS * ENTRY_SIZE];
};

struct reply_cache *reply_cache_new(void)
{
    struct reply_cache *cache = xzalloc(sizeof(*cache));
    cache->load_result = -EAGAIN;
    cache->head.first_batch = cache->head.open_batch = FIRST_BATCH;
    return cache;
}

void reply_cache_free(struct reply_cache *cache)
{
    if (cache == NULL)
        return;
    for (size_t i = 0; i < cache->generation_count; i++)
        call_index_free(&cache->generations[i].index);
    free(cache);
}

size_t reply_cache_bytes(const struct reply_cache *cache)
{
    size_t bytes = sizeof(*cache);
    for (size_t i = 0; i < cache->generation_count; i++)
        bytes += call_index_bytes(&cache->generations[i].index);
    return bytes;
}

/* Entries and batches */

struct fingerprint_batch {
    uint64_t time_us, next_answer;
    struct bytes entries;
};

static void fill_entry(uint8_t *entry, struct id call, int result)
{
    ASSERT(result <= 0 && result >= -UINT8_MAX);
    memcpy(entry, call.bytes, sizeof(call.bytes));
    entry[sizeof(call.bytes)] = (uint8_t)-result;
}

static bool find_entry(struct bytes entries, struct id call, int *result)
{
    for (size_t at = 0; at < entries.size; at += ENTRY_SIZE) {
        if (memcmp(entries.data + at, call.bytes, sizeof(call.bytes)) == 0) {
            *result = -entries.data[at + sizeof(call.bytes)];
            return true;
        }
    }
    return false;
}

static struct bytes open_entries(const struct reply_cache *cache)
{
    return (struct bytes){cache->open, cache->open_count * ENTRY_SIZE};
}

static void use_open_batch(struct reply_cache *cache)
{
    if (!cache->open_in_use)
        cache->opened_us = cache->now_us;
    cache->open_in_use = true;
}

static uint8_t *add_open_entry(struct reply_cache *cache)
{
    ASSERT(cache->open_count < BATCH_CALLS);
    use_open_batch(cache);
    return cache->open + ENTRY_SIZE * cache->open_count++;
}

/* For a row that the head vouches for. */
static int read_row(struct view *view, enum namespace_table table, uint64_t number,
                    struct reader *reader)
{
    struct row_key key;
    struct bytes value = {0};
    int result = view_get(view, key_of(&key, table, number), &value);
    *reader = reader_of(value);
    return result == -ENOENT ? -EIO : result;
}

static int read_batch(struct view *view, uint64_t number, struct fingerprint_batch *batch)
{
    struct reader reader;
    int result = read_row(view, TABLE_CALL_BATCH, number, &reader);
    if (result != 0)
        return result;
    batch->time_us = get_u64(&reader);
    batch->next_answer = get_u64(&reader);
    batch->entries = get_span(&reader, reader.left);
    size_t size = batch->entries.size;
    return reader.failed || size % ENTRY_SIZE != 0 || size > BATCH_CALLS * ENTRY_SIZE ? -EIO : 0;
}

/* Time */

static void expire(struct reply_cache *cache)
{
    struct generation *oldest = cache->generations;
    while (cache->generation_count > 0 && cache->now_us >= oldest->ended_us + KEPT_US) {
        cache->first_live_batch = oldest->end_batch;
        cache->first_live_answer = MAX(cache->first_live_answer, oldest->next_answer);
        call_index_free(&oldest->index);
        memmove(oldest, oldest + 1, --cache->generation_count * sizeof(*oldest));
    }
}

void reply_cache_age(struct reply_cache *cache, uint64_t elapsed_us, bool delayed)
{
    uint64_t owed_us = cache->paid_us - MIN(cache->paid_us, cache->now_us);
    cache->now_us += delayed ? MIN(elapsed_us, owed_us) : elapsed_us;
    expire(cache);
}

uint64_t reply_cache_first_answer(const struct reply_cache *cache)
{
    return cache->first_live_answer;
}

/* Batches come in the order of their numbers. */
static void index_batch(struct reply_cache *cache, uint64_t number,
                        const struct fingerprint_batch *batch)
{
    size_t count = cache->generation_count;
    if (count == 0 || (count < GENERATIONS_MAX &&
                       batch->time_us >= cache->generations[count - 1].began_us + GENERATION_US))
        cache->generations[cache->generation_count++] =
            (struct generation){.first_batch = number, .began_us = batch->time_us};
    struct generation *newest = &cache->generations[cache->generation_count - 1];
    newest->end_batch = number + 1;
    newest->ended_us = MAX(newest->ended_us, batch->time_us);
    newest->next_answer = batch->next_answer;

    uint32_t tags[BATCH_CALLS];
    size_t calls = batch->entries.size / ENTRY_SIZE;
    for (size_t i = 0; i < calls; i++) {
        struct id call;
        memcpy(call.bytes, batch->entries.data + i * ENTRY_SIZE, sizeof(call.bytes));
        tags[i] = call_tag(call);
        call_index_prefetch(&newest->index, tags[i]);
    }
    for (size_t i = 0; i < calls; i++)
        call_index_add(&newest->index, tags[i], (uint32_t)(number - newest->first_batch));
}

/* Loading */

static int load_head(struct reply_cache *cache, struct view *view)
{
    struct row_key key;
    struct bytes value;
    int result = view_get(view, key_of(&key, TABLE_CALL_SLOT, HEAD_SLOT), &value);
    if (result != 0)
        return result == -ENOENT ? 0 : result;
    struct reader reader = reader_of(value);
    uint8_t format = get_u8(&reader);
    if (format > FORMAT)
        return -EPROTONOSUPPORT;
    struct head *head = &cache->head;
    head->time_us = get_u64(&reader);
    head->first_batch = get_u64(&reader);
    head->open_batch = get_u64(&reader);
    head->first_answer = get_u64(&reader);
    head->next_answer = get_u64(&reader);
    cache->has_rows = true;
    bool valid = reader_done(&reader) && format == FORMAT && head->time_us < TIME_MAX_US &&
                 head->first_batch >= FIRST_BATCH && head->first_batch <= head->open_batch &&
                 head->open_batch < INT64_MAX;
    return valid ? 0 : -EIO;
}

/* The slots fill in order, and each names the batch for which it was last used. */
static int load_slots(struct reply_cache *cache, struct view *view)
{
    while (cache->has_rows && cache->open_count < BATCH_CALLS) {
        struct reader reader;
        int result = read_row(view, TABLE_CALL_SLOT, 1 + cache->open_count, &reader);
        if (result != 0)
            return result;
        uint64_t batch = get_u64(&reader);
        struct bytes entry = get_span(&reader, ENTRY_SIZE);
        if (!reader_done(&reader))
            return -EIO;
        if (batch != cache->head.open_batch)
            break;
        memcpy(add_open_entry(cache), entry.data, ENTRY_SIZE);
    }
    return 0;
}

static int begin_load(struct reply_cache *cache, struct view *view)
{
    uint64_t next_answer;
    int result = load_head(cache, view);
    cache->now_us = cache->head.time_us;
    cache->loaded_batch = cache->first_live_batch = cache->head.first_batch;
    cache->first_live_answer = cache->head.first_answer;
    if (result == 0)
        result = counter_get(view, COUNTER_ANSWER, &next_answer);
    if (result != 0)
        return result;
    if (next_answer > cache->head.next_answer)
        use_open_batch(cache);
    return load_slots(cache, view);
}

static int load_batches(struct reply_cache *cache, struct view *view)
{
    for (size_t count = 0; cache->loaded_batch < cache->head.open_batch; count++) {
        if (count == LOAD_BATCHES_MAX)
            return -EAGAIN;
        struct fingerprint_batch batch;
        int result = read_batch(view, cache->loaded_batch, &batch);
        if (result != 0 || batch.time_us > cache->now_us)
            return -EIO;
        index_batch(cache, cache->loaded_batch++, &batch);
        expire(cache);
    }
    return 0;
}

int reply_cache_load(struct reply_cache *cache, struct view *view)
{
    if (cache->load_result != -EAGAIN)
        return cache->load_result;
    int result = cache->load_begun ? 0 : begin_load(cache, view);
    cache->load_begun = true;
    cache->load_result = result != 0 ? result : load_batches(cache, view);
    return cache->load_result;
}

/* Calls */

int reply_cache_find(const struct reply_cache *cache, struct view *view, struct id call,
                     int *result)
{
    uint32_t tag = call_tag(call);
    for (size_t i = 0; i < cache->generation_count; i++)
        call_index_prefetch(&cache->generations[i].index, tag);
    if (find_entry(open_entries(cache), call, result))
        return 0;
    for (size_t i = 0; i < cache->generation_count; i++) {
        const struct generation *generation = &cache->generations[i];
        for (uint32_t probes = 0, at; call_index_next(&generation->index, tag, &probes, &at);) {
            struct fingerprint_batch batch;
            int failure = read_batch(view, generation->first_batch + at, &batch);
            if (failure != 0 || find_entry(batch.entries, call, result))
                return failure;
        }
    }
    return -ENOENT;
}

bool reply_cache_admits(const struct reply_cache *cache)
{
    return cache->paid_us < cache->now_us + BURST_US;
}

static void put_row(struct buffer *change, enum namespace_table table, uint64_t number,
                    struct bytes value)
{
    struct row_key key;
    change_add(change, &(struct item){
                           .kind = ITEM_PUT, .key = key_of(&key, table, number), .value = value});
}

static void put_slot(struct buffer *change, size_t index, uint64_t batch, struct id call,
                     int result)
{
    uint8_t value[sizeof(batch) + ENTRY_SIZE];
    store_be64(value, batch);
    fill_entry(value + sizeof(batch), call, result);
    put_row(change, TABLE_CALL_SLOT, 1 + index, (struct bytes){value, sizeof(value)});
}

void reply_cache_plan_call(const struct reply_cache *cache, struct id call, int result,
                           struct buffer *change)
{
    ASSERT(cache->load_result == 0 && !reply_cache_needs_upkeep(cache, true));
    put_slot(change, cache->open_count, cache->head.open_batch, call, result);
}

void reply_cache_call_staged(struct reply_cache *cache, struct id call, int result)
{
    fill_entry(add_open_entry(cache), call, result);
    uint64_t rate = cache->disk_full ? REPLY_CALLS_PER_SECOND_WHEN_FULL : REPLY_CALLS_PER_SECOND;
    cache->paid_us = MAX(cache->paid_us, cache->now_us) + SECOND_US / rate;
}

/* Upkeep */

static bool open_batch_is_due(const struct reply_cache *cache)
{
    return cache->open_count == BATCH_CALLS ||
           (cache->open_in_use && cache->now_us >= cache->opened_us + OPEN_US);
}

bool reply_cache_needs_upkeep(const struct reply_cache *cache, bool for_call)
{
    if (for_call)
        return !cache->has_rows || cache->open_count == BATCH_CALLS;
    return open_batch_is_due(cache) || cache->head.first_batch < cache->first_live_batch;
}

static void delete_batch(struct buffer *change, uint64_t number)
{
    struct row_key key;
    change_add(change,
               &(struct item){.kind = ITEM_DELETE, .key = key_of(&key, TABLE_CALL_BATCH, number)});
}

static void put_open_batch(const struct reply_cache *cache, struct buffer *change)
{
    struct buffer row = {0};
    put_u64(&row, cache->planned.time_us);
    put_u64(&row, cache->planned.next_answer);
    put_raw(&row, cache->open, open_entries(cache).size);
    put_row(change, TABLE_CALL_BATCH, cache->head.open_batch, buffer_bytes(&row));
    buffer_free(&row);
}

static void put_head(const struct head *head, struct buffer *change)
{
    struct buffer row = {0};
    put_u8(&row, FORMAT);
    put_u64(&row, head->time_us);
    put_u64(&row, head->first_batch);
    put_u64(&row, head->open_batch);
    put_u64(&row, head->first_answer);
    put_u64(&row, head->next_answer);
    put_row(change, TABLE_CALL_SLOT, HEAD_SLOT, buffer_bytes(&row));
    buffer_free(&row);
}

int reply_cache_plan_upkeep(struct reply_cache *cache, struct view *view, struct buffer *change)
{
    ASSERT(cache->load_result == 0);
    struct head *planned = &cache->planned;
    *planned = cache->head;
    planned->time_us = cache->now_us;
    planned->first_answer = cache->first_live_answer;
    if (open_batch_is_due(cache)) {
        int result = counter_get(view, COUNTER_ANSWER, &planned->next_answer);
        if (result != 0)
            return result;
        put_open_batch(cache, change);
        planned->open_batch++;
    }
    for (size_t index = 0; !cache->has_rows && index < BATCH_CALLS; index++)
        put_slot(change, index, FIRST_BATCH - 1, (struct id){0}, 0);

    /* No such row exists, but a store of any release lets a change that deletes use its reserve. */
    delete_batch(change, FIRST_BATCH - 1);
    uint64_t end = MIN(cache->first_live_batch, planned->first_batch + DELETIONS_MAX);
    while (planned->first_batch < end)
        delete_batch(change, planned->first_batch++);
    put_head(planned, change);
    return 0;
}

void reply_cache_upkeep_staged(struct reply_cache *cache, bool disk_full)
{
    const struct head *planned = &cache->planned;
    if (planned->open_batch != cache->head.open_batch) {
        index_batch(cache, cache->head.open_batch,
                    &(struct fingerprint_batch){planned->time_us, planned->next_answer,
                                                open_entries(cache)});
        cache->open_count = 0;
        cache->open_in_use = false;
    }
    cache->head = *planned;
    cache->has_rows = true;
    cache->disk_full = disk_full;
}

/* Requests run one at a time, in order. One that changes remote locks holds up the queue until its
 * notes are replicated, so every answer rests on locks that the other node knows too. */
#include <stdlib.h>

#include "base/log.h"
#include "fs/lock/notes.h"

#define RELEASE_BATCH 256
#define DEADLOCK_DEPTH_MAX 16

enum {
    HAS_WAITED = 1 << 0, /* it counts among the waiters until it ends */
};

struct lock_table {
    struct fs *fs;
    struct ranges ranges;
    uint64_t last_serial;
    bool loaded, unreadable, running;
    struct list queue, waiting;
    size_t waiter_count;

    bool busy; /* `request` is with the file system */
    struct fs_request request;
    struct buffer notes;
    struct lock_request *current; /* whose edit this is */
    struct edit edit;
};

static void run_queue(struct lock_table *table);

static struct lock_request *request_of(struct list *link)
{
    return container_of(link, struct lock_request, link);
}

static void finish(struct lock_table *table, struct lock_request *request, int result)
{
    list_remove(&request->link);
    if (request->state & HAS_WAITED)
        table->waiter_count--;
    request->state = 0;
    request->result = result;
    request->done(request);
}

static void finish_all(struct lock_table *table, struct list *requests, int result)
{
    while (!list_empty(requests))
        finish(table, request_of(requests->next), result);
}

static void run_next(struct lock_table *table, struct list *requests)
{
    list_splice(requests, &table->queue);
    list_splice(&table->queue, requests);
}

static bool edit_frees_file(const struct edit *edit, file_id file)
{
    for (size_t i = 0; i < edit_removed_count(edit); i++) {
        if (edit_removed(edit, i)->lock.file == file)
            return true;
    }
    return false;
}

/* Those who waited for what the edit frees go ahead of newer requests. */
static void apply_edit(struct lock_table *table)
{
    struct list woken;
    list_init(&woken);
    list_each (link, &table->waiting) {
        if (edit_frees_file(&table->edit, request_of(link)->lock.file)) {
            list_remove(link);
            list_append(&woken, link);
        }
    }
    run_next(table, &woken);
    ranges_apply(&table->ranges, &table->edit);
    edit_clear(&table->edit);
}

static void conclude(struct lock_table *table, struct lock_request *request, int result)
{
    size_t removed = edit_removed_count(&table->edit);
    if (result < 0) {
        edit_clear(&table->edit);
        finish(table, request, result);
        return;
    }
    apply_edit(table);
    if (request->op != LOCK_OP_SET) {
        request->count += removed;
        if (removed == RELEASE_BATCH) {
            list_append(table->queue.next, &request->link); /* to the front, for the rest */
            return;
        }
    }
    finish(table, request, 0);
}

static void on_replicated(struct fs_request *notes)
{
    struct lock_table *table = container_of(notes, struct lock_table, request);
    struct lock_request *request = table->current;
    table->current = NULL;
    conclude(table, request, notes->result);
    table->busy = false;
    run_queue(table);
}

static void submit_notes(struct lock_table *table)
{
    table->busy = true;
    table->request.caller.permitted = true;
    table->request.data = buffer_bytes(&table->notes);
    table->fs->submit(table->fs, &table->request);
}

static void commit_edit(struct lock_table *table, struct lock_request *request)
{
    for (unsigned i = 0; i < table->edit.added_count; i++)
        table->edit.added[i].serial = ++table->last_serial;
    table->notes.size = 0;
    lock_notes_encode(&table->edit, &table->notes);
    if (table->notes.size == 0) {
        conclude(table, request, 0);
        return;
    }
    table->current = request;
    table->request = (struct fs_request){.op = FS_SET_NOTES, .done = on_replicated};
    submit_notes(table);
}

static const struct lock *awaited_by(struct lock_table *table, const struct lock_owner *owner)
{
    list_each (link, &table->waiting) {
        const struct lock *wanted = &request_of(link)->lock;
        if (lock_same_owner(&wanted->owner, owner))
            return ranges_conflict(&table->ranges, wanted);
    }
    return NULL;
}

static bool would_deadlock(struct lock_table *table, const struct lock *wanted,
                           const struct lock *held)
{
    if (wanted->owner.flock)
        return false;
    for (int depth = 0; held != NULL && depth < DEADLOCK_DEPTH_MAX; depth++) {
        if (lock_same_owner(&held->owner, &wanted->owner))
            return true;
        held = awaited_by(table, &held->owner);
    }
    return false;
}

static void wait_for(struct lock_table *table, struct lock_request *request)
{
    bool first_time = !(request->state & HAS_WAITED);
    if (first_time && table->waiter_count >= LOCK_WAITERS_MAX) {
        finish(table, request, -ENOLCK);
        return;
    }
    list_append(&table->waiting, &request->link);
    if (!first_time)
        return;
    request->state |= HAS_WAITED;
    table->waiter_count++;
    if (request->blocked != NULL)
        request->blocked(request);
}

/* flock(2) gives up the old lock to convert it, or two sharers that both upgrade would hang. */
static void drop_own_flock(struct lock_table *table, const struct lock *wanted)
{
    struct lock unlock = *wanted;
    unlock.type = LOCK_TYPE_NONE;
    if (ranges_plan(&table->ranges, &unlock, &table->edit) == 0)
        apply_edit(table);
    edit_clear(&table->edit);
}

static void run_set(struct lock_table *table, struct lock_request *request)
{
    const struct lock *held = ranges_conflict(&table->ranges, &request->lock);
    if (held == NULL) {
        int result = ranges_plan(&table->ranges, &request->lock, &table->edit);
        if (result < 0)
            conclude(table, request, result);
        else
            commit_edit(table, request);
        return;
    }
    request->conflict = *held;
    if (request->lock.owner.flock)
        drop_own_flock(table, &request->lock);
    if (!request->wait)
        finish(table, request, -EAGAIN);
    else if (would_deadlock(table, &request->lock, held))
        finish(table, request, -EDEADLK);
    else
        wait_for(table, request);
}

static bool selects(struct lock_request *request, const struct lock *lock)
{
    if (request->op != LOCK_OP_BREAK)
        return request->each(request, lock);
    return lock_is_remote(lock) && (strcmp(request->client, lock->owner.address) == 0 ||
                                    strcmp(request->client, lock->owner.client) == 0);
}

static void end_selected_waits(struct lock_table *table, struct lock_request *request)
{
    struct list ended;
    list_init(&ended);
    list_each (link, &table->waiting) {
        if (selects(request, &request_of(link)->lock)) {
            list_remove(link);
            list_append(&ended, link);
        }
    }
    finish_all(table, &ended, -EINTR);
}

static void run_release(struct lock_table *table, struct lock_request *request)
{
    end_selected_waits(table, request);
    for (size_t i = 0; i < RANGE_BUCKETS; i++) {
        list_each (link, &table->ranges.buckets[i]) {
            struct range *range = container_of(link, struct range, link);
            if (edit_removed_count(&table->edit) < RELEASE_BATCH && selects(request, &range->lock))
                edit_remove(&table->edit, range);
        }
    }
    commit_edit(table, request);
}

static void run_list(struct lock_table *table, struct lock_request *request)
{
    for (size_t i = 0; i < RANGE_BUCKETS; i++) {
        list_each (link, &table->ranges.buckets[i])
            request->each(request, &container_of(link, struct range, link)->lock);
    }
    request->count = table->ranges.count;
    finish(table, request, 0);
}

static void run_test(struct lock_table *table, struct lock_request *request)
{
    const struct lock *held = ranges_conflict(&table->ranges, &request->lock);
    request->conflict = held != NULL ? *held : (struct lock){0};
    finish(table, request, 0);
}

static void run_queue(struct lock_table *table)
{
    if (table->running)
        return;
    table->running = true;
    while (table->loaded && !table->busy && !list_empty(&table->queue)) {
        struct lock_request *request = request_of(list_shift(&table->queue));
        if (request->op == LOCK_OP_SET)
            run_set(table, request);
        else if (request->op == LOCK_OP_TEST)
            run_test(table, request);
        else if (request->op == LOCK_OP_LIST)
            run_list(table, request);
        else
            run_release(table, request);
    }
    table->running = false;
}

static bool on_note(struct fs_request *notes, struct bytes key, struct bytes value)
{
    struct lock_table *table = container_of(notes, struct lock_table, request);
    struct range range;
    if (!lock_note_decode(key, value, &range)) {
        if (!table->unreadable)
            log_error("a stored lock is damaged or from a newer version: refusing all locks");
        table->unreadable = true;
        return false;
    }
    /* Notes come in key order, and again if the request is run again. */
    if (range.serial > table->last_serial) {
        table->last_serial = range.serial;
        ranges_add(&table->ranges, &range);
    }
    return true;
}

static void on_loaded(struct fs_request *notes)
{
    struct lock_table *table = container_of(notes, struct lock_table, request);
    table->loaded = notes->result == 0 && !table->unreadable;
    if (!table->loaded)
        finish_all(table, &table->queue,
                   notes->result == FS_NOT_SERVING ? FS_NOT_SERVING : -ENOLCK);
    table->busy = false;
    run_queue(table);
}

static void load(struct lock_table *table)
{
    table->notes.size = 0;
    put_u8(&table->notes, LOCK_NOTE_PREFIX);
    table->request = (struct fs_request){.op = FS_NOTES, .note = on_note, .done = on_loaded};
    submit_notes(table);
}

struct lock_table *lock_table_new(struct fs *fs)
{
    struct lock_table *table = xzalloc(sizeof(*table));
    table->fs = fs;
    ranges_init(&table->ranges);
    list_init(&table->queue);
    list_init(&table->waiting);
    load(table);
    return table;
}

void lock_table_free(struct lock_table *table)
{
    if (table == NULL)
        return;
    table->busy = true;
    if (table->current != NULL)
        finish(table, table->current, FS_NOT_SERVING);
    list_splice(&table->queue, &table->waiting);
    finish_all(table, &table->queue, FS_NOT_SERVING);
    ranges_clear(&table->ranges);
    buffer_free(&table->edit.removed);
    buffer_free(&table->notes);
    free(table);
}

void lock_submit(struct lock_table *table, struct lock_request *request)
{
    ASSERT(request->lock.first <= request->lock.last);
    request->state = 0;
    request->count = 0;
    list_append(&table->queue, &request->link);
    if (!table->loaded && !table->busy)
        load(table);
    run_queue(table);
}

bool lock_cancel(struct lock_table *table, struct lock_request *request)
{
    if (list_empty(&request->link))
        return false;
    finish(table, request, -EINTR);
    return true;
}

/* Requests run one at a time, in order. One that changes remote locks or has a retry id holds up
 * the queue until its notes are replicated. So every answer rests on what the other node knows too,
 * and a copy of a request finds the result of the first. */
#include <stdlib.h>

#include "base/log.h"
#include "fs/lock/load.h"
#include "fs/lock/notes.h"

#define RELEASE_BATCH 256
#define DEADLOCK_DEPTH_MAX 16
/* The outcome of an edit that is only a step of its request. */
#define RUN_AGAIN 1

enum {
    HAS_WAITED = 1 << 0, /* it counts among the waiters until it ends */
    TOO_LATE = 1 << 1,   /* a cancel that came while its lock was being granted */
};

struct lock_table {
    struct fs *fs;
    struct fs_observer observer;
    struct lock_keeper *keeper;
    struct ranges ranges;
    struct lock_answers answers;
    struct lock_loader loader;
    size_t kinds_loaded;
    bool loaded, unreadable, running;
    struct list queue, waiting;
    size_t waiter_count;

    bool busy; /* `request` is with the file system */
    struct fs_request request;
    struct buffer notes, riders;  /* riders: others' notes that go with the next edit */
    struct lock_request *current; /* whose edit this is; NULL if only answers are being written */
    int outcome;                  /* its result, if the edit is replicated */
    struct edit edit;
};

static void run_queue(struct lock_table *table);
static void load(struct lock_table *table);

static struct lock_request *request_of(struct list *link)
{
    return container_of(link, struct lock_request, link);
}

static void finish(struct lock_table *table, struct lock_request *request, int result)
{
    list_remove(&request->link);
    ASSERT(!(request->state & HAS_WAITED) || table->waiter_count > 0);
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

/* Whether `other` is a remote owner's wait that `request` repeats, cancels or unlocks. */
static bool ends_wait(struct lock_request *request, const struct lock_request *other)
{
    const struct lock *lock = &request->lock, *wanted = &other->lock;
    if (other->op != LOCK_OP_SET || !other->wait || !lock_is_remote(lock))
        return false;
    if (lock->type != LOCK_TYPE_NONE)
        return locks_equal(wanted, lock);
    return wanted->file == lock->file && wanted->first >= lock->first &&
           wanted->last <= lock->last && lock_same_owner(&wanted->owner, &lock->owner);
}

static struct lock_request *find_wait(struct list *requests, struct lock_request *request)
{
    list_each (link, requests) {
        if (ends_wait(request, request_of(link)))
            return request_of(link);
    }
    return NULL;
}

static void end_waits(struct lock_table *table, struct lock_request *request,
                      bool (*ends)(struct lock_request *request, const struct lock_request *other))
{
    struct list ended;
    list_init(&ended);
    list_each (link, &table->waiting) {
        if (ends(request, request_of(link))) {
            list_remove(link);
            list_append(&ended, link);
        }
    }
    finish_all(table, &ended, -EINTR);
}

/* A client that asks again keeps its place in the line. */
static void start_waiting(struct lock_table *table, struct lock_request *request)
{
    ASSERT(request->wait && !(request->state & HAS_WAITED));
    struct lock_request *earlier = find_wait(&table->waiting, request);
    list_append(earlier != NULL ? &earlier->link : &table->waiting, &request->link);
    request->state |= HAS_WAITED;
    table->waiter_count++;
    if (earlier != NULL)
        finish(table, earlier, -EINTR);
    if (request->blocked != NULL)
        request->blocked(request);
}

static void conclude(struct lock_table *table, struct lock_request *request, int outcome)
{
    /* No other lock has come in the way while the edit was being replicated. */
    ASSERT(request->op != LOCK_OP_SET || outcome != 0 ||
           ranges_conflict(&table->ranges, &request->lock) == NULL);
    if (request->op == LOCK_OP_RELEASE || request->op == LOCK_OP_BREAK)
        request->count += edit_removed_count(&table->edit);
    if (edit_added_count(&table->edit) > 0 && edit_added(&table->edit, 0)->offered)
        request->offer = edit_added(&table->edit, 0)->serial;
    apply_edit(table);
    if (outcome == RUN_AGAIN)
        list_append(table->queue.next, &request->link); /* to the front */
    else if (outcome == LOCK_BLOCKED)
        start_waiting(table, request);
    else
        finish(table, request, outcome);
}

/* A request that has waited was remembered when it began to. */
static void remember(struct lock_table *table, const struct lock_request *request, int result)
{
    if (result != RUN_AGAIN && !(request->state & HAS_WAITED))
        lock_answers_add(&table->answers, request, result);
}

/* An answer that a full disk has no room for is still given, and known to this node alone. */
static void settle_edit(struct lock_table *table, struct lock_request *request, int result)
{
    bool edits = edit_removed_count(&table->edit) + edit_added_count(&table->edit) > 0;
    if (result == 0 || (result == -ENOSPC && !edits && table->riders.size == 0)) {
        lock_answers_renew(&table->answers, request);
        conclude(table, request, table->outcome);
        return;
    }
    edit_clear(&table->edit);
    if (!(request->state & HAS_WAITED))
        lock_answers_retract(&table->answers, request);
    if (result != FS_NOT_SERVING)
        remember(table, request, result);
    finish(table, request, result);
}

static void on_replicated(struct fs_request *notes)
{
    struct lock_table *table = container_of(notes, struct lock_table, request);
    ASSERT(table->busy);
    struct lock_request *request = table->current;
    table->current = NULL;
    if (request != NULL)
        settle_edit(table, request, notes->result);
    table->riders.size = 0;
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

/* Replicates the edit and the new answers. False if there is nothing to replicate. */
static bool replicate(struct lock_table *table, struct lock_request *request)
{
    ASSERT(table->loaded && !table->busy && table->current == NULL);
    table->notes.size = 0;
    put_raw(&table->notes, table->riders.data, table->riders.size);
    lock_notes_encode(&table->edit, &table->notes);
    lock_answers_encode(&table->answers, &table->notes);
    if (table->notes.size == 0)
        return false;
    lock_loader_delete_stale(&table->loader, &table->notes);
    table->current = request;
    table->request = (struct fs_request){.op = FS_SET_NOTES, .done = on_replicated};
    submit_notes(table);
    return true;
}

/* Ends this run of the request. The edit, which may be empty, is dropped if the outcome is bad. */
static void commit(struct lock_table *table, struct lock_request *request, int outcome)
{
    if (outcome < 0)
        edit_clear(&table->edit);
    else
        put_raw(&table->riders, request->notes.data, request->notes.size);
    ranges_number(&table->ranges, &table->edit);
    remember(table, request, outcome);
    table->outcome = outcome;
    if (!replicate(table, request))
        conclude(table, request, outcome);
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

static void wait_for(struct lock_table *table, struct lock_request *request,
                     const struct lock *held)
{
    bool asks_again = find_wait(&table->waiting, request) != NULL;
    if (!asks_again && would_deadlock(table, &request->lock, held))
        commit(table, request, -EDEADLK);
    else if (request->state & HAS_WAITED)
        list_append(&table->waiting, &request->link);
    else if (!asks_again && table->waiter_count >= LOCK_WAITERS_MAX)
        commit(table, request, -ENOLCK);
    else
        commit(table, request, LOCK_BLOCKED);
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

static void grant(struct lock_table *table, struct lock_request *request)
{
    const struct lock *lock = &request->lock;
    struct range *offer = ranges_offer_at(&table->ranges, lock, false);
    if (offer != NULL) {
        /* The client may know of it, though we have not heard so. */
        ranges_plan_accept(&table->ranges, offer, &table->edit);
        commit(table, request, RUN_AGAIN);
    } else if (lock_is_remote(lock) && (request->state & HAS_WAITED)) {
        commit(table, request, ranges_plan_offer(&table->ranges, lock, &table->edit));
    } else {
        commit(table, request, ranges_plan(&table->ranges, lock, &table->edit));
    }
}

static void run_set(struct lock_table *table, struct lock_request *request)
{
    if (request->refusal != 0) {
        commit(table, request, request->refusal);
        return;
    }
    if (request->lock.type == LOCK_TYPE_NONE)
        end_waits(table, request, ends_wait);
    const struct lock *held = ranges_conflict(&table->ranges, &request->lock);
    if (held == NULL) {
        grant(table, request);
        return;
    }
    request->conflict = *held;
    if (request->lock.owner.flock)
        drop_own_flock(table, &request->lock);
    if (request->wait)
        wait_for(table, request, held);
    else
        commit(table, request, -EAGAIN);
}

static void run_cancel(struct lock_table *table, struct lock_request *request)
{
    end_waits(table, request, ends_wait);
    struct range *offer = ranges_offer_at(&table->ranges, &request->lock, true);
    if (offer != NULL) {
        request->offer = offer->serial;
        edit_remove(&table->edit, offer);
    }
    commit(table, request, request->state & TOO_LATE ? -EALREADY : 0);
}

static void run_verdict(struct lock_table *table, struct lock_request *request)
{
    struct range *offer = ranges_offer(&table->ranges, request->lock.file, request->offer);
    if (offer != NULL && request->op == LOCK_OP_ACCEPT)
        ranges_plan_accept(&table->ranges, offer, &table->edit);
    else if (offer != NULL && !offer->reported)
        edit_remove(&table->edit, offer);
    commit(table, request, 0);
}

/* The client may be waiting for this reply, or long past it. So an offer is not accepted. */
static void run_copy(struct lock_table *table, struct lock_request *request, int result)
{
    if (result == LOCK_BLOCKED) {
        struct range *offer = ranges_offer_at(&table->ranges, &request->lock, true);
        if (offer != NULL)
            offer->reported = true;
        if (offer != NULL || ranges_hold(&table->ranges, &request->lock))
            result = 0;
    }
    finish(table, request, result);
}

static bool selects(struct lock_request *request, const struct lock *lock)
{
    if (request->op != LOCK_OP_BREAK)
        return request->each(request, lock);
    return lock_is_remote(lock) && (strcmp(request->client, lock->owner.address) == 0 ||
                                    strcmp(request->client, lock->owner.client) == 0);
}

static bool selects_wait(struct lock_request *request, const struct lock_request *other)
{
    return selects(request, &other->lock);
}

static void run_release(struct lock_table *table, struct lock_request *request)
{
    if (request->op == LOCK_OP_BREAK && table->keeper != NULL)
        request->count += table->keeper->evict(table->keeper, request->client, &table->riders);
    end_waits(table, request, selects_wait);
    for (size_t i = 0; i < RANGE_BUCKETS; i++) {
        list_each (link, &table->ranges.buckets[i]) {
            struct range *range = container_of(link, struct range, link);
            if (edit_removed_count(&table->edit) < RELEASE_BATCH && selects(request, &range->lock))
                edit_remove(&table->edit, range);
        }
    }
    commit(table, request, edit_removed_count(&table->edit) == RELEASE_BATCH ? RUN_AGAIN : 0);
}

/* Goes through the ranges and the keeper's denials until `each` returns true. */
static bool find_lock(struct lock_table *table,
                      bool (*each)(void *context, const struct lock *lock), void *context)
{
    for (size_t i = 0; i < RANGE_BUCKETS; i++) {
        list_each (link, &table->ranges.buckets[i]) {
            if (each(context, &container_of(link, struct range, link)->lock))
                return true;
        }
    }
    return table->keeper != NULL && table->keeper->find(table->keeper, each, context);
}

static bool list_lock(void *context, const struct lock *lock)
{
    struct lock_request *request = context;
    request->each(request, lock);
    request->count++;
    return false;
}

static void run_list(struct lock_table *table, struct lock_request *request)
{
    find_lock(table, list_lock, request);
    finish(table, request, 0);
}

static void run_test(struct lock_table *table, struct lock_request *request)
{
    const struct lock *held = ranges_conflict(&table->ranges, &request->lock);
    request->conflict = held != NULL ? *held : (struct lock){0};
    finish(table, request, 0);
}

static void (*const runners[])(struct lock_table *table, struct lock_request *request) = {
    [LOCK_OP_TEST] = run_test,       [LOCK_OP_SET] = run_set,        [LOCK_OP_CANCEL] = run_cancel,
    [LOCK_OP_ACCEPT] = run_verdict,  [LOCK_OP_REFUSE] = run_verdict, [LOCK_OP_LIST] = run_list,
    [LOCK_OP_RELEASE] = run_release, [LOCK_OP_BREAK] = run_release,
};

static bool was_answered(struct lock_table *table, const struct lock_request *request, int *result)
{
    return !(request->state & HAS_WAITED) && lock_answers_recall(&table->answers, request, result);
}

static void run_queue(struct lock_table *table)
{
    if (table->running)
        return;
    table->running = true;
    while (table->loaded && !table->busy) {
        if (list_empty(&table->queue)) {
            if (!replicate(table, NULL))
                break;
            continue;
        }
        struct lock_request *request = request_of(list_shift(&table->queue));
        int result;
        if (was_answered(table, request, &result))
            run_copy(table, request, result);
        else
            runners[request->op](table, request);
    }
    table->running = false;
}

static bool on_note(struct fs_request *notes, struct bytes key, struct bytes value)
{
    struct lock_table *table = container_of(notes, struct lock_table, request);
    if (lock_loader_take(&table->loader, key, value))
        return true;
    if (!table->unreadable)
        log_error("a stored lock is damaged or from a newer version: refusing all locks");
    table->unreadable = true;
    return false;
}

static void on_loaded(struct fs_request *notes)
{
    struct lock_table *table = container_of(notes, struct lock_table, request);
    if (notes->result != 0 || table->unreadable) {
        finish_all(table, &table->queue,
                   notes->result == FS_NOT_SERVING ? FS_NOT_SERVING : -ENOLCK);
    } else if (++table->kinds_loaded < LOCK_NOTE_KINDS) {
        load(table);
        return;
    }
    table->answers.loaded_ms = notes->submitted_us / 1000;
    table->loaded = table->kinds_loaded == LOCK_NOTE_KINDS;
    table->busy = false;
    run_queue(table);
}

static void load(struct lock_table *table)
{
    table->notes.size = 0;
    put_u8(&table->notes, lock_note_prefixes[table->kinds_loaded]);
    table->request = (struct fs_request){.op = FS_NOTES, .note = on_note, .done = on_loaded};
    submit_notes(table);
}

struct file_test {
    bool (*test)(void *context, file_id file);
    void *context;
};

static bool passes(void *context, const struct lock *lock)
{
    const struct file_test *test = context;
    return test->test(test->context, lock->file);
}

/* Until the locks are loaded, any file may have one. */
static bool has_lock(struct fs_observer *observer, bool (*test)(void *context, file_id file),
                     void *context)
{
    struct lock_table *table = container_of(observer, struct lock_table, observer);
    struct file_test file_test = {test, context};
    for (size_t i = 0; i < edit_added_count(&table->edit); i++) {
        if (passes(&file_test, &edit_added(&table->edit, i)->lock))
            return true;
    }
    return !table->loaded || find_lock(table, passes, &file_test);
}

void lock_table_set_keeper(struct lock_table *table, struct lock_keeper *keeper)
{
    table->keeper = keeper;
}

struct lock_table *lock_table_new(struct fs *fs)
{
    struct lock_table *table = xzalloc(sizeof(*table));
    table->fs = fs;
    table->observer.has_lock = has_lock;
    list_append(fs->observers, &table->observer.link);
    ranges_init(&table->ranges);
    lock_answers_init(&table->answers);
    table->loader = (struct lock_loader){.ranges = &table->ranges, .answers = &table->answers};
    list_init(&table->queue);
    list_init(&table->waiting);
    load(table);
    return table;
}

void lock_table_free(struct lock_table *table)
{
    if (table == NULL)
        return;
    ASSERT(!table->running);
    table->busy = true;
    if (table->current != NULL)
        finish(table, table->current, FS_NOT_SERVING);
    list_splice(&table->queue, &table->waiting);
    finish_all(table, &table->queue, FS_NOT_SERVING);
    ASSERT(table->waiter_count == 0);
    ranges_clear(&table->ranges);
    lock_answers_clear(&table->answers);
    lock_loader_free(&table->loader);
    edit_free(&table->edit);
    buffer_free(&table->notes);
    buffer_free(&table->riders);
    list_remove(&table->observer.link);
    free(table);
}

/* Whether the edit under way grants what the cancel is for, where the owner held nothing. */
static bool is_being_granted(struct lock_table *table, struct lock_request *cancel)
{
    const struct edit *edit = &table->edit;
    if (table->current == NULL || !ends_wait(cancel, table->current) || table->outcome < 0 ||
        edit_added_count(edit) == 0 || edit_added(edit, 0)->offered)
        return false;
    for (size_t i = 0; i < edit_removed_count(edit); i++) {
        const struct range *range = edit_removed(edit, i);
        if (range->offered ? !locks_equal(&range->lock, &cancel->lock)
                           : locks_overlap(&range->lock, &cancel->lock))
            return false;
    }
    return true;
}

static bool is_copy(struct lock_table *table, const struct lock_request *request)
{
    list_each (link, &table->queue) {
        if (id_is_set(request->retry_id) && id_equal(request_of(link)->retry_id, request->retry_id))
            return true;
    }
    return was_answered(table, request, &(int){0});
}

/* A request in the queue would be granted before its cancel ran, and nobody would unlock it. So it
 * ends now, and its answer goes with the next notes. */
static void cancel_ahead(struct lock_table *table, struct lock_request *cancel)
{
    if (!table->loaded || is_copy(table, cancel))
        return;
    if (is_being_granted(table, cancel))
        cancel->state |= TOO_LATE;
    for (struct lock_request *queued; (queued = find_wait(&table->queue, cancel)) != NULL;) {
        if (!was_answered(table, queued, &(int){0}))
            remember(table, queued, LOCK_BLOCKED);
        finish(table, queued, -EINTR);
    }
}

/* A front end has turned what its client sent into such a request, or has refused it. */
static void check_request(const struct lock_request *request)
{
    enum lock_op op = request->op;
    const struct lock *lock = &request->lock;
    ASSERT(op < ARRAY_SIZE(runners) && request->done != NULL);
    ASSERT(lock->first <= lock->last);
    ASSERT(!lock_is_remote(lock) || (!lock->owner.flock && lock->owner.id <= UINT32_MAX));
    ASSERT(op == LOCK_OP_SET || (!request->wait && request->refusal == 0));
    ASSERT(request->refusal <= 0);
    ASSERT(!id_is_set(request->retry_id) || request->host != NULL);
    ASSERT((op != LOCK_OP_LIST && op != LOCK_OP_RELEASE) || request->each != NULL);
    ASSERT(op != LOCK_OP_BREAK || request->client != NULL);
}

void lock_submit(struct lock_table *table, struct lock_request *request)
{
    check_request(request);
    request->state = 0;
    request->count = 0;
    list_init(&request->link);
    if (request->op == LOCK_OP_CANCEL)
        cancel_ahead(table, request);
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

bool lock_owner_may_hold(struct lock_table *table, file_id file, const struct lock_owner *owner)
{
    return !table->loaded || ranges_have_owner(&table->ranges, file, owner);
}

bool lock_offer_stands(struct lock_table *table, file_id file, uint64_t offer)
{
    return ranges_offer(&table->ranges, file, offer) != NULL;
}

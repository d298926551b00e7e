#include "repl/commit/service.h"

#include <stdlib.h>

#include "base/log.h"
#include "fs/sharing_jobs.h"

/* A request may meet as many damaged blocks as it covers, and a cold one before each. */
#define RETRIES_MAX (2 * (FS_IO_MAX / FS_BLOCK_SIZE + 2))
#define SPACE_TIMEOUT_US 3000000
#define SPACE_RETRY_MS 20
#define AGING_INTERVAL_US 10000
/* Once a request has waited so long, others may be waiting unread in their sockets. */
#define DELAY_US UINT64_C(1000000)
#define FULL_DISK_BYTES MIB

/* A request that waits for blocks to be read in or healed. */
struct missed {
    struct service *service;
    struct fs_request *request; /* NULL once the service has stopped */
    struct list link;
    size_t pending;
    struct fetch {
        struct prefetch prefetch;
        struct missed *missed;
    } fetches[];
};

static void finish(struct service *service, struct fs_request *request, int result)
{
    fs_finish(&service->observers, request, result);
}

static struct list *queue_of(struct service *service, const struct fs_request *request)
{
    return fs_op_changes(request->op) ? &service->changes : &service->queries;
}

static void enqueue(struct service *service, struct fs_request *request)
{
    request->cancellable = true;
    list_append(queue_of(service, request), &request->link);
    service_resume(service);
}

static bool is_remembered(const struct service *service, const struct fs_request *request)
{
    return service->replies != NULL && fs_op_changes(request->op) && id_is_set(request->retry_id);
}

/* An earlier plan of the request may have left some, which a copy of it has made untrue. */
static void forget_results(struct fs_request *request)
{
    request->attr.id = request->before.id = request->dir_attr.id = request->dir_before.id = 0;
    request->new_dir_attr.id = request->new_dir_before.id = request->replaced = 0;
}

/* Has the request run again, only to note its failure: else a copy of it could succeed after the
 * client was told that it had failed. False if it can be answered now. */
static bool remember_refusal(struct service *service, struct fs_request *request, int result)
{
    if (!is_remembered(service, request) || request->refusal != 0)
        return false;
    request->refusal = result;
    enqueue(service, request);
    return true;
}

static void fail_unreadable(struct service *service, struct fs_request *request)
{
    if (!remember_refusal(service, request, -EIO))
        finish(service, request, -EIO);
}

static void miss_resolved(void *context, int result)
{
    struct missed *missed = context;
    struct service *service = missed->service;
    struct fs_request *request = missed->request;
    list_remove(&missed->link);
    free(missed);
    /* With no lease this node cannot say that there is no good copy: the peer may be serving. */
    if (request != NULL && result != 0 &&
        service->config.serve_until_ms(service->config.context) > host_now_ms(service->config.host))
        fail_unreadable(service, request);
    else if (request != NULL)
        enqueue(service, request);
    service->config.wake(service->config.context);
}

static void prefetched(struct prefetch *prefetch)
{
    struct missed *missed = container_of(prefetch, struct fetch, prefetch)->missed;
    if (--missed->pending == 0)
        miss_resolved(missed, 0);
}

/* Takes the request over if it could not read a block. */
static bool handle_miss(struct service *service, struct fs_request *request,
                        const struct posix_context *context, int result)
{
    if (result != -EAGAIN && result != -EBADMSG)
        return false;
    if (++request->retries > RETRIES_MAX) {
        fail_unreadable(service, request);
        return true;
    }
    const struct miss *more = (const struct miss *)service->more_misses.data;
    size_t count = result == -EAGAIN ? 1 + service->more_misses.size / sizeof(*more) : 0;
    struct missed *missed = xmalloc(sizeof(*missed) + count * sizeof(missed->fetches[0]));
    *missed = (struct missed){service, request, .pending = count};
    list_append(&service->misses, &missed->link);
    for (size_t i = 0; i < count; i++) {
        missed->fetches[i] =
            (struct fetch){{i == 0 ? context->miss : more[i - 1], prefetched}, missed};
        store_prefetch(context->view, &missed->fetches[i].prefetch);
    }
    if (result == -EBADMSG)
        service->config.heal(service->config.context, context->miss.file, context->miss.block,
                             miss_resolved, missed);
    return true;
}

static struct view *readable_view(struct service *service)
{
    return service->pipeline != NULL ? store_committed(service->store)
                                     : snapshot_view(service->store, service->snapshot);
}

static struct posix_context context_for(struct service *service, const struct fs_request *request)
{
    bool plans = fs_op_changes(request->op) && service->pipeline != NULL;
    struct view *view = plans ? store_staged(service->store) : readable_view(service);
    service->more_misses.size = 0;
    return (struct posix_context){.view = view,
                                  .more_misses = &service->more_misses,
                                  .read_mode = store_read_mode(service->store, request->retries),
                                  .first_free_id = service->first_free_id,
                                  .observers = &service->observers,
                                  .memo = service->pipeline != NULL ? &service->memo : NULL};
}

static int measure_space(const struct service *service, struct disk_space *space)
{
    return service->pipeline != NULL ? pipeline_space(service->pipeline, space)
                                     : store_space(service->store, space);
}

static bool is_full(const struct service *service)
{
    struct disk_space space;
    if (measure_space(service, &space) != 0)
        return true;
    store_apply_quota(service->store, &space);
    return space.free_bytes < FULL_DISK_BYTES;
}

static void run_query(struct service *service, struct fs_request *request)
{
    if (request->op == FS_STATFS) {
        int result = measure_space(service, &request->space);
        store_apply_quota(service->store, &request->space);
        finish(service, request, result);
        return;
    }
    /* A snapshot starts with no locks and no clients: those in it belong to the directory. */
    if (request->op == FS_NOTES && service->pipeline == NULL) {
        finish(service, request, 0);
        return;
    }
    struct posix_context context = context_for(service, request);
    int result = posix_query(&context, request);
    if (handle_miss(service, request, &context, result))
        return;
    if (request->op == FS_READ && result == 0) {
        service->reads++;
        service->read_bytes += request->done_size;
    }
    /* A store that has just failed speaks for this copy, not for the file: the peer may serve. */
    if ((result == -EIO || result == -ESTALE) &&
        service->config.serve_until_ms(service->config.context) == 0)
        result = FS_NOT_SERVING;
    finish(service, request, result);
}

static void postpone(struct service *service, struct fs_request *request)
{
    if (list_empty(&service->starved))
        service->starved_until_ms = host_now_ms(service->config.host) + SPACE_RETRY_MS;
    request->cancellable = true;
    list_append(&service->starved, &request->link);
}

/* A deleted file's space comes back in the background, but whoever deleted it expects it at once.
 */
static bool awaits_space(struct service *service, const struct fs_request *request)
{
    struct host *host = service->config.host;
    uint64_t bytes = (request->op == FS_FALLOCATE ? request->length : request->data.size) +
                     2 * (uint64_t)FS_BLOCK_SIZE;
    return host->now_us(host) < request->submitted_us + SPACE_TIMEOUT_US &&
           (service->reap_wanted || service->reaping || store_regains_space(service->store) ||
            tidying_frees_space(store_committed(service->store)) ||
            store_space_is_older(service->store, request->submitted_us) ||
            room_may_come(&service->pipeline->room, bytes) ||
            store_quota_may_admit(service->store, bytes));
}

static void retry_starved(struct service *service)
{
    while (!list_empty(&service->starved) &&
           host_now_ms(service->config.host) >= service->starved_until_ms)
        list_append(&service->changes, list_shift(&service->starved));
}

/* For a result that no change of the request's own is to bring. */
static void answer(struct service *service, struct fs_request *request, int result)
{
    if (result != 0 && service->config.serve_until_ms(service->config.context) == 0)
        finish(service, request, FS_NOT_SERVING);
    else if (service->pipeline == NULL)
        finish(service, request, result);
    else
        pipeline_answer_after(service->pipeline, request, result);
}

/* Takes the request over unless it is new to the reply cache, and may run now. */
static bool screen_call(struct service *service, struct fs_request *request,
                        struct posix_context *context)
{
    int first_result, result = service->replies_loaded;
    if (result == 0)
        result =
            reply_cache_find(service->replies, context->view, request->retry_id, &first_result);
    if (result == -ENOENT && reply_cache_admits(service->replies))
        return false;
    if (result == -ENOENT && !service->told_of_rate_limit) {
        log_warn("slowing NFS clients down: the reply cache takes %d changes a second, and %d on a "
                 "full disk",
                 REPLY_CALLS_PER_SECOND, REPLY_CALLS_PER_SECOND_WHEN_FULL);
        service->told_of_rate_limit = true;
    }
    if (result == -ENOENT || result == -EAGAIN) {
        postpone(service, request);
        return true;
    }
    request->replayed = result == 0;
    if (request->replayed && first_result == 0)
        posix_replay(context, request);
    answer(service, request, request->replayed ? first_result : result);
    return true;
}

/* Proposes the change, and with it the request's `result` if that is to be remembered. Returns zero
 * if the request has been taken over. */
static int propose(struct service *service, struct fs_request *request, int result,
                   struct buffer *change)
{
    struct id call = request->retry_id;
    bool effective = change->size > 0, remembered = is_remembered(service, request);
    if (remembered)
        reply_cache_plan_call(service->replies, call, result, change);
    if (change->size > CHANGE_SIZE_MAX)
        return -E2BIG;
    /* The store would take it for a discard, which it never refuses. */
    if (effective && request->op == FS_CLONE && is_full(service))
        return -ENOSPC;
    int failure =
        pipeline_propose(service->pipeline, service->epoch, change, effective ? request : NULL);
    if (failure != 0)
        return failure;
    if (remembered)
        reply_cache_call_staged(service->replies, call, result);
    if (effective)
        service->written_bytes += request->op == FS_WRITE ? request->data.size : 0;
    else
        answer(service, request, result);
    return 0;
}

/* False if the request has to wait for room in the log. */
static bool run_change(struct service *service, struct fs_request *request)
{
    struct host *host = service->config.host;
    struct posix_context context = context_for(service, request);
    context.now_ns = host->wall_ns(host);
    context.may_share =
        service->pipeline != NULL && (service->fs.features & FEATURE_SNAPSHOTS) != 0;
    bool remembered = is_remembered(service, request);
    if (remembered) {
        forget_results(request);
        if (screen_call(service, request, &context))
            return true;
        context.first_answer = reply_cache_first_answer(service->replies);
    }
    struct buffer change = {0};
    int result = request->refusal != 0 ? request->refusal : posix_plan(&context, request, &change);
    service->reap_wanted |= context.left_orphan;
    if (handle_miss(service, request, &context, result)) {
        buffer_free(&change);
        return true;
    }

    int failure = 0;
    if (service->pipeline != NULL && (change.size > 0 || (remembered && !request->replayed)))
        failure = propose(service, request, result, &change);
    else if (change.size > 0)
        answer(service, request,
               snapshot_write(service->store, service->snapshot, buffer_bytes(&change)));
    else
        answer(service, request, result);
    buffer_free(&change);
    if (failure == -ENOSPC && awaits_space(service, request))
        postpone(service, request);
    else if (failure != 0 && failure != -EAGAIN && !remember_refusal(service, request, failure))
        answer(service, request, failure);
    return failure != -EAGAIN;
}

static void allow_caching(struct service *service, struct fs_request *request, uint64_t now_ms,
                          uint64_t until_ms)
{
    request->cache_ms = 0;
    if (service->no_caching || until_ms <= now_ms)
        return;
    request->cache_ms = (uint32_t)MIN(until_ms - now_ms, FS_CACHE_MS);
    service->cached_until_ms = MAX(service->cached_until_ms, now_ms + request->cache_ms);
}

/* Takes the first request of the queue, if this node may answer now. */
static struct fs_request *admit(struct service *service, struct list *queue)
{
    uint64_t now_ms = host_now_ms(service->config.host);
    uint64_t until_ms = service->config.serve_until_ms(service->config.context);
    if (now_ms >= until_ms)
        return NULL;
    struct fs_request *request = container_of(list_shift(queue), struct fs_request, link);
    request->cancellable = false;
    allow_caching(service, request, now_ms, until_ms);
    return request;
}

/* A change is answered some time after it was admitted, perhaps past the lease. */
static void changed(struct fs_observer *observer, const struct fs_request *request)
{
    struct service *service = container_of(observer, struct service, observer);
    struct fs_request *answered = (struct fs_request *)request;
    allow_caching(service, answered, host_now_ms(service->config.host),
                  service->config.serve_until_ms(service->config.context));
    /* Only the store knows which holes it has filled, and which blocks are zeros. */
    if ((request->op == FS_WRITE || request->op == FS_FALLOCATE || request->op == FS_CLONE) &&
        request->attr.id != 0 && (request->flags & FS_NO_USED_BYTES) == 0 && service->store != NULL)
        answered->attr.used_bytes = posix_used_bytes(readable_view(service), request->attr.id);
}

static bool has_waited_long(const struct fs_request *request, uint64_t now_us)
{
    return request != NULL && now_us > request->submitted_us + DELAY_US;
}

static bool is_delaying(struct service *service, uint64_t now_us)
{
    struct list *queues[] = {&service->queries, &service->changes, &service->starved};
    for (size_t i = 0; i < ARRAY_SIZE(queues); i++) {
        if (!list_empty(queues[i]) &&
            has_waited_long(container_of(queues[i]->next, struct fs_request, link), now_us))
            return true;
    }
    if (!list_empty(&service->misses) &&
        has_waited_long(container_of(service->misses.next, struct missed, link)->request, now_us))
        return true;
    if (now_us - MIN(now_us, traffic_oldest_us(&service->traffic)) > DELAY_US)
        return true;
    const struct pipeline *pipeline = service->pipeline;
    return pipeline->apply_waits ||
           MAX(pipeline_disk_wait_ms(pipeline), pipeline_peer_wait_ms(pipeline)) > DELAY_US / 1000;
}

static bool may_answer(struct service *service)
{
    return host_now_ms(service->config.host) <
           service->config.serve_until_ms(service->config.context);
}

static void load_replies(struct service *service)
{
    int result = reply_cache_load(service->replies, store_staged(service->store));
    service->replies_loaded = result;
    if (result != 0 && result != -EAGAIN)
        log_error("refusing all changes over NFS: the reply cache %s",
                  result == -EPROTONOSUPPORT ? "has the format of a newer release"
                                             : "cannot be read");
}

static void tend_replies(struct service *service)
{
    if (service->replies_loaded == -EAGAIN)
        load_replies(service);
    uint64_t now_us = service->config.host->now_us(service->config.host);
    uint64_t elapsed_us = now_us - service->replies_aged_us;
    if (elapsed_us < AGING_INTERVAL_US)
        return;
    service->replies_aged_us = now_us;
    /* After a longer gap, this thread itself has kept requests waiting. */
    if (service->replies_loaded == 0 && may_answer(service))
        reply_cache_age(service->replies, MIN(elapsed_us, DELAY_US),
                        elapsed_us > DELAY_US || is_delaying(service, now_us));
}

static bool needs_upkeep(const struct service *service)
{
    if (service->replies == NULL || service->replies_loaded != 0)
        return false;
    bool call_is_next =
        !list_empty(&service->changes) &&
        is_remembered(service, container_of(service->changes.next, struct fs_request, link));
    return reply_cache_needs_upkeep(service->replies, false) ||
           (call_is_next && reply_cache_needs_upkeep(service->replies, true));
}

/* False if it has to wait. The store refuses such a change only if it has failed. */
static bool run_upkeep(struct service *service)
{
    if (!may_answer(service))
        return false;
    struct buffer change = {0};
    struct disk_space space;
    bool full = measure_space(service, &space) != 0 || space.free_bytes < FULL_DISK_BYTES;
    int result = reply_cache_plan_upkeep(service->replies, store_staged(service->store), &change);
    if (result == 0)
        result = pipeline_propose(service->pipeline, service->epoch, &change, NULL);
    buffer_free(&change);
    if (result == 0)
        reply_cache_upkeep_staged(service->replies, full);
    service->config.wake(service->config.context);
    return result == 0;
}

static bool run_next(struct service *service)
{
    if (service->pipeline != NULL && list_empty(&service->queries))
        traffic_release(&service->traffic, pipeline_is_crowded(service->pipeline),
                        &service->queries, &service->changes);
    if (!list_empty(&service->queries)) {
        struct fs_request *request = admit(service, &service->queries);
        if (request != NULL)
            run_query(service, request);
        return request != NULL;
    }
    bool upkeep = needs_upkeep(service);
    if ((list_empty(&service->changes) && !upkeep) ||
        (service->pipeline != NULL && !pipeline_has_room(service->pipeline)) ||
        !service->config.may_change(service->config.context))
        return false;
    if (upkeep)
        return run_upkeep(service);
    struct fs_request *request = admit(service, &service->changes);
    if (request == NULL)
        return false;
    service->config.wake(service->config.context);
    if (run_change(service, request))
        return true;
    /* Back to the front of the queue. */
    request->cancellable = true;
    list_append(service->changes.next, &request->link);
    return false;
}

void service_resume(struct service *service)
{
    /* An answer may submit the next request. */
    if (service->resuming)
        return;
    service->resuming = true;
    if (service->replies != NULL)
        tend_replies(service);
    retry_starved(service);
    while (service->store != NULL && run_next(service))
        continue;
    service->resuming = false;
}

bool service_waits(const struct service *service)
{
    return !list_empty(&service->queries) || !list_empty(&service->changes) ||
           !list_empty(&service->starved) || traffic_holds(&service->traffic) ||
           service->replies_loaded == -EAGAIN;
}

static void submit(struct fs *fs, struct fs_request *request)
{
    struct service *service = container_of(fs, struct service, fs);
    ASSERT(request->done != NULL);
    request->retries = 0;
    request->refusal = 0;
    request->replayed = false;
    request->submitted_us = service->config.host->now_us(service->config.host);
    request->passage = (struct passage){0};
    if (service->store == NULL) {
        finish(service, request, FS_NOT_SERVING);
    } else if (service->pipeline != NULL &&
               traffic_enter(&service->traffic, store_committed(service->store), request)) {
        request->cancellable = true;
        service->config.wake(service->config.context);
    } else {
        enqueue(service, request);
    }
}

static void cancel(struct fs *fs, struct fs_request *request)
{
    if (!request->cancellable)
        return;
    list_remove(&request->link);
    finish(container_of(fs, struct service, fs), request, -EINTR);
}

static void released(struct fs *fs)
{
    container_of(fs, struct service, fs)->reap_wanted = true;
}

static void reaped(struct fs_request *request)
{
    struct service *service = container_of(request, struct service, reap);
    service->reaping = false;
    service->reap_wanted |= request->result != 0 || !request->at_end;
}

void service_reap(struct service *service)
{
    if (service->store == NULL || !service->reap_wanted || service->reaping)
        return;
    service->reap_wanted = false;
    service->reaping = true;
    service->reap = (struct fs_request){.op = FS_REAP, .caller.permitted = true, .done = reaped};
    submit(&service->fs, &service->reap);
}

void service_init(struct service *service, const struct service_config *config)
{
    *service =
        (struct service){.fs = {submit, cancel, released, &service->observers}, .config = *config};
    list_init(&service->observers);
    service->observer.changed = changed;
    list_append(&service->observers, &service->observer.link);
    traffic_init(&service->traffic, config->host, &service->observers);
    list_init(&service->queries);
    list_init(&service->changes);
    list_init(&service->starved);
    list_init(&service->misses);
}

void service_destroy(struct service *service)
{
    traffic_reset(&service->traffic);
    buffer_free(&service->more_misses);
    posix_forget(&service->memo);
    reply_cache_free(service->replies);
    service->replies = NULL;
    while (!list_empty(&service->misses))
        free(container_of(list_shift(&service->misses), struct missed, link));
}

void service_start(struct service *service, struct pipeline *pipeline)
{
    ASSERT(service->store == NULL && !service_waits(service));
    service->store = pipeline->config.store;
    service->pipeline = pipeline;
    traffic_start(&service->traffic);
    service->replies = reply_cache_new();
    service->replies_loaded = -EAGAIN;
    service->replies_aged_us = service->config.host->now_us(service->config.host);
    service->told_of_rate_limit = false;
    service->reap_wanted = true;
}

void service_start_on_snapshot(struct service *service, struct store *store,
                               enum snapshot_kind kind)
{
    ASSERT(service->store == NULL && !service_waits(service));
    service->store = store;
    service->snapshot = kind;
}

void service_set_epoch(struct service *service, uint64_t epoch)
{
    service->epoch = epoch;
}

void service_set_features(struct service *service, uint32_t features)
{
    service->fs.features = features;
}

void service_skip_ids(struct service *service, file_id first_free_id)
{
    service->first_free_id = MAX(service->first_free_id, first_free_id);
}

void service_allow_caching(struct service *service, bool allow)
{
    service->no_caching = !allow;
}

static void end_all(struct service *service, struct list *queue)
{
    while (!list_empty(queue))
        finish(service, container_of(list_shift(queue), struct fs_request, link), FS_NOT_SERVING);
}

void service_stop(struct service *service)
{
    struct pipeline *pipeline = service->pipeline;
    service->store = NULL;
    service->pipeline = NULL;
    reply_cache_free(service->replies);
    service->replies = NULL;
    service->replies_loaded = 0;
    posix_forget(&service->memo);
    if (pipeline != NULL)
        pipeline_abandon_requests(pipeline);
    traffic_release_all(&service->traffic, &service->changes);
    end_all(service, &service->queries);
    end_all(service, &service->changes);
    end_all(service, &service->starved);
    list_each (link, &service->misses) {
        struct missed *missed = container_of(link, struct missed, link);
        struct fs_request *request = missed->request;
        missed->request = NULL;
        if (request != NULL)
            finish(service, request, FS_NOT_SERVING);
    }
}

#include "repl/service.h"

#include <stdlib.h>

/* A request may meet as many damaged blocks as it covers, and a cold one before each. */
#define RETRIES_MAX (2 * (FS_IO_MAX / FS_BLOCK_SIZE + 2))
#define SPACE_PATIENCE_US 3000000
#define SPACE_RETRY_MS 20

/* A request that waits for blocks to be read in or healed. */
struct missed {
    struct service *service;
    struct fs_request *request; /* NULL once the service has stopped */
    struct prefetch prefetch;
    struct list link;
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
        finish(service, request, -EIO);
    else if (request != NULL)
        enqueue(service, request);
    service->config.wake(service->config.context);
}

static void prefetched(struct prefetch *prefetch)
{
    miss_resolved(container_of(prefetch, struct missed, prefetch), 0);
}

/* Takes the request over if it could not read a block. */
static bool handle_miss(struct service *service, struct fs_request *request,
                        const struct posix_context *context, int result)
{
    if (result != -EAGAIN && result != -EBADMSG)
        return false;
    if (++request->retries > RETRIES_MAX) {
        finish(service, request, -EIO);
        return true;
    }
    struct missed *missed = xmalloc(sizeof(*missed));
    *missed = (struct missed){service, request, .prefetch = {context->miss, prefetched}};
    list_append(&service->misses, &missed->link);
    if (result == -EAGAIN)
        store_prefetch(context->view, &missed->prefetch);
    else
        service->config.heal(service->config.context, context->miss.file, context->miss.block,
                             miss_resolved, missed);
    return true;
}

static struct posix_context context_for(struct service *service, const struct fs_request *request)
{
    struct view *view =
        fs_op_changes(request->op) ? store_staged(service->store) : store_committed(service->store);
    if (service->pipeline == NULL)
        view = snapshot_view(service->store, service->snapshot);
    return (struct posix_context){.view = view,
                                  .read_mode = request->retries == 0 ? READ_CACHED : READ_BLOCKING,
                                  .first_free_id = service->first_free_id,
                                  .observers = &service->observers};
}

static void run_query(struct service *service, struct fs_request *request)
{
    if (request->op == FS_STATFS) {
        finish(service, request, store_space(service->store, &request->space));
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

/* A deleted file's space comes back in the background, but whoever deleted it expects it at once.
 * Takes the request over, to try again, if that may be why it found none. */
static bool awaits_space(struct service *service, struct fs_request *request)
{
    struct host *host = service->config.host;
    if (host->now_us(host) >= request->submitted_us + SPACE_PATIENCE_US ||
        !(service->reap_wanted || service->reaping || store_regains_space(service->store)))
        return false;
    if (list_empty(&service->starved))
        service->starved_until_ms = host_now_ms(host) + SPACE_RETRY_MS;
    request->cancellable = true;
    list_append(&service->starved, &request->link);
    return true;
}

static void retry_starved(struct service *service)
{
    while (!list_empty(&service->starved) &&
           host_now_ms(service->config.host) >= service->starved_until_ms)
        list_append(&service->changes, list_shift(&service->starved));
}

/* False if the request has to wait for room in the log. */
static bool run_change(struct service *service, struct fs_request *request)
{
    struct pipeline *pipeline = service->pipeline;
    struct host *host = service->config.host;
    struct posix_context context = context_for(service, request);
    context.now_ns = host->wall_ns(host);
    struct buffer change = {0};
    int result = posix_plan(&context, request, &change);
    if (handle_miss(service, request, &context, result)) {
        buffer_free(&change);
        return true;
    }

    bool proposed = result == 0 && change.size > 0 && pipeline != NULL;
    if (proposed)
        result = pipeline_propose(pipeline, service->epoch, &change, request);
    else if (result == 0 && change.size > 0)
        result = snapshot_write(service->store, service->snapshot, buffer_bytes(&change));
    buffer_free(&change);
    if (result == -EAGAIN)
        return false;
    if (proposed && result == -ENOSPC && awaits_space(service, request))
        return true;
    if (proposed && result == 0)
        service->written_bytes += request->op == FS_WRITE ? request->data.size : 0;
    else if (result != 0 && service->config.serve_until_ms(service->config.context) == 0)
        finish(service, request, FS_NOT_SERVING);
    else if (pipeline == NULL)
        finish(service, request, result);
    else
        pipeline_answer_after(pipeline, request, result);
    return true;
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
    allow_caching(service, (struct fs_request *)request, host_now_ms(service->config.host),
                  service->config.serve_until_ms(service->config.context));
}

static bool run_next(struct service *service)
{
    if (!list_empty(&service->queries)) {
        struct fs_request *request = admit(service, &service->queries);
        if (request != NULL)
            run_query(service, request);
        return request != NULL;
    }
    if (list_empty(&service->changes) ||
        (service->pipeline != NULL && !pipeline_has_room(service->pipeline)) ||
        !service->config.may_change(service->config.context))
        return false;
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
    retry_starved(service);
    while (service->store != NULL && run_next(service))
        continue;
    service->resuming = false;
}

bool service_waits(const struct service *service)
{
    return !list_empty(&service->queries) || !list_empty(&service->changes) ||
           !list_empty(&service->starved);
}

static void submit(struct fs *fs, struct fs_request *request)
{
    struct service *service = container_of(fs, struct service, fs);
    request->retries = 0;
    request->submitted_us = service->config.host->now_us(service->config.host);
    if (service->store == NULL)
        finish(service, request, FS_NOT_SERVING);
    else
        enqueue(service, request);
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
    list_init(&service->queries);
    list_init(&service->changes);
    list_init(&service->starved);
    list_init(&service->misses);
}

void service_destroy(struct service *service)
{
    while (!list_empty(&service->misses))
        free(container_of(list_shift(&service->misses), struct missed, link));
}

void service_start(struct service *service, struct pipeline *pipeline)
{
    service->store = pipeline->config.store;
    service->pipeline = pipeline;
    service->reap_wanted = true;
}

void service_start_on_snapshot(struct service *service, struct store *store,
                               enum snapshot_kind kind)
{
    service->store = store;
    service->snapshot = kind;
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
    if (pipeline != NULL)
        pipeline_abandon_requests(pipeline);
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

#include "cmd/replicad/control/extraction.h"

#include "fs/posix.h"
#include "fs/snapshot.h"

struct store *extraction_store(struct directory *directory, struct error *error)
{
    if (directory_check_usable(directory, error) != 0)
        return NULL;
    struct store *store = replica_store(directory->replica);
    if (store == NULL)
        error_set(error, 0,
                  "this copy has failed; stop replicad and export again to save what "
                  "can still be read");
    return store;
}

struct view *extraction_newest_view(struct extraction *self, struct store *store)
{
    struct directory *directory = self->control->directory;
    replica_describe(directory->replica, &directory->status);
    if (!directory->status.partial)
        return store_committed(store);
    struct snapshot_info info;
    snapshot_describe(store, SNAPSHOT_RESYNC, &info);
    if (info.exists && info.ended == 0)
        return snapshot_view(store, SNAPSHOT_RESYNC);
    error_set(&self->lost, 0, "this node has no whole copy until its resync ends");
    return NULL;
}

static void query(struct extraction *self, enum read_mode mode)
{
    struct list observers;
    list_init(&observers);
    struct store *store = extraction_store(self->control->directory, &self->lost);
    struct posix_context context = {.view = store != NULL ? self->view(self, store) : NULL,
                                    .read_mode = mode,
                                    .observers = &observers};
    int result = context.view != NULL ? posix_query(&context, self->request) : -ECANCELED;
    if (result == -EAGAIN && mode == READ_CACHED) {
        self->prefetch.range = context.miss;
        store_prefetch(context.view, &self->prefetch);
        return;
    }
    self->request->result = result;
    sem_post(&self->done);
}

static void on_prefetched(struct prefetch *prefetch)
{
    query(container_of(prefetch, struct extraction, prefetch), READ_BLOCKING);
}

static void start_query(void *self)
{
    query(self, READ_CACHED);
}

static int call(void *context, struct fs_request *request)
{
    struct extraction *self = context;
    self->request = request;
    request->result = control_request_progress(self->control);
    if (request->result == 0)
        loop_thread_await(&self->control->directory->thread, start_query, self, &self->done);
    return request->result;
}

static void on_problem(void *context, const char *text)
{
    struct extraction *self = context;
    control_request_notify(self->control, json_pack("{so}", "problem", json_text(text)));
}

struct tree_access extraction_access(struct extraction *self)
{
    self->prefetch.done = on_prefetched;
    return (struct tree_access){.context = self, .call = call, .problem = on_problem};
}

/* Exports a snapshot while the directory goes on. The walk runs on the helper's thread, and each of
 * its queries on the directory's. */
#include "cmd/replicad/control/request.h"

#include <stdatomic.h>

#include "fs/posix.h"
#include "fs/snapshot.h"
#include "fs/tree/export.h"

struct extraction {
    struct control_request *control;
    struct directory *directory;
    enum snapshot_kind kind;
    uint64_t osn; /* tells the snapshot from a later one of its kind */
    int result;
    struct error lost; /* why the snapshot went away; empty while it is there */

    struct fs_request *request;
    struct prefetch prefetch;
    sem_t done;
};

static struct store *usable_store(const struct extraction *self, struct error *error)
{
    if (directory_check_usable(self->directory, error) != 0)
        return NULL;
    struct store *store = replica_store(self->directory->replica);
    if (store == NULL)
        error_set(error, 0,
                  "this copy has failed; stop replicad and export again to save what "
                  "can still be read");
    return store;
}

static void begin(void *argument)
{
    struct extraction *self = argument;
    struct directory *directory = self->directory;
    struct error *error = &self->control->error;
    self->result = -EBUSY;
    struct store *store = usable_store(self, error);
    if (store == NULL)
        return;
    replica_describe(directory->replica, &directory->status);
    if (self->kind == SNAPSHOT_EXPORT && directory->status.partial)
        self->kind = SNAPSHOT_RESYNC;
    if (self->kind == SNAPSHOT_EXPORT)
        replica_snapshot_for_export(directory->replica);
    struct snapshot_info info;
    snapshot_describe(store, self->kind, &info);
    self->osn = info.osn;
    if (info.exists)
        self->result = 0;
    else if (self->kind == SNAPSHOT_DIVERGED)
        error_set(error, 0, "no diverged copy of '%s' is kept on this node", directory->name);
    else
        error_set(error, 0,
                  "a resync has not ended and there is no older copy, so this node has no whole "
                  "copy yet");
    directory_wake(directory);
}

static void end(void *argument)
{
    struct extraction *self = argument;
    struct store *store = usable_store(self, NULL);
    if (store != NULL && self->kind == SNAPSHOT_EXPORT)
        snapshot_drop(store, SNAPSHOT_EXPORT);
    directory_wake(self->directory);
}

static struct view *current_view(struct extraction *self)
{
    struct store *store = usable_store(self, &self->lost);
    if (store == NULL)
        return NULL;
    struct snapshot_info info;
    snapshot_describe(store, self->kind, &info);
    if (info.exists && info.ended == 0 && info.osn == self->osn)
        return snapshot_view(store, self->kind);
    error_set(&self->lost, 0, "%s",
              info.ended != 0 ? info.cause.text : "the copy was replaced meanwhile; export again");
    return NULL;
}

static void query(struct extraction *self, enum read_mode mode)
{
    struct list observers;
    list_init(&observers);
    struct posix_context context = {
        .view = current_view(self), .read_mode = mode, .observers = &observers};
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
        loop_thread_await(&self->directory->thread, start_query, self, &self->done);
    return request->result;
}

static void on_problem(void *context, const char *text)
{
    struct extraction *self = context;
    control_request_notify(self->control, json_pack("{so}", "problem", json_text(text)));
}

static int walk(struct extraction *self, const char *target)
{
    struct control_request *control = self->control;
    struct tree_access access = {.context = self, .call = call, .problem = on_problem};
    int result = tree_export(&access, target, &control->totals, &control->error);
    loop_call(self->directory->thread.loop, end, self);
    if (self->lost.text[0] != '\0')
        return error_set(&control->error, -EIO, "the export is incomplete: %s", self->lost.text);
    json_object_update_new(control->data,
                           json_pack("{sI sI sb}", "files", (json_int_t)control->totals.files,
                                     "bytes", (json_int_t)control->totals.bytes, "older",
                                     self->kind == SNAPSHOT_RESYNC));
    return result;
}

int request_export(struct control_request *control)
{
    struct directory *directory = control->directory;
    if (atomic_exchange(&directory->exporting, true))
        return error_set(&control->error, -EBUSY, "another export of '%s' is under way",
                         control->name);
    struct extraction self = {
        .control = control,
        .directory = directory,
        .kind = json_true_at(control->body, "diverged") ? SNAPSHOT_DIVERGED : SNAPSHOT_EXPORT,
        .prefetch.done = on_prefetched,
    };
    loop_call(directory->thread.loop, begin, &self);
    int result = self.result;
    if (result == 0)
        result = walk(&self, json_path_at(control->body, "target").text);
    directory->exporting = false;
    return result;
}

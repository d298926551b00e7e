/* Requests that show things, and those that go with them. */
#include "cmd/replicad/control/request.h"

#include "cmd/replicad/status.h"
#include "fs/lock.h"
#include "fs/posix.h"

#define SLICE_MS 200

struct lock_query {
    struct lock_request request;
    struct directory *directory;
    json_t *locks;
    sem_t done;
};

int request_status(struct control_request *control)
{
    return json_object_update_new(control->data, status_json(control->node, control->directory));
}

int request_reload(struct control_request *control)
{
    int result = node_reload(control->node, &control->error);
    return result != 0 ? result : control_request_say(control, "Reloaded the key file.");
}

int request_get(struct control_request *control)
{
    struct report report;
    int result = directory_report(control->directory, &report, &control->error);
    if (result != 0)
        return result;
    struct buffer lines = {0};
    settings_format(&report.settings, &lines);
    json_t *settings = json_object();
    for (char *rest = (char *)lines.data; *rest != '\0';) {
        const char *key = strsep(&rest, "=");
        json_object_set_new(settings, key, json_text(strsep(&rest, "\n")));
    }
    buffer_free(&lines);
    return json_object_set_new(control->data, "settings", settings);
}

int request_events(struct control_request *control)
{
    /* Following must not keep the directory from being destroyed. */
    if (control->directory != NULL)
        node_release(control->node, control->directory);
    control->directory = NULL;
    bool follow = json_true_at(control->body, "follow");
    struct event event = {0};
    for (;;) {
        if (!events_next(&control->node->events, event.number, follow ? SLICE_MS : 0, &event)) {
            if (!follow)
                return 0;
            if (control_request_abandoned(control))
                return error_set(&control->error, -ESHUTDOWN, "replicad is stopping");
        } else if (*control->name == '\0' || strcmp(control->name, event.directory) == 0) {
            int result = control_request_notify(control, event_json(&event));
            if (result != 0)
                return result;
        }
    }
}

/* A lock keeps its file's number; the path is only for people. */
static json_t *path_json(struct directory *directory, file_id file)
{
    struct store *store = replica_store(directory->replica);
    struct buffer path = {0};
    bool found = store != NULL && posix_path(store_committed(store), file, &path) == 0;
    json_t *value = json_text_or_null(found ? (const char *)path.data : NULL);
    buffer_free(&path);
    return value;
}

static bool list_lock(struct lock_request *request, const struct lock *lock)
{
    struct lock_query *call = container_of(request, struct lock_query, request);
    const struct lock_owner *owner = &lock->owner;
    const char *denies = !lock->denies_reads ? "write" : lock->denies_writes ? "both" : "read";
    const char *protocol = lock_is_nfs4(lock) ? "nfs4" : lock_is_remote(lock) ? "nlm" : "mount";
    json_array_append_new(
        call->locks,
        json_pack("{ss ss? so sI ss sI so so so sI}", "protocol", protocol, "denies",
                  lock->denies_reads || lock->denies_writes ? denies : NULL, "path",
                  path_json(call->directory, lock->file), "file", (json_int_t)lock->file, "type",
                  lock->type == LOCK_TYPE_SHARED ? "shared" : "exclusive", "first",
                  (json_int_t)MIN(lock->first, (uint64_t)INT64_MAX), "last",
                  lock->last >= INT64_MAX ? json_null() : json_integer((json_int_t)lock->last),
                  "client", json_text_or_null(owner->client), "address",
                  json_text_or_null(owner->address), "pid", (json_int_t)owner->pid));
    return true;
}

static void on_locks_done(struct lock_request *request)
{
    sem_post(&container_of(request, struct lock_query, request)->done);
}

static void start_locks(void *argument)
{
    struct lock_query *call = argument;
    struct directory *directory = call->directory;
    if (directory_is_serving(directory)) {
        lock_submit(directory->frontends.main.locks, &call->request);
        directory_wake(directory);
    } else {
        call->request.result = FS_NOT_SERVING;
        on_locks_done(&call->request);
    }
}

int request_locks(struct control_request *control)
{
    const char *client = json_text_at(control->body, "break");
    struct lock_query call = {
        .request = {.op = *client != '\0' ? LOCK_OP_BREAK : LOCK_OP_LIST,
                    .client = client,
                    .each = *client != '\0' ? NULL : list_lock,
                    .done = on_locks_done},
        .directory = control->directory,
        .locks = json_array(),
    };
    loop_thread_await(&control->directory->thread, start_locks, &call, &call.done);
    json_object_set_new(control->data, "locks", call.locks);
    if (call.request.result == FS_NOT_SERVING)
        return error_set(&control->error, -EBUSY,
                         "this node does not serve '%s'; ask the one that does", control->name);
    if (call.request.result != 0 || *client == '\0')
        return call.request.result;
    size_t count = call.request.count;
    json_object_set_new(control->data, "freed", json_integer((json_int_t)count));
    if (count > 0)
        events_add(&control->node->events, control->name, "freed the locks of %s", client);
    return control_request_say(control, "Freed %zu lock%s of %s.", count, count == 1 ? "" : "s",
                               client);
}

/* Exports one moment of a copy while the directory goes on. */
#include "cmd/replicad/control/extraction.h"

#include <stdatomic.h>
#include <unistd.h>

#include "fs/snapshot.h"
#include "fs/tree/export.h"

#define TRIES_MAX 2000
#define RETRY_US 5000

struct export_job {
    struct extraction extraction;
    struct directory *directory;
    enum snapshot_kind kind;
    uint64_t osn; /* tells the snapshot from a later one of its kind */
    unsigned tries;
    int result;
};

static void begin(void *argument)
{
    struct export_job *self = argument;
    struct directory *directory = self->directory;
    struct error *error = &self->extraction.control->error;
    self->result = -EBUSY;
    struct store *store = extraction_store(self->directory, error);
    if (store == NULL)
        return;
    replica_describe(directory->replica, &directory->status);
    if (self->kind == SNAPSHOT_EXPORT && directory->status.partial)
        self->kind = SNAPSHOT_RESYNC;
    if (self->kind == SNAPSHOT_EXPORT && ++self->tries < TRIES_MAX &&
        replica_export_is_untimely(directory->replica)) {
        self->result = -EAGAIN;
        return;
    }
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
    struct export_job *self = argument;
    struct store *store = extraction_store(self->directory, NULL);
    if (store != NULL && self->kind == SNAPSHOT_EXPORT)
        snapshot_drop(store, SNAPSHOT_EXPORT);
    directory_wake(self->directory);
}

static struct view *current_view(struct extraction *extraction, struct store *store)
{
    const struct export_job *self = container_of(extraction, struct export_job, extraction);
    struct snapshot_info info;
    snapshot_describe(store, self->kind, &info);
    if (info.exists && info.ended == 0 && info.osn == self->osn)
        return snapshot_view(store, self->kind);
    error_set(&extraction->lost, 0, "%s",
              info.ended != 0 ? info.cause.text : "the copy was replaced meanwhile; export again");
    return NULL;
}

static int walk(struct export_job *self, const char *target)
{
    struct control_request *control = self->extraction.control;
    struct tree_access access = extraction_access(&self->extraction);
    int result = tree_export(&access, FS_ROOT, target, &control->totals, &control->error);
    loop_call(self->directory->thread.loop, end, self);
    if (error_is_set(&self->extraction.lost))
        return error_set(&control->error, -EIO, "the export is incomplete: %s",
                         self->extraction.lost.text);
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
    struct export_job self = {
        .extraction = {.control = control, .view = current_view},
        .directory = directory,
        .kind = json_true_at(control->body, "diverged") ? SNAPSHOT_DIVERGED : SNAPSHOT_EXPORT,
    };
    loop_call(directory->thread.loop, begin, &self);
    while (self.result == -EAGAIN) {
        usleep(RETRY_US);
        loop_call(directory->thread.loop, begin, &self);
    }
    int result = self.result;
    if (result == 0)
        result = walk(&self, json_path_at(control->body, "target").text);
    directory->exporting = false;
    return result;
}

/* Requests that make, remove or replace a copy. */
#include "cmd/replicad/control/request.h"

#include <stdlib.h>
#include <unistd.h>

#include "base/units.h"
#include "cmd/replicad/copies.h"
#include "cmd/replicad/peer/probe.h"
#include "fs/fuse/mount.h"
#include "fs/nfs/server.h"
#include "fs/tree/import.h"

#define SERVE_TIMEOUT_MS 30000
#define CALLER_TIMEOUT_MS 5000
#define CALLER_POLL_US 50000

struct import_job {
    struct control_request *control;
    struct directory *draft;
    struct fs_request *requests;
    size_t count, waiting;
    sem_t done;
};

struct removal {
    struct directory *directory;
    bool rebuilding, opened;
    bool replaced; /* the operator says that the pair goes on without this copy */
    struct replica_origin origin;
    int result;
    struct error *error;
};

static void on_imported(struct fs_request *request)
{
    struct import_job *import = (struct import_job *)request->origin;
    if (--import->waiting == 0)
        sem_post(&import->done);
}

static void submit_all(void *argument)
{
    struct import_job *import = argument;
    struct fs *fs = replica_fs(import->draft->replica);
    struct fs_request *requests = import->requests;
    size_t count = import->count;
    directory_wake(import->draft);
    for (size_t i = 0; i < count; i++)
        fs->submit(fs, &requests[i]);
}

static void import_all(void *context, struct fs_request *requests, size_t count)
{
    struct import_job *import = context;
    int result = control_request_progress(import->control);
    for (size_t i = 0; i < count; i++) {
        requests[i].origin = import;
        requests[i].done = on_imported;
        requests[i].result = result;
    }
    import->requests = requests;
    import->count = import->waiting = count;
    if (result == 0 && count > 0)
        loop_thread_await(&import->draft->thread, submit_all, import, &import->done);
}

static int import_one(void *context, struct fs_request *request)
{
    import_all(context, request, 1);
    return request->result;
}

static bool has_started(const struct report *report)
{
    return report->serving || report->status.state == STATE_FAILED;
}

static int await_start(struct directory *directory, struct error *error)
{
    struct report report;
    directory_wait(directory, has_started, SERVE_TIMEOUT_MS, &report);
    if (!report.serving)
        return error_set(error, -EIO, "the new directory does not start. %s",
                         report.status.problem);
    if (report.frontend_problem.text[0] != '\0')
        return error_set(error, -EIO, "%s", report.frontend_problem.text);
    return 0;
}

static int fill_draft(struct control_request *control, const char *source)
{
    struct import_job import = {.control = control};
    int result = directory_open(control->node, control->name,
                                copy_draft_path(control->node, control->name).text, true,
                                &import.draft, &control->error);
    if (result != 0)
        return result;
    directory_activate(import.draft);
    result = await_start(import.draft, &control->error);
    struct tree_access access = {.context = &import, .call = import_one, .call_all = import_all};
    if (result == 0)
        result = tree_import(&access, source, &control->totals, &control->error);
    directory_close(import.draft);
    return result;
}

/* Whether `inner` is `outer` or lies beneath it. */
static bool lies_within(const char *inner, const char *outer)
{
    char inner_real[PATH_MAX], outer_real[PATH_MAX];
    if (realpath(inner, inner_real) == NULL || realpath(outer, outer_real) == NULL)
        return false;
    size_t length = strlen(outer_real);
    return strncmp(inner_real, outer_real, length) == 0 &&
           (length == 1 || inner_real[length] == '/' || inner_real[length] == '\0');
}

static int check_create(struct control_request *control, const char *source)
{
    const struct node *node = control->node;
    int result = *source != '\0' ? tree_import_check(source, &control->error) : 0;
    if (result == 0 && *source != '\0' && lies_within(node->state.text, source))
        result = error_set(&control->error, -ELOOP,
                           "cannot import %s: the state folder lies inside it", source);
    if (result == 0 && node->mount_root.text[0] != '\0')
        result = mount_clear(path_of("%s/%s", node->mount_root.text, control->name).text,
                             &control->error);
    return result;
}

static void close_held(struct control_request *control)
{
    directory_begin_stop(control->directory);
    node_remove(control->node, control->directory);
    directory_close(control->directory);
    control->directory = NULL;
}

static int delete_held(struct control_request *control, struct error *error)
{
    close_held(control);
    nfs_forget(control->node->nfs, control->name);
    return copy_delete(control->node, control->name, error);
}

static int set_aside(struct control_request *control, struct path *retired)
{
    close_held(control);
    int result = copy_retire(control->node, control->name, retired, &control->error);
    if (result != 0)
        copy_start(control->node, control->name, NULL);
    return result;
}

int request_retire_copy(struct control_request *control, struct path *retired)
{
    int result = set_aside(control, retired);
    if (result == 0)
        nfs_forget(control->node->nfs, control->name);
    return result;
}

static int create(struct control_request *control, const char *source)
{
    struct node *node = control->node;
    struct replica_origin origin = {.uid = geteuid(), .gid = getegid()};
    int result = check_create(control, source);
    if (result == 0)
        result = copy_draft(node, control->name, origin, &control->error);
    if (result != 0)
        return result;
    result = *source != '\0' ? fill_draft(control, source) : 0;
    if (result != 0) {
        copy_discard_draft(node, control->name, NULL);
        return result;
    }
    result = copy_publish(node, control->name, &control->error);
    if (result != 0)
        return result;
    control->directory = node_find(node, control->name, NULL);
    result = await_start(control->directory, &control->error);
    if (result != 0)
        delete_held(control, NULL);
    return result;
}

int request_create(struct control_request *control)
{
    struct path source = json_path_at(control->body, "from");
    int result = node_claim(control->node, control->name, true, &control->error);
    if (result != 0)
        return result;
    result = create(control, source.text);
    node_unclaim(control->node, control->name);
    if (result != 0)
        return result;
    char size[UNITS_TEXT_SIZE], imported[96] = "";
    if (source.text[0] != '\0')
        snprintf(imported, sizeof(imported), " with %zu files (%s)", (size_t)control->totals.files,
                 size_describe(control->totals.bytes, size));
    const char *mount = control->directory->mount_path.text;
    return control_request_say(control, "Created %s%s%s%s. It is not replicated until you pair it.",
                               control->name, imported, *mount != '\0' ? ", mounted at " : "",
                               mount);
}

/* Decides on the directory's thread, so that nothing can come between the check and the stop. */
static void check_removal(void *argument)
{
    struct removal *removal = argument;
    struct directory *directory = removal->directory;
    const struct replica_status *status = &directory->status;
    removal->opened = directory->replica != NULL;
    if (removal->opened) {
        replica_describe(directory->replica, &directory->status);
        removal->origin = (struct replica_origin){.directory = status->directory};
        if (status->paired)
            removal->origin.peer = status->peer;
    } else {
        removal->origin = (struct replica_origin){.directory = directory->last_caller.directory,
                                                  .peer = directory->last_caller.sender};
    }
    if (directory->open_result == -EPROTONOSUPPORT)
        removal->result = error_set(removal->error, -EBUSY, "%s", status->problem);
    else if (removal->replaced && (status->connected || status->serving))
        removal->result = error_set(
            removal->error, -EBUSY, "this copy of '%s' has not been replaced: it %s",
            directory->name, status->serving ? "is being served" : "is connected to its peer");
    else if (!removal->rebuilding && !removal->replaced && status->paired &&
             status->state != STATE_FAILED)
        removal->result = error_set(removal->error, -EBUSY,
                                    "'%s' is paired; run 'replicactl unpair %s' first, or add "
                                    "--replaced if another node has taken this one's place",
                                    directory->name, directory->name);
    else if (!removal->rebuilding)
        directory->stopping = true;
}

int request_destroy(struct control_request *control)
{
    int result = node_claim(control->node, control->name, false, &control->error);
    if (result != 0)
        return result;
    struct removal removal = {.directory = control->directory,
                              .replaced = json_true_at(control->body, "replaced"),
                              .error = &control->error};
    loop_call(control->directory->thread.loop, check_removal, &removal);
    result = removal.result != 0 ? removal.result : delete_held(control, &control->error);
    node_unclaim(control->node, control->name);
    if (result != 0)
        return result;
    events_add(&control->node->events, control->name, "destroyed, as the operator asks");
    return control_request_say(control, "Destroyed this node's copy of %s.", control->name);
}

static int check_source(struct control_request *control, struct replica_origin *origin)
{
    const char *address = origin->peer.address;
    if (*address == '\0')
        return error_set(&control->error, -EBUSY,
                         "this copy has failed, and no peer is known to rebuild it from");
    struct replica_status stranger = {.directory = origin->directory,
                                      .copy =
                                          host_new_id(loop_host(control->directory->thread.loop))};
    struct connect_answer answer;
    if (probe_peer(control->directory, &stranger, address, "", &answer, NULL, &control->error) != 0)
        return error_wrap(&control->error, -EBUSY, "a rebuild needs the peer");
    if (!id_equal(answer.directory, origin->directory) || !answer.serving)
        return error_set(&control->error, -EBUSY,
                         "the peer at %s does not serve '%s', so this copy may hold the only data; "
                         "it stays as it is",
                         address, control->name);
    origin->peer.copy = answer.copy;
    uint64_t free_bytes;
    return copies_room(control->node, &free_bytes, &control->error);
}

/* A copy that cannot be opened learns of its peer when that calls, which it does every second. */
static void find_source(struct control_request *control, struct removal *removal)
{
    uint64_t deadline_ms = clock_now_ms() + CALLER_TIMEOUT_MS;
    for (;;) {
        loop_call(control->directory->thread.loop, check_removal, removal);
        if (removal->result != 0 || removal->origin.peer.address[0] != '\0' || removal->opened ||
            clock_now_ms() >= deadline_ms || control_request_abandoned(control))
            return;
        usleep(CALLER_POLL_US);
    }
}

static int rebuild(struct control_request *control, struct path *retired)
{
    struct node *node = control->node;
    struct removal removal = {
        .directory = control->directory, .rebuilding = true, .error = &control->error};
    find_source(control, &removal);
    int result = removal.result != 0 ? removal.result : check_source(control, &removal.origin);
    if (result == 0)
        result = set_aside(control, retired);
    if (result != 0)
        return result;
    events_add(&node->events, control->name, "rebuilding from the peer; the failed copy is now %s",
               retired->text);
    result = copy_draft(node, control->name, removal.origin, &control->error);
    if (result == 0)
        result = copy_publish(node, control->name, &control->error);
    if (result != 0)
        error_wrap(&control->error, result, "the failed copy is now %s, but", retired->text);
    return result;
}

int request_rebuild(struct control_request *control)
{
    int result = node_claim(control->node, control->name, false, &control->error);
    if (result != 0)
        return result;
    struct path retired;
    result = rebuild(control, &retired);
    node_unclaim(control->node, control->name);
    if (result != 0)
        return result;
    return control_request_say(
        control,
        "Rebuilding %s from the peer. The failed copy is now %s; delete it once "
        "this one is in sync.",
        control->name, retired.text);
}

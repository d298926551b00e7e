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

#define SERVE_PATIENCE_MS 30000
#define CALLER_PATIENCE_MS 5000
#define CALLER_POLL_US 50000

struct import {
    struct session *session;
    struct directory *draft;
    struct fs_request *requests;
    size_t count, waiting;
    sem_t done;
};

struct removal {
    struct directory *directory;
    bool rebuilding, opened;
    struct replica_origin origin;
    int result;
    struct error *error;
};

static void on_imported(struct fs_request *request)
{
    struct import *import = (struct import *)request->origin;
    if (--import->waiting == 0)
        sem_post(&import->done);
}

static void submit_all(void *argument)
{
    struct import *import = argument;
    struct fs *fs = replica_fs(import->draft->replica);
    struct fs_request *requests = import->requests;
    size_t count = import->count;
    directory_wake(import->draft);
    for (size_t i = 0; i < count; i++)
        fs->submit(fs, &requests[i]);
}

static void import_all(void *context, struct fs_request *requests, size_t count)
{
    struct import *import = context;
    int result = session_progress(import->session);
    for (size_t i = 0; i < count; i++) {
        requests[i].origin = import;
        requests[i].done = on_imported;
        requests[i].result = result;
    }
    import->requests = requests;
    import->count = import->waiting = count;
    if (result == 0 && count > 0)
        worker_await(&import->draft->worker, submit_all, import, &import->done);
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
    directory_wait(directory, has_started, SERVE_PATIENCE_MS, &report);
    if (!report.serving)
        return error_set(error, -EIO, "the new directory does not start. %s",
                         report.status.problem);
    if (report.frontend_problem.text[0] != '\0')
        return error_set(error, -EIO, "%s", report.frontend_problem.text);
    return 0;
}

static int fill_draft(struct session *session, const char *source)
{
    struct import import = {.session = session};
    int result = directory_open(session->node, session->name,
                                copy_draft_path(session->node, session->name).text, true,
                                &import.draft, &session->error);
    if (result != 0)
        return result;
    directory_activate(import.draft);
    result = await_start(import.draft, &session->error);
    struct tree_access access = {.context = &import, .call = import_one, .call_all = import_all};
    if (result == 0)
        result = tree_import(&access, source, &session->totals, &session->error);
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

static int check_create(struct session *session, const char *source)
{
    const struct node *node = session->node;
    int result = *source != '\0' ? tree_import_check(source, &session->error) : 0;
    if (result == 0 && *source != '\0' && lies_within(node->state.text, source))
        result = error_set(&session->error, -ELOOP,
                           "cannot import %s: the state folder lies inside it", source);
    if (result == 0 && node->mount_root.text[0] != '\0')
        result = mount_clear(path_of("%s/%s", node->mount_root.text, session->name).text,
                             &session->error);
    return result;
}

static void close_held(struct session *session)
{
    directory_begin_stop(session->directory);
    node_remove(session->node, session->directory);
    directory_close(session->directory);
    session->directory = NULL;
}

static int delete_held(struct session *session, struct error *error)
{
    close_held(session);
    nfs_forget(session->node->nfs, session->name);
    return copy_delete(session->node, session->name, error);
}

static int create(struct session *session, const char *source)
{
    struct node *node = session->node;
    struct replica_origin origin = {.uid = geteuid(), .gid = getegid()};
    int result = check_create(session, source);
    if (result == 0)
        result = copy_draft(node, session->name, origin, &session->error);
    if (result != 0)
        return result;
    result = *source != '\0' ? fill_draft(session, source) : 0;
    if (result != 0) {
        copy_discard_draft(node, session->name, NULL);
        return result;
    }
    result = copy_publish(node, session->name, &session->error);
    if (result != 0)
        return result;
    session->directory = node_find(node, session->name, NULL);
    result = await_start(session->directory, &session->error);
    if (result != 0)
        delete_held(session, NULL);
    return result;
}

int request_create(struct session *session)
{
    struct path source = json_path_at(session->request, "from");
    int result = node_claim(session->node, session->name, true, &session->error);
    if (result != 0)
        return result;
    result = create(session, source.text);
    node_unclaim(session->node, session->name);
    if (result != 0)
        return result;
    char size[UNITS_TEXT_SIZE], imported[96] = "";
    if (source.text[0] != '\0')
        snprintf(imported, sizeof(imported), " with %zu files (%s)", (size_t)session->totals.files,
                 size_describe(session->totals.bytes, size));
    const char *mount = session->directory->mount_path.text;
    return session_say(session, "Created %s%s%s%s. It is not replicated until you pair it.",
                       session->name, imported, *mount != '\0' ? ", mounted at " : "", mount);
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
    else if (!removal->rebuilding && status->paired && status->state != STATE_FAILED)
        removal->result =
            error_set(removal->error, -EBUSY, "'%s' is paired; run 'replicactl unpair %s' first",
                      directory->name, directory->name);
    else if (!removal->rebuilding)
        directory->stopping = true;
}

int request_destroy(struct session *session)
{
    int result = node_claim(session->node, session->name, false, &session->error);
    if (result != 0)
        return result;
    struct removal removal = {.directory = session->directory, .error = &session->error};
    loop_call(session->directory->worker.loop, check_removal, &removal);
    result = removal.result != 0 ? removal.result : delete_held(session, &session->error);
    node_unclaim(session->node, session->name);
    if (result != 0)
        return result;
    events_add(&session->node->events, session->name, "destroyed, as the operator asks");
    return session_say(session, "Destroyed this node's copy of %s.", session->name);
}

static int check_source(struct session *session, struct replica_origin *origin)
{
    const char *address = origin->peer.address;
    if (*address == '\0')
        return error_set(&session->error, -EBUSY,
                         "this copy has failed, and no peer is known to rebuild it from");
    struct replica_status stranger = {.directory = origin->directory,
                                      .copy =
                                          host_new_id(loop_host(session->directory->worker.loop))};
    struct answer answer;
    if (probe_peer(session->directory, &stranger, address, "", &answer, NULL, &session->error) != 0)
        return error_wrap(&session->error, -EBUSY, "a rebuild needs the peer");
    if (!id_equal(answer.directory, origin->directory) || !answer.serving)
        return error_set(&session->error, -EBUSY,
                         "the peer at %s does not serve '%s', so this copy may hold the only data; "
                         "it stays as it is",
                         address, session->name);
    origin->peer.copy = answer.copy;
    uint64_t free_bytes;
    return copies_room(session->node, &free_bytes, &session->error);
}

/* A copy that cannot be opened learns of its peer when that calls, which it does every second. */
static void find_source(struct session *session, struct removal *removal)
{
    uint64_t deadline_ms = clock_now_ms() + CALLER_PATIENCE_MS;
    for (;;) {
        loop_call(session->directory->worker.loop, check_removal, removal);
        if (removal->result != 0 || removal->origin.peer.address[0] != '\0' || removal->opened ||
            clock_now_ms() >= deadline_ms || session_abandoned(session))
            return;
        usleep(CALLER_POLL_US);
    }
}

static int rebuild(struct session *session, struct path *retired)
{
    struct node *node = session->node;
    struct removal removal = {
        .directory = session->directory, .rebuilding = true, .error = &session->error};
    find_source(session, &removal);
    int result = removal.result != 0 ? removal.result : check_source(session, &removal.origin);
    if (result != 0)
        return result;
    close_held(session);
    result = copy_retire(node, session->name, retired, &session->error);
    if (result != 0) {
        copy_start(node, session->name, NULL);
        return result;
    }
    events_add(&node->events, session->name, "rebuilding from the peer; the failed copy is now %s",
               retired->text);
    result = copy_draft(node, session->name, removal.origin, &session->error);
    if (result == 0)
        result = copy_publish(node, session->name, &session->error);
    if (result != 0)
        error_wrap(&session->error, result, "the failed copy is now %s, but", retired->text);
    return result;
}

int request_rebuild(struct session *session)
{
    int result = node_claim(session->node, session->name, false, &session->error);
    if (result != 0)
        return result;
    struct path retired;
    result = rebuild(session, &retired);
    node_unclaim(session->node, session->name);
    if (result != 0)
        return result;
    return session_say(session,
                       "Rebuilding %s from the peer. The failed copy is now %s; delete it once "
                       "this one is in sync.",
                       session->name, retired.text);
}

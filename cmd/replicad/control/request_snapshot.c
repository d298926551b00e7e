/* Requests about named snapshots and clones. Names and paths come as json_path writes them. */
#include "cmd/replicad/control/extraction.h"

#include <poll.h>
#include <stdlib.h>
#include <unistd.h>

#include "cmd/replicad/sharing_json.h"
#include "fs/tree/diff.h"
#include "fs/tree/export.h"
#include "fs/tree/find.h"

#define APPLY_TIMEOUT_MS 10000
#define POLL_MS 5
#define READER_POLL_MS 100
#define CACHE_SLACK_MS 50 /* the kernel counts in ticks, from when it gets an answer */

static int run(struct control_request *control, enum command_kind kind, const char *first,
               const char *second, struct buffer *output)
{
    struct buffer text = {0};
    sharing_join_arguments(&text, first, second);
    struct command command = {.kind = kind, .text = (const char *)text.data};
    int result = directory_command(control->directory, &command, output, &control->error);
    buffer_free(&text);
    return result;
}

int request_snapshot_create(struct control_request *control)
{
    struct path name = json_path_at(control->body, "snapshot");
    struct path path = json_path_at(control->body, "path");
    int result = run(control, COMMAND_SNAPSHOT_CREATE, name.text, path.text, NULL);
    if (result != 0)
        return result;
    return control_request_say(control, "Took the snapshot '%s' of %s%s%s.", name.text, path.text,
                               path.text[0] != '\0' ? " in " : "", control->name);
}

int request_snapshot_delete(struct control_request *control)
{
    struct path name = json_path_at(control->body, "snapshot");
    int result = run(control, COMMAND_SNAPSHOT_DELETE, name.text, "", NULL);
    if (result != 0)
        return result;
    return control_request_say(
        control, "Deleted the snapshot '%s'. Its space comes back in the background.", name.text);
}

int request_snapshot_restore(struct control_request *control)
{
    struct path name = json_path_at(control->body, "snapshot");
    struct path path = json_path_at(control->body, "path");
    struct buffer output;
    int result = run(control, COMMAND_SNAPSHOT_RESTORE, name.text, path.text, &output);
    put_u8(&output, 0);
    const char *kept = (const char *)output.data;
    if (result == 0) {
        /* Until then the mount, on whichever node, may still open what was replaced. */
        usleep((FS_CACHE_MS + CACHE_SLACK_MS) * 1000);
        json_object_set_new(control->data, "kept", json_text_or_null(kept));
        control_request_say(control, "Restored %s from '%s'.%s%s%s", path.text, name.text,
                            *kept != '\0' ? " What it replaced is in the snapshot '" : "", kept,
                            *kept != '\0' ? "'." : "");
    }
    buffer_free(&output);
    return result;
}

int request_clone(struct control_request *control)
{
    struct path source = json_path_at(control->body, "source");
    struct path destination = json_path_at(control->body, "destination");
    int result = run(control, COMMAND_CLONE, source.text, destination.text, NULL);
    if (result != 0)
        return result;
    return control_request_say(control, "Cloned %s to %s.", source.text, destination.text);
}

int request_snapshot_list(struct control_request *control)
{
    struct command command = {.kind = COMMAND_SNAPSHOT_LIST, .flags = COMMAND_FULL};
    struct buffer output;
    int result = directory_command(control->directory, &command, &output, &control->error);
    struct reader reader = reader_of(buffer_bytes(&output));
    uint64_t shared_bytes = get_u64(&reader), held_bytes = 0;
    json_t *snapshots = json_array();
    while (reader.left > 0 && !reader.failed) {
        struct snapshot_summary summary = {0};
        get_snapshot_summary(&reader, &summary);
        held_bytes += summary.bytes;
        json_array_append_new(snapshots, snapshot_summary_json(&summary));
    }
    json_object_update_new(control->data, json_pack("{so so so}", "snapshots", snapshots,
                                                    "held_bytes", json_count(held_bytes),
                                                    "shared_bytes", json_count(shared_bytes)));
    buffer_free(&output);
    if (result == 0 && reader.failed)
        return error_set(&control->error, -EPROTO, "the list of snapshots is malformed");
    return result;
}

/* A snapshot that a request reads. */
struct opened_snapshot {
    struct path name;
    char path[SNAPSHOT_PATH_MAX + 1];
    file_id root;
};

struct catch_up {
    struct directory *directory;
    uint64_t osn;
    bool behind;
};

static void check_applied(void *argument)
{
    struct catch_up *self = argument;
    struct store *store = extraction_store(self->directory, NULL);
    if (store != NULL)
        replica_describe(self->directory->replica, &self->directory->status);
    self->behind = store != NULL && self->directory->status.state == STATE_IN_SYNC &&
                   store_applied_osn(store) < self->osn;
}

/* A secondary applies a moment later than its primary, so it first waits for all that the list
 * shows. If there is no list to be had, the copy is read as it is. */
static int open_snapshots(struct extraction *extraction, struct opened_snapshot *all, size_t count)
{
    struct control_request *control = extraction->control;
    struct command command = {.kind = COMMAND_SNAPSHOT_LIST};
    struct buffer output;
    directory_command(control->directory, &command, &output, &(struct error){0});
    struct reader reader = reader_of(buffer_bytes(&output));
    for (get_u64(&reader); reader.left > 0 && !reader.failed;) {
        struct snapshot_summary summary = {0};
        get_snapshot_summary(&reader, &summary);
        for (size_t i = 0; i < count; i++)
            if (strcmp(summary.name, all[i].name.text) == 0)
                text_copy(all[i].path, sizeof(all[i].path), summary.path);
    }
    buffer_free(&output);

    struct catch_up catch_up = {.directory = control->directory, .osn = command.osn};
    for (uint64_t end_ms = clock_now_ms() + APPLY_TIMEOUT_MS;; usleep(POLL_MS * 1000)) {
        loop_call(control->directory->thread.loop, check_applied, &catch_up);
        if (!catch_up.behind)
            break;
        if (clock_now_ms() >= end_ms || control_request_abandoned(control))
            return error_set(&control->error, -ETIMEDOUT, "this copy lags behind its primary");
    }
    struct tree_access access = extraction_access(extraction);
    int result = 0;
    for (size_t i = 0; i < count && result == 0; i++)
        result = tree_find_snapshot(&access, all[i].name.text, &all[i].root, &control->error);
    return result;
}

/* Whatever a walk has returned, it counts only if the snapshots were there to the end. */
static int close_snapshots(struct extraction *extraction, const struct opened_snapshot *all,
                           size_t count, int result)
{
    struct error *error = &extraction->control->error;
    struct tree_access access = extraction_access(extraction);
    for (size_t i = 0; i < count && all[i].root != 0; i++) {
        file_id root;
        int found = tree_find_snapshot(&access, all[i].name.text, &root, NULL);
        if (found == -ENOENT || (found == 0 && root != all[i].root))
            result = error_set(error, -ESTALE, "the snapshot '%.255s' was deleted meanwhile",
                               all[i].name.text);
    }
    if (error_is_set(&extraction->lost))
        return error_set(error, -EBUSY, "%s", extraction->lost.text);
    return result;
}

int request_snapshot_export(struct control_request *control)
{
    struct extraction extraction = {.control = control, .view = extraction_newest_view};
    struct opened_snapshot snapshot = {.name = json_path_at(control->body, "snapshot")};
    struct tree_access access = extraction_access(&extraction);
    int result = open_snapshots(&extraction, &snapshot, 1);
    if (result == 0)
        result = tree_export(&access, snapshot.root, json_path_at(control->body, "target").text,
                             &control->totals, &control->error);
    json_object_update_new(control->data,
                           json_pack("{so so}", "files", json_count(control->totals.files), "bytes",
                                     json_count(control->totals.bytes)));
    return close_snapshots(&extraction, &snapshot, 1, result);
}

static int send_change(void *context, const struct tree_change *change)
{
    struct control_request *control = context;
    /* A backup may copy each range before it reads the next, so the client may take any time. */
    struct pollfd poller = {.fd = control->line.fd, .events = POLLOUT};
    while (poll(&poller, 1, READER_POLL_MS) <= 0)
        if (control_request_abandoned(control))
            return -ECANCELED;
    return control_request_notify(control, tree_change_json(change));
}

/* Whether `inner` is `outer`, or beneath it. */
static bool is_within(const char *inner, const char *outer)
{
    size_t length = strlen(outer);
    return length == 0 ||
           (strncmp(inner, outer, length) == 0 && (inner[length] == '/' || inner[length] == '\0'));
}

/* Drops empty names and ".". False if there is a "..". */
static bool tidy_path(struct path *path)
{
    struct path typed = *path;
    char *end = path->text;
    *end = '\0';
    for (char *rest = typed.text; rest != NULL;) {
        const char *name = strsep(&rest, "/");
        if (strcmp(name, "..") == 0)
            return false;
        if (*name != '\0' && strcmp(name, ".") != 0)
            end = stpcpy(stpcpy(end, end > path->text ? "/" : ""), name);
    }
    return true;
}

int request_snapshot_diff(struct control_request *control)
{
    struct path path = json_path_at(control->body, "path");
    if (!tidy_path(&path))
        return error_set(&control->error, -EINVAL, "a path may not have '..' in it");
    struct extraction extraction = {.control = control, .view = extraction_newest_view};
    struct opened_snapshot both[] = {{.name = json_path_at(control->body, "old")},
                                     {.name = json_path_at(control->body, "new")}};
    int result = open_snapshots(&extraction, both, ARRAY_SIZE(both));
    struct tree_comparison comparison = {.old_root = both[0].root,
                                         .new_root = both[1].root,
                                         .path = path.text,
                                         .context = control,
                                         .report = send_change};
    /* What only the wider snapshot covers was neither added nor removed. */
    for (size_t i = 0; i < ARRAY_SIZE(both); i++)
        if (is_within(both[i].path, both[1 - i].path) && is_within(both[i].path, comparison.path))
            comparison.path = both[i].path;
    struct tree_access access = extraction_access(&extraction);
    if (result == 0)
        result = tree_diff(&access, &comparison, &control->error);
    return close_snapshots(&extraction, both, ARRAY_SIZE(both), result);
}

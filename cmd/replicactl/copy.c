/* Commands that make and remove copies, and that copy plain files in and out. */
#include "base/units.h"
#include "cmd/common/layout.h"
#include "cmd/replicactl/ctl.h"
#include "cmd/replicactl/offline.h"
#include "fs/posix.h"
#include "fs/snapshot.h"
#include "fs/tree/export.h"
#include "fs/tree/find.h"

#define PROGRESS_US 200000

struct offline_walk {
    struct view *view;
    struct host *host;
    uint64_t progress_us;
    struct tree_totals totals;
};

static void show_totals(uint64_t files, uint64_t bytes)
{
    char size[UNITS_TEXT_SIZE];
    ctl_progress("%zu files, %s", (size_t)files, size_describe(bytes, size));
}

static void show_problem(void *context, const char *text)
{
    (void)context;
    ctl_print(stderr, "replicactl: %s", text);
}

static void on_notice(void *context, json_t *notice)
{
    if (*json_text_at(notice, "problem") != '\0')
        show_problem(context, json_text_at(notice, "problem"));
    else
        show_totals(json_number_at(notice, "files"), json_number_at(notice, "bytes"));
}

int ctl_create(int argc, char **argv)
{
    const char *from = NULL;
    struct usage usage = {
        .program = "replicactl create",
        .summary = "Makes an unpaired directory, and serves it at once.",
        .examples = "  replicactl create vms --from /var/lib/libvirt/images\n",
        .options =
            (struct option_spec[]){{"from", "DIR", "copy this tree into it", .value = &from}, {0}},
    };
    const char *name = ctl_parse_name(&usage, argc, argv);
    json_t *arguments = json_pack("{so}", "from", json_path(from ? path_absolute(from).text : ""));
    struct ctl_call call = {.request = ctl_request("create", name, arguments), .notice = on_notice};
    return ctl_finish(&call, ctl_call(&call));
}

int ctl_destroy(int argc, char **argv)
{
    bool confirmed = false, replaced = false;
    struct usage usage = {
        .program = "replicactl destroy",
        .summary = "Removes this node's copy of an unpaired directory, for good.",
        .examples = "  replicactl destroy vms --delete-all-data\n",
        .options =
            (struct option_spec[]){
                {"delete-all-data", NULL, "confirm it", .on = &confirmed},
                {"replaced", NULL, "it is still paired, but another node has taken its place",
                 .on = &replaced},
                {0},
            },
    };
    const char *name = ctl_parse_name(&usage, argc, argv);
    if (!confirmed)
        options_fail(&usage, "this deletes every file in '%s'; confirm with --delete-all-data",
                     name);
    return ctl_run(ctl_request("destroy", name, json_pack("{sb}", "replaced", replaced)));
}

int ctl_discard(int argc, char **argv)
{
    bool diverged = false;
    struct usage usage = {
        .program = "replicactl discard",
        .summary = "Frees what this node kept of its own copy when it lost to a forced promotion.",
        .examples = "  replicactl export vms /root/lost --diverged\n"
                    "  replicactl discard vms --diverged\n",
        .options = (struct option_spec[]){{"diverged", NULL, "confirm it", .on = &diverged}, {0}},
    };
    const char *name = ctl_parse_name(&usage, argc, argv);
    if (!diverged)
        options_fail(&usage, "say what to discard: --diverged");
    return ctl_run(ctl_request("discard", name, NULL));
}

static int query(void *context, struct fs_request *request)
{
    struct offline_walk *walk = context;
    uint64_t now_us = walk->host->now_us(walk->host);
    if (now_us >= walk->progress_us) {
        walk->progress_us = now_us + PROGRESS_US;
        show_totals(walk->totals.files, walk->totals.bytes);
    }
    struct list observers;
    list_init(&observers);
    struct posix_context posix = {
        .view = walk->view, .read_mode = READ_BLOCKING, .observers = &observers};
    return request->result = posix_query(&posix, request);
}

static void say_exported(const char *target, uint64_t files, uint64_t bytes, bool older)
{
    char size[UNITS_TEXT_SIZE];
    ctl_print(stdout, "Exported %zu files (%s) to %s.", (size_t)files, size_describe(bytes, size),
              target);
    if (older)
        ctl_print(stderr, "replicactl: a resync has not ended, so this is the older copy from "
                          "before it began");
}

static int export_offline(struct offline *offline, bool diverged, const char *snapshot,
                          const char *target, struct error *error)
{
    const struct inspection *inspection = &offline->inspection;
    struct offline_walk walk = {.view = inspection->view, .host = loop_host(offline->loop)};
    if (diverged) {
        struct snapshot_info info;
        snapshot_describe(inspection->store, SNAPSHOT_DIVERGED, &info);
        if (!info.exists)
            return error_set(error, -EBUSY, "no diverged copy is kept on this node");
        walk.view = snapshot_view(inspection->store, SNAPSHOT_DIVERGED);
    }
    if (walk.view == NULL)
        return error_set(error, -EBUSY,
                         "a resync has not ended and there is no older copy, so this node has no "
                         "whole copy yet");
    struct tree_access access = {.context = &walk, .call = query, .problem = show_problem};
    file_id root = FS_ROOT;
    int result = snapshot != NULL ? tree_find_snapshot(&access, snapshot, &root, error) : 0;
    if (result == 0)
        result = tree_export(&access, root, target, &walk.totals, error);
    if (result != 0)
        return result;
    bool newest = !diverged && snapshot == NULL;
    say_exported(target, walk.totals.files, walk.totals.bytes, inspection->partial && newest);
    if (newest && inspection->log_damage.text[0] != '\0')
        return error_set(error, -EBADMSG, "the newest changes may be missing: %s",
                         inspection->log_damage.text);
    return 0;
}

static int export_online(const char *name, bool diverged, const char *snapshot, const char *target,
                         struct error *error)
{
    json_t *arguments =
        json_pack("{so sb}", "target", json_path(path_absolute(target).text), "diverged", diverged);
    if (snapshot != NULL)
        json_object_set_new(arguments, "snapshot", json_path(snapshot));
    const char *command = snapshot != NULL ? "snapshot-export" : "export";
    struct ctl_call call = {.request = ctl_request(command, name, arguments), .notice = on_notice};
    int result = ctl_call(&call);
    if (result == 0)
        say_exported(target, json_number_at(call.data, "files"), json_number_at(call.data, "bytes"),
                     json_true_at(call.data, "older"));
    *error = call.error;
    json_decref(call.data);
    return result;
}

int ctl_export(int argc, char **argv)
{
    bool diverged = false, retired = false;
    const char *snapshot = NULL;
    struct usage usage = {
        .program = "replicactl export",
        .operands = "NAME DIR",
        .operands_min = 2,
        .operands_max = 2,
        .summary = "Writes this node's copy, as of one moment, to a new or empty folder as plain "
                   "files.\nIt also works while replicad is stopped.",
        .examples = "  replicactl export vms /backup/vms\n",
        .options =
            (struct option_spec[]){
                {"snapshot", "SNAP", "what that snapshot holds", .value = &snapshot},
                {"diverged", NULL, "what it held when it lost to a forced promotion",
                 .on = &diverged},
                {"retired", NULL, "NAME is a folder in STATE/retired, from a rebuild or a move",
                 .on = &retired},
                {0},
            },
    };
    ctl_parse(&usage, argc, argv);
    const char *name = argv[1], *target = argv[2];
    struct error error;
    if (!retired && directory_name_check(name, &error) != 0)
        options_fail(&usage, "%s", error.text);
    if (*target == '\0')
        options_fail(&usage, "DIR is empty");
    if (diverged && snapshot != NULL)
        options_fail(&usage, "give --diverged or --snapshot, not both");
    int result = retired ? -ECONNREFUSED : export_online(name, diverged, snapshot, target, &error);
    if (result == -ECONNREFUSED) {
        struct offline offline;
        result = (retired ? offline_open_retired : offline_open)(ctl_state, name, &offline, &error);
        if (result == 0) {
            result = export_offline(&offline, diverged, snapshot, target, &error);
            offline_close(&offline);
        }
    }
    return result == 0 ? EXIT_DONE : ctl_fail(result, &error);
}

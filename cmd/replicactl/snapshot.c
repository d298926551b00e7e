/* Commands for snapshots and clones. */
#include <string.h>
#include <time.h>

#include "base/units.h"
#include "base/words.h"
#include "cmd/replicactl/ctl.h"
#include "cmd/replicactl/snapshot_diff.h"
#include "fs/request.h"

#define COLUMNS "%-*s  %-20s  %10s  %s"
#define NAME_COLUMN_MAX 40

struct invocation {
    const struct usage *usage;
    const char *name;
    char **operands; /* those after the action */
    const char *path;
    bool json;
};

static json_t *argument(const struct usage *usage, const char *what, const char *value,
                        size_t length_max)
{
    if (*value == '\0')
        options_fail(usage, "%s is empty", what);
    if (strlen(value) > length_max)
        options_fail(usage, "%s is longer than %zu bytes", what, length_max);
    return json_path(value);
}

static json_t *snapshot_at(const struct invocation *self, size_t index)
{
    return argument(self->usage, "the snapshot's name", self->operands[index], FS_NAME_MAX);
}

static json_t *path_or_root(const struct invocation *self, const char *path)
{
    return path != NULL ? argument(self->usage, "PATH", path, PATH_MAX - 1) : json_path("");
}

/* A name or a path that the daemon cannot take is bad usage. */
static int run(const char *command, const char *name, json_t *arguments)
{
    struct ctl_call call = {.request = ctl_request(command, name, arguments)};
    int result = ctl_call(&call);
    int code = ctl_finish(&call, result);
    return result == -EINVAL || result == -ENAMETOOLONG ? EXIT_USAGE : code;
}

static int create(const struct invocation *self)
{
    return run("snapshot-create", self->name,
               json_pack("{so so}", "snapshot", snapshot_at(self, 0), "path",
                         path_or_root(self, self->path)));
}

static int remove_one(const struct invocation *self)
{
    return run("snapshot-delete", self->name, json_pack("{so}", "snapshot", snapshot_at(self, 0)));
}

static int restore(const struct invocation *self)
{
    return run("snapshot-restore", self->name,
               json_pack("{so so}", "snapshot", snapshot_at(self, 0), "path",
                         path_or_root(self, self->operands[1])));
}

static void print_list(const json_t *list)
{
    const json_t *snapshots = json_object_get(list, "snapshots");
    char size[UNITS_TEXT_SIZE], taken[32];
    int width = sizeof("SNAPSHOT") - 1;
    for (size_t i = 0; i < json_array_size(snapshots); i++)
        width = MAX(width, (int)strnlen(json_text_at(json_array_get(snapshots, i), "name"),
                                        NAME_COLUMN_MAX));
    if (json_array_size(snapshots) == 0)
        puts("No snapshots.");
    else
        ctl_print(stdout, COLUMNS, width, "SNAPSHOT", "TIME", "FREES", "PATH");
    for (size_t i = 0; i < json_array_size(snapshots); i++) {
        const json_t *snapshot = json_array_get(snapshots, i);
        time_t seconds = json_number_at(snapshot, "time");
        struct tm parts = {0};
        gmtime_r(&seconds, &parts);
        strftime(taken, sizeof(taken), "%FT%TZ", &parts);
        ctl_print(stdout, COLUMNS, width, json_text_at(snapshot, "name"), taken,
                  size_describe((uint64_t)json_number_at(snapshot, "bytes"), size),
                  json_text_at(snapshot, "path"));
    }
    if (json_number_at(list, "shared_bytes") > 0)
        ctl_print(stdout, "Sharing saves %s.",
                  size_describe((uint64_t)json_number_at(list, "shared_bytes"), size));
}

static int list(const struct invocation *self)
{
    struct ctl_call call = {.request = ctl_request("snapshot-list", self->name, NULL)};
    int result = ctl_call(&call);
    if (result == 0)
        (self->json ? ctl_print_json : print_list)(call.data);
    return ctl_finish(&call, result);
}

static int diff(const struct invocation *self)
{
    json_t *arguments =
        json_pack("{so so so}", "old", snapshot_at(self, 0), "new", snapshot_at(self, 1), "path",
                  path_or_root(self, self->operands[2]));
    return snapshot_diff_show(ctl_request("snapshot-diff", self->name, arguments), self->json);
}

static const struct action {
    const char *name, *operands;
    int operands_min, operands_max;
    int (*run)(const struct invocation *self);
    const char *summary;
} actions[] = {
    {"create", "SNAP [--path PATH]", 1, 1, create, "keep this moment, on both nodes"},
    {"list", "[--json]", 0, 0, list, "each snapshot, and what deleting it would free"},
    {"delete", "SNAP", 1, 1, remove_one, "its space comes back in the background"},
    {"restore", "SNAP PATH", 2, 2, restore, "put a file or folder back"},
    {"diff", "OLD NEW [PATH] [--json]", 2, 3, diff, "changed files, and their changed byte ranges"},
};

static void list_actions(FILE *out)
{
    fputs("\nActions:\n", out);
    for (size_t i = 0; i < ARRAY_SIZE(actions); i++)
        fprintf(out, "  %-7s %-24s %s\n", actions[i].name, actions[i].operands, actions[i].summary);
}

static const struct action *find_action(const struct usage *usage, const char *word)
{
    struct guess guess = {.typed = word};
    for (size_t i = 0; i < ARRAY_SIZE(actions); i++) {
        if (strcmp(actions[i].name, word) == 0)
            return &actions[i];
        guess_offer(&guess, actions[i].name);
    }
    struct error error;
    guess_fail(&guess, "action", &error);
    options_fail(usage, "%s", error.text);
}

int ctl_snapshot(int argc, char **argv)
{
    struct invocation self = {.operands = argv + 3};
    struct usage usage = {
        .program = "replicactl snapshot",
        .operands = "NAME create|list|delete|restore|diff [ARGUMENT...]",
        .operands_min = 2,
        .operands_max = UINT_MAX,
        .summary =
            "Keeps moments of a directory, or of one VM's folder. Clients read them under\n"
            ".snapshot/SNAP in the root. A PATH starts at the root. A restore keeps what it\n"
            "replaces in a new snapshot, and is refused while a client has a lock there.",
        .examples = "  replicactl snapshot vms create before-upgrade --path web1\n"
                    "  replicactl snapshot vms restore before-upgrade web1\n"
                    "  replicactl snapshot vms diff monday tuesday web1/disk.img --json\n",
        .options =
            (struct option_spec[]){
                {"path", "PATH", "create: keep only this folder or file", .value = &self.path},
                {"json", NULL, "list and diff: print JSON", .on = &self.json},
                {0},
            },
        .more_help = list_actions,
    };
    self.usage = &usage;
    self.name = ctl_parse_name(&usage, argc, argv);
    const struct action *action = find_action(&usage, argv[2]);
    int count = 0;
    while (self.operands[count] != NULL)
        count++;
    if (count < action->operands_min || count > action->operands_max ||
        (self.path != NULL && strstr(action->operands, "--path") == NULL) ||
        (self.json && strstr(action->operands, "--json") == NULL))
        options_fail(&usage, "expected NAME %s %s", action->name, action->operands);
    return action->run(&self);
}

int ctl_clone(int argc, char **argv)
{
    struct usage usage = {
        .program = "replicactl clone",
        .operands = "NAME SOURCE DESTINATION",
        .operands_min = 3,
        .operands_max = 3,
        .summary = "Makes a writable copy of a file or folder, as of one moment, that shares its\n"
                   "blocks. Paths start at the directory's root, and DESTINATION must be new.",
        .examples = "  replicactl clone vms templates/debian web2\n"
                    "  replicactl clone vms .snapshot/monday/web1 web1-as-of-monday\n",
    };
    const char *name = ctl_parse_name(&usage, argc, argv);
    return run("clone", name,
               json_pack("{so so}", "source", argument(&usage, "SOURCE", argv[2], PATH_MAX - 1),
                         "destination", argument(&usage, "DESTINATION", argv[3], PATH_MAX - 1)));
}

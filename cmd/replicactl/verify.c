/* Commands that compare the copies and bring them together. */
#include <unistd.h>

#include "cmd/replicactl/status.h"

#define PROGRESS_TIMEOUT_MS 1000

int ctl_resync(int argc, char **argv)
{
    bool full = false;
    struct usage usage = {
        .program = "replicactl resync",
        .summary = "Starts or resumes a resync. Outages need no command. On a copy that has "
                   "failed,\n--full sets it aside and rebuilds it from the peer.",
        .examples = "  replicactl resync vms --full\n",
        .options =
            (struct option_spec[]){{"full", NULL, "compare everything by digest", .on = &full},
                                   {0}},
    };
    const char *name = ctl_parse_name(&usage, argc, argv);
    return ctl_run(ctl_request("resync", name, json_pack("{sb}", "full", full)));
}

static void show_progress(void *name)
{
    struct ctl_call call;
    status_fetch(name, PROGRESS_TIMEOUT_MS, &call);
    const json_t *integrity = json_object_get(status_directory(call.data), "integrity");
    struct phrase share = status_share(json_number_at(integrity, "deep_bytes_done"),
                                       json_number_at(integrity, "deep_bytes_total"));
    ctl_progress("verifying %s", json_true_at(integrity, "deep") ? share.text : "");
    json_decref(call.data);
}

static void print_place(const char *finding, const json_t *place)
{
    const char *path = json_text_at(place, "path"), *node = json_text_at(place, "node");
    long long offset = json_number_at(place, "offset"), length = json_number_at(place, "length");
    char file[32], range[64] = "";
    snprintf(file, sizeof(file), "file %lld", (long long)json_number_at(place, "file_id"));
    if (length > 0)
        snprintf(range, sizeof(range), ", bytes %lld-%lld", offset, offset + length - 1);
    ctl_print(stdout, "  %s%s%s: %s%s", finding, *node != '\0' ? " on the " : "", node,
              *path != '\0' ? path : file, range);
}

static void print_report(const json_t *report)
{
    if (*json_text_at(report, "summary") != '\0')
        ctl_print(stdout, "%s", json_text_at(report, "summary"));
    const json_t *mismatches = json_object_get(report, "mismatches");
    for (size_t i = 0; i < json_array_size(mismatches); i++) {
        const json_t *place = json_array_get(mismatches, i);
        const char *what = json_text_at(place, "what");
        print_place(*what != '\0' ? what : json_text_at(place, "kind"), place);
    }
    const json_t *damage = json_object_get(json_object_get(report, "deep"), "damage");
    for (size_t i = 0; i < json_array_size(damage); i++)
        print_place(json_true_at(json_array_get(damage, i), "repaired") ? "repaired" : "damaged",
                    json_array_get(damage, i));
    if (*json_text_at(report, "evidence") != '\0')
        ctl_print(stdout, "Evidence: %s, in this directory's folder on both nodes.",
                  json_text_at(report, "evidence"));
}

int ctl_verify(int argc, char **argv)
{
    bool deep = false, repair = false, json = false;
    struct usage usage = {
        .program = "replicactl verify",
        .summary = "Compares the copies while they are in use, waits, and reports. Exit code 4 "
                   "means\ndamage or a difference that is still there.",
        .examples = "  replicactl verify vms --deep --repair\n",
        .options =
            (struct option_spec[]){
                {"deep", NULL, "also reread all data on both nodes", .on = &deep},
                {"repair", NULL, "mend what differs from the good copy", .on = &repair},
                {"json", NULL, "print the report as JSON", .on = &json},
                {0},
            },
    };
    const char *name = ctl_parse_name(&usage, argc, argv);
    struct ctl_call call = {
        .request =
            ctl_request("verify", name, json_pack("{sb sb}", "deep", deep, "repair", repair)),
        .context = argv[1],
        .idle = isatty(STDERR_FILENO) ? show_progress : NULL,
    };
    int result = ctl_call(&call);
    const json_t *report = json_object_get(call.data, "report");
    if (report != NULL)
        (json ? ctl_print_json : print_report)(report);
    int code = ctl_finish(&call, result);
    return result == -EBADMSG ? EXIT_DAMAGE : code;
}

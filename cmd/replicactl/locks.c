#include <string.h>

#include "cmd/replicactl/ctl.h"

#define COLUMNS "%-24s %-16s %7s %-9s %-22s %s"

static void print_lock(const json_t *lock)
{
    char pid[24], range[48], file[32];
    long long first = json_number_at(lock, "first");
    snprintf(pid, sizeof(pid), "%lld", (long long)json_number_at(lock, "pid"));
    snprintf(file, sizeof(file), "(file %lld)", (long long)json_number_at(lock, "file"));
    const char *denies = json_text_at(lock, "denies");
    if (strcmp(json_text_at(lock, "protocol"), "nfs4") == 0)
        text_copy(pid, sizeof(pid), "-");
    if (*denies != '\0')
        snprintf(range, sizeof(range), "open, denies %s", denies);
    else if (json_is_null(json_object_get(lock, "last")))
        snprintf(range, sizeof(range), "%lld-end", first);
    else
        snprintf(range, sizeof(range), "%lld-%lld", first, (long long)json_number_at(lock, "last"));
    const char *address = json_text_at(lock, "address"), *path = json_text_at(lock, "path");
    bool local = *address == '\0';
    ctl_print(stdout, COLUMNS, local ? "(this node)" : json_text_at(lock, "client"),
              local ? "-" : address, pid, json_text_at(lock, "type"), range,
              *path != '\0' ? path : file);
}

static void print_locks(const json_t *locks)
{
    if (json_array_size(locks) == 0)
        puts("No locks.");
    else
        ctl_print(stdout, COLUMNS, "CLIENT", "ADDRESS", "PID", "TYPE", "BYTES", "FILE");
    for (size_t i = 0; i < json_array_size(locks); i++)
        print_lock(json_array_get(locks, i));
}

int ctl_locks(int argc, char **argv)
{
    const char *client = NULL;
    bool json = false;
    struct usage usage = {
        .program = "replicactl locks",
        .summary =
            "Lists the byte-range locks and share denials, or frees those of a dead NFS client.\n"
            "Run it on the node that serves.",
        .examples = "  replicactl locks vms --break hypervisor3\n",
        .options =
            (struct option_spec[]){
                {"break", "CLIENT", "free the locks of this name or address", .value = &client},
                {"json", NULL, "print JSON", .on = &json},
                {0},
            },
    };
    const char *name = ctl_parse_name(&usage, argc, argv);
    struct ctl_call call = {
        .request =
            ctl_request("locks", name, json_pack("{so}", "break", json_text_or_null(client)))};
    int result = ctl_call(&call);
    if (result == 0 && json) {
        json_object_del(call.data, "message");
        ctl_print_json(call.data);
    } else if (result == 0 && client == NULL) {
        print_locks(json_object_get(call.data, "locks"));
    }
    return ctl_finish(&call, result);
}

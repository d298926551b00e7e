#include "cmd/replicactl/status.h"

#include <string.h>
#include <time.h>

#include "base/units.h"

int status_fetch(const char *name, int timeout_ms, struct ctl_call *call)
{
    *call =
        (struct ctl_call){.request = ctl_request("status", name, NULL), .timeout_ms = timeout_ms};
    return ctl_call(call);
}

json_t *status_directory(const json_t *status)
{
    return json_array_get(json_object_get(status, "directories"), 0);
}

struct phrase status_share(int64_t done_bytes, int64_t total_bytes)
{
    struct phrase phrase;
    char done[UNITS_TEXT_SIZE], total[UNITS_TEXT_SIZE];
    total_bytes = MAX(total_bytes, done_bytes);
    snprintf(phrase.text, sizeof(phrase.text), "%d%% (%s of %s)",
             total_bytes > 0 ? (int)(100.0 * (double)done_bytes / (double)total_bytes) : 0,
             size_describe((uint64_t)done_bytes, done),
             size_describe((uint64_t)total_bytes, total));
    return phrase;
}

static const char *seconds_text(int64_t seconds, char text[UNITS_TEXT_SIZE])
{
    return seconds > 0 ? duration_describe((uint64_t)seconds * 1000, text) : "under 1s";
}

struct phrase status_resync(const json_t *resync)
{
    struct phrase phrase =
        status_share(json_number_at(resync, "bytes_done"), json_number_at(resync, "bytes_total"));
    size_t used = strlen(phrase.text);
    char left[UNITS_TEXT_SIZE];
    if (json_is_integer(json_object_get(resync, "eta_seconds")))
        snprintf(phrase.text + used, sizeof(phrase.text) - used, ", %s left",
                 seconds_text(json_number_at(resync, "eta_seconds"), left));
    return phrase;
}

#define ROW(label, format, ...) ctl_print(stdout, "%10s: " format, label, __VA_ARGS__)

static void print_pair(const json_t *directory)
{
    const json_t *peer = json_object_get(directory, "peer");
    const json_t *witness = json_object_get(directory, "witness");
    if (!json_is_object(peer))
        return;
    const char *name = json_text_at(peer, "name");
    char absence[UNITS_TEXT_SIZE];
    bool connected = json_true_at(peer, "connected");
    ROW("peer", "%s%s%s, %s%s", name, *name != '\0' ? " at " : "", json_text_at(peer, "address"),
        connected ? "connected" : "not connected for ",
        connected ? "" : seconds_text(json_number_at(peer, "absent_seconds"), absence));
    const char *problem = json_text_at(witness, "problem");
    if (json_is_object(witness))
        ROW("witness", "%s, %s%s%s", json_text_at(witness, "address"),
            json_true_at(witness, "reachable") ? "reachable" : "not reachable",
            *problem != '\0' ? ": " : "", problem);
    const char *failover = json_is_object(witness) ? "not automatic now" : "by hand (no witness)";
    ROW("failover", "%s%s", json_true_at(directory, "automatic_failover") ? "automatic" : failover,
        json_true_at(directory, "strict") ? "; strict: writes wait for the peer" : "");
    const json_t *resync = json_object_get(directory, "resync");
    if (json_is_object(resync))
        ROW("resync", "%s", status_resync(resync).text);
}

static void print_integrity(const json_t *integrity)
{
    char age[UNITS_TEXT_SIZE];
    int64_t last = json_number_at(integrity, "last_verify");
    if (json_true_at(integrity, "deep"))
        ROW("verify", "deep, %s",
            status_share(json_number_at(integrity, "deep_bytes_done"),
                         json_number_at(integrity, "deep_bytes_total"))
                .text);
    else if (last != 0)
        ROW("verified", "%s ago", seconds_text(time(NULL) - last, age));
    long long repaired = json_number_at(integrity, "blocks_repaired");
    long long lost = json_number_at(integrity, "blocks_unrepairable");
    if (repaired != 0 || lost != 0)
        ROW("damage", "%lld blocks repaired, %lld beyond repair", repaired, lost);
}

static void print_snapshots(const json_t *directory)
{
    const json_t *snapshots = json_object_get(directory, "snapshots");
    const json_t *largest = json_object_get(snapshots, "largest");
    const json_t *space = json_object_get(directory, "space");
    char size[UNITS_TEXT_SIZE];
    if (json_number_at(snapshots, "count") > 0)
        ROW("snapshots", "%lld, with %s that nothing else holds",
            (long long)json_number_at(snapshots, "count"),
            size_describe((uint64_t)json_number_at(snapshots, "held_bytes"), size));
    const char *label = "largest";
    for (size_t i = 0; i < json_array_size(largest); i++) {
        const json_t *snapshot = json_array_get(largest, i);
        if (json_number_at(snapshot, "bytes") == 0)
            break;
        ROW(label, "%s, %s", json_text_at(snapshot, "name"),
            size_describe((uint64_t)json_number_at(snapshot, "bytes"), size));
        label = "then";
    }
    if (json_number_at(snapshots, "count") > 0 && json_true_at(space, "nearly_full"))
        ROW("hint", "To make room, run: replicactl snapshot %s delete SNAP",
            json_text_at(directory, "name"));
    if (json_number_at(snapshots, "shared_bytes") > 0)
        ROW("sharing", "saves %s",
            size_describe((uint64_t)json_number_at(snapshots, "shared_bytes"), size));
    if (json_true_at(snapshots, "freeing"))
        ROW("freeing", "%s", "the space of something deleted is still coming back");
}

static void print_space(const json_t *space)
{
    if (!json_is_object(space))
        return;
    char size[UNITS_TEXT_SIZE], most[UNITS_TEXT_SIZE];
    uint64_t quota = (uint64_t)json_number_at(space, "quota_bytes");
    /* A daemon of an earlier release may still be running. */
    if (json_is_integer(json_object_get(space, "used_bytes")))
        ROW("used", "%s%s%s", size_describe((uint64_t)json_number_at(space, "used_bytes"), size),
            quota != 0 ? " of a quota of " : "", quota != 0 ? size_describe(quota, most) : "");
    ROW("free", "%s", size_describe((uint64_t)json_number_at(space, "free_bytes"), size));
}

static void print_directory(const json_t *directory)
{
    putchar('\n');
    ROW("directory", "%s", json_text_at(directory, "name"));
    ROW("state", "%s", json_text_at(directory, "state"));
    ROW("role", "%s, %s (epoch %lld, OSN %lld)", json_text_at(directory, "role"),
        json_true_at(directory, "serving") ? "serving" : "not serving",
        (long long)json_number_at(directory, "epoch"), (long long)json_number_at(directory, "osn"));
    if (*json_text_at(directory, "mount") != '\0')
        ROW("mount", "%s", json_text_at(directory, "mount"));
    const json_t *ip = json_object_get(directory, "cluster_ip");
    if (json_is_object(ip))
        ROW("cluster IP", "%s, %s", json_text_at(ip, "address"),
            json_true_at(ip, "up") ? "on this node" : "not on this node");
    print_pair(directory);
    const json_t *standby = json_object_get(directory, "standby");
    char room[UNITS_TEXT_SIZE];
    if (json_true_at(standby, "running"))
        ROW("standby", "view at OSN %lld, using %s", (long long)json_number_at(standby, "osn"),
            size_describe((uint64_t)json_number_at(standby, "used_bytes"), room));
    print_space(json_object_get(directory, "space"));
    print_snapshots(directory);
    print_integrity(json_object_get(directory, "integrity"));
    if (*json_text_at(directory, "problem") != '\0')
        ROW("problem", "%s", json_text_at(directory, "problem"));
    if (*json_text_at(directory, "action") != '\0')
        ROW("action", "%s", json_text_at(directory, "action"));
}

static void print_status(const json_t *status)
{
    const json_t *directories = json_object_get(status, "directories");
    ROW("node", "%s at %s", json_text_at(status, "node"), json_text_at(status, "address"));
    for (size_t i = 0; i < json_array_size(directories); i++)
        print_directory(json_array_get(directories, i));
    if (json_array_size(directories) == 0)
        puts(
            "\nNo directories yet. Make one with 'replicactl create NAME', or pair one of another\n"
            "node with this node.");
}

int ctl_status(int argc, char **argv)
{
    bool json = false;
    struct usage usage = {
        .program = "replicactl status",
        .operands = "[NAME]",
        .operands_max = 1,
        .summary = "Shows the state of each directory, and for each problem what to do next.",
        .examples = "  replicactl status vms --json\n",
        .options = (struct option_spec[]){{"json", NULL, "print JSON", .on = &json}, {0}},
    };
    struct ctl_call call;
    int result = status_fetch(ctl_parse_name(&usage, argc, argv), STATUS_TIMEOUT_MS, &call);
    if (result == 0)
        (json ? ctl_print_json : print_status)(call.data);
    return ctl_finish(&call, result);
}

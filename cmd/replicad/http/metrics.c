#include "cmd/replicad/http/metrics.h"

#include "cmd/common/control.h"
#include "cmd/replicad/health.h"

#define PREFIX "replicafs_"

enum metric_unit {
    WHOLE,
    MICROSECONDS,
    PERCENT
};

/* One sample for each directory whose status has a number or a boolean at `part`.`key`. A name
 * that ends in _total is a counter. A row with no help continues the family above it. */
static const struct metric {
    const char *name, *part, *key, *help;
    enum metric_unit unit;
    const char *stage;
} metrics[] = {
    {"serving", NULL, "serving", .help = "Whether this node answers clients."},
    {"responding", NULL, "responding", .help = "Zero while it is recovering or its disk hangs."},
    {"automatic_failover", NULL, "automatic_failover",
     .help = "Whether the secondary would take over by itself."},
    {"strict", NULL, "strict", .help = "Whether writes wait for an absent peer."},
    {"epoch", NULL, "epoch", .help = "The term of the primary."},
    {"osn", NULL, "osn", .help = "The number of the last operation."},
    {"peer_connected", "peer", "connected", .help = "Whether the peer is connected."},
    {"peer_absent_seconds", "peer", "absent_seconds", .help = "How long the peer has been away."},
    {"witness_reachable", "witness", "reachable", .help = "Whether the witness answers."},
    {"cluster_ip_up", "cluster_ip", "up", .help = "Whether this node has the cluster IP."},
    {"resync_size_bytes", "resync", "bytes_total", .help = "What the running resync covers."},
    {"resync_done_bytes", "resync", "bytes_done", .help = "How much of that is done."},
    {"resync_remaining_seconds", "resync", "eta_seconds", .help = "The estimated time left."},
    {"resync_sent_bytes_total", "counters", "resync_sent_bytes", .help = "Sent by resyncs."},
    {"verifying", "integrity", "verifying", .help = "Whether a verify is running."},
    {"deep_verify_size_bytes", "integrity", "deep_bytes_total",
     .help = "What the deep verify covers."},
    {"deep_verify_done_bytes", "integrity", "deep_bytes_done", .help = "How much of that is done."},
    {"last_verify_timestamp_seconds", "integrity", "last_verify",
     .help = "When the copies were last compared."},
    {"last_deep_verify_timestamp_seconds", "integrity", "last_deep_verify",
     .help = "When all data was last read and checked."},
    {"blocks_repaired_total", "integrity", "blocks_repaired",
     .help = "Damaged blocks that were mended from the peer."},
    {"blocks_unrepairable", "integrity", "blocks_unrepairable",
     .help = "Damaged blocks with no good copy."},
    {"kept_diverged", NULL, "kept_diverged", .help = "Whether a diverged state is kept."},
    {"standby_running", "standby", "running", .help = "Whether the standby view is shown."},
    {"standby_used_bytes", "standby", "used_bytes", .help = "The space of the standby view."},
    {"log_used_ratio", NULL, "log_used_percent", "The share of the log in use.", .unit = PERCENT},
    {"space_size_bytes", "space", "total_bytes",
     .help = "The size of the copy's file system, or the quota if that is less."},
    {"space_free_bytes", "space", "free_bytes", .help = "What clients can still write."},
    {"space_used_bytes", "space", "used_bytes", .help = "What files and snapshots take."},
    {"space_quota_bytes", "space", "quota_bytes", .help = "The most that they may take."},
    {"space_nearly_full", "space", "nearly_full", .help = "Whether little or no room is left."},
    {"space_full", "space", "full", .help = "Whether new data is refused."},
    {"snapshots", "snapshots", "count", .help = "How many snapshots there are."},
    {"snapshots_held_bytes", "snapshots", "held_bytes", .help = "Space kept only for snapshots."},
    {"snapshots_shared_bytes", "snapshots", "shared_bytes",
     .help = "Space that snapshots and clones save by sharing."},
    {"nfs_connections", NULL, "nfs_connections", .help = "Open connections of NFS clients."},
    {"reads_total", "counters", "reads", .help = "Reads by clients."},
    {"read_bytes_total", "counters", "read_bytes", .help = "Data read by clients."},
    {"changes_total", "counters", "changes", .help = "Writes and other changes by clients."},
    {"written_bytes_total", "counters", "written_bytes", .help = "Data written by clients."},
    {"change_seconds_total", "counters", "total_us", "The time from request to reply of changes.",
     .unit = MICROSECONDS},
    {"change_stage_seconds_total", "counters", "queue_us",
     "The time of changes by stage. local_log overlaps network and remote_log.", MICROSECONDS,
     "queue"},
    {"change_stage_seconds_total", "counters", "local_log_us", NULL, MICROSECONDS, "local_log"},
    {"change_stage_seconds_total", "counters", "network_us", NULL, MICROSECONDS, "network"},
    {"change_stage_seconds_total", "counters", "remote_log_us", NULL, MICROSECONDS, "remote_log"},
};

/* Of each of the busiest VMs or clients. The name is in the label that the row has it under. */
static const struct load_metric {
    const char *rows, *label;
    struct metric metric;
} load_metrics[] = {
    {"vms", "path", {"vm_ops_per_second", NULL, "ops_per_second", .help = "Reads and changes."}},
    {"vms", "path", {"vm_read_bytes_per_second", NULL, "read_bytes_per_second", .help = "Read."}},
    {"vms",
     "path",
     {"vm_written_bytes_per_second", NULL, "written_bytes_per_second", .help = "Written."}},
    {"vms",
     "path",
     {"vm_latency_seconds", NULL, "latency_us", "The mean time of an operation.",
      .unit = MICROSECONDS}},
    {"vms",
     "path",
     {"vm_held_seconds", NULL, "held_us",
      "The part of it spent waiting for a limit or a fair share.", .unit = MICROSECONDS}},
    {"vms", "path", {"vm_limit_ops_per_second", "limit", "iops", .help = "The VM's limit."}},
    {"vms",
     "path",
     {"vm_limit_bytes_per_second", "limit", "rate_bytes", .help = "The VM's limit."}},
    {"clients",
     "address",
     {"client_ops_per_second", NULL, "ops_per_second", .help = "Reads and changes."}},
    {"clients",
     "address",
     {"client_read_bytes_per_second", NULL, "read_bytes_per_second", .help = "Read."}},
    {"clients",
     "address",
     {"client_written_bytes_per_second", NULL, "written_bytes_per_second", .help = "Written."}},
    {"clients",
     "address",
     {"client_latency_seconds", NULL, "latency_us", "The mean time of an operation.",
      .unit = MICROSECONDS}},
};

static void begin_family(FILE *out, const char *name, const char *help)
{
    const char *suffix = strrchr(name, '_');
    bool counter = suffix != NULL && strcmp(suffix, "_total") == 0;
    fprintf(out, "# HELP " PREFIX "%s %s\n# TYPE " PREFIX "%s %s\n", name, help, name,
            counter ? "counter" : "gauge");
}

static void write_label(FILE *out, char before, const char *label, const char *value)
{
    fprintf(out, "%c%s=\"", before, label);
    for (; *value != '\0'; value++) {
        if (*value == '\\' || *value == '"' || *value == '\n')
            fputc('\\', out);
        fputc(*value == '\n' ? 'n' : *value, out);
    }
    fputc('"', out);
}

/* Leaves the labels open. */
static void begin_sample(FILE *out, const char *name, const json_t *directory)
{
    fprintf(out, PREFIX "%s", name);
    write_label(out, '{', "directory", json_text_at(directory, "name"));
}

/* `subject` is the directory, or else a row of its load with its name under `label`. */
static void write_metric(FILE *out, const struct metric *metric, const json_t *directory,
                         const json_t *subject, const char *label)
{
    const json_t *part = metric->part ? json_object_get(subject, metric->part) : subject;
    const json_t *member = json_object_get(part, metric->key);
    if (!json_is_integer(member) && !json_is_boolean(member))
        return;
    long long value = json_is_integer(member) ? json_integer_value(member) : json_is_true(member);
    begin_sample(out, metric->name, directory);
    if (label != NULL)
        write_label(out, ',', label, json_text_at(subject, label));
    if (metric->stage != NULL)
        write_label(out, ',', "stage", metric->stage);
    if (metric->unit == MICROSECONDS)
        fprintf(out, "} %lld.%06lld\n", value / 1000000, value % 1000000);
    else if (metric->unit == PERCENT)
        fprintf(out, "} %lld.%02lld\n", value / 100, value % 100);
    else
        fprintf(out, "} %lld\n", value);
}

/* A name that is not UTF-8 is escaped, and may then read like another. */
static bool repeats_a_name(const json_t *rows, size_t index, const char *label)
{
    for (size_t i = 0; i < index; i++) {
        if (json_equal(json_object_get(json_array_get(rows, i), label),
                       json_object_get(json_array_get(rows, index), label)))
            return true;
    }
    return false;
}

static void write_load(FILE *out, const struct load_metric *load, const json_t *directories)
{
    begin_family(out, load->metric.name, load->metric.help);
    for (size_t i = 0; i < json_array_size(directories); i++) {
        const json_t *directory = json_array_get(directories, i);
        const json_t *rows = json_object_get(json_object_get(directory, "load"), load->rows);
        for (size_t j = 0; j < json_array_size(rows); j++) {
            if (!repeats_a_name(rows, j, load->label))
                write_metric(out, &load->metric, directory, json_array_get(rows, j), load->label);
        }
    }
}

/* A sample for every choice, so that no series comes or goes when the choice changes. */
static void write_choice(FILE *out, const json_t *directories, const char *key, const char *help,
                         const char *const *choices, size_t count)
{
    begin_family(out, key, help);
    for (size_t i = 0; i < json_array_size(directories); i++) {
        const json_t *directory = json_array_get(directories, i);
        for (size_t j = 0; j < count; j++) {
            begin_sample(out, key, directory);
            write_label(out, ',', key, choices[j]);
            fprintf(out, "} %d\n", strcmp(json_text_at(directory, key), choices[j]) == 0);
        }
    }
}

static void write_choices(FILE *out, const json_t *directories)
{
    const char *roles[] = {"primary", "secondary"}, *states[STATE_FAILED + 1];
    const char *levels[HEALTH_LEVELS];
    for (size_t i = 0; i < ARRAY_SIZE(states); i++)
        states[i] = replica_state_name((enum replica_state)i);
    for (size_t i = 0; i < ARRAY_SIZE(levels); i++)
        levels[i] = health_name((enum health)i);
    write_choice(out, directories, "role", "1 for the present role.", roles, ARRAY_SIZE(roles));
    write_choice(out, directories, "state", "1 for the present state.", states, ARRAY_SIZE(states));
    write_choice(out, directories, "health", "1 for the present health.", levels,
                 ARRAY_SIZE(levels));
}

static void write_pairs(FILE *out, const json_t *directories)
{
    begin_family(out, "pair_info", "The peer and the witness of a paired directory.");
    for (size_t i = 0; i < json_array_size(directories); i++) {
        const json_t *directory = json_array_get(directories, i);
        const json_t *peer = json_object_get(directory, "peer");
        const json_t *witness = json_object_get(directory, "witness");
        if (!json_is_object(peer))
            continue;
        begin_sample(out, "pair_info", directory);
        write_label(out, ',', "peer", json_text_at(peer, "name"));
        write_label(out, ',', "peer_address", json_text_at(peer, "address"));
        write_label(out, ',', "witness", json_text_at(witness, "address"));
        fputs("} 1\n", out);
    }
}

void metrics_write(FILE *out, const json_t *status)
{
    const json_t *directories = json_object_get(status, "directories");
    begin_family(out, "node_info", "The name and the release of this node.");
    fputs(PREFIX "node_info", out);
    write_label(out, '{', "node", json_text_at(status, "node"));
    write_label(out, ',', "version", json_text_at(status, "version"));
    fputs("} 1\n", out);
    begin_family(out, "uptime_seconds", "The time since replicad started.");
    fprintf(out, PREFIX "uptime_seconds %.3f\n", (double)json_number_at(status, "uptime_ms") / 1e3);
    begin_family(out, "directories", "How many directories this node holds.");
    fprintf(out, PREFIX "directories %zu\n", json_array_size(directories));

    write_choices(out, directories);
    write_pairs(out, directories);
    for (const struct metric *metric = metrics; metric < metrics + ARRAY_SIZE(metrics); metric++) {
        if (metric->help != NULL)
            begin_family(out, metric->name, metric->help);
        for (size_t i = 0; i < json_array_size(directories); i++) {
            const json_t *directory = json_array_get(directories, i);
            write_metric(out, metric, directory, directory, NULL);
        }
    }
    for (size_t i = 0; i < ARRAY_SIZE(load_metrics); i++)
        write_load(out, &load_metrics[i], directories);
}

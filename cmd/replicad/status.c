#include "cmd/replicad/status.h"

#include <stdlib.h>

#include "cmd/common/control.h"
#include "cmd/common/version.h"
#include "cmd/replicad/directory.h"
#include "cmd/replicad/health.h"
#include "cmd/replicad/own_address.h"
#include "cmd/replicad/sharing_json.h"

#define TIMEOUT_MS 3000

static json_t *seconds_or_null(int64_t wall_ns)
{
    return wall_ns != 0 ? json_integer(wall_ns / 1000000000) : json_null();
}

static json_t *action_json(const char *action, const char *name)
{
    struct buffer text = {0};
    for (const char *mark; (mark = strstr(action, "NAME")) != NULL; action = mark + 4) {
        put_raw(&text, action, (size_t)(mark - action));
        put_raw(&text, name, strlen(name));
    }
    put_raw(&text, action, strlen(action) + 1);
    json_t *value = json_text_or_null((const char *)text.data);
    buffer_free(&text);
    return value;
}

static json_t *peer_json(const struct replica_status *status)
{
    if (!status->paired)
        return json_null();
    return json_pack("{so so sb so}", "name", json_text_or_null(status->peer.name), "address",
                     json_text(status->peer.address), "connected", status->connected,
                     "absent_seconds",
                     status->connected ? json_null() : json_count(status->peer_absent_ms / 1000));
}

static json_t *witness_json(const struct report *report)
{
    bool reachable = report->status.witness_reachable;
    if (!report->status.paired || report->settings.witness[0] == '\0')
        return json_null();
    return json_pack("{so sb so}", "address", json_text(report->settings.witness), "reachable",
                     reachable, "problem",
                     json_text_or_null(reachable ? NULL : report->witness_problem.text));
}

static json_t *resync_json(const struct replica_status *status)
{
    if (status->state != STATE_RESYNCING)
        return json_null();
    return json_pack("{so so so}", "bytes_total", json_count(status->resync_bytes_total),
                     "bytes_done", json_count(status->resync_bytes_done), "eta_seconds",
                     status->resync_eta_seconds < 0 ? json_null()
                                                    : json_integer(status->resync_eta_seconds));
}

static json_t *integrity_json(const struct integrity_status *status)
{
    return json_pack("{sb sb so so so so so so}", "verifying", status->verifying, "deep",
                     status->deep, "deep_bytes_total", json_count(status->deep_bytes_total),
                     "deep_bytes_done", json_count(status->deep_bytes_done), "last_verify",
                     seconds_or_null(status->last_verify_ns), "last_deep_verify",
                     seconds_or_null(status->last_deep_verify_ns), "blocks_repaired",
                     json_count(status->blocks_repaired), "blocks_unrepairable",
                     json_count(status->blocks_unrepairable));
}

static json_t *counters_json(const struct replica_counters *counters)
{
    return json_pack(
        "{so so so so so so so so so so}", "reads", json_count(counters->reads), "read_bytes",
        json_count(counters->read_bytes), "changes", json_count(counters->changes), "written_bytes",
        json_count(counters->written_bytes), "queue_us", json_count(counters->queue_us),
        "local_log_us", json_count(counters->local_log_us), "network_us",
        json_count(counters->network_us), "remote_log_us", json_count(counters->remote_log_us),
        "total_us", json_count(counters->total_us), "resync_sent_bytes",
        json_count(counters->resync_sent_bytes));
}

static json_t *cluster_ip_json(const struct report *report)
{
    if (report->settings.cluster_ip[0] == '\0')
        return json_null();
    return json_pack("{so sb}", "address", json_text(report->settings.cluster_ip), "up",
                     report->cluster_ip_up);
}

static json_t *standby_json(const struct directory *directory, const struct report *report)
{
    const struct standby_status *standby = &report->status.standby;
    if (!standby->shown && standby->trouble[0] == '\0')
        return json_null();
    struct path mount = path_of("%s" STANDBY_SUFFIX, directory->mount_path.text);
    return json_pack("{sb so so so so}", "running", standby->shown, "osn",
                     standby->shown ? json_count(standby->osn) : json_null(), "used_bytes",
                     json_count(standby->used_bytes), "mount",
                     json_text_or_null(report->standby_mounted ? mount.text : NULL), "ended_by",
                     json_text_or_null(standby->trouble));
}

static json_t *space_json(const struct space_status *space)
{
    if (space->room.total_bytes == 0)
        return json_null();
    return json_pack(
        "{so so so so sb sb}", "total_bytes", json_count(space->room.total_bytes), "free_bytes",
        json_count(space->room.free_bytes), "used_bytes", json_count(space->used_bytes),
        "quota_bytes", space->quota_bytes != 0 ? json_count(space->quota_bytes) : json_null(),
        "nearly_full", space->level >= SPACE_NEARLY_FULL, "full", space->level == SPACE_FULL);
}

static json_t *busiest_json(const struct load_summary *load)
{
    if (load->span_us == 0)
        return json_null();
    return load_json(&(struct load_report){load->span_us, load->vms, load->clients, load->vm_count,
                                           load->client_count});
}

static json_t *clients_json(const struct nfs_clients *clients)
{
    json_t *all = json_array();
    char text[NET_TEXT_SIZE];
    for (size_t i = 0; i < clients->count; i++)
        json_array_append_new(all,
                              json_pack("{ss so}", "address",
                                        address_format_host(&clients->listed[i].address, text),
                                        "connections", json_count(clients->listed[i].connections)));
    return all;
}

static json_t *directory_json(const struct directory *directory, const struct report *report)
{
    const struct replica_status *status = &report->status;
    struct error problem = report->frontend_problem;
    const char *action = status->action;
    if (problem.text[0] == '\0')
        error_set(&problem, 0, "%s", status->problem);
    else if (status->problem[0] != '\0')
        error_wrap(&problem, 0, "%s Also", status->problem);
    else
        action = "Mend the cause; replicad tries again every second.";

    struct assessment assessment = health_judge(report);
    const struct {
        const char *key;
        json_t *value;
    } members[] = {
        {"name", json_text(directory->name)},
        {"role", json_string(status->primary ? "primary" : "secondary")},
        {"serving", json_boolean(report->serving)},
        {"state", json_string(replica_state_name(status->state))},
        {"health", json_string(health_name(assessment.health))},
        {"summary", json_string(assessment.summary)},
        {"responding", json_boolean(!report->stale)},
        {"epoch", json_count(status->epoch)},
        {"osn", json_count(status->osn)},
        {"peer", peer_json(status)},
        {"witness", witness_json(report)},
        {"resync", resync_json(status)},
        {"problem", json_text_or_null(problem.text)},
        {"action", action_json(action, directory->name)},
        {"mount", json_text_or_null(report->mounted ? directory->mount_path.text : NULL)},
        {"cluster_ip", cluster_ip_json(report)},
        {"strict", json_boolean(report->settings.strict)},
        {"automatic_failover", json_boolean(status->automatic_failover)},
        {"outcome", json_text_or_null(status->outcome)},
        {"partial", json_boolean(status->partial)},
        {"kept_diverged", json_boolean(status->kept_diverged)},
        {"resync_sent_bytes", json_count(status->counters.resync_sent_bytes)},
        {"standby", standby_json(directory, report)},
        {"space", space_json(&report->space)},
        {"snapshots", sharing_status_json(&status->sharing)},
        {"load", busiest_json(&report->load)},
        {"nfs_clients", clients_json(&report->clients)},
        {"nfs_connections", json_count(report->clients.connections)},
        {"log_used_percent", json_count(status->log_used_percent)},
        {"integrity", integrity_json(&status->integrity)},
        {"counters", counters_json(&status->counters)},
    };
    json_t *object = json_object();
    for (size_t i = 0; i < ARRAY_SIZE(members); i++)
        json_object_set_new(object, members[i].key, members[i].value);
    return object;
}

json_t *status_json(struct node *node, struct directory *directory)
{
    struct directory *all[NODE_DIRECTORIES_MAX] = {directory};
    size_t count = directory != NULL ? 1 : node_list(node, all);
    struct report *reports = xmalloc(MAX(count, 1) * sizeof(*reports));
    /* Taken first: those that answer do so at once, however long another keeps us waiting. */
    uint64_t uptime_ms = clock_now_ms() - node->started_ms;
    directory_report_all(all, count, TIMEOUT_MS, reports);
    json_t *directories = json_array();
    for (size_t i = 0; i < count; i++) {
        json_array_append_new(directories, directory_json(all[i], &reports[i]));
        if (directory == NULL)
            node_release(node, all[i]);
    }
    char summary[HEALTH_SUMMARY_SIZE];
    enum health health = health_sum_up(reports, count, summary);
    char address[ADDRESS_TEXT_SIZE];
    own_address(node->address, count > 0 ? reports[0].status.peer.address : "", address);
    free(reports);
    return json_pack("{so ss so so ss ss so}", "node", json_text(node->name), "version",
                     REPLICAFS_VERSION, "address", json_text(address), "uptime_ms",
                     json_count(uptime_ms), "health", health_name(health), "summary", summary,
                     "directories", directories);
}

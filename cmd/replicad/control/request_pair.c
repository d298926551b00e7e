/* Requests that the replica carries out. */
#include "cmd/replicad/control/request.h"

#include <unistd.h>

#include "cmd/replicad/control/preflight.h"
#include "cmd/replicad/peer/probe.h"
#include "fs/nfs/server.h"

#define CONNECT_TIMEOUT_MS 20000 /* the peer first writes its whole log */
#define SERVE_TIMEOUT_MS 10000
#define PEER_TIMEOUT_MS 3000
#define SYNC_TIMEOUT_MS 1000
#define PEER_POLL_US 20000

static int run(struct control_request *control, enum command_kind kind, unsigned flags)
{
    struct command command = {
        .kind = kind, .flags = flags, .text = json_text_at(control->body, "settings")};
    return directory_command(control->directory, &command, NULL, &control->error);
}

static unsigned flag(const struct control_request *control, const char *key, unsigned value)
{
    return json_true_at(control->body, key) ? value : 0;
}

static bool is_connected(const struct report *report)
{
    return (report->status.connected && report->status.peer.name[0] != '\0') ||
           !report->status.paired;
}

int request_pair(struct control_request *control)
{
    struct preflight preflight = {.peer = json_text_at(control->body, "peer"),
                                  .settings = json_text_at(control->body, "settings"),
                                  .check_only = json_true_at(control->body, "check"),
                                  .checks = json_array()};
    json_object_set_new(control->data, "checks", preflight.checks);
    int result = preflight_run(control->directory, &preflight, &control->error);
    if (result != 0 || preflight.check_only)
        return result;
    struct report report;
    directory_wait(control->directory, is_connected, CONNECT_TIMEOUT_MS, &report);
    if (!report.status.connected || report.status.peer.name[0] == '\0')
        return control_request_say(control, "Paired %s, but the peer has not connected yet. %s",
                                   control->name, report.status.problem);
    return control_request_say(
        control,
        "Paired %s with node %s. To wait for the first copy: replicactl wait %s "
        "--for in-sync",
        control->name, report.status.peer.name, control->name);
}

int request_unpair(struct control_request *control)
{
    int result = run(control, COMMAND_UNPAIR, 0);
    if (result != 0)
        return result;
    return control_request_say(
        control,
        "Unpaired %s. The data is kept. Each node's copy is now a directory of its own, which it "
        "serves and which no longer follows the other: destroy the one that you do not need.",
        control->name);
}

/* Leaves all else that may be wrong with the settings to the command. */
static int check_new_cluster_ip(struct control_request *control)
{
    struct report report;
    struct settings wanted;
    struct cluster_ip_spec spec;
    settings_init(&wanted);
    if (settings_parse(&wanted, json_text_at(control->body, "settings"), NULL) != 0 ||
        cluster_ip_parse(wanted.cluster_ip, &spec, NULL) != 0)
        return 0;
    int result = directory_report(control->directory, &report, &control->error);
    if (result != 0 || cluster_ip_same_address(wanted.cluster_ip, report.settings.cluster_ip))
        return result;
    return cluster_ip_check_unused(&spec, &control->error);
}

int request_set(struct control_request *control)
{
    int result = check_new_cluster_ip(control);
    if (result == 0)
        result = run(control, COMMAND_SET, 0);
    struct report report; /* taking one brings the front ends into line */
    return result != 0 ? result : directory_report(control->directory, &report, &control->error);
}

static bool is_serving(const struct report *report)
{
    return report->serving;
}

/* A fault in the node's rpcbind registration does not make a command on one directory fail. */
static bool has_own_problem(const struct control_request *control, const struct report *report)
{
    const char *of_node = nfs_problem(control->node->nfs);
    return strcmp(report->frontend_problem.text, of_node != NULL ? of_node : "") != 0 &&
           report->frontend_problem.text[0] != '\0';
}

static int await_service(struct control_request *control)
{
    struct report report;
    if (!directory_wait(control->directory, is_serving, SERVE_TIMEOUT_MS, &report))
        return error_set(&control->error, -ETIMEDOUT,
                         "this node has taken over, but does not serve yet. %s",
                         report.status.problem);
    if (has_own_problem(control, &report))
        return error_set(&control->error, -EIO, "this node has taken over, but: %s",
                         report.frontend_problem.text);
    return control_request_say(control, "Node %s serves %s now.", control->node->name,
                               control->name);
}

static int await_peer(struct control_request *control, const struct replica_status *status)
{
    struct connect_answer answer = {0};
    struct error ignored;
    uint64_t end_ms = clock_now_ms() + PEER_TIMEOUT_MS;
    while (probe_peer(control->directory, status, status->peer.address, "", &answer, NULL,
                      &ignored) == 0 &&
           !answer.serving && clock_now_ms() < end_ms)
        usleep(PEER_POLL_US);
    return control_request_say(control,
                               answer.serving ? "Node %s serves %s now." : "Node %s takes over %s.",
                               status->peer.name, control->name);
}

static bool is_in_sync(const struct report *report)
{
    return report->status.state == STATE_IN_SYNC;
}

int request_switchover(struct control_request *control)
{
    struct report before;
    int result = directory_report(control->directory, &before, &control->error);
    if (result == 0)
        result = run(control, COMMAND_SWITCHOVER, 0);
    if (result != 0)
        return result;
    result = before.status.primary ? await_peer(control, &before.status) : await_service(control);
    /* So that a script may switch back at once. */
    struct report after;
    directory_wait(control->directory, is_in_sync, SYNC_TIMEOUT_MS, &after);
    return result;
}

/* Those on the primary, whichever node is asked. With no peer there can be no switchover. */
int request_users(struct control_request *control)
{
    struct report report;
    struct mount_users users = {0};
    int result = directory_report(control->directory, &report, &control->error);
    if (result != 0 || !report.status.connected)
        return result;
    if (report.status.primary)
        mount_users_find(control->directory->mount_path.text, &users);
    else
        result = probe_mount_users(control->directory, &report.status, &users, &control->error);
    const char *node = report.status.primary ? control->node->name : report.status.peer.name;
    json_object_update_new(control->data,
                           json_pack("{so sI so}", "node", json_text(node), "count",
                                     (json_int_t)users.count, "names", json_text(users.names)));
    return result;
}

int request_promote(struct control_request *control)
{
    int result = run(control, COMMAND_PROMOTE,
                     flag(control, "accept_data_loss", COMMAND_ACCEPT_DATA_LOSS) |
                         flag(control, "from_standby", COMMAND_FROM_STANDBY) |
                         flag(control, "uncontested", COMMAND_UNCONTESTED));
    return result != 0 ? result : await_service(control);
}

int request_resync(struct control_request *control)
{
    unsigned full = flag(control, "full", COMMAND_FULL);
    struct report report;
    if (full != 0 && directory_report(control->directory, &report, NULL) != -ETIMEDOUT &&
        report.status.state == STATE_FAILED)
        return request_rebuild(control);
    int result = run(control, COMMAND_RESYNC, full);
    if (result != 0)
        return result;
    return control_request_say(control, "To wait for the resync: replicactl wait %s --for in-sync",
                               control->name);
}

int request_verify(struct control_request *control)
{
    struct command command = {.kind = COMMAND_VERIFY,
                              .flags = flag(control, "deep", COMMAND_DEEP) |
                                       flag(control, "repair", COMMAND_REPAIR)};
    struct buffer output;
    int result = directory_command(control->directory, &command, &output, &control->error);
    put_u8(&output, 0);
    json_t *report = json_loads((const char *)output.data, 0, NULL);
    buffer_free(&output);
    if (report != NULL)
        json_object_set_new(control->data, "report", report);
    return result;
}

int request_discard(struct control_request *control)
{
    int result = run(control, COMMAND_DISCARD, 0);
    if (result != 0)
        return result;
    return control_request_say(control, "Discarded what was kept of the diverged copy of %s.",
                               control->name);
}

int request_checkpoint(struct control_request *control)
{
    struct command command = {.kind = COMMAND_CHECKPOINT,
                              .flags = flag(control, "own_view", COMMAND_OWN_VIEW)};
    int result = directory_command(control->directory, &command, NULL, &control->error);
    if (result != 0)
        return result;
    json_object_set_new(control->data, "own_view", json_boolean(command.flags != 0));
    json_object_set_new(control->data, "osn", json_integer((json_int_t)command.osn));
    return control_request_say(control, "The standby view of %s is at OSN %llu.", control->name,
                               (unsigned long long)command.osn);
}

int request_standby(struct control_request *control)
{
    bool start = json_true_at(control->body, "start");
    struct report report;
    int result = directory_report(control->directory, &report, &control->error);
    bool was_shown = report.status.standby.shown;
    if (result == 0)
        result = run(control, start ? COMMAND_STANDBY_START : COMMAND_STANDBY_STOP, 0);
    if (result == 0)
        result = directory_report(control->directory, &report, &control->error);
    if (result != 0)
        return result;
    if (!start)
        return control_request_say(control, "%s has no standby view now.", control->name);
    if (report.frontend_problem.text[0] != '\0')
        return error_set(&control->error, -EIO, "the view has started, but: %s",
                         report.frontend_problem.text);
    const char *view = report.standby_mounted ? control->directory->mount_path.text : control->name;
    unsigned long long osn = report.status.standby.osn;
    if (was_shown)
        return control_request_say(control,
                                   "The standby view %s" STANDBY_SUFFIX
                                   " was running already, and stays at OSN %llu with its own "
                                   "changes. To move it to now: replicactl checkpoint %s",
                                   view, osn, control->name);
    return control_request_say(control, "The standby view is %s" STANDBY_SUFFIX ", at OSN %llu.",
                               view, osn);
}

/* Requests that the replica carries out. */
#include "cmd/replicad/control/request.h"

#include <unistd.h>

#include "cmd/replicad/control/preflight.h"
#include "cmd/replicad/peer/probe.h"
#include "fs/nfs/server.h"

#define CONNECT_PATIENCE_MS 20000 /* the peer first writes its whole log */
#define SERVE_PATIENCE_MS 10000
#define PEER_PATIENCE_MS 3000
#define SYNC_PATIENCE_MS 1000
#define PEER_POLL_US 20000

static int run(struct session *session, enum command_kind kind, unsigned flags)
{
    struct command command = {
        .kind = kind, .flags = flags, .text = json_text_at(session->request, "settings")};
    return directory_command(session->directory, &command, NULL, &session->error);
}

static unsigned flag(const struct session *session, const char *key, unsigned value)
{
    return json_true_at(session->request, key) ? value : 0;
}

static bool is_connected(const struct report *report)
{
    return report->status.connected || !report->status.paired;
}

int request_pair(struct session *session)
{
    struct pairing pairing = {.peer = json_text_at(session->request, "peer"),
                              .settings = json_text_at(session->request, "settings"),
                              .check_only = json_true_at(session->request, "check"),
                              .checks = json_array()};
    json_object_set_new(session->data, "checks", pairing.checks);
    int result = pairing_run(session->directory, &pairing, &session->error);
    if (result != 0 || pairing.check_only)
        return result;
    struct report report;
    directory_wait(session->directory, is_connected, CONNECT_PATIENCE_MS, &report);
    if (!report.status.connected)
        return session_say(session, "Paired %s, but the peer has not connected yet. %s",
                           session->name, report.status.problem);
    return session_say(session,
                       "Paired %s with node %s. To wait for the first copy: replicactl wait %s "
                       "--for in-sync",
                       session->name, report.status.peer.name, session->name);
}

int request_unpair(struct session *session)
{
    int result = run(session, COMMAND_UNPAIR, 0);
    return result != 0 ? result
                       : session_say(session, "Unpaired %s. The data is kept.", session->name);
}

/* Leaves all else that may be wrong with the settings to the command. */
static int check_new_cluster_ip(struct session *session)
{
    struct report report;
    struct settings wanted;
    struct cluster_ip_spec spec;
    settings_init(&wanted);
    if (settings_parse(&wanted, json_text_at(session->request, "settings"), NULL) != 0 ||
        cluster_ip_parse(wanted.cluster_ip, &spec, NULL) != 0)
        return 0;
    int result = directory_report(session->directory, &report, &session->error);
    if (result != 0 || cluster_ip_same_address(wanted.cluster_ip, report.settings.cluster_ip))
        return result;
    return cluster_ip_check_unused(&spec, &session->error);
}

int request_set(struct session *session)
{
    int result = check_new_cluster_ip(session);
    if (result == 0)
        result = run(session, COMMAND_SET, 0);
    struct report report; /* taking one brings the front ends into line */
    return result != 0 ? result : directory_report(session->directory, &report, &session->error);
}

static bool is_serving(const struct report *report)
{
    return report->serving;
}

/* A fault in the node's rpcbind registration does not make a command on one directory fail. */
static bool has_own_problem(const struct session *session, const struct report *report)
{
    const char *of_node = nfs_problem(session->node->nfs);
    return strcmp(report->frontend_problem.text, of_node != NULL ? of_node : "") != 0 &&
           report->frontend_problem.text[0] != '\0';
}

static int await_service(struct session *session)
{
    struct report report;
    if (!directory_wait(session->directory, is_serving, SERVE_PATIENCE_MS, &report))
        return error_set(&session->error, -ETIMEDOUT,
                         "this node has taken over, but does not serve yet. %s",
                         report.status.problem);
    if (has_own_problem(session, &report))
        return error_set(&session->error, -EIO, "this node has taken over, but: %s",
                         report.frontend_problem.text);
    return session_say(session, "Node %s serves %s now.", session->node->name, session->name);
}

static int await_peer(struct session *session, const struct replica_status *status)
{
    struct answer answer = {0};
    struct error ignored;
    uint64_t end_ms = clock_now_ms() + PEER_PATIENCE_MS;
    while (probe_peer(session->directory, status, status->peer.address, "", &answer, NULL,
                      &ignored) == 0 &&
           !answer.serving && clock_now_ms() < end_ms)
        usleep(PEER_POLL_US);
    return session_say(session,
                       answer.serving ? "Node %s serves %s now." : "Node %s takes over %s.",
                       status->peer.name, session->name);
}

static bool is_in_sync(const struct report *report)
{
    return report->status.state == STATE_IN_SYNC;
}

int request_switchover(struct session *session)
{
    struct report before;
    int result = directory_report(session->directory, &before, &session->error);
    if (result == 0)
        result = run(session, COMMAND_SWITCHOVER, 0);
    if (result != 0)
        return result;
    result = before.status.primary ? await_peer(session, &before.status) : await_service(session);
    /* So that a script may switch back at once. */
    struct report after;
    directory_wait(session->directory, is_in_sync, SYNC_PATIENCE_MS, &after);
    return result;
}

int request_promote(struct session *session)
{
    int result = run(session, COMMAND_PROMOTE,
                     flag(session, "accept_data_loss", COMMAND_ACCEPT_DATA_LOSS) |
                         flag(session, "from_standby", COMMAND_FROM_STANDBY));
    return result != 0 ? result : await_service(session);
}

int request_resync(struct session *session)
{
    unsigned full = flag(session, "full", COMMAND_FULL);
    struct report report;
    if (full != 0 && directory_report(session->directory, &report, NULL) != -ETIMEDOUT &&
        report.status.state == STATE_FAILED)
        return request_rebuild(session);
    int result = run(session, COMMAND_RESYNC, full);
    if (result != 0)
        return result;
    return session_say(session, "To wait for the resync: replicactl wait %s --for in-sync",
                       session->name);
}

int request_verify(struct session *session)
{
    struct command command = {.kind = COMMAND_VERIFY,
                              .flags = flag(session, "deep", COMMAND_DEEP) |
                                       flag(session, "repair", COMMAND_REPAIR)};
    struct buffer output;
    int result = directory_command(session->directory, &command, &output, &session->error);
    put_u8(&output, 0);
    json_t *report = json_loads((const char *)output.data, 0, NULL);
    buffer_free(&output);
    if (report != NULL)
        json_object_set_new(session->data, "report", report);
    return result;
}

int request_discard(struct session *session)
{
    int result = run(session, COMMAND_DISCARD, 0);
    if (result != 0)
        return result;
    return session_say(session, "Discarded what was kept of the diverged copy of %s.",
                       session->name);
}

int request_checkpoint(struct session *session)
{
    struct command command = {.kind = COMMAND_CHECKPOINT};
    int result = directory_command(session->directory, &command, NULL, &session->error);
    if (result != 0)
        return result;
    json_object_set_new(session->data, "osn", json_integer((json_int_t)command.osn));
    return session_say(session, "The standby view of %s is at OSN %llu.", session->name,
                       (unsigned long long)command.osn);
}

int request_standby(struct session *session)
{
    bool start = json_true_at(session->request, "start");
    struct report report;
    int result = run(session, start ? COMMAND_STANDBY_START : COMMAND_STANDBY_STOP, 0);
    if (result == 0)
        result = directory_report(session->directory, &report, &session->error);
    if (result != 0)
        return result;
    if (!start)
        return session_say(session, "%s has no standby view now.", session->name);
    if (report.frontend_problem.text[0] != '\0')
        return error_set(&session->error, -EIO, "the view has started, but: %s",
                         report.frontend_problem.text);
    return session_say(session, "The standby view is %s" STANDBY_SUFFIX ", at OSN %llu.",
                       report.standby_mounted ? session->directory->mount_path.text : session->name,
                       (unsigned long long)report.status.standby.osn);
}

#include "cmd/replicad/control/preflight.h"

#include <stdarg.h>
#include <stdio.h>

#include "base/units.h"
#include "cmd/common/control.h"
#include "cmd/common/version.h"
#include "cmd/replicad/copies.h"
#include "cmd/replicad/peer/probe.h"

#define ROUND_TRIP_SLOW_US 10000

enum trial_outcome {
    OUTCOME_OK,
    OUTCOME_WARNING,
    OUTCOME_FAILED,
};

struct trial {
    struct directory *directory;
    const struct preflight *preflight;
    struct report report;  /* with the settings as they would be */
    bool keeps_cluster_ip; /* the directory has that address already */
    char peer[ADDRESS_TEXT_SIZE];
    struct connect_answer answer;
    bool failed;
    struct error *error;
};

PRINTF_LIKE(5)
static void record(struct trial *trial, const char *name, enum trial_outcome outcome,
                   const char *action, const char *format, ...)
{
    static const char *const outcomes[] = {"ok", "warning", "failed"};
    char detail[ERROR_TEXT_SIZE];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(detail, sizeof(detail), format, arguments);
    va_end(arguments);
    if (outcome == OUTCOME_FAILED && !trial->failed)
        error_set(trial->error, 0, "%s: %s. %s", name, detail, action);
    trial->failed |= outcome == OUTCOME_FAILED;
    if (trial->preflight->checks != NULL)
        json_array_append_new(trial->preflight->checks,
                              json_pack("{ss ss so so}", "name", name, "outcome", outcomes[outcome],
                                        "detail", json_text(detail), "action",
                                        json_text_or_null(outcome == OUTCOME_OK ? "" : action)));
}

static void record_unreached(struct trial *trial, bool witness, int result,
                             const struct error *cause)
{
    const char *name = witness ? "witness" : "peer";
    if (result == -EKEYREJECTED)
        record(trial, witness ? name : "key", OUTCOME_FAILED,
               witness
                   ? "Give the witness a key from 'replicactl keygen --witness-from' on this node."
                   : "Copy the same key file to both nodes.",
               "%s", cause->text);
    else if (result == -EPROTONOSUPPORT)
        record(trial, witness ? name : "versions", OUTCOME_FAILED, "Upgrade the older one.", "%s",
               cause->text);
    else
        record(trial, name, OUTCOME_FAILED,
               witness ? "Check that the witness runs and listens there, and that no firewall is "
                         "in the way."
                       : "Check that replicad runs there with that --listen address, and that no "
                         "firewall is in the way.",
               "%s", cause->text);
}

static void check_space(struct trial *trial)
{
    char needed[UNITS_TEXT_SIZE], room[UNITS_TEXT_SIZE];
    uint64_t used_bytes = copy_used_bytes(trial->directory->folder.text);
    bool fits = used_bytes <= trial->answer.free_bytes || id_is_set(trial->answer.copy);
    record(trial, "free space", fits ? OUTCOME_OK : OUTCOME_FAILED, "Make room on the peer.",
           "the directory takes %s, and the peer has space for %s",
           size_describe(used_bytes, needed), size_describe(trial->answer.free_bytes, room));
}

static void check_round_trip(struct trial *trial, uint64_t round_trip_us)
{
    bool too_slow = round_trip_us / 1000 > trial->report.settings.peer_timeout_ms / 4;
    record(trial, "round trip", round_trip_us > ROUND_TRIP_SLOW_US ? OUTCOME_WARNING : OUTCOME_OK,
           too_slow ? "Raise peer-timeout to at least four round trips."
                    : "Every write will wait at least this long.",
           "%.1f ms", (double)round_trip_us / 1000);
}

static void check_peer(struct trial *trial)
{
    struct connect_answer *answer = &trial->answer;
    struct error cause;
    uint64_t round_trip_us;
    int result = probe_peer(trial->directory, &trial->report.status, trial->peer,
                            trial->report.settings.cluster_ip, answer, &round_trip_us, &cause);
    if (result != 0) {
        record_unreached(trial, false, result, &cause);
        return;
    }
    if (answer->verdict != VERDICT_ACCEPTED) {
        record(trial, "peer", OUTCOME_FAILED, "Mend that, or choose another peer.",
               "%s refuses: %s", trial->peer, answer->cause.text);
        return;
    }
    record(trial, "peer", OUTCOME_OK, "", "node %s answers at %s", answer->node, trial->peer);
    record(trial, "key", OUTCOME_OK, "", "both nodes have the same key");
    const char *unknown = settings_beyond(&trial->report.settings, answer->features);
    if (trial->report.status.sharing.shares && (answer->features & FEATURE_SNAPSHOTS) == 0)
        record(trial, "versions", OUTCOME_FAILED, "Upgrade the peer.",
               "the peer has %s, which does not know snapshots and clones, and this directory has "
               "had some",
               answer->release);
    else if (unknown != NULL)
        record(trial, "versions", OUTCOME_FAILED, "Upgrade the peer, or clear that setting.",
               "the peer has %s, which does not know the setting %s", answer->release, unknown);
    else
        record(trial, "versions",
               strcmp(answer->release, REPLICAFS_VERSION) == 0 ? OUTCOME_OK : OUTCOME_WARNING,
               "They work together; upgrade the older one when you can.", "%s here, %s on the peer",
               REPLICAFS_VERSION, answer->release);
    check_round_trip(trial, round_trip_us);
    check_space(trial);
}

static void check_witness(struct trial *trial)
{
    const char *address = trial->report.settings.witness;
    if (*address == '\0') {
        record(trial, "witness", OUTCOME_WARNING, "Name one with --witness.",
               "there is none, so failover will need 'replicactl promote'");
        return;
    }
    struct error cause;
    int result =
        probe_witness(trial->directory->node, address, trial->report.status.directory, &cause);
    if (result != 0)
        record_unreached(trial, true, result, &cause);
    else
        record(trial, "witness", OUTCOME_OK, "", "it answers at %s", address);
}

static void check_cluster_ip(struct trial *trial)
{
    static const char action[] = "Choose a free address in a subnet that both nodes are on.";
    const char *text = trial->report.settings.cluster_ip;
    const char *remote = trial->answer.cluster_ip_problem.text;
    struct cluster_ip_spec spec;
    struct error cause;
    if (*text == '\0')
        return;
    if (cluster_ip_parse(text, &spec, &cause) != 0 || cluster_ip_check(&spec, &cause) != 0)
        record(trial, "cluster IP", OUTCOME_FAILED, action, "on this node: %s", cause.text);
    else if (*remote != '\0')
        record(trial, "cluster IP", OUTCOME_FAILED, action, "on the peer: %s", remote);
    else if (!trial->keeps_cluster_ip && cluster_ip_check_unused(&spec, &cause) != 0)
        record(trial, "cluster IP", OUTCOME_FAILED, action, "%s", cause.text);
    /* Unless this node has it, the one that answers may be our peer. A conflict is no reason to
     * leave a directory with one copy. */
    else if (trial->keeps_cluster_ip && trial->report.cluster_ip_up &&
             cluster_ip_probe(&spec, &cause) != 0)
        record(trial, "cluster IP", OUTCOME_WARNING, action, "%s", cause.text);
    else
        record(trial, "cluster IP", OUTCOME_OK, "", "%s can raise %s",
               trial->answer.verdict != 0 ? "both nodes" : "this node", text);
}

static int check_state(const struct trial *trial, struct error *error)
{
    const struct replica_status *status = &trial->report.status;
    if (status->connected && strcmp(status->peer.address, trial->peer) != 0)
        return error_set(error, -EBUSY,
                         "'%s' is paired with %s already. To replace that node, run there: "
                         "replicactl move %s --to %s",
                         trial->directory->name, status->peer.address, trial->directory->name,
                         trial->peer);
    if (!status->primary)
        return error_set(error, -EBUSY, "this copy of '%s' is a secondary; pair it on the primary",
                         trial->directory->name);
    return 0;
}

int preflight_run(struct directory *directory, const struct preflight *preflight,
                  struct error *error)
{
    struct trial trial = {.directory = directory, .preflight = preflight, .error = error};
    struct endpoint endpoint;
    int result = endpoint_parse(preflight->peer, NODE_PORT, &endpoint, error);
    if (result != 0)
        return result;
    endpoint_format(&endpoint, trial.peer, sizeof(trial.peer));
    result = directory_report(directory, &trial.report, error);
    struct settings present = trial.report.settings;
    if (result == 0)
        result = settings_parse(&trial.report.settings, preflight->settings, error);
    trial.keeps_cluster_ip =
        cluster_ip_same_address(present.cluster_ip, trial.report.settings.cluster_ip);
    if (result == 0 && !preflight->check_only)
        result = check_state(&trial, error);
    if (result != 0)
        return result;
    check_peer(&trial);
    if (!preflight->replacing) {
        check_witness(&trial);
        check_cluster_ip(&trial);
    }
    if (trial.failed || preflight->check_only)
        return trial.failed ? -ECANCELED : 0;
    struct command command = {
        .kind = COMMAND_PAIR, .peer_address = trial.peer, .text = preflight->settings};
    return directory_command(directory, &command, NULL, error);
}

#include "repl/status.h"

#include "repl/command/transition.h"
#include "repl/content.h"
#include "repl/copy.h"
#include "repl/failover.h"
#include "repl/peer/primary.h"
#include "repl/peer/session.h"
#include "repl/prefill.h"
#include "repl/serving.h"
#include "repl/sharing/upkeep.h"
#include "repl/standby.h"
#include "resync/sender.h"

struct advice {
    struct error problem;
    const char *action;
};

const char *replica_state_name(enum replica_state state)
{
    static const char *const names[] = {
        [STATE_UNPAIRED] = "unpaired",   [STATE_IN_SYNC] = "in-sync",
        [STATE_RESYNCING] = "resyncing", [STATE_OUT_OF_SYNC] = "out-of-sync",
        [STATE_NO_QUORUM] = "no-quorum", [STATE_DIVERGED] = "diverged",
        [STATE_FAILED] = "failed",
    };
    return names[state];
}

static enum replica_state primary_state(struct replica *replica)
{
    const struct session *session = replica->session;
    const struct role_state *role = replica_role(replica);
    if (!replica_is_serving(replica))
        return session->phase > SESSION_WAITING ? STATE_RESYNCING : STATE_NO_QUORUM;
    if (replica->primary->diverged_again && session_established(replica))
        return STATE_DIVERGED;
    if (session->phase <= SESSION_WAITING || error_is_set(&session->ending))
        return STATE_OUT_OF_SYNC;
    /* A rejoin ends with the ticket. Later trouble with the witness leaves the copies in sync. */
    bool rejoined = session->state_update.state == STATE_IN_SYNC || failover_is_settled(replica);
    return role->inputs.peer_current && !role->record.wrote_alone && rejoined &&
                   replica->primary->forced_resync == FORCED_NONE
               ? STATE_IN_SYNC
               : STATE_RESYNCING;
}

enum replica_state replica_state(struct replica *replica)
{
    const struct meta *meta = replica->meta;
    if (replica->copy->failed || (!meta->paired && meta->damaged))
        return STATE_FAILED;
    if (!meta->paired)
        return STATE_UNPAIRED;
    if (replica_is_primary(replica))
        return primary_state(replica);
    if (session_established(replica)) {
        enum replica_state told = replica->session->state_update.state;
        if (told == STATE_IN_SYNC || told == STATE_DIVERGED)
            return told;
        return replica->session->phase > SESSION_WAITING ? STATE_RESYNCING : STATE_OUT_OF_SYNC;
    }
    return role_has_ticket(&replica->role) && !role_ticket_is_spent(&replica->role)
               ? STATE_NO_QUORUM
               : STATE_OUT_OF_SYNC;
}

static const char *peer_trouble(const struct replica *replica)
{
    return error_is_set(&replica->session->peer_trouble) ? replica->session->peer_trouble.text
                                                         : "not connected yet";
}

#define RETURN_ACTION                                                 \
    "Bring back the peer: it resyncs by itself. To replace it, run: " \
    "replicactl pair NAME --peer ADDRESS"
#define FORCE_ACTION "If the peer is gone for good, run: replicactl promote NAME --accept-data-loss"

static void explain_no_quorum(struct replica *replica, struct advice *advice)
{
    const struct role_state *role = replica_role(replica);
    const char *witness = "the witness has not agreed yet";
    if (!role->inputs.has_witness)
        witness = "there is no witness to ask";
    else if (!role_witness_reachable(role))
        witness = "the witness does not answer";
    else if (role->latest.ticket.generation == 0)
        witness = "the witness has no record of this directory";
    else if (role_has_ticket(role) && role_ticket_is_spent(role))
        witness = "the witness says that the peer has gone on";
    error_set(&advice->problem, 0, "not serving: the peer is away (%s), and %s",
              peer_trouble(replica), witness);
    advice->action = "Bring back the peer or the witness. " FORCE_ACTION;
}

static void explain_absent_primary(struct replica *replica, struct advice *advice)
{
    const struct meta *meta = replica->meta;
    const struct role_state *role = replica_role(replica);
    const struct members *members = &role->latest.members;
    const char *why = "it has promised not to take over, so the primary may have gone on alone";
    if (meta->partial)
        why = "its resync has not finished";
    else if (meta->damaged)
        why = "its log is damaged, so it is stale";
    else if (role->heard && id_is_set(members->primary) &&
             !id_equal(members->primary, meta->copy) && !id_equal(members->secondary, meta->copy))
        why = "it is stale: the witness says that the peer went on alone";
    else if (role->record.yielded)
        why = "it has handed over, so the peer may have gone on alone";
    else if (!role->inputs.has_witness)
        why = "there is no witness, so the primary may have gone on alone";
    error_set(&advice->problem, 0, "this copy will not serve: %s. The peer is away (%s)", why,
              peer_trouble(replica));
    advice->action = "Bring back the peer. " FORCE_ACTION;
}

/* Two secondaries have met, as after a primary was restored from a backup, and neither can show
 * that it is current. The operator must not promote the older one by mistake. */
static void explain_no_primary(struct replica *replica, struct advice *advice)
{
    const struct peer_role *peer = &replica->session->hello.role;
    int order = rank_compare(replica->role.record.rank, peer->record.rank);
    if (order == 0)
        order = replica->pipeline.last >= peer->last_osn ? 1 : -1;
    error_set(&advice->problem, 0,
              "neither node is the primary, and neither copy is known to be current; %s has the "
              "newer one",
              order > 0 ? "this node" : "the peer");
    advice->action = order > 0 ? "To serve it, run here: replicactl promote NAME --accept-data-loss"
                               : "To serve it, run on the peer: replicactl promote NAME "
                                 "--accept-data-loss";
}

static bool has_met_another_secondary(const struct replica *replica)
{
    const struct peer_role *peer = &replica->session->hello.role;
    return replica->session->met && peer->whole && !peer->record.primary &&
           meta_is_whole(replica->meta);
}

/* A secondary that is connected, or was a moment ago, and that the primary does not wait for. */
static bool explain_left_behind(struct replica *replica, const char *risk, struct advice *advice)
{
    const struct session *session = replica->session;
    bool near = session->phase != SESSION_DOWN ||
                replica_now_ms(replica) < replica->session->peer_seen_ms + STALL_LIMIT_MS;
    bool slow_disk = replica->failover->reports.peer.disk == DISK_SLOW;
    if (!near || session->phase > SESSION_WAITING ||
        !(slow_disk || replica->primary->pace.verdict == PACE_LEFT_BEHIND))
        return false;
    if (replica->primary->pace.loses_large_packets) {
        error_set(&advice->problem, 0,
                  "large packets between the nodes are lost while small ones pass, as with a wrong "
                  "MTU, so %s",
                  risk);
        advice->action = "Give both nodes and every switch port between them the same MTU: the "
                         "secondary rejoins by itself";
    } else {
        error_set(&advice->problem, 0, "the secondary was left behind, since %s, so %s",
                  slow_disk ? "its disk does not complete writes in time" : "it did not keep up",
                  risk);
        advice->action = "Look at its disk, and at the link's speed and MTU. It is tried again by "
                         "itself; to try at once, run: replicactl resync NAME";
    }
    return true;
}

#define UNFIT_ACTION "Mend the cause on that node: this clears by itself"

/* Both copies are current, or about to be. */
static void explain_fitness(struct replica *replica, struct advice *advice)
{
    struct fitness_report own = failover_own_report(replica);
    struct fitness_report peer = replica->failover->reports.peer;
    own.stopping = false;
    const struct fitness_report *primary = replica_is_primary(replica) ? &own : &peer;
    const struct fitness_report *secondary = primary == &own ? &peer : &own;
    const char *why;
    if ((why = fitness_why_not_serve(primary)) != NULL) {
        error_set(&advice->problem, 0, "the primary is not fit to serve: %s", why);
        advice->action = UNFIT_ACTION;
    } else if ((why = fitness_why_not_take_over(secondary)) != NULL) {
        error_set(&advice->problem, 0, "the secondary could not take over: %s", why);
        advice->action = UNFIT_ACTION;
    } else if (replica->primary->pace.meter.sick) {
        error_set(&advice->problem, 0, "the secondary does not keep up, and clients wait for it");
        advice->action = "Look at its disk, and at the link's speed and MTU";
    }
}

/* What a serving primary knows of the pair. The secondary shows the same. */
static void explain_pair(struct replica *replica, struct advice *advice)
{
    const struct session *session = replica->session;
    const struct role_state *role = replica_role(replica);
    bool strict = replica->meta->settings.strict;
    const char *risk = strict ? "writes wait (strict is on)" : "there is only one copy";
    const char *unknown = settings_beyond(&replica->meta->settings, session->peer.features);
    if (error_is_set(&replica->primary->mismatch)) {
        error_set(&advice->problem, 0, "the copies differ, and %s: %s", risk,
                  replica->primary->mismatch.text);
        advice->action = "To mend the secondary from the primary, run: replicactl verify NAME "
                         "--repair";
    } else if (explain_left_behind(replica, risk, advice)) {
        return;
    } else if (!session_established(replica) && session->peer_too_old) {
        error_set(
            &advice->problem, 0,
            "the peer is refused, since its version does not know snapshots and clones, so %s",
            risk);
        advice->action = "Upgrade the peer: it then joins by itself";
    } else if (!session_established(replica)) {
        error_set(&advice->problem, 0, "the peer is away (%s), so %s", peer_trouble(replica), risk);
        advice->action = strict ? RETURN_ACTION ". To write to one copy meanwhile, run: "
                                                "replicactl set NAME strict=no"
                                : RETURN_ACTION;
    } else if (session->hello.refusal[0] != '\0') {
        error_set(&advice->problem, 0, "the secondary is out of sync: %s, so %s",
                  session->hello.refusal, risk);
        advice->action = "Free space on the secondary: it rejoins by itself";
    } else if (replica->primary->diverged_again) {
        error_set(&advice->problem, 0,
                  "the secondary has diverged while it still keeps an earlier diverged state");
        advice->action = "On the secondary, run: replicactl export NAME DIR --diverged, and then: "
                         "replicactl discard NAME --diverged";
    } else if (role->inputs.has_witness && role_witness_lost(role)) {
        error_set(&advice->problem, 0,
                  "the witness does not answer, so the secondary will not take over by itself");
        advice->action = "Bring back the witness, or run: replicactl set NAME witness=ADDRESS";
    } else if (role->record.wrote_alone && replica->primary->stream.verified &&
               integrity_suspects_damage(replica->integrity)) {
        error_set(&advice->problem, 0,
                  "a copy may have damaged blocks, so the secondary counts as current only after a "
                  "deep verify");
        advice->action = "Wait for it. To speed it up, run: replicactl set NAME deep-verify-rate=0";
    } else if (unknown != NULL) {
        error_set(&advice->problem, 0,
                  "the secondary's version would ignore a setting after a failover: %s", unknown);
        advice->action = "Upgrade the secondary, or clear that setting";
    } else {
        explain_fitness(replica, advice);
    }
}

static void explain_own_copy(struct replica *replica, struct advice *advice)
{
    struct integrity_status integrity;
    integrity_describe(replica->integrity, &integrity);
    if (integrity.blocks_unrepairable > 0) {
        error_set(&advice->problem, 0, "damaged blocks with no good copy were found");
        advice->action = "To list them, run: replicactl verify NAME --deep. Restore those files";
    } else if (error_is_set(&replica->standby->trouble)) {
        error_set(&advice->problem, 0, "the standby view has ended, and replication goes on: %s",
                  replica->standby->trouble.text);
        advice->action = "For a new view, run: replicactl standby NAME start. To dismiss this, "
                         "run: replicactl standby NAME stop";
    } else if (replica->meta->kept_diverged) {
        error_set(&advice->problem, 0,
                  "this copy diverged: its peer went on without some of its changes, at a forced "
                  "promotion or with a torn log, or it differed and was repaired. What it held "
                  "then is kept");
        advice->action = "Run: replicactl export NAME DIR --diverged, and then free the space: "
                         "replicactl discard NAME --diverged";
    }
}

static void explain(struct replica *replica, struct advice *advice)
{
    const struct meta *meta = replica->meta;
    enum replica_state state = replica_state(replica);
    if (replica->copy->failed) {
        error_set(&advice->problem, 0, "this copy has failed: %s", replica->copy->failure.text);
        advice->action = meta->paired ? "Mend the disk and restart replicad, or rebuild the copy "
                                        "from the peer: replicactl resync NAME --full"
                                      : "Mend the disk and restart replicad. To see the damage, "
                                        "stop it and run: replicactl check NAME";
    } else if (!meta->paired && !meta_is_whole(meta)) {
        error_set(&advice->problem, 0, "this copy will not serve: %s",
                  meta->partial ? "it was unpaired during a resync" : "its log has lost records");
        advice->action = "To serve what it has, run: replicactl promote NAME --accept-data-loss";
    } else if (state == STATE_NO_QUORUM && replica->failover->fitness.disk.sick) {
        error_set(&advice->problem, 0,
                  "not serving: this node's disk does not complete writes in time");
        advice->action = "Mend the disk. The peer takes over by itself if it can";
    } else if (state == STATE_NO_QUORUM) {
        explain_no_quorum(replica, advice);
    } else if (meta->paired && replica_is_primary(replica)) {
        explain_pair(replica, advice);
    } else if (session_established(replica)) {
        error_set(&advice->problem, 0, "%s", replica->session->state_update.problem);
        advice->action = replica->session->state_update.action;
        if (!error_is_set(&advice->problem))
            explain_fitness(replica, advice);
    } else if (replica->prefill->phase == PREFILL_RECEIVING) {
        error_set(&advice->problem, 0, "this copy is being filled by a move");
        advice->action = "Wait for 'replicactl move' to end, on the node that leaves";
    } else if (has_met_another_secondary(replica)) {
        explain_no_primary(replica, advice);
    } else if (meta->paired) {
        explain_absent_primary(replica, advice);
    }
    if (!error_is_set(&advice->problem))
        explain_own_copy(replica, advice);
}

static void spell_out(struct replica *replica, void (*how)(struct replica *, struct advice *),
                      char *problem, char *action)
{
    struct advice advice = {.action = ""};
    how(replica, &advice);
    text_copy(problem, ERROR_TEXT_SIZE, advice.problem.text);
    text_copy(action, ERROR_TEXT_SIZE, advice.action);
}

void replica_explain(struct replica *replica, char *problem, char *action)
{
    spell_out(replica, explain, problem, action);
}

void replica_explain_pair(struct replica *replica, char *problem, char *action)
{
    spell_out(replica, explain_pair, problem, action);
}

static bool would_take_over(const struct replica *replica)
{
    const struct role_state *role = &replica->role;
    struct fitness_report own = failover_own_report(replica);
    return session_established(replica) && role_has_ticket(role) && !role_ticket_is_spent(role) &&
           own.witness == WITNESS_REACHED && fitness_why_not_take_over(&own) == NULL;
}

void replica_describe(struct replica *replica, struct replica_status *status)
{
    const struct meta *meta = replica->meta;
    const struct session *session = replica->session;
    const struct role_state *role = replica_role(replica);
    const struct pipeline_times *times = &replica->pipeline.times;
    const struct service *service = &replica->service;
    bool primary = role->record.primary, established = session_established(replica);
    struct sender_status resync = {.eta_seconds = -1};
    if (established)
        resync = primary ? sender_describe(replica->sender) : session->state_update.resync;

    *status = (struct replica_status){
        .directory = meta->directory,
        .copy = meta->copy,
        .primary = primary,
        .serving = replica_is_serving(replica),
        .state = replica_state(replica),
        .epoch = role->record.rank.epoch,
        .forced_promotions = role->record.rank.forced,
        .osn = primary ? replica->pipeline.applied : replica->pipeline.durable,
        .paired = meta->paired,
        .connected = established || (session->met && !session->hello.role.failed),
        .invites = meta->paired && !replica->copy->failed && !replica->transition->stopping &&
                   role_is_alone(role),
        .peer = meta->peer,
        .peer_absent_ms = established ? 0 : role->inputs.now_ms - replica->session->peer_seen_ms,
        .witness_reachable = role_witness_reachable(role),
        .automatic_failover = primary ? failover_peer_is_ready(replica) : would_take_over(replica),
        .ticket = role->record.ticket,
        .partial = meta->partial,
        .kept_diverged = meta->kept_diverged,
        .outcome = outcome_name(replica->session->outcome),
        .resync_bytes_total = resync.bytes_total,
        .resync_bytes_done = resync.bytes_done,
        .resync_eta_seconds = resync.eta_seconds,
        .log_used_percent = replica->log != NULL ? nvlog_used_percent(replica->log) : 0,
        .sharing = replica->upkeep->status,
        .counters = {service->reads, service->read_bytes, times->count, service->written_bytes,
                     times->queue_us, times->local_log_us, times->network_us, times->remote_log_us,
                     times->total_us, replica->content->resync_sent_bytes},
    };
    status->peer.features = session->peer.features;
    if (replica->store != NULL)
        integrity_describe(replica->integrity, &status->integrity);
    standby_describe(replica, &status->standby);
    replica_explain(replica, status->problem, status->action);
}

#include "repl/peer/primary.h"

#include "fs/changemap.h"
#include "repl/checkpoint.h"
#include "repl/command/transition.h"
#include "repl/content.h"
#include "repl/copy.h"
#include "repl/failover.h"
#include "repl/peer/session.h"
#include "repl/serving.h"
#include "repl/status.h"
#include "repl/tick.h"
#include "resync/progress.h"
#include "resync/sender.h"

#define RESYNC_IDLE_MS 100

static struct primary *own(struct replica *replica)
{
    return (struct primary *)replica->primary;
}

void primary_free(struct replica *replica)
{
    buffer_free(&own(replica)->stream.posted);
    buffer_free(&own(replica)->mismatch_report);
}

void primary_session_ended(struct replica *replica)
{
    struct primary_stream *stream = &own(replica)->stream;
    sender_stop(replica->sender);
    buffer_free(&stream->posted);
    *stream = (struct primary_stream){0};
}

static bool leads(const struct replica *replica)
{
    return session_established(replica) && replica->session->as_primary;
}

static struct recovery decide(struct replica *replica)
{
    const struct hello *hello = &replica->session->hello;
    struct position position;
    session_position(replica, &position);
    /* Power cuts alone can tear a log, and must never make the pair wait for the operator. */
    if (hello->kept_diverged)
        position.torn_osn = 0;
    return recovery_decide(&position, &hello->position,
                           rank_compare(replica->role.record.rank, hello->role.record.rank) == 0);
}

static void send_plan(struct replica *replica, uint8_t type, struct recovery recovery)
{
    struct recovery_plan plan = {replica->session->id, recovery, replica->pipeline.last,
                                 replica->role.record.rank, replica->meta->history};
    struct buffer body = {0};
    put_recovery_plan(&body, &plan);
    wire_send(replica->config.wire, type, &body);
}

void primary_meet(struct replica *replica)
{
    ASSERT(replica_is_primary(replica) && replica->session->as_primary);
    if (decide(replica).outcome == OUTCOME_PRIMARY_BEHIND) {
        session_note_outcome(replica, OUTCOME_PRIMARY_BEHIND);
        role_step_down(replica_role(replica), true,
                       "stepping down: primary behind: the peer has applied operations that "
                       "this copy has lost");
        return;
    }
    session_establish(replica, host_new_id(replica->config.host));
    pace_begin_session(&own(replica)->pace, replica->session->since_ms);
    role_lead(replica_role(replica), &replica->session->hello.role.record);
    send_plan(replica, MESSAGE_RECOVERY_PLAN, (struct recovery){0});
}

void primary_forget(struct replica *replica)
{
    own(replica)->mismatch = (struct error){0};
    own(replica)->forced_resync = FORCED_NONE;
    own(replica)->diverged_again = false;
    pace_forgive(&own(replica)->pace);
}

void primary_force_digest(struct replica *replica)
{
    if (error_is_set(&replica->primary->mismatch))
        own(replica)->forced_resync = FORCED_REPAIR;
    else if (replica->primary->forced_resync != FORCED_REPAIR)
        own(replica)->forced_resync = FORCED_DIGEST;
    own(replica)->mismatch = (struct error){0};
    if (replica->session->phase > SESSION_WAITING)
        session_end_later(replica, "the operator has asked for a full resync");
}

void primary_ask_resync(struct replica *replica, bool full)
{
    pace_forgive(&own(replica)->pace);
    if (error_is_set(&replica->primary->mismatch) ||
        (full && replica->session->phase == SESSION_RESYNCING))
        primary_force_digest(replica);
    else if (full && replica->primary->forced_resync == FORCED_NONE)
        own(replica)->forced_resync = FORCED_AFTER_VERIFY;
}

void primary_note_verified(struct replica *replica)
{
    ASSERT(leads(replica) && replica->primary->stream.caught_up);
    own(replica)->stream.verified = true;
}

void primary_note_mismatch(struct replica *replica, const char *summary, struct bytes report)
{
    error_set(&own(replica)->mismatch, 0, "%s", summary);
    buffer_free(&own(replica)->mismatch_report);
    put_raw(&own(replica)->mismatch_report, report.data, report.size);
    replica_event(replica, "taking the secondary out of sync: %s", summary);
    session_end_later(replica, "the copies differ");
}

static struct pace_inputs pace_inputs(struct replica *replica)
{
    const struct session *session = replica->session;
    const struct role_state *role = replica_role(replica);
    uint64_t records_ms = pipeline_peer_wait_ms(&replica->pipeline);
    uint64_t patches_ms = sender_stalled_ms(replica->sender);
    return (struct pace_inputs){
        .now_ms = role->inputs.now_ms,
        .timeout_ms = role->inputs.timeout_ms,
        .woke_ms = replica->failover->fitness.woke_ms,
        .answers_probes = session_has_feature(replica, FEATURE_FITNESS),
        .sending = session->phase > SESSION_WAITING,
        .streaming = session->phase == SESSION_STREAMING,
        .alone = role_is_alone(role),
        .may_leave = !replica->meta->settings.strict && !replica->failover->fitness.disk.sick &&
                     (!role_has_ticket(role) || role_witness_reachable(role)),
        .waited_ms =
            fitness_disk_stalls(&replica->failover->fitness) ? 0 : MAX(records_ms, patches_ms),
        .acked_bytes = replica->pipeline.peer_durable_bytes + sender_acked_bytes(replica->sender),
        .disk = replica->failover->reports.peer.disk,
    };
}

const char *primary_watch_pace(struct replica *replica)
{
    struct pace_inputs inputs = pace_inputs(replica);
    return pace_step(&own(replica)->pace, &inputs, replica->config.wire);
}

static void start_streaming(struct replica *replica, uint64_t peer_last)
{
    struct pipeline *pipeline = &replica->pipeline;
    /* Records that only the secondary has may have been acknowledged before a crash. */
    uint64_t inherited_osn = peer_last > pipeline->last
                                 ? peer_last
                                 : MIN(replica->content->inherited_osn, pipeline->last);
    content_inherit(replica, inherited_osn);
    session_enter(replica, SESSION_STREAMING);
    own(replica)->stream.catch_up_osn = MAX(pipeline->commit, inherited_osn);
    pipeline_lead(pipeline, peer_last);
    replica_attend(replica);
}

/* Not worked out at the meeting: a primary that was restored from a backup tells its own history
 * from the lost one only once it has begun an epoch, which it does before any resync. */
static struct progress peer_progress(const struct replica *replica)
{
    struct progress progress = replica->session->hello.progress;
    progress_unbind(&progress, &replica->meta->history, replica->store);
    return progress;
}

static bool map_will_do(struct replica *replica, uint64_t keep_osn)
{
    const struct hello *hello = &replica->session->hello;
    if (hello->position.partial && hello->progress.map == 0 && keep_osn != hello->position.last_osn)
        return false;
    struct progress progress = peer_progress(replica);
    return map_covers(replica->store, keep_osn, &progress);
}

/* Whether the secondary's data may be ahead of its checksums where no mark or digest points: from a
 * record that its log has lost, or from a patch whose mark has gone with an earlier map. */
static bool may_hide_damage(struct replica *replica, uint64_t keep_osn)
{
    const struct hello *hello = &replica->session->hello;
    bool has_checksums = hello->position.applied_osn > 0 || hello->progress.map != 0;
    return hello->position.damaged ||
           (hello->position.partial && has_checksums && !map_will_do(replica, keep_osn));
}

/* What the operator has asked for changes an outcome. A copy that differs counts as diverged, so
 * that it keeps what the resync replaces. One that is half resynced has nothing whole to keep. */
static struct recovery choose(struct replica *replica)
{
    const struct hello *hello = &replica->session->hello;
    struct recovery recovery = decide(replica);
    enum forced_resync forced = replica->primary->forced_resync;
    if (recovery.outcome == OUTCOME_PRIMARY_BEHIND || recovery.outcome == OUTCOME_DIVERGED)
        return recovery;
    bool digests = forced >= FORCED_DIGEST || (forced != FORCED_NONE && hello->position.partial);
    if (!digests && !outcome_is_resync(recovery.outcome))
        return recovery;
    recovery.keep_osn =
        MIN(recovery.keep_osn, MAX(replica->pipeline.applied, hello->position.applied_osn));
    if (forced == FORCED_REPAIR && !hello->position.partial)
        recovery.outcome = OUTCOME_DIVERGED;
    else if (!digests && map_will_do(replica, recovery.keep_osn))
        recovery.outcome = OUTCOME_SNAPSHOT_RESYNC;
    else
        recovery.outcome = OUTCOME_DIGEST_RESYNC;
    return recovery;
}

static bool may_begin(struct replica *replica, enum outcome outcome)
{
    struct pace_inputs inputs = pace_inputs(replica);
    if (outcome_is_resync(outcome) ? !inputs.alone || !changemap_active(replica->store) ||
                                         replica->pipeline.applied < replica->content->inherited_osn
                                   : !inputs.alone && replica->role.record.wrote_alone)
        return false;
    /* Clients do not wait now, so there is time to hear how the secondary is. */
    if (inputs.alone && inputs.answers_probes && !replica->failover->reports.heard)
        return false;
    return pace_admit(&own(replica)->pace, &inputs);
}

static void plan(struct replica *replica)
{
    const struct session *session = replica->session;
    const struct hello *hello = &session->hello;
    struct recovery recovery = choose(replica);
    if (recovery.outcome == OUTCOME_PRIMARY_BEHIND) {
        session_end(replica, "the secondary is ahead");
        return;
    }
    own(replica)->diverged_again = recovery.outcome == OUTCOME_DIVERGED && hello->kept_diverged;
    if (hello->refusal[0] != '\0')
        replica_event(replica, "the secondary is out of sync: %s", hello->refusal);
    if (hello->refusal[0] != '\0' || error_is_set(&replica->primary->mismatch) ||
        replica->primary->diverged_again || !may_begin(replica, recovery.outcome))
        return;

    if (replica->primary->forced_resync == FORCED_AFTER_VERIFY &&
        recovery.outcome > OUTCOME_SNAPSHOT_RESYNC)
        own(replica)->forced_resync = FORCED_DIGEST;
    session_note_outcome(replica, recovery.outcome);
    replica_event(replica, "recovering the secondary: %s", outcome_name(recovery.outcome));
    changemap_set_seen(replica->store);
    send_plan(replica, MESSAGE_RECOVERY_PLAN, recovery);
    if (!outcome_is_resync(recovery.outcome)) {
        start_streaming(replica, recovery.keep_osn);
        return;
    }
    if (may_hide_damage(replica, recovery.keep_osn))
        integrity_demand_deep(replica->integrity);
    session_enter(replica, SESSION_RESYNCING);
    struct progress progress = peer_progress(replica);
    sender_start(replica->sender, recovery.outcome != OUTCOME_SNAPSHOT_RESYNC, &progress);
}

uint32_t primary_run_resync(struct replica *replica)
{
    ASSERT(leads(replica) && replica->session->phase == SESSION_RESYNCING);
    if (error_is_set(&replica->session->ending) || !replica_is_primary(replica))
        return RESYNC_IDLE_MS;
    int result = sender_run(replica->sender, replica->meta->settings.resync_rate_bytes);
    if (result < 0) {
        session_end_later(replica, result == -ERESTART
                                       ? "the resync starts over, after a merge of layers"
                                       : "the resync could not read this copy");
        return RESYNC_IDLE_MS;
    }
    /* From here on, an interrupted resync resumes. */
    if (sender_has_delivered(replica->sender) && replica->primary->forced_resync >= FORCED_DIGEST &&
        replica->session->outcome != OUTCOME_SNAPSHOT_RESYNC)
        own(replica)->forced_resync = FORCED_NONE;
    if (sender_finished(replica->sender)) {
        uint64_t osn = replica->pipeline.applied;
        sender_stop(replica->sender);
        send_plan(replica, MESSAGE_RESYNC_END, (struct recovery){OUTCOME_LOG_CATCH_UP, osn});
        start_streaming(replica, osn);
    }
    return (uint32_t)result;
}

void primary_step(struct replica *replica)
{
    const struct session *session = replica->session;
    struct primary_stream *stream = &own(replica)->stream;
    const struct pipeline *pipeline = &replica->pipeline;
    ASSERT(leads(replica));
    if (session->phase == SESSION_WAITING)
        plan(replica);
    if (session->phase == SESSION_STREAMING && !stream->caught_up && pipeline->peer_acked &&
        pipeline->peer_durable >= stream->catch_up_osn) {
        stream->caught_up = true;
        changemap_stop(replica->store);
    }
    /* A secondary that stops waits for this, so that it leaves no ticket out. */
    if (replica->failover->reports.peer.stopping && !replica->transition->stopping &&
        !role_has_ticket(&replica->role) &&
        (session->phase != SESSION_STREAMING || stream->caught_up))
        session_end(replica, "the peer was stopped");
    if (stream->caught_up && pipeline->durable >= stream->catch_up_osn)
        copy_forget_tear(replica);
}

uint64_t primary_ask_ack(struct replica *replica)
{
    ASSERT(leads(replica));
    buffer_free(&own(replica)->stream.posted);
    replica_attend(replica);
    return replica->primary->stream.update_serial + 1;
}

void primary_post_state_update(struct replica *replica)
{
    const struct session *session = replica->session;
    struct primary_stream *stream = &own(replica)->stream;
    const struct role_state *role = replica_role(replica);
    struct state_update update = {role_offer(role), replica->meta->settings, replica_state(replica),
                                  role->inputs.peer_current || stream->verified,
                                  .resync = sender_describe(replica->sender)};
    replica_explain_pair(replica, update.problem, update.action);
    struct buffer body = {0};
    put_state_update(&body, &update);
    if (bytes_compare(buffer_bytes(&body), buffer_bytes(&stream->posted)) == 0) {
        buffer_free(&body);
        return;
    }
    stream->update_serial++;
    if (stream->offer_serial == 0 || !ticket_equal(update.ticket, session->state_update.ticket))
        stream->offer_serial = stream->update_serial;
    session_keep_state_update(replica, &update);
    buffer_free(&stream->posted);
    stream->posted = body;

    uint8_t serial[8];
    store_be64(serial, stream->update_serial);
    replica->config.wire->send(replica->config.wire, MESSAGE_STATE_UPDATE,
                               (struct bytes){serial, sizeof(serial)}, buffer_bytes(&body));
}

int primary_receive(struct replica *replica, uint8_t type, struct reader *body)
{
    const struct session *session = replica->session;
    struct primary_stream *stream = &own(replica)->stream;
    ASSERT(leads(replica));
    if (type == MESSAGE_CHECKPOINTED)
        return checkpoint_receive_answer(replica, body);
    if (type == MESSAGE_PROBE_REPLY)
        return pace_receive_reply(&own(replica)->pace, replica_now_ms(replica), body);
    /* The last patches are acknowledged after the resync has ended. */
    if (type == MESSAGE_PATCH_ACK && session->phase == SESSION_STREAMING &&
        !replica->pipeline.peer_acked)
        return 0;
    if (type != MESSAGE_STATE_ACK)
        return sender_receive(replica->sender, type, body);
    uint64_t serial = get_u64(body);
    if (!reader_done(body) || serial == 0 || serial > stream->update_serial)
        return -EPROTO;
    stream->acked_serial = serial;
    if (serial >= stream->offer_serial)
        role_offer_taken(replica_role(replica), session->state_update.ticket);
    return 0;
}

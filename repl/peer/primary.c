/* The primary's side of a session: choosing how to recover the secondary, and keeping it posted. */
#include "fs/changemap.h"
#include "repl/internal.h"

#define RESYNC_IDLE_MS 100

static struct recovery decide(struct replica *replica)
{
    const struct hello *hello = &replica->session.hello;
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
    struct recovery_plan plan = {replica->session.id, recovery, replica->pipeline.last,
                                 replica->role.record.rank, replica->meta.history};
    struct buffer body = {0};
    put_recovery_plan(&body, &plan);
    wire_send(replica->config.wire, type, &body);
}

void primary_meet(struct replica *replica)
{
    if (decide(replica).outcome == OUTCOME_PRIMARY_BEHIND) {
        replica->outcome = OUTCOME_PRIMARY_BEHIND;
        role_step_down(replica_role(replica), true,
                       "stepping down: primary behind: the peer has applied operations that "
                       "this copy has lost");
        return;
    }
    progress_unbind(&replica->session.hello.progress, &replica->meta.history, replica->store);
    session_establish(replica, host_new_id(replica->config.host));
    role_lead(replica_role(replica), replica->session.hello.role.record.ticket);
    send_plan(replica, MESSAGE_RECOVERY_PLAN, (struct recovery){0});
}

void primary_forget(struct replica *replica)
{
    replica->mismatch = (struct error){0};
    replica->forced_resync = FORCED_NONE;
    replica->diverged_again = false;
    pace_forgive(&replica->pace);
}

void primary_force_digest(struct replica *replica)
{
    if (error_is_set(&replica->mismatch))
        replica->forced_resync = FORCED_REPAIR;
    else if (replica->forced_resync != FORCED_REPAIR)
        replica->forced_resync = FORCED_DIGEST;
    replica->mismatch = (struct error){0};
    if (replica->session.phase > SESSION_WAITING)
        session_end_later(replica, "the operator has asked for a full resync");
}

void primary_note_mismatch(struct replica *replica, const char *summary)
{
    error_set(&replica->mismatch, 0, "%s", summary);
    buffer_free(&replica->mismatch_report);
    replica_event(replica, "taking the secondary out of sync: %s", summary);
    session_end_later(replica, "the copies differ");
}

static struct pace_inputs pace_inputs(struct replica *replica)
{
    const struct session *session = &replica->session;
    const struct role_state *role = replica_role(replica);
    uint64_t records_ms = pipeline_peer_wait_ms(&replica->pipeline);
    uint64_t patches_ms = sender_stalled_ms(replica->sender);
    return (struct pace_inputs){
        .now_ms = role->inputs.now_ms,
        .timeout_ms = role->inputs.timeout_ms,
        .woke_ms = replica->fitness.woke_ms,
        .answers_probes = session_has_feature(replica, FEATURE_FITNESS),
        .sending = session->phase > SESSION_WAITING,
        .streaming = session->phase == SESSION_STREAMING,
        .alone = role_is_alone(role),
        .may_leave = !replica->meta.settings.strict && !replica->fitness.disk.sick &&
                     (!role_has_ticket(role) || role_witness_reachable(role)),
        .waited_ms = fitness_disk_stalls(&replica->fitness) ? 0 : MAX(records_ms, patches_ms),
        .acked_bytes = replica->pipeline.peer_durable_bytes + sender_acked_bytes(replica->sender),
        .disk = session->peer_fitness.disk,
    };
}

const char *primary_watch_pace(struct replica *replica)
{
    struct pace_inputs inputs = pace_inputs(replica);
    return pace_step(&replica->pace, &inputs, replica->config.wire);
}

static void start_streaming(struct replica *replica, uint64_t peer_last)
{
    struct session *session = &replica->session;
    struct pipeline *pipeline = &replica->pipeline;
    /* Records that only the secondary has may have been acknowledged before a crash. */
    if (peer_last > pipeline->last)
        replica->inherited_osn = peer_last;
    else
        replica->inherited_osn = MIN(replica->inherited_osn, pipeline->last);
    session->phase = SESSION_STREAMING;
    session->catch_up_osn = MAX(pipeline->commit, replica->inherited_osn);
    pipeline_lead(pipeline, peer_last);
    replica_attend(replica);
}

static bool map_will_do(struct replica *replica, uint64_t keep_osn)
{
    const struct hello *hello = &replica->session.hello;
    if (hello->position.partial && hello->progress.map == 0 && keep_osn != hello->position.last_osn)
        return false;
    return map_covers(replica->store, keep_osn, &hello->progress);
}

/* Whether the secondary's data may be ahead of its checksums where no mark or digest points: from a
 * record that its log has lost, or from a patch whose mark has gone with an earlier map. */
static bool may_hide_damage(struct replica *replica, uint64_t keep_osn)
{
    const struct hello *hello = &replica->session.hello;
    bool has_checksums = hello->position.applied_osn > 0 || hello->progress.map != 0;
    return hello->position.damaged ||
           (hello->position.partial && has_checksums && !map_will_do(replica, keep_osn));
}

/* What the operator has asked for changes an outcome. A copy that differs counts as diverged, so
 * that it keeps what the resync replaces. One that is half resynced has nothing whole to keep. */
static struct recovery choose(struct replica *replica)
{
    const struct hello *hello = &replica->session.hello;
    struct recovery recovery = decide(replica);
    enum forced_resync forced = replica->forced_resync;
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
                                         replica->pipeline.applied < replica->inherited_osn
                                   : !inputs.alone && replica->role.record.wrote_alone)
        return false;
    /* Clients do not wait now, so there is time to hear how the secondary is. */
    if (inputs.alone && inputs.answers_probes && !replica->session.heard)
        return false;
    return pace_admit(&replica->pace, &inputs);
}

static void plan(struct replica *replica)
{
    struct session *session = &replica->session;
    const struct hello *hello = &session->hello;
    struct recovery recovery = choose(replica);
    if (recovery.outcome == OUTCOME_PRIMARY_BEHIND) {
        session_end(replica, "the secondary is ahead");
        return;
    }
    replica->diverged_again = recovery.outcome == OUTCOME_DIVERGED && hello->kept_diverged;
    if (hello->refusal[0] != '\0')
        replica_event(replica, "the secondary is out of sync: %s", hello->refusal);
    if (hello->refusal[0] != '\0' || error_is_set(&replica->mismatch) || replica->diverged_again ||
        !may_begin(replica, recovery.outcome))
        return;

    if (replica->forced_resync == FORCED_AFTER_VERIFY && recovery.outcome > OUTCOME_SNAPSHOT_RESYNC)
        replica->forced_resync = FORCED_DIGEST;
    replica->outcome = recovery.outcome;
    replica_event(replica, "recovering the secondary: %s", outcome_name(recovery.outcome));
    changemap_set_seen(replica->store);
    send_plan(replica, MESSAGE_RECOVERY_PLAN, recovery);
    if (!outcome_is_resync(recovery.outcome)) {
        start_streaming(replica, recovery.keep_osn);
        return;
    }
    if (may_hide_damage(replica, recovery.keep_osn))
        integrity_demand_deep(replica->integrity);
    session->phase = SESSION_RESYNCING;
    sender_start(replica->sender, recovery.outcome != OUTCOME_SNAPSHOT_RESYNC, &hello->progress);
}

uint32_t primary_run_resync(struct replica *replica)
{
    if (error_is_set(&replica->session.ending) || !replica_is_primary(replica))
        return RESYNC_IDLE_MS;
    int result = sender_run(replica->sender, replica->meta.settings.resync_rate_bytes);
    if (result < 0) {
        session_end_later(replica, "the resync could not read this copy");
        return RESYNC_IDLE_MS;
    }
    /* From here on, an interrupted resync resumes. */
    if (sender_has_delivered(replica->sender) && replica->forced_resync >= FORCED_DIGEST &&
        replica->outcome != OUTCOME_SNAPSHOT_RESYNC)
        replica->forced_resync = FORCED_NONE;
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
    struct session *session = &replica->session;
    const struct pipeline *pipeline = &replica->pipeline;
    if (session->phase == SESSION_WAITING)
        plan(replica);
    if (session->phase == SESSION_STREAMING && !session->caught_up && pipeline->peer_acked &&
        pipeline->peer_durable >= session->catch_up_osn) {
        session->caught_up = true;
        changemap_stop(replica->store);
    }
    /* A secondary that stops waits for this, so that it leaves no ticket out. */
    if (session->peer_fitness.stopping && !replica->stopping && !role_has_ticket(&replica->role) &&
        (session->phase != SESSION_STREAMING || session->caught_up))
        session_end(replica, "the peer was stopped");
}

uint64_t primary_ask_ack(struct replica *replica)
{
    buffer_free(&replica->session.posted);
    replica_attend(replica);
    return replica->session.update_serial + 1;
}

void primary_post_state_update(struct replica *replica)
{
    struct session *session = &replica->session;
    const struct role_state *role = replica_role(replica);
    struct state_update state_update = {
        role_offer(role), replica->meta.settings, replica_state(replica),
        role->inputs.peer_current || session->verified, .resync = sender_describe(replica->sender)};
    replica_explain_pair(replica, state_update.problem, state_update.action);
    struct buffer body = {0};
    put_state_update(&body, &state_update);
    if (bytes_compare(buffer_bytes(&body), buffer_bytes(&session->posted)) == 0) {
        buffer_free(&body);
        return;
    }
    session->update_serial++;
    if (session->offer_serial == 0 ||
        !ticket_equal(state_update.ticket, session->state_update.ticket))
        session->offer_serial = session->update_serial;
    session_keep_state_update(replica, &state_update);
    buffer_free(&session->posted);
    session->posted = body;

    uint8_t serial[8];
    store_be64(serial, session->update_serial);
    replica->config.wire->send(replica->config.wire, MESSAGE_STATE_UPDATE,
                               (struct bytes){serial, sizeof(serial)}, buffer_bytes(&body));
}

int primary_receive(struct replica *replica, uint8_t type, struct reader *body)
{
    struct session *session = &replica->session;
    if (type == MESSAGE_CHECKPOINTED)
        return standby_receive(replica, body);
    if (type == MESSAGE_PROBE_REPLY)
        return pace_receive_reply(&replica->pace, replica_now_ms(replica), body);
    /* The last patches are acknowledged after the resync has ended. */
    if (type == MESSAGE_PATCH_ACK && session->phase == SESSION_STREAMING &&
        !replica->pipeline.peer_acked)
        return 0;
    if (type != MESSAGE_STATE_ACK)
        return sender_receive(replica->sender, type, body);
    uint64_t serial = get_u64(body);
    if (!reader_done(body) || serial == 0 || serial > session->update_serial)
        return -EPROTO;
    session->acked_serial = serial;
    if (serial >= session->offer_serial)
        role_offer_taken(replica_role(replica), session->state_update.ticket);
    return 0;
}

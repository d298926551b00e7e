/* The secondary's side of a session: carrying out the primary's plan. */
#include "fs/changemap.h"
#include "fs/snapshot.h"
#include "repl/internal.h"

static void start_streaming(struct replica *replica)
{
    struct session *session = &replica->session;
    struct meta *meta = &replica->meta;
    meta->history = session->plan.history;
    meta->partial = meta->damaged = false;
    if (!role_follow(replica_role(replica), session->plan.rank))
        return;
    primary_forget(replica);
    session->phase = SESSION_STREAMING;
    session->catch_up_osn = session->plan.last_osn;
    pipeline_follow(&replica->pipeline, session->plan.last_osn);
}

static void start_receiving(struct replica *replica)
{
    replica->session.phase = SESSION_RESYNCING;
    receiver_start(&replica->receiver, replica->config.host, replica->store, replica->config.wire);
}

/* Asks for a destage at the first call of a phase, and says whether it has finished. */
static bool destaged(struct replica *replica)
{
    struct session *session = &replica->session;
    if (!session->destage_asked)
        session->destage_number = store_destage(replica->store);
    session->destage_asked = !store_is_destaged(replica->store, session->destage_number);
    return !session->destage_asked;
}

/* The older copy is durable before the metadata says that the store is no longer whole. */
static void prepare(struct replica *replica)
{
    bool diverged = replica->session.plan.recovery.outcome == OUTCOME_DIVERGED;
    if (replica->pipeline.applied < replica->pipeline.last)
        return;
    if (!replica->session.destage_asked) {
        snapshot_take(replica->store, SNAPSHOT_RESYNC, 0);
        if (diverged)
            snapshot_take(replica->store, SNAPSHOT_DIVERGED, 0);
        progress_save(replica->store, &(struct progress){0});
    }
    if (!destaged(replica))
        return;
    replica->meta.partial = true;
    replica->meta.kept_diverged |= diverged;
    if (!role_follow(replica_role(replica), replica->role.record.rank))
        return;
    if (diverged)
        replica_event(replica, "this copy had diverged: what it held is kept for export");
    start_receiving(replica);
}

static void finish(struct replica *replica)
{
    struct session *session = &replica->session;
    receiver_run(&replica->receiver);
    if (replica->receiver.store != NULL) {
        if (!receiver_drained(&replica->receiver))
            return;
        receiver_stop(&replica->receiver);
        store_set_applied_osn(replica->store, session->plan.recovery.keep_osn);
    }
    if (!destaged(replica))
        return;
    struct error error;
    if (pipeline_restart(&replica->pipeline, &error) != 0) {
        replica_fail(replica, &error);
        return;
    }
    start_streaming(replica);

    struct buffer backlog = session->backlog;
    session->backlog = (struct buffer){0};
    struct reader reader = reader_of(buffer_bytes(&backlog));
    while (reader.left > 0 && session->phase == SESSION_STREAMING)
        session_dispatch(replica, get_bytes(&reader));
    buffer_free(&backlog);
}

void secondary_step(struct replica *replica)
{
    if (replica->session.phase == SESSION_PREPARING)
        prepare(replica);
    else if (replica->session.phase == SESSION_FINISHING)
        finish(replica);
}

static int carry_out(struct replica *replica)
{
    struct session *session = &replica->session;
    const struct meta *meta = &replica->meta;
    struct recovery recovery = session->plan.recovery;
    bool resync = outcome_is_resync(recovery.outcome);
    struct position position;
    session_position(replica, &position);
    if (!meta->partial &&
        (recovery.keep_osn < position.applied_osn || recovery.keep_osn > position.last_osn))
        return -EPROTO;
    if (resync ? recovery.outcome == OUTCOME_DIVERGED && meta->kept_diverged
               : !meta_is_whole(meta) || session->plan.last_osn < position.applied_osn)
        return -EPROTO;

    /* The primary has planned with a commit point that a crash here has set back. */
    if (!meta->partial &&
        pipeline_commit_traced(&replica->pipeline, recovery.keep_osn, replica->inherited_osn)) {
        session_end(replica, "this copy had applied operations that the primary would drop");
        return 0;
    }

    replica->outcome = recovery.outcome;
    replica_event(replica, "following the primary: %s", outcome_name(recovery.outcome));
    if (!meta->partial && recovery.keep_osn < position.last_osn)
        replica_event(replica, "dropping %llu logged operations that the primary lacks",
                      (unsigned long long)(position.last_osn - recovery.keep_osn));
    changemap_stop(replica->store);
    struct error error;
    if (resync && !role_hold(replica_role(replica), (struct ticket){0}))
        return 0;
    if (meta->partial) {
        start_receiving(replica);
    } else if (pipeline_truncate(&replica->pipeline, recovery.keep_osn, &error) != 0) {
        replica_fail(replica, &error);
    } else if (resync) {
        pipeline_commit(&replica->pipeline, recovery.keep_osn);
        session->phase = SESSION_PREPARING;
    } else {
        start_streaming(replica);
    }
    return 0;
}

static int receive_plan(struct replica *replica, uint8_t type, struct reader *body)
{
    struct session *session = &replica->session;
    bool in_turn = type == MESSAGE_RECOVERY_PLAN ? session->phase <= SESSION_WAITING
                                                 : session->phase == SESSION_RESYNCING;
    if (!in_turn || !get_recovery_plan(body, &session->plan) ||
        rank_compare(session->plan.rank, replica->role.record.rank) < 0)
        return -EPROTO;
    if (type == MESSAGE_RESYNC_END) {
        session->phase = SESSION_FINISHING;
        return session->plan.last_osn >= session->plan.recovery.keep_osn ? 0 : -EPROTO;
    }
    if (session->phase == SESSION_MEETING)
        session_establish(replica, session->plan.session);
    return session->plan.recovery.outcome != 0 ? carry_out(replica) : 0;
}

/* The state ack is a promise, so all that the state update asks for is durable first. */
static int receive_state_update(struct replica *replica, struct reader *body)
{
    struct session *session = &replica->session;
    struct state_update state_update;
    uint64_t serial = get_u64(body);
    bool streaming = session->phase == SESSION_STREAMING;
    if (!get_state_update(body, &state_update) ||
        (state_update.ticket.generation != 0 && !streaming))
        return -EPROTO;
    if ((!settings_equal(&state_update.settings, &replica->meta.settings) &&
         !replica_adopt_settings(replica, &state_update.settings)) ||
        !role_hold(replica_role(replica), state_update.ticket))
        return 0;
    if (state_update.verified && streaming)
        snapshot_drop(replica->store, SNAPSHOT_RESYNC);
    session_keep_state_update(replica, &state_update);

    /* The settings may name another witness, and what was said of the old one is void. */
    failover_post_report(replica);
    struct buffer ack = {0};
    put_u64(&ack, serial);
    wire_send(replica->config.wire, MESSAGE_STATE_ACK, &ack);
    return 0;
}

int secondary_receive(struct replica *replica, uint8_t type, struct reader *body)
{
    if (type == MESSAGE_RECOVERY_PLAN || type == MESSAGE_RESYNC_END)
        return receive_plan(replica, type, body);
    if (type == MESSAGE_PROBE)
        return pace_answer_probe(replica->config.wire, body);
    if (type == MESSAGE_STATE_UPDATE)
        return receive_state_update(replica, body);
    if ((type == MESSAGE_PATCH || type == MESSAGE_RESYNC_QUERY) &&
        replica->session.phase == SESSION_RESYNCING)
        return receiver_receive(&replica->receiver, type, body);
    return -EPROTO;
}

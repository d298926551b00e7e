#include "repl/peer/secondary.h"

#include "fs/changemap.h"
#include "fs/snapshot.h"
#include "repl/content.h"
#include "repl/copy.h"
#include "repl/failover.h"
#include "repl/peer/primary.h"
#include "repl/peer/route.h"
#include "repl/peer/session.h"
#include "repl/serving.h"
#include "repl/tick.h"
#include "resync/progress.h"

#define FULL_RETRY_MS 30000
#define FULL_GROWTH_BYTES (256 * KIB)

static struct secondary *own(struct replica *replica)
{
    return (struct secondary *)replica->secondary;
}

void secondary_session_ended(struct replica *replica)
{
    struct secondary *secondary = own(replica);
    receiver_stop(&secondary->receiver);
    buffer_free(&secondary->stream.backlog);
    secondary->stream = (struct secondary_stream){0};
}

static void start_streaming(struct replica *replica)
{
    const struct recovery_plan *plan = &replica->secondary->stream.plan;
    if (!copy_follow(replica, &plan->history, plan->rank))
        return;
    primary_forget(replica);
    session_enter(replica, SESSION_STREAMING);
    pipeline_follow(&replica->pipeline, plan->last_osn);
}

static void start_receiving(struct replica *replica)
{
    ASSERT(replica->meta->partial && replica->pipeline.mode == PIPELINE_HELD);
    session_enter(replica, SESSION_RESYNCING);
    receiver_start(&own(replica)->receiver, replica->config.host, replica->store,
                   replica->config.wire);
}

/* Asks for a destage at the first call of a phase, and says whether it has finished. */
static bool destaged(struct replica *replica)
{
    struct secondary_stream *stream = &own(replica)->stream;
    if (!stream->destage_asked)
        stream->destage_number = store_destage(replica->store);
    stream->destage_asked = !store_is_destaged(replica->store, stream->destage_number);
    return !stream->destage_asked;
}

/* The older copy is durable before the metadata says that the store is no longer whole. */
static void prepare(struct replica *replica)
{
    bool diverged = replica->secondary->stream.plan.recovery.outcome == OUTCOME_DIVERGED;
    if (replica->pipeline.applied < replica->pipeline.last)
        return;
    if (!replica->secondary->stream.destage_asked) {
        snapshot_take(replica->store, SNAPSHOT_RESYNC, 0);
        if (diverged)
            snapshot_take(replica->store, SNAPSHOT_DIVERGED, 0);
        progress_save(replica->store, &(struct progress){0});
    }
    if (!destaged(replica))
        return;
    if (!copy_begin_resync(replica, diverged))
        return;
    if (diverged)
        replica_event(replica, "this copy had diverged: what it held is kept for export");
    start_receiving(replica);
}

void secondary_run_resync(struct replica *replica)
{
    receiver_run(&own(replica)->receiver);
}

int secondary_defer(struct replica *replica, struct bytes message)
{
    struct buffer *backlog = &own(replica)->stream.backlog;
    ASSERT(replica->session->phase == SESSION_FINISHING);
    if (backlog->size > 2 * PIPELINE_WINDOW_BYTES)
        return -EPROTO;
    put_bytes(backlog, message);
    return 0;
}

static void finish(struct replica *replica)
{
    struct secondary_stream *stream = &own(replica)->stream;
    secondary_run_resync(replica);
    if (replica->secondary->receiver.store != NULL) {
        if (!receiver_drained(&own(replica)->receiver))
            return;
        receiver_stop(&own(replica)->receiver);
        store_set_applied_osn(replica->store, stream->plan.recovery.keep_osn);
    }
    if (!destaged(replica))
        return;
    struct error error;
    if (pipeline_restart(&replica->pipeline, &error) != 0) {
        copy_fail(replica, &error);
        return;
    }
    start_streaming(replica);

    struct buffer backlog = stream->backlog;
    stream->backlog = (struct buffer){0};
    struct reader reader = reader_of(buffer_bytes(&backlog));
    while (reader.left > 0 && replica->session->phase == SESSION_STREAMING)
        route_message(replica, get_bytes(&reader));
    buffer_free(&backlog);
}

void secondary_step(struct replica *replica)
{
    ASSERT(session_established(replica) && !replica->session->as_primary);
    if (replica->session->phase == SESSION_PREPARING)
        prepare(replica);
    else if (replica->session->phase == SESSION_FINISHING)
        finish(replica);
    if (replica->session->phase == SESSION_STREAMING &&
        replica->pipeline.durable >= replica->secondary->stream.plan.last_osn)
        copy_forget_tear(replica);
}

static int carry_out(struct replica *replica)
{
    struct secondary_stream *stream = &own(replica)->stream;
    const struct meta *meta = replica->meta;
    struct recovery recovery = stream->plan.recovery;
    bool resync = outcome_is_resync(recovery.outcome);
    struct position position;
    session_position(replica, &position);
    if (!meta->partial &&
        (recovery.keep_osn < position.applied_osn || recovery.keep_osn > position.last_osn))
        return -EPROTO;
    if (resync ? recovery.outcome == OUTCOME_DIVERGED && meta->kept_diverged
               : !meta_is_whole(meta) || stream->plan.last_osn < position.applied_osn)
        return -EPROTO;

    /* The primary has planned with a commit point that a crash here has set back. */
    if (!meta->partial && pipeline_commit_traced(&replica->pipeline, recovery.keep_osn,
                                                 replica->content->inherited_osn)) {
        session_end(replica, "this copy had applied operations that the primary would drop");
        return 0;
    }

    session_note_outcome(replica, recovery.outcome);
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
        copy_fail(replica, &error);
    } else if (resync) {
        pipeline_commit(&replica->pipeline, recovery.keep_osn);
        session_enter(replica, SESSION_PREPARING);
    } else {
        start_streaming(replica);
    }
    return 0;
}

static int receive_plan(struct replica *replica, uint8_t type, struct reader *body)
{
    struct secondary_stream *stream = &own(replica)->stream;
    bool in_turn = type == MESSAGE_RECOVERY_PLAN ? replica->session->phase <= SESSION_WAITING
                                                 : replica->session->phase == SESSION_RESYNCING;
    if (!in_turn || !get_recovery_plan(body, &stream->plan) ||
        rank_compare(stream->plan.rank, replica->role.record.rank) < 0)
        return -EPROTO;
    if (type == MESSAGE_RESYNC_END) {
        session_enter(replica, SESSION_FINISHING);
        return stream->plan.last_osn >= stream->plan.recovery.keep_osn ? 0 : -EPROTO;
    }
    if (replica->session->phase == SESSION_MEETING)
        session_establish(replica, stream->plan.session);
    return stream->plan.recovery.outcome != 0 ? carry_out(replica) : 0;
}

/* The state ack is a promise, so all that the state update asks for is durable first. */
static int receive_state_update(struct replica *replica, struct reader *body)
{
    struct state_update update;
    uint64_t serial = get_u64(body);
    bool streaming = replica->session->phase == SESSION_STREAMING;
    if (!get_state_update(body, &update) || (update.ticket.generation != 0 && !streaming))
        return -EPROTO;
    if ((!settings_equal(&update.settings, &replica->meta->settings) &&
         !copy_adopt_settings(replica, &update.settings)) ||
        !role_hold(replica_role(replica), update.ticket))
        return 0;
    if (update.verified && streaming)
        snapshot_drop(replica->store, SNAPSHOT_RESYNC);
    session_keep_state_update(replica, &update);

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
        replica->session->phase == SESSION_RESYNCING)
        return receiver_receive(&own(replica)->receiver, type, body);
    return -EPROTO;
}

/* A full disk */

static uint64_t free_bytes(struct replica *replica)
{
    struct disk_space space = {0};
    store_space(replica->store, &space);
    return space.free_bytes;
}

/* Progress that names no map is saved first: with none at all, a copy that lacks its older copy
 * would pass for one that has restored it. */
static void give_up_older_copy(struct replica *replica)
{
    struct snapshot_info older;
    struct progress progress;
    snapshot_describe(replica->store, SNAPSHOT_RESYNC, &older);
    progress_load(replica->store, &progress);
    if (!older.exists)
        return;
    if (progress.map == 0 && replica->meta->partial)
        progress_save(replica->store, &(struct progress){.map = MAP_UNKNOWN});
    snapshot_drop(replica->store, SNAPSHOT_RESYNC);
    replica_event(replica, "there is no room to keep the older copy, so the resync goes on without "
                           "it: until that ends, this copy cannot be promoted");
    own(replica)->full_until_ms = replica_now_ms(replica);
}

void secondary_note_full(struct replica *replica)
{
    own(replica)->full = true;
    own(replica)->full_free_bytes = free_bytes(replica);
    own(replica)->full_until_ms = replica_now_ms(replica) + FULL_RETRY_MS;
    give_up_older_copy(replica);
}

void secondary_forget_full(struct replica *replica)
{
    own(replica)->full = false;
}

void secondary_watch_space(struct replica *replica)
{
    if (!replica->secondary->full || replica->copy->failed ||
        (store_regains_space(replica->store) && !replica_is_primary(replica)))
        return;
    uint64_t free_now = free_bytes(replica);
    own(replica)->full_free_bytes = MIN(replica->secondary->full_free_bytes, free_now);
    if (replica_is_primary(replica) ||
        replica_now_ms(replica) >= replica->secondary->full_until_ms ||
        free_now >= replica->secondary->full_free_bytes + FULL_GROWTH_BYTES) {
        secondary_forget_full(replica);
        if (!replica_is_primary(replica))
            session_end(replica, "trying again, since the disk may have room now");
    }
}

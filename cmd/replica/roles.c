/* The commands that move the primary role: switchover, promote and stop. */
#include "cmd/replica/internal.h"
#include "fs/snapshot.h"

#define SWITCHOVER_TIMEOUT_MS 10000
#define STOP_HANDOVER_TIMEOUT_MS 4000
#define PROMOTE_TIMEOUT_MS 60000
#define CACHE_MARGIN_MS 15 /* the kernel's timeouts are only as fine as its clock tick */

enum stage {
    STAGE_START,
    STAGE_EXPIRING_CACHES,
    STAGE_DRAINING,
    STAGE_YIELDED,
    STAGE_STOPPED,
    STAGE_DESTAGING,
    STAGE_AWAITING_WITNESS,
    STAGE_FORCING,
    STAGE_FORCED,
};

static bool can_hand_over(struct replica *replica)
{
    return replica_is_serving(replica) && replica_standing(replica)->situation.peer_current &&
           !replica->standing.record.wrote_alone && !error_is_set(&replica->session.ending);
}

/* Clients are served until no cached answer can outlive the role, and pause only for the drain. */
static int hand_over(struct replica *replica, struct command *command)
{
    const struct pipeline *pipeline = &replica->pipeline;
    if (!replica_is_primary(replica))
        command->stage = STAGE_YIELDED;
    if (command->stage == STAGE_YIELDED) {
        if (session_established(replica) && !replica->session.as_primary)
            return 0;
        if (command_is_overdue(replica, command) || replica_is_primary(replica) || replica->failed)
            return error_set(&command->error, -ETIMEDOUT, "the peer has not taken over yet");
        return COMMAND_PENDING;
    }

    if (!can_hand_over(replica) || command_is_overdue(replica, command))
        return error_set(&command->error, -EBUSY, "the peer did not stay in sync; nothing changed");
    replica->service.no_caching = true;
    if (replica_now_ms(replica) >= replica->service.cached_until_ms + CACHE_MARGIN_MS)
        command->stage = STAGE_DRAINING;
    if (command->stage == STAGE_DRAINING) {
        replica->paused = true;
        if (pipeline->applied == pipeline->last && pipeline->peer_durable >= pipeline->last) {
            pipeline_tell_commit(&replica->pipeline);
            standing_step_down(replica_standing(replica), true, "handing over to the peer");
        }
    }
    return COMMAND_PENDING;
}

int switchover_step(struct replica *replica, struct command *command)
{
    if (command->stage == STAGE_START) {
        if (!replica->meta.paired)
            return command_refuse_unpaired(command);
        if (!can_hand_over(replica))
            return command_refuse_out_of_sync(replica, command, "a switchover");
        command_enter(replica, command, STAGE_EXPIRING_CACHES, SWITCHOVER_TIMEOUT_MS);
    }
    if (replica->stopped)
        return command_refuse_stopping(command);
    return hand_over(replica, command);
}

/* Stopping */

static bool storage_idle(const struct replica *replica)
{
    return replica->store == NULL || (store_idle(replica->store) && nvlog_idle(replica->log) &&
                                      integrity_idle(replica->integrity));
}

int stop_step(struct replica *replica, struct command *command)
{
    if (command->stage == STAGE_START) {
        bool handing_over = can_hand_over(replica) && !replica->stopping;
        replica->stopping = true;
        command_enter(replica, command, handing_over ? STAGE_EXPIRING_CACHES : STAGE_STOPPED,
                      STOP_HANDOVER_TIMEOUT_MS);
    }
    if (command->stage < STAGE_STOPPED) {
        if (hand_over(replica, command) == COMMAND_PENDING)
            return COMMAND_PENDING;
        command->error = (struct error){0};
        command->stage = STAGE_STOPPED;
    }
    if (!replica->stopped) {
        replica->stopped = true;
        replica_attend(replica);
        return COMMAND_PENDING;
    }
    if (command->stage == STAGE_STOPPED) {
        if (session_established(replica))
            session_say_goodbye(replica, GOODBYE_STOPPING);
        session_end(replica, "this node is stopping");
        command->stage = STAGE_DESTAGING;
        if (!replica->failed) {
            integrity_stop(replica->integrity);
            store_destage(replica->store);
        }
    }
    if (replica->store != NULL && !nvlog_idle(replica->log))
        nvlog_flush(replica->log);
    return storage_idle(replica) && commands_only_stop(replica) ? 0 : COMMAND_PENDING;
}

/* Promoting */

static int refuse_promotion(struct replica *replica, struct command *command)
{
    const char *why = "the peer may have acknowledged operations that this copy lacks";
    if (replica->meta.partial)
        why = "a resync has not finished, so this copy would go back to its state before it";
    else if (replica->meta.damaged)
        why = "this copy's log has lost records";
    else if (standing_has_ticket(&replica->standing) &&
             !standing_witness_reachable(&replica->standing))
        why = "neither the peer nor the witness answers, so the peer may be serving";
    return error_set(&command->error, -EBUSY,
                     "%s. Make sure that the other node is down, and add --accept-data-loss", why);
}

static int start_promotion(struct replica *replica, struct command *command)
{
    bool from_standby = (command->flags & COMMAND_FROM_STANDBY) != 0;
    if (from_standby && !replica->standby.shown)
        return error_set(&command->error, -EBUSY, "this node has no standby view");
    if (from_standby && replica->meta.partial)
        return error_set(&command->error, -EBUSY, "a resync has not finished");
    if (replica_is_serving(replica) && !from_standby)
        return 0;
    if ((command->flags & COMMAND_ACCEPT_DATA_LOSS) != 0) {
        command_enter(replica, command, STAGE_FORCING, PROMOTE_TIMEOUT_MS);
        return COMMAND_PENDING;
    }
    if (from_standby)
        return error_set(&command->error, -EBUSY,
                         "the view lacks all that was acknowledged since its checkpoint; add "
                         "--accept-data-loss");
    /* Where it is safe, the takeover needs only time. */
    bool hopeful = replica_standing(replica)->situation.has_witness &&
                   (replica_is_primary(replica) || standing_has_ticket(&replica->standing));
    command_enter(replica, command, STAGE_AWAITING_WITNESS,
                  hopeful ? 2 * replica->meta.settings.peer_timeout_ms : 0);
    return COMMAND_PENDING;
}

static int restore(struct replica *replica, enum snapshot_kind kind, uint64_t osn,
                   struct error *error)
{
    int result = snapshot_restore(replica->store, kind, osn, error);
    /* A restore that has begun and cannot end has failed the store. A refusal changes nothing. */
    if (result == 0 && (result = pipeline_restart(&replica->pipeline, error)) != 0)
        replica_fail(replica, error);
    return result;
}

/* A resync that did not finish is undone. */
static int restore_older_copy(struct replica *replica, struct error *error)
{
    struct snapshot_info older;
    snapshot_describe(replica->store, SNAPSHOT_RESYNC, &older);
    if (!older.exists)
        return error_set(error, -EBUSY, "this copy was never complete: its first sync did not end");
    struct progress progress;
    progress_load(replica->store, &progress);
    progress_save(replica->store, &(struct progress){0});
    int result = restore(replica, SNAPSHOT_RESYNC, older.osn, error);
    if (result != 0 && !replica->failed)
        progress_save(replica->store, &progress);
    return result;
}

/* The view becomes the state at the next OSN. The change map takes in how it differs, and the
 * metadata says beforehand what a store at that OSN means, which makes the step atomic. */
static int restore_standby_view(struct replica *replica, struct error *error)
{
    struct snapshot_info view;
    snapshot_describe(replica->store, SNAPSHOT_STANDBY, &view);
    if (!view.exists || view.ended != 0) {
        snapshot_drop(replica->store, SNAPSHOT_STANDBY);
        return error_set(error, -EBUSY, "the standby view has ended: %s", view.cause.text);
    }
    replica->meta.promoting_osn = replica->pipeline.last + 1;
    if (!replica_save(replica))
        return error_set(error, -EIO, "%s", replica->failure.text);
    int result = restore(replica, SNAPSHOT_STANDBY, replica->meta.promoting_osn, error);
    if (result != 0 && !replica->failed) {
        standby_end(replica, error);
        replica->meta.promoting_osn = 0;
        replica_save(replica);
    }
    return result;
}

static int force(struct replica *replica, struct command *command)
{
    struct pipeline *pipeline = &replica->pipeline;
    bool from_standby = (command->flags & COMMAND_FROM_STANDBY) != 0;
    if (replica_is_serving(replica) && !from_standby)
        return 0;

    session_end(replica, "this copy is being promoted");
    replica->promoting = true;
    if (from_standby) {
        /* This node may have taken over by itself; then its clients go first. */
        if (replica->front_ends_up)
            return COMMAND_PENDING;
        pipeline_hold(pipeline);
        standby_hide(replica);
        replica_track_changes(replica);
        pipeline_commit(pipeline, pipeline->last);
    }
    bool restores = from_standby || replica->meta.partial;
    if (replica->log_void ||
        (restores && (!storage_idle(replica) || pipeline->applied < pipeline->last)))
        return COMMAND_PENDING;

    int result = 0;
    if (from_standby)
        result = restore_standby_view(replica, &command->error);
    else if (replica->meta.partial)
        result = restore_older_copy(replica, &command->error);
    if (result != 0)
        return result;
    standing_force(replica_standing(replica));
    replica->promoting = false;
    command->stage = STAGE_FORCED;
    return COMMAND_PENDING;
}

static int give_up_promotion(struct replica *replica, struct command *command)
{
    if (command->stage == STAGE_AWAITING_WITNESS)
        return refuse_promotion(replica, command);
    if (command->stage == STAGE_FORCED)
        return error_set(&command->error, -ETIMEDOUT, "this node does not serve yet");
    error_set(&command->error, 0,
              "the promotion was given up: the disk is full or does not answer");
    if ((command->flags & COMMAND_FROM_STANDBY) != 0)
        standby_end(replica, &command->error);
    return -ETIMEDOUT;
}

int promote_step(struct replica *replica, struct command *command)
{
    if (command->stage == STAGE_START) {
        int result = start_promotion(replica, command);
        if (result != COMMAND_PENDING)
            return result;
    }
    if (replica->failed)
        return command_report_failure(replica, command);
    if (replica->stopping)
        return command_refuse_stopping(command);
    if (command->stage != STAGE_FORCING && replica_is_serving(replica))
        return 0;
    if (command_is_overdue(replica, command))
        return give_up_promotion(replica, command);
    return command->stage == STAGE_FORCING ? force(replica, command) : COMMAND_PENDING;
}

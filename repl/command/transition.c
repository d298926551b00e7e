#include "repl/command/transition.h"

#include "fs/records.h"
#include "fs/snapshot.h"
#include "repl/command/commands.h"
#include "repl/content.h"
#include "repl/copy.h"
#include "repl/failover.h"
#include "repl/peer/primary.h"
#include "repl/peer/session.h"
#include "repl/serving.h"
#include "repl/standby.h"
#include "repl/tick.h"
#include "resync/progress.h"

#define SWITCHOVER_TIMEOUT_MS 10000
#define STOP_HANDOVER_TIMEOUT_MS 4000
#define RETURN_TICKET_TIMEOUT_MS 2000
/* After this long a handover does without the witness. */
#define WITNESS_WAIT_MS 1000
#define PROMOTE_TIMEOUT_MS 60000
#define CACHE_MARGIN_MS 15 /* the kernel's timeouts are only as fine as its clock tick */

enum role_stage {
    STAGE_START,
    STAGE_OFFERING,
    STAGE_DRAINING,
    STAGE_SWAPPING,
    STAGE_YIELDING,
    STAGE_HANDED_OVER,
    STAGE_RETURNING_TICKET,
    STAGE_STOPPED,
    STAGE_DESTAGING,
    STAGE_AWAITING_WITNESS,
    STAGE_FORCING,
    STAGE_FORCED,
};

static struct transition *own(struct replica *replica)
{
    return (struct transition *)replica->transition;
}

void transition_reset(struct replica *replica)
{
    struct transition *transition = own(replica);
    transition->offering = transition->paused = transition->handing_over = false;
    transition->promoting = false;
    service_allow_caching(&replica->service, true);
}

void transition_pause(struct replica *replica)
{
    own(replica)->paused = true;
}

static bool can_hand_over(struct replica *replica)
{
    return replica_is_serving(replica) && replica_role(replica)->inputs.peer_current &&
           !replica->role.record.wrote_alone && !error_is_set(&replica->session->ending);
}

/* A stage that asks for a state ack ends only when the peer has shown that it is still there. */
static void advance(struct replica *replica, struct command *command, enum role_stage stage)
{
    command->stage = stage;
    command->staged_ms = replica_now_ms(replica);
    command->session = replica->session->number;
    command->serial = primary_ask_ack(replica);
}

/* Clients are served until no cached answer can outlive the role, and pause only for the drain. The
 * role then moves by a swap at the witness, after which either copy can still win without the
 * other. Failing that this copy yields, and from then on needs its peer. */
static void step_handover(struct replica *replica, struct command *command)
{
    const struct pipeline *pipeline = &replica->pipeline;
    struct role_state *role = replica_role(replica);
    uint64_t now_ms = role->inputs.now_ms;
    bool may_swap = role->inputs.peer_adopts && role_peer_holds_ticket(role);
    bool answered = replica->primary->stream.acked_serial >= command->serial;
    bool drained = pipeline->applied == pipeline->last && pipeline->peer_durable >= pipeline->last;
    /* The witness is asked only after the peer's answer. A slow peer is no reason to rely on it. */
    if (command->stage == STAGE_SWAPPING && !answered)
        command->staged_ms = now_ms;
    bool witness_is_late = now_ms >= command->staged_ms + WITNESS_WAIT_MS;

    if (command->stage == STAGE_OFFERING && answered &&
        now_ms >= replica->service.cached_until_ms + CACHE_MARGIN_MS &&
        (role_failover_is_settled(role) || witness_is_late))
        command->stage = STAGE_DRAINING;
    if (command->stage == STAGE_DRAINING && drained) {
        pipeline_tell_commit(&replica->pipeline);
        advance(replica, command, may_swap ? STAGE_SWAPPING : STAGE_YIELDING);
    } else if (command->stage == STAGE_SWAPPING && (!may_swap || witness_is_late)) {
        advance(replica, command, STAGE_YIELDING);
    } else if (command->stage == STAGE_YIELDING && answered) {
        role_step_down(role, true, "handing over to the peer");
    }
    service_allow_caching(&replica->service, false);
    own(replica)->offering = true;
    own(replica)->paused |= command->stage >= STAGE_DRAINING;
    own(replica)->handing_over |= command->stage == STAGE_SWAPPING &&
                                  replica->primary->stream.acked_serial >= command->serial;
}

static int await_takeover(struct replica *replica, struct command *command)
{
    command->stage = STAGE_HANDED_OVER;
    if (session_established(replica) && !replica->session->as_primary)
        return 0;
    if (replica_is_primary(replica))
        return error_set(&command->error, -ETIMEDOUT,
                         "the peer did not take over, so this node goes on");
    if (command_is_overdue(replica, command) || replica->copy->failed)
        return error_set(&command->error, -ETIMEDOUT, "the peer has not taken over yet");
    return COMMAND_PENDING;
}

static int hand_over(struct replica *replica, struct command *command)
{
    if (!replica_is_primary(replica) || command->stage == STAGE_HANDED_OVER)
        return await_takeover(replica, command);
    /* A node that stops leaves its clients nothing, so any peer that stays is better. */
    const struct fitness_report *peer = &replica->failover->reports.peer;
    const char *unfit = fitness_why_not_serve(peer);
    if (unfit != NULL && (!replica->transition->stopping || peer->stopping))
        return error_set(&command->error, -EBUSY, "the peer cannot serve: %s", unfit);
    if (!can_hand_over(replica) || command->session != replica->session->number ||
        command_is_overdue(replica, command))
        return error_set(&command->error, -EBUSY, "the peer did not stay in sync; nothing changed");
    step_handover(replica, command);
    return COMMAND_PENDING;
}

static void begin_handover(struct replica *replica, struct command *command, uint64_t timeout_ms)
{
    command_enter(replica, command, STAGE_OFFERING, timeout_ms);
    advance(replica, command, STAGE_OFFERING);
}

int switchover_step(struct replica *replica, struct command *command)
{
    if (command->stage == STAGE_START) {
        if (!replica->meta->paired)
            return command_refuse_unpaired(command);
        if (!can_hand_over(replica))
            return command_refuse_out_of_sync(replica, command, "a switchover");
        begin_handover(replica, command, SWITCHOVER_TIMEOUT_MS);
    }
    if (replica->transition->stopped)
        return command_refuse_stopping(command);
    return hand_over(replica, command);
}

/* Stopping */

/* The primary hears that this node stops, takes its ticket back and hangs up. It then needs no
 * witness to go on. */
static bool is_returning_ticket(const struct replica *replica, const struct command *command)
{
    return session_established(replica) && !replica_is_primary(replica) &&
           session_has_feature(replica, FEATURE_FITNESS) &&
           command->session == replica->session->number && !command_is_overdue(replica, command);
}

int stop_step(struct replica *replica, struct command *command)
{
    if (command->stage == STAGE_START) {
        if (replica->transition->stopping)
            command->stage = STAGE_STOPPED;
        else if (can_hand_over(replica))
            begin_handover(replica, command, STOP_HANDOVER_TIMEOUT_MS);
        else
            command_enter(replica, command, STAGE_HANDED_OVER, 0);
        own(replica)->stopping = true;
    }
    if (command->stage < STAGE_RETURNING_TICKET) {
        if (hand_over(replica, command) == COMMAND_PENDING)
            return COMMAND_PENDING;
        command->error = (struct error){0};
        command->session = replica->session->number;
        command_enter(replica, command, STAGE_RETURNING_TICKET, RETURN_TICKET_TIMEOUT_MS);
    }
    if (command->stage == STAGE_RETURNING_TICKET) {
        if (is_returning_ticket(replica, command))
            return COMMAND_PENDING;
        command->stage = STAGE_STOPPED;
    }
    if (!replica->transition->stopped) {
        own(replica)->stopped = true;
        replica_attend(replica);
        return COMMAND_PENDING;
    }
    if (command->stage == STAGE_STOPPED) {
        if (session_established(replica))
            session_say_goodbye(replica, GOODBYE_STOPPING);
        session_end(replica, "this node is stopping");
        command->stage = STAGE_DESTAGING;
        if (!replica->copy->failed) {
            integrity_stop(replica->integrity);
            store_destage(replica->store);
        }
    }
    if (replica->store != NULL) {
        records_flush(replica->store);
        nvlog_flush(replica->log);
    }
    return content_idle(replica) && fitness_idle(&replica->failover->fitness) &&
                   commands_only_stop(replica)
               ? 0
               : COMMAND_PENDING;
}

/* Promoting */

static int refuse_promotion(struct replica *replica, struct command *command)
{
    const char *why = "the peer may have acknowledged operations that this copy lacks";
    if (replica->meta->partial)
        why = "a resync has not finished, so this copy would go back to its state before it";
    else if (replica->meta->damaged)
        why = "this copy's log has lost records";
    else if (role_has_ticket(&replica->role) && !role_witness_reachable(&replica->role))
        why = "neither the peer nor the witness answers, so the peer may be serving";
    return error_set(&command->error, -EBUSY,
                     "%s. Make sure that the other node is down, and add --accept-data-loss", why);
}

static int start_promotion(struct replica *replica, struct command *command)
{
    bool from_standby = (command->flags & COMMAND_FROM_STANDBY) != 0;
    if (from_standby && !replica->standby->shown)
        return error_set(&command->error, -EBUSY, "this node has no standby view");
    if (from_standby && replica->meta->partial)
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
    bool hopeful = replica_role(replica)->inputs.has_witness &&
                   (replica_is_primary(replica) || role_has_ticket(&replica->role));
    command_enter(replica, command, STAGE_AWAITING_WITNESS,
                  hopeful ? 2 * replica->meta->settings.peer_timeout_ms : 0);
    return COMMAND_PENDING;
}

static int restore(struct replica *replica, enum snapshot_kind kind, uint64_t osn,
                   struct error *error)
{
    ASSERT(replica->session->phase == SESSION_DOWN && !replica->serving->front_ends_up);
    int result = snapshot_restore(replica->store, kind, osn, error);
    /* A restore that has begun and cannot end has failed the store. A refusal changes nothing. */
    if (result == 0 && (result = pipeline_restart(&replica->pipeline, error)) != 0)
        copy_fail(replica, error);
    return result;
}

/* A resync that did not finish is undone. */
static int restore_older_copy(struct replica *replica, struct error *error)
{
    struct snapshot_info older;
    snapshot_describe(replica->store, SNAPSHOT_RESYNC, &older);
    if (!older.exists)
        return error_set(error, -EBUSY,
                         "this copy is not complete: its first sync did not end, or its resync had "
                         "no room to keep the older copy");
    struct progress progress;
    progress_load(replica->store, &progress);
    progress_save(replica->store, &(struct progress){0});
    int result = restore(replica, SNAPSHOT_RESYNC, older.osn, error);
    if (result != 0 && !replica->copy->failed)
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
    if (!copy_set_promoting_osn(replica, replica->pipeline.last + 1))
        return error_set(error, -EIO, "%s", replica->copy->failure.text);
    int result = restore(replica, SNAPSHOT_STANDBY, replica->meta->promoting_osn, error);
    if (result != 0 && !replica->copy->failed) {
        standby_end(replica, error);
        copy_set_promoting_osn(replica, 0);
    }
    return result;
}

static int force(struct replica *replica, struct command *command)
{
    struct pipeline *pipeline = &replica->pipeline;
    bool from_standby = (command->flags & COMMAND_FROM_STANDBY) != 0;
    if (replica_is_serving(replica) && !from_standby)
        return 0;

    bool uncontested = (command->flags & COMMAND_UNCONTESTED) != 0;
    if (uncontested && !replica_is_primary(replica))
        return error_set(&command->error, -EBUSY, "this node is not the primary");
    session_end(replica, "this copy is being promoted");
    /* With no session, a primary goes on alone in the usual way, or finds that it has lost. */
    if (uncontested && !role_is_alone(&replica->role))
        return COMMAND_PENDING;
    own(replica)->promoting = true;
    if (from_standby) {
        /* This node may have taken over by itself; then its clients go first. */
        if (replica->serving->front_ends_up)
            return COMMAND_PENDING;
        pipeline_hold(pipeline);
        standby_hide(replica);
        content_track_changes(replica);
        pipeline_commit(pipeline, pipeline->last);
    }
    bool restores = from_standby || replica->meta->partial;
    if (replica->content->log_void ||
        (restores && (!content_idle(replica) || pipeline->applied < pipeline->last)))
        return COMMAND_PENDING;

    int result = 0;
    if (from_standby)
        result = restore_standby_view(replica, &command->error);
    else if (replica->meta->partial)
        result = restore_older_copy(replica, &command->error);
    if (result != 0)
        return result;
    role_force(replica_role(replica));
    own(replica)->promoting = false;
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
    if (replica->copy->failed)
        return command_report_failure(replica, command);
    if (replica->transition->stopping)
        return command_refuse_stopping(command);
    if (command->stage != STAGE_FORCING && replica_is_serving(replica))
        return 0;
    if (command_is_overdue(replica, command))
        return give_up_promotion(replica, command);
    return command->stage == STAGE_FORCING ? force(replica, command) : COMMAND_PENDING;
}

#include "repl/peer/session.h"

#include "repl/checkpoint.h"
#include "repl/command/transition.h"
#include "repl/content.h"
#include "repl/copy.h"
#include "repl/failover.h"
#include "repl/peer/primary.h"
#include "repl/peer/secondary.h"
#include "repl/prefill.h"
#include "repl/serving.h"
#include "repl/tick.h"
#include "resync/progress.h"

#define MEETING_TIMEOUTS 2 /* a meeting that leads nowhere is repeated on a new connection */
#define REPLACED_WITHIN_MS 20
#define REPLACEMENT_GRACE_MS 200
#define REDIAL_GRACE_MS 600
#define GRACE_INTERVAL_MS 3000

static struct session *own(struct replica *replica)
{
    return (struct session *)replica->session;
}

static bool may_enter(const struct session *session, enum session_phase next)
{
    enum session_phase now = session->phase;
    switch (next) {
    case SESSION_DOWN:
        return now != SESSION_DOWN;
    case SESSION_MEETING:
        return now == SESSION_DOWN;
    case SESSION_WAITING:
        return now == SESSION_MEETING && session->greeted && session->met;
    case SESSION_PREPARING:
        return now == SESSION_WAITING && !session->as_primary;
    case SESSION_RESYNCING:
        return now == SESSION_WAITING || now == SESSION_PREPARING;
    case SESSION_FINISHING:
        return now == SESSION_RESYNCING && !session->as_primary;
    case SESSION_STREAMING:
        return now == SESSION_WAITING ||
               now == (session->as_primary ? SESSION_RESYNCING : SESSION_FINISHING);
    }
    return false;
}

void session_enter(struct replica *replica, enum session_phase phase)
{
    ASSERT(may_enter(replica->session, phase));
    prefill_abort(replica, "the session with the primary has ended, or a new one has begun");
    own(replica)->phase = phase;
}

/* Both nodes dial, so a session that ends at once has probably met the other connection, and the
 * next dial is waited for. A peer whose sessions all end so must not keep the primary waiting. */
static void await_redial(struct replica *replica)
{
    struct session *session = own(replica);
    uint64_t now_ms = replica_now_ms(replica);
    if (now_ms >= session->since_ms + REPLACEMENT_GRACE_MS || now_ms < session->next_grace_ms)
        return;
    session->next_grace_ms = now_ms + GRACE_INTERVAL_MS;
    role_await_peer(replica_role(replica),
                    MIN(REDIAL_GRACE_MS, replica->meta->settings.peer_timeout_ms));
}

static void close_session(struct replica *replica, const char *reason)
{
    struct session *session = own(replica);
    struct error cause;
    text_copy(cause.text, sizeof(cause.text), reason);
    bool was_established = session_established(replica);
    if (was_established) {
        failover_session_ends(replica);
        session->peer_trouble = cause;
        session->peer_seen_ms = replica_now_ms(replica);
        if (!replica->transition->stopping)
            replica_event(replica, "the session with the peer has ended: %s", cause.text);
        lease_take_part(&replica->lease, LEASE_IDLE, (struct id){0}, 0);
        role_peer_lost(&replica->role);
        await_redial(replica);
        primary_session_ended(replica);
        secondary_session_ended(replica);
        checkpoint_session_ended(replica);
        if (replica->pipeline.mode != PIPELINE_ALONE)
            pipeline_hold(&replica->pipeline);
    } else if (!session->met) {
        session->peer_trouble = cause;
    }
    session_enter(replica, SESSION_DOWN);
    *session =
        (struct session){session->number + 1,         session->peer_seen_ms,
                         session->peer_trouble,       .peer_too_old = session->peer_too_old,
                         .outcome = session->outcome, .next_grace_ms = session->next_grace_ms};
    if (was_established) {
        integrity_await_peer(replica->integrity, replica->meta->settings.peer_timeout_ms);
        integrity_set_connected(replica->integrity, false);
    }
    replica_attend(replica);
}

void session_end(struct replica *replica, const char *reason)
{
    if (replica->session->phase == SESSION_DOWN)
        return;
    close_session(replica, reason);
    replica->config.hang_up(replica->config.context);
}

void session_end_later(struct replica *replica, const char *reason)
{
    if (replica->session->phase != SESSION_DOWN)
        error_set(&own(replica)->ending, 0, "%s", reason);
    replica_attend(replica);
}

void session_say_goodbye(struct replica *replica, enum goodbye goodbye)
{
    struct buffer body = {0};
    put_u8(&body, goodbye);
    wire_send(replica->config.wire, MESSAGE_GOODBYE, &body);
}

void replica_disconnected(struct replica *replica, const char *reason)
{
    if (replica->session->phase != SESSION_DOWN)
        close_session(replica, reason);
    else
        error_set(&own(replica)->peer_trouble, 0, "%s", reason);
}

bool replica_accepts(const struct replica *replica, struct id copy, bool dialed)
{
    const struct meta *meta = replica->meta;
    if (!meta->paired || replica->transition->stopped || replica->transition->promoting ||
        id_equal(copy, meta->copy))
        return false;
    if (id_equal(copy, meta->peer.copy))
        return true;
    /* A new peer: the primary chooses it, once the old one can no longer take over. */
    if (replica_is_primary(replica))
        return dialed && !replica->copy->failed && role_is_alone(&replica->role);
    return !dialed && replica->session->phase == SESSION_DOWN;
}

void replica_connected(struct replica *replica, const struct replica_peer *peer, bool dialed)
{
    if (replica->session->phase != SESSION_DOWN)
        close_session(replica, "a new connection has replaced it");
    if (!replica_accepts(replica, peer->copy, dialed)) {
        replica->config.hang_up(replica->config.context);
        return;
    }
    struct session *session = own(replica);
    session_enter(replica, SESSION_MEETING);
    session->peer = *peer;
    session->dialed = dialed;
    session->since_ms = replica_now_ms(replica);
    /* Both nodes dial, so one connection may replace another at once. That is no outage. */
    if (session->since_ms < session->peer_seen_ms + REPLACED_WITHIN_MS)
        role_await_peer(replica_role(replica), REPLACEMENT_GRACE_MS);
    if (!dialed)
        copy_note_caller(replica, peer);
    replica_attend(replica);
}

/* Meeting */

void session_position(const struct replica *replica, struct position *position)
{
    const struct meta *meta = replica->meta;
    const struct pipeline *pipeline = &replica->pipeline;
    *position = (struct position){
        meta->history, pipeline->applied, pipeline->last, replica->role.record.wrote_alone,
        meta->partial, meta->damaged,     meta->torn_osn};
    /* A secondary goes on applying what it knows to be committed. */
    if (!replica_is_primary(replica))
        position->applied_osn = MAX(pipeline->applied, MIN(pipeline->commit, pipeline->last));
}

static void greet(struct replica *replica)
{
    struct session *session = own(replica);
    const struct role_inputs *inputs = &replica_role(replica)->inputs;
    bool primary = replica_is_primary(replica);
    /* A secondary's log must stand still: the plan may cut it. */
    if ((session->greeted && session->as_primary == primary) ||
        (!primary && !replica->copy->failed &&
         (replica->content->log_void || !pipeline_is_idle(&replica->pipeline))))
        return;

    /* The peer may take over at the word of such a copy, so its cached answers expire first. */
    if ((replica->copy->failed || !primary) && inputs->now_ms < replica->service.cached_until_ms)
        return;

    struct hello hello = {.role = {replica->role.record, .failed = replica->copy->failed,
                                   .has_witness = inputs->has_witness},
                          .kept_diverged = replica->meta->kept_diverged};
    session_position(replica, &hello.position);
    if (replica->copy->failed)
        text_copy(hello.refusal, sizeof(hello.refusal), replica->copy->failure.text);
    else if (replica->meta->partial)
        progress_load(replica->store, &hello.progress);
    if (replica->secondary->full && !replica->copy->failed)
        text_copy(hello.refusal, sizeof(hello.refusal), "its disk is full");
    struct buffer body = {0};
    put_hello(&body, &hello);
    wire_send(replica->config.wire, MESSAGE_HELLO, &body);
    session->greeted = true;
    session->as_primary = primary;
}

int session_receive_hello(struct replica *replica, struct reader *body)
{
    struct session *session = own(replica);
    if (session->phase != SESSION_MEETING || !get_hello(body, &session->hello))
        return -EPROTO;
    session->met = true;
    const struct hello *hello = &session->hello;
    if (hello->role.failed)
        error_set(&session->peer_trouble, 0, "its copy has failed: %s", hello->refusal);
    else if (!hello->role.record.primary && !replica_is_primary(replica))
        error_set(&session->peer_trouble, 0, "it is not the primary either");
    return 0;
}

static void meet(struct replica *replica)
{
    struct session *session = own(replica);
    const struct peer_role *peer = &session->hello.role;
    greet(replica);
    if (!session->greeted || !session->met || replica->copy->failed)
        return;
    if (!id_equal(session->peer.copy, replica->meta->peer.copy) && !replica_is_primary(replica)) {
        if (!peer->record.primary || rank_compare(peer->record.rank, replica->role.record.rank) < 0)
            session_end(replica, "a copy that is not this one's peer has called");
        return;
    }
    role_meet(replica_role(replica), peer);
    const struct role_inputs *inputs = &replica->role.inputs;
    bool unfit = inputs->hung || (inputs->giving_way && replica->failover->fitness.disk.sick);
    if (!replica_is_primary(replica) || !session->as_primary || peer->record.primary ||
        peer->failed || unfit)
        return;
    session->peer_too_old = !session_has_feature(replica, FEATURE_SNAPSHOTS) &&
                            posix_shares(store_staged(replica->store));
    if (!session->peer_too_old)
        primary_meet(replica);
}

bool session_has_feature(const struct replica *replica, uint32_t feature)
{
    return (replica->session->peer.features & feature) != 0;
}

static uint32_t remembered_features(const struct replica *replica)
{
    struct reader reader = reader_of(store_slot_get(replica->store, SLOT_PEER_FEATURES));
    bool same_peer = id_equal(get_id(&reader), replica->meta->peer.copy);
    uint32_t features = get_u32(&reader);
    return same_peer ? features : 0;
}

static void remember_features(struct replica *replica)
{
    if (remembered_features(replica) == replica->session->peer.features)
        return;
    struct buffer value = {0};
    put_id(&value, replica->session->peer.copy);
    put_u32(&value, replica->session->peer.features);
    store_slot_set(replica->store, SLOT_PEER_FEATURES, buffer_bytes(&value));
    buffer_free(&value);
    service_set_features(&replica->service, session_pair_features(replica));
}

uint32_t session_pair_features(const struct replica *replica)
{
    return replica->meta->paired ? remembered_features(replica) & FEATURES_ALL : FEATURES_ALL;
}

void session_run_lease(struct replica *replica)
{
    const struct session *session = replica->session;
    ASSERT(session_established(replica));
    lease_take_part(&replica->lease, session->as_primary ? LEASE_ASKING : LEASE_GRANTING,
                    session->id, (uint32_t)replica->meta->settings.peer_timeout_ms);
}

void session_establish(struct replica *replica, struct id id)
{
    struct session *session = own(replica);
    if (!id_equal(session->peer.copy, replica->meta->peer.copy))
        primary_forget(replica);
    copy_note_peer(replica, &session->peer, session->dialed);
    remember_features(replica);
    session_enter(replica, SESSION_WAITING);
    session->id = id;
    session->since_ms = replica_now_ms(replica);
    session->peer_trouble = (struct error){0};
    session_run_lease(replica);
    integrity_set_connected(replica->integrity, true);
    replica_attend(replica);
}

/* What the other parts have learnt */

void session_forget_peer(struct replica *replica)
{
    own(replica)->peer_seen_ms = replica_now_ms(replica);
    own(replica)->peer_too_old = false;
    own(replica)->peer_trouble = (struct error){0};
}

void session_note_outcome(struct replica *replica, enum outcome outcome)
{
    own(replica)->outcome = outcome;
}

void session_keep_state_update(struct replica *replica, const struct state_update *update)
{
    ASSERT(session_established(replica));
    if (update->state == STATE_IN_SYNC && replica->session->state_update.state != STATE_IN_SYNC)
        replica_event(replica, "in sync");
    own(replica)->state_update = *update;
}

void session_expect_resync(struct replica *replica)
{
    own(replica)->state_update.state = STATE_RESYNCING;
}

/* Watching */

/* Why the session must end, or NULL. */
static const char *trouble(struct replica *replica)
{
    const struct session *session = replica->session;
    const struct role_inputs *inputs = &replica_role(replica)->inputs;
    if (error_is_set(&session->ending))
        return session->ending.text;
    if (session->phase == SESSION_MEETING)
        return inputs->now_ms >= session->since_ms + MEETING_TIMEOUTS * inputs->timeout_ms
                   ? "the peer does not answer"
                   : NULL;

    uint64_t heard_until_ms = session->as_primary ? lease_held_until_ms(&replica->lease)
                                                  : lease_promised_until_ms(&replica->lease);
    if (inputs->now_ms >= MAX(heard_until_ms, session->since_ms + inputs->timeout_ms))
        return "its heartbeats have stopped";
    if (session->as_primary)
        return failover_must_give_way(replica) ? "this node's disk does not answer in time"
                                               : primary_watch_pace(replica);
    /* A primary that hears of it decides for itself. */
    return inputs->hung && !session_has_feature(replica, FEATURE_FITNESS)
               ? "this node's disk does not answer"
               : NULL;
}

void session_step(struct replica *replica)
{
    struct session *session = own(replica);
    secondary_watch_space(replica);
    const char *reason = session->phase != SESSION_DOWN ? trouble(replica) : NULL;
    if (reason != NULL)
        session_end(replica, reason);
    if (session->phase == SESSION_MEETING)
        meet(replica);
    if (!session_established(replica) || replica->copy->failed)
        return;
    if (session->as_primary)
        primary_step(replica);
    else
        secondary_step(replica);
}

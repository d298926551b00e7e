/* A connection's life: meeting the peer, watching it, and routing its messages. */
#include "repl/internal.h"

#define MEETING_TIMEOUTS 2 /* a meeting that leads nowhere is repeated on a new connection */
#define REPLACED_WITHIN_MS 20
#define REPLACEMENT_GRACE_MS 200
#define FULL_RETRY_MS 30000
#define FULL_GROWTH_BYTES (256 * KIB)

void session_free(struct session *session)
{
    buffer_free(&session->posted);
    buffer_free(&session->backlog);
}

static void close_session(struct replica *replica, const char *reason)
{
    struct session *session = &replica->session;
    struct error cause;
    text_copy(cause.text, sizeof(cause.text), reason);
    bool was_established = session_established(replica);
    if (was_established) {
        failover_session_ends(replica);
        replica->peer_trouble = cause;
        replica->peer_seen_ms = replica_now_ms(replica);
        if (!replica->stopping)
            replica_event(replica, "the session with the peer has ended: %s", cause.text);
        lease_take_part(&replica->lease, LEASE_IDLE, (struct id){0}, 0);
        role_peer_lost(&replica->role);
        sender_stop(replica->sender);
        receiver_stop(&replica->receiver);
        if (replica->pipeline.mode != PIPELINE_ALONE)
            pipeline_hold(&replica->pipeline);
    } else if (!session->met) {
        replica->peer_trouble = cause;
    }
    session_free(session);
    *session = (struct session){.number = session->number + 1};
    if (was_established) {
        integrity_await_peer(replica->integrity, replica->meta.settings.peer_timeout_ms);
        integrity_set_connected(replica->integrity, false);
    }
    replica_attend(replica);
}

void session_end(struct replica *replica, const char *reason)
{
    if (replica->session.phase == SESSION_DOWN)
        return;
    close_session(replica, reason);
    replica->config.hang_up(replica->config.context);
}

void session_end_later(struct replica *replica, const char *reason)
{
    if (replica->session.phase != SESSION_DOWN)
        error_set(&replica->session.ending, 0, "%s", reason);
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
    if (replica->session.phase != SESSION_DOWN)
        close_session(replica, reason);
    else
        error_set(&replica->peer_trouble, 0, "%s", reason);
}

bool replica_accepts(const struct replica *replica, struct id copy, bool dialed)
{
    const struct meta *meta = &replica->meta;
    if (!meta->paired || replica->stopped || replica->promoting || id_equal(copy, meta->copy))
        return false;
    if (id_equal(copy, meta->peer.copy))
        return true;
    /* A new peer: the primary chooses it, once the old one can no longer take over. */
    if (replica_is_primary(replica))
        return dialed && !replica->failed && role_is_alone(&replica->role);
    return !dialed && replica->session.phase == SESSION_DOWN;
}

/* A known peer that calls from a new address has moved. */
static void note_address(struct replica *replica, const struct replica_peer *peer)
{
    struct meta *meta = &replica->meta;
    if (!id_equal(peer->copy, meta->peer.copy) ||
        strcmp(peer->address, meta->peer_claimed_address) == 0)
        return;
    if (meta->peer_claimed_address[0] != '\0' ||
        replica_now_ms(replica) > replica->peer_seen_ms + meta->settings.peer_timeout_ms)
        text_copy(meta->peer.address, sizeof(meta->peer.address), peer->address);
    text_copy(meta->peer_claimed_address, sizeof(meta->peer_claimed_address), peer->address);
    replica_save(replica);
}

void replica_connected(struct replica *replica, const struct replica_peer *peer, bool dialed)
{
    if (replica->session.phase != SESSION_DOWN)
        close_session(replica, "a new connection has replaced it");
    if (!replica_accepts(replica, peer->copy, dialed)) {
        replica->config.hang_up(replica->config.context);
        return;
    }
    struct session *session = &replica->session;
    session->phase = SESSION_MEETING;
    session->peer = *peer;
    session->dialed = dialed;
    session->since_ms = replica_now_ms(replica);
    /* Both nodes dial, so one connection may replace another at once. That is no outage. */
    if (session->since_ms < replica->peer_seen_ms + REPLACED_WITHIN_MS)
        role_await_peer(replica_role(replica), REPLACEMENT_GRACE_MS);
    if (!dialed)
        note_address(replica, peer);
    replica_attend(replica);
}

/* Meeting */

void session_position(struct replica *replica, struct position *position)
{
    const struct meta *meta = &replica->meta;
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
    struct session *session = &replica->session;
    const struct role_inputs *inputs = &replica_role(replica)->inputs;
    bool primary = replica_is_primary(replica);
    /* A secondary's log must stand still: the plan may cut it. */
    if ((session->greeted && session->as_primary == primary) ||
        (!primary && !replica->failed && (replica->log_void || !nvlog_idle(replica->log))))
        return;

    /* The peer may take over at the word of such a copy, so its cached answers expire first. */
    if ((replica->failed || !primary) && inputs->now_ms < replica->service.cached_until_ms)
        return;

    struct hello hello = {.role = {replica->role.record, .failed = replica->failed,
                                   .has_witness = inputs->has_witness},
                          .kept_diverged = replica->meta.kept_diverged};
    session_position(replica, &hello.position);
    if (replica->failed)
        text_copy(hello.refusal, sizeof(hello.refusal), replica->failure.text);
    else if (replica->meta.partial)
        progress_load(replica->store, &hello.progress);
    if (replica->full && !replica->failed)
        text_copy(hello.refusal, sizeof(hello.refusal), "its disk is full");
    struct buffer body = {0};
    put_hello(&body, &hello);
    wire_send(replica->config.wire, MESSAGE_HELLO, &body);
    session->greeted = true;
    session->as_primary = primary;
}

static void meet(struct replica *replica)
{
    struct session *session = &replica->session;
    const struct peer_role *peer = &session->hello.role;
    greet(replica);
    if (!session->greeted || !session->met || replica->failed)
        return;
    if (!id_equal(session->peer.copy, replica->meta.peer.copy) && !replica_is_primary(replica)) {
        if (!peer->record.primary || rank_compare(peer->record.rank, replica->role.record.rank) < 0)
            session_end(replica, "a copy that is not this one's peer has called");
        return;
    }
    role_meet(replica_role(replica), peer);
    const struct role_inputs *inputs = &replica->role.inputs;
    bool unfit = inputs->hung || (inputs->giving_way && replica->fitness.disk.sick);
    if (replica_is_primary(replica) && session->as_primary && !peer->record.primary &&
        !peer->failed && !unfit)
        primary_meet(replica);
}

bool session_has_feature(const struct replica *replica, uint32_t feature)
{
    return (replica->session.peer.features & feature) != 0;
}

void session_run_lease(struct replica *replica)
{
    const struct session *session = &replica->session;
    lease_take_part(&replica->lease, session->as_primary ? LEASE_ASKING : LEASE_GRANTING,
                    session->id, (uint32_t)replica->meta.settings.peer_timeout_ms);
}

void session_establish(struct replica *replica, struct id id)
{
    struct session *session = &replica->session;
    struct meta *meta = &replica->meta;
    bool new_copy = !id_equal(session->peer.copy, meta->peer.copy);
    if (new_copy || strcmp(session->peer.name, meta->peer.name) != 0) {
        meta->peer.copy = session->peer.copy;
        text_copy(meta->peer.name, sizeof(meta->peer.name), session->peer.name);
        if (new_copy && !session->dialed)
            meta->peer = session->peer;
        if (new_copy)
            primary_forget(replica);
        replica_save(replica);
    }
    session->phase = SESSION_WAITING;
    session->id = id;
    session->since_ms = replica_now_ms(replica);
    replica->peer_trouble = (struct error){0};
    pace_begin_session(&replica->pace, session->since_ms);
    session_run_lease(replica);
    integrity_set_connected(replica->integrity, true);
    replica_attend(replica);
}

void session_keep_state_update(struct replica *replica, const struct state_update *state_update)
{
    if (state_update->state == STATE_IN_SYNC &&
        replica->session.state_update.state != STATE_IN_SYNC)
        replica_event(replica, "in sync");
    replica->session.state_update = *state_update;
}

/* Watching */

static uint64_t free_bytes(struct replica *replica)
{
    struct disk_space space = {0};
    store_space(replica->store, &space);
    return space.free_bytes;
}

static void watch_space(struct replica *replica)
{
    if (!replica->full || replica->failed)
        return;
    uint64_t free_now = free_bytes(replica);
    replica->full_free_bytes = MIN(replica->full_free_bytes, free_now);
    if (replica_is_primary(replica) || replica_now_ms(replica) >= replica->full_until_ms ||
        free_now >= replica->full_free_bytes + FULL_GROWTH_BYTES) {
        replica->full = false;
        if (!replica_is_primary(replica))
            session_end(replica, "trying again, since the disk may have room now");
    }
}

/* Why the session must end, or NULL. */
static const char *trouble(struct replica *replica)
{
    const struct session *session = &replica->session;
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

/* Whatever a torn batch took from this log, the peer has now supplied or set aside. */
static void forget_tear(struct replica *replica)
{
    const struct session *session = &replica->session;
    if (replica->meta.torn_osn != 0 && session->phase == SESSION_STREAMING &&
        (session->caught_up || !session->as_primary) &&
        replica->pipeline.durable >= session->catch_up_osn) {
        replica->meta.torn_osn = 0;
        replica_save(replica);
    }
}

void session_step(struct replica *replica)
{
    struct session *session = &replica->session;
    watch_space(replica);
    const char *reason = session->phase != SESSION_DOWN ? trouble(replica) : NULL;
    if (reason != NULL)
        session_end(replica, reason);
    if (session->phase == SESSION_MEETING)
        meet(replica);
    if (!session_established(replica) || replica->failed)
        return;
    if (session->as_primary)
        primary_step(replica);
    else
        secondary_step(replica);
    forget_tear(replica);
}

/* Messages */

static int receive_hello(struct replica *replica, struct reader *body)
{
    struct session *session = &replica->session;
    if (session->phase != SESSION_MEETING || !get_hello(body, &session->hello))
        return -EPROTO;
    session->met = true;
    const struct hello *hello = &session->hello;
    if (hello->role.failed)
        error_set(&replica->peer_trouble, 0, "its copy has failed: %s", hello->refusal);
    else if (!hello->role.record.primary && !replica_is_primary(replica))
        error_set(&replica->peer_trouble, 0, "it is not the primary either");
    return 0;
}

static int receive_goodbye(struct replica *replica, struct reader *body)
{
    enum goodbye goodbye = get_u8(body);
    if (goodbye == GOODBYE_MISMATCH && replica_is_primary(replica)) {
        primary_note_mismatch(replica, "the secondary refused a change: a row was not as expected");
    } else if (goodbye == GOODBYE_UNPAIRED && !replica_is_primary(replica)) {
        unpair_locally(replica);
    } else {
        session_end(replica, "the peer was stopped");
    }
    return 0;
}

static bool is_for_pipeline(uint8_t type)
{
    return type >= MESSAGE_RECORD && type <= MESSAGE_COMMIT;
}

static int route(struct replica *replica, uint8_t type, struct reader *body)
{
    const struct session *session = &replica->session;
    /* A secondary may win the witness, or fail, just as its primary accepts it. */
    if (session_established(replica)
            ? type == MESSAGE_HELLO || session->as_primary != replica_is_primary(replica)
            : type == MESSAGE_RECOVERY_PLAN && (replica_is_primary(replica) || replica->failed)) {
        session_end(replica, "the roles have changed");
        return 0;
    }
    if (type == MESSAGE_HELLO)
        return receive_hello(replica, body);
    if (type == MESSAGE_RECOVERY_PLAN && session->greeted && session->met && !session->as_primary)
        return secondary_receive(replica, type, body);
    if (!session_established(replica))
        return -EPROTO;

    if (type >= MESSAGE_INTEGRITY)
        return integrity_receive(replica->integrity, type, body);
    if (is_for_pipeline(type))
        return session->phase == SESSION_STREAMING
                   ? pipeline_receive(&replica->pipeline, type, body)
                   : -EPROTO;
    if (type == MESSAGE_GOODBYE)
        return receive_goodbye(replica, body);
    if (type == MESSAGE_FITNESS)
        return failover_receive_report(replica, body);
    if (type == MESSAGE_COMMAND || type == MESSAGE_RESULT)
        return forward_receive(replica, type, body);
    return session->as_primary ? primary_receive(replica, type, body)
                               : secondary_receive(replica, type, body);
}

/* A secondary that cannot take a change votes no by leaving. The primary then goes on without it,
 * so nothing that was prepared ever has to be aborted. */
static void refuse(struct replica *replica, int result)
{
    if (result == -ENOSPC) {
        session_end(replica, "this node's disk is full");
        replica->full = true;
        replica->full_free_bytes = free_bytes(replica);
        replica->full_until_ms = replica_now_ms(replica) + FULL_RETRY_MS;
    } else if (result == -EUCLEAN) {
        session_say_goodbye(replica, GOODBYE_MISMATCH);
        session_end(replica, "a row was not as the primary expected");
    } else {
        session_end(replica, result == -EPROTO
                                 ? "it sent a message that was out of turn or malformed"
                                 : strerrordesc_np(-result));
    }
}

void session_dispatch(struct replica *replica, struct bytes message)
{
    struct session *session = &replica->session;
    if (session->phase == SESSION_DOWN || (replica->failed && session_established(replica)))
        return;
    if (session->phase == SESSION_FINISHING) {
        if (session->backlog.size > 2 * PIPELINE_WINDOW_BYTES)
            refuse(replica, -EPROTO);
        else
            put_bytes(&session->backlog, message);
        return;
    }
    struct reader body = reader_of(message);
    uint8_t type = get_u8(&body);
    int result = route(replica, type, &body);
    if (result != 0)
        refuse(replica, result);
    bool bulk = is_for_pipeline(type) || type == MESSAGE_PATCH || type == MESSAGE_PATCH_ACK;
    replica->attention |= !bulk;
}

void replica_received(struct replica *replica, struct bytes message)
{
    session_dispatch(replica, message);
    replica->config.wake(replica->config.context);
}

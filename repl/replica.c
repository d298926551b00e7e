/* The copy's main step: acting on its role state, and keeping the pipeline moving. */
#include <stdarg.h>
#include <stdio.h>

#include "fs/changemap.h"
#include "fs/snapshot.h"
#include "repl/internal.h"

#define TICK_BUSY_MS 10
#define TICK_IDLE_MS 250
#define DESTAGE_INTERVAL_MS 5000

void replica_attend(struct replica *replica)
{
    replica->attention = true;
    replica->config.wake(replica->config.context);
}

void replica_event(struct replica *replica, const char *format, ...)
{
    struct error event;
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(event.text, sizeof(event.text), format, arguments);
    va_end(arguments);
    if (strcmp(event.text, replica->last_event.text) == 0)
        return;
    replica->last_event = event;
    replica->config.event(replica->config.context, event.text);
}

void replica_fail(struct replica *replica, const struct error *error)
{
    if (replica->failed)
        return;
    replica->failed = true;
    replica->failure = *error;
    replica_event(replica, "this copy has failed: %s", error->text);
    replica_attend(replica);
}

/* The role */

struct role_state *replica_role(struct replica *replica)
{
    const struct meta *meta = &replica->meta;
    const struct session *session = &replica->session;
    bool primary = replica_is_primary(replica);
    bool streaming = primary && session->phase == SESSION_STREAMING;
    replica->role.inputs = (struct role_inputs){
        .now_ms = replica_now_ms(replica),
        .timeout_ms = meta->settings.peer_timeout_ms,
        .directory = meta->directory,
        .self = meta->copy,
        .peer = session->phase != SESSION_DOWN ? session->peer.copy : meta->peer.copy,
        .known_peer = meta->peer.copy,
        .paired = meta->paired,
        .has_witness = meta->paired && meta->settings.witness[0] != '\0',
        .whole =
            !replica->failed && !replica->stopping && !replica->promoting && meta_is_whole(meta),
        .hung = !replica->failed && replica->fitness.disk_wait_ms >= STALL_LIMIT_MS,
        .streaming = streaming,
        .following = !primary && session_established(replica),
        .peer_current = streaming && session->caught_up &&
                        (!meta->role.wrote_alone ||
                         (session->verified && !integrity_suspects_damage(replica->integrity))),
        .peer_adopts = session_has_feature(replica, FEATURE_SUCCESSOR),
        /* If both stop, both keep their tickets, so that either can start without the other. */
        .parting = commands_has(replica, COMMAND_UNPAIR) ||
                   (session->peer_fitness.stopping && !replica->stopping),
        .handing_over = replica->handing_over,
        .giving_way = replica_now_ms(replica) < replica->give_way_until_ms,
        .last_osn = replica->pipeline.last,
    };
    return &replica->role;
}

uint64_t replica_serve_until_ms(void *context)
{
    struct replica *replica = context;
    if (replica->failed || replica->stopped ||
        replica->pipeline.applied < MAX(replica->inherited_osn, 1))
        return 0;
    return role_serve_until_ms(&replica->role);
}

bool replica_is_serving(struct replica *replica)
{
    return replica->front_ends_up && replica_serve_until_ms(replica) > replica_now_ms(replica);
}

bool replica_may_change(void *context)
{
    struct replica *replica = context;
    enum pipeline_mode mode = replica->pipeline.mode;
    return (mode == PIPELINE_ALONE || mode == PIPELINE_LEAD) && !replica->paused &&
           sender_has_room(replica->sender);
}

void replica_set_front_ends(struct replica *replica, bool up)
{
    if (up == replica->front_ends_up)
        return;
    replica->front_ends_up = up;
    if (up)
        service_start(&replica->service, &replica->pipeline);
    else
        service_stop(&replica->service);
    replica->config.serve(replica->config.context, up);
}

static void make_root(struct replica *replica)
{
    struct host *host = replica->config.host;
    struct buffer change = {0};
    posix_format(&change, replica->meta.root_uid, replica->meta.root_gid, host->wall_ns(host));
    if (pipeline_propose(&replica->pipeline, replica->service.epoch, &change, NULL) == -ENOSPC)
        replica_fail(replica, &(struct error){"there is no space for the root of the directory"});
    buffer_free(&change);
}

void replica_track_changes(struct replica *replica)
{
    if (replica->meta.paired && !changemap_active(replica->store))
        map_begin(replica->store, replica->config.host, replica->pipeline.applied);
}

static void act_alone(struct replica *replica)
{
    struct pipeline *pipeline = &replica->pipeline;
    replica_track_changes(replica);
    if (replica->session.phase <= SESSION_WAITING)
        changemap_set_unseen(replica->store, pipeline->last);
    snapshot_drop(replica->store, SNAPSHOT_RESYNC);
    replica->inherited_osn = MIN(replica->inherited_osn, pipeline->last);
    /* The peer applies what is committed, so no power cut here may take that back. */
    pipeline_commit(pipeline, MIN(replica->inherited_osn, pipeline->durable));

    if (replica->meta.paired && replica->meta.settings.strict)
        pipeline_hold(pipeline);
    else if (pipeline->mode == PIPELINE_HELD)
        pipeline_go_alone(pipeline);
    if (pipeline->last == 0 && pipeline->mode == PIPELINE_ALONE && pipeline_has_room(pipeline))
        make_root(replica);
}

/* Makes the pipeline, the front ends and the session agree with the role state. */
static void act_on_role(struct replica *replica)
{
    const struct role_record *record = &replica->role.record;
    struct session *session = &replica->session;
    bool active = record->primary && !replica->failed && !replica->stopped && !replica->promoting;
    /* Clients and the cluster IP go first, before the peer can hear of the change. */
    if (!active)
        replica_set_front_ends(replica, false);
    if (replica->failed && !replica->failure_handled) {
        replica->failure_handled = true;
        session_end(replica, "this copy has failed");
        if (replica->store != NULL)
            integrity_stop(replica->integrity);
    }
    if (session_established(replica) && session->as_primary != record->primary)
        session_end(replica, "the roles have changed");
    if (!active) {
        if (replica->pipeline.mode == PIPELINE_ALONE)
            pipeline_hold(&replica->pipeline);
        return;
    }

    replica->service.epoch = record->rank.epoch;
    replica->service.first_free_id = record->rank.forced * FILE_IDS_PER_PROMOTION;
    if (role_is_alone(&replica->role) && session->phase != SESSION_STREAMING)
        act_alone(replica);
    pipeline_advance(&replica->pipeline);
    if (replica_serve_until_ms(replica) > replica_now_ms(replica))
        replica_set_front_ends(replica, true);
}

/* Storage */

static void reset_void_log(struct replica *replica)
{
    struct pipeline *pipeline = &replica->pipeline;
    struct error error;
    if (pipeline->applied < MIN(pipeline->commit, pipeline->last) ||
        store_destaging(replica->store))
        return;
    if (store_dirty(replica->store))
        store_destage(replica->store);
    else if (pipeline_restart(pipeline, &error) != 0)
        replica_fail(replica, &error);
    else
        replica->log_void = false;
}

/* Returns the milliseconds until there is more to do without an event. */
static uint32_t move_data(struct replica *replica)
{
    if (replica->failed || replica->stopped)
        return TICK_IDLE_MS;
    struct pipeline *pipeline = &replica->pipeline;
    /* The peer and the disk get their work first, and do it while this thread applies. */
    if (!replica->log_void)
        pipeline_flush(pipeline);
    pipeline_advance(pipeline);
    service_resume(&replica->service);
    receiver_run(&replica->receiver);
    uint32_t delay_ms = sender_active(replica->sender) ? primary_run_resync(replica) : TICK_IDLE_MS;
    if (!replica->log_void && !replica->failed)
        pipeline_flush(pipeline);
    return delay_ms;
}

static uint32_t tend_storage(struct replica *replica)
{
    if (replica->failed || replica->stopped)
        return TICK_IDLE_MS;
    struct store *store = replica->store;
    if (replica->log_void)
        reset_void_log(replica);
    if (replica_now_ms(replica) >= replica->destaged_ms + DESTAGE_INTERVAL_MS &&
        store_dirty(store) && !store_destaging(store))
        store_destage(store);
    service_reap(&replica->service);
    verify_schedule(replica);
    pipeline_tell_commit(&replica->pipeline);
    uint32_t retry_ms = store_tick(store), integrity_ms = integrity_tick(replica->integrity);
    return MIN(retry_ms, integrity_ms);
}

/* Stepping */

static bool is_settled(struct replica *replica)
{
    const struct session *session = &replica->session;
    if (!list_empty(&replica->commands) || service_waits(&replica->service) ||
        replica->pipeline.last != replica->ticked_osn || replica->log_void)
        return false;
    if (replica->failed)
        return session->phase != SESSION_MEETING || session->greeted;
    if (replica_is_primary(replica) && !replica_is_serving(replica))
        return false;
    if (session->phase == SESSION_STREAMING)
        return !replica_is_primary(replica) || replica_state(replica) == STATE_IN_SYNC;
    return session->phase <= SESSION_WAITING && !role_has_ticket(&replica->role) &&
           (session->phase != SESSION_MEETING || session->greeted);
}

static void step(struct replica *replica)
{
    failover_step(replica);
    act_on_role(replica);
    session_step(replica);
    if (!replica->failed && !replica->stopped)
        role_step(replica_role(replica));
    standby_watch(replica);
    commands_step(replica);
    act_on_role(replica);
}

uint32_t replica_tick(struct replica *replica)
{
    replica->attention = false;
    if (!replica->started) {
        replica->started = true;
        replica_announce_meta(replica);
    }
    step(replica);
    uint32_t delay_ms = tend_storage(replica);
    uint32_t data_delay_ms = move_data(replica);
    failover_post_report(replica);
    if (session_established(replica) && replica_is_primary(replica) && !replica->failed)
        primary_post_state_update(replica);
    if (replica->meta_changed)
        replica_announce_meta(replica);

    uint64_t idle_ms = MIN(TICK_IDLE_MS, replica->meta.settings.peer_timeout_ms / 8);
    delay_ms = MIN(delay_ms, data_delay_ms);
    delay_ms = (uint32_t)MIN(delay_ms, is_settled(replica) ? idle_ms : TICK_BUSY_MS);
    replica->ticked_osn = replica->pipeline.last;
    replica->tick_due_ms = replica_now_ms(replica) + delay_ms;
    return delay_ms;
}

bool replica_flush(struct replica *replica)
{
    if (!replica->started)
        return true;
    uint32_t delay_ms = move_data(replica);
    return replica->attention ||
           (delay_ms < TICK_IDLE_MS && replica_now_ms(replica) + delay_ms < replica->tick_due_ms);
}

void replica_witness_replied(struct replica *replica, const struct witness_reply *reply)
{
    struct role_state *role = &replica->role;
    bool news = !role_witness_reachable(role) || !ticket_equal(reply->ticket, role->latest.ticket);
    role_witness_replied(role, reply);
    if (news)
        replica_attend(replica);
}

struct fs *replica_fs(struct replica *replica)
{
    return &replica->service.fs;
}

struct lease *replica_lease(struct replica *replica)
{
    return &replica->lease;
}

struct store *replica_store(struct replica *replica)
{
    return replica->failed ? NULL : replica->store;
}

void replica_snapshot_for_export(struct replica *replica)
{
    snapshot_take(replica->store, SNAPSHOT_EXPORT, 0);
    if (!replica_is_serving(replica))
        pipeline_write_logged(&replica->pipeline, SNAPSHOT_EXPORT);
}

const struct settings *replica_settings(const struct replica *replica)
{
    return &replica->meta.settings;
}

#include "repl/serving.h"

#include "fs/changemap.h"
#include "fs/snapshot.h"
#include "repl/command/commands.h"
#include "repl/command/transition.h"
#include "repl/content.h"
#include "repl/copy.h"
#include "repl/failover.h"
#include "repl/peer/primary.h"
#include "repl/peer/session.h"
#include "repl/tick.h"
#include "resync/sender.h"

static struct serving *own(struct replica *replica)
{
    return (struct serving *)replica->serving;
}

struct role_state *replica_role(struct replica *replica)
{
    const struct meta *meta = replica->meta;
    const struct session *session = replica->session;
    const struct primary_stream *stream = &replica->primary->stream;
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
        .whole = !replica->copy->failed && !replica->transition->stopping &&
                 !replica->transition->promoting && meta_is_whole(meta),
        .hung = !replica->copy->failed && replica->failover->fitness.disk_wait_ms >= STALL_LIMIT_MS,
        .streaming = streaming,
        .following = !primary && session_established(replica),
        .peer_current = streaming && stream->caught_up &&
                        (!meta->role.wrote_alone ||
                         (stream->verified && !integrity_suspects_damage(replica->integrity))),
        .peer_adopts = session_has_feature(replica, FEATURE_SUCCESSOR),
        /* If both stop, both keep their tickets, so that either can start without the other. */
        .parting = commands_has(replica, COMMAND_UNPAIR) ||
                   commands_has(replica, COMMAND_REPLACE) ||
                   (replica->failover->reports.peer.stopping && !replica->transition->stopping),
        .handing_over = replica->transition->handing_over,
        .giving_way = replica_now_ms(replica) < replica->failover->give_way_until_ms,
        .last_osn = replica->pipeline.last,
    };
    return &replica->role;
}

static uint64_t serve_until_ms(void *context)
{
    struct replica *replica = context;
    if (replica->copy->failed || replica->transition->stopped ||
        replica->pipeline.applied < MAX(replica->content->inherited_osn, 1))
        return 0;
    return role_serve_until_ms(&replica->role);
}

bool replica_is_serving(struct replica *replica)
{
    return replica->serving->front_ends_up && serve_until_ms(replica) > replica_now_ms(replica);
}

static bool may_change(void *context)
{
    struct replica *replica = context;
    enum pipeline_mode mode = replica->pipeline.mode;
    return (mode == PIPELINE_ALONE || mode == PIPELINE_LEAD) && !replica->transition->paused &&
           sender_has_room(replica->sender);
}

static void set_front_ends(struct replica *replica, bool up)
{
    if (up == replica->serving->front_ends_up)
        return;
    own(replica)->front_ends_up = up;
    if (up)
        service_start(&replica->service, &replica->pipeline);
    else
        service_stop(&replica->service);
    replica->config.serve(replica->config.context, up);
}

void serving_stop(struct replica *replica)
{
    set_front_ends(replica, false);
}

static void make_root(struct replica *replica)
{
    struct host *host = replica->config.host;
    struct buffer change = {0};
    posix_format(&change, replica->meta->root_uid, replica->meta->root_gid, host->wall_ns(host));
    if (pipeline_propose(&replica->pipeline, replica->service.epoch, &change, NULL) == -ENOSPC)
        copy_fail(replica, &(struct error){"there is no space for the root of the directory"});
    buffer_free(&change);
}

static void act_alone(struct replica *replica)
{
    struct pipeline *pipeline = &replica->pipeline;
    ASSERT(replica->meta->role.wrote_alone && !role_has_ticket(&replica->role));
    content_track_changes(replica);
    if (replica->session->phase <= SESSION_WAITING)
        changemap_set_unseen(replica->store, pipeline->last);
    snapshot_drop(replica->store, SNAPSHOT_RESYNC);
    content_inherit(replica, MIN(replica->content->inherited_osn, pipeline->last));
    /* The peer applies what is committed, so no power cut here may take that back. */
    pipeline_commit(pipeline, MIN(replica->content->inherited_osn, pipeline->durable));

    if (replica->meta->paired && replica->meta->settings.strict)
        pipeline_hold(pipeline);
    else if (pipeline->mode == PIPELINE_HELD)
        pipeline_go_alone(pipeline);
    if (pipeline->last == 0 && pipeline->mode == PIPELINE_ALONE && pipeline_has_room(pipeline))
        make_root(replica);
}

void serving_step(struct replica *replica)
{
    const struct role_record *record = &replica->role.record;
    const struct session *session = replica->session;
    bool active = record->primary && !replica->copy->failed && !replica->transition->stopped &&
                  !replica->transition->promoting;
    /* Clients and the cluster IP go first, before the peer can hear of the change. */
    if (!active)
        serving_stop(replica);
    if (replica->copy->failed && !replica->serving->failure_handled) {
        own(replica)->failure_handled = true;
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

    service_set_epoch(&replica->service, record->rank.epoch);
    service_set_features(&replica->service, session_pair_features(replica));
    service_skip_ids(&replica->service, record->rank.forced * FILE_IDS_PER_PROMOTION);
    if (role_is_alone(&replica->role) && session->phase != SESSION_STREAMING)
        act_alone(replica);
    pipeline_advance(&replica->pipeline);
    if (serve_until_ms(replica) > replica_now_ms(replica))
        set_front_ends(replica, true);
}

static void heal(void *context, file_id file, uint64_t block,
                 void (*done)(void *context, int result), void *done_context)
{
    struct replica *replica = context;
    integrity_heal(replica->integrity, file, block, done, done_context);
    replica_attend(replica);
}

static void ask_witness(void *context, const struct witness_request *request)
{
    struct replica *replica = context;
    replica->config.ask_witness(replica->config.context, request);
}

void serving_init(struct replica *replica)
{
    struct host *host = replica->config.host;
    lease_init(&replica->lease, replica_now_ms(replica) + replica->meta->promise_ms);
    service_init(&replica->service, &(struct service_config){host, replica, serve_until_ms,
                                                             may_change, heal, replica_wake});
    uint32_t first_serial;
    host->random(host, &first_serial, sizeof(first_serial));
    role_init(replica_role(replica),
              &(struct role_config){&replica->lease, replica, copy_persist_role, ask_witness},
              &replica->meta->role, (uint64_t)first_serial << 31);
}

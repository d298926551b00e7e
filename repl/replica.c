/* Making, opening and freeing a replica. It lays out the parts, and changes none of them. */
#include "repl/replica.h"

#include <stdlib.h>

#include "fs/snapshot.h"
#include "repl/checkpoint.h"
#include "repl/command/commands.h"
#include "repl/command/forward.h"
#include "repl/command/limit.h"
#include "repl/command/transition.h"
#include "repl/commit/marker.h"
#include "repl/content.h"
#include "repl/copy.h"
#include "repl/failover.h"
#include "repl/peer/primary.h"
#include "repl/peer/secondary.h"
#include "repl/peer/session.h"
#include "repl/prefill.h"
#include "repl/serving.h"
#include "repl/sharing/jobs.h"
#include "repl/sharing/schedule.h"
#include "repl/sharing/upkeep.h"
#include "repl/standby.h"
#include "repl/tick.h"
#include "repl/verify.h"

int replica_create(struct host *host, const struct replica_storage *storage,
                   const struct replica_origin *origin, struct error *error)
{
    bool invited = id_is_set(origin->directory);
    struct meta meta = {.directory = invited ? origin->directory : host_new_id(host),
                        .copy = host_new_id(host),
                        .root_uid = origin->uid,
                        .root_gid = origin->gid,
                        .role = {.primary = !invited, .wrote_alone = !invited},
                        .paired = invited,
                        .peer = origin->peer,
                        .partial = invited,
                        .made_ns = host->wall_ns(host)};
    text_copy(meta.peer_claimed_address, sizeof(meta.peer_claimed_address), origin->peer.address);
    settings_init(&meta.settings);
    meta.promise_ms = meta.settings.peer_timeout_ms;

    int result = nvlog_create(storage->log, storage->log_name, meta.copy, origin->log_size, error);
    if (result != 0)
        return result;
    struct buffer value = {0};
    meta_encode(&value, &meta);
    result = superblock_create(storage->home, META_NAME, &meta_format, buffer_bytes(&value), error);
    buffer_free(&value);
    return result;
}

struct replica_memory {
    struct replica replica;
    struct tick tick;
    struct local_copy copy;
    struct content content;
    struct serving serving;
    struct failover failover;
    struct verify_schedule verifies;
    struct standby standby;
    struct prefill prefill;
    struct checkpoints checkpoints;
    struct markers markers;
    struct session session;
    struct primary primary;
    struct secondary secondary;
    struct commands commands;
    struct forwarding forwarding;
    struct limiting limiting;
    struct transition transition;
    struct jobs jobs;
    struct scheduler scheduler;
    struct upkeep upkeep;
};

/* Every part starts as all zero. */
static struct replica *allocate(const struct replica_config *config)
{
    struct replica_memory *memory = xzalloc(sizeof(*memory));
    memory->replica = (struct replica){
        .config = *config,
        .tick = &memory->tick,
        .copy = &memory->copy,
        .meta = &memory->copy.meta,
        .content = &memory->content,
        .serving = &memory->serving,
        .failover = &memory->failover,
        .verifies = &memory->verifies,
        .standby = &memory->standby,
        .prefill = &memory->prefill,
        .checkpoints = &memory->checkpoints,
        .markers = &memory->markers,
        .session = &memory->session,
        .primary = &memory->primary,
        .secondary = &memory->secondary,
        .commands = &memory->commands,
        .forwarding = &memory->forwarding,
        .limiting = &memory->limiting,
        .transition = &memory->transition,
        .jobs = &memory->jobs,
        .scheduler = &memory->scheduler,
        .upkeep = &memory->upkeep,
    };
    return &memory->replica;
}

int replica_open(const struct replica_config *config, struct replica **opened, struct error *error)
{
    struct replica *replica = allocate(config);
    int result = copy_read_meta(replica, error);
    if (result != 0) {
        free(replica);
        return result;
    }
    commands_init(replica);
    forward_init(replica);
    verify_schedule_init(replica);
    markers_init(replica);
    session_forget_peer(replica);
    failover_init(replica);
    serving_init(replica);
    standby_init(replica);

    struct error cause = {0};
    result = content_open(replica, &cause);
    if (result == -EPROTONOSUPPORT) {
        replica_free(replica);
        return error_set(error, result, "%s", cause.text);
    }
    if (result != 0 || content_recover(replica, &cause) != 0)
        copy_fail(replica, &cause);
    *opened = replica;
    return 0;
}

void replica_free(struct replica *replica)
{
    forward_free(replica);
    primary_free(replica);
    secondary_session_ended(replica);
    prefill_free(replica);
    content_close(replica);
    failover_free(replica);
    verify_schedule_free(replica);
    markers_free(replica);
    limiting_free(replica);
    jobs_free(replica);
    upkeep_free(replica);
    service_destroy(&replica->service);
    standby_free(replica);
    lease_destroy(&replica->lease);
    copy_close_meta(replica);
    free(replica);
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
    return replica->copy->failed ? NULL : replica->store;
}

void replica_snapshot_for_export(struct replica *replica)
{
    snapshot_take(replica->store, SNAPSHOT_EXPORT, 0);
    if (!replica_is_serving(replica))
        pipeline_write_logged(&replica->pipeline, SNAPSHOT_EXPORT);
}

bool replica_export_is_untimely(struct replica *replica)
{
    const struct pipeline *pipeline = &replica->pipeline;
    for (uint64_t osn = pipeline->applied + 1;
         pipeline->mode == PIPELINE_FOLLOW && osn <= pipeline->logged; osn++) {
        struct reader reader = reader_of(pipeline_change(pipeline, osn));
        for (struct item item; change_next(&reader, &item);)
            if (item.kind == ITEM_MOVE)
                return true;
    }
    return false;
}

const struct settings *replica_settings(const struct replica *replica)
{
    return &replica->meta->settings;
}

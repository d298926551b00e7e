#include "repl/content.h"

#include "fs/changemap.h"
#include "fs/snapshot.h"
#include "repl/commit/marker.h"
#include "repl/copy.h"
#include "repl/serving.h"
#include "repl/tick.h"
#include "resync/progress.h"
#include "resync/sender.h"

#define DESTAGE_INTERVAL_MS 5000

static struct content *own(struct replica *replica)
{
    return (struct content *)replica->content;
}

/* What the parts call back */

static void storage_failed(void *context, const struct error *error)
{
    copy_fail(context, error);
}

static void log_durable(void *context, uint64_t osn)
{
    struct replica *replica = context;
    pipeline_log_durable(&replica->pipeline, osn);
    replica_wake(replica);
}

static void data_written(void *context)
{
    struct replica *replica = context;
    pipeline_data_written(&replica->pipeline);
    replica_wake(replica);
}

static void log_torn(void *context, uint64_t osn)
{
    copy_note_tear(context, osn);
}

static void store_destaged(void *context)
{
    struct replica *replica = context;
    own(replica)->destaged_ms = replica_now_ms(replica);
    if (!replica->copy->failed && !replica->content->log_void)
        pipeline_store_destaged(&replica->pipeline);
    else
        pipeline_retry_apply(&replica->pipeline);
    replica_attend(replica);
}

static void record_applied(void *context, uint64_t osn, struct bytes change)
{
    struct replica *replica = context;
    sender_forward(replica->sender, osn, change);
    marker_applied(replica, osn, change);
}

static void mark_verify(void *context, uint64_t tag)
{
    marker_submit(context, MARKER_VERIFY, tag);
}

static void integrity_event(void *context, const char *text)
{
    replica_event(context, "%s", text);
}

/* Opening */

int content_open(struct replica *replica, struct error *error)
{
    const struct replica_storage *storage = &replica->config.storage;
    struct host *host = replica->config.host;
    struct wire *wire = replica->config.wire;
    own(replica)->destaged_ms = replica_now_ms(replica);
    if (storage->database == NULL)
        return error_set(error, -EIO, "%s", storage->database_error.text);

    struct nvlog_config log = {storage->log,       storage->log_name,      replica->meta->copy,
                               .context = replica, .durable = log_durable, .failed = storage_failed,
                               .torn = log_torn};
    int result = nvlog_open(&log, &replica->log, error);
    if (result != 0) {
        replica->log = NULL;
        return result;
    }
    struct store_config store = {host,
                                 storage->database,
                                 storage->data,
                                 .reserve_bytes = storage->reserve_bytes,
                                 .large_write_bytes = storage->large_write_bytes,
                                 .write_behind_bytes = storage->write_behind_bytes,
                                 .uncached_after_bytes = storage->uncached_after_bytes,
                                 .context = replica,
                                 .destaged = store_destaged,
                                 .written = data_written,
                                 .failed = storage_failed};
    result = store_open(&store, &replica->store, error);
    if (result != 0) {
        replica->store = NULL;
        return result;
    }

    store_set_quota(replica->store, replica->meta->settings.quota_bytes);
    replica->integrity = integrity_new(&(struct integrity_config){
        host, replica->store, wire, storage->home, replica, mark_verify, integrity_event});
    if (replica->meta->paired)
        integrity_await_peer(replica->integrity, replica->meta->settings.peer_timeout_ms);
    replica->sender = sender_new(&(struct sender_config){
        host, replica->store, wire, replica->integrity, &own(replica)->resync_sent_bytes, replica,
        replica_wake, &replica->meta->history});
    pipeline_init(&replica->pipeline,
                  &(struct pipeline_config){host, replica->store, replica->log, wire,
                                            &replica->service.observers, replica, record_applied});
    return 0;
}

/* The store keeps what came before the damage. The copy can no longer vouch for anything after it,
 * so it gives up its role and waits for the peer or the operator. */
static int give_up_damaged_log(struct replica *replica, struct error *error)
{
    struct pipeline *pipeline = &replica->pipeline;
    replica_event(replica, "this copy is stale: its log is damaged: %s", error->text);
    own(replica)->log_void = true;
    /* If this copy is promoted, no primary hears of the damage and asks for one. */
    integrity_demand_deep(replica->integrity);
    if (replica->meta->role.wrote_alone)
        pipeline_commit(pipeline, pipeline->last);
    copy_note_damage(replica);
    return 0;
}

int content_recover(struct replica *replica, struct error *error)
{
    const struct meta *meta = replica->meta;
    struct store *store = replica->store;
    /* What is replayed may be missing on the peer, so the change map comes first. */
    if (!meta->paired || !(meta->role.wrote_alone || meta->promoting_osn != 0))
        changemap_stop(store);
    else if (meta->role.primary)
        content_track_changes(replica);
    if (!meta->kept_diverged)
        snapshot_drop(store, SNAPSHOT_DIVERGED);

    if (meta_view_was_promoted(meta, store)) {
        int result = pipeline_restart(&replica->pipeline, error);
        if (result == 0)
            role_force(replica_role(replica));
        return result;
    }
    if (meta->promoting_osn != 0)
        copy_set_promoting_osn(replica, 0);
    if (meta->partial) {
        int result = pipeline_restart(&replica->pipeline, error);
        /* A crash cut a forced promotion short, just after it had undone the resync. */
        if (result == 0 && progress_was_undone(store))
            copy_note_resync_undone(replica);
        return result;
    }

    int result = pipeline_recover(&replica->pipeline, error);
    content_inherit(replica, replica->pipeline.last);
    return result == -EBADMSG && !replica->copy->failed ? give_up_damaged_log(replica, error)
                                                        : result;
}

void content_close(struct replica *replica)
{
    if (replica->store != NULL) {
        sender_free(replica->sender);
        integrity_free(replica->integrity);
        store_close(replica->store);
        pipeline_destroy(&replica->pipeline);
    }
    if (replica->log != NULL)
        nvlog_close(replica->log);
}

/* Upkeep */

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
        copy_fail(replica, &error);
    else
        own(replica)->log_void = false;
}

void content_tend(struct replica *replica)
{
    struct store *store = replica->store;
    ASSERT(!replica->copy->failed);
    store_set_quota(store, replica->meta->settings.quota_bytes);
    if (replica->content->log_void)
        reset_void_log(replica);
    if (replica_now_ms(replica) >= replica->content->destaged_ms + DESTAGE_INTERVAL_MS &&
        store_dirty(store) && !store_destaging(store))
        store_destage(store);
}

bool content_idle(const struct replica *replica)
{
    return replica->store == NULL || (store_idle(replica->store) && nvlog_idle(replica->log) &&
                                      integrity_idle(replica->integrity));
}

void content_track_changes(struct replica *replica)
{
    if (replica->meta->paired && !changemap_active(replica->store))
        map_begin(replica->store, replica->config.host, replica->pipeline.applied);
}

void content_inherit(struct replica *replica, uint64_t osn)
{
    own(replica)->inherited_osn = osn;
}

/* Making a copy, and recovering one from its own storage. */
#include <stdlib.h>

#include "fs/changemap.h"
#include "fs/snapshot.h"
#include "repl/internal.h"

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

/* What the parts call back */

static void wake(void *context)
{
    struct replica *replica = context;
    replica->config.wake(replica->config.context);
}

static void storage_failed(void *context, const struct error *error)
{
    replica_fail(context, error);
}

static void log_durable(void *context, uint64_t osn)
{
    struct replica *replica = context;
    pipeline_log_durable(&replica->pipeline, osn);
    wake(replica);
}

static void log_torn(void *context, uint64_t osn)
{
    struct replica *replica = context;
    struct meta *meta = &replica->meta;
    if (!meta->paired || (meta->torn_osn != 0 && meta->torn_osn <= osn))
        return;
    replica_event(replica, "the log ends in a torn batch, at OSN %llu", (unsigned long long)osn);
    meta->torn_osn = osn;
    replica_save(replica);
}

static void store_destaged(void *context)
{
    struct replica *replica = context;
    replica->destaged_ms = replica_now_ms(replica);
    if (!replica->failed && !replica->log_void)
        pipeline_store_destaged(&replica->pipeline);
    replica->pipeline.apply_waits = false;
    replica_attend(replica);
}

static void record_applied(void *context, uint64_t osn, struct bytes change)
{
    struct replica *replica = context;
    sender_forward(replica->sender, osn, change);
    marker_applied(replica, osn, change);
}

static void heal(void *context, file_id file, uint64_t block,
                 void (*done)(void *context, int result), void *done_context)
{
    struct replica *replica = context;
    integrity_heal(replica->integrity, file, block, done, done_context);
    replica_attend(replica);
}

static void mark_verify(void *context, uint64_t tag)
{
    marker_submit(context, MARKER_VERIFY, tag);
}

static void integrity_event(void *context, const char *text)
{
    replica_event(context, "%s", text);
}

static void ask_witness(void *context, const struct witness_request *request)
{
    struct replica *replica = context;
    replica->config.ask_witness(replica->config.context, request);
}

/* Opening */

static int open_storage(struct replica *replica, struct error *error)
{
    const struct replica_storage *storage = &replica->config.storage;
    struct host *host = replica->config.host;
    struct wire *wire = replica->config.wire;
    if (storage->database == NULL)
        return error_set(error, -EIO, "%s", storage->database_error.text);

    struct nvlog_config log = {storage->log,       storage->log_name,      replica->meta.copy,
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
                                 .context = replica,
                                 .destaged = store_destaged,
                                 .failed = storage_failed};
    result = store_open(&store, &replica->store, error);
    if (result != 0) {
        replica->store = NULL;
        return result;
    }

    replica->integrity = integrity_new(&(struct integrity_config){
        host, replica->store, wire, storage->home, replica, mark_verify, integrity_event});
    if (replica->meta.paired)
        integrity_await_peer(replica->integrity, replica->meta.settings.peer_timeout_ms);
    replica->sender = sender_new(&(struct sender_config){
        host, replica->store, wire, replica->integrity, &replica->resync_sent_bytes, replica, wake,
        &replica->meta.history});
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
    replica->log_void = replica->meta.damaged = true;
    /* If this copy is promoted, no primary hears of the damage and asks for one. */
    integrity_demand_deep(replica->integrity);
    if (replica->meta.role.wrote_alone)
        pipeline_commit(pipeline, pipeline->last);
    role_step_down(replica_role(replica), true, NULL);
    return 0;
}

static int recover(struct replica *replica, struct error *error)
{
    struct meta *meta = &replica->meta;
    struct store *store = replica->store;
    /* What is replayed may be missing on the peer, so the change map comes first. */
    if (!meta->paired || !(meta->role.wrote_alone || meta->promoting_osn != 0))
        changemap_stop(store);
    else if (meta->role.primary)
        replica_track_changes(replica);
    if (!meta->kept_diverged)
        snapshot_drop(store, SNAPSHOT_DIVERGED);

    if (meta_view_was_promoted(meta, store)) {
        int result = pipeline_restart(&replica->pipeline, error);
        if (result == 0)
            role_force(replica_role(replica));
        return result;
    }
    if (meta->promoting_osn != 0) {
        meta->promoting_osn = 0;
        replica_save(replica);
    }
    if (meta->partial) {
        int result = pipeline_restart(&replica->pipeline, error);
        /* A crash cut a forced promotion short, just after it had undone the resync. */
        if (result == 0 && progress_was_undone(store)) {
            meta->partial = false;
            replica_save(replica);
        }
        return result;
    }

    int result = pipeline_recover(&replica->pipeline, error);
    replica->inherited_osn = replica->pipeline.last;
    return result == -EBADMSG && !replica->failed ? give_up_damaged_log(replica, error) : result;
}

static void init_parts(struct replica *replica)
{
    struct host *host = replica->config.host;
    list_init(&replica->commands);
    list_init(&replica->remote_commands);
    list_init(&replica->verify_jobs);
    list_init(&replica->markers);
    uint64_t now_ms = replica_now_ms(replica);
    replica->peer_seen_ms = replica->destaged_ms = now_ms;
    replica->settings_changed_ms = now_ms;

    lease_init(&replica->lease, now_ms + replica->meta.promise_ms);
    service_init(&replica->service, &(struct service_config){host, replica, replica_serve_until_ms,
                                                             replica_may_change, heal, wake});
    standby_init(replica);
    const struct replica_storage *storage = &replica->config.storage;
    fitness_init(&replica->fitness, host, storage->data, storage->log, storage->log_name);
    uint32_t first_serial;
    host->random(host, &first_serial, sizeof(first_serial));
    role_init(replica_role(replica),
              &(struct role_config){&replica->lease, replica, replica_persist_role, ask_witness},
              &replica->meta.role, (uint64_t)first_serial << 31);
}

int replica_open(const struct replica_config *config, struct replica **opened, struct error *error)
{
    struct replica *replica = xzalloc(sizeof(*replica));
    replica->config = *config;
    struct buffer value = {0};
    int result = superblock_open(config->storage.home, META_NAME, &meta_format,
                                 &replica->superblock, &value, error);
    if (result != 0) {
        buffer_free(&value);
        free(replica);
        return result;
    }
    result = meta_decode(&value, &replica->meta, error);
    if (result != 0) {
        superblock_close(replica->superblock);
        free(replica);
        return result;
    }
    init_parts(replica);

    struct error cause = {0};
    result = open_storage(replica, &cause);
    if (result == -EPROTONOSUPPORT) {
        replica_free(replica);
        return error_set(error, result, "%s", cause.text);
    }
    if (result != 0 || recover(replica, &cause) != 0)
        replica_fail(replica, &cause);
    *opened = replica;
    return 0;
}

void replica_free(struct replica *replica)
{
    forward_free(replica);
    session_free(&replica->session);
    if (replica->store != NULL) {
        receiver_stop(&replica->receiver);
        sender_free(replica->sender);
        integrity_free(replica->integrity);
        store_close(replica->store);
        pipeline_destroy(&replica->pipeline);
    }
    if (replica->log != NULL)
        nvlog_close(replica->log);
    fitness_destroy(&replica->fitness);
    verify_jobs_free(replica);
    markers_free(replica);
    service_destroy(&replica->service);
    service_destroy(&replica->standby.service);
    lease_destroy(&replica->lease);
    superblock_close(replica->superblock);
    free(replica);
}

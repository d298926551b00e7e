#include "repl/commit/pipeline.h"

#include <stdlib.h>

#include "fs/records.h"

#define DESTAGE_AT_PERCENT 40
#define CROWDED_AT_PERCENT 80
#define UNTOLD_BYTES_MAX (2 * MIB)
/* More than a peer may send. */
#define UNLOGGED_RECORDS_MAX ((uint64_t)4 * PIPELINE_WINDOW_RECORDS)

struct pipeline_record {
    uint64_t epoch;
    struct buffer change;
    struct staged_change *staged;
    struct fs_request *request;
    struct list dependents; /* requests that were answered from this record's effects */
    uint64_t created_us, offered_us, durable_us, acked_us, remote_log_us;
};

static uint64_t now_us(const struct pipeline *pipeline)
{
    return pipeline->config.host->now_us(pipeline->config.host);
}

static struct pipeline_record *record_at(const struct pipeline *pipeline, uint64_t osn)
{
    ASSERT(osn > pipeline->applied && osn <= pipeline->last);
    return pipeline->slots[osn & (pipeline->slot_count - 1)];
}

struct bytes pipeline_change(const struct pipeline *pipeline, uint64_t osn)
{
    return buffer_bytes(&record_at(pipeline, osn)->change);
}

static void record_free(struct pipeline_record *record)
{
    buffer_free(&record->change);
    free(record);
}

static void start_after(struct pipeline *pipeline, uint64_t osn)
{
    pipeline->applied = pipeline->commit = pipeline->durable = osn;
    pipeline->log_durable = pipeline->logged = pipeline->last = osn;
}

void pipeline_init(struct pipeline *pipeline, const struct pipeline_config *config)
{
    *pipeline = (struct pipeline){.config = *config};
    start_after(pipeline, store_applied_osn(config->store));
}

void pipeline_destroy(struct pipeline *pipeline)
{
    for (uint64_t osn = pipeline->applied + 1; osn <= pipeline->last; osn++)
        record_free(record_at(pipeline, osn));
    pipeline->last = pipeline->applied;
    free(pipeline->slots);
    buffer_free(&pipeline->head);
}

static void grow(struct pipeline *pipeline)
{
    uint64_t count = MAX(2 * pipeline->slot_count, PIPELINE_WINDOW_RECORDS);
    struct pipeline_record **slots = xmalloc(count * sizeof(struct pipeline_record *));
    for (uint64_t osn = pipeline->applied + 1; osn <= pipeline->last; osn++)
        slots[osn & (count - 1)] = record_at(pipeline, osn);
    free(pipeline->slots);
    pipeline->slots = slots;
    pipeline->slot_count = count;
}

/* Makes the change that was staged last the next record, and takes its bytes. */
static void push_staged(struct pipeline *pipeline, uint64_t epoch, struct buffer *change)
{
    if (pipeline->last - pipeline->applied == pipeline->slot_count)
        grow(pipeline);
    struct pipeline_record *record = xmalloc(sizeof(*record));
    uint64_t now = now_us(pipeline);
    *record = (struct pipeline_record){epoch, *change, store_newest(pipeline->config.store),
                                       .created_us = now, .offered_us = now};
    list_init(&record->dependents);
    *change = (struct buffer){0};
    pipeline->slots[++pipeline->last & (pipeline->slot_count - 1)] = record;
    pipeline->bytes += record->change.size;
}

static int push(struct pipeline *pipeline, uint64_t epoch, struct buffer *change,
                enum stage_mode mode)
{
    int result = store_stage(pipeline->config.store, buffer_bytes(change), mode);
    if (result == 0)
        push_staged(pipeline, epoch, change);
    return result;
}

static int push_copy(struct pipeline *pipeline, uint64_t epoch, struct bytes bytes,
                     enum stage_mode mode)
{
    if (!change_is_valid(bytes))
        return -EPROTO;
    struct buffer change = {0};
    put_raw(&change, bytes.data, bytes.size);
    int result = push(pipeline, epoch, &change, mode);
    buffer_free(&change);
    return result;
}

/* Takes back the newest record, and returns its bytes. */
static struct buffer pop(struct pipeline *pipeline)
{
    struct pipeline_record *record = record_at(pipeline, pipeline->last);
    ASSERT(record->request == NULL && list_empty(&record->dependents));
    struct buffer change = record->change;
    store_unstage(pipeline->config.store);
    free(record);
    pipeline->bytes -= change.size;
    pipeline->last--;
    return change;
}

static void drop_after(struct pipeline *pipeline, uint64_t osn)
{
    ASSERT(osn >= pipeline->applied);
    while (pipeline->last > osn) {
        struct buffer change = pop(pipeline);
        buffer_free(&change);
    }
    pipeline->logged = MIN(pipeline->logged, osn);
    pipeline->log_durable = MIN(pipeline->log_durable, osn);
    pipeline->durable = MIN(pipeline->durable, osn);
    pipeline->commit = MIN(pipeline->commit, osn);
    nvlog_vouch_up_to(pipeline->config.log, records_written_osn(pipeline->config.store));
}

static bool log_next(struct pipeline *pipeline)
{
    const struct pipeline_record *record = record_at(pipeline, pipeline->logged + 1);
    struct nvlog_record entry = {record->epoch, pipeline->logged + 1,
                                 MIN(pipeline->commit, pipeline->logged),
                                 record_payload(pipeline->config.store, record->staged)};
    pipeline->log_retry = false;
    if (!nvlog_append(pipeline->config.log, &entry)) {
        if (pipeline->log_full_since_us == 0)
            pipeline->log_full_since_us = now_us(pipeline);
        return false;
    }
    pipeline->log_full_since_us = 0;
    record_logged(pipeline->config.store, record->staged, ++pipeline->logged);
    nvlog_vouch_up_to(pipeline->config.log, records_written_osn(pipeline->config.store));
    return true;
}

/* Applying */

static void count_times(struct pipeline *pipeline, const struct pipeline_record *record)
{
    struct pipeline_times *times = &pipeline->times;
    times->count++;
    times->queue_us += record->created_us - record->request->submitted_us;
    times->local_log_us += record->durable_us - record->created_us;
    if (record->acked_us != 0) {
        uint64_t round_trip_us = record->acked_us - record->created_us;
        uint64_t remote_us = MIN(record->remote_log_us, round_trip_us);
        times->remote_log_us += remote_us;
        times->network_us += round_trip_us - remote_us;
    }
    times->total_us += now_us(pipeline) - record->request->submitted_us;
}

/* With a `failure`, that is every request's answer. */
static void answer(struct pipeline *pipeline, struct pipeline_record *record, int failure)
{
    struct fs_request *request = record->request;
    record->request = NULL;
    if (request != NULL)
        fs_finish(pipeline->config.observers, request, failure);
    while (!list_empty(&record->dependents)) {
        request = container_of(list_shift(&record->dependents), struct fs_request, link);
        fs_finish(pipeline->config.observers, request, failure != 0 ? failure : request->result);
    }
}

void pipeline_advance(struct pipeline *pipeline)
{
    if (pipeline->mode == PIPELINE_ALONE)
        pipeline_commit(pipeline, pipeline->durable);
    else if (pipeline->mode == PIPELINE_LEAD)
        pipeline_commit(pipeline, MIN(pipeline->durable, pipeline->peer_durable));

    while (!pipeline->apply_waits && pipeline->applied < MIN(pipeline->commit, pipeline->durable)) {
        struct pipeline_record *record = record_at(pipeline, pipeline->applied + 1);
        /* Any error but -EAGAIN has failed the store, which its owner hears of. */
        if (store_apply(pipeline->config.store, pipeline->applied + 1) != 0) {
            pipeline->apply_waits = true;
            return;
        }
        pipeline->applied++;
        pipeline->bytes -= record->change.size;
        pipeline->untold_bytes += record->change.size;
        pipeline->config.applied(pipeline->config.context, pipeline->applied,
                                 buffer_bytes(&record->change));
        if (record->request != NULL)
            count_times(pipeline, record);
        answer(pipeline, record, 0);
        record_free(record);
    }
}

void pipeline_commit(struct pipeline *pipeline, uint64_t osn)
{
    ASSERT(osn <= pipeline->last);
    pipeline->commit = MAX(pipeline->commit, osn);
}

static int claim(void *context, const struct nvlog_record *entry, bool proven)
{
    struct pipeline *pipeline = context;
    return record_claim(pipeline->config.store, entry->payload, proven);
}

static int replay(void *context, const struct nvlog_record *entry)
{
    struct pipeline *pipeline = context;
    if (entry->osn != pipeline->last + 1 || entry->commit >= entry->osn)
        return -EBADMSG;
    struct buffer change = {0};
    int result = record_stage(pipeline->config.store, entry->payload, &change);
    if (result != 0) {
        buffer_free(&change);
        return result;
    }
    push_staged(pipeline, entry->epoch, &change);
    pipeline->logged = pipeline->log_durable = pipeline->durable = entry->osn;
    pipeline_commit(pipeline, entry->commit);
    pipeline_advance(pipeline);
    return 0;
}

int pipeline_recover(struct pipeline *pipeline, struct error *error)
{
    ASSERT(pipeline->mode == PIPELINE_HELD && pipeline->last == pipeline->applied);
    error_set(error, 0, "a record cannot be replayed");
    return nvlog_recover(pipeline->config.log, pipeline->applied,
                         &(struct nvlog_visitor){pipeline, claim, replay}, error);
}

/* Requests */

bool pipeline_has_room(const struct pipeline *pipeline)
{
    return pipeline->last - pipeline->applied < PIPELINE_WINDOW_RECORDS &&
           pipeline->bytes < PIPELINE_WINDOW_BYTES && pipeline->logged == pipeline->last &&
           pipeline->last >= pipeline->pull_until &&
           (pipeline->log_full_since_us == 0 || pipeline->log_retry) &&
           !store_congested(pipeline->config.store);
}

bool pipeline_is_crowded(const struct pipeline *pipeline)
{
    return store_destaging(pipeline->config.store) &&
           (nvlog_used_percent(pipeline->config.log) >= CROWDED_AT_PERCENT ||
            store_destage_is_due(pipeline->config.store));
}

int pipeline_propose(struct pipeline *pipeline, uint64_t epoch, struct buffer *change,
                     struct fs_request *request)
{
    ASSERT(pipeline->mode == PIPELINE_ALONE || pipeline->mode == PIPELINE_LEAD);
    ASSERT(pipeline->logged == pipeline->last && pipeline->last >= pipeline->pull_until);
    room_limit_store(&pipeline->room, pipeline->config.store);
    /* A guest that cannot lock its image does not start, however full the datastore is. */
    bool urgent = request != NULL && (request->op == FS_SET_NOTES ||
                                      (request->op == FS_STEP && request->step->gives_back));
    int result = push(pipeline, epoch, change, urgent ? STAGE_URGENT : STAGE_CHECKED);
    if (result != 0)
        return result;
    if (!log_next(pipeline)) {
        *change = pop(pipeline);
        return -EAGAIN;
    }
    struct pipeline_record *record = record_at(pipeline, pipeline->last);
    record->request = request;
    room_count(&pipeline->room, buffer_bytes(&record->change));
    return 0;
}

void pipeline_answer_after(struct pipeline *pipeline, struct fs_request *request, int result)
{
    if (pipeline->applied == pipeline->last) {
        fs_finish(pipeline->config.observers, request, result);
        return;
    }
    request->result = result;
    list_append(&record_at(pipeline, pipeline->last)->dependents, &request->link);
}

void pipeline_abandon_requests(struct pipeline *pipeline)
{
    for (uint64_t osn = pipeline->applied + 1; osn <= pipeline->last; osn++)
        answer(pipeline, record_at(pipeline, osn), FS_NOT_SERVING);
}

/* Modes */

void pipeline_hold(struct pipeline *pipeline)
{
    pipeline->mode = PIPELINE_HELD;
    pipeline->pull_until = pipeline->peer_durable = pipeline->log_full_since_us = 0;
    pipeline->peer_acked = false;
    pipeline->room = (struct pair_room){0};
    drop_after(pipeline, pipeline->logged);
}

void pipeline_go_alone(struct pipeline *pipeline)
{
    ASSERT(pipeline->mode == PIPELINE_HELD);
    pipeline->mode = PIPELINE_ALONE;
}

static void send_records(struct pipeline *pipeline)
{
    struct wire *wire = pipeline->config.wire;
    while (pipeline->sent < pipeline->last) {
        const struct pipeline_record *record = record_at(pipeline, ++pipeline->sent);
        pipeline->head.size = 0;
        put_u64(&pipeline->head, record->epoch);
        put_u64(&pipeline->head, pipeline->sent);
        put_u64(&pipeline->head, pipeline->commit);
        wire->send(wire, MESSAGE_RECORD, buffer_bytes(&pipeline->head),
                   buffer_bytes(&record->change));
        pipeline->told_commit = pipeline->commit;
        pipeline->untold_bytes = 0;
    }
}

static void start_stream(struct pipeline *pipeline, enum pipeline_mode mode, uint64_t peer_last)
{
    ASSERT(peer_last >= pipeline->applied);
    pipeline_hold(pipeline);
    pipeline->mode = mode;
    pipeline->sent = peer_last;
    pipeline->told_commit = 0;
    uint64_t now = now_us(pipeline);
    for (uint64_t osn = pipeline->applied + 1; osn <= pipeline->last; osn++)
        record_at(pipeline, osn)->offered_us = now;
    send_records(pipeline);
}

void pipeline_lead(struct pipeline *pipeline, uint64_t peer_last)
{
    start_stream(pipeline, PIPELINE_LEAD, peer_last);
    pipeline->pull_until = peer_last;
    for (uint64_t osn = pipeline->last; osn > peer_last; osn--)
        room_count(&pipeline->room, pipeline_change(pipeline, osn));
}

void pipeline_follow(struct pipeline *pipeline, uint64_t peer_last)
{
    start_stream(pipeline, PIPELINE_FOLLOW, peer_last);
    pipeline->acked = UINT64_MAX;
}

void pipeline_write_logged(struct pipeline *pipeline, enum snapshot_kind kind)
{
    /* An error ends the snapshot, which whoever reads it then hears of. */
    for (uint64_t osn = pipeline->applied + 1; osn <= pipeline->logged; osn++)
        snapshot_write(pipeline->config.store, kind, pipeline_change(pipeline, osn));
}

int pipeline_truncate(struct pipeline *pipeline, uint64_t osn, struct error *error)
{
    ASSERT(pipeline->mode == PIPELINE_HELD && osn >= pipeline->applied);
    if (osn >= pipeline->last)
        return 0;
    drop_after(pipeline, osn);
    return nvlog_truncate(pipeline->config.log, osn, error);
}

int pipeline_restart(struct pipeline *pipeline, struct error *error)
{
    ASSERT(pipeline->mode == PIPELINE_HELD);
    drop_after(pipeline, pipeline->applied);
    start_after(pipeline, store_applied_osn(pipeline->config.store));
    pipeline->apply_waits = false;
    return nvlog_reset(pipeline->config.log, pipeline->applied, error);
}

/* The peer */

static int receive_record(struct pipeline *pipeline, struct reader *body)
{
    uint64_t epoch = get_u64(body), osn = get_u64(body), commit = get_u64(body);
    struct bytes change = get_span(body, body->left);
    bool following = pipeline->mode == PIPELINE_FOLLOW;
    if (body->failed || osn != pipeline->last + 1 || !(following || osn <= pipeline->pull_until) ||
        pipeline->last - pipeline->logged >= UNLOGGED_RECORDS_MAX)
        return -EPROTO;
    int result = push_copy(pipeline, epoch, change, following ? STAGE_URGENT : STAGE_LOGGED);
    if (result == 0 && following) {
        pipeline_commit(pipeline, MIN(commit, osn));
        room_count(&pipeline->room, change);
    }
    return result;
}

static int receive_ack(struct pipeline *pipeline, struct reader *body)
{
    uint64_t osn = get_u64(body), remote_log_us = get_u64(body);
    if (!reader_done(body) || pipeline->mode != PIPELINE_LEAD || osn > pipeline->sent ||
        osn < pipeline->peer_durable)
        return -EPROTO;
    uint64_t now = now_us(pipeline);
    for (uint64_t at = MAX(pipeline->peer_durable, pipeline->applied) + 1;
         at <= MIN(osn, pipeline->last); at++) {
        record_at(pipeline, at)->acked_us = now;
        record_at(pipeline, at)->remote_log_us = remote_log_us;
        pipeline->peer_durable_bytes += record_at(pipeline, at)->change.size;
    }
    pipeline->peer_durable = osn;
    pipeline->peer_acked = true;
    return 0;
}

int pipeline_receive(struct pipeline *pipeline, uint8_t type, struct reader *body)
{
    ASSERT(pipeline->mode == PIPELINE_LEAD || pipeline->mode == PIPELINE_FOLLOW);
    if (type == MESSAGE_RECORD)
        return receive_record(pipeline, body);
    if (type == MESSAGE_ACK)
        return receive_ack(pipeline, body);
    if (type == MESSAGE_ROOM)
        return pipeline->mode == PIPELINE_LEAD ? room_receive(&pipeline->room, body) : -EPROTO;
    uint64_t commit = get_u64(body);
    if (!reader_done(body) || pipeline->mode != PIPELINE_FOLLOW || commit > pipeline->last)
        return -EPROTO;
    pipeline_commit(pipeline, commit);
    return 0;
}

void pipeline_tell_commit(struct pipeline *pipeline)
{
    if (pipeline->mode != PIPELINE_LEAD)
        return;
    send_records(pipeline);
    if (pipeline->told_commit == pipeline->commit)
        return;
    struct buffer body = {0};
    put_u64(&body, pipeline->commit);
    wire_send(pipeline->config.wire, MESSAGE_COMMIT, &body);
    pipeline->told_commit = pipeline->commit;
    pipeline->untold_bytes = 0;
}

void pipeline_tell_room(struct pipeline *pipeline)
{
    if (pipeline->mode == PIPELINE_FOLLOW)
        room_tell(&pipeline->room, pipeline->config.store, pipeline->config.wire,
                  now_us(pipeline) / 1000);
}

int pipeline_space(const struct pipeline *pipeline, struct disk_space *space)
{
    int result = store_space(pipeline->config.store, space);
    if (result == 0 && pipeline->mode == PIPELINE_LEAD)
        room_limit_space(&pipeline->room, space);
    return result;
}

static void flush_follower(struct pipeline *pipeline)
{
    if (pipeline->acked == pipeline->durable)
        return;
    pipeline->acked = pipeline->durable;
    pipeline->head.size = 0;
    put_u64(&pipeline->head, pipeline->acked);
    put_u64(&pipeline->head, pipeline->remote_log_us);
    pipeline->config.wire->send(pipeline->config.wire, MESSAGE_ACK, buffer_bytes(&pipeline->head),
                                (struct bytes){0});
}

/* A secondary whose store lags stops logging, and so acknowledging: that slows the primary. */
static bool store_lags(const struct pipeline *pipeline)
{
    return store_congested(pipeline->config.store) ||
           (pipeline->apply_waits &&
            (pipeline->logged - pipeline->applied >= (uint64_t)2 * PIPELINE_WINDOW_RECORDS ||
             pipeline->bytes >= 2 * PIPELINE_WINDOW_BYTES));
}

void pipeline_flush(struct pipeline *pipeline)
{
    struct store *store = pipeline->config.store;
    while (pipeline->logged < pipeline->last && !store_lags(pipeline) && log_next(pipeline))
        continue;

    if (pipeline->mode == PIPELINE_FOLLOW)
        flush_follower(pipeline);
    else if (pipeline->mode == PIPELINE_LEAD)
        send_records(pipeline);
    if (pipeline->untold_bytes >= UNTOLD_BYTES_MAX)
        pipeline_tell_commit(pipeline);
    /* The way through the peer's log is the longer one, so it starts first. */
    wire_flush(pipeline->config.wire);
    records_flush(store);
    nvlog_flush(pipeline->config.log);

    if (!store_destaging(store) && store_destaged_osn(store) < pipeline->applied &&
        nvlog_used_percent(pipeline->config.log) >= DESTAGE_AT_PERCENT)
        store_destage(store);
    if (!store_destaging(store) || !(pipeline->apply_waits || store_congested(store)))
        pipeline->store_full_since_us = 0;
    else if (pipeline->store_full_since_us == 0)
        pipeline->store_full_since_us = now_us(pipeline);
}

/* The disk */

void pipeline_log_durable(struct pipeline *pipeline, uint64_t osn)
{
    ASSERT(osn <= pipeline->logged);
    pipeline->log_durable = osn;
    pipeline_data_written(pipeline);
}

bool pipeline_is_idle(const struct pipeline *pipeline)
{
    return nvlog_idle(pipeline->config.log) &&
           records_written_osn(pipeline->config.store) == UINT64_MAX;
}

void pipeline_data_written(struct pipeline *pipeline)
{
    uint64_t now = now_us(pipeline), written = records_written_osn(pipeline->config.store);
    uint64_t osn = MIN(pipeline->log_durable, written);
    nvlog_vouch_up_to(pipeline->config.log, written);
    while (pipeline->durable < osn) {
        struct pipeline_record *record = record_at(pipeline, ++pipeline->durable);
        record->durable_us = now;
        pipeline->durable_bytes += record->change.size;
        pipeline->remote_log_us = now - record->created_us;
    }
    pipeline->log_retry = true;
}

void pipeline_retry_apply(struct pipeline *pipeline)
{
    pipeline->apply_waits = false;
}

void pipeline_store_destaged(struct pipeline *pipeline)
{
    /* The end of a resync renumbers the store before the log starts over. */
    nvlog_release(pipeline->config.log,
                  MIN(store_destaged_osn(pipeline->config.store), pipeline->applied));
    pipeline_retry_apply(pipeline);
    pipeline->log_retry = true;
    pipeline->store_full_since_us = 0;
}

uint64_t pipeline_disk_wait_ms(const struct pipeline *pipeline)
{
    uint64_t now = now_us(pipeline), since_us = now;
    if (pipeline->durable < pipeline->logged)
        since_us = record_at(pipeline, pipeline->durable + 1)->created_us;
    else if (pipeline->log_full_since_us != 0 && !pipeline->log_retry &&
             store_destaging(pipeline->config.store))
        since_us = pipeline->log_full_since_us;
    if (pipeline->store_full_since_us != 0)
        since_us = MIN(since_us, pipeline->store_full_since_us);
    return (now - since_us) / 1000;
}

uint64_t pipeline_peer_wait_ms(const struct pipeline *pipeline)
{
    uint64_t osn = MAX(pipeline->peer_durable, pipeline->applied) + 1;
    if (pipeline->mode != PIPELINE_LEAD || osn > pipeline->durable)
        return 0;
    const struct pipeline_record *record = record_at(pipeline, osn);
    return (now_us(pipeline) - MAX(record->offered_us, record->durable_us)) / 1000;
}

#include "tests/unit/commit_rig.h"

#include "tests/support/rot.h"
#include "tests/unit/unit.h"

#define ROUND_US 1000
#define FILLER_FILE 1000000

struct commit_rig commits;

static struct commit_node *peer_of(const struct commit_node *node)
{
    return node == &commits.a ? &commits.b : &commits.a;
}

static struct host *host_of(struct commit_node *node)
{
    return &node->box.machine.host.host;
}

static void storage_failed(void *context, const struct error *error)
{
    (void)context;
    ck_abort_msg("the storage has failed: %s", error->text);
}

/* The store. Nothing else here knows how it is set up, or how it keeps its data. */

static void store_destaged(void *context)
{
    pipeline_store_destaged(&((struct commit_node *)context)->pipeline);
}

static void data_written(void *context)
{
    pipeline_data_written(&((struct commit_node *)context)->pipeline);
}

static void open_store(struct commit_node *node)
{
    struct replica_storage storage = box_storage(&node->box);
    struct store_config config = {.host = host_of(node),
                                  .database = storage.database,
                                  .data = storage.data,
                                  .reserve_bytes = storage.reserve_bytes,
                                  .large_write_bytes = commits.large_write_bytes,
                                  .uncached_after_bytes = commits.uncached_after_bytes,
                                  .context = node,
                                  .destaged = store_destaged,
                                  .written = data_written,
                                  .failed = storage_failed};
    struct error error;
    ck_assert_msg(store_open(&config, &node->store, &error) == 0, "%s", error.text);
}

void commits_destage(struct commit_node *node)
{
    uint64_t number = store_destage(node->store);
    commits_settle();
    ck_assert(store_is_destaged(node->store, number));
}

void commits_hang_store(struct commit_node *node, bool hang)
{
    node->box.machine.host.jobs_hang_until_us = hang ? UINT64_MAX : 0;
}

static void fill_block(struct commit_node *node, uint64_t block)
{
    struct buffer change = {0};
    memset(change_add_write(&change, FILLER_FILE, block, FS_BLOCK_SIZE), 1, FS_BLOCK_SIZE);
    ck_assert_int_eq(store_stage(node->store, buffer_bytes(&change), STAGE_LOGGED), 0);
    ck_assert_int_eq(store_apply(node->store, store_applied_osn(node->store)), 0);
    buffer_free(&change);
}

void commits_fill_disk(struct commit_node *node)
{
    struct disk_space space;
    commits_destage(node);
    node->box.data->capacity_bytes = memory_disk_used_bytes(node->box.data);
    /* No other program can take what is free within the pool. */
    for (uint64_t block = 0; store_space(node->store, &space) == 0 && space.free_bytes > 0; block++)
        fill_block(node, block);
}

void commits_make_room(struct commit_node *node)
{
    node->box.data->capacity_bytes += GIB;
}

void commits_damage_block(struct commit_node *node, file_id file, uint64_t block)
{
    commits_destage(node);
    ck_assert(rot_file_block(node->box.data, store_committed(node->store), file, block));
}

/* What the parts call back */

static void log_durable(void *context, uint64_t osn)
{
    pipeline_log_durable(&((struct commit_node *)context)->pipeline, osn);
}

static void record_applied(void *context, uint64_t osn, struct bytes change)
{
    (void)change;
    ck_assert_uint_eq(store_applied_osn(((struct commit_node *)context)->store), osn);
}

static void queue_message(struct wire *wire, uint8_t type, struct bytes head, struct bytes tail)
{
    struct buffer *outbox = &container_of(wire, struct commit_node, wire)->outbox;
    put_u32(outbox, (uint32_t)(1 + head.size + tail.size));
    put_u8(outbox, type);
    put_raw(outbox, head.data, head.size);
    put_raw(outbox, tail.data, tail.size);
}

static uint64_t serve_until_ms(void *context)
{
    return ((struct commit_node *)context)->serve_until_ms;
}

static bool may_change(void *context)
{
    const struct commit_node *node = context;
    enum pipeline_mode mode = node->pipeline.mode;
    if (node->service.pipeline == NULL)
        return true;
    return !node->paused && (mode == PIPELINE_ALONE || mode == PIPELINE_LEAD);
}

static void ask_for_block(void *context, file_id file, uint64_t block,
                          void (*done)(void *context, int result), void *done_context)
{
    struct commit_node *node = context;
    ck_assert(node->heal.done == NULL);
    node->heals++;
    node->heal.at = (struct miss){file, block, 1};
    node->heal.done = done;
    node->heal.context = done_context;
}

static void wake(void *context)
{
    (void)context;
}

/* A node */

static void open_node(struct commit_node *node)
{
    struct error error;
    struct nvlog_config log = {.disk = &node->box.log->disk,
                               .name = BOX_LOG_NAME,
                               .context = node,
                               .durable = log_durable,
                               .failed = storage_failed};
    ck_assert_msg(nvlog_open(&log, &node->log, &error) == 0, "%s", error.text);
    open_store(node);
    service_init(&node->service, &(struct service_config){host_of(node), node, serve_until_ms,
                                                          may_change, ask_for_block, wake});
    pipeline_init(&node->pipeline,
                  &(struct pipeline_config){host_of(node), node->store, node->log, &node->wire,
                                            &node->service.observers, node, record_applied});
    ck_assert_msg(pipeline_recover(&node->pipeline, &error) == 0, "%s", error.text);
}

static void create_node(struct commit_node *node)
{
    struct error error;
    box_init(&node->box, &commits.world);
    node->box.data->keep_percent = node->box.log->keep_percent = 0;
    node->wire.send = queue_message;
    ck_assert_int_eq(
        nvlog_create(&node->box.log->disk, BOX_LOG_NAME, (struct id){0}, commits.log_bytes, &error),
        0);
    open_node(node);
}

void commits_power_cut(struct commit_node *node)
{
    machine_crash(&node->box.machine, CRASH_POWER);
    commits_disconnect();
    service_destroy(&node->service);
    store_close(node->store);
    pipeline_destroy(&node->pipeline);
    nvlog_close(node->log);
    machine_restart(&node->box.machine);
    commits_hang_log(node, false);
    open_node(node);
}

void commits_hang_log(struct commit_node *node, bool hang)
{
    node->box.log->writes_hang_until_us = hang ? UINT64_MAX : 0;
}

/* The session */

void commits_connect(struct commit_node *primary)
{
    struct pipeline *leader = &primary->pipeline, *follower = &peer_of(primary)->pipeline;
    pipeline_lead(leader, follower->last);
    pipeline_follow(follower, leader->last);
}

void commits_disconnect(void)
{
    pipeline_hold(&commits.a.pipeline);
    pipeline_hold(&commits.b.pipeline);
    buffer_free(&commits.a.outbox);
    buffer_free(&commits.b.outbox);
    commits.a.mute = commits.b.mute = false;
}

static void deliver(struct commit_node *from, struct commit_node *to)
{
    if (from->mute)
        return;
    struct buffer messages = from->outbox;
    from->outbox = (struct buffer){0};
    for (struct reader all = reader_of(buffer_bytes(&messages)); all.left > 0;) {
        struct reader body = reader_of(get_bytes(&all));
        uint8_t type = get_u8(&body);
        int result = pipeline_receive(&to->pipeline, type, &body);
        if (result != 0) {
            to->refusal = result;
            commits_disconnect();
            break;
        }
    }
    buffer_free(&messages);
}

static void fetch_block(struct commit_node *node)
{
    void (*done)(void *context, int result) = node->heal.done;
    if (done == NULL || node->heals_wait)
        return;
    struct miss at = node->heal.at;
    uint8_t data[FS_BLOCK_SIZE];
    int result = view_read(store_committed(peer_of(node)->store), at.file, at.block, 1, data,
                           READ_BLOCKING, NULL);
    if (result == 0 && !node->heals_in_vain)
        result = store_repair(node->store, at.file, at.block, data);
    node->heal.done = NULL;
    done(node->heal.context, result);
}

/* Time */

static void run_round(struct commit_node *node)
{
    struct pipeline *pipeline = &node->pipeline;
    deliver(peer_of(node), node);
    fetch_block(node);
    pipeline_flush(pipeline);
    pipeline_advance(pipeline);
    service_resume(&node->service);
    pipeline_flush(pipeline);
    pipeline_tell_commit(pipeline);
    store_tick(node->store);
}

void commits_run(uint64_t duration_ms)
{
    for (uint64_t round = 0; round < duration_ms * 1000 / ROUND_US; round++) {
        run_round(&commits.a);
        run_round(&commits.b);
        world_run(&commits.world, ROUND_US);
    }
}

void commits_settle(void)
{
    commits_run(SETTLE_MS);
}

uint64_t commits_now_ms(void)
{
    return host_now_ms(host_of(&commits.a));
}

void commits_begin(void)
{
    if (commits.log_bytes == 0)
        commits.log_bytes = COMMIT_LOG_BYTES;
    world_init(&commits.world, 1);
    create_node(&commits.a);
    create_node(&commits.b);
}

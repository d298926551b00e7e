#include "tests/unit/integrity_rig.h"

#include <stdlib.h>
#include <sys/stat.h>

#include "fs/posix.h"
#include "tests/unit/unit.h"

#define ROUND_US 200

struct letter {
    struct list link;
    uint8_t type;
    struct buffer body;
};

struct world world;
struct side primary, secondary;
static struct side *const sides[] = {&primary, &secondary};
static json_t *reports;
static uint64_t wanted_marker;
static bool linked;

static void post(struct wire *wire, uint8_t type, struct bytes head, struct bytes tail)
{
    ASSERT(head.size + tail.size < MESSAGE_SIZE_MAX);
    if (!linked)
        return;
    struct letter *letter = xzalloc(sizeof(*letter));
    letter->type = type;
    put_raw(&letter->body, head.data, head.size);
    put_raw(&letter->body, tail.data, tail.size);
    list_append(&container_of(wire, struct side, wire)->peer->inbox, &letter->link);
}

static struct letter *take_letter(struct list *letters)
{
    return container_of(list_shift(letters), struct letter, link);
}

static void letter_free(struct letter *letter)
{
    buffer_free(&letter->body);
    free(letter);
}

static void apply_staged(struct side *side, struct bytes change)
{
    ASSERT(store_apply(side->copy.store, store_applied_osn(side->copy.store) + 1) == 0);
    struct reader reader = reader_of(change);
    struct item item;
    if (change_next(&reader, &item) && item.kind == ITEM_MARKER)
        integrity_marker(side->integrity, item.tag, side == &primary);
}

void rig_replicate(struct bytes change)
{
    post(&primary.wire, MESSAGE_RECORD, change, (struct bytes){0});
    ASSERT(store_stage(primary.copy.store, change, STAGE_CHECKED) == 0);
    apply_staged(&primary, change);
}

static void deliver(struct side *side)
{
    while (!side->deaf && !list_empty(&side->inbox)) {
        struct letter *letter = take_letter(&side->inbox);
        struct reader body = reader_of(buffer_bytes(&letter->body));
        if (letter->type == MESSAGE_RECORD) {
            ASSERT(store_stage(side->copy.store, buffer_bytes(&letter->body), STAGE_LOGGED) == 0);
            list_append(&side->backlog, &letter->link);
        } else if (letter->type < MESSAGE_INTEGRITY) {
            ASSERT(side->receive(letter->type, &body) == 0);
            letter_free(letter);
        } else {
            ASSERT(integrity_receive(side->integrity, letter->type, &body) == 0);
            letter_free(letter);
        }
    }
    while (!side->lagging && !list_empty(&side->backlog)) {
        struct letter *letter = take_letter(&side->backlog);
        apply_staged(side, buffer_bytes(&letter->body));
        letter_free(letter);
    }
}

static void run_round(void)
{
    if (wanted_marker != 0) {
        struct buffer change = {0};
        change_add(
            &change,
            &(struct item){.kind = ITEM_MARKER, .marker = MARKER_VERIFY, .tag = wanted_marker});
        wanted_marker = 0;
        rig_replicate(buffer_bytes(&change));
        buffer_free(&change);
    }
    world_run(&world, ROUND_US);
    for (size_t i = 0; i < ARRAY_SIZE(sides); i++) {
        deliver(sides[i]);
        if (world.now_us % 10000 < ROUND_US)
            integrity_tick(sides[i]->integrity);
    }
}

void rig_run(uint64_t duration_ms)
{
    for (uint64_t i = 0; i < duration_ms * 1000 / ROUND_US; i++)
        run_round();
}

void rig_run_until(const bool *flag)
{
    for (uint64_t end_us = world.now_us + 100000000; !*flag && world.now_us < end_us;)
        run_round();
    ck_assert(*flag);
}

static void mark(void *context, uint64_t tag)
{
    (void)context;
    wanted_marker = tag;
}

static void event(void *context, const char *text)
{
    struct side *side = context;
    side->events++;
    error_set(&side->last_event, 0, "%s", text);
}

static void open_integrity(struct side *side)
{
    side->integrity = integrity_new(
        &(struct integrity_config){&side->copy.machine.host.host, side->copy.store, &side->wire,
                                   &side->copy.home->disk, side, mark, event});
}

void rig_connect(bool connected)
{
    linked = connected;
    wanted_marker = 0;
    for (size_t i = 0; i < ARRAY_SIZE(sides); i++) {
        while (!list_empty(&sides[i]->inbox))
            letter_free(take_letter(&sides[i]->inbox));
        integrity_set_connected(sides[i]->integrity, connected);
    }
}

void rig_start(uint64_t seed)
{
    world_init(&world, seed);
    reports = json_array();
    struct buffer root = {0};
    posix_format(&root, 0, 0, 1);
    for (size_t i = 0; i < ARRAY_SIZE(sides); i++) {
        *sides[i] = (struct side){.wire.send = post, .peer = sides[1 - i]};
        list_init(&sides[i]->inbox);
        list_init(&sides[i]->backlog);
        copy_init(&sides[i]->copy, &world);
        copy_apply(&sides[i]->copy, buffer_bytes(&root));
        open_integrity(sides[i]);
    }
    buffer_free(&root);
    rig_connect(true);
}

void rig_restart_side(struct side *side)
{
    machine_crash(&side->copy.machine, CRASH_POWER);
    integrity_free(side->integrity);
    copy_restart(&side->copy);
    open_integrity(side);
}

void rig_restart(void)
{
    for (size_t i = 0; i < ARRAY_SIZE(sides); i++)
        rig_restart_side(sides[i]);
    rig_connect(true);
}

void rig_end(void)
{
    rig_connect(false);
    for (size_t i = 0; i < ARRAY_SIZE(sides); i++)
        integrity_stop(sides[i]->integrity);
    world_settle(&world);
    for (size_t i = 0; i < ARRAY_SIZE(sides); i++) {
        ck_assert(integrity_idle(sides[i]->integrity));
        integrity_free(sides[i]->integrity);
        copy_destroy(&sides[i]->copy);
    }
    json_decref(reports);
    world_destroy(&world);
}

void rig_write(file_id file, uint64_t block, uint64_t count, uint64_t stamp)
{
    for (uint64_t done = 0; done < count; done += CHUNK_BLOCKS) {
        struct buffer change = {0};
        copy_add_write(&change, file, block + done, MIN(count - done, CHUNK_BLOCKS), stamp);
        rig_replicate(buffer_bytes(&change));
        buffer_free(&change);
    }
}

file_id rig_create(const char *name, uint64_t blocks)
{
    struct posix_context context = {.view = store_staged(primary.copy.store), .now_ns = 2};
    struct fs_request request = {.op = FS_CREATE,
                                 .dir = FS_ROOT,
                                 .name = name,
                                 .set = FS_SET_SIZE,
                                 .values = {.mode = S_IFREG | 0644, .size = GIB}};
    struct buffer change = {0};
    ck_assert_int_eq(posix_plan(&context, &request, &change), 0);
    rig_replicate(buffer_bytes(&change));
    buffer_free(&change);
    rig_write(request.attr.id, 0, blocks, 1);
    run_round();
    for (size_t i = 0; i < ARRAY_SIZE(sides); i++)
        copy_destage(&sides[i]->copy);
    return request.attr.id;
}

void rig_rot(struct side *side, file_id file, uint64_t block)
{
    copy_destage(&side->copy);
    copy_rot(&side->copy, file, block);
}

int rig_read(struct side *side, file_id file, uint64_t block, uint64_t count)
{
    struct miss miss;
    void *data = xmalloc(count * FS_BLOCK_SIZE);
    int result = view_read(store_committed(side->copy.store), file, block, count, data,
                           READ_BLOCKING, &miss);
    free(data);
    return result;
}

struct integrity_status rig_status(const struct side *side)
{
    struct integrity_status status;
    integrity_describe(side->integrity, &status);
    return status;
}

static void verified(struct verify *verify)
{
    struct verify_outcome *outcome = container_of(verify, struct verify_outcome, verify);
    ck_assert(!outcome->done);
    outcome->done = true;
    outcome->report = json_loadb((const char *)verify->report.data, verify->report.size, 0, NULL);
    ck_assert_ptr_nonnull(outcome->report);
    json_array_append_new(reports, outcome->report);
    buffer_free(&verify->report);
}

void rig_begin_verify(struct verify_outcome *outcome, struct verify options)
{
    *outcome = (struct verify_outcome){.verify = options};
    outcome->verify.done = verified;
    integrity_verify(primary.integrity, &outcome->verify);
    ck_assert(!outcome->done);
}

struct verify_outcome rig_verify(struct verify options)
{
    struct verify_outcome outcome;
    rig_begin_verify(&outcome, options);
    rig_run_until(&outcome.done);
    return outcome;
}

/* NOLINTNEXTLINE(misc-no-recursion): as deep as the expectation */
static bool json_covers(const json_t *actual, json_t *expected)
{
    bool covers = actual != NULL && json_typeof(actual) == json_typeof(expected) &&
                  json_array_size(actual) == json_array_size(expected);
    if (!json_is_object(expected) && !json_is_array(expected))
        return json_equal(actual, expected);
    for (size_t i = 0; i < json_array_size(expected); i++)
        covers = covers && json_covers(json_array_get(actual, i), json_array_get(expected, i));
    for (void *at = json_object_iter(expected); at != NULL;
         at = json_object_iter_next(expected, at))
        covers = covers && json_covers(json_object_get(actual, json_object_iter_key(at)),
                                       json_object_iter_value(at));
    return covers;
}

void assert_json(const json_t *actual, const char *expected)
{
    char *text = xstrdup(expected);
    for (char *at = text; (at = strchr(at, '\'')) != NULL;)
        *at = '"';
    json_t *value = json_loads(text, 0, NULL);
    ck_assert_msg(value != NULL, "not JSON: %s", text);
    ck_assert_msg(json_covers(actual, value), "%.1500s lacks %s", json_dumps(actual, 0), text);
    json_decref(value);
    free(text);
}

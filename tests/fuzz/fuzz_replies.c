/* The rows of the reply cache, as a peer or a disk may have left them, and then its use. */
#include "fs/posix/layout.h"
#include "fs/reply_cache.h"
#include "tests/fuzz/fuzz.h"
#include "tests/support/box.h"

#define SECOND_US UINT64_C(1000000)
#define UPKEEPS_MAX 8

enum replies_action {
    DO_PUT_SLOT,  /* number, value; the cache is loaded again */
    DO_PUT_BATCH, /* likewise */
    DO_CALLS,     /* count */
    DO_WAIT,      /* seconds */
    DO_TAKE_OVER,
    ACTIONS,
};

static struct world world;
static struct box box;
static struct store *store;
static struct reply_cache *cache; /* NULL if the rows were refused */
static uint64_t calls;

static void apply(struct buffer *change)
{
    ASSERT(change_is_valid(buffer_bytes(change)));
    ASSERT(store_stage(store, buffer_bytes(change), STAGE_CHECKED) == 0);
    ASSERT(store_apply(store, store_applied_osn(store) + 1) == 0);
    buffer_free(change);
}

static void take_over(void)
{
    int result;
    reply_cache_free(cache);
    cache = reply_cache_new();
    while ((result = reply_cache_load(cache, store_staged(store))) == -EAGAIN)
        continue;
    ASSERT(result == 0 || result == -EIO || result == -EPROTONOSUPPORT);
    if (result != 0) {
        reply_cache_free(cache);
        cache = NULL;
    }
}

static void upkeep(bool for_call)
{
    for (unsigned count = 0; reply_cache_needs_upkeep(cache, for_call); count++) {
        struct buffer change = {0};
        ASSERT(count < UPKEEPS_MAX);
        ASSERT(reply_cache_plan_upkeep(cache, store_staged(store), &change) == 0);
        apply(&change);
        reply_cache_upkeep_staged(cache, false);
    }
}

/* Whatever the rows were, a new call must be found afterwards. */
static void make_call(void)
{
    struct buffer change = {0};
    struct id call = {{1}};
    int result;
    store_be64(call.bytes + 8, ++calls);
    upkeep(true);
    reply_cache_plan_call(cache, call, -ENOENT, &change);
    apply(&change);
    reply_cache_call_staged(cache, call, -ENOENT);
    upkeep(true);
    ASSERT(reply_cache_find(cache, store_staged(store), call, &result) == 0);
}

static void put_row(enum namespace_table table, struct reader *body)
{
    struct row_key key;
    struct buffer change = {0};
    struct item item = {.kind = ITEM_PUT, .key = key_of(&key, table, get_u8(body))};
    item.value = get_span(body, MIN(body->left, ROW_VALUE_MAX));
    change_add(&change, &item);
    apply(&change);
}

static void step(uint8_t action, struct reader *body)
{
    action %= ACTIONS;
    if (action == DO_PUT_SLOT || action == DO_PUT_BATCH)
        put_row(action == DO_PUT_SLOT ? TABLE_CALL_SLOT : TABLE_CALL_BATCH, body);
    if (action != DO_CALLS && action != DO_WAIT) {
        take_over();
        return;
    }
    for (unsigned count = get_u8(body); count > 0 && cache != NULL; count--) {
        if (action == DO_CALLS) {
            make_call();
        } else {
            reply_cache_age(cache, SECOND_US, false);
            upkeep(false);
        }
    }
}

static void ignore_destage(void *context)
{
    (void)context;
}

static void begin(void)
{
    struct error error;
    struct buffer change = {0};
    world_init(&world, 1);
    box_init(&box, &world);
    struct store_config config = {.host = &box.machine.host.host,
                                  .database = &box.database->database,
                                  .data = &box.data->disk,
                                  .destaged = ignore_destage};
    ASSERT(store_open(&config, &store, &error) == 0);
    posix_format(&change, 0, 0, 1);
    apply(&change);
    calls = 0;
    take_over();
}

static void end(void)
{
    reply_cache_free(cache);
    cache = NULL;
    world_settle(&world);
    store_close(store);
    machine_destroy(&box.machine);
    world_destroy(&world);
}

void fuzz_prepare(void)
{
    silence_log();
}

void fuzz_run(struct bytes input)
{
    begin();
    script_run(input, step);
    end();
}

/* Real calls, and then one of the rows that they made, for the fuzzer to change. */
static void seed_row(enum replies_action action, enum namespace_table table, uint8_t number)
{
    struct row_key key;
    struct bytes value;
    struct buffer script = {0}, body = {0};
    begin();
    while (calls < UINT8_MAX)
        make_call();
    ASSERT(view_get(store_committed(store), key_of(&key, table, number), &value) == 0);
    put_u8(&body, number);
    put_raw(&body, value.data, value.size);
    end();
    SCRIPT_ADD(&script, DO_CALLS, UINT8_MAX);
    script_take(&script, action, &body);
    SCRIPT_ADD(&script, DO_CALLS, 120);
    SCRIPT_ADD(&script, DO_WAIT, 160);
    SCRIPT_ADD(&script, DO_TAKE_OVER, 0);
    seed_add(&script);
}

void fuzz_make_seeds(void)
{
    seed_row(DO_PUT_SLOT, TABLE_CALL_SLOT, 0);
    seed_row(DO_PUT_SLOT, TABLE_CALL_SLOT, 1);
    seed_row(DO_PUT_BATCH, TABLE_CALL_BATCH, 1);
}

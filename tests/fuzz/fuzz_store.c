/* What the store parses: the row of a chunk, and the records of a log that it replays. */
#include "fs/records.h"
#include "fs/store/chunk.h"
#include "tests/fuzz/fuzz.h"
#include "tests/support/memory_database.h"
#include "tests/support/memory_disk.h"

#define RECORDS_MAX 8
#define WRITTEN_RECORDS 2

enum store_action {
    DO_ROW, /* the first block and the count of a part, and the row */
    DO_RECORD,
    DO_PROVEN_RECORD,
    ACTIONS,
};

static struct world world;
static struct machine machine;
static struct store_config config;
static struct store *store;
static struct {
    struct buffer payload, change;
    bool proven;
} records[RECORDS_MAX];
static size_t record_count;

static void check_row(struct reader *body)
{
    size_t first = get_u8(body) % CHUNK_BLOCKS, count = get_u8(body) % (CHUNK_BLOCKS - first + 1);
    struct bytes row = get_rest(body);
    struct chunk whole, part, again;
    bool has_part = chunk_decode(row, first, count, &part);
    ASSERT(chunk_public_part(row).size <= row.size);
    if (!chunk_decode(row, 0, CHUNK_BLOCKS, &whole))
        return;
    ASSERT(has_part);
    for (size_t i = first; i < first + count; i++)
        ASSERT(part.sums[i] == whole.sums[i] && part.places[i] == whole.places[i]);
    uint8_t encoded[CHUNK_ROW_MAX];
    ASSERT(chunk_decode((struct bytes){encoded, chunk_encode(&whole, encoded)}, 0, CHUNK_BLOCKS,
                        &again));
    for (size_t i = 0; i < CHUNK_BLOCKS; i++) {
        uint64_t place = whole.places[i];
        ASSERT(place <= PLACE_OLD || (place >= PLACE_POOL && place < PLACE_END));
        ASSERT(again.sums[i] == whole.sums[i]);
        ASSERT(whole.sums[i] == SUM_HOLE || again.places[i] == place);
    }
}

static void step(uint8_t action, struct reader *body)
{
    if (action % ACTIONS == DO_ROW) {
        check_row(body);
    } else if (record_count < RECORDS_MAX) {
        struct bytes payload = get_rest(body);
        put_raw(&records[record_count].payload, payload.data, payload.size);
        records[record_count++].proven = action % ACTIONS == DO_PROVEN_RECORD;
    }
}

static void on_failed(void *context, const struct error *error)
{
    (void)context;
    (void)error;
    ASSERT(!"a record has failed the store");
}

static void open_store(void)
{
    ASSERT(store_open(&config, &store, NULL) == 0);
}

static void restart(void)
{
    machine_crash(&machine, CRASH_PROCESS);
    store_close(store);
    machine_restart(&machine);
    open_store();
}

/* With a hole, a short last block, and an item that is no write. */
static void stage_write(struct buffer *change, uint8_t fill)
{
    size_t size = 3 * FS_BLOCK_SIZE + 100;
    uint8_t *data = change_add_write(change, 1, CHUNK_BLOCKS - fill, size);
    memset(data, fill, size);
    memset(data + FS_BLOCK_SIZE, 0, FS_BLOCK_SIZE);
    change_add(change, &(struct item){.kind = ITEM_PUT, .key = FILE_KEY(TABLE_NAMESPACE, fill)});
    ASSERT(store_stage(store, buffer_bytes(change), STAGE_CHECKED) == 0);
}

/* Leaves a store that has a few blocks, and in its free places the data of these records. */
static void begin(struct buffer payloads[WRITTEN_RECORDS])
{
    world_init(&world, 1);
    machine_init(&machine, &world);
    config = (struct store_config){.host = &machine.host.host,
                                   .database = &memory_database_new(&machine)->database,
                                   .data = &memory_disk_new(&machine)->disk,
                                   .large_write_bytes = FS_BLOCK_SIZE,
                                   .failed = on_failed};
    open_store();
    struct buffer changes[WRITTEN_RECORDS + 1] = {0};
    stage_write(&changes[WRITTEN_RECORDS], 1);
    ASSERT(store_apply(store, 1) == 0);
    store_destage(store);
    world_settle(&world);
    for (uint8_t i = 0; i < WRITTEN_RECORDS; i++) {
        stage_write(&changes[i], 2 + i);
        struct bytes payload = record_payload(store, store_newest(store));
        if (payloads != NULL)
            put_raw(&payloads[i], payload.data, payload.size);
        record_logged(store, store_newest(store), 2 + i);
    }
    records_flush(store);
    world_settle(&world);
    restart();
    for (size_t i = 0; i < ARRAY_SIZE(changes); i++)
        buffer_free(&changes[i]);
}

static void end(void)
{
    store_close(store);
    machine_destroy(&machine);
    world_destroy(&world);
}

static void on_inconsistent(void *context, file_id file)
{
    (void)context;
    (void)file;
    ASSERT(!"the digests do not follow from the checksums");
}

static void check_store(void)
{
    struct pool_audit audit;
    ASSERT(store_check(store, on_inconsistent, NULL) == 0 && store_audit(store, &audit) == 0);
    ASSERT(audit.leaked + audit.used_twice + audit.counted_free == 0 && !audit.wrong_promises);
}

static void replay(void)
{
    size_t claimed = 0;
    for (; claimed < record_count; claimed++) {
        int result =
            record_claim(store, buffer_bytes(&records[claimed].payload), records[claimed].proven);
        if (result == -ENODATA && !records[claimed].proven)
            break;
        /* A copy that cannot replay its log goes no further. */
        if (result == -EBADMSG)
            return;
        ASSERT(result == 0);
    }
    for (size_t i = 0; i < claimed; i++) {
        int result = record_stage(store, buffer_bytes(&records[i].payload), &records[i].change);
        if (result == -EBADMSG)
            return;
        ASSERT(result == 0 && store_apply(store, store_applied_osn(store) + 1) == 0);
    }
    store_tick(store);
    store_destage(store);
    world_settle(&world);
    check_store();
    restart();
    check_store();
}

void fuzz_prepare(void)
{
    silence_log();
}

void fuzz_run(struct bytes input)
{
    script_run(input, step);
    if (record_count == 0)
        return;
    begin(NULL);
    replay();
    end();
    for (; record_count > 0; record_count--) {
        buffer_free(&records[record_count - 1].payload);
        buffer_free(&records[record_count - 1].change);
    }
}

static void seed_rows(void)
{
    struct buffer script = {0};
    struct chunk chunk = {{1, 2, SUM_HOLE, 3, 4, [CHUNK_BLOCKS - 1] = 5},
                          {PLACE_POOL, PLACE_POOL + 1, PLACE_NOWHERE, PLACE_OLD, PLACE_END - 1}};
    uint8_t body[2 + CHUNK_ROW_MAX] = {1, 3};
    script_add(&script, DO_ROW, (struct bytes){body, 2 + chunk_encode(&chunk, body + 2)});
    chunk.sums[CHUNK_BLOCKS - 1] = SUM_HOLE;
    script_add(&script, DO_ROW, (struct bytes){body, 2 + chunk_encode(&chunk, body + 2)});
    /* As format 1 has it. */
    script_add(&script, DO_ROW, (struct bytes){body, 2 + 5 * sizeof(uint64_t)});
    seed_add(&script);
}

void fuzz_make_seeds(void)
{
    struct buffer script = {0}, payloads[WRITTEN_RECORDS] = {0};
    seed_rows();
    begin(payloads);
    end();
    for (int action = DO_RECORD; action <= DO_PROVEN_RECORD; action++) {
        struct buffer plain = {0};
        change_add(&plain, &(struct item){.kind = ITEM_ALLOCATE, .file = 1, .count = 200});
        change_add(&plain, &(struct item){.kind = ITEM_PUNCH, .file = 1, .count = CHUNK_BLOCKS});
        memset(change_add_write(&plain, 1, CHUNK_BLOCKS, 8), 9, 8);
        script_add(&script, action, buffer_bytes(&payloads[0]));
        script_take(&script, action, &plain);
        script_add(&script, action, buffer_bytes(&payloads[1]));
        seed_add(&script);
    }
    for (size_t i = 0; i < WRITTEN_RECORDS; i++)
        buffer_free(&payloads[i]);
}

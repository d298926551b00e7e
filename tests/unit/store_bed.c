#include "tests/unit/store_bed.h"

#define ROUND_MS 50
#define APPLY_TIMEOUT_MS 3000
#define REST_SECONDS 65 /* the pool keeps the space of large overwrites for a minute */

unsigned long long bed_seed;

static void on_failed(void *context, const struct error *error)
{
    struct bed *bed = context;
    bed->failures++;
    bed->failure = *error;
}

void bed_init(struct bed *bed, uint64_t seed)
{
    *bed = (struct bed){0};
    bed_seed = seed;
    world_init(&bed->world, seed);
    machine_init(&bed->machine, &bed->world);
    bed->disk = memory_disk_new(&bed->machine);
    bed->database = memory_database_new(&bed->machine);
    bed->config = (struct store_config){
        .host = &bed->machine.host.host,
        .database = &bed->database->database,
        .data = &bed->disk->disk,
        .context = bed,
        .failed = on_failed,
    };
}

void bed_open(struct bed *bed)
{
    struct error error;
    if (store_open(&bed->config, &bed->store, &error) < 0)
        ck_abort_msg("%s", error.text);
}

void bed_start(struct bed *bed)
{
    bed_init(bed, 1);
    bed_open(bed);
}

static void shut_down(struct bed *bed, enum crash crash)
{
    machine_crash(&bed->machine, crash);
    if (bed->store != NULL)
        store_close(bed->store);
    bed->store = NULL;
    require(bed->disk->open_files == 0 && bed->database->open_readers == 0);
    machine_restart(&bed->machine);
}

void bed_crash(struct bed *bed, enum crash crash)
{
    shut_down(bed, crash);
    bed_open(bed);
}

void bed_stop(struct bed *bed)
{
    shut_down(bed, CRASH_PROCESS);
    machine_destroy(&bed->machine);
    world_destroy(&bed->world);
}

void bed_destage(struct bed *bed)
{
    uint64_t number = store_destage(bed->store);
    world_settle(&bed->world);
    require(store_is_destaged(bed->store, number));
}

void bed_run(struct bed *bed, uint64_t duration_ms)
{
    while (duration_ms > 0) {
        uint64_t wait_ms = store_tick(bed->store);
        wait_ms = MIN(MAX(wait_ms, 1), MIN(duration_ms, ROUND_MS));
        world_run(&bed->world, wait_ms * 1000);
        duration_ms -= wait_ms;
    }
}

void bed_rest(struct bed *bed)
{
    for (unsigned second = 0; second < REST_SECONDS; second++) {
        store_destage(bed->store);
        bed_run(bed, 1000);
    }
    require(!store_regains_space(bed->store) && !store_dirty(bed->store));
}

void bed_others_fill_the_disk(struct bed *bed)
{
    world_settle(&bed->world);
    bed->disk->capacity_bytes = memory_disk_used_bytes(bed->disk);
    /* The store trusts a measurement for a moment. */
    world_run(&bed->world, 10000);
}

static void on_inconsistent(void *context, file_id file)
{
    (void)context;
    ck_abort_msg("the digests of file %llu are wrong", (unsigned long long)file);
}

uint64_t require_sound(struct store *store)
{
    struct pool_audit audit;
    require(store_check(store, on_inconsistent, NULL) == 0);
    require(store_audit(store, &audit) == 0);
    require(audit.leaked == 0);
    require(audit.used_twice == 0);
    require(audit.counted_free == 0);
    require(!audit.wrong_promises);
    return audit.used;
}

uint64_t bed_audit(struct bed *bed)
{
    return require_sound(bed->store);
}

struct block_home bed_home(struct bed *bed, file_id file, uint64_t block)
{
    struct block_home home;
    require(store_where(store_committed(bed->store), file, block, &home) == 0);
    return home;
}

int bed_apply(struct bed *bed)
{
    for (uint64_t waited_ms = 0;; waited_ms += ROUND_MS) {
        int result = store_apply(bed->store, store_applied_osn(bed->store) + 1);
        if (result != -EAGAIN || waited_ms >= APPLY_TIMEOUT_MS)
            return result;
        bed_run(bed, ROUND_MS);
    }
}

static int submit(struct bed *bed, struct buffer *change)
{
    int result = store_stage(bed->store, buffer_bytes(change), STAGE_CHECKED);
    if (result == 0)
        result = bed_apply(bed);
    if (result == -EAGAIN)
        store_unstage(bed->store);
    buffer_free(change);
    return result;
}

int bed_item(struct bed *bed, struct item item)
{
    struct buffer change = {0};
    change_add(&change, &item);
    return submit(bed, &change);
}

struct bytes text_bytes(const char *text)
{
    return (struct bytes){(const uint8_t *)text, strlen(text)};
}

int bed_put(struct bed *bed, const char *key, const char *value)
{
    return bed_item(
        bed, (struct item){.kind = ITEM_PUT, .key = text_bytes(key), .value = text_bytes(value)});
}

int bed_delete(struct bed *bed, const char *key)
{
    return bed_item(bed, (struct item){.kind = ITEM_DELETE, .key = text_bytes(key)});
}

void add_filled(struct buffer *change, file_id file, uint64_t block, uint64_t count, uint8_t fill)
{
    size_t size = count * FS_BLOCK_SIZE;
    memset(change_add_write(change, file, block, size), fill, size);
}

int bed_write(struct bed *bed, file_id file, uint64_t block, uint64_t count, uint8_t fill)
{
    struct buffer change = {0};
    add_filled(&change, file, block, count, fill);
    return submit(bed, &change);
}

int bed_punch(struct bed *bed, file_id file, uint64_t block, uint64_t count)
{
    return bed_item(
        bed, (struct item){.kind = ITEM_PUNCH, .file = file, .block = block, .count = count});
}

int block_fill(struct view *view, file_id file, uint64_t block)
{
    uint8_t data[FS_BLOCK_SIZE];
    struct miss miss;
    int result = view_read(view, file, block, 1, data, READ_BLOCKING, &miss);
    if (result < 0)
        return result;
    require(memcmp(data, data + 1, sizeof(data) - 1) == 0);
    return data[0];
}

bool row_is(struct view *view, const char *key, const char *value)
{
    struct bytes found;
    int result = view_get(view, text_bytes(key), &found);
    if (value == NULL)
        return result == -ENOENT;
    return result == 0 && bytes_compare(found, text_bytes(value)) == 0;
}

struct name_count {
    const char *initials;
    unsigned count;
};

static int count_name(void *context, const char *name)
{
    struct name_count *names = context;
    names->count += strchr(names->initials, name[0]) != NULL;
    return 0;
}

unsigned bed_count_files(struct bed *bed, const char *initials)
{
    struct name_count names = {initials, 0};
    require(bed->config.data->ops->list(bed->config.data, count_name, &names) == 0);
    return names.count;
}

#include "tests/unit/store_rig.h"

static void on_failed(void *context, const struct error *error)
{
    struct rig *rig = context;
    rig->failures++;
    rig->failure = *error;
}

void rig_init(struct rig *rig, uint64_t seed)
{
    *rig = (struct rig){0};
    world_init(&rig->world, seed);
    machine_init(&rig->machine, &rig->world);
    rig->disk = memory_disk_new(&rig->machine);
    rig->database = memory_database_new(&rig->machine);
    rig->config = (struct store_config){
        .host = &rig->machine.host.host,
        .database = &rig->database->database,
        .data = &rig->disk->disk,
        .context = rig,
        .failed = on_failed,
    };
}

void rig_open(struct rig *rig)
{
    struct error error;
    if (store_open(&rig->config, &rig->store, &error) < 0)
        ck_abort_msg("%s", error.text);
}

void rig_start(struct rig *rig)
{
    rig_init(rig, 1);
    rig_open(rig);
}

static void shut_down(struct rig *rig, enum crash crash)
{
    machine_crash(&rig->machine, crash);
    if (rig->store != NULL)
        store_close(rig->store);
    rig->store = NULL;
    require(rig->disk->open_files == 0 && rig->database->open_readers == 0);
    machine_restart(&rig->machine);
}

void rig_crash(struct rig *rig, enum crash crash)
{
    shut_down(rig, crash);
    rig_open(rig);
}

void rig_stop(struct rig *rig)
{
    shut_down(rig, CRASH_PROCESS);
    machine_destroy(&rig->machine);
    world_destroy(&rig->world);
}

void rig_destage(struct rig *rig)
{
    uint64_t number = store_destage(rig->store);
    world_settle(&rig->world);
    require(store_is_destaged(rig->store, number));
}

int rig_apply(struct rig *rig)
{
    int result;
    while ((result = store_apply(rig->store, store_applied_osn(rig->store) + 1)) == -EAGAIN) {
        require(store_destaging(rig->store));
        world_settle(&rig->world);
    }
    return result;
}

static int submit(struct rig *rig, struct buffer *change)
{
    int result = store_stage(rig->store, buffer_bytes(change), STAGE_CHECKED);
    if (result == 0)
        result = rig_apply(rig);
    buffer_free(change);
    return result;
}

int rig_item(struct rig *rig, struct item item)
{
    struct buffer change = {0};
    change_add(&change, &item);
    return submit(rig, &change);
}

struct bytes text_bytes(const char *text)
{
    return (struct bytes){(const uint8_t *)text, strlen(text)};
}

int rig_put(struct rig *rig, const char *key, const char *value)
{
    return rig_item(
        rig, (struct item){.kind = ITEM_PUT, .key = text_bytes(key), .value = text_bytes(value)});
}

int rig_delete(struct rig *rig, const char *key)
{
    return rig_item(rig, (struct item){.kind = ITEM_DELETE, .key = text_bytes(key)});
}

void add_filled(struct buffer *change, file_id file, uint64_t block, uint64_t count, uint8_t fill)
{
    size_t size = count * FS_BLOCK_SIZE;
    memset(change_add_write(change, file, block, size), fill, size);
}

int rig_write(struct rig *rig, file_id file, uint64_t block, uint64_t count, uint8_t fill)
{
    struct buffer change = {0};
    add_filled(&change, file, block, count, fill);
    return submit(rig, &change);
}

int rig_punch(struct rig *rig, file_id file, uint64_t block, uint64_t count)
{
    return rig_item(
        rig, (struct item){.kind = ITEM_PUNCH, .file = file, .block = block, .count = count});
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

struct census {
    const char *initials;
    unsigned count;
};

static int count_name(void *context, const char *name)
{
    struct census *census = context;
    census->count += strchr(census->initials, name[0]) != NULL;
    return 0;
}

unsigned rig_count_files(struct rig *rig, const char *initials)
{
    struct census census = {initials, 0};
    require(rig->config.data->ops->list(rig->config.data, count_name, &census) == 0);
    return census.count;
}

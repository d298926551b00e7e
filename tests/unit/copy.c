#include "tests/unit/copy.h"

#include "tests/support/rot.h"
#include "tests/unit/unit.h"

static void destaged(void *context)
{
    (void)context;
}

static void failed(void *context, const struct error *error)
{
    (void)context;
    ck_abort_msg("the store failed: %s", error->text);
}

static void open_store(struct copy *copy)
{
    struct store_config config = {.host = &copy->machine.host.host,
                                  .database = &copy->database->database,
                                  .data = &copy->data->disk,
                                  .destaged = destaged,
                                  .failed = failed};
    struct error error;
    ck_assert_msg(store_open(&config, &copy->store, &error) == 0, "%s", error.text);
}

void copy_init(struct copy *copy, struct world *world)
{
    machine_init(&copy->machine, world);
    copy->data = memory_disk_new(&copy->machine);
    copy->home = memory_disk_new(&copy->machine);
    copy->database = memory_database_new(&copy->machine);
    open_store(copy);
}

void copy_destroy(struct copy *copy)
{
    store_close(copy->store);
    ck_assert_uint_eq(copy->database->open_readers, 0);
    ck_assert_uint_eq(copy->data->open_files + copy->home->open_files, 0);
    machine_destroy(&copy->machine);
}

void copy_restart(struct copy *copy)
{
    store_close(copy->store);
    machine_restart(&copy->machine);
    open_store(copy);
}

void copy_destage(struct copy *copy)
{
    uint64_t number = store_destage(copy->store);
    while (!store_is_destaged(copy->store, number))
        ck_assert(world_step(copy->machine.host.world, UINT64_MAX));
}

void copy_rot(struct copy *copy, file_id file, uint64_t block)
{
    ck_assert(rot_file_block(copy->data, store_committed(copy->store), file, block));
}

void copy_apply(struct copy *copy, struct bytes change)
{
    ASSERT(store_stage(copy->store, change, STAGE_CHECKED) == 0);
    ASSERT(store_apply(copy->store, store_applied_osn(copy->store) + 1) == 0);
}

void copy_change(struct copy *copy, const struct item *item)
{
    struct buffer change = {0};
    change_add(&change, item);
    copy_apply(copy, buffer_bytes(&change));
    buffer_free(&change);
}

void copy_put(struct copy *copy, struct bytes key, struct bytes value)
{
    copy_change(copy, &(struct item){.kind = ITEM_PUT, .key = key, .value = value});
}

void copy_add_write(struct buffer *change, file_id file, uint64_t block, uint64_t count,
                    uint64_t stamp)
{
    uint8_t *data = change_add_write(change, file, block, count * FS_BLOCK_SIZE);
    memset(data, 0, count * FS_BLOCK_SIZE);
    for (uint64_t i = 0; i < count && stamp != STAMP_ZEROS; i++) {
        store_be64(data + i * FS_BLOCK_SIZE, stamp);
        store_be64(data + (i + 1) * FS_BLOCK_SIZE - 8, block + i);
    }
}

void copy_write(struct copy *copy, file_id file, uint64_t block, uint64_t count, uint64_t stamp)
{
    for (uint64_t done = 0; done < count; done += MIB / FS_BLOCK_SIZE) {
        struct buffer change = {0};
        copy_add_write(&change, file, block + done, MIN(count - done, MIB / FS_BLOCK_SIZE), stamp);
        copy_apply(copy, buffer_bytes(&change));
        buffer_free(&change);
    }
}

#include "tests/unit/scratch.h"

#include "tests/unit/unit.h"

#define DESTAGE_INTERVAL 500

void scratch_init(struct scratch *space)
{
    *space = (struct scratch){.now_ns = 1700000000123456789};
    world_init(&space->world, 1);
    copy_init(&space->copy, &space->world);
    list_init(&space->observers);
    struct buffer change = {0};
    posix_format(&change, 0, 0, space->now_ns);
    copy_apply(&space->copy, buffer_bytes(&change));
    buffer_free(&change);
}

void scratch_destroy(struct scratch *space)
{
    world_settle(&space->world);
    copy_destroy(&space->copy);
    world_destroy(&space->world);
}

int scratch_call(void *context, struct fs_request *request)
{
    struct scratch *space = context;
    struct store *store = space->copy.store;
    struct posix_context posix = {.view = store_committed(store),
                                  .now_ns = space->now_ns,
                                  .first_free_id = space->first_free_id,
                                  .observers = &space->observers};
    if (request->op == FS_STATFS)
        return store_space(store, &request->space);
    if (!fs_op_changes(request->op))
        return posix_query(&posix, request);

    struct buffer change = {0};
    posix.view = store_staged(store);
    int result = posix_plan(&posix, request, &change);
    space->change_size = change.size;
    ASSERT(result == 0 || change.size == 0);
    ASSERT(change_is_valid(buffer_bytes(&change)));
    if (change.size > 0) {
        copy_apply(&space->copy, buffer_bytes(&change));
        if (store_applied_osn(store) % DESTAGE_INTERVAL == 0)
            copy_destage(&space->copy);
    }
    buffer_free(&change);
    return result;
}

int scratch_run(struct scratch *space, struct fs_request request)
{
    space->last = request;
    space->last.caller = space->caller;
    return scratch_call(space, &space->last);
}

file_id scratch_make(struct scratch *space, file_id dir, const char *name, uint32_t mode)
{
    ck_assert_int_eq(DO(space, .op = FS_CREATE, .dir = dir, .name = name, .values.mode = mode), 0);
    return space->last.attr.id;
}

void scratch_write(struct scratch *space, file_id file, uint64_t offset, struct bytes data)
{
    ck_assert_int_eq(DO(space, .op = FS_WRITE, .file = file, .offset = offset, .data = data), 0);
}

struct fs_attr scratch_stat(struct scratch *space, file_id file)
{
    ck_assert_int_eq(DO(space, .op = FS_GETATTR, .file = file), 0);
    return space->last.attr;
}

file_id scratch_find(struct scratch *space, file_id dir, const char *name)
{
    int result = DO(space, .op = FS_LOOKUP, .dir = dir, .name = name);
    ck_assert(result == 0 || result == -ENOENT);
    return space->last.attr.id;
}

size_t scratch_rows(struct scratch *space, uint8_t table)
{
    struct view *view = store_committed(space->copy.store);
    struct row row = {.key = {&table, 1}};
    size_t count = 0;
    for (int result = view_seek(view, row.key, 1, &row); result == 0;
         result = view_next(view, row.key, 1, &row))
        count++;
    return count;
}

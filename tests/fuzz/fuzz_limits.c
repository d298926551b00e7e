/* A VM's limit, as an operator types it and as a note holds it. Whatever is taken in must be within
 * the ranges, and come back from the store as it went in. */
#include <string.h>

#include "fs/posix.h"
#include "repl/load/limit.h"
#include "tests/fuzz/fuzz.h"
#include "tests/support/box.h"

enum action {
    DO_TYPE,  /* a path, a NUL, and lines */
    DO_NOTES, /* the data of FS_SET_NOTES */
    ACTIONS,
};

static struct store *store;
static struct buffer changes[SCRIPT_STEPS_MAX];
static size_t change_count;

void fuzz_prepare(void)
{
    silence_log();
}

static void check(void *context, const char *name, struct limit limit)
{
    (void)context;
    struct limit found = limit_get(store_staged(store), name);
    ASSERT(limit_is_set(limit) && limit.iops <= LIMIT_IOPS_MAX &&
           limit.rate_bytes <= LIMIT_RATE_MAX);
    ASSERT(found.iops == limit.iops && found.rate_bytes == limit.rate_bytes);
}

static void set_notes(struct bytes notes)
{
    struct fs_request request = {.op = FS_SET_NOTES, .data = notes};
    ASSERT(change_count < ARRAY_SIZE(changes));
    struct buffer *change = &changes[change_count++];
    if (posix_plan(&(struct posix_context){.view = store_staged(store)}, &request, change) == 0 &&
        change->size > 0)
        ASSERT(store_stage(store, buffer_bytes(change), STAGE_LOGGED) == 0);
}

static void type(struct bytes typed)
{
    struct buffer text = {0}, notes = {0};
    put_raw(&text, typed.data, typed.size);
    put_u16(&text, 0);
    const char *path = (const char *)text.data;
    char name[FS_NAME_MAX + 1];
    struct limit limit = {0};
    struct error error;
    if (limit_parse_path(path, name, &error) == 0 &&
        limit_parse(&limit, path + strlen(path) + 1, &error) == 0) {
        ASSERT(name[0] != '\0' && strchr(name, '/') == NULL);
        limit_put_note(&notes, name, limit);
        set_notes(buffer_bytes(&notes));
        if (limit_is_set(limit))
            check(NULL, name, limit);
    }
    buffer_free(&text);
    buffer_free(&notes);
}

static void step(uint8_t action, struct reader *body)
{
    (action % ACTIONS == DO_TYPE ? type : set_notes)(get_rest(body));
}

static void never(void *context)
{
    (void)context;
    ASSERT(false);
}

static void never_failed(void *context, const struct error *error)
{
    (void)error;
    never(context);
}

void fuzz_run(struct bytes input)
{
    struct world world;
    struct box box;
    struct error error;
    world_init(&world, 1);
    box_init(&box, &world);
    struct replica_storage storage = box_storage(&box);
    struct store_config config = {&box.machine.host.host, storage.database,
                                  storage.data,           .read_only = true,
                                  .destaged = never,      .failed = never_failed};
    ASSERT(store_open(&config, &store, &error) == 0);
    script_run(input, step);
    limits_each(store_staged(store), check, NULL);
    store_close(store);
    while (change_count > 0)
        buffer_free(&changes[--change_count]);
    machine_destroy(&box.machine);
    world_destroy(&world);
}

void fuzz_make_seeds(void)
{
    static const char typed[] = "./vm1/\0iops=2k\n RATE = 1.5GiB/s\n", lifted[] = "vm1\0rate=none";
    struct buffer script = {0}, notes = {0};
    script_add(&script, DO_TYPE, (struct bytes){(const uint8_t *)typed, sizeof(typed)});
    limit_put_note(&notes, "vm10", (struct limit){500, MIB});
    script_take(&script, DO_NOTES, &notes);
    script_add(&script, DO_TYPE, (struct bytes){(const uint8_t *)lifted, sizeof(lifted)});
    seed_add(&script);
}

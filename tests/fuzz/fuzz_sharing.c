/* The rows of snapshots and clones, as a peer may have sent them, and then their use. */
#include <sys/stat.h>
#include <unistd.h>

#include "fs/posix/layout.h"
#include "fs/sharing_jobs.h"
#include "tests/fuzz/fuzz.h"
#include "tests/support/box.h"

#define STEPS_MAX 12
#define FILE_IDS 16

enum sharing_action {
    DO_EDIT_VALUE, /* which row, where, bytes */
    DO_EDIT_KEY,   /* likewise; the old row stays */
    DO_DELETE_ROW, /* which row */
    DO_JOB,        /* the work, and its two texts as sharing_join_arguments joins them */
    DO_WRITE,      /* file, block */
    DO_CLONE,      /* file, block, source, block, count */
    DO_TRUNCATE,   /* file, block */
    DO_UNLINK,     /* a name in the root */
    DO_READ,       /* file, snapshot */
    DO_UPKEEP,     /* whether blocks may move */
    ACTIONS,
};

static struct world world;
static struct box box;
static struct store *store;
static struct sharing_memo *memo;
static struct list observers;
static uint8_t data[4 * FS_BLOCK_SIZE];

static void apply(struct buffer *change)
{
    if (change->size > 0 && store_stage(store, buffer_bytes(change), STAGE_CHECKED) == 0)
        ASSERT(store_apply(store, store_applied_osn(store) + 1) == 0);
    buffer_free(change);
}

static int run(struct fs_request request)
{
    struct posix_context context = {store_staged(store),     READ_BLOCKING,     .now_ns = 1,
                                    .observers = &observers, .may_share = true, .memo = &memo};
    struct buffer change = {0};
    request.caller.permitted = true;
    int result = fs_op_changes(request.op) ? posix_plan(&context, &request, &change)
                                           : posix_query(&context, &request);
    apply(&change);
    return result;
}

/* Inodes have a part in it too. */
static bool find_row(unsigned index, struct row *row)
{
    struct scan scan =
        scan_from(store_committed(store), (struct bytes){&(uint8_t){TABLE_INODE}, 1}, 0);
    while (scan_next(&scan)) {
        *row = scan.row;
        if ((row->key.data[0] == TABLE_INODE || row->key.data[0] >= TABLE_SHARING) && index-- == 0)
            return true;
    }
    return false;
}

static void edit_row(enum sharing_action action, struct reader *body)
{
    struct row row;
    if (!find_row(get_u8(body), &row))
        return;
    struct buffer edited = {0}, change = {0};
    struct bytes *part = action == DO_EDIT_KEY ? &row.key : &row.value;
    size_t at = get_u8(body) + (action == DO_EDIT_KEY);
    at = MIN(at, part->size);
    struct bytes patch = get_span(body, MIN(body->left, 64));
    put_raw(&edited, part->data, at);
    put_raw(&edited, patch.data, patch.size);
    if (patch.size > 0 && edited.size < part->size)
        put_raw(&edited, part->data + edited.size, part->size - edited.size);
    if (action != DO_DELETE_ROW)
        *part = buffer_bytes(&edited);
    change_add(&change, &(struct item){action == DO_DELETE_ROW ? ITEM_DELETE : ITEM_PUT,
                                       .key = row.key, .value = row.value});
    apply(&change);
    buffer_free(&edited);
    posix_forget(&memo);
}

static void run_job(enum sharing_work work, const char *first, const char *second)
{
    struct sharing_job *job = sharing_job_new(work, first, second, 0);
    struct fs_request request;
    for (unsigned count = 0; count < STEPS_MAX; count++) {
        sharing_job_prepare(job, &request);
        if (run(request) != 0 || sharing_job_advance(job))
            break;
    }
    sharing_job_free(job);
}

static void take_job(struct reader *body)
{
    enum sharing_work work = get_u8(body) % (WORK_CLONE + 1);
    struct buffer text = {0};
    struct bytes rest = get_rest(body);
    char first[2 * FS_NAME_MAX];
    const char *second;
    put_raw(&text, rest.data, rest.size);
    put_u8(&text, 0);
    if (sharing_split_arguments((char *)text.data, first, sizeof(first), &second))
        run_job(work, first, second);
    buffer_free(&text);
}

static bool take_entry(struct fs_request *request, const struct fs_entry *entry)
{
    (void)request;
    return strlen(entry->name) <= FS_NAME_MAX;
}

static void read_file(file_id file, uint64_t snapshot)
{
    static const enum fs_op ops[] = {FS_READ, FS_SEEK, FS_DIFF, FS_READDIR, FS_LISTXATTR};
    file_id seen = snapshot == 0 ? file : FILE_IN_SNAPSHOT | (snapshot - 1) << OWN_ID_BITS | file;
    for (size_t i = 0; i < ARRAY_SIZE(ops); i++)
        run((struct fs_request){ops[i], .file = seen, .source = file, .flags = SEEK_HOLE,
                                .out = data, .out_size = sizeof(data), .with_attrs = true,
                                .entry = take_entry});
    struct buffer path = {0};
    posix_path(store_committed(store), seen, &path);
    buffer_free(&path);
}

static struct tidying_rules rules_of(void *rules)
{
    return *(struct tidying_rules *)rules;
}

static void ignore_problem(void *context, file_id file, const char *text)
{
    (void)context, (void)file, (void)text;
}

static void ignore_file(void *context, file_id file)
{
    (void)context, (void)file;
}

static void keep_up(struct tidying_rules rules)
{
    struct view *view = store_committed(store);
    struct census *census = census_new();
    for (unsigned count = 0; count < STEPS_MAX && !census_step(census, view);)
        count++;
    census_describe(census, view, &(struct sharing_status){0});
    census_free(census);
    posix_check(view, &(struct posix_checker){NULL, ignore_problem, ignore_file});

    struct tidying *tidying = tidying_new(rules_of, &rules);
    struct fs_request request;
    for (unsigned count = 0; count < STEPS_MAX && tidying_is_due(view, &rules); count++) {
        tidying_prepare(tidying, &request);
        if (run(request) == 0)
            tidying_advance(tidying);
    }
    tidying_free(tidying);
}

static void change_file(enum sharing_action action, struct reader *body)
{
    struct fs_request request = {
        .file = get_u8(body) % FILE_IDS, .set = FS_SET_SIZE, .data = {data, FS_BLOCK_SIZE}};
    request.op = action == DO_WRITE ? FS_WRITE : action == DO_CLONE ? FS_CLONE : FS_SETATTR;
    request.values.size = request.offset = (uint64_t)get_u8(body) * FS_BLOCK_SIZE;
    request.source = get_u8(body) % FILE_IDS;
    request.source_offset = (uint64_t)get_u8(body) * FS_BLOCK_SIZE;
    request.length = (uint64_t)get_u8(body) * FS_BLOCK_SIZE;
    memset(data, 1, FS_BLOCK_SIZE);
    run(request);
}

static void step(uint8_t action, struct reader *body)
{
    action %= ACTIONS;
    if (action <= DO_DELETE_ROW) {
        edit_row(action, body);
    } else if (action == DO_JOB) {
        take_job(body);
    } else if (action == DO_UNLINK) {
        run((struct fs_request){FS_UNLINK, .dir = FS_ROOT,
                                .name = (char[]){(char)get_u8(body), 0}});
    } else if (action == DO_READ) {
        file_id file = get_u8(body) % FILE_IDS;
        read_file(file, get_u8(body) % FILE_IDS);
    } else if (action == DO_UPKEEP) {
        keep_up((struct tidying_rules){.may_move = get_u8(body) != 0});
    } else {
        change_file(action, body);
    }
}

static void ignore_destage(void *context)
{
    (void)context;
}

/* The files "a" (2) and "d/b" (4). */
static void begin(void)
{
    struct error error;
    struct buffer change = {0};
    world_init(&world, 1);
    box_init(&box, &world);
    list_init(&observers);
    struct store_config config = {.host = &box.machine.host.host,
                                  .database = &box.database->database,
                                  .data = &box.data->disk,
                                  .destaged = ignore_destage};
    ASSERT(store_open(&config, &store, &error) == 0);
    posix_format(&change, 0, 0, 1);
    apply(&change);
    run((struct fs_request){FS_CREATE, .dir = FS_ROOT, .name = "a", .values.mode = S_IFREG});
    run((struct fs_request){FS_CREATE, .dir = FS_ROOT, .name = "d", .values.mode = S_IFDIR});
    run((struct fs_request){FS_CREATE, .dir = 3, .name = "b", .values.mode = S_IFREG});
    memset(data, 2, sizeof(data));
    ASSERT(run((struct fs_request){FS_WRITE, .file = 2, .data = {data, sizeof(data)}}) == 0);
}

void fuzz_prepare(void)
{
    silence_log();
}

void fuzz_run(struct bytes input)
{
    begin();
    script_run(input, step);
    posix_forget(&memo);
    world_settle(&world);
    store_close(store);
    machine_destroy(&box.machine);
    world_destroy(&world);
}

static void add_job(struct buffer *script, enum sharing_work work, const char *first,
                    const char *second)
{
    struct buffer body = {0};
    put_u8(&body, work);
    sharing_join_arguments(&body, first, second);
    script_take(script, DO_JOB, &body);
}

void fuzz_make_seeds(void)
{
    for (uint8_t row = 0; row < 40; row++) {
        struct buffer script = {0};
        add_job(&script, WORK_CREATE, "s", "");
        SCRIPT_ADD(&script, DO_WRITE, 2, 1);
        SCRIPT_ADD(&script, DO_CLONE, 4, 1, 2, 0, 3);
        add_job(&script, WORK_CREATE, "t", "d");
        add_job(&script, WORK_CLONE, "d", "e");
        SCRIPT_ADD(&script, DO_TRUNCATE, 4, 2);
        SCRIPT_ADD(&script, row % (DO_DELETE_ROW + 1), row, 7, 2);
        SCRIPT_ADD(&script, DO_READ, 4, 3);
        SCRIPT_ADD(&script, DO_READ, 1, 2);
        add_job(&script, WORK_RESTORE, "t", "d/b");
        add_job(&script, WORK_DELETE, "s", "");
        SCRIPT_ADD(&script, DO_UNLINK, 'a');
        SCRIPT_ADD(&script, DO_UPKEEP, row % 2);
        seed_add(&script);
    }
}

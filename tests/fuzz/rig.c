#include "tests/fuzz/rig.h"

#include <linux/falloc.h>
#include <stdlib.h>
#include <sys/stat.h>

#include "base/log.h"

#define DISK_BYTES (4 * MIB)
#define THE_FILE UINT64_MAX
#define TEXT(text)                                \
    {                                             \
        (const uint8_t *)(text), sizeof(text) - 1 \
    }

/* A request or a command. It lives until the replica is freed. */
struct client_job {
    struct rig *rig;
    struct fs_request request;
    struct command command;
    uint8_t bytes[];
};

static const struct fs_request work[] = {
    {FS_CREATE, .dir = FS_ROOT, .name = "file", .values.mode = S_IFREG | 0666},
    {FS_WRITE, .file = THE_FILE, .data = TEXT("some data")},
    {FS_CREATE, .dir = FS_ROOT, .name = "folder", .values.mode = S_IFDIR | 0777},
    {FS_CREATE, .dir = FS_ROOT, .name = "symlink", .values.mode = S_IFLNK, .data = TEXT("file")},
    {FS_SETXATTR, .file = THE_FILE, .name = "user.note", .data = TEXT("value")},
    {FS_WRITE, .file = THE_FILE, .offset = MIB, .data = TEXT("after a hole")},
    {FS_LINK, .file = THE_FILE, .dir = FS_ROOT, .name = "link"},
    {FS_SET_NOTES, .data = TEXT("\0\0\0\1k\0\0\0\1v")},
    {FS_READ, .file = THE_FILE, .out_size = FS_BLOCK_SIZE},
    {FS_READDIR, .file = FS_ROOT, .with_attrs = true},
    {FS_LOOKUP, .dir = FS_ROOT, .name = "file"},
    {FS_LISTXATTR, .file = THE_FILE, .out_size = 64},
    {FS_GETXATTR, .file = THE_FILE, .name = "user.note", .out_size = 64},
    {FS_RENAME, .dir = FS_ROOT, .name = "link", .new_dir = FS_ROOT, .new_name = "symlink"},
    {FS_FALLOCATE, .file = THE_FILE, .offset = 8 * KIB, .length = 8 * KIB},
    {FS_FALLOCATE, .file = THE_FILE, .offset = MIB, .length = 4 * KIB,
     .flags = FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE},
    {FS_SETATTR, .file = THE_FILE, .set = FS_SET_SIZE, .values.size = 4},
    {FS_RMDIR, .dir = FS_ROOT, .name = "folder"},
    {FS_UNLINK, .dir = FS_ROOT, .name = "symlink"},
    {FS_UNLINK, .dir = FS_ROOT, .name = "file"},
};
_Static_assert(ARRAY_SIZE(work) == RIG_WORK_KINDS, "rig.h counts them");

static void on_wake(void *context)
{
    struct rig *rig = context;
    driver_wake(&rig->driver);
}

static void on_hang_up(void *context)
{
    struct rig *rig = context;
    if (rig->hang_up != NULL)
        rig->hang_up(rig);
}

static void on_ask_witness(void *context, const struct witness_request *request)
{
    struct rig *rig = context;
    if (rig->ask_witness != NULL)
        rig->ask_witness(rig, request);
}

static void on_serve(void *context, bool serve)
{
    struct rig *rig = context;
    rig->serving = serve;
}

static void on_changed(void *context)
{
    (void)context;
}

static void on_event(void *context, const char *text)
{
    log_info("%p: %s", context, text);
}

static void send_nowhere(struct wire *wire, uint8_t type, struct bytes head, struct bytes tail)
{
    (void)wire, (void)type, (void)head, (void)tail;
}

void rig_init(struct rig *rig, struct world *world)
{
    *rig =
        (struct rig){.wire = {send_nowhere}, .driver = {&rig->box, &rig->replica, .regular = true}};
    box_init(&rig->box, world);
    rig->box.data->capacity_bytes = DISK_BYTES;
}

void rig_open(struct rig *rig)
{
    struct replica_config config = {.wire = &rig->wire,
                                    .context = rig,
                                    .wake = on_wake,
                                    .hang_up = on_hang_up,
                                    .ask_witness = on_ask_witness,
                                    .serve = on_serve,
                                    .changed = on_changed,
                                    .event = on_event};
    struct error error = {{0}};
    if (driver_open(&rig->driver, config, &error) != 0) {
        ASSERT(error.text[0] != '\0');
        memory_host_kill(&rig->box.machine.host);
        return;
    }
    driver_tick(&rig->driver);
}

void rig_create(struct rig *rig, struct replica_origin origin)
{
    struct replica_storage storage = box_storage(&rig->box);
    origin.log_size = RIG_LOG_SIZE;
    ASSERT(replica_create(&rig->box.machine.host.host, &storage, &origin, NULL) == 0);
    rig_open(rig);
    ASSERT(rig->replica != NULL);
}

static void close_replica(struct rig *rig)
{
    bool closed_all = driver_close(&rig->driver);
    ASSERT(closed_all);
    rig->serving = false;
    struct client_job **jobs = (struct client_job **)rig->jobs.data;
    for (size_t i = 0; i < rig->jobs.size / sizeof(struct client_job *); i++) {
        buffer_free(&jobs[i]->command.output);
        free(jobs[i]);
    }
    buffer_free(&rig->jobs);
}

void rig_crash(struct rig *rig, enum crash crash)
{
    machine_crash(&rig->box.machine, crash);
    close_replica(rig);
    machine_restart(&rig->box.machine);
}

void rig_destroy(struct rig *rig)
{
    close_replica(rig);
    machine_destroy(&rig->box.machine);
}

struct replica_status rig_status(struct rig *rig)
{
    struct replica_status status = {0};
    if (rig->replica != NULL)
        replica_describe(rig->replica, &status);
    return status;
}

static struct client_job *job_new(struct rig *rig, size_t size)
{
    struct client_job *job = xzalloc(sizeof(*job) + size);
    job->rig = rig;
    put_raw(&rig->jobs, &job, sizeof(struct client_job *));
    return job;
}

static bool take_entry(struct fs_request *request, const struct fs_entry *entry)
{
    (void)request;
    ASSERT(strlen(entry->name) <= FS_NAME_MAX);
    return true;
}

static void on_answered(struct fs_request *request)
{
    if (request->result == 0 && S_ISREG(request->attr.mode))
        container_of(request, struct client_job, request)->rig->file = request->attr.id;
}

void rig_work(struct rig *rig, unsigned kind)
{
    if (!rig->serving)
        return;
    const struct fs_request *model = &work[kind % RIG_WORK_KINDS];
    struct client_job *job = job_new(rig, model->out_size);
    job->request = *model;
    job->request.file = model->file == THE_FILE ? rig->file : model->file;
    job->request.out = job->bytes;
    job->request.entry = take_entry;
    job->request.done = on_answered;
    struct fs *fs = replica_fs(rig->replica);
    fs->submit(fs, &job->request);
    driver_wake(&rig->driver);
}

static void on_command_done(struct command *command)
{
    log_info("command %d: %d %s", command->kind, command->result, command->error.text);
}

void rig_command(struct rig *rig, enum command_kind kind, unsigned flags, struct bytes text)
{
    if (rig->replica == NULL)
        return;
    struct client_job *job = job_new(rig, text.size + 1);
    if (text.size > 0)
        memcpy(job->bytes, text.data, text.size);
    job->command = (struct command){kind, flags, "peer:7400", (const char *)job->bytes,
                                    .done = on_command_done};
    replica_command(rig->replica, &job->command);
    driver_wake(&rig->driver);
}

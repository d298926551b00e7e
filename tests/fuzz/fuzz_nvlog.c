/* Recovery from the log and the metadata. A real replica works and crashes, the script rewrites its
 * files with good checksums or bad, and the copy is then inspected, opened and used. */
#include <stdlib.h>

#include "fs/posix.h"
#include "nvlog/format.h"
#include "repl/meta.h"
#include "tests/fuzz/fuzz.h"
#include "tests/fuzz/rig.h"

#define BLOCKS (RIG_LOG_SIZE / DISK_ALIGNMENT)

enum nvlog_action {
    DO_WORK, /* so many requests; like the next, only before the crash */
    DO_DESTAGE,
    DO_BATCH, /* block, incarnation, first OSN, durable OSN, count, records; it is sealed */
    DO_LABEL,
    DO_META,
    DO_OVERWRITE, /* offset in the log's file, bytes */
    DO_BAD_READ,  /* after so many good ones */
    ACTIONS,
};

static struct world world;
static struct rig rig;
static struct label label; /* whose owner keys the seals */
static unsigned work_done;

static void work(unsigned count)
{
    for (unsigned i = 0; i < count && work_done < 2 * RIG_WORK_KINDS; i++) {
        rig_work(&rig, work_done++);
        if (work_done % 3 == 1) /* so that batches hold several records */
            world_run(&world, 10 * MS);
    }
    world_run(&world, 10 * MS);
}

static struct file *open_log(void)
{
    struct file *file;
    ASSERT(rig.box.log->disk.ops->open(&rig.box.log->disk, BOX_LOG_NAME, 0, &file) == 0);
    return file;
}

static void overwrite(uint64_t offset, struct bytes bytes)
{
    struct file *file = open_log();
    if (bytes.size > 0)
        file->ops->write(file, bytes.data, bytes.size, offset);
    file->ops->close(file);
}

static void write_batch(struct reader *body)
{
    uint64_t offset = (uint64_t)(get_u8(body) % BLOCKS) * DISK_ALIGNMENT;
    struct batch_header header;
    header.incarnation = get_u64(body);
    header.first_osn = get_u64(body);
    header.durable_osn = get_u64(body);
    header.count = get_u32(body);
    header.body_size = body->left;
    size_t span = batch_span(header.body_size);
    uint8_t *batch = xmalloc(span);
    get_raw(body, batch + BATCH_HEADER_SIZE, header.body_size);
    batch_seal(&label, offset, &header, batch);
    overwrite(RING_OFFSET + offset, (struct bytes){batch, span});
    free(batch);
}

static void save(struct memory_disk *disk, const char *name, const struct superblock_format *format,
                 struct bytes value)
{
    struct superblock *superblock;
    struct buffer old = {0};
    if (superblock_open(&disk->disk, name, format, &superblock, &old, NULL) != 0)
        return;
    superblock_save(superblock, value, NULL);
    superblock_close(superblock);
    buffer_free(&old);
}

static void crash(void)
{
    if (rig.replica != NULL)
        rig_crash(&rig, CRASH_PROCESS);
}

static void step(uint8_t action, struct reader *body)
{
    action %= ACTIONS;
    if (action >= DO_BATCH)
        crash();
    if (action == DO_WORK && rig.replica != NULL) {
        work(get_u8(body));
    } else if (action == DO_DESTAGE && rig.replica != NULL) {
        store_destage(replica_store(rig.replica));
        world_run(&world, 20 * MS);
    } else if (action == DO_BATCH) {
        write_batch(body);
    } else if (action == DO_LABEL) {
        save(rig.box.log, BOX_LOG_NAME, &nvlog_format, get_rest(body));
    } else if (action == DO_META) {
        save(rig.box.home, META_NAME, &meta_format, get_rest(body));
    } else if (action == DO_OVERWRITE) {
        uint64_t offset = get_u32(body) % (RING_OFFSET + RIG_LOG_SIZE);
        overwrite(offset, get_rest(body));
    } else if (action == DO_BAD_READ) {
        rig.box.log->fault = (struct disk_fault){DISK_READ, .error = -EIO, .skip = get_u8(body)};
        rig.box.log->fault.once = get_u8(body) % 2 != 0;
    }
}

static void ignore_problem(void *context, file_id file, const char *text)
{
    (void)context, (void)file, (void)text;
}

static void find_path(void *view, file_id file)
{
    struct buffer path = {0};
    posix_path(view, file, &path);
    buffer_free(&path);
}

static void inspect(void)
{
    struct replica_storage storage = box_storage(&rig.box);
    struct inspection inspection;
    if (replica_inspect(&rig.box.machine.host.host, &storage, &inspection, NULL) != 0)
        return;
    if (inspection.view != NULL)
        posix_check(inspection.view,
                    &(struct posix_checker){inspection.view, ignore_problem, find_path});
    inspection_close(&inspection);
}

static void begin(void)
{
    world_init(&world, 1);
    rig_init(&rig, &world);
    rig_create(&rig, (struct replica_origin){0});
    label.owner = rig_status(&rig).copy;
    work_done = 0;
    world_run(&world, 10 * MS);
}

static void end(void)
{
    rig_destroy(&rig);
    world_destroy(&world);
}

void fuzz_prepare(void)
{
}

void fuzz_run(struct bytes input)
{
    begin();
    script_run(input, step);
    crash();
    inspect();
    rig_open(&rig);
    world_run(&world, 10 * MS);
    work_done = 0;
    work(RIG_WORK_KINDS);
    rig_status(&rig);
    end();
}

static void record_superblock(struct buffer *script, enum nvlog_action action,
                              struct memory_disk *disk, const char *name,
                              const struct superblock_format *format)
{
    struct buffer value = {0};
    ASSERT(superblock_read(&disk->disk, name, format, &value, NULL) == 0);
    script_take(script, action, &value);
}

static void record_batches(struct buffer *script)
{
    uint8_t *ring = xmalloc(RIG_LOG_SIZE);
    struct file *file = open_log();
    ASSERT(file->ops->read(file, ring, RIG_LOG_SIZE, RING_OFFSET) == 0);
    file->ops->close(file);
    label.ring_size = RIG_LOG_SIZE;
    for (size_t offset = 0; offset < RIG_LOG_SIZE; offset += DISK_ALIGNMENT) {
        struct batch_header header;
        if (!batch_header_decode(&label, offset, ring + offset, &header))
            continue;
        struct buffer body = {0};
        put_u8(&body, offset / DISK_ALIGNMENT);
        put_u64(&body, header.incarnation);
        put_u64(&body, header.first_osn);
        put_u64(&body, header.durable_osn);
        put_u32(&body, header.count);
        put_raw(&body, ring + offset + BATCH_HEADER_SIZE, header.body_size);
        script_take(script, DO_BATCH, &body);
    }
    free(ring);
}

void fuzz_make_seeds(void)
{
    static const uint8_t plans[][2] = {{0, 0}, {0, 2}, {0, 8}, {2, 5}, {0, RIG_WORK_KINDS}};
    struct buffer script = {0};
    for (size_t i = 0; i < ARRAY_SIZE(plans); i++) {
        begin();
        if (plans[i][0] > 0) {
            SCRIPT_ADD(&script, DO_WORK, plans[i][0]);
            SCRIPT_ADD(&script, DO_DESTAGE, 0);
        }
        SCRIPT_ADD(&script, DO_WORK, plans[i][1]);
        script_run(buffer_bytes(&script), step);
        crash();
        record_superblock(&script, DO_LABEL, rig.box.log, BOX_LOG_NAME, &nvlog_format);
        if (i % 2 == 0)
            record_superblock(&script, DO_META, rig.box.home, META_NAME, &meta_format);
        record_batches(&script);
        end();
        seed_add(&script);
    }
    SCRIPT_ADD(&script, DO_WORK, 8);
    SCRIPT_ADD(&script, DO_OVERWRITE, 0, 0, 0x90, 0x80, 'x');
    SCRIPT_ADD(&script, DO_BAD_READ, 3, 1);
    seed_add(&script);
}

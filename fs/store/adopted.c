/* A store that was made in format 1 is used where it lies. This finds the blocks of its snapshots,
 * and gives the space of its data files back, in the background, as their blocks are let go. */
#include <stdlib.h>

#include "base/log.h"
#include "fs/store/state.h"

#define CHUNKS_PER_JOB 64
#define NOTES_PER_STEP 256

static struct old_name live_name(file_id file)
{
    return (struct old_name){PLACE_OLD, 0, file};
}

static int is_old_data(void *context, const char *name)
{
    (void)context;
    return old_name_is_data(name);
}

bool adopted_has_files(struct disk *disk)
{
    return disk->ops->list(disk, is_old_data, NULL) != 0;
}

/* Snapshots */

unsigned adopted_flags(const struct overlay *overlay, file_id file)
{
    struct bytes value;
    if (overlay->old_id == 0 ||
        table_get(overlay->store, FILE_KEY(overlay->prefix[0] + 1, file), &value) < 0)
        return 0;
    return value.size > 0 ? value.data[0] : 0;
}

void adopted_resolve(const struct overlay *overlay, file_id file, uint64_t block, uint64_t count,
                     struct chunk *chunk)
{
    unsigned flags = adopted_flags(overlay, file);
    if (flags == 0)
        return;
    struct store *store = overlay->store;
    struct bytes value;
    chunk_bits kept = 0;
    if (table_get(store, PART_KEY(overlay->prefix[0] + 1, file, block / CHUNK_BLOCKS), &value) ==
            0 &&
        value.size == CHUNK_BITS_SIZE)
        kept = load_chunk_bits(value.data);
    struct oldfile *moved;
    struct old_name name = {PLACE_OLD_MOVED, overlay->old_id, file};
    bool was_moved =
        (flags & OLD_MAY_MOVE) != 0 && oldfiles_open(&store->old, name, 0, &moved) == 0;
    for (uint64_t i = block % CHUNK_BLOCKS; i < block % CHUNK_BLOCKS + count; i++)
        if (chunk->places[i] == PLACE_OLD && (chunk_bits_have(kept, i) || was_moved))
            chunk->places[i] = chunk_bits_have(kept, i) ? PLACE_OLD_KEPT : PLACE_OLD_MOVED;
}

/* Space that a data file has, and that no written block shows */

static struct file *open_live(struct store *store, file_id file)
{
    struct oldfile *opened;
    return oldfiles_open(&store->old, live_name(file), 0, &opened) == 0 ? opened->file : NULL;
}

bool adopted_is_preallocated(struct store *store, file_id file)
{
    return store->adoption.adopted && table_has(store, FILE_KEY(TABLE_PREALLOCATED, file));
}

uint64_t adopted_allocated_bytes(struct store *store, file_id file)
{
    struct file *data = adopted_is_preallocated(store, file) ? open_live(store, file) : NULL;
    uint64_t size, allocated;
    return data != NULL && data->ops->measure(data, &size, &allocated) == 0 ? allocated : 0;
}

static chunk_bits held_in_old_file(struct store *store, file_id file, uint64_t index)
{
    uint64_t places[CHUNK_BLOCKS];
    for (size_t i = 0; i < CHUNK_BLOCKS; i++)
        places[i] = PLACE_OLD;
    return blocks_held(store, file, index, places, ~(chunk_bits)0);
}

chunk_bits adopted_fillable(struct store *store, file_id file, uint64_t block, uint64_t count,
                            bool replayed)
{
    if (!store->adoption.adopted || store->adoption.running ||
        !(replayed || adopted_is_preallocated(store, file)) ||
        table_has(store, FILE_KEY(TABLE_OLD_FREED, file)) ||
        table_has(store, PART_KEY(TABLE_OLD_FREED, file, block / CHUNK_BLOCKS)))
        return 0;
    struct file *data = open_live(store, file);
    if (data == NULL ||
        !data->ops->is_allocated(data, block * FS_BLOCK_SIZE, count * FS_BLOCK_SIZE))
        return 0;
    return chunk_mask(block, count) & ~held_in_old_file(store, file, block / CHUNK_BLOCKS);
}

/* Giving space back. A note says which destage makes the last change that it stands for durable. */

static void note(struct store *store, struct bytes key)
{
    table_put_number(store, key, destage_gate(store));
    store->adoption.has_notes = true;
}

void adopted_note_freed(struct store *store, file_id file, uint64_t index)
{
    /* Zeros make a hole, but only a punch ends a preallocation. With no note the block can be
     * filled again at once, which must not harm a snapshot that a crash would bring back. */
    if (store->adoption.applies_write && adopted_is_preallocated(store, file) &&
        store_is_destaged(store, store->snapshots.drop_gate))
        return;
    note(store, PART_KEY(TABLE_OLD_FREED, file, index));
    if (table_has(store, FILE_KEY(TABLE_OLD_FREED, file)) ||
        (sums_used_bytes(&store->committed.view, file) == 0 &&
         !adopted_is_preallocated(store, file)))
        note(store, FILE_KEY(TABLE_OLD_FREED, file));
}

void adopted_note_removed(struct store *store, file_id file)
{
    if (!store->adoption.adopted)
        return;
    table_delete(store, FILE_KEY(TABLE_PREALLOCATED, file));
    note(store, FILE_KEY(TABLE_OLD_FREED, file));
}

struct cleanup {
    file_id file;
    uint64_t index; /* UINT64_MAX: the whole file goes */
    chunk_bits held;
};

struct cleanup_task {
    struct store_task task;
    struct store *store;
    struct disk *disk;
    struct cleanup items[CHUNKS_PER_JOB];
    size_t count;
    bool sweeps; /* also remove the files of every snapshot but these */
    uint64_t live_ids[SNAPSHOT_KINDS];
    struct buffer names;
    bool measures; /* also add up what all data files take */
    uint64_t file_bytes, returned_bytes;
    int result;
};

static void punch_unheld(struct disk *disk, const struct cleanup *item)
{
    struct file *file;
    if (disk->ops->open(disk, old_name_text(live_name(item->file)).text, 0, &file) < 0)
        return;
    for (uint64_t first = 0, end; first < CHUNK_BLOCKS; first = end + 1) {
        for (end = first; end < CHUNK_BLOCKS && !chunk_bits_have(item->held, end);)
            end++;
        /* The rows decide what is a hole, so a punch that is refused only wastes space. */
        if (end > first)
            file->ops->punch(file, (item->index * CHUNK_BLOCKS + first) * FS_BLOCK_SIZE,
                             (end - first) * FS_BLOCK_SIZE);
    }
    file->ops->close(file);
}

static int collect(void *context, const char *name)
{
    struct cleanup_task *job = context;
    uint64_t id = old_name_snapshot(name);
    bool live = id == 0;
    for (size_t i = 0; i < SNAPSHOT_KINDS; i++)
        live |= job->live_ids[i] == id;
    if (!live)
        put_raw(&job->names, name, strlen(name) + 1);
    return 0;
}

static void remove_name(struct cleanup_task *job, const char *name)
{
    int result = job->disk->ops->remove(job->disk, name);
    if (result < 0 && result != -ENOENT)
        job->result = result;
}

static uint64_t allocated_bytes(struct disk *disk, const char *name)
{
    struct file *file;
    uint64_t size, allocated;
    if (disk->ops->open(disk, name, FILE_READ_ONLY, &file) < 0)
        return 0;
    int result = file->ops->measure(file, &size, &allocated);
    file->ops->close(file);
    return result == 0 ? allocated : 0;
}

static int add_file_bytes(void *context, const char *name)
{
    struct cleanup_task *job = context;
    job->file_bytes += old_name_is_data(name) ? allocated_bytes(job->disk, name) : 0;
    return 0;
}

static void cleanup_work(struct store_task *task)
{
    struct cleanup_task *job = container_of(task, struct cleanup_task, task);
    for (size_t i = 0; i < job->count; i++) {
        struct name_text name = old_name_text(live_name(job->items[i].file));
        uint64_t before = allocated_bytes(job->disk, name.text);
        if (job->items[i].index == UINT64_MAX)
            remove_name(job, name.text);
        else
            punch_unheld(job->disk, &job->items[i]);
        uint64_t after = allocated_bytes(job->disk, name.text);
        job->returned_bytes += before - MIN(before, after);
    }
    if (job->measures)
        job->disk->ops->list(job->disk, add_file_bytes, job);
    if (job->sweeps)
        job->disk->ops->list(job->disk, collect, job);
    for (size_t at = 0; at < job->names.size; at += strlen((char *)job->names.data + at) + 1)
        remove_name(job, (char *)job->names.data + at);
}

static void cleanup_finish(struct store_task *task, bool abandoned)
{
    struct cleanup_task *job = container_of(task, struct cleanup_task, task);
    struct adoption *adoption = &job->store->adoption;
    adoption->running = false;
    adoption->file_bytes -= MIN(adoption->file_bytes, job->returned_bytes);
    if (job->measures)
        adoption->file_bytes = job->file_bytes;
    if (!abandoned && job->result < 0)
        log_warn("cannot remove a data file that is not needed any more: %s",
                 strerrordesc_np(-job->result));
    buffer_free(&job->names);
    free(job);
}

static bool has_rows(struct store *store, file_id file)
{
    struct row row;
    bool found = table_seek(store, FILE_KEY(TABLE_BLOCK_SUMS, file),
                            FILE_KEY(TABLE_BLOCK_SUMS, file + 1), &row) != -ENOENT;
    list_each (link, &store->snapshots.overlays) {
        uint64_t index = 0;
        found |= overlay_next_chunk(overlay_of(link), file, &index);
    }
    return found;
}

/* Turns a note into work, and removes it. */
static void take_note(struct store *store, struct cleanup_task *job, struct bytes key)
{
    file_id file = key_file(key);
    if (key.size == PART_KEY_SIZE) {
        job->items[job->count++] =
            (struct cleanup){file, key_part(key), held_in_old_file(store, file, key_part(key))};
    } else if (!has_rows(store, file)) {
        job->items[job->count++] = (struct cleanup){file, .index = UINT64_MAX};
        table_erase(store, key, FILE_KEY(TABLE_OLD_FREED, file + 1));
        /* The last close frees the space, and that is for the job. */
        oldfiles_forget(&store->old, live_name(file));
    }
    table_delete(store, key);
}

/* Goes round the notes, since those that are written again and again are never due. */
static void take_notes(struct store *store, struct cleanup_task *job)
{
    struct adoption *adoption = &store->adoption;
    struct bytes to = TABLE_KEY(TABLE_OLD_FREED + 1);
    struct row row;
    for (unsigned seen = 0; seen < NOTES_PER_STEP && job->count < CHUNKS_PER_JOB; seen++) {
        struct bytes last = {adoption->last_note.data, adoption->last_note_size};
        struct long_key room;
        if (table_seek(store, last.size > 0 ? key_after(&room, last) : TABLE_KEY(TABLE_OLD_FREED),
                       to, &row) < 0) {
            adoption->has_notes = last.size > 0;
            adoption->last_note_size = 0;
            return;
        }
        struct bytes key = key_copy(&adoption->last_note, row.key);
        adoption->last_note_size = key.size;
        if (key.size >= FILE_KEY_SIZE && table_get_number(store, key) <= store->destaging.finished)
            take_note(store, job, key);
    }
}

bool adopted_step(struct store *store)
{
    struct adoption *adoption = &store->adoption;
    bool sweeps = adoption->sweep_wanted && store_is_destaged(store, store->snapshots.drop_gate);
    /* A file that goes as a whole needs no punches, so its rows go first. */
    bool looks = adoption->has_notes && !reclaim_is_due(store);
    bool measures = adoption->adopted && !adoption->measured;
    if (adoption->running || !(sweeps || looks || measures))
        return adoption->running;

    struct cleanup_task *job = xmalloc(sizeof(*job));
    *job = (struct cleanup_task){{.work = cleanup_work, .finish = cleanup_finish},
                                 store,
                                 store->config.data,
                                 .sweeps = sweeps,
                                 .measures = measures};
    if (looks)
        take_notes(store, job);
    for (size_t kind = 0; kind < SNAPSHOT_KINDS; kind++) {
        const struct overlay *overlay = store->snapshots.of[kind].view.overlay;
        job->live_ids[kind] = overlay != NULL ? overlay->old_id : 0;
    }
    if ((job->count == 0 && !sweeps && !measures) || store->failure < 0) {
        free(job);
        return false;
    }
    if (sweeps)
        oldfiles_close(&store->old);
    adoption->sweep_wanted &= !sweeps;
    adoption->measured = adoption->running = true;
    tasks_start(&store->tasks, &job->task);
    return true;
}

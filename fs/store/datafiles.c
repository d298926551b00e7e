#include "fs/store/datafiles.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/log.h"

#define OPEN_FILES_MAX 64
#define WRITE_BACK_BYTES (256 * KIB) /* larger bursts hold up the log on the same disk */
#define HEX_DIGITS 16
#define BALLAST_NAME ".ballast"

struct name_text data_name_text(struct data_name name)
{
    struct name_text result;
    if (name.place == PLACE_LIVE)
        snprintf(result.text, sizeof(result.text), "%016" PRIx64, name.file);
    else
        snprintf(result.text, sizeof(result.text), "%c%016" PRIx64 "-%016" PRIx64,
                 name.place == PLACE_KEPT ? 'k' : 'm', name.snapshot, name.file);
    return result;
}

uint64_t data_name_snapshot(const char *text)
{
    if ((text[0] != 'k' && text[0] != 'm') || strlen(text) != 2 + 2 * HEX_DIGITS)
        return 0;
    char *end;
    uint64_t snapshot = strtoull(text + 1, &end, 16);
    return end == text + 1 + HEX_DIGITS && *end == '-' ? snapshot : 0;
}

static struct bytes name_key(const struct data_name *name)
{
    return (struct bytes){(const uint8_t *)name, sizeof(*name)};
}

void datafiles_init(struct datafiles *files, struct disk *disk, struct tasks *tasks, bool read_only)
{
    /* A process that crashed may have left names that are not durable yet. */
    *files = (struct datafiles){
        .disk = disk, .tasks = tasks, .read_only = read_only, .unsynced.names = true};
    list_init(&files->by_use);
}

struct datafile *datafile_hold(struct datafile *file)
{
    file->references++;
    return file;
}

void datafile_release(struct datafile *file)
{
    if (--file->references > 0)
        return;
    file->file->ops->close(file->file);
    free(file);
}

static void evict(struct datafiles *files, struct datafile *file)
{
    treap_remove(&files->open, &file->node);
    list_remove(&file->link);
    files->open_count--;
    datafile_release(file);
}

static struct datafile *find_open(struct datafiles *files, struct data_name name)
{
    struct treap *node = treap_find(files->open, name_key(&name));
    return node != NULL ? container_of(node, struct datafile, node) : NULL;
}

void datafiles_reopen(struct datafiles *files, struct data_name name)
{
    struct datafile *file = find_open(files, name);
    if (file != NULL)
        evict(files, file);
}

void datafiles_close(struct datafiles *files)
{
    list_each (link, &files->by_use)
        evict(files, container_of(link, struct datafile, link));
}

void datafiles_forget(struct datafiles *files, uint64_t snapshot)
{
    list_each (link, &files->by_use) {
        struct datafile *file = container_of(link, struct datafile, link);
        if (file->name.snapshot == snapshot)
            evict(files, file);
    }
}

static int open_on_disk(struct datafiles *files, struct data_name name, unsigned flags,
                        struct file **file)
{
    struct name_text text = data_name_text(name);
    int result = files->disk->ops->open(files->disk, text.text, flags, file);
    if (result == -EMFILE || result == -ENFILE) {
        datafiles_close(files);
        result = files->disk->ops->open(files->disk, text.text, flags, file);
    }
    return result;
}

void datafiles_hold_ballast(struct datafiles *files, uint64_t bytes)
{
    struct file *file;
    if (files->disk->ops->open(files->disk, BALLAST_NAME, FILE_CREATE, &file) < 0)
        return;
    if (file->ops->allocate(file, 0, bytes) == 0)
        files->ballast_bytes = bytes;
    file->ops->close(file);
    if (files->ballast_bytes == 0)
        files->disk->ops->remove(files->disk, BALLAST_NAME);
}

bool datafiles_drop_ballast(struct datafiles *files)
{
    files->ballast_bytes = 0;
    return files->disk->ops->remove(files->disk, BALLAST_NAME) == 0;
}

static int create_on_disk(struct datafiles *files, struct data_name name, struct file **file)
{
    /* If the new name survived a power cut and the rename did not, the old file would be lost. */
    if (name.place == PLACE_LIVE && name.file < files->renamed_below) {
        if (files->disk->ops->sync_names(files->disk) < 0)
            return -EIO;
        files->renamed_below = 0;
    }
    files->unsynced.names = true;
    return open_on_disk(files, name, FILE_CREATE, file);
}

int datafiles_open(struct datafiles *files, struct data_name name, bool create,
                   struct datafile **opened)
{
    struct datafile *file = find_open(files, name);
    /* What is written to a file without a name would be gone at its close. */
    if (file != NULL && create && file->file->ops->is_removed(file->file)) {
        log_warn("data file %s was removed by another program: its blocks are damaged",
                 data_name_text(name).text);
        evict(files, file);
        file = NULL;
    }
    if (file != NULL) {
        list_remove(&file->link);
    } else {
        if (files->open_count == OPEN_FILES_MAX)
            evict(files, container_of(files->by_use.next, struct datafile, link));
        struct file *handle;
        int result = open_on_disk(files, name, files->read_only ? FILE_READ_ONLY : 0, &handle);
        if (result == -ENOENT && create)
            result = create_on_disk(files, name, &handle);
        if (result < 0)
            return result;
        file = xmalloc(sizeof(*file));
        *file = (struct datafile){.file = handle, .name = name, .references = 1};
        treap_insert(&files->open, &file->node, name_key(&file->name));
        files->open_count++;
    }
    list_append(&files->by_use, &file->link);
    *opened = file;
    return 0;
}

int datafiles_read(struct datafiles *files, struct data_name name, uint64_t block, uint64_t count,
                   void *data, bool cached_only)
{
    struct datafile *opened;
    int result = datafiles_open(files, name, false, &opened);
    if (result < 0)
        return result;
    struct file *file = opened->file;
    return (cached_only ? file->ops->read_cached : file->ops->read)(
        file, data, count * FS_BLOCK_SIZE, block * FS_BLOCK_SIZE);
}

struct file_task {
    struct store_task task;
    struct datafiles *files;
    struct datafile *file;
};

static void start_file_task(struct datafiles *files, struct datafile *held, struct store_task task)
{
    struct file_task *started = xmalloc(sizeof(*started));
    *started = (struct file_task){task, files, held};
    tasks_start(files->tasks, &started->task);
}

static void write_back_work(struct store_task *task)
{
    struct file *file = container_of(task, struct file_task, task)->file->file;
    file->ops->write_back(file);
}

static void write_back_finish(struct store_task *task, bool abandoned)
{
    (void)abandoned;
    struct file_task *ended = container_of(task, struct file_task, task);
    ended->files->writing_back = false;
    datafile_release(ended->file);
    free(ended);
}

static int write_blocks(struct datafiles *files, struct data_name name, uint64_t block,
                        uint64_t count, const void *data)
{
    struct datafile *file;
    int result = datafiles_open(files, name, true, &file);
    if (result < 0)
        return result;
    result = file->file->ops->write(file->file, data, count * FS_BLOCK_SIZE, block * FS_BLOCK_SIZE);
    file->unflushed_bytes += count * FS_BLOCK_SIZE;
    if (name.place == PLACE_LIVE && file->unflushed_bytes >= WRITE_BACK_BYTES &&
        !files->writing_back && files->tasks != NULL) {
        file->unflushed_bytes = 0;
        files->writing_back = true;
        start_file_task(files, datafile_hold(file),
                        (struct store_task){.work = write_back_work, .finish = write_back_finish});
    }
    return result;
}

int datafiles_write(struct datafiles *files, struct data_name name, uint64_t block, uint64_t count,
                    const void *data)
{
    int result = write_blocks(files, name, block, count, data);
    if (is_disk_full(result) && datafiles_drop_ballast(files))
        result = write_blocks(files, name, block, count, data);
    return result;
}

int datafiles_allocate(struct datafiles *files, struct data_name name, uint64_t block,
                       uint64_t count)
{
    struct datafile *file;
    int result = datafiles_open(files, name, true, &file);
    if (result < 0)
        return result;
    result = file->file->ops->allocate(file->file, block * FS_BLOCK_SIZE, count * FS_BLOCK_SIZE);
    return result == -EOPNOTSUPP ? 0 : result;
}

int datafiles_punch(struct datafiles *files, struct data_name name, uint64_t block, uint64_t count)
{
    struct datafile *file;
    int result = datafiles_open(files, name, false, &file);
    if (result == 0)
        result = file->file->ops->punch(file->file, block * FS_BLOCK_SIZE, count * FS_BLOCK_SIZE);
    /* The checksums decide what is a hole, so a punch that is refused only wastes space. */
    return result == -ENOENT || result == -EOPNOTSUPP || is_disk_full(result) ? 0 : result;
}

static void close_work(struct store_task *task)
{
    struct file_task *closing = container_of(task, struct file_task, task);
    datafile_release(closing->file);
    closing->file = NULL;
}

static void close_finish(struct store_task *task, bool abandoned)
{
    (void)abandoned;
    struct file_task *ended = container_of(task, struct file_task, task);
    if (ended->file != NULL)
        datafile_release(ended->file);
    free(ended);
}

int datafiles_remove(struct datafiles *files, struct data_name name, bool large)
{
    /* The file system frees the space at the last close, so that is what goes to the background. */
    struct datafile *last = NULL;
    struct file *handle;
    datafiles_reopen(files, name);
    if (large && files->tasks != NULL && open_on_disk(files, name, 0, &handle) == 0) {
        last = xmalloc(sizeof(*last));
        *last = (struct datafile){.file = handle, .references = 1};
    }
    int result = files->disk->ops->remove(files->disk, data_name_text(name).text);
    if (last != NULL)
        start_file_task(files, last,
                        (struct store_task){.work = close_work, .finish = close_finish});
    files->unsynced.names |= result == 0;
    return result == -ENOENT ? 0 : result;
}

int datafiles_rename(struct datafiles *files, struct data_name from, struct data_name to)
{
    datafiles_reopen(files, from);
    datafiles_reopen(files, to);
    struct name_text old = data_name_text(from), new = data_name_text(to);
    int result = files->disk->ops->rename(files->disk, old.text, new.text);
    if (is_disk_full(result) && datafiles_drop_ballast(files))
        result = files->disk->ops->rename(files->disk, old.text, new.text);
    files->unsynced.names = true;
    return result == -ENOENT ? 0 : result;
}

void datafiles_need_sync(struct datafiles *files, struct data_name name)
{
    struct unsynced *unsynced = &files->unsynced;
    if (unsynced->everything)
        return;
    for (size_t i = unsynced->count; i-- > 0;)
        if (memcmp(&unsynced->files[i], &name, sizeof(name)) == 0)
            return;
    if (unsynced->count == UNSYNCED_FILES_MAX)
        unsynced->everything = true;
    else
        unsynced->files[unsynced->count++] = name;
}

static int flush_everything(struct disk *disk, struct error *error)
{
    int result = disk->ops->sync_all(disk);
    return result < 0 ? error_system(error, result, "cannot sync the data files") : 0;
}

int unsynced_flush(const struct unsynced *unsynced, struct disk *disk, struct error *error)
{
    if (unsynced->everything)
        return flush_everything(disk, error);
    for (size_t i = 0; i < unsynced->count; i++) {
        struct name_text name = data_name_text(unsynced->files[i]);
        struct file *file;
        int result = disk->ops->open(disk, name.text, 0, &file);
        if (result == -ENOENT)
            continue;
        if (result == -EMFILE || result == -ENFILE)
            return flush_everything(disk, error);
        if (result == 0) {
            result = file->ops->sync(file);
            file->ops->close(file);
        }
        if (result < 0)
            return error_system(error, result, "cannot sync data file %s", name.text);
    }
    int result = unsynced->names ? disk->ops->sync_names(disk) : 0;
    return result < 0 ? error_system(error, result, "cannot sync the folder of data files") : 0;
}

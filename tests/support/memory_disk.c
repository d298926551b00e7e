#include "tests/support/memory_disk.h"

#include <stdlib.h>

#include "tests/support/memory_folder.h"

#define CAPACITY_DEFAULT (1024 * GIB)
#define FILES_MAX 1000000
#define HANG_POLL_US 100000

struct handle {
    struct file file;
    struct memory_disk *disk;
    struct memory_file *content;
    unsigned flags;
    char *name;
};

static struct memory_disk *disk_of(struct disk *disk)
{
    return container_of(disk, struct memory_disk, disk);
}

static struct handle *handle_of(struct file *file)
{
    return container_of(file, struct handle, file);
}

/* Every call starts here. `name` is empty for those on the whole folder. */
static int enter(struct memory_disk *disk, unsigned operation, const char *name)
{
    if (operation != DISK_READ && operation != DISK_OPEN)
        machine_count_call(disk->machine);
    struct disk_fault *fault = &disk->fault;
    if (!(fault->operations & operation) || (fault->once && fault->struck > 0))
        return 0;
    if (fault->prefix != NULL && strncmp(name, fault->prefix, strlen(fault->prefix)) != 0)
        return 0;
    if (fault->skip > 0) {
        fault->skip--;
        return 0;
    }
    fault->struck++;
    return fault->error;
}

static int enter_change(struct handle *handle, unsigned operation)
{
    return handle->flags & FILE_READ_ONLY ? -EBADF : enter(handle->disk, operation, handle->name);
}

static bool is_aligned(const struct handle *handle, const void *data, size_t size, uint64_t offset)
{
    return !(handle->flags & FILE_DIRECT) ||
           ((uintptr_t)data | size | offset) % DISK_ALIGNMENT == 0;
}

uint64_t memory_disk_used_bytes(const struct memory_disk *disk)
{
    uint64_t pages = 0;
    for (size_t at = 0; at < disk->folder->current.count; at++)
        pages += disk->folder->current.items[at].file->pages;
    return pages * MEMORY_PAGE_SIZE;
}

static int check_room(const struct handle *handle, uint64_t offset, uint64_t size)
{
    const struct memory_disk *disk = handle->disk;
    uint64_t needed = memory_file_holes(handle->content, offset, size) * MEMORY_PAGE_SIZE;
    if (needed == 0 || (disk->capacity_bytes == CAPACITY_DEFAULT && needed < GIB))
        return 0;
    return memory_disk_used_bytes(disk) + needed > disk->capacity_bytes ? -ENOSPC : 0;
}

static int file_read(struct file *file, void *data, size_t size, uint64_t offset)
{
    struct handle *handle = handle_of(file);
    if (!is_aligned(handle, data, size, offset))
        return -EINVAL;
    int result = enter(handle->disk, DISK_READ, handle->name);
    if (result < 0)
        return result;
    handle->disk->read_bytes += size;
    memory_file_read(handle->content, data, size, offset);
    return 0;
}

static int file_read_cached(struct file *file, void *data, size_t size, uint64_t offset)
{
    struct memory_disk *disk = handle_of(file)->disk;
    if (random_percent(&disk->machine->host.world->random, disk->uncached_percent))
        return -EAGAIN;
    return file_read(file, data, size, offset);
}

static void file_read_soon(struct file *file, size_t size, uint64_t offset)
{
    (void)offset;
    handle_of(file)->disk->announced_bytes += size;
}

static int write_as(struct handle *handle, unsigned operation, const void *data, size_t size,
                    uint64_t offset)
{
    int result = enter_change(handle, operation);
    if (result == 0)
        result = check_room(handle, offset, size);
    if (result < 0)
        return result;
    handle->disk->written_bytes += size;
    memory_file_write(handle->content, data, size, offset);
    return 0;
}

static int file_write(struct file *file, const void *data, size_t size, uint64_t offset)
{
    if (!is_aligned(handle_of(file), data, size, offset))
        return -EINVAL;
    return write_as(handle_of(file), DISK_WRITE, data, size, offset);
}

static int file_write_pieces(struct file *file, const struct write_piece *pieces, size_t count)
{
    int result = 0;
    for (const struct write_piece *piece = pieces; piece < pieces + count && result == 0; piece++)
        result =
            is_aligned(handle_of(file), NULL, piece->size, piece->offset)
                ? write_as(handle_of(file), DISK_WRITE, piece->data, piece->size, piece->offset)
                : -EINVAL;
    return result;
}

static void continue_write(struct durable_write *write, void (*stage)(void *context))
{
    struct memory_host *host = &handle_of(write->file)->disk->machine->host;
    world_after(host->world, &host->thread, world_latency(host->world, host->latency_us / 2), stage,
                write);
}

static void report_write(void *context)
{
    struct durable_write *write = context;
    write->done(write, write->result);
}

static void flush_write(void *context)
{
    struct durable_write *write = context;
    struct handle *handle = handle_of(write->file);
    struct memory_host *host = &handle->disk->machine->host;
    if (handle->disk->writes_hang_until_us > host->world->now_us) {
        uint64_t wait_us = handle->disk->writes_hang_until_us - host->world->now_us;
        world_after(host->world, &host->thread, MIN(wait_us, HANG_POLL_US), flush_write, write);
        return;
    }
    if (write->result == 0) {
        machine_count_call(handle->disk->machine);
        handle->disk->syncs++;
        memory_file_sync(handle->content, write->offset, write->size);
    }
    continue_write(write, report_write);
}

static void land_write(void *context)
{
    struct durable_write *write = context;
    struct handle *handle = handle_of(write->file);
    write->result =
        is_aligned(handle, write->data, write->size, write->offset)
            ? write_as(handle, DISK_WRITE_DURABLE, write->data, write->size, write->offset)
            : -EINVAL;
    continue_write(write, flush_write);
}

static void file_write_durable(struct file *file, struct durable_write *write)
{
    write->file = file;
    continue_write(write, land_write);
}

static int finish_sync(struct memory_file *content, int result)
{
    if (result == 0)
        memory_file_sync(content, 0, UINT64_MAX);
    else
        memory_file_fail_sync(content);
    return result;
}

static int file_sync(struct file *file)
{
    struct handle *handle = handle_of(file);
    handle->disk->syncs++;
    return finish_sync(handle->content, enter(handle->disk, DISK_SYNC, handle->name));
}

static int file_punch(struct file *file, uint64_t offset, uint64_t size)
{
    int result = enter_change(handle_of(file), DISK_WRITE);
    if (result == 0)
        memory_file_punch(handle_of(file)->content, offset, size);
    return result;
}

static int file_allocate(struct file *file, uint64_t offset, uint64_t size)
{
    int result = enter_change(handle_of(file), DISK_WRITE);
    if (result == 0)
        result = check_room(handle_of(file), offset, size);
    if (result == 0)
        memory_file_allocate(handle_of(file)->content, offset, size);
    return result;
}

static bool file_is_allocated(struct file *file, uint64_t offset, uint64_t size)
{
    return memory_file_holes(handle_of(file)->content, offset, size) == 0;
}

static int file_resize(struct file *file, uint64_t size)
{
    int result = enter_change(handle_of(file), DISK_WRITE);
    if (result == 0)
        memory_file_resize(handle_of(file)->content, size);
    return result;
}

static int file_measure(struct file *file, uint64_t *size, uint64_t *allocated_bytes)
{
    if (size != NULL)
        *size = handle_of(file)->content->size;
    if (allocated_bytes != NULL)
        *allocated_bytes = handle_of(file)->content->pages * MEMORY_PAGE_SIZE;
    return 0;
}

static bool file_is_removed(struct file *file)
{
    struct handle *handle = handle_of(file);
    return folder_find(handle->disk->folder, handle->name) != handle->content;
}

static void file_close(struct file *file)
{
    struct handle *handle = handle_of(file);
    handle->disk->open_files--;
    memory_file_release(handle->content);
    free(handle->name);
    free(handle);
}

static const struct file_ops file_ops = {
    .read = file_read,
    .read_cached = file_read_cached,
    .read_soon = file_read_soon,
    .write = file_write,
    .write_pieces = file_write_pieces,
    .write_durable = file_write_durable,
    .sync = file_sync,
    .punch = file_punch,
    .allocate = file_allocate,
    .is_allocated = file_is_allocated,
    .resize = file_resize,
    .measure = file_measure,
    .is_removed = file_is_removed,
    .close = file_close,
};

static int open_file(struct disk *base, const char *name, unsigned flags, struct file **file)
{
    struct memory_disk *disk = disk_of(base);
    if ((flags & FILE_AT_ONCE) &&
        random_percent(&disk->machine->host.world->random, disk->uncached_percent))
        return -EAGAIN;
    int result = enter(disk, DISK_OPEN, name);
    if (result < 0)
        return result;
    struct memory_file *content = folder_find(disk->folder, name);
    if (content != NULL) {
        content->references++;
    } else if (flags & FILE_CREATE) {
        machine_count_call(disk->machine);
        content = memory_file_new();
        folder_change(disk->folder, name, content, NULL);
    } else {
        return -ENOENT;
    }
    struct handle *handle = xmalloc(sizeof(*handle));
    *handle = (struct handle){{.ops = &file_ops}, disk, content, flags, xstrdup(name)};
    disk->open_files++;
    *file = &handle->file;
    return 0;
}

static int remove_file(struct disk *base, const char *name)
{
    struct memory_disk *disk = disk_of(base);
    if (folder_find(disk->folder, name) == NULL)
        return -ENOENT;
    int result = enter(disk, DISK_NAMES, name);
    if (result == 0)
        folder_change(disk->folder, name, NULL, NULL);
    return result;
}

static int rename_file(struct disk *base, const char *from, const char *to)
{
    struct memory_disk *disk = disk_of(base);
    struct memory_file *content = folder_find(disk->folder, from);
    if (content == NULL)
        return -ENOENT;
    int result = enter(disk, DISK_NAMES, from);
    if (result == 0)
        folder_change(disk->folder, to, content, from);
    return result;
}

static int sync_names(struct disk *base)
{
    struct memory_disk *disk = disk_of(base);
    disk->syncs++;
    int result = enter(disk, DISK_SYNC, "");
    if (result == 0)
        folder_make_durable(disk->folder);
    return result;
}

static int list_files(struct disk *base, int (*visit)(void *context, const char *name),
                      void *context)
{
    /* `visit` may remove files. */
    struct folder *listed = folder_copy(disk_of(base)->folder);
    int result = 0;
    for (size_t at = 0; result == 0 && at < listed->current.count; at++)
        result = visit(context, listed->current.items[at].text);
    folder_free(listed);
    return result;
}

static int measure_space(struct disk *base, struct disk_space *space)
{
    struct memory_disk *disk = disk_of(base);
    uint64_t used = MIN(memory_disk_used_bytes(disk), disk->capacity_bytes);
    *space = (struct disk_space){.total_bytes = disk->capacity_bytes,
                                 .free_bytes = disk->capacity_bytes - used,
                                 .total_files = FILES_MAX,
                                 .free_files = FILES_MAX - disk->folder->current.count};
    return 0;
}

static void close_disk(struct disk *base)
{
    (void)base;
}

static uint64_t largest_file(struct disk *base)
{
    (void)base;
    return INT64_MAX;
}

static const struct disk_ops disk_ops = {
    .open = open_file,
    .remove = remove_file,
    .rename = rename_file,
    .sync_names = sync_names,
    .list = list_files,
    .space = measure_space,
    .largest_file = largest_file,
    .close = close_disk,
};

static void crash_disk(struct device *device, enum crash crash)
{
    static const unsigned usual_percents[] = {0, 0, 20, 50, 80, 95, 100};
    struct memory_disk *disk = container_of(device, struct memory_disk, device);
    disk->survivor = folder_copy(disk->folder);
    if (crash != CRASH_POWER)
        return;
    struct random *random = &disk->machine->host.world->random;
    unsigned percent = usual_percents[random_below(random, ARRAY_SIZE(usual_percents))];
    folder_lose_power(disk->survivor, random,
                      disk->keep_percent >= 0 ? (unsigned)disk->keep_percent : percent);
}

static void restart_disk(struct device *device)
{
    struct memory_disk *disk = container_of(device, struct memory_disk, device);
    if (disk->survivor == NULL)
        return;
    folder_free(disk->folder);
    disk->folder = disk->survivor;
    disk->survivor = NULL;
}

static void free_disk(struct device *device)
{
    struct memory_disk *disk = container_of(device, struct memory_disk, device);
    folder_free(disk->folder);
    folder_free(disk->survivor);
    free(disk);
}

struct memory_disk *memory_disk_new(struct machine *machine)
{
    struct memory_disk *disk = xmalloc(sizeof(*disk));
    *disk = (struct memory_disk){
        .disk = {&disk_ops},
        .capacity_bytes = CAPACITY_DEFAULT,
        .keep_percent = -1,
        .machine = machine,
        .device = {.crash = crash_disk, .restart = restart_disk, .free = free_disk},
        .folder = folder_new(),
    };
    list_append(&machine->devices, &disk->device.link);
    return disk;
}

bool memory_disk_rot(struct memory_disk *disk, const char *name, uint64_t offset)
{
    struct memory_file *content = folder_find(disk->folder, name);
    return content != NULL && memory_file_rot(content, offset);
}

void memory_disk_assign(struct memory_disk *disk, const struct memory_disk *source)
{
    struct folder *folder = source != NULL ? folder_copy(source->folder) : folder_new();
    folder_free(disk->folder);
    disk->folder = folder;
}

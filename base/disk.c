#include "base/disk.h"

#include <dirent.h>
#include <fcntl.h>
#include <linux/btrfs.h>
#include <linux/fiemap.h>
#include <linux/fs.h>
#include <linux/magic.h>
#include <linux/openat2.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/ioctl.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/statfs.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <sys/utsname.h>
#include <unistd.h>

#include "base/direct.h"
#include "base/uring.h"

#define EXCLUSIVE_WAIT_MS 10000
#define EXTENTS_PER_CALL 32
/* The page cache makes a folio as large as the write that fills it. Every later small write, and
 * its write-back, then costs time for the whole folio. */
#define CACHED_WRITE_MAX (32 * KIB)
#define JOINED_PIECES_MAX 8
#define UNCOUNTED_SHARE 32
#define PROBE_NAME ".probe"

struct real_disk {
    struct disk disk;
    int fd;
    struct loop *loop;
    bool in_memory;
};

struct real_file {
    struct file file;
    int fd;
    struct loop *loop;
    bool direct, in_memory;
    struct direct_writer writer;
    _Atomic uint64_t uncounted_bytes; /* see have_counted */
};

static struct real_file *file_of(struct file *file)
{
    return container_of(file, struct real_file, file);
}

static struct real_disk *disk_of(struct disk *disk)
{
    return container_of(disk, struct real_disk, disk);
}

static int outcome(long result)
{
    return result < 0 ? -errno : 0;
}

static int file_measure(struct file *file, uint64_t *size, uint64_t *allocated_bytes)
{
    struct stat status;
    if (fstat(file_of(file)->fd, &status) < 0)
        return -errno;
    if (size != NULL)
        *size = status.st_size;
    if (allocated_bytes != NULL)
        *allocated_bytes = (uint64_t)status.st_blocks * 512;
    return 0;
}

static int read_all(struct file *file, uint8_t *data, size_t size, uint64_t offset, int flags)
{
    struct real_file *self = file_of(file);
    size_t done = 0;
    while (done < size) {
        struct iovec rest = {data + done, size - done};
        ssize_t count = preadv2(self->fd, &rest, 1, (off_t)(offset + done), flags);
        if (count < 0 && errno == EINTR)
            continue;
        if (count < 0)
            return -errno;
        done += count;
        if (count == 0 || (self->direct && count % 512 != 0))
            break;
    }
    /* Linux 5.9 and 5.10 can report a false end of file to a read that may not wait. */
    uint64_t file_size = 0;
    if (done < size && flags != 0 &&
        (file_measure(file, &file_size, NULL) < 0 || offset + done < file_size))
        return -EAGAIN;
    if (done < size)
        memset(data + done, 0, size - done);
    return 0;
}

static int file_read(struct file *file, void *data, size_t size, uint64_t offset)
{
    return read_all(file, data, size, offset, 0);
}

static int file_read_cached(struct file *file, void *data, size_t size, uint64_t offset)
{
    int result = read_all(file, data, size, offset, file_of(file)->in_memory ? 0 : RWF_NOWAIT);
    return result == -EOPNOTSUPP ? -EAGAIN : result;
}

static bool file_read_early(struct file *file, struct early_read *read)
{
    struct real_file *self = file_of(file);
    struct uring *uring = self->loop != NULL ? loop_uring(self->loop) : NULL;
    return uring != NULL && uring_read(uring, self->fd, read);
}

static void file_read_soon(struct file *file, size_t size, uint64_t offset)
{
    posix_fadvise(file_of(file)->fd, (off_t)offset, (off_t)size, POSIX_FADV_WILLNEED);
}

static int file_write(struct file *file, const void *data, size_t size, uint64_t offset)
{
    struct real_file *self = file_of(file);
    size_t step = self->direct ? size : CACHED_WRITE_MAX;
    int result = 0;
    for (size_t done = 0; result == 0 && done < size; done += step)
        result = write_whole(self->fd, (const uint8_t *)data + done, MIN(step, size - done),
                             offset + done, 0);
    return result;
}

/* Writes the first pieces that lie in a row, and says how many those are. */
static int write_joined(struct file *file, const struct write_piece *pieces, size_t count,
                        size_t *joined)
{
    struct iovec parts[JOINED_PIECES_MAX];
    size_t size = 0;
    for (*joined = 0; *joined < MIN(count, JOINED_PIECES_MAX); ++*joined) {
        const struct write_piece *piece = &pieces[*joined];
        if (piece->offset != pieces->offset + size || size + piece->size > CACHED_WRITE_MAX)
            break;
        parts[*joined] = (struct iovec){(void *)piece->data, piece->size};
        size += piece->size;
    }
    ssize_t done = *joined > 1
                       ? pwritev2(file_of(file)->fd, parts, (int)*joined, (off_t)pieces->offset, 0)
                       : 0;
    if (done < 0 && errno != EINTR)
        return -errno;
    if (*joined > 1 && done == (ssize_t)size)
        return 0;
    *joined = 1;
    return file_write(file, pieces->data, pieces->size, pieces->offset);
}

static int file_write_pieces(struct file *file, const struct write_piece *pieces, size_t count)
{
    struct real_file *self = file_of(file);
    if (self->direct)
        return direct_write(&self->writer, self->fd, pieces, count);
    int result = 0;
    for (size_t at = 0, joined; at < count && result == 0; at += joined)
        result = write_joined(file, pieces + at, count - at, &joined);
    return result;
}

static void durable_work(struct job *job)
{
    struct durable_write *write = container_of(job, struct durable_write, job);
    write->result =
        write_whole(file_of(write->file)->fd, write->data, write->size, write->offset, RWF_DSYNC);
}

static void durable_done(struct job *job)
{
    struct durable_write *write = container_of(job, struct durable_write, job);
    write->done(write, write->result);
}

static void file_write_durable(struct file *file, struct durable_write *write)
{
    struct real_file *self = file_of(file);
    ASSERT(self->loop != NULL);
    write->file = file;
    write->job = (struct job){.work = durable_work, .done = durable_done};
    struct uring *uring = self->direct ? loop_uring(self->loop) : NULL;
    if (uring == NULL || !uring_write(uring, self->fd, write))
        loop_host(self->loop)->run(loop_host(self->loop), &write->job);
}

static int file_sync(struct file *file)
{
    return outcome(fdatasync(file_of(file)->fd));
}

/* The free space that Btrfs reports may lag until its next commit, up to 30 s later. So it is made
 * to commit before the error grows beyond a small share. */
static void have_counted(struct real_file *self, uint64_t bytes)
{
    struct statfs space;
    __u64 transaction;
    if (fstatfs(self->fd, &space) < 0 || (uint32_t)space.f_type != BTRFS_SUPER_MAGIC)
        return;
    self->uncounted_bytes += bytes;
    if (self->uncounted_bytes < space.f_bavail * (uint64_t)space.f_frsize / UNCOUNTED_SHARE)
        return;
    self->uncounted_bytes = 0;
    if (ioctl(self->fd, BTRFS_IOC_START_SYNC, &transaction) == 0)
        ioctl(self->fd, BTRFS_IOC_WAIT_SYNC, &transaction);
}

static int change_space(struct file *file, int mode, uint64_t offset, uint64_t size)
{
    if (size == 0)
        return 0;
    return outcome(
        TEMP_FAILURE_RETRY(fallocate(file_of(file)->fd, mode, (off_t)offset, (off_t)size)));
}

static int file_punch(struct file *file, uint64_t offset, uint64_t size)
{
    uint64_t end = offset + MIN(size, INT64_MAX - offset), file_size = 0;
    int result = file_measure(file, &file_size, NULL);
    /* File systems refuse a range that ends past their largest file. */
    end = MIN(end, roundup(file_size, DISK_ALIGNMENT));
    if (result < 0 || offset >= end)
        return result;
    result = change_space(file, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, offset, end - offset);
    if (result == 0)
        have_counted(file_of(file), end - offset);
    if (result != -EOPNOTSUPP)
        return result;

    static _Alignas(DISK_ALIGNMENT) uint8_t zeros[64 * KIB];
    end = MIN(end, file_size);
    for (result = 0; result == 0 && offset < end; offset += sizeof(zeros))
        result = file_write(file, zeros, MIN(sizeof(zeros), end - offset), offset);
    return result;
}

static int file_resize(struct file *file, uint64_t size)
{
    return outcome(TEMP_FAILURE_RETRY(ftruncate(file_of(file)->fd, (off_t)size)));
}

static int file_allocate(struct file *file, uint64_t offset, uint64_t size)
{
    int result = change_space(file, 0, offset, size);
    if (result == 0)
        have_counted(file_of(file), size);
    if (result != -EOPNOTSUPP)
        return result;

    /* This file system cannot reserve. The next best is to see that there is room now. */
    struct statfs space;
    if (fstatfs(file_of(file)->fd, &space) < 0)
        return -errno;
    return space.f_bavail * (uint64_t)space.f_frsize < size ? -ENOSPC : 0;
}

static bool file_is_allocated(struct file *file, uint64_t offset, uint64_t size)
{
    int fd = file_of(file)->fd;
    union {
        struct fiemap map;
        uint8_t room[sizeof(struct fiemap) + EXTENTS_PER_CALL * sizeof(struct fiemap_extent)];
    } request;

    for (uint64_t end = offset + size; offset < end;) {
        request.map = (struct fiemap){
            .fm_start = offset, .fm_length = end - offset, .fm_extent_count = EXTENTS_PER_CALL};
        if (ioctl(fd, FS_IOC_FIEMAP, &request.map) < 0)
            return lseek(fd, (off_t)offset, SEEK_HOLE) >= (off_t)end;
        if (request.map.fm_mapped_extents == 0)
            return false;
        for (uint32_t i = 0; i < request.map.fm_mapped_extents; i++) {
            const struct fiemap_extent *extent = &request.map.fm_extents[i];
            /* Writing to a shared extent takes new space. */
            if (extent->fe_logical > offset || (extent->fe_flags & FIEMAP_EXTENT_SHARED) ||
                extent->fe_logical + extent->fe_length <= offset)
                return false;
            offset = extent->fe_logical + extent->fe_length;
        }
    }
    return true;
}

/* Unlike fstat this asks for no times, which would make the next write update the inode. */
static bool file_is_removed(struct file *file)
{
    struct statx status;
    return statx(file_of(file)->fd, "", AT_EMPTY_PATH, STATX_NLINK, &status) == 0 &&
           (status.stx_mask & STATX_NLINK) && status.stx_nlink == 0;
}

static void file_close(struct file *file)
{
    direct_writer_close(&file_of(file)->writer);
    close(file_of(file)->fd);
    free(file_of(file));
}

static const struct file_ops real_file_ops = {
    .read = file_read,
    .read_cached = file_read_cached,
    .read_early = file_read_early,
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

/* The kernel keeps a dead process's lock for as long as one of its writes is in flight. */
static int lock_exclusively(int fd)
{
    for (unsigned waited_ms = 0; waited_ms < EXCLUSIVE_WAIT_MS; waited_ms += 10) {
        if (flock(fd, LOCK_EX | LOCK_NB) == 0 || errno != EWOULDBLOCK)
            return 0;
        usleep(10000);
    }
    return -EBUSY;
}

/* On Btrfs an overwrite would else take new space, and fail on a full disk. Others refuse. */
static void write_in_place(int fd)
{
    int flags;
    if (ioctl(fd, FS_IOC_GETFLAGS, &flags) == 0 && (flags & FS_NOCOW_FL) == 0) {
        flags |= FS_NOCOW_FL;
        ioctl(fd, FS_IOC_SETFLAGS, &flags);
    }
}

/* A device with larger sectors than ours gets its I/O through the page cache. So does a file with
 * no alignment, for which the kernel would only pretend. */
static bool go_direct(int fd)
{
    struct statx status;
    if (statx(fd, "", AT_EMPTY_PATH, STATX_DIOALIGN, &status) == 0 &&
        (status.stx_mask & STATX_DIOALIGN) != 0 &&
        (status.stx_dio_offset_align == 0 ||
         MAX(status.stx_dio_mem_align, status.stx_dio_offset_align) > DISK_ALIGNMENT))
        return false;
    return fcntl(fd, F_SETFL, fcntl(fd, F_GETFL) | O_DIRECT) == 0;
}

/* Linux can tell from 5.12 on. */
static bool lookup_would_wait(int folder, const char *name)
{
    struct open_how how = {.flags = O_PATH | O_CLOEXEC, .resolve = RESOLVE_CACHED};
    long fd = syscall(SYS_openat2, folder, name, &how, sizeof(how));
    if (fd >= 0)
        close((int)fd);
    return fd < 0 && errno == EAGAIN;
}

static int folder_open(struct disk *disk, const char *name, unsigned flags, struct file **file)
{
    struct real_disk *self = disk_of(disk);
    if ((flags & FILE_AT_ONCE) && lookup_would_wait(self->fd, name))
        return -EAGAIN;
    int mode = O_CLOEXEC | (flags & FILE_READ_ONLY ? O_RDONLY : O_RDWR) |
               (flags & FILE_CREATE ? O_CREAT : 0);
    int fd = openat(self->fd, name, mode | O_NOATIME, 0600);
    if (fd < 0 && errno == EPERM)
        fd = openat(self->fd, name, mode, 0600);
    if (fd < 0)
        return -errno;
    if ((flags & FILE_EXCLUSIVE) && lock_exclusively(fd) < 0) {
        close(fd);
        return -EBUSY;
    }
    if (flags & FILE_IN_PLACE)
        write_in_place(fd);

    struct real_file *opened = xmalloc(sizeof(*opened));
    *opened = (struct real_file){
        .file.ops = &real_file_ops,
        .fd = fd,
        .loop = self->loop,
        .direct = (flags & FILE_DIRECT) && !self->in_memory && go_direct(fd),
        .in_memory = self->in_memory,
    };
    opened->file.shares_errors =
        (flags & FILE_DIRECT) && !self->in_memory && (!opened->direct || disk->may_buffer);
    /* The cache may show what a failed sync never stored. */
    if (opened->file.shares_errors)
        (void)posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED);
    *file = &opened->file;
    return 0;
}

static int folder_remove(struct disk *disk, const char *name)
{
    return outcome(unlinkat(disk_of(disk)->fd, name, 0));
}

static int folder_rename(struct disk *disk, const char *from, const char *to)
{
    return outcome(renameat(disk_of(disk)->fd, from, disk_of(disk)->fd, to));
}

static int folder_sync_names(struct disk *disk)
{
    return outcome(fsync(disk_of(disk)->fd));
}

static int folder_list(struct disk *disk, int (*visit)(void *context, const char *name),
                       void *context)
{
    int fd = openat(disk_of(disk)->fd, ".", O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (fd < 0)
        return -errno;
    DIR *folder = fdopendir(fd);
    if (folder == NULL) {
        close(fd);
        return -ENOMEM;
    }
    int result = 0;
    while (result == 0) {
        errno = 0;
        const struct dirent *entry = readdir(folder);
        if (entry == NULL) {
            result = -errno;
            break;
        }
        if (strcmp(entry->d_name, ".") != 0 && strcmp(entry->d_name, "..") != 0)
            result = visit(context, entry->d_name);
    }
    closedir(folder);
    return result;
}

static int folder_space(struct disk *disk, struct disk_space *space)
{
    struct statfs status;
    if (fstatfs(disk_of(disk)->fd, &status) < 0)
        return -errno;
    /* A file system that makes inodes as it goes reports none. */
    bool counts_files = status.f_files != 0;
    *space = (struct disk_space){
        .total_bytes = status.f_blocks * (uint64_t)status.f_frsize,
        .free_bytes = status.f_bavail * (uint64_t)status.f_frsize,
        .total_files = counts_files ? status.f_files : UINT32_MAX,
        .free_files = counts_files ? status.f_ffree : UINT32_MAX,
    };
    return 0;
}

/* Linux refuses to seek past the largest file, so nothing has to be written to find it. */
static uint64_t folder_largest_file(struct disk *disk)
{
    int fd = openat(disk_of(disk)->fd, PROBE_NAME, O_RDWR | O_CREAT | O_CLOEXEC, 0600);
    if (fd < 0)
        return 0;
    uint64_t size = 0;
    for (uint64_t bit = (uint64_t)1 << 62; bit > 0; bit >>= 1) {
        if (lseek(fd, (off_t)(size | bit), SEEK_SET) >= 0)
            size |= bit;
    }
    close(fd);
    folder_remove(disk, PROBE_NAME);
    struct rlimit limit;
    return getrlimit(RLIMIT_FSIZE, &limit) == 0 ? MIN(size, limit.rlim_cur) : size;
}

static void folder_close(struct disk *disk)
{
    close(disk_of(disk)->fd);
    free(disk_of(disk));
}

static const struct disk_ops real_disk_ops = {
    .open = folder_open,
    .remove = folder_remove,
    .rename = folder_rename,
    .sync_names = folder_sync_names,
    .list = folder_list,
    .space = folder_space,
    .largest_file = folder_largest_file,
    .close = folder_close,
};

int disk_check_kernel(struct error *error)
{
    struct utsname system;
    if (uname(&system) == 0 && strverscmp(system.release, "5.8") < 0)
        return error_set(error, -ENOSYS,
                         "Linux 5.8 or later is needed, and this is %s: its syncfs does not report "
                         "failed writes, so data could be lost unnoticed",
                         system.release);
    return 0;
}

static bool is_well_known(uint32_t type)
{
    return type == EXT4_SUPER_MAGIC || type == XFS_SUPER_MAGIC || type == BTRFS_SUPER_MAGIC ||
           type == TMPFS_MAGIC;
}

/* These keep counters, which they read with no lock that is held across I/O, even while frozen. */
static bool counts_in_memory(uint32_t type)
{
    struct utsname system;
    /* From Linux 5.15 to 5.18, XFS first waited for deleted files to be freed. */
    if (type == XFS_SUPER_MAGIC)
        return uname(&system) == 0 && strverscmp(system.release, "5.19") >= 0;
    return is_well_known(type);
}

int disk_open(const char *path, struct loop *loop, struct disk **disk, struct error *error)
{
    int fd = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (fd < 0)
        return error_system(error, -errno, "cannot open the folder %s", path);
    struct statfs status;
    uint32_t type = fstatfs(fd, &status) == 0 ? (uint32_t)status.f_type : 0;
    struct real_disk *self = xmalloc(sizeof(*self));
    *self = (struct real_disk){
        .disk = {&real_disk_ops, .space_may_wait = !counts_in_memory(type),
                 .hides_cache = !is_well_known(type), .may_buffer = type == BTRFS_SUPER_MAGIC},
        .fd = fd,
        .loop = loop,
        .in_memory = type == TMPFS_MAGIC,
    };
    *disk = &self->disk;
    return 0;
}

void disk_write_in_place(struct disk *disk)
{
    write_in_place(disk_of(disk)->fd);
}

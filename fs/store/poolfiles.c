#include "fs/store/poolfiles.h"

#include <stdio.h>
#include <stdlib.h>

#define POOL_FILE_BYTES (POOL_FILE_BLOCKS * FS_BLOCK_SIZE)

struct name_text pool_file_name(uint64_t place)
{
    struct name_text name;
    snprintf(name.text, sizeof(name.text), "pool-%u", (unsigned)(place / POOL_FILE_BLOCKS));
    return name;
}

static void close_file(struct pool_file *file)
{
    for (unsigned i = 0; file != NULL && i < 2 * LANES; i++) {
        struct file *opened = i < LANES ? file->cached[i] : file->direct[i - LANES];
        if (opened != NULL)
            opened->ops->close(opened);
    }
    free(file);
}

static int open_lanes(struct disk *disk, uint64_t place, unsigned flags, struct file **lanes)
{
    for (unsigned lane = 0; lane < LANES; lane++) {
        /* A `write_durable` of a process that has died may still be on its way. */
        bool lone = lane == 0 && (flags & FILE_DIRECT) != 0;
        struct file *opened;
        int result = disk->ops->open(disk, pool_file_name(place).text,
                                     flags | (lone ? FILE_EXCLUSIVE : 0), &opened);
        if (result < 0)
            return result;
        lanes[lane] = opened;
    }
    return 0;
}

/* A process that crashed may have left a name, or the data of a record, that is not durable. */
static int make_durable(struct disk *disk, struct file *file)
{
    int synced = file->ops->sync(file);
    return synced < 0 ? synced : disk->ops->sync_names(disk);
}

int poolfiles_prepare(struct disk *disk, uint64_t place)
{
    struct file *file;
    int result =
        disk->ops->open(disk, pool_file_name(place).text, FILE_CREATE | FILE_IN_PLACE, &file);
    if (result < 0)
        return result;
    result = make_durable(disk, file);
    file->ops->close(file);
    return result;
}

static int open_file(struct poolfiles *files, uint64_t place, unsigned flags, bool sync)
{
    ASSERT(place < PLACE_END);
    if (files->files[place / POOL_FILE_BLOCKS] != NULL)
        return 0;
    struct disk *disk = files->disk;
    struct pool_file *file = xzalloc(sizeof(*file));
    int result = open_lanes(disk, place, flags, file->cached);
    if (result == 0 && !files->read_only)
        result = open_lanes(disk, place, FILE_DIRECT, file->direct);
    if (result == 0 && sync)
        result = make_durable(disk, file->cached[0]);
    if (result == 0)
        files->files[place / POOL_FILE_BLOCKS] = file;
    else
        close_file(file);
    return result;
}

int poolfiles_open(struct poolfiles *files, uint64_t place, bool create)
{
    if (files->read_only)
        return open_file(files, place, FILE_READ_ONLY, false);
    return open_file(files, place, create ? FILE_CREATE | FILE_IN_PLACE : 0, true);
}

int poolfiles_open_prepared(struct poolfiles *files, uint64_t place)
{
    return open_file(files, place, 0, false);
}

void poolfiles_close(struct poolfiles *files)
{
    for (size_t i = 0; i < POOL_FILES_MAX; i++)
        close_file(files->files[i]);
}

static const struct pool_file *file_of(const struct poolfiles *files, uint64_t place)
{
    ASSERT(place < PLACE_END);
    return files->files[place / POOL_FILE_BLOCKS];
}

struct file *poolfiles_get(const struct poolfiles *files, uint64_t place)
{
    return file_of(files, place) != NULL ? file_of(files, place)->cached[LANE_DESTAGE] : NULL;
}

struct file *poolfiles_get_lone(const struct poolfiles *files, uint64_t place)
{
    return file_of(files, place) != NULL ? file_of(files, place)->direct[0] : NULL;
}

static int check_name(struct file *file, uint64_t place, struct error *error)
{
    if (file == NULL || !file->ops->is_removed(file))
        return 0;
    return error_set(error, -EIO, "data file %s was removed by another program",
                     pool_file_name(place).text);
}

int poolfiles_check_names(const struct poolfiles *files, uint64_t end_place, struct error *error)
{
    int result = 0;
    for (uint64_t place = 0; place < end_place && result == 0; place += POOL_FILE_BLOCKS)
        result = check_name(poolfiles_get(files, place), place, error);
    return result;
}

void pool_add(struct pool_writer *writer, uint64_t place, uint64_t count, const void *data)
{
    ASSERT(place >= PLACE_POOL && place % POOL_FILE_BLOCKS + count <= POOL_FILE_BLOCKS);
    struct write_piece piece = {data, count * FS_BLOCK_SIZE, place * FS_BLOCK_SIZE};
    put_raw(&writer->pieces, &piece, sizeof(piece));
}

static int write_file(const struct pool_writer *writer, uint64_t place,
                      const struct write_piece *pieces, size_t count, struct error *error)
{
    const struct pool_file *lanes = file_of(writer->files, place);
    struct file *file =
        lanes == NULL ? NULL : (writer->direct ? lanes->direct : lanes->cached)[writer->lane];
    int result = file != NULL ? file->ops->write_pieces(file, pieces, count) : -ENOENT;
    if (result < 0)
        return error_system(error, is_disk_full(result) ? -ENOSPC : result,
                            "cannot write data file %s", pool_file_name(place).text);
    result = file->ops->sync(file);
    if (result == 0)
        return check_name(file, place, error);
    error_system(error, result, "cannot sync data file %s", pool_file_name(place).text);
    return -EIO;
}

int pool_write(struct pool_writer *writer, struct error *error)
{
    struct write_piece *pieces = (struct write_piece *)writer->pieces.data;
    size_t count = writer->pieces.size / sizeof(*pieces);
    int result = 0;
    for (size_t first = 0, end; first < count && result == 0; first = end) {
        uint64_t index = pieces[first].offset / POOL_FILE_BYTES;
        /* Brings those of this file together. */
        end = first;
        for (size_t at = first; at < count; at++) {
            struct write_piece piece = pieces[at];
            if (piece.offset / POOL_FILE_BYTES != index)
                continue;
            piece.offset %= POOL_FILE_BYTES;
            pieces[at] = pieces[end];
            pieces[end++] = piece;
        }
        result = write_file(writer, index * POOL_FILE_BLOCKS, pieces + first, end - first, error);
    }
    buffer_free(&writer->pieces);
    return result;
}

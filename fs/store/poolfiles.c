#include "fs/store/poolfiles.h"

#include <stdio.h>
#include <stdlib.h>

struct name_text pool_file_name(uint64_t place)
{
    struct name_text name;
    snprintf(name.text, sizeof(name.text), "pool-%u", (unsigned)(place / POOL_FILE_BLOCKS));
    return name;
}

static void close_file(struct pool_file *file)
{
    for (unsigned lane = 0; file != NULL && lane < LANES; lane++)
        if (file->lanes[lane] != NULL)
            file->lanes[lane]->ops->close(file->lanes[lane]);
    free(file);
}

int poolfiles_open(struct poolfiles *files, uint64_t place, bool create)
{
    ASSERT(place < PLACE_END);
    if (files->files[place / POOL_FILE_BLOCKS] != NULL)
        return 0;
    struct disk *disk = files->disk;
    struct pool_file *file = xzalloc(sizeof(*file));
    unsigned flags = files->read_only ? FILE_READ_ONLY : create ? FILE_CREATE | FILE_IN_PLACE : 0;
    int result = 0;
    for (unsigned lane = 0; lane < LANES && result == 0; lane++) {
        struct file *opened;
        result = disk->ops->open(disk, pool_file_name(place).text, flags, &opened);
        file->lanes[lane] = result == 0 ? opened : NULL;
    }
    /* A process that crashed may have left a name, or the data of a record, that is not durable. */
    if (result == 0 && !files->read_only)
        result = file->lanes[0]->ops->sync(file->lanes[0]);
    if (result == 0 && !files->read_only)
        result = disk->ops->sync_names(disk);
    if (result == 0)
        files->files[place / POOL_FILE_BLOCKS] = file;
    else
        close_file(file);
    return result;
}

void poolfiles_close(struct poolfiles *files)
{
    for (size_t i = 0; i < POOL_FILES_MAX; i++)
        close_file(files->files[i]);
}

struct file *poolfiles_get(const struct poolfiles *files, uint64_t place, unsigned lane)
{
    ASSERT(place < PLACE_END);
    const struct pool_file *file = files->files[place / POOL_FILE_BLOCKS];
    return file != NULL ? file->lanes[lane] : NULL;
}

int pool_write(struct pool_writer *writer, uint64_t place, uint64_t count, const void *data)
{
    uint64_t index = place / POOL_FILE_BLOCKS;
    ASSERT(place >= PLACE_POOL && (place + count - 1) / POOL_FILE_BLOCKS == index);
    struct file *file = poolfiles_get(writer->files, place, writer->lane);
    if (file == NULL)
        return -ENOENT;
    writer->touched[index / 64] |= (uint64_t)1 << index % 64;
    return file->ops->write(file, data, count * FS_BLOCK_SIZE, pool_offset(place));
}

int pool_sync(const struct pool_writer *writer, struct error *error)
{
    for (size_t word = 0; word < ARRAY_SIZE(writer->touched); word++) {
        for (uint64_t left = writer->touched[word]; left != 0; left &= left - 1) {
            uint64_t place = (word * 64 + __builtin_ctzll(left)) * POOL_FILE_BLOCKS;
            struct file *file = poolfiles_get(writer->files, place, writer->lane);
            int result = file->ops->sync(file);
            if (result < 0)
                return error_system(error, result, "cannot sync data file %s",
                                    pool_file_name(place).text);
            /* What is written to a file without a name would be gone at its close. */
            if (file->ops->is_removed(file))
                return error_set(error, -ENOENT, "data file %s was removed by another program",
                                 pool_file_name(place).text);
        }
    }
    return 0;
}

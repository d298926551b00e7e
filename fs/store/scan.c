/* Reading a range of a file as the device has it, on any thread. */
#include <stdlib.h>

#include "fs/store/state.h"

struct scanned_block {
    uint64_t place;
    uint8_t *unwritten; /* a copy, if the destage has yet to write it */
};

struct scanned_range {
    struct file file;
    struct disk *disk;
    file_id id;
    uint64_t first, count;
    struct file *open; /* the file that was read last */
    struct name_text open_name;
    struct scanned_block blocks[];
};

static struct scanned_range *range_of(struct file *file)
{
    return container_of(file, struct scanned_range, file);
}

static int open_for(struct scanned_range *range, uint64_t place, unsigned flags)
{
    struct name_text name = place >= PLACE_POOL
                                ? pool_file_name(place)
                                : old_name_text((struct old_name){PLACE_OLD, 0, range->id});
    if (range->open != NULL && strcmp(name.text, range->open_name.text) == 0)
        return 0;
    if (range->open != NULL)
        range->open->ops->close(range->open);
    int result = range->disk->ops->open(range->disk, name.text,
                                        FILE_READ_ONLY | FILE_DIRECT | flags, &range->open);
    range->open = result == 0 ? range->open : NULL;
    range->open_name = name;
    return result;
}

static int range_read(struct file *file, void *data, size_t size, uint64_t offset)
{
    struct scanned_range *range = range_of(file);
    uint64_t block = offset / FS_BLOCK_SIZE, count = size / FS_BLOCK_SIZE;
    ASSERT(block >= range->first && block + count <= range->first + range->count);
    const struct scanned_block *blocks = range->blocks + (block - range->first);
    int result = 0;
    for (uint64_t first = 0, end; first < count && result == 0; first = end) {
        uint8_t *at = (uint8_t *)data + first * FS_BLOCK_SIZE;
        uint64_t place = blocks[first].place;
        for (end = first + 1; end < count &&
                              place_follows(blocks[end - 1].place, blocks[end].place) &&
                              place != PLACE_MEMORY && blocks[end].place % POOL_FILE_BLOCKS != 0;)
            end++;
        if (place == PLACE_MEMORY)
            memcpy(at, blocks[first].unwritten, FS_BLOCK_SIZE);
        else if (place == PLACE_NOWHERE)
            memset(at, 0, FS_BLOCK_SIZE);
        else if ((result = open_for(range, place, 0)) == 0)
            result = range->open->ops->read(range->open, at, (end - first) * FS_BLOCK_SIZE,
                                            place >= PLACE_POOL ? pool_offset(place)
                                                                : (block + first) * FS_BLOCK_SIZE);
    }
    return result;
}

static void range_close(struct file *file)
{
    struct scanned_range *range = range_of(file);
    if (range->open != NULL)
        range->open->ops->close(range->open);
    for (uint64_t i = 0; i < range->count; i++)
        free(range->blocks[i].unwritten);
    free(range);
}

static int locate(struct view *view, struct scanned_range *range, uint64_t block, uint64_t count)
{
    struct block_ref refs[CHUNK_BLOCKS];
    int result = sums_locate(view, range->id, block, count, refs);
    for (uint64_t i = 0; i < count && result == 0; i++) {
        const uint8_t *data = view_unwritten(view, range->id, block + i, refs[i].place);
        struct scanned_block *scanned = &range->blocks[block + i - range->first];
        scanned->place = data != NULL ? PLACE_MEMORY : refs[i].place;
        if (data != NULL)
            scanned->unwritten = memcpy(xmalloc(FS_BLOCK_SIZE), data, FS_BLOCK_SIZE);
    }
    return result;
}

int store_open_data(struct store *store, struct miss wanted, struct file **opened)
{
    static const struct file_ops ops = {.read = range_read, .close = range_close};
    struct scanned_range *range =
        xzalloc(sizeof(*range) + wanted.count * sizeof(struct scanned_block));
    *range = (struct scanned_range){
        {.ops = &ops}, store->config.data, wanted.file, wanted.block, .count = wanted.count};
    uint64_t end = wanted.block + wanted.count;
    int result = 0;
    for (uint64_t at = wanted.block; at < end && result == 0; at += chunk_share(at, end))
        result = locate(&store->committed.view, range, at, chunk_share(at, end));

    /* Running out of descriptors shows here, where it is not taken for damage. A file that is
     * not found at once is left to the reader. */
    uint64_t first = 0;
    while (first < wanted.count && (range->blocks[first].place == PLACE_NOWHERE ||
                                    range->blocks[first].place == PLACE_MEMORY))
        first++;
    int opening = result == 0 && first < wanted.count
                      ? open_for(range, range->blocks[first].place, FILE_AT_ONCE)
                      : 0;
    /* So that reads see the loss too, instead of a file that only this process still has. */
    if (opening == -ENOENT)
        oldfiles_forget(&store->old, (struct old_name){PLACE_OLD, 0, wanted.file});
    if (opening == -EMFILE || opening == -ENFILE || opening == -ENOMEM)
        result = opening;
    if (result == 0)
        *opened = &range->file;
    else
        range_close(&range->file);
    return result;
}

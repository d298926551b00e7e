/* Reading rows and blocks through any kind of view. */
#include "fs/store/state.h"

/* A digest row also counts written blocks, in which two equal copies may differ. */
static struct bytes public_value(struct bytes key, struct bytes value)
{
    if (key.data[0] == TABLE_FILE_DIGEST || key.data[0] == TABLE_REGION_DIGEST)
        value.size = MIN(value.size, sizeof(uint64_t));
    return value;
}

int view_get(struct view *view, struct bytes key, struct bytes *value)
{
    if (key.size == 0 || key.size > ROW_KEY_MAX || key.data[0] < TABLE_FILE_DIGEST)
        return -ENOENT;
    int result = view->ops->get(view, key, value);
    if (result == 0)
        *value = public_value(key, *value);
    return result;
}

static int seek_public(struct view *view, struct bytes key, size_t prefix_size, bool inclusive,
                       struct row *row)
{
    ASSERT(prefix_size <= key.size);
    if (prefix_size > ROW_KEY_MAX)
        return -ENOENT;
    if (key.size > ROW_KEY_MAX) {
        key.size = ROW_KEY_MAX;
        inclusive = false;
    }
    struct long_key from_room, to_room;
    struct bytes first = TABLE_KEY(TABLE_FILE_DIGEST);
    struct bytes from = inclusive ? key : key_after(&from_room, key);
    struct bytes to = key_past(&to_room, (struct bytes){key.data, prefix_size});
    int result = view->ops->seek(view, bytes_compare(from, first) < 0 ? first : from, to, row);
    if (result == 0)
        row->value = public_value(row->key, row->value);
    return result;
}

int view_seek(struct view *view, struct bytes key, size_t prefix_size, struct row *row)
{
    return seek_public(view, key, prefix_size, true, row);
}

int view_next(struct view *view, struct bytes key, size_t prefix_size, struct row *row)
{
    return seek_public(view, key, prefix_size, false, row);
}

void view_delete(struct view *view, struct bytes key)
{
    struct long_key room;
    view->ops->erase(view, key, key_after(&room, key));
}

struct reading {
    struct view *view;
    file_id file;
    enum read_mode mode;
    uint64_t stopped_at;
};

static int read_place(const struct reading *reading, enum data_place place, uint64_t block,
                      uint64_t count, uint8_t *data)
{
    struct view *view = reading->view;
    return datafiles_read(&view->store->files, view_data_name(view, place, reading->file), block,
                          count, data, reading->mode == READ_CACHED);
}

static bool blames_the_disk(int code)
{
    return code < 0 && code != -EAGAIN && code != -EMFILE && code != -ENFILE && code != -ENOMEM;
}

/* Reads written blocks that lie in one file. After an error it goes one by one, to find which. */
static int read_run(struct reading *reading, uint64_t block, uint64_t count,
                    const struct block_ref *refs, uint8_t *data)
{
    struct view *view = reading->view;
    int whole = read_place(reading, refs->place, block, count, data);
    for (uint64_t i = 0; i < count; i++, data += FS_BLOCK_SIZE) {
        reading->stopped_at = block + i;
        int result = whole;
        if (blames_the_disk(whole) && count > 1)
            result = read_place(reading, refs->place, block + i, 1, data);
        if (blames_the_disk(result)) {
            bool ended =
                view->ops->unreadable != NULL && view->ops->unreadable(view, refs->place, result);
            return ended ? -ESTALE : -EBADMSG;
        }
        if (result < 0)
            return result;
        if (block_sum(data) != refs[i].sum)
            return -EBADMSG;
    }
    return 0;
}

static int read_in_chunk(struct reading *reading, uint64_t block, uint64_t count, uint8_t *data)
{
    struct block_ref refs[CHUNK_BLOCKS];
    int result = reading->view->ops->locate(reading->view, reading->file, block, count, refs);
    for (uint64_t i = 0, run; i < count && result == 0; i += run) {
        uint8_t *at = data + i * FS_BLOCK_SIZE;
        run = 1;
        reading->stopped_at = block + i;
        if (refs[i].sum == SUM_HOLE) {
            memset(at, 0, FS_BLOCK_SIZE);
        } else if (refs[i].place == PLACE_MEMORY) {
            memcpy(at, refs[i].data, FS_BLOCK_SIZE);
        } else if (refs[i].place == PLACE_NOWHERE) {
            result = -EBADMSG;
        } else {
            while (i + run < count && refs[i + run].sum != SUM_HOLE &&
                   refs[i + run].place == refs[i].place)
                run++;
            result = read_run(reading, block + i, run, refs + i, at);
        }
    }
    return result;
}

int view_read(struct view *view, file_id file, uint64_t block, uint64_t count, void *data,
              enum read_mode mode, struct miss *miss)
{
    struct reading reading = {view, file, mode, block};
    uint64_t end = block + count;
    int result = 0;
    for (uint64_t at = block; at < end && result == 0; at += chunk_share(at, end))
        result = read_in_chunk(&reading, at, chunk_share(at, end),
                               (uint8_t *)data + (at - block) * FS_BLOCK_SIZE);
    if (result < 0 && miss != NULL)
        *miss = (struct miss){file, reading.stopped_at,
                              result == -EBADMSG ? 1 : end - reading.stopped_at};
    return result;
}

int view_block_sum(struct view *view, file_id file, uint64_t block, uint64_t *sum)
{
    struct block_ref ref;
    int result = view->ops->locate(view, file, block, 1, &ref);
    *sum = result == 0 ? ref.sum : SUM_HOLE;
    return result;
}

int view_find(struct view *view, file_id file, uint64_t block, uint64_t end, bool written,
              uint64_t *found)
{
    uint64_t stop = written ? MIN(end, FILE_BLOCKS_MAX) : end;
    *found = end;
    while (block < stop) {
        if (written) {
            uint64_t chunk;
            int result = view->ops->next_chunk(view, file, block / CHUNK_BLOCKS,
                                               howmany(stop, CHUNK_BLOCKS), &chunk);
            block = MAX(block, chunk * CHUNK_BLOCKS);
            if (result < 0 || block >= stop)
                return result;
        } else if (block % REGION_BLOCKS == 0 &&
                   view->ops->is_full(view, file, block / REGION_BLOCKS)) {
            block += REGION_BLOCKS;
            continue;
        }
        struct block_ref refs[CHUNK_BLOCKS];
        uint64_t count = chunk_share(block, stop);
        int result = view->ops->locate(view, file, block, count, refs);
        if (result < 0)
            return result;
        for (uint64_t i = 0; i < count; i++) {
            if ((refs[i].sum != SUM_HOLE) == written) {
                *found = block + i;
                return 0;
            }
        }
        block += count;
    }
    return 0;
}

uint64_t view_used_bytes(struct view *view, file_id file)
{
    return view->ops->used_bytes(view, file);
}

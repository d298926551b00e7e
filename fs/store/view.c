/* Reading rows and blocks through any kind of view. */
#include "fs/store/state.h"

/* Two equal copies may differ in their places, and in their counts of written blocks. */
static struct bytes public_value(struct bytes key, struct bytes value)
{
    if (key.data[0] == TABLE_FILE_DIGEST || key.data[0] == TABLE_REGION_DIGEST)
        value.size = MIN(value.size, sizeof(uint64_t));
    return key.data[0] == TABLE_BLOCK_SUMS ? chunk_public_part(value) : value;
}

int view_get(struct view *view, struct bytes key, struct bytes *value)
{
    if (key.size == 0 || key.size > ROW_KEY_MAX || !table_is_public(key.data[0]))
        return -ENOENT;
    if (key.data[0] == TABLE_BLOCK_SUMS && key.size == PART_KEY_SIZE &&
        sums_are_dead(view, key_file(key), key_part(key) / REGION_CHUNKS))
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
    int result = sums_seek_live(view, bytes_compare(from, first) < 0 ? first : from, to, row);
    if (result == 0 && !table_is_public(row->key.data[0]))
        result = view->ops->seek(view, TABLE_KEY(TABLE_NAMESPACE), to, row);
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

uint64_t refs_run(const struct block_ref *refs, uint64_t count)
{
    uint64_t run = 1;
    while (run < count && place_follows(refs[run - 1].place, refs[run].place) &&
           refs[run].place % POOL_FILE_BLOCKS != 0)
        run++;
    return run;
}

struct old_name view_old_name(const struct view *view, uint64_t place, file_id file)
{
    return (struct old_name){place, place == PLACE_OLD ? 0 : view->overlay->old_id, file};
}

int view_source(struct view *view, file_id file, uint64_t block, uint64_t place,
                enum read_mode mode, struct source *source)
{
    ASSERT(place != PLACE_NOWHERE && place != PLACE_MEMORY);
    if (place >= PLACE_POOL) {
        *source =
            (struct source){poolfiles_get(&view->store->files, place), NULL, pool_offset(place)};
        return source->file != NULL ? 0 : -ENOENT;
    }
    struct oldfile *old;
    int result = oldfiles_open(&view->store->old, view_old_name(view, place, file),
                               mode == READ_CACHED ? FILE_AT_ONCE : 0, &old);
    if (result == 0)
        *source = (struct source){old->file, old, block * FS_BLOCK_SIZE};
    return result;
}

const uint8_t *view_unwritten(struct view *view, file_id file, uint64_t block, uint64_t place)
{
    return place >= PLACE_POOL || place == PLACE_OLD
               ? unwritten_get(&view->store->unwritten, address_of(place, file, block))
               : NULL;
}

int store_where(struct view *view, file_id file, uint64_t block, struct block_home *home)
{
    struct block_ref ref;
    int result = view->ops->locate(view, file, block, 1, &ref);
    if (result < 0 || ref.place == PLACE_NOWHERE || ref.place == PLACE_MEMORY)
        return result < 0 ? result : -ENOENT;
    bool pool = ref.place >= PLACE_POOL;
    struct name_text name =
        pool ? pool_file_name(ref.place) : old_name_text(view_old_name(view, ref.place, file));
    text_copy(home->name, sizeof(home->name), name.text);
    home->offset = pool ? pool_offset(ref.place) : block * FS_BLOCK_SIZE;
    home->is_written = view_unwritten(view, file, block, ref.place) == NULL;
    return 0;
}

struct reading {
    struct view *view;
    file_id file;
    enum read_mode mode;
    uint64_t stopped_at;
    const bool *wanted; /* from the block at hand on; NULL for all */
};

static int read_place(const struct reading *reading, uint64_t place, uint64_t block, uint64_t count,
                      uint8_t *data)
{
    struct source source;
    int result = view_source(reading->view, reading->file, block, place, reading->mode, &source);
    if (result != 0)
        return result;
    const struct file_ops *ops = source.file->ops;
    return (reading->mode == READ_CACHED ? ops->read_cached : ops->read)(
        source.file, data, count * FS_BLOCK_SIZE, source.offset);
}

static bool blames_the_disk(int code)
{
    return code < 0 && code != -EAGAIN && code != -EMFILE && code != -ENFILE && code != -ENOMEM;
}

/* Reads written blocks that lie in one file. After an error it goes one by one, to find which. */
static int read_run(struct reading *reading, uint64_t block, uint64_t count,
                    const struct block_ref *refs, uint8_t *data)
{
    int whole = read_place(reading, refs->place, block, count, data);
    for (uint64_t i = 0; i < count; i++, data += FS_BLOCK_SIZE) {
        reading->stopped_at = block + i;
        int result = whole;
        if (blames_the_disk(whole) && count > 1)
            result = read_place(reading, refs[i].place, block + i, 1, data);
        if (blames_the_disk(result))
            return -EBADMSG;
        if (result < 0)
            return result;
        if (block_sum(data) != refs[i].sum)
            return -EBADMSG;
    }
    return 0;
}

/* Points those that the destage has yet to write at their bytes. */
static void find_unwritten(const struct reading *reading, uint64_t block, uint64_t count,
                           struct block_ref *refs)
{
    const struct unwritten *unwritten = &reading->view->store->unwritten;
    for (uint64_t first = 0, run; first < count; first += run) {
        run = refs_run(refs + first, count - first);
        if (!unwritten_has(unwritten, address_of(refs[first].place, reading->file, block + first),
                           run))
            continue;
        for (uint64_t i = first; i < first + run; i++) {
            const uint8_t *data =
                view_unwritten(reading->view, reading->file, block + i, refs[i].place);
            if (data != NULL)
                refs[i] = (struct block_ref){refs[i].sum, PLACE_MEMORY, data};
        }
    }
}

static uint64_t wanted_run(const struct reading *reading, uint64_t first, uint64_t end)
{
    for (uint64_t i = first; reading->wanted != NULL && i < end; i++)
        if (!reading->wanted[i])
            return i - first;
    return end - first;
}

static int read_in_chunk(struct reading *reading, uint64_t block, uint64_t count, uint8_t *data)
{
    struct block_ref refs[CHUNK_BLOCKS];
    int result = reading->view->ops->locate(reading->view, reading->file, block, count, refs);
    if (result == 0)
        find_unwritten(reading, block, count, refs);
    for (uint64_t i = 0, run; i < count && result == 0; i += run) {
        uint8_t *at = data + i * FS_BLOCK_SIZE;
        run = 1;
        reading->stopped_at = block + i;
        if (reading->wanted != NULL && !reading->wanted[i])
            continue;
        if (refs[i].sum == SUM_HOLE) {
            memset(at, 0, FS_BLOCK_SIZE);
        } else if (refs[i].place == PLACE_MEMORY) {
            memcpy(at, refs[i].data, FS_BLOCK_SIZE);
        } else if (refs[i].place == PLACE_NOWHERE) {
            result = -EBADMSG;
        } else {
            run = refs_run(refs + i, wanted_run(reading, i, count));
            result = read_run(reading, block + i, run, refs + i, at);
        }
    }
    return result;
}

int view_read(struct view *view, file_id file, uint64_t block, uint64_t count, void *data,
              enum read_mode mode, struct miss *miss)
{
    return view_read_some(view, (struct miss){file, block, count}, NULL, data, mode, miss);
}

int view_read_some(struct view *view, struct miss range, const bool *wanted, void *data,
                   enum read_mode mode, struct miss *miss)
{
    struct reading reading = {view, range.file, mode, .stopped_at = range.block};
    caching_note_read(view->store, range.count * FS_BLOCK_SIZE);
    uint64_t end = range.block + range.count;
    int result = 0;
    for (uint64_t at = range.block; at < end && result == 0; at += chunk_share(at, end)) {
        reading.wanted = wanted != NULL ? wanted + (at - range.block) : NULL;
        result = read_in_chunk(&reading, at, chunk_share(at, end),
                               (uint8_t *)data + (at - range.block) * FS_BLOCK_SIZE);
    }
    if (mode == READ_CACHED)
        readahead_note(view, range, result == -EAGAIN);
    if (result < 0 && miss != NULL)
        *miss = (struct miss){range.file, reading.stopped_at,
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

int view_block_sums(struct view *view, file_id file, uint64_t block, uint64_t count, uint64_t *sums)
{
    struct block_ref refs[CHUNK_BLOCKS];
    for (uint64_t end = block + count, share; block < end; block += share) {
        share = chunk_share(block, end);
        int result = view->ops->locate(view, file, block, share, refs);
        if (result < 0)
            return result;
        for (uint64_t i = 0; i < share; i++)
            *sums++ = refs[i].sum;
    }
    return 0;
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

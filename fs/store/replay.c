/* Making changes again from their records, after a restart. */
#include <stdlib.h>

#include "fs/records.h"
#include "fs/store/record_format.h"
#include "fs/store/state.h"

static uint64_t run_from(const struct record_part *part, uint64_t first)
{
    struct block_ref refs[CHUNK_BLOCKS];
    uint64_t count = MIN(part->count - first, CHUNK_BLOCKS);
    for (uint64_t i = 0; i < count; i++)
        refs[i] = record_block(part, first + i);
    return refs_run(refs, count);
}

static int read_run(struct store *store, uint64_t place, uint64_t count, uint8_t *data)
{
    int result = poolfiles_open(&store->files, place, false);
    if (result < 0)
        return result;
    struct file *file = poolfiles_get(&store->files, place);
    result = file->ops->read(file, data, count * FS_BLOCK_SIZE, pool_offset(place));
    for (uint64_t i = 0; result < 0 && i < count; i++)
        if (file->ops->read(file, data + i * FS_BLOCK_SIZE, FS_BLOCK_SIZE, pool_offset(place + i)) <
            0)
            memset(data + i * FS_BLOCK_SIZE, 0, FS_BLOCK_SIZE);
    return result;
}

/* Returns the write's blocks, in which what cannot be read is zeros, and so fails its checksum. */
static uint8_t *read_part(struct store *store, const struct record_part *part, int *trouble)
{
    uint8_t *data = xzalloc(part->count * FS_BLOCK_SIZE);
    for (uint64_t first = 0, count; first < part->count; first += count) {
        uint64_t place = record_block(part, first).place;
        count = run_from(part, first);
        int result = place != PLACE_NOWHERE
                         ? read_run(store, place, count, data + first * FS_BLOCK_SIZE)
                         : 0;
        if (result < 0)
            *trouble = result;
    }
    return data;
}

static bool is_good(const struct record_part *part, const uint8_t *data, uint64_t index)
{
    uint64_t sum = record_block(part, index).sum;
    return sum == SUM_HOLE || sum == block_sum(data + index * FS_BLOCK_SIZE);
}

/* Unlike a bad checksum, a block that cannot be read is no sign that the write was cut short. */
static bool is_torn(struct store *store, struct reader reader)
{
    bool torn = false;
    int trouble = 0;
    for (struct record_part part; record_next_part(&reader, &part);) {
        uint8_t *data = part.count > 0 ? read_part(store, &part, &trouble) : NULL;
        for (uint64_t i = 0; i < part.count; i++)
            torn |= !is_good(&part, data, i);
        free(data);
    }
    return torn && trouble == 0;
}

/* After a failed sync the page cache shows what the disk never got, and no later sync writes it. */
static int write_again(struct store *store, struct reader reader)
{
    struct pool_writer writer = {&store->files, .lane = LANE_DESTAGE};
    struct error error;
    int result = 0, trouble = 0;
    for (struct record_part part; result == 0 && record_next_part(&reader, &part);) {
        uint8_t *data = part.count > 0 ? read_part(store, &part, &trouble) : NULL;
        for (uint64_t i = 0; i < part.count; i++) {
            uint64_t place = record_block(&part, i).place;
            if (place != PLACE_NOWHERE && is_good(&part, data, i))
                pool_add(&writer, place, 1, data + i * FS_BLOCK_SIZE);
        }
        result = pool_write(&writer, &error);
        free(data);
    }
    return result < 0 ? store_fail(store, -EIO, &error) : 0;
}

static bool is_well_formed(struct reader reader)
{
    size_t size = 0;
    for (struct record_part part; record_next_part(&reader, &part);)
        size += part.size;
    return reader_done(&reader) && size <= CHANGE_SIZE_MAX;
}

static int claim(struct store *store, uint64_t place)
{
    if (place == PLACE_NOWHERE || store->config.read_only)
        return 0;
    if (!pool_claim(store, place))
        return store->failure < 0 ? -EIO : -EBADMSG;
    return poolfiles_open(&store->files, place, true);
}

int record_claim(struct store *store, struct bytes payload, bool proven)
{
    struct reader reader;
    ASSERT(!store->backing.may_return);
    if (!record_open_placed(payload, &reader))
        return 0;
    if (!is_well_formed(reader))
        return -EBADMSG;
    if (!proven && is_torn(store, reader))
        return -ENODATA;
    struct reader data_parts = reader;
    int result = 0;
    for (struct record_part part; record_next_part(&reader, &part);)
        for (uint64_t i = 0; i < part.count && result == 0; i++)
            result = claim(store, record_block(&part, i).place);
    return result != 0 || proven || store->config.read_only ? result
                                                            : write_again(store, data_parts);
}

/* Returns whether all its blocks are good. */
static bool add_write(struct store *store, const struct record_part *part, struct buffer *change,
                      int *trouble)
{
    uint8_t *data = read_part(store, part, trouble);
    bool whole = true;
    for (uint64_t first = 0, end; first < part->count; first = end + 1) {
        for (end = first; end < part->count && is_good(part, data, end);)
            end++;
        struct item item = {.kind = ITEM_WRITE, .file = part->file, .block = part->block + first};
        item.data = (struct bytes){data + first * FS_BLOCK_SIZE,
                                   MIN(end * FS_BLOCK_SIZE, part->size) - first * FS_BLOCK_SIZE};
        if (end > first)
            change_add(change, &item);
        if (end == part->count)
            break;
        whole = false;
        change_add(change, &(struct item){.kind = ITEM_LOST,
                                          .file = part->file,
                                          .block = part->block + end,
                                          .sum = record_block(part, end).sum});
    }
    free(data);
    return whole;
}

/* The places must fit the checksums that staging has worked out for itself. */
static bool places_fit(const struct staged_change *change)
{
    size_t next = 0;
    for (size_t i = 0; i < change->item_count; i++) {
        const struct staged_item *staged = &change->items[i];
        for (uint64_t at = 0; staged->item.kind == ITEM_WRITE && at < staged->item.count; at++)
            if (next == change->place_count ||
                (change->places[next++] == PLACE_NOWHERE) != (staged->sums[at] == SUM_HOLE))
                return false;
    }
    return true;
}

int record_stage(struct store *store, struct bytes payload, struct buffer *change)
{
    struct reader reader;
    struct buffer places = {0};
    bool placed = record_open_placed(payload, &reader), whole = true;
    int trouble = 0;
    if (!placed)
        put_raw(change, payload.data, payload.size);
    for (struct record_part part; placed && record_next_part(&reader, &part);) {
        if (part.count == 0)
            put_raw(change, part.item.data, part.item.size);
        else
            whole &= add_write(store, &part, change, &trouble);
        for (uint64_t i = 0; i < part.count; i++)
            put_raw(&places, &(uint64_t){record_block(&part, i).place}, sizeof(uint64_t));
    }
    /* Running out of descriptors or memory is no damage. */
    int result = trouble == -EMFILE || trouble == -ENFILE || trouble == -ENOMEM ? trouble : 0;
    if (result == 0 &&
        ((placed && !reader_done(&reader)) || !change_is_valid(buffer_bytes(change))))
        result = -EBADMSG;
    if (result == 0)
        result = store_stage(store, buffer_bytes(change), STAGE_LOGGED);
    if (result != 0 || !placed || store->config.read_only) {
        buffer_free(&places);
        return result;
    }
    struct staged_change *staged = store_newest(store);
    staged->places = (uint64_t *)places.data;
    staged->place_count = places.size / sizeof(uint64_t);
    if (whole && places_fit(staged))
        record_attach_places(staged);
    return 0;
}

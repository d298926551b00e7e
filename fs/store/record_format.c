#include "fs/store/record_format.h"

#define RECORD_PLACED 0x80
#define BLOCK_ENTRY_SIZE 16

enum part_kind {
    PART_ITEM = 1,
    PART_WRITE,
};

void record_attach_places(struct staged_change *change)
{
    size_t taken = 0;
    for (size_t i = 0; i < change->item_count; i++) {
        if (change->items[i].item.kind == ITEM_WRITE) {
            change->items[i].places = change->places + taken;
            taken += change->items[i].item.count;
        }
    }
    ASSERT(taken == change->place_count);
    change->is_placed = true;
}

void record_encode_placed(const struct staged_change *change, struct buffer *record)
{
    put_u8(record, RECORD_PLACED);
    for (size_t i = 0; i < change->item_count; i++) {
        const struct staged_item *staged = &change->items[i];
        const struct item *item = &staged->item;
        put_u8(record, item->kind == ITEM_WRITE ? PART_WRITE : PART_ITEM);
        if (item->kind != ITEM_WRITE) {
            change_add(record, item);
            continue;
        }
        put_u64(record, item->file);
        put_u64(record, item->block);
        put_u32(record, (uint32_t)item->data.size);
        for (uint64_t at = 0; at < item->count; at++) {
            put_u64(record, staged->sums[at]);
            put_u64(record, staged->places[at]);
        }
    }
}

bool record_open_placed(struct bytes payload, struct reader *reader)
{
    *reader = reader_of(payload);
    return get_u8(reader) == RECORD_PLACED;
}

struct block_ref record_block(const struct record_part *part, uint64_t index)
{
    ASSERT(index < part->count);
    const uint8_t *entry = part->blocks.data + index * BLOCK_ENTRY_SIZE;
    return (struct block_ref){load_be64(entry), load_be64(entry + 8), NULL};
}

static bool get_write(struct reader *reader, struct record_part *part)
{
    part->file = get_u64(reader);
    part->block = get_u64(reader);
    part->size = get_u32(reader);
    part->count = howmany(part->size, FS_BLOCK_SIZE);
    part->blocks = get_span(reader, part->count * BLOCK_ENTRY_SIZE);
    if (reader->failed || part->size == 0 || part->size > CHANGE_SIZE_MAX)
        return false;
    for (uint64_t i = 0; i < part->count; i++) {
        struct block_ref ref = record_block(part, i);
        if (ref.sum == SUM_HOLE ? ref.place != PLACE_NOWHERE
                                : ref.place < PLACE_POOL || ref.place >= PLACE_END)
            return false;
    }
    return true;
}

bool record_next_part(struct reader *reader, struct record_part *part)
{
    if (reader->failed || reader->left == 0)
        return false;
    *part = (struct record_part){0};
    uint8_t kind = get_u8(reader);
    const uint8_t *start = reader->at;
    struct item item;
    if (kind == PART_ITEM && change_next(reader, &item) && item.kind != ITEM_WRITE)
        part->item = (struct bytes){start, reader->at - start};
    else
        reader->failed |= kind != PART_WRITE || !get_write(reader, part);
    return !reader->failed;
}

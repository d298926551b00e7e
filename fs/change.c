#include "fs/change.h"

#include "base/hash.h"

uint64_t row_fingerprint(struct bytes value)
{
    return hash_bytes(value.data, value.size) | 2;
}

static void put_place(struct buffer *change, enum item_kind kind, file_id file, uint64_t block)
{
    put_u8(change, kind);
    put_u64(change, file);
    put_u64(change, block);
}

void change_add(struct buffer *change, const struct item *item)
{
    switch (item->kind) {
    case ITEM_PUT:
    case ITEM_DELETE:
        put_u8(change, item->kind);
        put_bytes(change, item->key);
        put_u64(change, item->expect);
        if (item->kind == ITEM_PUT)
            put_bytes(change, item->value);
        break;
    case ITEM_WRITE:
        put_place(change, item->kind, item->file, item->block);
        put_bytes(change, item->data);
        break;
    case ITEM_PUNCH:
    case ITEM_ALLOCATE:
    case ITEM_LOST:
        put_place(change, item->kind, item->file, item->block);
        put_u64(change, item->kind == ITEM_LOST ? item->sum : item->count);
        break;
    case ITEM_MOVE:
        put_place(change, item->kind, item->file, item->block);
        put_u64(change, item->count);
        put_u64(change, item->target);
        break;
    case ITEM_RELEASE:
        put_u8(change, item->kind);
        put_u64(change, item->file);
        break;
    case ITEM_MARKER:
        put_u8(change, item->kind);
        put_u8(change, item->marker);
        put_u64(change, item->tag);
        break;
    }
}

uint8_t *change_add_write(struct buffer *change, file_id file, uint64_t block, size_t size)
{
    put_place(change, ITEM_WRITE, file, block);
    put_u32(change, (uint32_t)size);
    return buffer_extend(change, size);
}

static bool get_row_item(struct reader *reader, struct item *item)
{
    item->key = get_bytes(reader);
    item->expect = get_u64(reader);
    if (item->kind == ITEM_PUT)
        item->value = get_bytes(reader);
    return item->key.size > 0 && item->key.size <= ROW_KEY_MAX &&
           item->key.data[0] >= TABLE_NAMESPACE && item->value.size <= ROW_VALUE_MAX;
}

static bool get_block_item(struct reader *reader, struct item *item)
{
    item->file = get_u64(reader);
    item->block = get_u64(reader);
    if (item->kind == ITEM_WRITE) {
        item->data = get_bytes(reader);
        item->count = howmany(item->data.size, FS_BLOCK_SIZE);
    } else if (item->kind == ITEM_LOST) {
        item->sum = get_u64(reader);
        item->count = item->sum != SUM_HOLE;
    } else {
        item->count = get_u64(reader);
    }
    return item->file != UINT64_MAX && item->count > 0 && item->block < FILE_BLOCKS_MAX &&
           item->count <= FILE_BLOCKS_MAX - item->block;
}

bool change_next(struct reader *reader, struct item *item)
{
    if (reader->failed || reader->left == 0)
        return false;
    *item = (struct item){.kind = get_u8(reader)};
    bool valid = false;
    switch (item->kind) {
    case ITEM_PUT:
    case ITEM_DELETE:
        valid = get_row_item(reader, item);
        break;
    case ITEM_WRITE:
    case ITEM_PUNCH:
    case ITEM_ALLOCATE:
    case ITEM_LOST:
        valid = get_block_item(reader, item);
        break;
    case ITEM_MOVE:
        valid = get_block_item(reader, item);
        item->target = get_u64(reader);
        valid &= item->target != UINT64_MAX && item->target != item->file;
        break;
    case ITEM_RELEASE:
        item->file = get_u64(reader);
        valid = item->file != UINT64_MAX;
        break;
    case ITEM_MARKER:
        item->marker = get_u8(reader);
        item->tag = get_u64(reader);
        valid = item->marker == MARKER_VERIFY || item->marker == MARKER_CHECKPOINT;
        break;
    }
    reader->failed |= !valid;
    return !reader->failed;
}

bool change_is_valid(struct bytes change)
{
    struct reader reader = reader_of(change);
    struct item item;
    while (change_next(&reader, &item))
        continue;
    return change.size <= CHANGE_SIZE_MAX && reader_done(&reader);
}

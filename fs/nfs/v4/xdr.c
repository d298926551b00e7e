#include "fs/nfs/v4/xdr.h"

#include <string.h>

#define BITMAP_WORDS_MAX 32

struct bytes get_opaque(struct reader *reader, size_t size_max)
{
    size_t size = get_u32(reader);
    reader->failed |= size > size_max;
    struct bytes bytes = get_span(reader, reader->failed ? 0 : xdr_padded(size));
    return reader->failed ? (struct bytes){(const uint8_t *)"", 0}
                          : (struct bytes){bytes.data, size};
}

uint32_t get_choice(struct reader *reader, uint32_t first, uint32_t last)
{
    uint32_t value = get_u32(reader);
    reader->failed |= value < first || value > last;
    return reader->failed ? first : value;
}

bool get_bool(struct reader *reader)
{
    return get_choice(reader, 0, 1) != 0;
}

struct bitmap get_bitmap(struct reader *reader)
{
    struct bitmap bitmap = {0};
    uint32_t count = get_choice(reader, 0, BITMAP_WORDS_MAX);
    for (uint32_t i = 0; i < count; i++) {
        uint32_t word = get_u32(reader);
        if (i < BITMAP_WORDS)
            bitmap.words[i] = word;
        else
            bitmap.beyond |= word != 0;
    }
    return bitmap;
}

struct stateid get_stateid(struct reader *reader)
{
    struct stateid stateid;
    stateid.sequence = get_u32(reader);
    stateid.directory = get_u32(reader);
    stateid.number = get_u64(reader);
    return stateid;
}

void put_opaque(struct buffer *buffer, struct bytes bytes)
{
    put_u32(buffer, (uint32_t)bytes.size);
    uint8_t *at = buffer_extend(buffer, xdr_padded(bytes.size));
    if (at != bytes.data && bytes.size > 0)
        memmove(at, bytes.data, bytes.size);
    memset(at + bytes.size, 0, xdr_padded(bytes.size) - bytes.size);
}

void put_bitmap(struct buffer *buffer, const struct bitmap *bitmap)
{
    uint32_t count = BITMAP_WORDS;
    while (count > 0 && bitmap->words[count - 1] == 0)
        count--;
    put_u32(buffer, count);
    for (uint32_t i = 0; i < count; i++)
        put_u32(buffer, bitmap->words[i]);
}

void put_stateid(struct buffer *buffer, struct stateid stateid)
{
    put_u32(buffer, stateid.sequence);
    put_u32(buffer, stateid.directory);
    put_u64(buffer, stateid.number);
}

bool is_utf8(struct bytes text)
{
    static const uint32_t least[] = {0, 0x80, 0x800, 0x10000};
    for (struct reader reader = reader_of(text); reader.left > 0;) {
        uint32_t code = get_u8(&reader);
        if (code < 0x80)
            continue;
        if (code < 0xc0 || code >= 0xf8)
            return false;
        unsigned more = code >= 0xf0 ? 3 : code >= 0xe0 ? 2 : 1;
        code &= 0x3fU >> more;
        for (unsigned i = 0; i < more; i++) {
            uint8_t byte = get_u8(&reader);
            if ((byte & 0xc0) != 0x80)
                return false;
            code = code << 6 | (byte & 0x3fU);
        }
        if (code < least[more] || code > 0x10ffff || (code >= 0xd800 && code < 0xe000) ||
            (code & 0xfffe) == 0xfffe)
            return false;
    }
    return true;
}

#include "base/codec.h"

#include <endian.h>
#include <stdlib.h>
#include <string.h>

int bytes_compare(struct bytes left, struct bytes right)
{
    size_t common = MIN(left.size, right.size);
    int order = common > 0 ? memcmp(left.data, right.data, common) : 0;
    return order != 0 ? order : (left.size > right.size) - (left.size < right.size);
}

bool bytes_start_with(struct bytes bytes, struct bytes prefix)
{
    return bytes.size >= prefix.size &&
           bytes_compare((struct bytes){bytes.data, prefix.size}, prefix) == 0;
}

void buffer_free(struct buffer *buffer)
{
    free(buffer->data);
    *buffer = (struct buffer){0};
}

uint8_t *buffer_extend(struct buffer *buffer, size_t size)
{
    if (buffer->data == NULL || size > buffer->capacity - buffer->size) {
        /* The slack lets a few small fields follow a large one without another copy. */
        buffer->capacity = MAX(buffer->size + size + 256, buffer->capacity * 2);
        buffer->data = xrealloc(buffer->data, buffer->capacity);
    }
    buffer->size += size;
    return buffer->data + buffer->size - size;
}

void put_raw(struct buffer *buffer, const void *data, size_t size)
{
    if (size > 0)
        memcpy(buffer_extend(buffer, size), data, size);
}

void put_u8(struct buffer *buffer, uint8_t value)
{
    *buffer_extend(buffer, 1) = value;
}

void put_u16(struct buffer *buffer, uint16_t value)
{
    put_u8(buffer, value >> 8);
    put_u8(buffer, value & 0xff);
}

void put_u32(struct buffer *buffer, uint32_t value)
{
    store_be32(buffer_extend(buffer, 4), value);
}

void put_u64(struct buffer *buffer, uint64_t value)
{
    store_be64(buffer_extend(buffer, 8), value);
}

void put_bytes(struct buffer *buffer, struct bytes bytes)
{
    ASSERT(bytes.size <= UINT32_MAX);
    put_u32(buffer, (uint32_t)bytes.size);
    put_raw(buffer, bytes.data, bytes.size);
}

void put_text(struct buffer *buffer, const char *text)
{
    put_bytes(buffer, (struct bytes){(const uint8_t *)text, strlen(text)});
}

struct bytes get_span(struct reader *reader, size_t size)
{
    if (size > reader->left)
        reader->failed = true;
    if (reader->failed || size == 0)
        return (struct bytes){(const uint8_t *)"", 0};
    struct bytes span = {reader->at, size};
    reader->at += size;
    reader->left -= size;
    return span;
}

void get_raw(struct reader *reader, void *data, size_t size)
{
    struct bytes span = get_span(reader, size);
    if (span.size == size)
        memcpy(data, span.data, size);
    else
        memset(data, 0, size);
}

uint8_t get_u8(struct reader *reader)
{
    uint8_t value;
    get_raw(reader, &value, sizeof(value));
    return value;
}

uint16_t get_u16(struct reader *reader)
{
    uint16_t value;
    get_raw(reader, &value, sizeof(value));
    return be16toh(value);
}

uint32_t get_u32(struct reader *reader)
{
    uint32_t value;
    get_raw(reader, &value, sizeof(value));
    return be32toh(value);
}

uint64_t get_u64(struct reader *reader)
{
    uint64_t value;
    get_raw(reader, &value, sizeof(value));
    return be64toh(value);
}

struct bytes get_bytes(struct reader *reader)
{
    return get_span(reader, get_u32(reader));
}

void get_text(struct reader *reader, char *text, size_t size)
{
    struct bytes span = get_bytes(reader);
    if (span.size >= size || memchr(span.data, '\0', span.size) != NULL) {
        reader->failed = true;
        span.size = 0;
    }
    memcpy(text, span.data, span.size);
    text[span.size] = '\0';
}

void store_be32(uint8_t *at, uint32_t value)
{
    value = htobe32(value);
    memcpy(at, &value, sizeof(value));
}

void store_be64(uint8_t *at, uint64_t value)
{
    value = htobe64(value);
    memcpy(at, &value, sizeof(value));
}

uint32_t load_be32(const uint8_t *at)
{
    uint32_t value;
    memcpy(&value, at, sizeof(value));
    return be32toh(value);
}

uint64_t load_be64(const uint8_t *at)
{
    uint64_t value;
    memcpy(&value, at, sizeof(value));
    return be64toh(value);
}

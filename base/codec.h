/* The byte codec of every format and message. Integers are big-endian, so keys sort by value. */
#pragma once

#include "base/util.h"

/* Borrowed bytes. */
struct bytes {
    const uint8_t *data;
    size_t size;
};

int bytes_compare(struct bytes left, struct bytes right);
bool bytes_start_with(struct bytes bytes, struct bytes prefix);

/* Owned, growing bytes. All zero is an empty buffer. */
struct buffer {
    uint8_t *data;
    size_t size, capacity;
};

void buffer_free(struct buffer *buffer);
/* Adds `size` uninitialised bytes and returns where they start. */
uint8_t *buffer_extend(struct buffer *buffer, size_t size);

static inline struct bytes buffer_bytes(const struct buffer *buffer)
{
    return (struct bytes){buffer->data, buffer->size};
}

void put_u8(struct buffer *buffer, uint8_t value);
void put_u16(struct buffer *buffer, uint16_t value);
void put_u32(struct buffer *buffer, uint32_t value);
void put_u64(struct buffer *buffer, uint64_t value);
void put_raw(struct buffer *buffer, const void *data, size_t size);
/* These two start with a 32-bit length. */
void put_bytes(struct buffer *buffer, struct bytes bytes);
void put_text(struct buffer *buffer, const char *text);

/* A read past the end gives zeros and sets `failed` for good, so one check at the end is enough. */
struct reader {
    const uint8_t *at;
    size_t left;
    bool failed;
};

static inline struct reader reader_of(struct bytes bytes)
{
    return (struct reader){bytes.data, bytes.size, false};
}

/* Whether everything was read, and no more. */
static inline bool reader_done(const struct reader *reader)
{
    return !reader->failed && reader->left == 0;
}

uint8_t get_u8(struct reader *reader);
uint16_t get_u16(struct reader *reader);
uint32_t get_u32(struct reader *reader);
uint64_t get_u64(struct reader *reader);
void get_raw(struct reader *reader, void *data, size_t size);
struct bytes get_span(struct reader *reader, size_t size);
struct bytes get_bytes(struct reader *reader);
/* Fails if the text does not fit or holds a NUL. */
void get_text(struct reader *reader, char *text, size_t size);

void store_be32(uint8_t *at, uint32_t value);
void store_be64(uint8_t *at, uint64_t value);
uint32_t load_be32(const uint8_t *at);
uint64_t load_be64(const uint8_t *at);

/* A random 128-bit identity: of a directory, a copy of it, or a witness. All zero means none. */
#pragma once

#include <string.h>

#include "base/codec.h"

struct id {
    uint8_t bytes[16];
};

static inline int id_compare(struct id left, struct id right)
{
    return memcmp(left.bytes, right.bytes, sizeof(left.bytes));
}

static inline bool id_equal(struct id left, struct id right)
{
    return id_compare(left, right) == 0;
}

static inline bool id_is_set(struct id id)
{
    return !id_equal(id, (struct id){0});
}

static inline void put_id(struct buffer *buffer, struct id id)
{
    put_raw(buffer, id.bytes, sizeof(id.bytes));
}

static inline struct id get_id(struct reader *reader)
{
    struct id id;
    get_raw(reader, id.bytes, sizeof(id.bytes));
    return id;
}

/* The XDR types that many operations share, on the project's own codec: a COMPOUND's results are
 * written one by one, straight into the reply. Bad input fails the reader. Any thread. */
#pragma once

#include "base/codec.h"
#include "fs/nfs/v4/protocol.h"

#define BITMAP_WORDS 3
#define STATEID_SIZE 16

struct bitmap {
    uint32_t words[BITMAP_WORDS];
    bool beyond; /* a bit past these words was set */
};

/* Ours hold the first bytes of their directory's id, and a number that is never zero. */
struct stateid {
    uint32_t sequence, directory;
    uint64_t number;
};

static inline bool bitmap_has(const struct bitmap *bitmap, unsigned bit)
{
    return (bitmap->words[bit / 32] >> (bit % 32)) & 1;
}

static inline void bitmap_add(struct bitmap *bitmap, unsigned bit)
{
    bitmap->words[bit / 32] |= 1U << (bit % 32);
}

static inline void bitmap_drop(struct bitmap *bitmap, unsigned bit)
{
    bitmap->words[bit / 32] &= ~(1U << (bit % 32));
}

static inline size_t xdr_padded(size_t size)
{
    return roundup(size, 4);
}

/* What it returns lies in the reader's bytes. */
struct bytes get_opaque(struct reader *reader, size_t size_max);
/* An enum's value, or a boolean. */
uint32_t get_choice(struct reader *reader, uint32_t first, uint32_t last);
bool get_bool(struct reader *reader);
struct bitmap get_bitmap(struct reader *reader);
struct stateid get_stateid(struct reader *reader);

/* Copies nothing if the bytes already lie where they belong in a buffer that has room for them. */
void put_opaque(struct buffer *buffer, struct bytes bytes);
void put_bitmap(struct buffer *buffer, const struct bitmap *bitmap);
void put_stateid(struct buffer *buffer, struct stateid stateid);

bool is_utf8(struct bytes text);

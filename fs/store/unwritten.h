/* Blocks that are applied, and wait in memory for a job to write them. The log has them. */
#pragma once

#include "fs/store/poolfiles.h"
#include "fs/store/treap.h"

/* A block of the pool, or of a data file of format 1. */
struct address {
    file_id file;
    uint64_t block;
};

#define IN_POOL UINT64_MAX

/* For a place in the pool, or PLACE_OLD. */
static inline struct address address_of(uint64_t place, file_id file, uint64_t block)
{
    return place >= PLACE_POOL ? (struct address){IN_POOL, place} : (struct address){file, block};
}

struct unwritten {
    struct treap *open;
    struct treap *sealed; /* it does not change while a job reads it */
    uint64_t open_bytes, sealed_bytes;
};

void unwritten_put(struct unwritten *unwritten, struct address address, const void *data);
/* NULL if the block is not here. */
const uint8_t *unwritten_get(const struct unwritten *unwritten, struct address address);
/* Whether any of `count` blocks is. */
bool unwritten_has(const struct unwritten *unwritten, struct address address, uint64_t count);
void unwritten_free(struct unwritten *unwritten);

/* Adds the open blocks to the sealed ones. */
void unwritten_seal(struct unwritten *unwritten);
/* Writes and syncs them. Any thread. Only after -ENOSPC may it be tried again. */
int unwritten_flush(struct treap *sealed, struct pool_writer *writer, struct error *error);
void unwritten_drop_sealed(struct unwritten *unwritten);

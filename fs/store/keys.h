/* The store's private tables, and ways to build keys. See docs/internals/store-format.md. */
#pragma once

#include <string.h>

#include "fs/rows.h"

enum private_table {
    TABLE_META = 0x01,          /* enum meta_row, number */
    TABLE_PREALLOCATED = 0x02,  /* FileId; of format 1 */
    TABLE_MARKED_ROWS = 0x03,   /* the row's key */
    TABLE_MARKED_BLOCKS = 0x04, /* FileId, last chunk */
    TABLE_MARKED_BIRTHS = 0x05, /* FileId */
    TABLE_OVERLAYS = 0x06,      /* a snapshot's id, the row's key */
    TABLE_PROMISED = 0x07,      /* FileId; and FileId, the end of a range */
    TABLE_OLD_OVERLAYS = 0x08,  /* two tables for each kind of snapshot; of format 1 */
    /* The public tables of file data lie between. */
    TABLE_DEAD = 0x13,      /* FileId, region */
    TABLE_BITMAPS = 0x14,   /* group */
    TABLE_SUMMARIES = 0x15, /* group / SUMMARY_GROUPS */
    TABLE_OLD_FREED = 0x16, /* FileId; and FileId, chunk */
    TABLE_RECOUNTS = 0x17,  /* FileId */
    TABLE_ALIASES = 0x1f,   /* segment */
};

static inline bool table_is_public(unsigned table)
{
    return table >= TABLE_NAMESPACE || (table >= TABLE_FILE_DIGEST && table <= TABLE_BLOCK_SUMS);
}

enum meta_row {
    META_STATE = 1,
    META_SLOT,
    META_CHANGE_MAP,
    META_SNAPSHOT,
};

#define LONG_KEY_MAX (ROW_KEY_MAX + 16)

#define REGION_BLOCKS ((uint64_t)CHUNK_BLOCKS * REGION_CHUNKS)
#define FILE_REGIONS howmany(FILE_BLOCKS_MAX, REGION_BLOCKS)
#define FILE_CHUNKS howmany(FILE_BLOCKS_MAX, CHUNK_BLOCKS)

/* These keys live until the end of the enclosing block. */
#define TABLE_KEY(table) ((struct bytes){(const uint8_t[]){(uint8_t)(table)}, 1})
#define META_KEY(meta, number) \
    ((struct bytes){(const uint8_t[]){TABLE_META, (meta), (uint8_t)(number)}, 3})
#define NO_BYTES ((struct bytes){(const uint8_t *)"", 0})

/* Room for any key. */
struct long_key {
    uint8_t data[LONG_KEY_MAX];
};

/* Sorts after every key. */
struct bytes key_end(void);
/* Each builds its result in `room`, which may already hold `key`. */
struct bytes key_copy(struct long_key *room, struct bytes key);
/* The key that directly follows. */
struct bytes key_after(struct long_key *room, struct bytes key);
/* The first key after all that start with `prefix`. */
struct bytes key_past(struct long_key *room, struct bytes prefix);
/* `key` as a key of another table, and back. */
struct bytes key_nest(struct long_key *room, unsigned table, struct bytes key);

static inline struct bytes key_unnest(struct bytes key)
{
    return (struct bytes){key.data + 1, key.size - 1};
}

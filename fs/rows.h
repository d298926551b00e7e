/* A directory's content is a sorted set of rows plus sparse files of blocks. */
#pragma once

#include "base/codec.h"

#define FS_BLOCK_SIZE 4096
#define CHUNK_BLOCKS 128                          /* blocks whose checksums share a row */
#define REGION_CHUNKS 128                         /* chunks that share a digest */
#define FILE_BLOCKS_MAX (((uint64_t)1 << 32) - 1) /* the most that ext4 can hold in one file */
#define FILE_SIZE_MAX (FILE_BLOCKS_MAX * FS_BLOCK_SIZE)

#define ROW_KEY_MAX 400
#define ROW_VALUE_MAX (64 * KIB + 256)

typedef uint64_t file_id;

/* The first byte of a key. */
enum table {
    /* Below these, tables are private to one copy's store. */

    /* Derived from file data by each store, and equal on both. Keys go on with 64-bit numbers. A
     * row exists only while its range holds a written block. */
    TABLE_FILE_DIGEST = 0x10,   /* FileId -> 64-bit digest */
    TABLE_REGION_DIGEST = 0x11, /* FileId, region -> 64-bit digest */
    TABLE_BLOCK_SUMS = 0x12,    /* FileId, chunk -> 64-bit checksums; those left off are holes */

    /* From here on, the namespace: changes write these rows, and the store does not look inside. */
    TABLE_NAMESPACE = 0x20,
};

#define FILE_KEY_SIZE 9
#define PART_KEY_SIZE 17

static inline struct bytes key_fill(uint8_t *key, size_t size, unsigned table, file_id file,
                                    uint64_t part)
{
    key[0] = (uint8_t)table;
    store_be64(key + 1, file);
    store_be64(key + FILE_KEY_SIZE, part);
    return (struct bytes){key, size};
}

/* These keys live until the end of the enclosing block. A part is a chunk or a region. */
#define FILE_KEY(table, file) key_fill((uint8_t[PART_KEY_SIZE]){0}, FILE_KEY_SIZE, table, file, 0)
#define PART_KEY(table, file, part) \
    key_fill((uint8_t[PART_KEY_SIZE]){0}, PART_KEY_SIZE, table, file, part)

static inline file_id key_file(struct bytes key)
{
    return load_be64(key.data + 1);
}

static inline uint64_t key_part(struct bytes key)
{
    return load_be64(key.data + FILE_KEY_SIZE);
}

#define SUM_HOLE 0

/* The checksum of a whole block; never SUM_HOLE. */
uint64_t block_sum(const void *block);
/* Whether two checksums stand for the same content. A hole equals written zeros. */
bool block_sums_agree(uint64_t left, uint64_t right);

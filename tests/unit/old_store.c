#include "tests/unit/old_store.h"

#include <inttypes.h>
#include <stdio.h>

#include "base/hash.h"

/* The numbers of format 1 are spelt out, so that they cannot follow a change of the product's. */
#define KEY(...) ((struct bytes){(const uint8_t[]){__VA_ARGS__}, sizeof((uint8_t[]){__VA_ARGS__})})
#define PREALLOCATED 0x02
#define SNAPSHOT_ROWS 0x08
#define SNAPSHOT_FILES 0x09
#define FILE_DIGESTS 0x10
#define REGION_DIGESTS 0x11
#define CHECKSUMS 0x12

void old_put(struct bed *bed, struct bytes key, struct bytes value)
{
    struct database *database = bed->config.database;
    require(database->ops->begin(database) == 0 && database->ops->put(database, key, value) == 0 &&
            database->ops->commit(database) == 0);
}

void old_state(struct bed *bed, uint64_t osn)
{
    uint8_t value[12];
    store_be32(value, 1);
    store_be64(value + 4, osn);
    old_put(bed, KEY(1, 1, 0), (struct bytes){value, sizeof(value)});
}

const char *old_name(char initial, uint64_t snapshot_id, file_id file)
{
    static char name[40];
    if (initial == 0)
        snprintf(name, sizeof(name), "%016" PRIx64, file);
    else
        snprintf(name, sizeof(name), "%c%016" PRIx64 "-%016" PRIx64, initial, snapshot_id, file);
    return name;
}

static const uint8_t *block_of(char fill)
{
    static uint8_t data[FS_BLOCK_SIZE];
    return memset(data, fill == OLD_ZEROS ? 0 : fill, sizeof(data));
}

static struct file *open_data(struct bed *bed, const char *name)
{
    struct file *file;
    require(bed->config.data->ops->open(bed->config.data, name, FILE_CREATE, &file) == 0);
    return file;
}

static void close_data(struct bed *bed, struct file *file)
{
    require(file->ops->sync(file) == 0 && bed->config.data->ops->sync_names(bed->config.data) == 0);
    file->ops->close(file);
}

void old_data(struct bed *bed, const char *name, const char *content)
{
    struct file *file = open_data(bed, name);
    for (uint64_t block = 0; content[block] != 0; block++)
        if (content[block] != OLD_HOLE)
            require(file->ops->write(file, block_of(content[block]), FS_BLOCK_SIZE,
                                     block * FS_BLOCK_SIZE) == 0);
    close_data(bed, file);
}

/* The content does not end in a hole, and no chunk of it is all holes. */
static void put_rows(struct bed *bed, file_id file, const char *content,
                     void (*put)(struct bed *bed, struct bytes key, struct bytes value))
{
    uint8_t sums[CHUNK_BLOCKS * 8], total[16];
    uint64_t digest = 0, written = 0;
    for (uint64_t block = 0; content[block] != 0; block++) {
        uint64_t sum = content[block] == OLD_HOLE ? 0 : block_sum(block_of(content[block]));
        size_t listed = block % CHUNK_BLOCKS + 1;
        store_be64(sums + (listed - 1) * 8, sum);
        store_be64(total, block);
        store_be64(total + 8, sum);
        digest += sum != 0 && content[block] != OLD_ZEROS ? hash_bytes(total, sizeof(total)) : 0;
        written += sum != 0;
        if (listed == CHUNK_BLOCKS || content[block + 1] == 0)
            put(bed, PART_KEY(CHECKSUMS, file, block / CHUNK_BLOCKS),
                (struct bytes){sums, listed * 8});
    }
    store_be64(total, digest);
    store_be64(total + 8, written);
    put(bed, FILE_KEY(FILE_DIGESTS, file), (struct bytes){total, written > 0 ? sizeof(total) : 0});
    if (written > 0)
        put(bed, PART_KEY(REGION_DIGESTS, file, 0), (struct bytes){total, sizeof(total)});
}

void old_file(struct bed *bed, file_id file, const char *content)
{
    put_rows(bed, file, content, old_put);
    old_data(bed, old_name(0, 0, file), content);
}

void old_preallocate(struct bed *bed, file_id file, uint64_t blocks)
{
    struct file *data = open_data(bed, old_name(0, 0, file));
    require(data->ops->allocate(data, 0, blocks * FS_BLOCK_SIZE) == 0);
    close_data(bed, data);
    old_put(bed, FILE_KEY(PREALLOCATED, file), text_bytes(""));
}

void old_snapshot(struct bed *bed, uint64_t id, uint64_t osn, bool restoring)
{
    uint8_t value[25] = {[24] = restoring};
    store_be64(value, id);
    store_be64(value + 8, osn);
    old_put(bed, KEY(1, 4, 0), (struct bytes){value, sizeof(value)});
}

/* An empty value stands for a row that is absent. */
void old_snapshot_put(struct bed *bed, struct bytes key, struct bytes value)
{
    struct buffer nested = {0}, entry = {0};
    put_u8(&nested, SNAPSHOT_ROWS);
    put_raw(&nested, key.data, key.size);
    put_u8(&entry, value.size > 0);
    put_raw(&entry, value.data, value.size);
    old_put(bed, buffer_bytes(&nested), buffer_bytes(&entry));
    buffer_free(&nested);
    buffer_free(&entry);
}

void old_snapshot_file(struct bed *bed, file_id file, const char *content, uint8_t flags,
                       uint64_t kept)
{
    uint8_t bits[16] = {0};
    store_be64(bits + 8, kept);
    put_rows(bed, file, content, old_snapshot_put);
    old_put(bed, FILE_KEY(SNAPSHOT_FILES, file), (struct bytes){&flags, 1});
    if (kept != 0)
        old_put(bed, PART_KEY(SNAPSHOT_FILES, file, 0), (struct bytes){bits, sizeof(bits)});
}

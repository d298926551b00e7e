#include "resync/integrity/evidence.h"

#include <inttypes.h>
#include <stdio.h>

#include "fs/posix.h"

#define FILES_KEPT 8
#define NAME_PREFIX "mismatch-"
/* With these, the JSON of MISMATCHES_MAX mismatches fits one message. */
#define PATH_KEPT 1024
#define VALUE_KEPT 4096
#define SUMS_KEPT 16

void put_mismatch(struct buffer *buffer, const struct mismatch *mismatch)
{
    put_bytes(buffer, (struct bytes){mismatch->key, mismatch->key_size});
    put_u64(buffer, mismatch->range.file);
    put_u64(buffer, mismatch->range.block);
    put_u64(buffer, mismatch->range.count);
}

bool get_mismatch(struct reader *reader, struct mismatch *mismatch)
{
    struct bytes key = get_bytes(reader);
    struct miss *range = &mismatch->range;
    range->file = get_u64(reader);
    range->block = get_u64(reader);
    range->count = get_u64(reader);
    if (reader->failed || key.size > ROW_KEY_MAX)
        return false;
    mismatch->key_size = key.size;
    memcpy(mismatch->key, key.data, key.size);
    if (key.size > 0)
        return key.data[0] >= TABLE_NAMESPACE;
    return range->block < FILE_BLOCKS_MAX && range->count <= FILE_BLOCKS_MAX - range->block;
}

static void gather_blocks(struct store *store, struct view *pinned, struct miss range,
                          struct buffer *side)
{
    struct buffer sums = {0};
    uint64_t sum = SUM_HOLE;
    for (uint64_t i = 0; i < MIN(range.count, SUMS_KEPT); i++)
        if (view_block_sum(pinned, range.file, range.block + i, &sum) == 0)
            put_u64(&sums, sum);
    /* The first block's content is to be had only if it has not been overwritten since the pin. */
    uint8_t data[FS_BLOCK_SIZE];
    bool present = sums.size > 0 &&
                   view_read(store_committed(store), range.file, range.block, 1, data,
                             READ_BLOCKING, NULL) == 0 &&
                   block_sums_agree(block_sum(data), load_be64(sums.data));
    put_u8(side, present);
    put_bytes(side, (struct bytes){data, present ? sizeof(data) : 0});
    put_bytes(side, buffer_bytes(&sums));
    buffer_free(&sums);
}

/* A side is: bytes path, u8 present, bytes content, bytes checksums. */
void evidence_gather(struct store *store, struct view *pinned, const struct mismatch *mismatch,
                     struct buffer *side)
{
    struct buffer path = {0};
    report_find_path(pinned, mismatch->range.file, &path);
    size_t cut = path.size > PATH_KEPT ? path.size - PATH_KEPT : 0;
    if (cut > 0)
        memset(path.data + cut, '.', 3);
    put_bytes(side, cut > 0 ? (struct bytes){path.data + cut, PATH_KEPT} : buffer_bytes(&path));
    buffer_free(&path);
    if (mismatch->key_size == 0) {
        gather_blocks(store, pinned, mismatch->range, side);
        return;
    }
    struct bytes value;
    bool present = view_get(pinned, (struct bytes){mismatch->key, mismatch->key_size}, &value) == 0;
    put_u8(side, present);
    put_bytes(side, present ? (struct bytes){value.data, MIN(value.size, VALUE_KEPT)}
                            : (struct bytes){0});
    put_bytes(side, (struct bytes){0});
}

static struct bytes get_at_most(struct reader *reader, size_t size)
{
    struct bytes bytes = get_bytes(reader);
    reader->failed |= bytes.size > size;
    return reader->failed ? (struct bytes){0} : bytes;
}

static json_t *take_side(const struct mismatch *mismatch, struct reader *reader, struct bytes *path)
{
    *path = get_at_most(reader, PATH_KEPT);
    bool present = get_u8(reader) != 0;
    struct bytes content = get_at_most(reader, MAX(VALUE_KEPT, FS_BLOCK_SIZE));
    struct bytes sums = get_at_most(reader, SUMS_KEPT * sizeof(uint64_t));
    json_t *side = json_pack("{so so}", "path", path->size > 0 ? report_text(*path) : json_null(),
                             mismatch->key_size > 0 ? "value" : "first_block",
                             present ? report_hex(content) : json_null());
    if (mismatch->key_size == 0) {
        json_t *list = json_array();
        for (size_t at = 0; at + 8 <= sums.size; at += 8)
            json_array_append_new(list, report_hex((struct bytes){sums.data + at, 8}));
        json_object_set_new(side, "checksums", list);
    }
    return side;
}

json_t *evidence_join(const struct mismatch *mismatch, struct reader *primary,
                      struct reader *secondary, json_t **sides)
{
    struct bytes path, other_path;
    *sides = json_object();
    json_object_set_new(*sides, "primary", take_side(mismatch, primary, &path));
    json_object_set_new(*sides, "secondary", take_side(mismatch, secondary, &other_path));
    json_t *place = report_place(mismatch->range, path.size > 0 ? path : other_path);
    json_object_set_new(place, "kind", json_string(mismatch->key_size > 0 ? "metadata" : "data"));
    if (mismatch->key_size > 0) {
        struct bytes key = {mismatch->key, mismatch->key_size};
        struct error what;
        posix_row_describe(key, &what);
        json_object_set_new(place, "what", report_words(what.text));
        json_object_set_new(place, "key", report_hex(key));
    }
    return place;
}

void evidence_name(char name[EVIDENCE_NAME_SIZE], int64_t wall_ns, uint64_t osn)
{
    time_t seconds = MAX(wall_ns, 0) / 1000000000;
    struct tm parts;
    char stamp[20] = "";
    if (gmtime_r(&seconds, &parts) != NULL)
        (void)strftime(stamp, sizeof(stamp), "%Y%m%dT%H%M%SZ", &parts);
    (void)snprintf(name, EVIDENCE_NAME_SIZE, NAME_PREFIX "%s-%" PRIu64 ".json", stamp, osn);
}

struct census {
    unsigned count;
    char oldest[EVIDENCE_NAME_SIZE];
};

static int count_file(void *context, const char *name)
{
    struct census *census = context;
    if (strncmp(name, NAME_PREFIX, strlen(NAME_PREFIX)) != 0 || strlen(name) >= EVIDENCE_NAME_SIZE)
        return 0;
    if (census->count++ == 0 || strcmp(name, census->oldest) < 0)
        text_copy(census->oldest, sizeof(census->oldest), name);
    return 0;
}

static void make_room(struct disk *disk)
{
    struct census census;
    do
        census = (struct census){0};
    while (disk->ops->list(disk, count_file, &census) == 0 && census.count >= FILES_KEPT &&
           disk->ops->remove(disk, census.oldest) == 0);
}

int evidence_write(struct disk *disk, const char *name, struct bytes text)
{
    make_room(disk);
    struct file *file;
    int result = disk->ops->open(disk, name, FILE_CREATE, &file);
    if (result != 0)
        return result;
    result = file->ops->resize(file, 0);
    if (result == 0)
        result = file->ops->write(file, text.data, text.size, 0);
    if (result == 0)
        result = file->ops->sync(file);
    file->ops->close(file);
    return result == 0 ? disk->ops->sync_names(disk) : result;
}

#include "resync/progress.h"

#include "fs/changemap.h"
#include "fs/snapshot.h"
#include "resync/history.h"

struct bytes cursor_key(const struct cursor *cursor)
{
    return (struct bytes){cursor->key, cursor->key_size};
}

void cursor_set_key(struct cursor *cursor, struct bytes key)
{
    ASSERT(key.size <= sizeof(cursor->key));
    memcpy(cursor->key, key.data, key.size);
    cursor->key_size = key.size;
}

bool cursor_has_passed_row(const struct cursor *cursor, struct bytes key)
{
    return cursor->phase != CURSOR_ROWS || bytes_compare(key, cursor_key(cursor)) <= 0;
}

uint64_t cursor_passed_blocks(const struct cursor *cursor, file_id file, uint64_t block,
                              uint64_t count)
{
    if (cursor->phase != CURSOR_BLOCKS)
        return cursor->phase == CURSOR_END ? count : 0;
    if (file != cursor->file)
        return file < cursor->file ? count : 0;
    return cursor->block > block ? MIN(count, cursor->block - block) : 0;
}

void put_progress(struct buffer *buffer, const struct progress *progress)
{
    const struct cursor *cursor = &progress->cursor;
    put_u64(buffer, progress->map);
    put_u64(buffer, progress->serial);
    put_u64(buffer, progress->osn);
    put_u8(buffer, cursor->phase);
    put_bytes(buffer, cursor->phase == CURSOR_ROWS ? cursor_key(cursor) : (struct bytes){0});
    put_u64(buffer, cursor->file);
    put_u64(buffer, cursor->block);
}

void get_progress(struct reader *reader, struct progress *progress)
{
    struct cursor *cursor = &progress->cursor;
    progress->map = get_u64(reader);
    progress->serial = get_u64(reader);
    progress->osn = get_u64(reader);
    cursor->phase = get_u8(reader);
    struct bytes key = get_bytes(reader);
    cursor->file = get_u64(reader);
    cursor->block = get_u64(reader);
    reader->failed |= cursor->phase > CURSOR_END || key.size > sizeof(cursor->key);
    if (reader->failed)
        *progress = (struct progress){0};
    else
        cursor_set_key(cursor, key);
}

void progress_load(struct store *store, struct progress *progress)
{
    struct reader reader = reader_of(store_slot_get(store, SLOT_RESYNC_PROGRESS));
    get_progress(&reader, progress);
}

void progress_save(struct store *store, const struct progress *progress)
{
    struct buffer value = {0};
    put_progress(&value, progress);
    store_slot_set(store, SLOT_RESYNC_PROGRESS, buffer_bytes(&value));
    buffer_free(&value);
}

/* An identity is odd, and stays so. */
void progress_bind(struct progress *progress, const struct history *history)
{
    progress->map ^= history_nonce_at(history, progress->osn) << 1;
}

/* Patches of release 0.1.0 carry the map's own identity. */
void progress_unbind(struct progress *progress, const struct history *history, struct store *store)
{
    if (progress->map != 0 && progress->map != map_label_load(store).id)
        progress_bind(progress, history);
}

bool progress_was_undone(struct store *store)
{
    struct snapshot_info older;
    struct progress progress;
    snapshot_describe(store, SNAPSHOT_RESYNC, &older);
    progress_load(store, &progress);
    return !older.exists && progress.map == 0 && store_applied_osn(store) > 0;
}

struct map_label map_label_load(struct store *store)
{
    struct reader reader = reader_of(store_slot_get(store, SLOT_CHANGE_MAP));
    struct map_label label;
    label.id = get_u64(&reader);
    label.base_osn = get_u64(&reader);
    label.swept_serial = get_u64(&reader);
    return reader.failed ? (struct map_label){.base_osn = MAP_NO_BASE} : label;
}

void map_label_save(struct store *store, struct map_label label)
{
    struct buffer value = {0};
    put_u64(&value, label.id);
    put_u64(&value, label.base_osn);
    put_u64(&value, label.swept_serial);
    store_slot_set(store, SLOT_CHANGE_MAP, buffer_bytes(&value));
    buffer_free(&value);
}

void map_label_renew(struct store *store, struct host *host, uint64_t base_osn)
{
    struct map_label label = {.base_osn = base_osn};
    host->random(host, &label.id, sizeof(label.id));
    label.id |= 1;
    map_label_save(store, label);
}

void map_begin(struct store *store, struct host *host, uint64_t base_osn)
{
    changemap_start(store);
    map_label_renew(store, host, base_osn);
}

bool map_covers(struct store *store, uint64_t osn, const struct progress *progress)
{
    if (!changemap_active(store))
        return false;
    struct map_label label = map_label_load(store);
    if (progress->map == 0)
        return label.swept_serial == 0 && label.base_osn <= osn;
    return progress->map == label.id && progress->serial >= label.swept_serial &&
           progress->osn <= store_applied_osn(store);
}

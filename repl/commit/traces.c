/* Finding the records that had reached the disk before a crash took their commit point. */
#include "repl/commit/pipeline.h"

static bool next_replacement(struct reader *reader, struct item *item)
{
    while (change_next(reader, item))
        if (item->kind == ITEM_WRITE || item->kind == ITEM_PUNCH || item->kind == ITEM_MOVE)
            return true;
    return false;
}

static bool is_replaced_by(const struct pipeline *pipeline, uint64_t last_osn, file_id file,
                           uint64_t block)
{
    for (uint64_t osn = pipeline->applied + 1; osn <= last_osn; osn++) {
        struct reader reader = reader_of(pipeline_change(pipeline, osn));
        for (struct item item; next_replacement(&reader, &item);)
            if (item.file == file && block >= item.block && block - item.block < item.count)
                return true;
    }
    return false;
}

/* A bad block that a record up to `kept_osn` replaces shows nothing about a later one. Of a punch,
 * which may be of any length, only the first written block is read. */
static bool has_left_trace(const struct pipeline *pipeline, uint64_t kept_osn,
                           const struct item *item)
{
    struct view *view = store_committed(pipeline->config.store);
    uint64_t block = item->block, end = item->block + item->count;
    uint8_t data[FS_BLOCK_SIZE];
    for (; block < end && view_find(view, item->file, block, end, true, &block) == 0 && block < end;
         block = item->kind == ITEM_PUNCH ? end : block + 1) {
        if (view_read(view, item->file, block, 1, data, READ_BLOCKING, NULL) == -EBADMSG &&
            !is_replaced_by(pipeline, kept_osn, item->file, block))
            return true;
    }
    return false;
}

bool pipeline_commit_traced(struct pipeline *pipeline, uint64_t osn, uint64_t last_osn)
{
    ASSERT(pipeline->mode == PIPELINE_HELD && osn >= pipeline->applied);
    uint64_t kept_osn = osn;
    for (uint64_t at = osn + 1; at <= MIN(last_osn, pipeline->last); at++) {
        struct reader reader = reader_of(pipeline_change(pipeline, at));
        for (struct item item; kept_osn < at && next_replacement(&reader, &item);)
            if (has_left_trace(pipeline, kept_osn, &item))
                kept_osn = at;
    }
    if (kept_osn > osn)
        pipeline_commit(pipeline, kept_osn);
    return kept_osn > osn;
}

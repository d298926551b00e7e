#include "resync/survey.h"

#include "fs/changemap.h"

#define MARKS_PER_STEP 1024
#define BLOCKS_PER_MARK 2048

int split_run(struct view *view, file_id file, uint64_t block, uint64_t count, uint64_t limit,
              uint64_t *hole_count, uint64_t *written_count)
{
    uint64_t end = block + count, written = end;
    int result = view_find(view, file, block, end, true, &written);
    uint64_t hole = written;
    if (result == 0 && written < end)
        result = view_find(view, file, written, MIN(end, written + limit), false, &hole);
    *hole_count = written - block;
    *written_count = hole - written;
    return result;
}

void survey_start(struct survey *survey, struct store *store, const struct progress *delivered)
{
    *survey = (struct survey){.delivered = *delivered};
    if (delivered->map != 0) {
        struct map_label label = map_label_load(store);
        label.swept_serial = delivered->serial;
        map_label_save(store, label);
    }
}

static int survey_row(struct survey *survey, struct store *store)
{
    struct cursor *cursor = &survey->cursor;
    struct marked_row marked;
    int result = changemap_next_row(store, cursor_key(cursor), &marked);
    if (result == -ENOENT ||
        (result == 0 && !cursor_has_passed_row(&survey->delivered.cursor, marked.key))) {
        cursor->phase = CURSOR_BLOCKS;
        return 0;
    }
    if (result != 0)
        return result;
    cursor_set_key(cursor, marked.key);
    if (marked.stamp <= survey->delivered.osn)
        changemap_clear_row(store, cursor_key(cursor));
    return 0;
}

static int survey_blocks(struct survey *survey, struct store *store)
{
    struct cursor *cursor = &survey->cursor;
    struct marked_blocks run;
    int result = changemap_next_blocks(store, cursor->file, cursor->block, &run);
    if (result == -ENOENT) {
        cursor->phase = CURSOR_END;
        return 0;
    }
    if (result != 0)
        return result;

    uint64_t passed =
        cursor_passed_blocks(&survey->delivered.cursor, run.file, run.block, run.count);
    if (passed > 0 && run.stamp <= survey->delivered.osn) {
        run.count = passed;
        changemap_clear_blocks(store, &run);
    } else {
        uint64_t holes, written;
        result = split_run(store_committed(store), run.file, run.block, run.count, BLOCKS_PER_MARK,
                           &holes, &written);
        run.count = holes + written;
        survey->bytes += written * FS_BLOCK_SIZE;
    }
    survey->last_file = cursor->file = run.file;
    cursor->block = run.block + run.count;
    return result;
}

int survey_step(struct survey *survey, struct store *store)
{
    for (int i = 0; i < MARKS_PER_STEP && survey->cursor.phase != CURSOR_END; i++) {
        int result = survey->cursor.phase == CURSOR_ROWS ? survey_row(survey, store)
                                                         : survey_blocks(survey, store);
        if (result != 0)
            return result;
    }
    return survey->cursor.phase != CURSOR_END;
}

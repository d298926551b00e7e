/* Removing dead rows and the rows of dropped snapshots, a few at a time, and so freeing their
 * places. What is left to do is in the rows themselves, so it goes on after a restart. */
#include "fs/store/state.h"

static struct view *committed(struct store *store)
{
    return &store->committed.view;
}

static int first_note(struct store *store, struct row *row)
{
    return table_seek(store, TABLE_KEY(TABLE_DEAD), TABLE_KEY(TABLE_DEAD + 1), row);
}

void reclaim_load(struct store *store)
{
    struct row row;
    committed(store)->may_have_dead_rows = first_note(store, &row) == 0;
}

void reclaim_note_dead(struct store *store, file_id file, uint64_t region, uint64_t end)
{
    struct bytes key = PART_KEY(TABLE_DEAD, file, region);
    table_put_number(store, key, MAX(end, table_get_number(store, key)));
    committed(store)->may_have_dead_rows = true;
}

/* Removes one dead row, or passes over one region that has been written again. */
static void reclaim_dead_row(struct store *store)
{
    struct row note, row;
    if (first_note(store, &note) < 0 || note.key.size != PART_KEY_SIZE) {
        committed(store)->may_have_dead_rows = false;
        return;
    }
    file_id file = key_file(note.key);
    uint64_t first = key_part(note.key), end = table_get_number(store, note.key), next = end;
    if (table_seek(store, PART_KEY(TABLE_BLOCK_SUMS, file, first * REGION_CHUNKS),
                   PART_KEY(TABLE_BLOCK_SUMS, file, end * REGION_CHUNKS), &row) == 0) {
        uint64_t index = key_part(row.key);
        next = index / REGION_CHUNKS;
        if (sums_are_dead(committed(store), file, next))
            blocks_purge(committed(store), file, index);
        else
            next++;
    }
    if (next == first)
        return;
    table_delete(store, PART_KEY(TABLE_DEAD, file, first));
    if (next < end)
        reclaim_note_dead(store, file, next, end);
}

bool reclaim_is_due(const struct store *store)
{
    return store->committed.view.may_have_dead_rows || store->snapshots.dropped_count > 0;
}

void reclaim_step(struct store *store, unsigned rows)
{
    ASSERT(!store->config.read_only);
    for (; rows > 0 && reclaim_is_due(store) && store->failure == 0; rows--) {
        if (store->snapshots.dropped_count > 0)
            overlays_reclaim_row(store);
        else
            reclaim_dead_row(store);
    }
    snapshots_check_limits(store);
    destage_if_heavy(store);
}

/* Copying what a change is about to replace into the snapshots that still need it.
 * The rule behind it: a block that is written in a snapshot, and is neither kept nor moved, is
 * intact in the data file. Copying early is therefore always right. */
#include <stdlib.h>

#include "fs/store/state.h"

/* The work between two chances for the thread to do something else, in blocks copied. */
#define PAUSE_EFFORT 8192
/* Snapshots that are not durable cannot make a change wait, so they give up past this. */
#define PASSING_EFFORT_MAX 131072
#define CHUNK_EFFORT 4
#define EXACT_ESTIMATE_CHUNKS 512

struct pass {
    struct snapshot *snapshot;
    int64_t effort; /* that is left */
    bool needed;    /* the change replaces a block that the snapshot has */
};

static bool must_preserve(const struct snapshot *snapshot)
{
    return snapshot_is_usable(snapshot) && !snapshot->restoring &&
           snapshot->view.store->failure == 0;
}

static bool replaces_blocks(const struct item *item)
{
    return item->kind == ITEM_WRITE || item->kind == ITEM_PUNCH || item->kind == ITEM_LOST;
}

static bool shares_data_file(struct snapshot *snapshot, file_id file)
{
    if (!must_preserve(snapshot) || sums_used_bytes(&snapshot->view, file) == 0)
        return false;
    unsigned flags = overlay_flags(snapshot, file);
    return (flags & OVERLAY_DETACHED) == 0 && overlay_home(snapshot, file, flags) == PLACE_LIVE;
}

/* The one snapshot that gets the data file when that is removed. The others must copy. */
static struct snapshot *heir_of(struct store *store, file_id file)
{
    for (enum snapshot_kind kind = 0; kind < SNAPSHOT_KINDS; kind++)
        if (shares_data_file(&store->snapshots.of[kind], file))
            return &store->snapshots.of[kind];
    return NULL;
}

static bool inherits(struct snapshot *snapshot, const struct item *item)
{
    return item->count == FILE_BLOCKS_MAX && heir_of(snapshot->view.store, item->file) == snapshot;
}

/* These bytes were charged, and could not be preserved. A durable snapshot waits for room. */
static int not_preserved(struct snapshot *snapshot, uint64_t bytes, int code, const char *what)
{
    if (!snapshot_is_durable(snapshot) || !destage_waits_for_room(snapshot->view.store, code))
        return snapshot_trouble(snapshot, code, what);
    snapshot->info.used_bytes -= bytes;
    return code;
}

int preserve_by_moving(struct store *store, file_id file)
{
    struct snapshot *heir = heir_of(store, file);
    if (heir == NULL || (overlay_flags(heir, file) & OVERLAY_MAY_MOVE) == 0)
        return store->failure;
    uint64_t bytes = sums_used_bytes(&store->committed.view, file);
    heir->info.used_bytes += bytes;
    if (snapshot_charge(heir, 0) < 0)
        return store->failure;
    sweep_note_file(heir, file);
    if (snapshot_is_durable(heir))
        store->files.renamed_below = MAX(store->files.renamed_below, file + 1);
    int result = datafiles_rename(&store->files, live_name(file),
                                  view_data_name(&heir->view, PLACE_MOVED, file));
    if (result < 0)
        not_preserved(heir, bytes, result, "cannot preserve a deleted file for the snapshot");
    return snapshot_is_usable(heir) && result < 0 ? result : store->failure;
}

/* What cannot be read becomes zeros, which fail the checksum: a damaged block stays damaged. */
static int read_originals(struct snapshot *snapshot, file_id file, uint64_t block, uint64_t count,
                          uint8_t *data)
{
    struct datafiles *files = &snapshot->view.store->files;
    if (datafiles_read(files, live_name(file), block, count, data, false) == 0)
        return 0;
    for (uint64_t i = 0; i < count; i++, data += FS_BLOCK_SIZE) {
        int result = datafiles_read(files, live_name(file), block + i, 1, data, false);
        if (result == 0)
            continue;
        if (result != -ENOENT && (result != -EIO || !snapshot_is_durable(snapshot)))
            return result;
        memset(data, 0, FS_BLOCK_SIZE);
    }
    return 0;
}

static int copy_run(struct snapshot *snapshot, file_id file, uint64_t block, uint64_t count)
{
    struct store *store = snapshot->view.store;
    struct data_name name = view_data_name(&snapshot->view, PLACE_KEPT, file);
    int result = snapshot_charge(snapshot, count * FS_BLOCK_SIZE);
    if (result < 0)
        return result;
    sweep_note_file(snapshot, file);
    uint8_t *data = xmalloc(count * FS_BLOCK_SIZE);
    result = read_originals(snapshot, file, block, count, data);
    if (result == 0)
        result = datafiles_write(&store->files, name, block, count, data);
    free(data);
    if (result < 0)
        return not_preserved(snapshot, count * FS_BLOCK_SIZE, result,
                             "cannot preserve a block for the snapshot");
    if (snapshot_is_durable(snapshot)) {
        datafiles_need_sync(&store->files, name);
        store->snapshots.kept_gate = destage_gate(store);
    }
    return 0;
}

/* Which of these blocks, all in one chunk, are written in the snapshot. */
static chunk_bits written_in(struct snapshot *snapshot, file_id file, uint64_t block,
                             uint64_t count)
{
    struct block_ref refs[CHUNK_BLOCKS];
    chunk_bits written = 0;
    if (sums_locate(&snapshot->view, file, block, count, refs) < 0)
        return 0;
    for (uint64_t i = 0; i < count; i++)
        if (refs[i].sum != SUM_HOLE)
            written |= chunk_mask(block + i, 1);
    return written;
}

/* False if it could not. */
static bool copy_in_chunk(struct pass *pass, file_id file, uint64_t block, uint64_t count)
{
    struct snapshot *snapshot = pass->snapshot;
    chunk_bits written = written_in(snapshot, file, block, count);
    chunk_bits kept = written != 0 ? overlay_kept(snapshot, file, block / CHUNK_BLOCKS) : 0;
    chunk_bits missing = written & ~kept;
    pass->needed |= written != 0;
    if (missing == 0)
        return true;
    for (uint64_t at = block, run; at < block + count; at += run + 1) {
        for (run = 0; at + run < block + count && (missing & chunk_mask(at + run, 1)) != 0;)
            run++;
        if (run > 0 && (!must_preserve(snapshot) || copy_run(snapshot, file, at, run) < 0))
            return false;
    }
    overlay_set_kept(snapshot, file, block / CHUNK_BLOCKS, kept | missing);
    pass->effort -= (int64_t)chunk_bits_count(missing);
    return true;
}

/* Moves `block` on to the next chunk that matters for the item. False at its end. */
static bool next_stop(struct snapshot *snapshot, const struct item *item, uint64_t *block)
{
    uint64_t chunk = 0, end = item->block + item->count;
    if (*block < end && item->kind == ITEM_PUNCH &&
        sums_next_chunk(&snapshot->view, item->file, *block / CHUNK_BLOCKS,
                        howmany(end, CHUNK_BLOCKS), &chunk) < 0)
        return false;
    *block = MAX(*block, chunk * CHUNK_BLOCKS);
    return *block < end;
}

/* Returns whether the item needs blocks copied, after arranging a move if that will do. */
static bool must_copy(struct pass *pass, const struct item *item, unsigned flags)
{
    struct snapshot *snapshot = pass->snapshot;
    struct store *store = snapshot->view.store;
    int home = overlay_home(snapshot, item->file, flags);
    if (home < 0)
        snapshot_trouble(snapshot, home, "cannot open a file that the snapshot has preserved");
    if (home != PLACE_LIVE)
        return false;
    if (!inherits(snapshot, item))
        return true;
    pass->needed = true;
    if ((flags & OVERLAY_MAY_MOVE) == 0) {
        overlay_set_flags(snapshot, item->file, flags | OVERLAY_MAY_MOVE);
        if (snapshot_is_durable(snapshot))
            store->snapshots.kept_gate = destage_gate(store);
    }
    return false;
}

/* Goes on from `block`. False if the effort or the room ran out first. */
static bool preserve_item(struct pass *pass, const struct item *item, uint64_t *block)
{
    struct snapshot *snapshot = pass->snapshot;
    if (!must_preserve(snapshot))
        return true;
    if (item->kind == ITEM_PUT || item->kind == ITEM_DELETE)
        overlay_keep_row(snapshot, item->key);
    /* A restore must find the data file, even if nothing is ever written to it. */
    if (item->kind == ITEM_ALLOCATE)
        overlay_touch(snapshot, item->file);
    if (!replaces_blocks(item) ||
        (item->kind == ITEM_PUNCH && sums_used_bytes(&snapshot->view, item->file) == 0))
        return true;
    unsigned flags = overlay_touch(snapshot, item->file);
    if ((flags & OVERLAY_DETACHED) != 0)
        return true;
    bool copy = must_copy(pass, item, flags);
    *block = MAX(*block, item->block);
    while (must_preserve(snapshot) && next_stop(snapshot, item, block)) {
        if (pass->effort <= 0)
            return false;
        uint64_t count = chunk_share(*block, item->block + item->count);
        overlay_keep_row(snapshot,
                         PART_KEY(TABLE_REGION_DIGEST, item->file, *block / REGION_BLOCKS));
        overlay_keep_row(snapshot, PART_KEY(TABLE_BLOCK_SUMS, item->file, *block / CHUNK_BLOCKS));
        if (copy && !copy_in_chunk(pass, item->file, *block, count))
            return !must_preserve(snapshot);
        pass->effort -= item->kind == ITEM_PUNCH ? CHUNK_EFFORT : 0;
        *block += count;
    }
    return true;
}

/* Preserves for the durable snapshots as far as `effort` goes. Returns whether that is complete. */
static bool preserve_durable(struct store *store, struct staged_change *change, int64_t *effort)
{
    struct snapshots *snapshots = &store->snapshots;
    struct preservation *state = &change->preservation;
    if (state->generation != snapshots->generation)
        *state = (struct preservation){.generation = snapshots->generation};
    for (; state->step < DURABLE_KINDS * change->item_count; state->step++, state->block = 0) {
        const struct item *item = &change->items[state->step % change->item_count].item;
        struct pass pass = {&snapshots->of[state->step / change->item_count], *effort, false};
        bool complete = preserve_item(&pass, item, &state->block);
        *effort = pass.effort;
        if (pass.needed)
            state->gate = MAX(state->gate, snapshots->kept_gate);
        if (replaces_blocks(item))
            state->gate = MAX(state->gate, snapshots->drop_gate);
        if (!complete)
            return false;
    }
    return true;
}

static void preserve_volatile(struct snapshot *snapshot, const struct staged_change *change)
{
    struct pass pass = {snapshot, PASSING_EFFORT_MAX, false};
    for (size_t i = 0; i < change->item_count && must_preserve(snapshot); i++) {
        uint64_t block = 0;
        if (!preserve_item(&pass, &change->items[i].item, &block))
            snapshot_trouble(snapshot, -EFBIG,
                             "one operation discarded more than the snapshot can preserve at once");
    }
}

/* Returns whether the oldest change must wait for a destage, which is then under way. */
static bool must_wait(struct store *store, struct staged_change *oldest)
{
    struct preservation *state = &oldest->preservation;
    if (state->generation != store->snapshots.generation || store_is_destaged(store, state->gate)) {
        int64_t effort = PAUSE_EFFORT;
        bool complete = preserve_durable(store, oldest, &effort);
        if (!complete)
            state->gate = destage_gate(store);
        if (store_is_destaged(store, state->gate))
            return false;
        /* The same destage can serve all that are staged. */
        for (struct list *link = oldest->link.next; complete && link != &store->staged.changes;
             link = link->next)
            complete = preserve_durable(store, staged_change_of(link), &effort);
    }
    if (state->gate > store->destaging.started)
        store_destage(store);
    return true;
}

int preserve_for_apply(struct store *store)
{
    struct staged_change *oldest = staged_change_of(store->staged.changes.next);
    bool waits = must_wait(store, oldest);
    for (enum snapshot_kind kind = DURABLE_KINDS; kind < SNAPSHOT_KINDS && !waits; kind++)
        preserve_volatile(&store->snapshots.of[kind], oldest);
    if (store->failure < 0)
        return store->failure;
    return waits ? -EAGAIN : 0;
}

bool preserve_is_durable(const struct store *store, const struct staged_change *change)
{
    const struct preservation *state = &change->preservation;
    return state->generation == store->snapshots.generation &&
           state->step == DURABLE_KINDS * change->item_count &&
           store_is_destaged(store, state->gate);
}

uint64_t preserve_estimate(struct snapshot *snapshot, const struct item *item)
{
    if (!replaces_blocks(item) || !shares_data_file(snapshot, item->file) ||
        inherits(snapshot, item))
        return 0;
    uint64_t blocks = 0, block = item->block, end = item->block + item->count;
    for (unsigned chunks = 0; next_stop(snapshot, item, &block); chunks++) {
        if (chunks == EXACT_ESTIMATE_CHUNKS)
            return MIN(blocks + (end - block),
                       sums_used_bytes(&snapshot->view, item->file) / FS_BLOCK_SIZE);
        blocks +=
            chunk_bits_count(written_in(snapshot, item->file, block, chunk_share(block, end)) &
                             ~overlay_kept(snapshot, item->file, block / CHUNK_BLOCKS));
        block += chunk_share(block, end);
    }
    return blocks;
}

/* Applying changes to the committed state. A block that came through the log goes back where it
 * was if nothing else needs that place, which keeps a file in one piece and takes no space. */
#include "fs/store/state.h"

#define ROWS_WHILE_WAITING 1024

/* Which of these blocks snapshots have in the same places. */
static chunk_bits shared_with(struct store *store, enum snapshot_kind from, enum snapshot_kind to,
                              file_id file, uint64_t block, uint64_t count,
                              const struct block_ref *present)
{
    chunk_bits shared = 0;
    for (enum snapshot_kind kind = from; kind < to; kind++) {
        struct snapshot *snapshot = &store->snapshots.of[kind];
        struct block_ref refs[CHUNK_BLOCKS];
        if (!snapshot_is_usable(snapshot))
            continue;
        int result = sums_locate(&snapshot->view, file, block, count, refs);
        for (uint64_t i = 0; i < count; i++)
            if (result < 0 || refs[i].place == present[i].place)
                shared |= chunk_mask(block + i, 1);
    }
    return shared;
}

/* For a write within one chunk: the place that each block can have without a new one, or
 * PLACE_NOWHERE. */
static int plan_places(struct store *store, const struct staged_item *staged, uint64_t block,
                       uint64_t count, bool replayed, uint64_t *places, struct write_needs *needs)
{
    file_id file = staged->item.file;
    struct block_ref present[CHUNK_BLOCKS];
    int result = sums_locate(&store->committed.view, file, block, count, present);
    if (result < 0)
        return result;
    chunk_bits for_good = shared_with(store, 0, DURABLE_KINDS, file, block, count, present);
    chunk_bits for_now =
        store_is_destaged(store, store->snapshots.drop_gate)
            ? shared_with(store, DURABLE_KINDS, SNAPSHOT_KINDS, file, block, count, present)
            : ~(chunk_bits)0;
    chunk_bits fillable = 0;
    bool asked = false;
    for (uint64_t i = 0; i < count; i++) {
        uint64_t place = present[i].place;
        places[i] = PLACE_NOWHERE;
        if (staged->sums[block + i - staged->item.block] == SUM_HOLE)
            continue;
        if (place == PLACE_NOWHERE && !asked) {
            fillable = adopted_fillable(store, file, block + i, count - i, replayed);
            asked = true;
        }
        if (place == PLACE_NOWHERE && chunk_bits_have(fillable, block + i))
            places[i] = PLACE_OLD;
        else if (place == PLACE_NOWHERE)
            needs->holes++;
        else if (chunk_bits_have(for_good, block + i) || aliases_of(store, place) > 0)
            needs->shared++;
        else if (chunk_bits_have(for_now, block + i) || pool_is_pinned(store, place))
            needs->moved++;
        else
            places[i] = place;
    }
    return 0;
}

void apply_count_needs(struct store *store, const struct staged_item *staged, bool replayed,
                       struct write_needs *needs)
{
    uint64_t end = staged->item.block + staged->item.count, places[CHUNK_BLOCKS];
    for (uint64_t at = staged->item.block; at < end; at += chunk_share(at, end))
        plan_places(store, staged, at, chunk_share(at, end), replayed, places, needs);
}

uint64_t apply_new_block(struct store *store, const void *data)
{
    struct run run = backing_take(store, 1, false);
    if (run.count == 0) {
        store_fail(store, -ENOSPC, &(struct error){"cannot make a file for the pool"});
        return PLACE_NOWHERE;
    }
    pool_use(store, run.first);
    unwritten_put(&store->unwritten, (struct address){IN_POOL, run.first}, data);
    return run.first;
}

static void write_through_memory(struct store *store, const struct staged_item *staged,
                                 uint64_t block, uint64_t count, bool replayed)
{
    const struct item *item = &staged->item;
    const uint64_t *sums = staged->sums + (block - item->block);
    uint64_t places[CHUNK_BLOCKS];
    if (plan_places(store, staged, block, count, replayed, places, &(struct write_needs){0}) < 0)
        return;
    for (uint64_t i = 0; i < count; i++) {
        const uint8_t *data = staged_block(staged, block + i);
        if (places[i] != PLACE_NOWHERE)
            unwritten_put(&store->unwritten, address_of(places[i], item->file, block + i), data);
        else if (sums[i] != SUM_HOLE)
            places[i] = apply_new_block(store, data);
    }
    blocks_set(&store->committed.view, item->file, block, count, sums, places);
}

static void write_blocks(struct store *store, const struct staged_item *staged, bool replayed)
{
    const struct item *item = &staged->item;
    uint64_t end = item->block + item->count;
    for (uint64_t at = item->block; at < end; at += chunk_share(at, end)) {
        if (staged->places == NULL)
            write_through_memory(store, staged, at, chunk_share(at, end), replayed);
        else
            blocks_set(&store->committed.view, item->file, at, chunk_share(at, end),
                       staged->sums + (at - item->block), staged->places + (at - item->block));
    }
}

void apply_item(struct store *store, const struct staged_item *staged, bool replayed)
{
    const struct item *item = &staged->item;
    struct view *view = &store->committed.view;
    uint64_t sum;
    changemap_note(store, item);
    switch (item->kind) {
    case ITEM_PUT:
        view->ops->put(view, item->key, item->value);
        break;
    case ITEM_DELETE:
        view_delete(view, item->key);
        break;
    case ITEM_WRITE:
        store->adoption.applies_write = true;
        write_blocks(store, staged, replayed);
        store->adoption.applies_write = false;
        break;
    case ITEM_PUNCH:
        promises_withdraw(store, item->file, item->block, item->block + item->count);
        blocks_punch(view, item->file, item->block, item->count);
        if (item->count == FILE_BLOCKS_MAX)
            adopted_note_removed(store, item->file);
        break;
    case ITEM_ALLOCATE:
        /* So that a restore finds the file, even if nothing is ever written to it. */
        overlays_keep_row(store, FILE_KEY(TABLE_FILE_DIGEST, item->file));
        promises_add(store, item->file, item->block, item->block + item->count);
        break;
    case ITEM_LOST:
        if (view_block_sum(view, item->file, item->block, &sum) == 0 && sum != item->sum)
            blocks_set(view, item->file, item->block, 1, &item->sum, &(uint64_t){PLACE_NOWHERE});
        break;
    case ITEM_MOVE:
        blocks_move(store, item);
        break;
    case ITEM_RELEASE:
        promises_withdraw(store, item->file, 0, FILE_BLOCKS_MAX);
        break;
    case ITEM_MARKER:
        break;
    }
}

static bool finds_places(struct store *store, const struct staged_change *change)
{
    if (change->is_placed || change->data_blocks == 0 ||
        space_has_room(store, change->data_blocks * FS_BLOCK_SIZE))
        return true;
    struct write_needs needs = {0};
    for (size_t i = 0; i < change->item_count; i++)
        if (change->items[i].item.kind == ITEM_WRITE)
            apply_count_needs(store, &change->items[i], change->replayed, &needs);
    uint64_t blocks = needs.holes + needs.shared + needs.moved;
    return blocks == 0 || space_has_room(store, blocks * FS_BLOCK_SIZE);
}

/* A destage frees what was freed, and lets blocks be overwritten where they are. */
static void wait_for_places(struct store *store)
{
    bool helps = store->pool.freed.blocks + store->pool.pinned.blocks > 0 ||
                 reclaim_is_due(store) || !store_is_destaged(store, store->snapshots.drop_gate);
    if (!helps) {
        destage_wait_for_room(store);
        return;
    }
    reclaim_step(store, ROWS_WHILE_WAITING);
    destage_gate(store);
    store_destage(store);
}

/* The record names them, so they stay as they are for a replay, even if no row gets them. */
static void use_places(struct store *store, struct staged_change *change)
{
    for (size_t i = 0; i < change->place_count; i++) {
        if (change->places[i] == PLACE_NOWHERE)
            continue;
        pool_use(store, change->places[i]);
        pool_pin(store, change->places[i]);
        if (!change->is_placed)
            pool_free(store, change->places[i]);
    }
    change->place_count = 0;
}

int store_apply(struct store *store, uint64_t osn)
{
    if (store->failure < 0)
        return store->failure;
    if (store->config.read_only)
        return -EROFS;
    ASSERT(!list_empty(&store->staged.changes));
    ASSERT(osn == store->applied_osn || osn == store->applied_osn + 1);
    struct staged_change *change = staged_change_of(store->staged.changes.next);
    ASSERT(list_empty(&change->unwritten));
    if (!finds_places(store, change) &&
        !(snapshots_yield_space(store, true) && finds_places(store, change))) {
        wait_for_places(store);
        return store->failure < 0 ? store->failure : -EAGAIN;
    }
    store->applied_osn = osn;
    destage_gate(store);
    uint64_t freed_blocks = store->pool.freed.blocks;
    use_places(store, change);
    for (size_t i = 0; i < change->item_count; i++)
        apply_item(store, &change->items[i], change->replayed);
    if (change->is_placed)
        store->backing.replaced_blocks += store->pool.freed.blocks - freed_blocks;
    store_retire(store, change);
    snapshots_check_limits(store);
    destage_if_heavy(store);
    return store->failure;
}

int store_repair(struct store *store, file_id file, uint64_t block, const void *data)
{
    struct view *view = &store->committed.view;
    struct block_ref ref;
    int result = sums_locate(view, file, block, 1, &ref);
    if (result < 0)
        return result;
    if (ref.sum != block_sum(data))
        return -ESTALE;
    if (store->config.read_only)
        return -EROFS;
    if (ref.place != PLACE_NOWHERE) {
        /* The cached descriptor may be that of a file which has lost its name. */
        oldfiles_forget(&store->old, view_old_name(view, PLACE_OLD, file));
        unwritten_put(&store->unwritten, address_of(ref.place, file, block), data);
    } else if (space_has_room(store, FS_BLOCK_SIZE)) {
        blocks_set(view, file, block, 1, &ref.sum, &(uint64_t){apply_new_block(store, data)});
    } else {
        return -ENOSPC;
    }
    destage_gate(store);
    store_destage(store);
    return store->failure;
}

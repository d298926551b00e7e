/* Counting space. Staging decides whether a change fits, so that applying it finds room. The room
 * is what is free in the pool, and what the host's file system has beyond the reserve. While there
 * is plenty, a change counts at its full size; otherwise at the blocks that it really adds. */
#include "fs/store/state.h"

#define PLENTY_BYTES (256 * MIB)
#define SPARE_MARGIN_BYTES (64 * MIB)
#define MEASURE_INTERVAL_US 2000
/* Rows take more in the database than in a change: pages are part empty, and copied on write. */
#define ROW_FACTOR 2
/* A truncate or a punch may rewrite the blocks at its two edges. */
#define EDGE_BYTES ((int64_t)2 * FS_BLOCK_SIZE)
#define URGENT_ROW_BYTES MIB

/* How many quarters of the reserve must stay. */
enum margin {
    MARGIN_NONE, /* for what is committed already: the ballast goes too */
    MARGIN_LAST,
    MARGIN_URGENT = 2,
    MARGIN_WHOLE = 4,
};

static int64_t bytes_of(uint64_t blocks)
{
    return (int64_t)(blocks * FS_BLOCK_SIZE);
}

/* What the next commit may add to the database. */
static uint64_t unwritten_row_bytes(const struct store *store)
{
    return ROW_FACTOR * layers_load(&store->committed.layers, 0).bytes;
}

/* Negative if the host lacks some of the margin. */
static int64_t host_room(const struct store *store, enum margin margin)
{
    uint64_t free_bytes = MIN(store->space.disk.free_bytes, (uint64_t)INT64_MAX / 2);
    return (int64_t)(free_bytes + store->ballast.bytes -
                     store->config.reserve_bytes / MARGIN_WHOLE * margin -
                     unwritten_row_bytes(store)) -
           bytes_of(store->backing.owed_blocks);
}

static int64_t growth_room(const struct store *store, enum margin margin)
{
    int64_t bytes = host_room(store, margin);
    uint64_t largest = store->space.largest_file_bytes;
    if (largest != 0 && largest < POOL_FILE_BLOCKS * FS_BLOCK_SIZE)
        bytes = MIN(bytes, (int64_t)largest - bytes_of(PLACE_POOL + store->pool.backed_blocks));
    return MAX(bytes, 0) / (int64_t)SEGMENT_BYTES * (int64_t)SEGMENT_BYTES;
}

/* What could be given a place at this moment. */
static int64_t present_room(const struct store *store, enum margin margin)
{
    return growth_room(store, margin) + bytes_of(pool_free_blocks(&store->pool));
}

/* What only waits for a destage, or for a job. */
static int64_t coming_room(const struct store *store)
{
    return bytes_of(store->pool.freed.blocks + store->backing.returning_blocks);
}

/* What new data may take. */
static int64_t room(const struct store *store, enum margin margin)
{
    /* The pool will give back whole segments to make up the margin. */
    int64_t lacking = roundup(MAX(-host_room(store, margin), 0), (int64_t)SEGMENT_BYTES);
    return present_room(store, margin) - lacking + coming_room(store) -
           bytes_of(store->space.promised_blocks) - (int64_t)store->space.reserved_bytes;
}

bool space_is_ample(const struct store *store)
{
    return growth_room(store, MARGIN_WHOLE) >= (int64_t)PLENTY_BYTES;
}

bool space_may_grow(const struct store *store)
{
    return growth_room(store, MARGIN_WHOLE) > 0;
}

bool space_is_short(const struct store *store)
{
    return host_room(store, MARGIN_WHOLE) < 0;
}

static bool leaves_plenty(const struct store *store, uint64_t bytes)
{
    return space_is_ample(store) && room(store, MARGIN_WHOLE) >= (int64_t)(bytes + PLENTY_BYTES) &&
           store->space.peer_room_bytes >= bytes && quota_room(store) > bytes;
}

/* Measures again, unless a recent figure shows plenty. */
static int refresh(struct store *store, uint64_t bytes)
{
    bool recent = store_now_us(store) < store->space.measured_us + MEASURE_INTERVAL_US;
    return recent && leaves_plenty(store, bytes) ? 0 : space_measure(store);
}

int store_space(struct store *store, struct disk_space *space)
{
    int result = space_measure(store);
    if (result < 0)
        return result;
    *space = store->space.disk;
    space->free_bytes = MIN((uint64_t)MAX(room(store, MARGIN_WHOLE), 0), space->total_bytes);
    return 0;
}

/* Another program may have taken what was promised. A change that then waited for its places would
 * hold up every deletion behind it. */
static int64_t placeable(const struct store *store, enum margin margin)
{
    return MAX(
        present_room(store, margin) + coming_room(store) - (int64_t)store->space.reserved_bytes, 0);
}

uint64_t store_placeable_bytes(const struct store *store)
{
    return placeable(store, MARGIN_URGENT);
}

void store_limit_room(struct store *store, uint64_t free_bytes, uint64_t placeable_bytes)
{
    store->space.peer_room_bytes = free_bytes;
    store->space.peer_placeable_bytes = placeable_bytes;
}

bool store_regains_space(const struct store *store)
{
    return reclaim_is_due(store) || store->recount.is_due || store->adoption.has_notes ||
           store->adoption.running || store->adoption.sweep_wanted ||
           (space_is_short(store) && coming_room(store) >= (int64_t)(4 * SEGMENT_BYTES));
}

bool space_has_room(struct store *store, uint64_t bytes)
{
    return refresh(store, bytes) == 0 && present_room(store, MARGIN_NONE) >= (int64_t)bytes;
}

bool space_host_has_room(struct store *store, uint64_t bytes)
{
    return space_measure_now(store) == 0 && host_room(store, MARGIN_LAST) >= (int64_t)bytes;
}

bool space_can_place(const struct store *store, const struct staged_change *change)
{
    return present_room(store, MARGIN_WHOLE) >=
           (int64_t)(store->space.reserved_bytes - change->reserved_bytes) +
               bytes_of(change->data_blocks);
}

static bool has_spare(const struct store *store, uint64_t bytes)
{
    uint64_t margin = MIN(SPARE_MARGIN_BYTES, store->space.disk.total_bytes / 16);
    return room(store, MARGIN_WHOLE) >= (int64_t)(bytes + margin);
}

bool space_has_spare(struct store *store, uint64_t bytes)
{
    return refresh(store, bytes) == 0 && has_spare(store, bytes) &&
           present_room(store, MARGIN_URGENT) >= (int64_t)bytes;
}

bool space_has_half_the_reserve(struct store *store, uint64_t beyond_bytes)
{
    return space_measure(store) == 0 && host_room(store, MARGIN_URGENT) >= (int64_t)beyond_bytes;
}

/* Staging */

static uint64_t unpromised_holes(struct store *store, const struct item *item)
{
    uint64_t end = item->block + item->count;
    if (staged_is_punched(&store->staged, item->file, item->block, item->count))
        return item->count;
    return sums_count_holes(&store->committed.view, item->file, item->block, end) -
           promises_within(store, item->file, item->block, end);
}

struct cost {
    int64_t added;  /* what it takes from the room; what was promised is taken already */
    int64_t placed; /* the new places that it needs, promised or not */
};

/* It counts as of the changes before it, so both nodes agree however far each has applied. */
static void add_write_cost(struct store *store, const struct staged_change *change,
                           const struct staged_item *staged, struct cost *cost)
{
    const struct item *item = &staged->item;
    struct write_needs needs = {0};
    apply_count_needs(store, staged, false, &needs);
    if (!adopted_is_preallocated(store, item->file))
        needs.holes = staged_count_fills(&store->staged, change, staged);
    cost->added += bytes_of((promises_of(store, item->file) > 0
                                 ? MIN(needs.holes, unpromised_holes(store, item))
                                 : needs.holes) +
                            needs.shared);
    cost->placed += bytes_of(needs.holes + needs.shared);
}

/* Rows need room on the host, however much of it is free within the pool. Urgent ones may also
 * have some of the space that the database holds past its end. */
static bool rows_fit(struct store *store, int64_t bytes, enum stage_mode mode)
{
    struct database *database = store->config.database;
    uint64_t *room_then = &store->space.database_room_bytes,
             room_now = database->ops->room_bytes(database);
    bool fits = bytes <= host_room(store, mode == STAGE_CHECKED ? MARGIN_URGENT : MARGIN_LAST);
    if (fits || *room_then < room_now)
        *room_then = room_now;
    return bytes == 0 || fits ||
           (mode == STAGE_URGENT &&
            *room_then - room_now + unwritten_row_bytes(store) + bytes <= URGENT_ROW_BYTES);
}

static int reserve_tightly(struct store *store, struct staged_change *change, enum stage_mode mode)
{
    if (!has_spare(store, 0) ||
        (mode == STAGE_CHECKED && quota_room(store) < change->reserved_bytes))
        snapshots_yield_space(store, false);
    struct cost cost = {0};
    int64_t rows = (int64_t)(ROW_FACTOR * change->row_growth_bytes);
    for (size_t i = 0; i < change->item_count; i++) {
        const struct item *item = &change->items[i].item;
        if (item->kind == ITEM_WRITE)
            add_write_cost(store, change, &change->items[i], &cost);
        /* No content depends on a promise, so one that the primary has made is never refused. */
        else if (item->kind == ITEM_ALLOCATE && mode == STAGE_CHECKED)
            cost.added += bytes_of(unpromised_holes(store, item));
    }
    change->reserved_bytes = MAX(cost.added, cost.placed) + rows;
    if (change->deletes && cost.added <= EDGE_BYTES)
        return cost.placed <= placeable(store, MARGIN_NONE) ? 0 : -ENOSPC;
    bool fits = cost.placed <= placeable(store, MARGIN_URGENT) && rows_fit(store, rows, mode);
    fits &= mode != STAGE_CHECKED || (uint64_t)cost.placed <= store->space.peer_placeable_bytes;
    if (mode == STAGE_CHECKED && cost.added + rows > 0)
        fits &= cost.added + rows <= room(store, MARGIN_WHOLE) &&
                (uint64_t)(cost.added + rows) <= store->space.peer_room_bytes &&
                (uint64_t)(cost.added + rows) <= quota_room(store);
    return fits ? 0 : -ENOSPC;
}

/* A commit that outgrew the database would wait for ever, and deletions behind it. */
static bool outgrows_database(struct store *store, const struct staged_change *change)
{
    struct database *database = store->config.database;
    if (change->deletes || unwritten_row_bytes(store) + ROW_FACTOR * change->row_growth_bytes <
                               database->ops->room_bytes(database))
        return false;
    /* New blocks bring rows of checksums. */
    for (size_t i = 0; i < change->item_count; i++) {
        const struct item *item = &change->items[i].item;
        if (item->kind == ITEM_WRITE &&
            sums_count_holes(&store->committed.view, item->file, item->block,
                             item->block + item->count) > 0)
            return true;
    }
    return change->row_growth_bytes > 0;
}

int space_reserve(struct store *store, struct staged_change *change, enum stage_mode mode)
{
    if (outgrows_database(store, change))
        return -ENOSPC;
    uint64_t bytes = ROW_FACTOR * change->row_bytes + bytes_of(change->data_blocks);
    for (size_t i = 0; i < change->item_count; i++)
        if (change->items[i].item.kind == ITEM_ALLOCATE)
            bytes += bytes_of(change->items[i].item.count);
    int result = refresh(store, bytes);
    if (result < 0) {
        struct error error;
        error_system(&error, result, "cannot find out how much space is free");
        return store_fail(store, -EIO, &error);
    }
    change->reserved_bytes = bytes;
    if (leaves_plenty(store, bytes))
        store->space.database_room_bytes = 0;
    else
        result = reserve_tightly(store, change, mode);
    if (result == 0 && store->failure == 0)
        store->space.reserved_bytes += change->reserved_bytes;
    else
        change->reserved_bytes = 0;
    return store->failure < 0 ? -EIO : result;
}

void space_release(struct store *store, struct staged_change *change)
{
    ASSERT(store->space.reserved_bytes >= change->reserved_bytes);
    store->space.reserved_bytes -= change->reserved_bytes;
    change->reserved_bytes = 0;
}

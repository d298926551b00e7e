/* Deciding at staging whether a change fits, so that applying it does not run out of space. While
 * there is plenty, a sum in memory is enough. Otherwise its blocks are allocated there and then. */
#include "fs/store/state.h"

#define PLENTY_BYTES (256 * MIB)
#define PLENTY_FILES 1024
#define RESERVE_FILES 16
#define SCARCE_BYTES (16 * MIB)
#define SPARE_MARGIN_BYTES (64 * MIB)
#define MEASURE_INTERVAL_US 2000
/* Rows take more in the database than in a change: pages are part empty, and copied on write. */
#define ROW_FACTOR 2
/* A truncate or a punch may rewrite the blocks at its two edges. */
#define EDGE_BYTES ((uint64_t)2 * FS_BLOCK_SIZE)
#define RETURN_US 3000000
#define PROBES_MAX 512
#define BALLAST_BYTES_MAX (16 * MIB)

static uint64_t less(uint64_t amount, uint64_t taken)
{
    return amount - MIN(amount, taken);
}

/* What the next commit may add to the database. */
static uint64_t unwritten_row_bytes(const struct store *store)
{
    return ROW_FACTOR * layers_load(&store->committed.layers, 0).bytes;
}

static uint64_t available_bytes(const struct store *store, uint64_t reserve_bytes)
{
    return less(store->space.disk.free_bytes + store->files.ballast_bytes,
                reserve_bytes + store->space.reserved.bytes + unwritten_row_bytes(store));
}

static uint64_t room_bytes(const struct store *store)
{
    return available_bytes(store, store->config.reserve_bytes);
}

static uint64_t room_files(const struct store *store)
{
    const struct space *space = &store->space;
    if (space->disk.total_files == 0)
        return UINT64_MAX;
    return less(space->disk.free_files, RESERVE_FILES + space->reserved.files);
}

static int measure(struct store *store)
{
    struct space *space = &store->space;
    struct disk_space measured;
    int result = store->config.data->ops->space(store->config.data, &measured);
    if (result < 0)
        return result;
    space->disk = measured;
    space->measured_us = store->config.host->now_us(store->config.host);
    space->scarce = measured.free_bytes < store->config.reserve_bytes / 2 + SCARCE_BYTES;
    return 0;
}

static bool leaves_plenty(const struct store *store, struct reservation need)
{
    return room_bytes(store) >= need.bytes + PLENTY_BYTES &&
           room_files(store) >= need.files + PLENTY_FILES;
}

/* Measures again, unless a recent figure shows plenty. */
static int refresh(struct store *store, struct reservation need)
{
    uint64_t age_us = store->config.host->now_us(store->config.host) - store->space.measured_us;
    return age_us < MEASURE_INTERVAL_US && leaves_plenty(store, need) ? 0 : measure(store);
}

int store_space(struct store *store, struct disk_space *space)
{
    int result = measure(store);
    if (result < 0)
        return result;
    *space = store->space.disk;
    space->free_bytes = room_bytes(store);
    if (space->total_files != 0)
        space->free_files = room_files(store);
    return 0;
}

void space_expect_return(struct store *store)
{
    store->space.returning_until_us = store->config.host->now_us(store->config.host) + RETURN_US;
}

bool store_regains_space(const struct store *store)
{
    return store->config.host->now_us(store->config.host) < store->space.returning_until_us;
}

void space_hold_ballast(struct store *store)
{
    uint64_t bytes = MIN(store->config.reserve_bytes / 4, BALLAST_BYTES_MAX);
    if (bytes > 0 && store->files.ballast_bytes == 0 && !store->config.read_only &&
        space_has_room(store, bytes)) {
        datafiles_hold_ballast(&store->files, bytes);
        measure(store);
    }
}

bool space_has_room(struct store *store, uint64_t bytes)
{
    return measure(store) == 0 && available_bytes(store, store->config.reserve_bytes / 2) >= bytes;
}

static bool has_spare(const struct store *store, uint64_t bytes)
{
    uint64_t margin = MIN(SPARE_MARGIN_BYTES, store->space.disk.total_bytes / 16);
    return room_bytes(store) >= bytes + margin && room_files(store) > RESERVE_FILES;
}

bool space_take_spare(struct store *store, uint64_t bytes)
{
    if (refresh(store, (struct reservation){bytes, 0}) < 0 || !has_spare(store, bytes))
        return false;
    store->space.disk.free_bytes -= bytes;
    return true;
}

static bool takes_blocks(const struct item *item)
{
    return item->kind == ITEM_WRITE || item->kind == ITEM_ALLOCATE;
}

static struct reservation copies_for(struct store *store, const struct item *item)
{
    struct reservation need = {0};
    for (enum snapshot_kind kind = 0; kind < DURABLE_KINDS; kind++) {
        uint64_t blocks = preserve_estimate(&store->snapshots.of[kind], item);
        need.bytes += blocks * FS_BLOCK_SIZE;
        need.files += blocks > 0;
    }
    return need;
}

static void add(struct reservation *sum, struct reservation more)
{
    sum->bytes += more.bytes;
    sum->files += more.files;
}

static bool is_written(struct store *store, file_id file, uint64_t block, uint64_t count)
{
    uint64_t hole;
    return view_find(&store->committed.view, file, block, block + count, false, &hole) == 0 &&
           hole == block + count;
}

/* Whether the data file has space for these blocks, and will still have it when they are applied.
 */
static bool has_space_for(struct store *store, file_id file, uint64_t block, uint64_t count)
{
    if (staged_is_punched(&store->staged, file, block, count))
        return false;
    if (is_written(store, file, block, count))
        return true;
    struct datafile *data;
    return datafiles_open(&store->files, live_name(file), false, &data) == 0 &&
           data->file->ops->is_allocated(data->file, block * FS_BLOCK_SIZE, count * FS_BLOCK_SIZE);
}

/* The more `probes`, the less it overstates for a range that is partly there. */
static struct reservation new_space_for(struct store *store, const struct item *item,
                                        uint64_t probes)
{
    struct reservation need = {0};
    uint64_t step = howmany(item->count, probes), end = item->block + item->count;
    for (uint64_t at = item->block; at < end; at += step)
        if (!has_space_for(store, item->file, at, MIN(step, end - at)))
            need.bytes += MIN(step, end - at) * FS_BLOCK_SIZE;
    struct datafile *data;
    need.files = need.bytes > 0 &&
                 datafiles_open(&store->files, live_name(item->file), false, &data) == -ENOENT;
    return need;
}

static bool fits(struct store *store, const struct staged_change *change, struct reservation copies,
                 uint64_t probes)
{
    struct reservation need = copies;
    for (size_t i = 0; i < change->item_count; i++)
        if (takes_blocks(&change->items[i].item))
            add(&need, new_space_for(store, &change->items[i].item, probes));
    if (need.files > room_files(store))
        return false;
    if (change->deletes && need.bytes <= EDGE_BYTES)
        return true;
    return need.bytes + ROW_FACTOR * change->row_growth_bytes <= room_bytes(store);
}

/* Takes an item's space from the file system, or adds it to `deferred` where that cannot be. */
static int allocate(struct store *store, const struct item *item, struct reservation *deferred)
{
    int result = 0;
    if (takes_blocks(item) && !has_space_for(store, item->file, item->block, item->count)) {
        if (staged_is_punched(&store->staged, item->file, item->block, item->count))
            add(deferred, (struct reservation){item->count * FS_BLOCK_SIZE, 1});
        else
            result =
                datafiles_allocate(&store->files, live_name(item->file), item->block, item->count);
    }
    for (enum snapshot_kind kind = 0; kind < DURABLE_KINDS && result == 0; kind++) {
        struct snapshot *snapshot = &store->snapshots.of[kind];
        uint64_t blocks = preserve_estimate(snapshot, item);
        if (blocks > 0 && blocks < item->count) {
            add(deferred, (struct reservation){blocks * FS_BLOCK_SIZE, 1});
        } else if (blocks > 0) {
            snapshot->must_list = true;
            result = datafiles_allocate(&store->files,
                                        view_data_name(&snapshot->view, PLACE_KEPT, item->file),
                                        item->block, item->count);
        }
    }
    return result;
}

static int reserve_tightly(struct store *store, const struct staged_change *change,
                           struct reservation copies, struct reservation *need)
{
    if (!has_spare(store, 0))
        snapshots_yield_space(store);
    if (!fits(store, change, copies, 1) && !fits(store, change, copies, PROBES_MAX))
        return -ENOSPC;
    *need = (struct reservation){ROW_FACTOR * change->row_growth_bytes, 0};
    int result = 0;
    for (size_t i = 0; i < change->item_count && result == 0; i++)
        result = allocate(store, &change->items[i].item, need);
    return result;
}

/* A disk that cannot be probed has no room for a file, so `allocate` meets the limit instead. */
static bool is_too_large(struct store *store, const struct item *item)
{
    uint64_t *largest = &store->space.largest_file_bytes;
    if (*largest == 0)
        *largest = store->config.data->ops->largest_file(store->config.data);
    return *largest != 0 && item->block + item->count > *largest / FS_BLOCK_SIZE;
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
        if (item->kind == ITEM_WRITE && !is_written(store, item->file, item->block, item->count))
            return true;
    }
    return change->row_growth_bytes > 0;
}

int space_reserve(struct store *store, struct staged_change *change)
{
    if (outgrows_database(store, change))
        return -ENOSPC;
    struct reservation copies = {0}, need = {ROW_FACTOR * change->row_bytes, 0};
    for (size_t i = 0; i < change->item_count; i++) {
        const struct item *item = &change->items[i].item;
        if (takes_blocks(item) && is_too_large(store, item))
            return -EFBIG;
        add(&copies, copies_for(store, item));
        if (takes_blocks(item))
            add(&need, (struct reservation){item->count * FS_BLOCK_SIZE, 1});
    }
    add(&need, copies);
    int result = refresh(store, need);
    if (result == 0 && !leaves_plenty(store, need))
        result = reserve_tightly(store, change, copies, &need);
    if (store->failure < 0)
        return -EIO;
    if (is_disk_full(result))
        return -ENOSPC;
    if (result == -EFBIG || result == -EMFILE || result == -ENFILE)
        return result;
    if (result < 0) {
        struct error error;
        error_system(&error, result, "cannot reserve space for data");
        return store_fail(store, -EIO, &error);
    }
    change->reservation = need;
    add(&store->space.reserved, need);
    return 0;
}

void space_release(struct store *store, struct staged_change *change, bool used)
{
    struct space *space = &store->space;
    ASSERT(space->reserved.bytes >= change->reservation.bytes &&
           space->reserved.files >= change->reservation.files);
    space->reserved.bytes -= change->reservation.bytes;
    space->reserved.files -= change->reservation.files;
    if (used) {
        space->disk.free_bytes = less(space->disk.free_bytes, change->reservation.bytes);
        space->disk.free_files = less(space->disk.free_files, change->reservation.files);
    }
}

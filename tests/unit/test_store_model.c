/* Everything that a store does, at random, against a plain model. STORE_SEEDS sets how many runs
 * there are, and STORE_FIRST_SEED where they start. */
#include <stdlib.h>

#include "fs/records.h"
#include "tests/unit/store_model.h"

#define STEPS 500
#define PINS 3
#define ALL (CHECK_DATA | CHECK_DIGESTS)
#define RESERVE_BYTES MIB
#define BALLAST_BYTES (RESERVE_BYTES / 4)

struct run {
    struct bed bed;
    struct random random;
    /* By OSN: the applied ones, then the staged ones. A restore has an OSN and no change. */
    struct model states[STEPS + 1];
    struct buffer changes[STEPS + 1];
    struct staged_change *handles[STEPS + 1];
    /* They stand in for the log. Records up to `log_durable` survive a power cut, and those up to
     * `proven` are known to have had their data durable too. */
    struct buffer records[STEPS + 1];
    uint64_t applied, proven, log_durable, logged, staged;
    uint64_t capacity_bytes;
    bool is_small; /* the disk */
    struct model snapshots[SNAPSHOT_KINDS];
    bool taken[SNAPSHOT_KINDS];
    struct view *pins[PINS];
    uint64_t pinned_osns[PINS];
    /* The OSN of the last change, plus one; zero is unmarked. */
    uint64_t row_marks[MODEL_KEYS], block_marks[MODEL_FILES][MODEL_SPOTS];
};

static bool is_durable(enum snapshot_kind kind)
{
    return kind == SNAPSHOT_RESYNC || kind == SNAPSHOT_DIVERGED;
}

static uint64_t durable_osn(struct run *run)
{
    return MIN(run->log_durable, records_written_osn(run->bed.store));
}

static void log_staged(struct run *run)
{
    while (run->logged < run->staged) {
        uint64_t osn = run->logged + 1;
        struct bytes payload = record_payload(run->bed.store, run->handles[osn]);
        /* The log may be full. */
        if (random_percent(&run->random, 5))
            return;
        run->records[osn].size = 0;
        put_raw(&run->records[osn], payload.data, payload.size);
        record_logged(run->bed.store, run->handles[osn], ++run->logged);
    }
}

static void flush(struct run *run)
{
    log_staged(run);
    records_flush(run->bed.store);
    run->proven = random_between(&run->random, run->proven, durable_osn(run));
    run->log_durable = random_between(&run->random, run->log_durable, run->logged);
}

static void stage(struct run *run)
{
    uint64_t osn = run->staged + 1;
    run->states[osn] = run->states[osn - 1];
    run->changes[osn].size = 0;
    model_invent(&run->states[osn], &run->random, &run->changes[osn]);
    int result = store_stage(run->bed.store, buffer_bytes(&run->changes[osn]), STAGE_CHECKED);
    require(result == 0 || (result == -ENOSPC && run->is_small));
    if (result < 0)
        return;
    run->handles[++run->staged] = store_newest(run->bed.store);
    if (random_percent(&run->random, 80))
        log_staged(run);
}

static void unstage(struct run *run)
{
    if (run->staged == run->applied)
        return;
    if (run->logged == run->staged) {
        world_settle(&run->bed.world);
        run->logged--;
        run->log_durable = MIN(run->log_durable, run->logged);
        run->proven = MIN(run->proven, run->logged);
    }
    store_unstage(run->bed.store);
    run->staged--;
}

static void mark_item(struct run *run, const struct item *item, uint64_t mark)
{
    for (unsigned number = 0; number < MODEL_KEYS; number++)
        if (bytes_compare(item->key, model_key(number)) == 0)
            run->row_marks[number] = mark;
    for (unsigned file = 0; file < MODEL_FILES; file++)
        for (unsigned spot = 0; spot < MODEL_SPOTS; spot++)
            if (model_item_covers(item, file, spot))
                run->block_marks[file][spot] = mark;
}

static void apply(struct run *run)
{
    if (run->applied == durable_osn(run))
        return;
    int result = store_apply(run->bed.store, run->applied + 1);
    require(result == 0 || (result == -EAGAIN && run->is_small));
    if (result < 0)
        return;
    struct reader reader = reader_of(buffer_bytes(&run->changes[++run->applied]));
    for (struct item item; changemap_active(run->bed.store) && change_next(&reader, &item);)
        mark_item(run, &item, run->applied + 1);
}

static void take_or_drop_kind(struct run *run, enum snapshot_kind kind, bool take)
{
    run->taken[kind] = take;
    run->snapshots[kind] = run->states[run->applied];
    if (take)
        snapshot_take(run->bed.store, kind, 0);
    else
        snapshot_drop(run->bed.store, kind);
}

/* What was staged must find its place in the end. Only a durable snapshot can prevent that: it may
 * have been taken after the staging. */
static void drain(struct run *run)
{
    for (unsigned waits = 0; run->applied < run->staged;) {
        uint64_t applied = run->applied;
        log_staged(run);
        run->log_durable = run->logged;
        apply(run);
        waits = run->applied > applied ? 0 : waits + 1;
        if (waits > 0)
            bed_run(&run->bed, waits * waits);
        for (enum snapshot_kind kind = 0; waits == 15 && is_durable(kind); kind++)
            take_or_drop_kind(run, kind, false);
        require(waits < 25);
    }
}

static void reset_marks(struct run *run)
{
    (random_percent(&run->random, 80) ? changemap_start : changemap_stop)(run->bed.store);
    memset(run->row_marks, 0, sizeof(run->row_marks));
    memset(run->block_marks, 0, sizeof(run->block_marks));
}

static void edit_marks(struct run *run)
{
    struct store *store = run->bed.store;
    unsigned spot = random_below(&run->random, MODEL_SPOTS);
    struct item item = {
        .kind = ITEM_PUNCH,
        .key = model_key(random_below(&run->random, MODEL_KEYS)),
        .file = random_between(&run->random, 1, MODEL_FILES),
        .block = model_block(spot),
    };
    uint8_t key[ROW_KEY_MAX];
    item.key.data = memcpy(key, item.key.data, item.key.size);
    struct marked_blocks marked;
    if (random_percent(&run->random, 30)) {
        item.count =
            model_block(random_between(&run->random, spot, MODEL_SPOTS - 1)) + 1 - item.block;
        changemap_mark_row(store, item.key);
        changemap_mark_blocks(store, item.file, item.block, item.count);
        mark_item(run, &item, run->applied + 1);
    } else if (changemap_next_blocks(store, item.file, item.block, &marked) == 0) {
        if (random_percent(&run->random, 50))
            marked.count = random_between(&run->random, 1, marked.count);
        changemap_clear_row(store, item.key);
        changemap_clear_blocks(store, &marked);
        item.file = marked.file;
        item.block = marked.block;
        item.count = marked.count;
        mark_item(run, &item, 0);
    }
}

static void check_marks(struct run *run)
{
    struct marked_row row = {0};
    for (unsigned number = 0; number < MODEL_KEYS; number++) {
        if (run->row_marks[number] == 0)
            continue;
        require(changemap_next_row(run->bed.store, row.key, &row) == 0);
        require(bytes_compare(row.key, model_key(number)) == 0);
        require(row.stamp == run->row_marks[number] - 1);
    }
    require(changemap_next_row(run->bed.store, row.key, &row) == -ENOENT);
    for (unsigned file = 0; file < MODEL_FILES; file++) {
        for (unsigned spot = 0; spot < MODEL_SPOTS; spot++) {
            struct marked_blocks blocks;
            uint64_t mark = run->block_marks[file][spot], block = model_block(spot);
            bool marked = changemap_next_blocks(run->bed.store, file + 1, block, &blocks) == 0 &&
                          blocks.file == file + 1 && blocks.block == block;
            require(marked == (mark != 0));
            require(!marked || (blocks.stamp >= mark - 1 && blocks.stamp <= run->applied));
            for (unsigned at = spot; marked && at < MODEL_SPOTS; at++)
                require(model_block(at) >= block + blocks.count || run->block_marks[file][at] != 0);
        }
    }
}

/* Those that are not durable give way on a full disk. */
static bool is_there(struct run *run, enum snapshot_kind kind)
{
    struct snapshot_info info;
    snapshot_describe(run->bed.store, kind, &info);
    require(info.ended == 0 || (info.ended == -ENOSPC && run->is_small && !is_durable(kind)));
    return run->taken[kind] && info.ended == 0;
}

static void check_snapshot(struct run *run, enum snapshot_kind kind)
{
    struct view *view = snapshot_view(run->bed.store, kind);
    struct bytes value;
    if (is_there(run, kind))
        model_check(&run->snapshots[kind], view, ALL);
    else
        require(view_get(view, model_key(0), &value) == -ESTALE);
}

static void check(struct run *run)
{
    unsigned choice = random_below(&run->random, 4 + SNAPSHOT_KINDS);
    unsigned pin = random_below(&run->random, PINS);
    if (choice < SNAPSHOT_KINDS)
        check_snapshot(run, choice);
    else if (choice == SNAPSHOT_KINDS)
        model_check(&run->states[run->applied], store_committed(run->bed.store),
                    ALL | CHECK_PROMISES);
    else if (choice == SNAPSHOT_KINDS + 1)
        model_check(&run->states[run->staged], store_staged(run->bed.store), CHECK_DATA);
    else if (choice == SNAPSHOT_KINDS + 2)
        check_marks(run);
    else if (run->pins[pin] != NULL)
        model_check(&run->states[run->pinned_osns[pin]], run->pins[pin], CHECK_DIGESTS);
}

static void unpin(struct run *run, unsigned pin)
{
    if (run->pins[pin] != NULL)
        store_unpin(run->pins[pin]);
    run->pins[pin] = NULL;
}

static void repin(struct run *run)
{
    unsigned pin = random_below(&run->random, PINS);
    unpin(run, pin);
    run->pins[pin] = store_pin(run->bed.store);
    run->pinned_osns[pin] = run->applied;
}

static void take_or_drop(struct run *run)
{
    enum snapshot_kind kind = random_below(&run->random, SNAPSHOT_KINDS);
    take_or_drop_kind(run, kind, random_percent(&run->random, 70));
}

static void write_to_standby(struct run *run)
{
    struct buffer change = {0};
    model_invent(&run->snapshots[SNAPSHOT_STANDBY], &run->random, &change);
    bool was_there = is_there(run, SNAPSHOT_STANDBY);
    int result = snapshot_write(run->bed.store, SNAPSHOT_STANDBY, buffer_bytes(&change));
    require(result == (is_there(run, SNAPSHOT_STANDBY) ? 0 : was_there ? -ENOSPC : -ESTALE));
    buffer_free(&change);
}

static void reopen(struct run *run)
{
    for (unsigned pin = 0; pin < PINS; pin++)
        unpin(run, pin);
    bed_crash(&run->bed, random_percent(&run->random, 70) ? CRASH_POWER : CRASH_PROCESS);
    /* Durable snapshots must be whole before anything is replayed. */
    for (enum snapshot_kind kind = 0; kind < SNAPSHOT_KINDS; kind++) {
        struct snapshot_info info;
        snapshot_describe(run->bed.store, kind, &info);
        require(is_durable(kind) || !info.exists);
        run->taken[kind] = info.exists;
        run->snapshots[kind] = run->states[info.osn];
        check_snapshot(run, kind);
    }
    bed_audit(&run->bed);
}

/* The log has kept some of the records that were not durable. None up to `durable` may be torn. */
static void replay(struct run *run, uint64_t durable)
{
    struct store *store = run->bed.store;
    uint64_t last = random_between(&run->random, run->log_durable, run->logged);
    run->applied = store_applied_osn(store);
    for (uint64_t osn = run->applied + 1; osn <= last; osn++) {
        int result = record_claim(store, buffer_bytes(&run->records[osn]), osn <= run->proven);
        require(result == 0 || (result == -ENODATA && osn > durable));
        if (result < 0)
            last = osn - 1;
    }
    run->proven = MIN(run->proven, last);
    run->log_durable = run->logged = run->staged = last;
    reset_marks(run);
    for (uint64_t osn = run->applied + 1; osn <= last; osn++) {
        struct buffer change = {0};
        require(record_stage(store, buffer_bytes(&run->records[osn]), &change) == 0);
        require(bytes_compare(buffer_bytes(&change), buffer_bytes(&run->changes[osn])) == 0);
        buffer_free(&run->changes[osn]);
        run->changes[osn] = change;
        if (run->applied < durable && random_percent(&run->random, 50))
            apply(run);
    }
    model_check(&run->states[last], store_staged(store), CHECK_DATA);
    bed_audit(&run->bed);
}

/* The disk may be ahead of the rows, so until then the committed state is not for reading. */
static void catch_up(struct run *run)
{
    drain(run);
    model_check(&run->states[run->applied], store_committed(run->bed.store), ALL | CHECK_PROMISES);
}

static void crash(struct run *run)
{
    uint64_t destaged = store_destaged_osn(run->bed.store), durable = durable_osn(run);
    /* Now and then the power fails again before the replay is applied. */
    do {
        if (random_percent(&run->random, 50)) {
            store_destage(run->bed.store);
            store_tick(run->bed.store);
            machine_crash_after(&run->bed.machine, random_below(&run->random, 12), CRASH_POWER);
            world_settle(&run->bed.world);
        }
        reopen(run);
        require(store_applied_osn(run->bed.store) >= destaged);
        replay(run, durable);
        durable = run->logged;
    } while (random_percent(&run->random, 25));
    catch_up(run);
}

static void check_differences_are_marked(struct run *run, const struct model *before,
                                         const struct model *after)
{
    for (unsigned file = 0; file < MODEL_FILES; file++) {
        for (unsigned spot = 0; spot < MODEL_SPOTS; spot++) {
            struct marked_blocks blocks;
            if (before->sums[file][spot] == after->sums[file][spot])
                continue;
            require(changemap_next_blocks(run->bed.store, file + 1, model_block(spot), &blocks) ==
                    0);
            require(blocks.file == file + 1 && blocks.block == model_block(spot));
        }
    }
}

static void restore(struct run *run)
{
    enum snapshot_kind kind = random_below(&run->random, SNAPSHOT_EXPORT);
    if (!is_there(run, kind))
        return;
    while (run->staged > run->applied)
        unstage(run);
    world_settle(&run->bed.world);
    changemap_start(run->bed.store);
    uint64_t osn = run->applied + 1;
    run->states[osn] = run->snapshots[kind];
    model_keep_promises(&run->states[osn], &run->states[osn - 1]);
    bool crashes = random_percent(&run->random, 60);
    if (crashes)
        machine_crash_after(&run->bed.machine, random_below(&run->random, 8), CRASH_POWER);
    int result = snapshot_restore(run->bed.store, kind, osn, NULL);
    require(result == 0 || (result == -ENOSPC && run->is_small));
    run->taken[kind] = result < 0;
    if (crashes)
        reopen(run);
    if (store_applied_osn(run->bed.store) == osn) {
        check_differences_are_marked(run, &run->states[osn - 1], &run->states[osn]);
        run->applied = run->proven = run->log_durable = run->logged = run->staged = osn;
    }
    if (crashes)
        replay(run, run->applied);
    else
        reset_marks(run);
    catch_up(run);
}

static void start_destage(struct run *run)
{
    store_destage(run->bed.store);
}

static void fail_a_commit(struct run *run)
{
    run->bed.database->commit_error = -ENOSPC;
    store_destage(run->bed.store);
    world_settle(&run->bed.world);
    run->bed.database->commit_error = 0;
    world_run(&run->bed.world, 1000000);
    store_tick(run->bed.store);
}

static void run_event(struct run *run)
{
    world_step(&run->bed.world, UINT64_MAX);
}

static void tick(struct run *run)
{
    store_tick(run->bed.store);
}

/* Long enough, now and then, for idle space to go back to the host. */
static void let_time_pass(struct run *run)
{
    bed_run(&run->bed, random_percent(&run->random, 30) ? 6500 : 10);
}

/* Whatever passes staging after this must still find its place. */
static void others_take_or_leave(struct run *run)
{
    struct memory_disk *disk = run->bed.disk;
    if (!run->is_small)
        return;
    drain(run);
    if (random_percent(&run->random, 50)) {
        disk->capacity_bytes = run->capacity_bytes;
        return;
    }
    bed_others_fill_the_disk(&run->bed);
    disk->capacity_bytes =
        MIN(disk->capacity_bytes + random_below(&run->random, 4) * RESERVE_BYTES / 4,
            run->capacity_bytes);
}

static void take_step(struct run *run)
{
    static const struct {
        void (*action)(struct run *run);
        unsigned weight;
    } actions[] = {
        {stage, 44},        {flush, 40},
        {tick, 10},         {let_time_pass, 3},
        {drain, 4},         {others_take_or_leave, 3},
        {apply, 56},        {unstage, 3},
        {run_event, 33},    {check, 20},
        {repin, 3},         {start_destage, 4},
        {reset_marks, 1},   {edit_marks, 8},
        {crash, 3},         {write_to_standby, 12},
        {restore, 3},       {take_or_drop, 7},
        {fail_a_commit, 3},
    };
    unsigned choice = random_below(&run->random, 260), at = 0;
    for (; choice >= actions[at].weight; at++)
        choice -= actions[at].weight;
    actions[at].action(run);
    require(run->bed.failures == 0);
    bed_audit(&run->bed);
}

static void delete_everything(struct run *run)
{
    drain(run);
    for (enum snapshot_kind kind = 0; kind < SNAPSHOT_KINDS; kind++) {
        check_snapshot(run, kind);
        snapshot_drop(run->bed.store, kind);
    }
    for (unsigned pin = 0; pin < PINS; pin++)
        unpin(run, pin);
    for (file_id file = 1; file <= MODEL_FILES; file++)
        require(bed_punch(&run->bed, file, 0, FILE_BLOCKS_MAX) == 0);
    bed_rest(&run->bed);
    run->bed.disk->capacity_bytes = run->capacity_bytes;
    /* A ballast that was spent comes back. */
    bed_rest(&run->bed);
    require(bed_audit(&run->bed) == 0 && run->bed.failures == 0);
    require(memory_disk_used_bytes(run->bed.disk) == BALLAST_BYTES);
    struct disk_space space;
    require(store_space(run->bed.store, &space) == 0);
    require(space.free_bytes == space.total_bytes - RESERVE_BYTES);
}

static void run_seed(uint64_t seed)
{
    static const uint64_t large_write_bytes[] = {8 * KIB, 0, 16 * KIB, 4 * KIB, 64 * KIB};
    struct run *run = xzalloc(sizeof(*run));
    run->random.state = ~seed;
    bed_init(&run->bed, seed);
    run->bed.config.large_write_bytes = large_write_bytes[seed % ARRAY_SIZE(large_write_bytes)];
    run->bed.config.write_behind_bytes = seed % 4 * 16 * KIB;
    run->bed.config.uncached_after_bytes = seed % 7 * 8 * KIB;
    run->bed.config.reserve_bytes = RESERVE_BYTES;
    run->is_small = seed % 3 == 0;
    if (run->is_small)
        run->bed.disk->capacity_bytes = random_between(&run->random, 2, 6) * MIB;
    run->capacity_bytes = run->bed.disk->capacity_bytes;
    bed_open(&run->bed);
    for (unsigned step = 0; step < STEPS; step++)
        take_step(run);
    delete_everything(run);
    bed_stop(&run->bed);
    for (unsigned osn = 0; osn <= STEPS; osn++) {
        buffer_free(&run->changes[osn]);
        buffer_free(&run->records[osn]);
    }
    free(run);
}

START_TEST(the_store_matches_the_model)
{
    uint64_t first = unit_setting("STORE_FIRST_SEED", 1);
    for (uint64_t seed = first; seed < first + unit_setting("STORE_SEEDS", 40); seed++)
        run_seed(seed);
}
END_TEST

UNIT_MAIN("store model", the_store_matches_the_model)

/* Taking, recording, ending and dropping snapshots. */
#include "fs/store/state.h"

#define RECORD_SIZE 25

void snapshots_init(struct store *store)
{
    for (enum snapshot_kind kind = 0; kind < SNAPSHOT_KINDS; kind++)
        store->snapshots.of[kind] =
            (struct snapshot){.view = {.ops = &overlay_ops, .store = store}, .kind = kind};
    store->snapshots.generation = 1;
    list_init(&store->snapshots.sweeps);
}

void snapshots_free(struct store *store)
{
    for (enum snapshot_kind kind = 0; kind < SNAPSHOT_KINDS; kind++)
        buffer_free(&store->snapshots.of[kind].file_ids);
    sweeps_free(store);
}

struct snapshot *snapshot_of_kind(struct store *store, enum snapshot_kind kind)
{
    ASSERT(kind < SNAPSHOT_KINDS);
    return &store->snapshots.of[kind];
}

static bool is_recorded(const struct snapshot *snapshot)
{
    return snapshot->info.exists && (snapshot_is_durable(snapshot) || snapshot->restoring);
}

void snapshots_save(struct store *store)
{
    for (enum snapshot_kind kind = 0; kind < SNAPSHOT_KINDS; kind++) {
        const struct snapshot *snapshot = &store->snapshots.of[kind];
        if (!is_recorded(snapshot))
            continue;
        uint8_t record[RECORD_SIZE];
        store_be64(record, snapshot->view.snapshot);
        store_be64(record + 8, snapshot->info.osn);
        store_be64(record + 16, snapshot->info.used_bytes);
        record[24] = snapshot->restoring;
        table_put(store, META_KEY(META_SNAPSHOT, kind), (struct bytes){record, sizeof(record)});
    }
}

static void erase_rows(struct snapshot *snapshot)
{
    struct store *store = snapshot->view.store;
    struct bytes from = TABLE_KEY(snapshot_rows_table(snapshot));
    struct bytes to = TABLE_KEY(snapshot_files_table(snapshot) + 1);
    struct row row;
    if (table_seek(store, from, to, &row) == 0)
        table_erase(store, from, to);
}

static int load_one(struct snapshot *snapshot, struct error *error)
{
    struct bytes record;
    if (table_get(snapshot->view.store, META_KEY(META_SNAPSHOT, snapshot->kind), &record) < 0) {
        erase_rows(snapshot);
        return 0;
    }
    struct reader reader = reader_of(record);
    snapshot->view.snapshot = get_u64(&reader);
    snapshot->info.exists = true;
    snapshot->info.osn = get_u64(&reader);
    snapshot->info.used_bytes = get_u64(&reader);
    snapshot->restoring = get_u8(&reader) != 0;
    snapshot->must_list = true;
    snapshot->view.store->files.renamed_below = UINT64_MAX;
    if (!reader_done(&reader))
        return error_set(error, -EIO, "the database is damaged: a snapshot's row is malformed");
    return 0;
}

int snapshots_load(struct store *store, struct error *error)
{
    struct snapshot *restoring = NULL;
    for (enum snapshot_kind kind = 0; kind < SNAPSHOT_KINDS; kind++) {
        int result = load_one(&store->snapshots.of[kind], error);
        if (result < 0)
            return result;
        if (store->snapshots.of[kind].restoring)
            restoring = &store->snapshots.of[kind];
    }
    if (restoring != NULL && store->config.read_only)
        return error_set(error, -EBUSY,
                         "a snapshot is half restored: start the daemon once to finish that");
    if (store->config.read_only || store->failure < 0)
        return 0;
    int result = restoring != NULL ? restore_finish(restoring, error) : 0;
    if (result == 0) {
        sweeps_free(store);
        sweep_leftovers(store);
    }
    return result;
}

/* Gives up the rows and the files. What is recorded keeps its files until its end is durable. */
static void discard(struct snapshot *snapshot)
{
    ASSERT(snapshot_is_usable(snapshot));
    struct store *store = snapshot->view.store;
    uint64_t gate = 0;
    if (is_recorded(snapshot)) {
        table_delete(store, META_KEY(META_SNAPSHOT, snapshot->kind));
        gate = store->snapshots.drop_gate = destage_gate(store);
        store->snapshots.generation++;
    }
    erase_rows(snapshot);
    datafiles_forget(&store->files, snapshot->view.snapshot);
    sweep_after(snapshot, gate);
    snapshot->info.used_bytes = 0;
}

void snapshot_drop(struct store *store, enum snapshot_kind kind)
{
    struct snapshot *snapshot = snapshot_of_kind(store, kind);
    if (snapshot_is_usable(snapshot))
        discard(snapshot);
    snapshot->info = (struct snapshot_info){0};
    snapshot->restoring = false;
}

void snapshot_take(struct store *store, enum snapshot_kind kind, uint64_t limit_bytes)
{
    struct snapshot *snapshot = snapshot_of_kind(store, kind);
    ASSERT(!store->config.read_only);
    snapshot_drop(store, kind);
    /* Random, so that no file that an earlier run left behind can pass for one of its own. */
    snapshot->view.snapshot = load_be64(host_new_id(store->config.host).bytes) | 1;
    snapshot->info = (struct snapshot_info){.exists = true, .osn = store->applied_osn};
    snapshot->limit_bytes = limit_bytes;
    if (snapshot_is_durable(snapshot)) {
        store->snapshots.kept_gate = destage_gate(store);
        store->snapshots.generation++;
    }
}

void snapshot_describe(struct store *store, enum snapshot_kind kind, struct snapshot_info *info)
{
    *info = snapshot_of_kind(store, kind)->info;
}

struct view *snapshot_view(struct store *store, enum snapshot_kind kind)
{
    return &snapshot_of_kind(store, kind)->view;
}

int snapshot_trouble(struct snapshot *snapshot, int code, const char *what)
{
    if (!snapshot_is_usable(snapshot))
        return code;
    struct error cause;
    error_system(&cause, code, "%s", what);
    if (is_recorded(snapshot))
        return store_fail(snapshot->view.store, code, &cause);
    discard(snapshot);
    snapshot->info.ended = code;
    snapshot->info.cause = cause;
    return code;
}

static int yield_space(struct snapshot *snapshot)
{
    return snapshot_trouble(snapshot, -ENOSPC, "the disk is too full to keep the snapshot");
}

int snapshot_charge(struct snapshot *snapshot, uint64_t bytes)
{
    if (!snapshot_is_usable(snapshot))
        return -ESTALE;
    snapshot->info.used_bytes += bytes;
    if (is_recorded(snapshot))
        return 0;
    if (snapshot->limit_bytes != 0 && snapshot->info.used_bytes > snapshot->limit_bytes)
        return snapshot_trouble(snapshot, -EDQUOT, "the snapshot has reached its space limit");
    return space_take_spare(snapshot->view.store, bytes) ? 0 : yield_space(snapshot);
}

void snapshots_yield_space(struct store *store)
{
    for (enum snapshot_kind kind = DURABLE_KINDS; kind < SNAPSHOT_KINDS; kind++)
        if (store->snapshots.of[kind].info.used_bytes > 0)
            yield_space(&store->snapshots.of[kind]);
}

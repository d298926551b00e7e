/* Removing the files of snapshots that are gone. */
#include <stdlib.h>

#include "base/log.h"
#include "fs/store/state.h"

/* Remembering a few files saves listing a folder of millions at every checkpoint. */
#define NOTED_FILES_MAX 512

struct sweep {
    struct store_task task;
    struct list link;
    struct store *store;
    struct disk *disk;
    enum snapshot_kind kind;
    uint64_t snapshot, gate;
    struct buffer file_ids;
    bool must_list;
    int result;
};

void sweep_note_file(struct snapshot *snapshot, file_id file)
{
    struct buffer *ids = &snapshot->file_ids;
    if (snapshot->must_list)
        return;
    for (size_t at = ids->size; at > 0; at -= sizeof(file))
        if (load_be64(ids->data + at - sizeof(file)) == file)
            return;
    put_u64(ids, file);
    snapshot->must_list = ids->size == NOTED_FILES_MAX * sizeof(file);
}

struct listing {
    const uint64_t *ids;
    size_t id_count;
    bool spare; /* the files of `ids` are those that stay */
    struct buffer names;
};

static int collect(void *context, const char *name)
{
    struct listing *listing = context;
    uint64_t id = data_name_snapshot(name);
    bool named = false;
    for (size_t i = 0; i < listing->id_count; i++)
        named |= listing->ids[i] == id;
    if (id != 0 && named != listing->spare)
        put_raw(&listing->names, name, strlen(name) + 1);
    return 0;
}

static void remove_name(struct disk *disk, const char *name, int *outcome)
{
    int result = disk->ops->remove(disk, name);
    if (result < 0 && result != -ENOENT)
        *outcome = result;
}

static int remove_listed(struct disk *disk, struct listing listing)
{
    int result = disk->ops->list(disk, collect, &listing);
    for (size_t at = 0; at < listing.names.size;) {
        const char *name = (const char *)listing.names.data + at;
        remove_name(disk, name, &result);
        at += strlen(name) + 1;
    }
    buffer_free(&listing.names);
    return result;
}

static void report(int result)
{
    struct error error;
    error_system(&error, result, "cannot remove the files of a dropped snapshot");
    log_warn("%s", error.text);
}

void sweep_leftovers(struct store *store)
{
    uint64_t ids[SNAPSHOT_KINDS];
    size_t count = 0;
    for (enum snapshot_kind kind = 0; kind < SNAPSHOT_KINDS; kind++)
        if (store->snapshots.of[kind].info.exists)
            ids[count++] = store->snapshots.of[kind].view.snapshot;
    int result = remove_listed(store->config.data,
                               (struct listing){.ids = ids, .id_count = count, .spare = true});
    if (result < 0)
        report(result);
}

static void sweep_work(struct store_task *task)
{
    struct sweep *sweep = container_of(task, struct sweep, task);
    if (sweep->must_list) {
        sweep->result =
            remove_listed(sweep->disk, (struct listing){.ids = &sweep->snapshot, .id_count = 1});
        return;
    }
    for (size_t at = 0; at < sweep->file_ids.size; at += sizeof(file_id)) {
        for (enum data_place place = PLACE_KEPT; place <= PLACE_MOVED; place++) {
            struct data_name name = {place, sweep->snapshot, load_be64(sweep->file_ids.data + at)};
            remove_name(sweep->disk, data_name_text(name).text, &sweep->result);
        }
    }
}

static void sweep_finish(struct store_task *task, bool abandoned)
{
    struct sweep *sweep = container_of(task, struct sweep, task);
    if (!abandoned && sweep->result < 0) {
        report(sweep->result);
        /* Its successor would pile up buffers that nothing can remove. */
        if (sweep->kind >= DURABLE_KINDS)
            snapshot_trouble(&sweep->store->snapshots.of[sweep->kind], sweep->result,
                             "cannot drop the buffers of the previous snapshot");
    }
    buffer_free(&sweep->file_ids);
    free(sweep);
}

void sweep_after(struct snapshot *snapshot, uint64_t gate)
{
    struct store *store = snapshot->view.store;
    if (snapshot->file_ids.size == 0 && !snapshot->must_list)
        return;
    struct sweep *sweep = xmalloc(sizeof(*sweep));
    *sweep = (struct sweep){
        .task = {.work = sweep_work, .finish = sweep_finish},
        .store = store,
        .disk = store->config.data,
        .kind = snapshot->kind,
        .snapshot = snapshot->view.snapshot,
        .gate = gate,
        .file_ids = snapshot->file_ids,
        .must_list = snapshot->must_list,
    };
    snapshot->file_ids = (struct buffer){0};
    snapshot->must_list = false;
    list_append(&store->snapshots.sweeps, &sweep->link);
    sweeps_start_due(store);
}

void sweeps_start_due(struct store *store)
{
    if (store->blocking || store->failure < 0 || store->config.read_only)
        return;
    list_each (link, &store->snapshots.sweeps) {
        struct sweep *sweep = container_of(link, struct sweep, link);
        if (store_is_destaged(store, sweep->gate)) {
            list_remove(link);
            tasks_start(&store->tasks, &sweep->task);
        }
    }
}

void sweeps_free(struct store *store)
{
    while (!list_empty(&store->snapshots.sweeps))
        sweep_finish(&container_of(list_shift(&store->snapshots.sweeps), struct sweep, link)->task,
                     true);
}

/* Reading a stopped copy without changing it. */
#include <stdlib.h>

#include "fs/records.h"
#include "fs/snapshot.h"
#include "nvlog/nvlog.h"
#include "repl/meta.h"
#include "resync/progress.h"

struct logged_change {
    struct list link;
    struct buffer bytes;
};

static void ignore_failure(void *context, const struct error *error)
{
    /* Whoever reads the view gets the error. */
    (void)context;
    (void)error;
}

static int check(void *context, const struct nvlog_record *record, bool proven)
{
    struct inspection *inspection = context;
    return record_claim(inspection->store, record->payload, proven);
}

static int stage(void *context, const struct nvlog_record *record)
{
    struct inspection *inspection = context;
    struct logged_change *change = xzalloc(sizeof(*change));
    list_append(&inspection->records, &change->link);
    return record_stage(inspection->store, record->payload, &change->bytes);
}

/* The newest records may have been acknowledged although no commit point says so: all count. */
static int stage_log(const struct replica_storage *storage, const struct meta *meta,
                     struct inspection *inspection, struct error *error)
{
    struct nvlog_config config = {storage->log, storage->log_name, meta->copy, .read_only = true};
    struct nvlog *log;
    struct error cause = {"a record cannot be replayed"};
    int result = nvlog_open(&config, &log, &cause);
    if (result == 0) {
        result = nvlog_recover(log, store_applied_osn(inspection->store),
                               &(struct nvlog_visitor){inspection, check, stage}, &cause);
        nvlog_close(log);
    }
    if (result == -EPROTONOSUPPORT)
        return error_set(error, result, "%s", cause.text);
    if (result != 0)
        inspection->log_damage = cause;
    return 0;
}

int replica_inspect(struct host *host, const struct replica_storage *storage,
                    struct inspection *inspection, struct error *error)
{
    *inspection = (struct inspection){0};
    list_init(&inspection->records);
    struct buffer value = {0};
    struct meta meta;
    int result = superblock_read(storage->home, META_NAME, &meta_format, &value, error);
    if (result == 0)
        result = meta_decode(&value, &meta, error);
    buffer_free(&value);
    if (result != 0)
        return result;
    inspection->directory = meta.directory;
    inspection->peer = meta.peer;
    inspection->partial = meta.partial;
    if (storage->database == NULL)
        return error_set(error, -EIO, "%s", storage->database_error.text);

    struct store_config config = {host, storage->database, storage->data, .read_only = true,
                                  .failed = ignore_failure};
    struct store *store;
    result = store_open(&config, &store, error);
    if (result != 0)
        return result;
    inspection->store = store;

    if (meta.partial) {
        struct snapshot_info older;
        snapshot_describe(store, SNAPSHOT_RESYNC, &older);
        inspection->view = older.exists ? snapshot_view(store, SNAPSHOT_RESYNC) : NULL;
        if (progress_was_undone(store))
            inspection->view = store_committed(store);
        return 0;
    }
    inspection->view = store_staged(store);
    if (meta.damaged)
        error_set(&inspection->log_damage, 0, "the log lost records, and no resync has followed");
    if (!meta_view_was_promoted(&meta, store))
        result = stage_log(storage, &meta, inspection, error);
    if (result != 0)
        inspection_close(inspection);
    return result;
}

void inspection_close(struct inspection *inspection)
{
    if (inspection->store != NULL)
        store_close(inspection->store);
    inspection->store = NULL;
    while (!list_empty(&inspection->records)) {
        struct logged_change *change =
            container_of(list_shift(&inspection->records), struct logged_change, link);
        buffer_free(&change->bytes);
        free(change);
    }
}

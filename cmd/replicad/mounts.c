#include "cmd/replicad/mounts.h"

#include <stdlib.h>

#include "base/log.h"
#include "base/superblock.h"
#include "cmd/replicad/node.h"

#define RECORD_NAME "peer-mounts"
#define SAVE_RETRY_MS 5000

static const struct superblock_format record_format = {{'r', 'f', 's', '-', 'm', 'n', 't', 's'}, 1};

struct peer_mounts {
    struct loop *loop;
    struct path folder;
    struct id copy;
    struct mounts mounts;
    bool dirty, saving, failing, closed;
    struct timer retry;

    /* The job's, while `saving`. */
    struct job save;
    struct buffer value;
    int result;
    struct error error;
};

void put_mounts(struct buffer *buffer, const struct mounts *mounts)
{
    put_text(buffer, mounts->state);
    put_text(buffer, mounts->log);
}

void get_mounts(struct reader *reader, struct mounts *mounts)
{
    get_text(reader, mounts->state, sizeof(mounts->state));
    get_text(reader, mounts->log, sizeof(mounts->log));
}

/* This node's disks */

static void survey(const char *folder, struct placement *placement, char told[MOUNT_POINT_SIZE])
{
    placement_find(folder, placement);
    if (strlen(placement->mount_point.text) < MOUNT_POINT_SIZE)
        text_copy(told, MOUNT_POINT_SIZE, placement->mount_point.text);
}

void mounts_survey(struct node *node)
{
    survey(node->state.text, &node->state_placement, node->mounts.state);
    if (node->log_folder.text[0] != '\0')
        survey(node->log_folder.text, &node->log_placement, node->mounts.log);
    struct error error;
    if (mounts_check(node, NULL, &error) != 0)
        log_warn("%s", error.text);
}

static int check_one(const struct node *node, const char *what, const struct placement *placement,
                     const char *former, struct error *error)
{
    bool listed = placement_lacks(placement, placement->in_fstab.text);
    if (!listed && !placement_lacks(placement, former))
        return 0;
    return error_set(error, -ENOMEDIUM,
                     "the disk of node %s's %s folder is not mounted at %s, where %s. Mount it "
                     "and restart replicad there",
                     node->name, what, listed ? placement->in_fstab.text : former,
                     listed ? FSTAB_PATH " puts it" : "it was before");
}

int mounts_check(const struct node *node, const struct mounts *former, struct error *error)
{
    int result =
        check_one(node, "state", &node->state_placement, former ? former->state : "", error);
    return result != 0
               ? result
               : check_one(node, "nvlog", &node->log_placement, former ? former->log : "", error);
}

/* The peer's */

static void save(struct job *job)
{
    struct peer_mounts *record = container_of(job, struct peer_mounts, save);
    struct disk *disk;
    record->result = disk_open(record->folder.text, NULL, &disk, &record->error);
    if (record->result != 0)
        return;
    record->result = superblock_create(disk, RECORD_NAME, &record_format,
                                       buffer_bytes(&record->value), &record->error);
    disk->ops->close(disk);
}

static void start_saving(struct peer_mounts *record)
{
    if (record->saving || !record->dirty)
        return;
    record->dirty = false;
    record->saving = true;
    put_id(&record->value, record->copy);
    put_mounts(&record->value, &record->mounts);
    struct host *host = loop_host(record->loop);
    host->run(host, &record->save);
}

static void on_saved(struct job *job)
{
    struct peer_mounts *record = container_of(job, struct peer_mounts, save);
    buffer_free(&record->value);
    record->saving = false;
    if (record->closed) {
        free(record);
        return;
    }
    if (record->result != 0 && !record->failing)
        log_warn("cannot store where the peer's disks are mounted: %s: %s", record->folder.text,
                 record->error.text);
    record->failing = record->result != 0;
    record->dirty |= record->failing;
    if (record->failing)
        loop_timer_start(record->loop, &record->retry, SAVE_RETRY_MS);
    else
        start_saving(record);
}

static void on_retry(struct timer *timer)
{
    start_saving(container_of(timer, struct peer_mounts, retry));
}

static int load(struct peer_mounts *record, struct error *error)
{
    struct disk *disk;
    int result = disk_open(record->folder.text, NULL, &disk, error);
    if (result != 0)
        return result;
    struct buffer value = {0};
    result = superblock_read(disk, RECORD_NAME, &record_format, &value, error);
    disk->ops->close(disk);
    struct reader reader = reader_of(buffer_bytes(&value));
    struct id copy = get_id(&reader);
    get_mounts(&reader, &record->mounts);
    buffer_free(&value);
    if (result == 0 && !reader_done(&reader))
        result = error_set(error, -EBADMSG, RECORD_NAME " is damaged");
    if (result == 0)
        record->copy = copy;
    return result;
}

struct peer_mounts *peer_mounts_open(const char *folder, struct loop *loop)
{
    struct peer_mounts *record = xmalloc(sizeof(*record));
    *record = (struct peer_mounts){loop, path_of("%s", folder), .retry.fire = on_retry,
                                   .save = {.work = save, .done = on_saved}};
    struct error error;
    int result = load(record, &error);
    if (result != 0 && result != -ENOENT)
        log_warn("%s: %s; the peer will tell it again", folder, error.text);
    return record;
}

void peer_mounts_close(struct peer_mounts *record)
{
    if (record == NULL)
        return;
    loop_timer_stop(record->loop, &record->retry);
    record->closed = true;
    if (!record->saving)
        free(record);
}

void peer_mounts_learn(struct peer_mounts *record, struct id copy, const struct mounts *mounts)
{
    bool known = id_equal(copy, record->copy) && strcmp(mounts->state, record->mounts.state) == 0 &&
                 strcmp(mounts->log, record->mounts.log) == 0;
    if (known || (mounts->state[0] == '\0' && mounts->log[0] == '\0'))
        return;
    record->copy = copy;
    record->mounts = *mounts;
    record->dirty = true;
    start_saving(record);
}

struct mounts peer_mounts_of(const struct peer_mounts *record, struct id copy)
{
    return id_is_set(copy) && id_equal(copy, record->copy) ? record->mounts : (struct mounts){0};
}

#include "repl/command/snapshot.h"

#include "repl/command/commands.h"
#include "repl/serving.h"
#include "repl/sharing/jobs.h"
#include "repl/sharing/upkeep.h"
#include "repl/tick.h"

#define QUEUE_TIMEOUT_MS 60000
#define SETTLE_TIMEOUT_MS 2000
#define COUNT_TIMEOUT_MS 5000

enum sharing_stage {
    STAGE_START,
    STAGE_WAITING, /* for its lane; a list, for the tidying */
    STAGE_RUNNING,
};

static enum sharing_work work_of(enum command_kind kind)
{
    return kind == COMMAND_SNAPSHOT_CREATE    ? WORK_CREATE
           : kind == COMMAND_SNAPSHOT_DELETE  ? WORK_DELETE
           : kind == COMMAND_SNAPSHOT_RESTORE ? WORK_RESTORE
                                              : WORK_CLONE;
}

static void announce(struct replica *replica, enum sharing_work work, const char *first,
                     const char *second)
{
    if (work == WORK_CREATE)
        replica_event(replica, "took the snapshot '%s'", first);
    else if (work == WORK_DELETE)
        replica_event(replica, "deleted the snapshot '%s'", first);
    else if (work == WORK_RESTORE)
        replica_event(replica, "restored '%s' from the snapshot '%s'", second, first);
}

int sharing_step(struct replica *replica, struct command *command)
{
    enum sharing_work work = work_of(command->kind);
    enum lane lane = work == WORK_RESTORE || work == WORK_CLONE ? LANE_COPIES : LANE_SNAPSHOTS;
    char first[COMMAND_TEXT_MAX];
    const char *second;
    if (command->text == NULL ||
        !sharing_split_arguments(command->text, first, sizeof(first), &second))
        return error_set(&command->error, -EINVAL, "the command's arguments are malformed");
    if (command->stage == STAGE_RUNNING) {
        int result = job_continue(replica, lane, &command->output, &command->error);
        if (result == 0)
            announce(replica, work, first, second);
        return result == JOB_PENDING ? COMMAND_PENDING : result;
    }
    int result = command_needs_serving(replica, command);
    if (result != 0)
        return result;
    if (command->stage == STAGE_START)
        command_enter(replica, command, STAGE_WAITING, QUEUE_TIMEOUT_MS);
    if (!lane_is_free(replica, lane))
        return command_is_overdue(replica, command)
                   ? error_set(&command->error, -EBUSY,
                               "an earlier command still runs; nothing was done")
                   : COMMAND_PENDING;
    command->stage = STAGE_RUNNING;
    job_start(replica, lane, sharing_job_new(work, first, second, 0));
    return COMMAND_PENDING;
}

static void put_list(struct replica *replica, struct buffer *output)
{
    const struct upkeep *upkeep = replica->upkeep;
    struct buffer all = {0};
    struct snapshot_summary summary;
    for (uint64_t number = UINT64_MAX;
         sharing_list_before(store_committed(replica->store), &number, &summary);) {
        summary.bytes = upkeep->census != NULL ? census_bytes_of(upkeep->census, number) : 0;
        put_raw(&all, &summary, sizeof(summary));
    }
    put_u64(output, upkeep->status.shared_bytes);
    for (size_t i = all.size / sizeof(summary); i-- > 0;)
        put_snapshot_summary(output, (const struct snapshot_summary *)all.data + i);
    buffer_free(&all);
}

/* What a snapshot alone holds depends on what others have let go of, so the tidying comes first. */
static bool has_counted(struct replica *replica, struct command *command)
{
    if (command->stage == STAGE_START)
        command_enter(replica, command, STAGE_WAITING, SETTLE_TIMEOUT_MS);
    if (command->stage == STAGE_WAITING) {
        struct view *view = store_committed(replica->store);
        bool tidying = tidying_is_due(
            view, &(struct tidying_rules){.copying = !lane_is_free(replica, LANE_COPIES)});
        if (tidying && replica_is_serving(replica) && !command_is_overdue(replica, command))
            return false;
        upkeep_count_now(replica);
        command_enter(replica, command, STAGE_RUNNING, COUNT_TIMEOUT_MS);
    }
    return !replica->upkeep->counting || command_is_overdue(replica, command);
}

int snapshot_list_step(struct replica *replica, struct command *command)
{
    /* A node that is alone lists its own copy, so that a snapshot can be exported from it. */
    if (replica->meta->partial)
        return error_set(&command->error, -EBUSY,
                         "this copy is in the middle of a resync; run the command on the primary");
    if ((command->flags & COMMAND_FULL) != 0 && !has_counted(replica, command))
        return COMMAND_PENDING;
    command->osn = replica->pipeline.applied;
    put_list(replica, &command->output);
    return 0;
}

#include "fs/sharing_jobs.h"
#include "repl/sharing/jobs.h"
#include "tests/sim/sim.h"

#define COMMAND_PERCENT 12
#define SCHEDULE "snapshot-schedule=3s:2"
#define SCHEDULE_KEEPS 2
#define SCHEDULE_SURPLUS_MAX 4 /* it deletes none while a restore runs, or waits for a disk */

static struct sim_node *node_of(struct keeper *keeper)
{
    return container_of(keeper, struct sim_node, keeper);
}

static bool is_last_step(const struct tree_action *action, const struct fs_request *request)
{
    if (action->kind == ACTION_SNAPSHOT)
        return request->dir == FILE_IN_SNAPSHOT;
    return request->new_name != NULL &&
           request->new_dir == (action->kind == ACTION_FORGET ? FILE_IN_SNAPSHOT : FS_ROOT);
}

/* It takes one before it deletes one. The oracle sees to it that it deletes no other. */
static void check_schedule(struct sim_node *node)
{
    struct store *store = replica_store(node->replica);
    struct snapshot_summary summary;
    unsigned count = 0;
    for (uint64_t number = UINT64_MAX;
         store != NULL && sharing_list_before(store_committed(store), &number, &summary);)
        count += summary.period_seconds != 0;
    story_count(COVER_SCHEDULED);
    if (count > SCHEDULE_KEEPS + SCHEDULE_SURPLUS_MAX)
        story_fail("the schedule has %u snapshots", count);
}

static void changed(struct fs_observer *observer, const struct fs_request *request)
{
    struct keeper *keeper = container_of(observer, struct keeper, observer);
    struct sim_node *node = node_of(keeper);
    const struct tree_action *action = &keeper->attempt.action;
    if (request == &node->replica->jobs->lanes[LANE_SCHEDULE].errand.request) {
        check_schedule(node);
        return;
    }
    if (!keeper->attempting || request->op != FS_STEP || !is_last_step(action, request) ||
        node->box.machine.crashed)
        return;
    struct fs_request lookup = {
        .op = FS_LOOKUP, .caller.permitted = true, .dir = FS_ROOT, .name = tree_name(action->name)};
    if (replica_store(node->replica) != NULL)
        posix_query(&(struct posix_context){.view = store_committed(replica_store(node->replica))},
                    &lookup);
    if (action->kind == ACTION_RESTORE && lookup.attr.id == 0)
        return;
    story(node->name, "#%u: done", action->serial);
    story_count(action->kind == ACTION_RESTORE ? COVER_RESTORE : COVER_SNAPSHOT);
    keeper->attempting = false;
    oracle_answer(&node->sim->oracle, &keeper->attempt, (struct tree_answer){0}, lookup.attr.id);
}

static void command_done(struct command *command)
{
    struct keeper *keeper = container_of(command, struct keeper, command);
    struct sim_node *node = node_of(keeper);
    int result = command->result;
    keeper->commanding = false;
    buffer_free(&command->output);
    buffer_free(&keeper->text);
    if (result != 0)
        story(node->name, "snapshot command: %s", command->error.text);
    if (result != 0 && result != -ETIMEDOUT && result != -EBUSY && result != -ENOSPC && !node->hurt)
        story_fail("a snapshot command has failed: %s", command->error.text);
}

static void give(struct sim_node *node, enum command_kind kind, const char *snapshot,
                 const char *path)
{
    struct keeper *keeper = &node->keeper;
    sharing_join_arguments(&keeper->text, snapshot, path);
    keeper->command =
        (struct command){kind, .text = (const char *)keeper->text.data, .done = command_done};
    keeper->commanding = true;
    replica_command(node->replica, &keeper->command);
}

/* What restores have kept is outside the model. */
static bool delete_kept(struct sim_node *node)
{
    struct snapshot_summary summary;
    for (uint64_t number = UINT64_MAX;
         sharing_list_before(store_committed(replica_store(node->replica)), &number, &summary);) {
        if (summary.name[0] == 'b') {
            give(node, COMMAND_SNAPSHOT_DELETE, summary.name, "");
            return true;
        }
    }
    return false;
}

/* The oracle tells by content whether a restore has happened. */
static bool may_restore(const struct tenure *tenure, const struct tree_action *action)
{
    const struct tree_file *now = &tenure->told.tree.files[action->name];
    const struct tree_file *then =
        &tenure->told.tree.snapshots[action->snapshot].files[action->name];
    return tenure->attempt_count == 0 && then->owner != 0 &&
           (now->owner != then->owner || now->digest != then->digest);
}

static void begin(struct sim_node *node)
{
    struct sim *sim = node->sim;
    struct keeper *keeper = &node->keeper;
    struct tree_action action = {ACTION_SNAPSHOT, ++sim->serial,
                                 .name = sim_between(sim, 0, TREE_NAMES - 1)};
    action.snapshot = sim_between(sim, 0, TREE_SNAPSHOTS - 1);
    enum command_kind kind = COMMAND_SNAPSHOT_CREATE;
    if (node->tenure->told.tree.snapshots[action.snapshot].taken) {
        bool restores = sim_chance(sim, 65);
        if (restores && !may_restore(node->tenure, &action))
            return;
        action.kind = restores ? ACTION_RESTORE : ACTION_FORGET;
        kind = restores ? COMMAND_SNAPSHOT_RESTORE : COMMAND_SNAPSHOT_DELETE;
    }
    if (action.kind == ACTION_RESTORE)
        sim->oracle.sent = (struct sent_calls){0};
    story(node->name, "#%u %s %s name %u", action.serial, action_name(action.kind),
          tree_snapshot_name(action.snapshot), action.name);
    keeper->attempt.action = action;
    keeper->attempting = true;
    oracle_submit(node->tenure, &keeper->attempt);
    give(node, kind, tree_snapshot_name(action.snapshot),
         action.kind == ACTION_RESTORE ? tree_name(action.name) : "");
}

void keeper_think(struct sim_node *node)
{
    struct keeper *keeper = &node->keeper;
    if (!node->serving || keeper->commanding || replica_store(node->replica) == NULL ||
        !lane_is_free(node->replica, LANE_SNAPSHOTS) || !lane_is_free(node->replica, LANE_COPIES))
        return;
    /* Its job has ended without its last step. */
    if (keeper->attempting)
        oracle_refuse(&keeper->attempt);
    keeper->attempting = false;
    if (node->sim->profile.shares && clients_may_submit(node) &&
        sim_chance(node->sim, COMMAND_PERCENT) && !delete_kept(node))
        begin(node);
}

bool keeper_allows(const struct sim_node *node, const struct tree_action *action)
{
    const struct tree_action *own = &node->keeper.attempt.action;
    return !node->keeper.attempting || own->kind != ACTION_RESTORE ||
           (action != NULL && action->file != 0 && action->source == 0 &&
            action->name != own->name);
}

static void give_up(struct keeper *keeper)
{
    if (keeper->attempting)
        oracle_abandon(&keeper->attempt);
    keeper->attempting = false;
}

void keeper_serve(struct sim_node *node, bool serve)
{
    struct keeper *keeper = &node->keeper;
    keeper->observer.changed = changed;
    if (serve) {
        list_append(replica_fs(node->replica)->observers, &keeper->observer.link);
    } else {
        list_remove(&keeper->observer.link);
        give_up(keeper);
    }
}

void keeper_abandon(struct sim_node *node)
{
    give_up(&node->keeper);
    buffer_free(&node->keeper.text);
    buffer_free(&node->keeper.command.output);
    node->keeper = (struct keeper){0};
}

void keeper_set_schedule(struct sim *sim)
{
    operator_command(&sim->nodes[0], COMMAND_SET, 0, SCHEDULE);
}

#include "repl/standby.h"

#include "fs/snapshot.h"
#include "repl/command/commands.h"
#include "repl/command/transition.h"
#include "repl/content.h"
#include "repl/copy.h"
#include "repl/peer/session.h"
#include "repl/serving.h"
#include "repl/status.h"
#include "repl/tick.h"

#define START_TIMEOUT_MS 5000

enum standby_stage {
    STAGE_START,
    STAGE_WAITING, /* for what is in the log to be applied */
};

static struct standby *own(struct replica *replica)
{
    return (struct standby *)replica->standby;
}

static uint64_t serve_until_ms(void *context)
{
    struct replica *replica = context;
    struct snapshot_info info;
    if (replica->copy->failed)
        return 0;
    snapshot_describe(replica->store, SNAPSHOT_STANDBY, &info);
    if (info.ended == 0)
        return UINT64_MAX;
    replica_attend(replica);
    return 0;
}

static bool may_change(void *context)
{
    const struct replica *replica = context;
    return !store_congested(replica->store);
}

/* An open file of the view must not turn into another one at a checkpoint. */
static void view_changed(struct fs_observer *observer, const struct fs_request *request)
{
    struct service *service = &container_of(observer, struct standby, observer)->service;
    if (request->op == FS_CREATE)
        service_skip_ids(service, request->attr.id + 1);
}

void standby_init(struct replica *replica)
{
    struct standby *standby = own(replica);
    struct service_config config = replica->service.config;
    config.serve_until_ms = serve_until_ms;
    config.may_change = may_change;
    service_init(&standby->service, &config);
    standby->observer.changed = view_changed;
    list_append(&standby->service.observers, &standby->observer.link);
}

void standby_free(struct replica *replica)
{
    service_destroy(&own(replica)->service);
}

static void take(struct replica *replica)
{
    snapshot_take(replica->store, SNAPSHOT_STANDBY, replica->meta->settings.standby_limit_bytes);
    /* Far from the FileIds that the primary gives out meanwhile. */
    service_skip_ids(&own(replica)->service,
                     replica->role.record.rank.forced * FILE_IDS_PER_PROMOTION +
                         FILE_IDS_PER_PROMOTION / 2);
}

void standby_hide(struct replica *replica)
{
    struct standby *standby = own(replica);
    if (!standby->shown)
        return;
    standby->shown = false;
    service_stop(&standby->service);
    if (replica->config.show_standby != NULL)
        replica->config.show_standby(replica->config.context, false);
}

void standby_end(struct replica *replica, const struct error *trouble)
{
    own(replica)->trouble = trouble != NULL ? *trouble : (struct error){0};
    standby_hide(replica);
    if (!replica->copy->failed)
        snapshot_drop(replica->store, SNAPSHOT_STANDBY);
}

void standby_watch(struct replica *replica)
{
    struct standby *standby = own(replica);
    if (!standby->shown)
        return;
    struct snapshot_info info = {.ended = -EIO, .cause = replica->copy->failure};
    if (!replica->copy->failed)
        snapshot_describe(replica->store, SNAPSHOT_STANDBY, &info);
    if (info.ended != 0) {
        replica_event(replica, "the standby view has ended: %s", info.cause.text);
        standby_end(replica, &info.cause);
    } else if (replica->transition->stopped) {
        standby_end(replica, NULL);
    } else {
        service_resume(&standby->service);
        service_reap(&standby->service);
    }
}

bool standby_is_usable(struct replica *replica)
{
    return replica->standby->shown && serve_until_ms(replica) != 0;
}

bool standby_move(struct replica *replica)
{
    if (!standby_is_usable(replica))
        return false;
    take(replica);
    return true;
}

/* Starting and stopping */

int standby_start_step(struct replica *replica, struct command *command)
{
    struct standby *standby = own(replica);
    if (standby->shown)
        return 0;
    if (replica_is_primary(replica))
        return error_set(&command->error, -EBUSY, "a standby view runs on the secondary");
    if (!replica_role(replica)->inputs.whole)
        return error_set(&command->error, -EBUSY,
                         "a standby view needs a whole copy, and the state is %s",
                         replica_state_name(replica_state(replica)));
    if (command->stage == STAGE_START) {
        command_enter(replica, command, STAGE_WAITING, START_TIMEOUT_MS);
        command->osn = replica->pipeline.last;
    }
    /* All that the primary has acknowledged is in the log, and its commit point is on the way. */
    bool behind =
        replica->session->phase == SESSION_STREAMING && replica->pipeline.applied < command->osn;
    /* After a crash the data files may hold parts of records that are still held back. */
    bool recovering =
        replica->pipeline.applied < MIN(replica->content->inherited_osn, replica->pipeline.last);
    if (behind || recovering)
        return !command_is_overdue(replica, command)
                   ? COMMAND_PENDING
                   : error_set(&command->error, -ETIMEDOUT, "the primary does not answer%s",
                               recovering ? ", and this copy needs it to finish its recovery" : "");

    take(replica);
    standby->trouble = (struct error){0};
    standby->shown = true;
    service_start_on_snapshot(&standby->service, replica->store, SNAPSHOT_STANDBY);
    replica_event(replica, "the standby view has started at OSN %llu",
                  (unsigned long long)replica->pipeline.applied);
    if (replica->config.show_standby != NULL)
        replica->config.show_standby(replica->config.context, true);
    return 0;
}

int standby_stop_step(struct replica *replica, struct command *command)
{
    (void)command;
    if (replica->standby->shown)
        replica_event(replica, "the standby view was stopped");
    standby_end(replica, NULL);
    return 0;
}

struct fs *replica_standby_fs(struct replica *replica)
{
    return &own(replica)->service.fs;
}

void standby_describe(struct replica *replica, struct standby_status *status)
{
    *status = (struct standby_status){.shown = replica->standby->shown && !replica->copy->failed};
    text_copy(status->trouble, sizeof(status->trouble), replica->standby->trouble.text);
    if (!status->shown)
        return;
    struct snapshot_info info;
    snapshot_describe(replica->store, SNAPSHOT_STANDBY, &info);
    status->osn = info.osn;
    status->used_bytes = info.used_bytes;
}

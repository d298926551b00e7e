#include "repl/verify.h"

#include <stdlib.h>

#include "repl/command/commands.h"
#include "repl/command/transition.h"
#include "repl/peer/primary.h"
#include "repl/peer/session.h"
#include "repl/serving.h"
#include "repl/status.h"
#include "repl/tick.h"

#define RETRY_MS 1000
#define DEEP_RETRY_MS 60000
#define FIRST_DEEP_VERIFY_MS ((uint64_t)24 * 60 * 60 * 1000)
#define REPAIR_TIMEOUT_MS 30000 /* without a resync under way */

enum verify_stage {
    STAGE_START,
    STAGE_VERIFYING,
    STAGE_VERIFIED,
    STAGE_REPAIRING,
};

struct verify_job {
    struct verify verify;
    struct replica *replica;
    struct command *command; /* NULL for one that ran by itself */
    uint64_t session;
    struct list link;
};

static struct verify_schedule *own(struct replica *replica)
{
    return (struct verify_schedule *)replica->verifies;
}

void verify_schedule_init(struct replica *replica)
{
    list_init(&own(replica)->jobs);
}

static void verify_job_free(struct verify_job *job)
{
    buffer_free(&job->verify.report);
    free(job);
}

static void report(struct command *command, struct verify *verify)
{
    command->stage = STAGE_VERIFIED;
    command->result = verify->result == -ENOTCONN ? -EBUSY : verify->result;
    if (verify->result == 0 && verify->differences + verify->unrepaired > 0)
        command->result = -EBADMSG;
    command->error = verify->summary;
    buffer_free(&command->output);
    put_raw(&command->output, verify->report.data, verify->report.size);
}

static void verified(struct verify *verify)
{
    struct verify_job *job = container_of(verify, struct verify_job, verify);
    struct replica *replica = job->replica;
    uint64_t now_ms = replica_now_ms(replica);
    if (verify->result == 0 && !verify->alone) {
        own(replica)->verified_ms = now_ms;
        if (verify->differences > 0)
            primary_note_mismatch(replica, verify->summary.text, buffer_bytes(&verify->report));
        else if (job->session == replica->session->number)
            primary_note_verified(replica);
    }
    if (replica->primary->forced_resync == FORCED_AFTER_VERIFY && !verify->alone &&
        verify->result != -ENOTCONN)
        primary_force_digest(replica);
    if (verify->deep && verify->result != 0)
        own(replica)->next_deep_ms =
            now_ms + (verify->result == -ENOTCONN ? RETRY_MS : DEEP_RETRY_MS);
    else if (verify->result != 0 && job->session == replica->session->number)
        own(replica)->next_ms = now_ms + RETRY_MS;
    if (job->command != NULL)
        report(job->command, verify);
    list_remove(&job->link);
    verify_job_free(job);
    replica_attend(replica);
}

static bool can_compare(const struct replica *replica)
{
    const struct session *session = replica->session;
    return session->phase == SESSION_STREAMING && replica->primary->stream.caught_up &&
           !error_is_set(&session->ending);
}

static void start(struct replica *replica, bool deep, struct command *command)
{
    ASSERT(replica_is_primary(replica));
    struct verify_job *job = xzalloc(sizeof(*job));
    *job = (struct verify_job){{.deep = deep,
                                .rate_bytes = replica->meta->settings.deep_verify_rate_bytes,
                                .alone = !can_compare(replica),
                                .paired = replica->meta->paired,
                                .done = verified},
                               replica,
                               command,
                               .session = replica->session->number};
    list_append(&own(replica)->jobs, &job->link);
    integrity_verify(replica->integrity, &job->verify);
}

static bool is_running(const struct replica *replica, bool deep)
{
    list_each (link, &replica->verifies->jobs) {
        if (container_of(link, struct verify_job, link)->verify.deep == deep)
            return true;
    }
    return false;
}

/* By the wall clock, which outlasts a restart. Setting it back must not put a verify off. */
static uint64_t age_ms(const struct replica *replica, int64_t then_ns)
{
    return (uint64_t)llabs(replica->config.host->wall_ns(replica->config.host) - then_ns) / 1000000;
}

static bool verify_is_due(struct replica *replica, uint64_t now_ms)
{
    uint64_t interval_ms = replica->meta->settings.verify_interval_ms;
    if (interval_ms == 0)
        return false;
    if (replica->verifies->verified_ms != 0)
        return now_ms >= replica->verifies->verified_ms + interval_ms;
    struct integrity_status status;
    integrity_describe(replica->integrity, &status);
    return age_ms(replica, status.last_verify_ns) >= interval_ms;
}

static bool deep_verify_is_due(struct replica *replica, uint64_t now_ms)
{
    uint64_t interval_ms = replica->meta->settings.deep_verify_interval_ms;
    if (now_ms < replica->verifies->next_deep_ms)
        return false;
    struct integrity_status status;
    integrity_describe(replica->integrity, &status);
    if (status.deep_unfinished || interval_ms == 0)
        return status.deep_unfinished;
    if (status.last_deep_verify_ns == 0)
        return age_ms(replica, replica->meta->made_ns) >= MIN(interval_ms, FIRST_DEEP_VERIFY_MS);
    return age_ms(replica, status.last_deep_verify_ns) >= interval_ms;
}

void verify_schedule_step(struct replica *replica)
{
    if (!replica_is_serving(replica) || replica->transition->stopping)
        return;
    uint64_t now_ms = replica_now_ms(replica);
    bool rejoining = replica->role.record.wrote_alone && !replica->primary->stream.verified;
    bool wanted = rejoining || replica->primary->forced_resync == FORCED_AFTER_VERIFY;
    if (can_compare(replica) && (wanted || verify_is_due(replica, now_ms)) &&
        now_ms >= replica->verifies->next_ms && !is_running(replica, false))
        start(replica, false, NULL);
    if ((can_compare(replica) ? !rejoining : !replica->meta->paired) &&
        !is_running(replica, true) && deep_verify_is_due(replica, now_ms))
        start(replica, true, NULL);
}

/* The primary is the good copy: clients have been reading it. */
static int start_repair(struct replica *replica, struct command *command)
{
    replica_event(replica, "repairing the secondary from this copy");
    primary_force_digest(replica);
    command->flags &= ~(unsigned)COMMAND_REPAIR;
    command_enter(replica, command, STAGE_REPAIRING, REPAIR_TIMEOUT_MS);
    return COMMAND_PENDING;
}

static int start_command(struct replica *replica, struct command *command)
{
    bool deep = (command->flags & COMMAND_DEEP) != 0;
    int result = command_needs_serving(replica, command);
    if (result != 0)
        return result;
    if (error_is_set(&replica->primary->mismatch)) {
        if ((command->flags & COMMAND_REPAIR) != 0)
            return start_repair(replica, command);
        buffer_free(&command->output);
        put_raw(&command->output, replica->primary->mismatch_report.data,
                replica->primary->mismatch_report.size);
        return error_set(&command->error, -EBADMSG, "%s", replica->primary->mismatch.text);
    }
    if (!can_compare(replica) && (!deep || replica->session->phase > SESSION_WAITING))
        return error_set(&command->error, -EBUSY,
                         "comparing needs both copies in sync, and the state is %s%s",
                         replica_state_name(replica_state(replica)),
                         deep ? "" : "; --deep checks this copy alone");
    command->stage = STAGE_VERIFYING;
    start(replica, deep, command);
    return COMMAND_PENDING;
}

static int await_repair(struct replica *replica, struct command *command)
{
    if (replica->session->phase > SESSION_WAITING)
        command_enter(replica, command, STAGE_REPAIRING, REPAIR_TIMEOUT_MS);
    if (replica->primary->diverged_again && session_established(replica))
        return error_set(&command->error, -EBUSY,
                         "the secondary keeps an earlier state, and cannot keep this one too. The "
                         "repair goes on once that is discarded");
    if (replica->transition->stopping || !replica->serving->front_ends_up ||
        command_is_overdue(replica, command))
        return error_set(&command->error, -EBUSY, "the repair goes on once the peer is back");
    if (replica_state(replica) == STATE_IN_SYNC || error_is_set(&replica->primary->mismatch))
        return start_command(replica, command);
    return COMMAND_PENDING;
}

int verify_step(struct replica *replica, struct command *command)
{
    switch (command->stage) {
    case STAGE_START:
        return start_command(replica, command);
    case STAGE_VERIFIED:
        if ((command->flags & COMMAND_REPAIR) != 0 && error_is_set(&replica->primary->mismatch))
            return start_repair(replica, command);
        return command->result;
    case STAGE_REPAIRING:
        return await_repair(replica, command);
    default:
        return COMMAND_PENDING;
    }
}

void verify_schedule_free(struct replica *replica)
{
    while (!list_empty(&own(replica)->jobs))
        verify_job_free(container_of(list_shift(&own(replica)->jobs), struct verify_job, link));
}

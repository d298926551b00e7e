#include "repl/tick.h"

#include <stdarg.h>
#include <stdio.h>

#include "repl/command/commands.h"
#include "repl/command/transition.h"
#include "repl/content.h"
#include "repl/copy.h"
#include "repl/failover.h"
#include "repl/invariants.h"
#include "repl/peer/primary.h"
#include "repl/peer/secondary.h"
#include "repl/peer/session.h"
#include "repl/prefill.h"
#include "repl/serving.h"
#include "repl/sharing/jobs.h"
#include "repl/sharing/schedule.h"
#include "repl/sharing/upkeep.h"
#include "repl/standby.h"
#include "repl/status.h"
#include "repl/verify.h"
#include "resync/sender.h"

#define TICK_BUSY_MS 10
#define TICK_IDLE_MS 250

static struct tick *own(struct replica *replica)
{
    return (struct tick *)replica->tick;
}

void replica_wake(void *context)
{
    struct replica *replica = context;
    replica->config.wake(replica->config.context);
}

void replica_attend_later(struct replica *replica)
{
    own(replica)->attention = true;
}

void replica_attend(struct replica *replica)
{
    replica_attend_later(replica);
    replica_wake(replica);
}

void replica_event(struct replica *replica, const char *format, ...)
{
    struct error event;
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(event.text, sizeof(event.text), format, arguments);
    va_end(arguments);
    if (strcmp(event.text, replica->tick->last_event.text) == 0)
        return;
    own(replica)->last_event = event;
    replica->config.event(replica->config.context, event.text);
}

/* Returns the milliseconds until there is more to do without an event. */
static uint32_t move_data(struct replica *replica)
{
    uint32_t prefill_ms = prefill_run(replica);
    if (replica->copy->failed || replica->transition->stopped)
        return TICK_IDLE_MS;
    struct pipeline *pipeline = &replica->pipeline;
    /* The peer and the disk get their work first, and do it while this thread applies. */
    if (!replica->content->log_void)
        pipeline_flush(pipeline);
    pipeline_advance(pipeline);
    service_resume(&replica->service);
    secondary_run_resync(replica);
    uint32_t delay_ms = sender_active(replica->sender) ? primary_run_resync(replica) : TICK_IDLE_MS;
    if (!replica->content->log_void && !replica->copy->failed)
        pipeline_flush(pipeline);
    delay_ms = MIN(delay_ms, prefill_ms);
    uint32_t held_ms = traffic_delay_ms(&replica->service.traffic);
    return MIN(delay_ms, held_ms);
}

static uint32_t tend_storage(struct replica *replica)
{
    if (replica->copy->failed || replica->transition->stopped)
        return TICK_IDLE_MS;
    content_tend(replica);
    service_reap(&replica->service);
    verify_schedule_step(replica);
    pipeline_tell_commit(&replica->pipeline);
    if (session_has_feature(replica, FEATURE_ROOM))
        pipeline_tell_room(&replica->pipeline);
    uint32_t retry_ms = store_tick(replica->store),
             integrity_ms = integrity_tick(replica->integrity);
    return MIN(retry_ms, integrity_ms);
}

static bool is_settled(struct replica *replica)
{
    const struct session *session = replica->session;
    if (!list_empty(&replica->commands->running) || service_waits(&replica->service) ||
        replica->pipeline.last != replica->tick->osn || replica->content->log_void)
        return false;
    if (replica->copy->failed)
        return session->phase != SESSION_MEETING || session->greeted;
    if (replica_is_primary(replica) && !replica_is_serving(replica))
        return false;
    if (session->phase == SESSION_STREAMING)
        return !replica_is_primary(replica) || replica_state(replica) == STATE_IN_SYNC;
    return session->phase <= SESSION_WAITING && !role_has_ticket(&replica->role) &&
           (session->phase != SESSION_MEETING || session->greeted);
}

static void step(struct replica *replica)
{
    failover_step(replica);
    serving_step(replica);
    session_step(replica);
    if (!replica->copy->failed && !replica->transition->stopped)
        role_step(replica_role(replica));
    standby_watch(replica);
    jobs_step(replica);
    commands_step(replica);
    schedule_step(replica);
    serving_step(replica);
    invariants_check(replica);
}

uint32_t replica_tick(struct replica *replica)
{
    own(replica)->attention = false;
    if (!replica->tick->started) {
        own(replica)->started = true;
        copy_announce(replica);
    }
    step(replica);
    uint32_t upkeep_delay_ms = upkeep_step(replica);
    uint32_t delay_ms = tend_storage(replica);
    uint32_t data_delay_ms = move_data(replica);
    failover_post_report(replica);
    if (session_established(replica) && replica_is_primary(replica) && !replica->copy->failed)
        primary_post_state_update(replica);
    if (replica->copy->meta_changed)
        copy_announce(replica);

    uint64_t idle_ms = MIN(TICK_IDLE_MS, replica->meta->settings.peer_timeout_ms / 8);
    delay_ms = MIN(delay_ms, MIN(data_delay_ms, upkeep_delay_ms));
    delay_ms = (uint32_t)MIN(delay_ms, is_settled(replica) ? idle_ms : TICK_BUSY_MS);
    own(replica)->osn = replica->pipeline.last;
    own(replica)->due_ms = replica_now_ms(replica) + delay_ms;
    return delay_ms;
}

bool replica_flush(struct replica *replica)
{
    if (!replica->tick->started)
        return true;
    uint32_t delay_ms = move_data(replica);
    return replica->tick->attention ||
           (delay_ms < TICK_IDLE_MS && replica_now_ms(replica) + delay_ms < replica->tick->due_ms);
}

void replica_witness_replied(struct replica *replica, const struct witness_reply *reply)
{
    struct role_state *role = &replica->role;
    bool news = !role_witness_reachable(role) || !ticket_equal(reply->ticket, role->latest.ticket);
    role_witness_replied(role, reply);
    if (news)
        replica_attend(replica);
}

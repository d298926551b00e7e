#include "repl/sharing/schedule.h"

#include <stdio.h>
#include <time.h>

#include "base/units.h"
#include "repl/serving.h"
#include "repl/sharing/jobs.h"
#include "repl/tick.h"

#define RETRY_MS 10000

/* A rule's snapshots. */
struct stock {
    uint64_t count;
    bool has_current;
    char oldest[FS_NAME_MAX + 1];
};

static struct scheduler *own(struct replica *replica)
{
    return (struct scheduler *)replica->scheduler;
}

static uint64_t period_at(int64_t time_ns, uint64_t seconds)
{
    return (uint64_t)MAX(time_ns, 0) / NS_PER_SECOND / seconds;
}

static void name_for(uint64_t period, uint64_t seconds, char name[FS_NAME_MAX + 1])
{
    char length[UNITS_TEXT_SIZE], start[UNITS_TEXT_SIZE];
    struct tm time;
    gmtime_r(&(time_t){(time_t)(period * seconds)}, &time);
    (void)strftime(start, sizeof(start), "%Y%m%dT%H%M%SZ", &time);
    (void)snprintf(name, FS_NAME_MAX + 1, "auto-%s-%s",
                   duration_format(seconds * SECOND_MS, length), start);
}

/* Age goes by the order of taking, which no wrong clock upsets. */
static struct stock take_stock(struct view *view, uint64_t seconds, const char *current)
{
    struct stock stock = {0};
    struct snapshot_summary summary;
    for (uint64_t number = UINT64_MAX; sharing_list_before(view, &number, &summary);) {
        stock.has_current |= strcmp(summary.name, current) == 0;
        if (summary.period_seconds != seconds)
            continue;
        stock.count++;
        text_copy(stock.oldest, sizeof(stock.oldest), summary.name);
    }
    return stock;
}

static void follow_rule(struct replica *replica, size_t rule)
{
    struct scheduler *scheduler = own(replica);
    struct host *host = replica->config.host;
    uint64_t seconds = scheduler->schedule.rules[rule].period_seconds;
    uint64_t period = period_at(host->wall_ns(host), seconds);
    /* A restore may be reading the oldest. */
    bool may_prune = scheduler->pruned[rule] != period && lane_is_free(replica, LANE_COPIES);
    if (scheduler->taken[rule] == period && !may_prune)
        return;
    char name[FS_NAME_MAX + 1];
    name_for(period, seconds, name);
    struct stock stock = take_stock(store_committed(replica->store), seconds, name);
    bool has_surplus = stock.count > scheduler->schedule.rules[rule].keep;
    if (stock.has_current)
        scheduler->taken[rule] = period;
    if (!has_surplus && scheduler->taken[rule] == period)
        scheduler->pruned[rule] = period;
    scheduler->deleting = has_surplus && may_prune;
    scheduler->running = scheduler->deleting || scheduler->taken[rule] != period;
    scheduler->rule = rule;
    scheduler->period = period;
    if (scheduler->running)
        job_start(replica, LANE_SCHEDULE,
                  sharing_job_new(scheduler->deleting ? WORK_DELETE : WORK_CREATE,
                                  scheduler->deleting ? stock.oldest : name, "", seconds));
}

static void continue_job(struct replica *replica)
{
    struct scheduler *scheduler = own(replica);
    struct error error;
    int result = job_continue(replica, LANE_SCHEDULE, NULL, &error);
    scheduler->running = result == JOB_PENDING;
    if (result == 0 && !scheduler->deleting)
        scheduler->taken[scheduler->rule] = scheduler->period;
    /* Someone else has been quicker. */
    if (result >= 0 || result == -EEXIST || result == -ENOENT)
        return;
    replica_event(replica, "the schedule cannot %s a snapshot: %s",
                  scheduler->deleting ? "delete" : "take", error.text);
    scheduler->retry_ms = replica_now_ms(replica) + RETRY_MS;
}

void schedule_step(struct replica *replica)
{
    struct scheduler *scheduler = own(replica);
    const char *text = replica->meta->settings.snapshot_schedule;
    if (scheduler->running)
        continue_job(replica);
    if (scheduler->running || !replica_is_serving(replica))
        return;
    if (strcmp(scheduler->text, text) != 0) {
        *scheduler = (struct scheduler){0};
        text_copy(scheduler->text, sizeof(scheduler->text), text);
        if (schedule_parse(text, &scheduler->schedule, &(struct error){0}) != 0)
            scheduler->schedule.count = 0;
    }
    if (replica_now_ms(replica) < scheduler->retry_ms)
        return;
    for (size_t rule = 0; rule < scheduler->schedule.count && lane_is_free(replica, LANE_SCHEDULE);
         rule++)
        follow_rule(replica, rule);
}

#include "repl/sharing/upkeep.h"

#include "fs/changemap.h"
#include "repl/command/transition.h"
#include "repl/copy.h"
#include "repl/serving.h"
#include "repl/sharing/jobs.h"
#include "repl/tick.h"

#define ROUND_PAUSE_MS 100
/* After a failure, and before merges that writers have outrun are tried again. */
#define RETRY_PAUSE_MS 10000
#define COUNT_STEP_PAUSE_MS 5
#define COUNT_PAUSE_MS 5000
#define COUNT_PAUSE_FACTOR 20
#define STATUS_AGE_MS 250

static struct upkeep *own(struct replica *replica)
{
    return (struct upkeep *)replica->upkeep;
}

/* Tidying */

static struct tidying_rules current_rules(void *context)
{
    struct replica *replica = context;
    return (struct tidying_rules){.copying = !lane_is_free(replica, LANE_COPIES),
                                  .may_move = !changemap_active(replica->store)};
}

static void end_step(struct replica *replica)
{
    struct upkeep *upkeep = own(replica);
    int result = upkeep->errand.request.result;
    upkeep->stepped = false;
    if (result == 0 && !tidying_advance(upkeep->tidying))
        return;
    if (result != 0 && result != FS_NOT_SERVING)
        replica_event(replica, "cannot give back the space of what was deleted: %s",
                      strerrordesc_np(-result));
    tidying_free(upkeep->tidying);
    upkeep->tidying = NULL;
    upkeep->tidy_ms = replica_now_ms(replica) + ROUND_PAUSE_MS;
    upkeep->retry_ms = replica_now_ms(replica) + (result == FS_NOT_SERVING ? 0 : RETRY_PAUSE_MS);
    if (result != 0)
        upkeep->tidy_ms = upkeep->retry_ms;
}

static uint32_t tidy(struct replica *replica)
{
    struct upkeep *upkeep = own(replica);
    uint64_t now_ms = replica_now_ms(replica);
    if (upkeep->errand.busy)
        return UINT32_MAX;
    if (upkeep->stepped)
        end_step(replica);
    /* Another primary may go on with the work, and leave the cursor behind. */
    if (!replica_is_serving(replica)) {
        tidying_free(upkeep->tidying);
        upkeep->tidying = NULL;
        return UINT32_MAX;
    }
    if (now_ms < upkeep->tidy_ms)
        return (uint32_t)(upkeep->tidy_ms - now_ms);
    if (upkeep->tidying == NULL) {
        struct tidying_rules rules = current_rules(replica);
        rules.may_move &= now_ms >= upkeep->retry_ms;
        if (!tidying_is_due(store_staged(replica->store), &rules))
            return UINT32_MAX;
        upkeep->tidying = tidying_new(current_rules, replica);
    }
    upkeep->stepped = true;
    tidying_prepare(upkeep->tidying, &upkeep->errand.request);
    errand_start(replica, &upkeep->errand);
    return UINT32_MAX;
}

/* Counting */

static void begin_count(struct replica *replica)
{
    struct upkeep *upkeep = own(replica);
    census_restart(upkeep->census);
    upkeep->counting = true;
    upkeep->counted_osn = replica->pipeline.applied;
    upkeep->counting_us = 0;
}

static uint32_t count(struct replica *replica)
{
    struct upkeep *upkeep = own(replica);
    struct host *host = replica->config.host;
    uint64_t now_ms = replica_now_ms(replica), began_us = host->now_us(host);
    if (now_ms < upkeep->count_ms ||
        (!upkeep->counting && upkeep->counted_osn == replica->pipeline.applied))
        return upkeep->counting ? COUNT_STEP_PAUSE_MS : UINT32_MAX;
    if (!upkeep->counting)
        begin_count(replica);
    upkeep->counting = !census_step(upkeep->census, store_committed(replica->store));
    upkeep->counting_us += host->now_us(host) - began_us;
    if (upkeep->counting) {
        upkeep->count_ms = replica_now_ms(replica) + (upkeep->hurried ? 0 : COUNT_STEP_PAUSE_MS);
        return upkeep->hurried ? 1 : COUNT_STEP_PAUSE_MS;
    }
    upkeep->count_ms =
        now_ms + MAX(COUNT_PAUSE_MS, COUNT_PAUSE_FACTOR * upkeep->counting_us / 1000);
    upkeep->status_osn = upkeep->status_ms = 0;
    if (upkeep->hurried)
        replica_attend(replica);
    upkeep->hurried = false;
    return UINT32_MAX;
}

static void describe(struct replica *replica)
{
    struct upkeep *upkeep = own(replica);
    uint64_t now_ms = replica_now_ms(replica);
    if (upkeep->status_jobs == replica->jobs->finished &&
        (upkeep->status_osn == replica->pipeline.applied || now_ms < upkeep->status_ms))
        return;
    census_describe(upkeep->census, store_committed(replica->store), &upkeep->status);
    upkeep->status_jobs = replica->jobs->finished;
    upkeep->status_osn = replica->pipeline.applied;
    upkeep->status_ms = now_ms + STATUS_AGE_MS;
}

static void stop_counting(struct replica *replica)
{
    struct upkeep *upkeep = own(replica);
    if (upkeep->census == NULL)
        return;
    census_free(upkeep->census);
    upkeep->census = NULL;
    upkeep->counting = upkeep->hurried = false;
    upkeep->counted_osn = upkeep->count_ms = upkeep->status_osn = 0;
    upkeep->status = (struct sharing_status){0};
}

void upkeep_count_now(struct replica *replica)
{
    if (replica->upkeep->census == NULL)
        return;
    begin_count(replica);
    own(replica)->hurried = true;
    own(replica)->count_ms = 0;
}

uint32_t upkeep_step(struct replica *replica)
{
    uint32_t tidy_ms = tidy(replica);
    if (replica->copy->failed || replica->transition->stopped || replica->meta->partial ||
        !posix_shares(store_committed(replica->store))) {
        stop_counting(replica);
        return tidy_ms;
    }
    if (replica->upkeep->census == NULL)
        own(replica)->census = census_new();
    uint32_t count_ms = count(replica);
    describe(replica);
    return MIN(tidy_ms, count_ms);
}

void upkeep_free(struct replica *replica)
{
    stop_counting(replica);
    tidying_free(replica->upkeep->tidying);
}

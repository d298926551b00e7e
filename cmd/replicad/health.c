#include "cmd/replicad/health.h"

#include <stdio.h>

const char *health_name(enum health health)
{
    static const char *const names[HEALTH_LEVELS] = {"ok", "warning", "at-risk", "critical"};
    return names[health];
}

static const char *emergency(const struct report *report)
{
    const struct replica_status *status = &report->status;
    if (report->stale)
        return "The directory does not answer.";
    if (status->state == STATE_FAILED)
        return "This copy has failed.";
    if (status->state == STATE_NO_QUORUM)
        return "Not served here: there is no quorum.";
    if (status->state == STATE_DIVERGED)
        return "The copies have diverged.";
    if (!report->serving && (status->primary || !status->paired))
        return "Not served.";
    if (!report->serving && !status->connected)
        return "Not served here, and the peer is away.";
    if (status->integrity.blocks_unrepairable > 0)
        return "Some blocks are damaged beyond repair.";
    if (report->settings.strict && status->state == STATE_OUT_OF_SYNC)
        return "Writes wait for the peer.";
    return NULL;
}

struct assessment health_judge(const struct report *report)
{
    const struct replica_status *status = &report->status;
    const char *summary = emergency(report);
    if (summary != NULL)
        return (struct assessment){HEALTH_CRITICAL, summary};
    if (status->state == STATE_UNPAIRED)
        return (struct assessment){HEALTH_AT_RISK, "One copy: it is not paired."};
    if (status->state == STATE_RESYNCING)
        return (struct assessment){HEALTH_AT_RISK, "One current copy until the resync ends."};
    if (status->state != STATE_IN_SYNC)
        return (struct assessment){HEALTH_AT_RISK,
                                   "One current copy: the secondary is out of sync."};
    if (report->space.level == SPACE_FULL)
        return (struct assessment){HEALTH_WARNING, "Two current copies, but no room for more."};
    if (status->problem[0] != '\0' || report->frontend_problem.text[0] != '\0')
        return (struct assessment){HEALTH_WARNING, "Two current copies, but there is a problem."};
    if (!status->automatic_failover)
        return (struct assessment){HEALTH_WARNING,
                                   "Two current copies, but no automatic failover."};
    return (struct assessment){HEALTH_OK, "Two current copies."};
}

enum health health_sum_up(const struct report *reports, size_t count,
                          char summary[HEALTH_SUMMARY_SIZE])
{
    static const char *const predicates[HEALTH_LEVELS][2] = {
        [HEALTH_OK] = {"has two current copies", "have two current copies"},
        [HEALTH_WARNING] = {"has a problem, but all have two current copies",
                            "have a problem, but all have two current copies"},
        [HEALTH_AT_RISK] = {"has only one current copy", "have only one current copy"},
        [HEALTH_CRITICAL] = {"needs attention now", "need attention now"},
    };
    size_t stats[HEALTH_LEVELS] = {0};
    struct assessment worst = {HEALTH_OK, "There are no directories yet."};
    for (size_t i = 0; i < count; i++) {
        struct assessment assessment = health_judge(&reports[i]);
        stats[assessment.health]++;
        if (assessment.health >= worst.health)
            worst = assessment;
    }
    size_t affected = stats[worst.health];
    const char *predicate = predicates[worst.health][affected != 1];
    if (count <= 1)
        text_copy(summary, HEALTH_SUMMARY_SIZE, worst.summary);
    else if (affected == count)
        snprintf(summary, HEALTH_SUMMARY_SIZE, "All %zu directories %s.", count, predicate);
    else
        snprintf(summary, HEALTH_SUMMARY_SIZE, "%zu of %zu directories %s.", affected, count,
                 predicate);
    return worst.health;
}
